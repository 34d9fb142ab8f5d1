"""The gradient check of a scan that may be joined from several runs."""

import logging
from dataclasses import replace

import numpy as np

from fodbids.core.scan import Scan
from fodbids.core.shells import distinct_axes
from fodbids.inputs.checks.coherence import check_gradients, describe
from fodbids.inputs.reading.findings import Findings
from fodbids.inputs.reading.sources import Source

logger = logging.getLogger(__name__)

_GRAVITY = ("failed", "doubtful", "inconclusive", "passed")


def check_directions(
    scan: Scan, part: np.ndarray, source: Source, correct: bool, findings: Findings
) -> Scan:
    """Check each merged run on its own, since a sound table would hide a wrong one.

    `part` holds the run number of each volume. With `correct`, a wrong table is mended.
    """
    gradients = scan.gradients
    groups = [(number, part == number) for number in np.unique(part)]
    groups = [
        (number, own)
        for number, own in groups
        if len(distinct_axes(gradients.directions[own & ~gradients.is_b0])) >= 6
    ] or [(0, part >= 0)]
    directions, verdicts = gradients.directions.copy(), []
    names = findings.qc["Images"]
    for number, own in groups:
        frame = source.tables[min(number, len(source.tables) - 1)].frame
        volumes = own | gradients.is_b0
        check = check_gradients(scan if volumes.all() else scan.take(volumes), frame)
        failed = check.status == "failed"
        message = check.message(corrected=correct)
        if len(names) > 1:
            message += f" ({names[number]})"
        if check.status in ("failed", "doubtful"):
            findings.warnings.insert(0, message)
        elif check.status == "inconclusive":
            logger.info("%s: %s", source.name, message)
        if failed and correct:
            directions[own] = directions[own] @ (frame @ check.change @ frame.T).T
        verdicts.append(
            {
                "Status": check.status,
                "Passed": {"passed": True, "failed": False}.get(check.status),
                "Message": message,
                "BestChange": describe(check.change),
                "BestOtherCoherence": max(list(check.scores.values())[1:]),
                "Corrected": failed and correct,
            }
        )
    # A table that was mended before the scan was corrected passes now; the record keeps why.
    verdicts += filter(None, [findings.qc.get("GradientCheck")])
    findings.qc["GradientCheck"] = min(verdicts, key=lambda found: _GRAVITY.index(found["Status"]))
    return replace(scan, gradients=replace(gradients, directions=directions))
