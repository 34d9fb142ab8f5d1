"""Each run's figures of quality, and those in which it stands out from the others."""

from collections.abc import Sequence

import numpy as np

from fodbids.core.statistics import OUTLIER_SCORE, outlier_scores
from fodbids.group.columns import CORRECTION, Row
from fodbids.io.stored import StoredRun
from fodbids.verdict import verdict_of

QUALITY = {
    "snr": "SNR",
    "neighbour_correlation": "Neighbour correlation",
    "mask_volume": "Mask volume (ml)",
    "mean_fa": "Mean FA",
    "mean_framewise_displacement": "Motion (mm)",
    "replaced_slices_percent": "Replaced slices (%)",
    "signal_drift": "Drift (%)",
}
_TRACED = ("found", "interrupted")  # damage is a finding, and no fault of the scan
_BAD_ONLY_IF_LOW = ("snr", "neighbour_correlation")
# These count by their size, and only above these values: in a still group any trace stands out.
_HARMLESS = {"mean_framewise_displacement": 0.5, "replaced_slices_percent": 0.5, "signal_drift": 5}


def quality_rows(runs: Sequence[StoredRun]) -> list[Row]:
    """One row per run, with the figures in which it stands out from the others."""
    rows = [_quality(run) for run in runs]
    outliers: list[list[str]] = [[] for _ in rows]
    for column in QUALITY:
        values = np.array([row.get(column) for row in rows], float)
        for index in np.flatnonzero(_stands_out(column, values)):
            outliers[index].append(column)
    return [row | {"outliers": ",".join(own)} for row, own in zip(rows, outliers, strict=True)]


def quality_columns(rows: Sequence[Row]) -> dict[str, str]:
    """Those of `QUALITY` that any run has a value in."""
    return {c: text for c, text in QUALITY.items() if any(row.get(c) is not None for row in rows)}


def _stands_out(column: str, values: np.ndarray) -> np.ndarray:
    if column in _HARMLESS:
        sizes = np.abs(values)
        return (outlier_scores(sizes) > OUTLIER_SCORE) & (sizes > _HARMLESS[column])
    scores = outlier_scores(values)
    return (-scores if column in _BAD_ONLY_IF_LOW else np.abs(scores)) > OUTLIER_SCORE


def _quality(run: StoredRun) -> Row:
    verdict = verdict_of(run.qc, run.source)
    row = {
        "participant_id": f"sub-{run.subject}",
        "source": run.source,
        "verdict": verdict["Grade"],
        "verdict_reasons": " ".join(reason["Text"] for reason in verdict["Reasons"]),
        "status": run.qc.get("Status"),
        "reason": run.qc.get("Reason"),
    }
    if not run.used:
        return row
    found, check = run.qc.get("Input", {}), run.gradient_check
    correction, placed = run.qc.get("Correction") or {}, run.qc.get("Atlases")
    figures = (found.get("Motion") or {}) | correction  # the first is that of another pipeline
    dice = [own["Dice"] for own in run.qc.get("Spaces", {}).values() if own.get("Dice") is not None]
    current = (own for model, own in run.qc.get("Models", {}).items() if model in run.models)
    searches = (own.get("Bundles", {}).get("Tracts") for own in current)
    traced = [[one.get("Status") in _TRACED for one in own.values()] for own in searches if own]
    fewest = min(traced, key=sum, default=None)
    return row | {
        "bundles_found": fewest and sum(fewest),
        "bundles_sought": fewest and len(fewest),
        "registration": min(dice, default=None),
        "gradient_check": "corrected" if check.get("Corrected") else check.get("Status"),
        "snr": run.qc.get("Calibration", {}).get("SNR"),
        "neighbour_correlation": found.get("NeighbourCorrelation"),
        "mask_volume": found.get("MaskVolume"),
        "mean_fa": run.mean_fa(),
        "corrections": ",".join(correction.get("Steps", ())),
        **{column: figures.get(column.title().replace("_", "")) for column in CORRECTION},
        "empty_regions": sum(map(len, run.empty_regions.values())) if placed else None,
    }
