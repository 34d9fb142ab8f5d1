"""Find and measure a scan's named bundles."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from fodbids.bundles.checks import is_faint, shortfall
from fodbids.bundles.definitions import Definition
from fodbids.bundles.profiles import measure
from fodbids.bundles.streamlines import track_bundle
from fodbids.bundles.subject import Subject

# Shares of the streamlines that were asked for. A few get through almost any tissue by chance.
_MISSING, _THIN = 0.05, 0.15


@dataclass(frozen=True, eq=False)
class Bundle:
    """One bundle of one scan. A missing one has no streamlines and no measures.

    Attributes
    ----------
    status, reason : found, partial or missing; and for the last two, why.
    points, lengths : (P, 3) float32 world positions, and each streamline's number of them.
    whole, profile : its figures by name, and each measure at its nodes.
    """

    definition: Definition
    status: str
    reason: str | None
    points: np.ndarray
    lengths: np.ndarray
    whole: Mapping[str, float] = field(default_factory=dict)
    profile: Mapping[str, np.ndarray] = field(default_factory=dict)


def find_bundles(
    subject: Subject, definitions: Sequence[Definition], count: int, seed: int
) -> list[Bundle]:
    """Each bundle, with up to `count` streamlines that do not depend on which others are asked."""
    _ = subject.holes, subject.empty  # with the field, they are made once and not by each thread
    return subject.workers.map(
        lambda part: _find(subject, definitions[part.start], count, seed), len(definitions), 1
    )


def _find(subject: Subject, definition: Definition, count: int, seed: int) -> Bundle:
    lines, reason = track_bundle(subject, definition, count, seed), shortfall(subject, definition)
    if len(lines) < _THIN * count:
        reason = reason or "few of the scan's fibres hold its course"
    if len(lines) < _MISSING * count:
        return Bundle(definition, "missing", reason, lines.points[:0], lines.lengths[:0])
    if is_faint(subject, lines):
        reason = reason or "it follows only faint fibres, and may not be real"
    status = "partial" if reason else "found"
    return Bundle(definition, status, reason, lines.points, lines.lengths, *measure(subject, lines))
