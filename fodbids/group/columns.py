"""The group level's tables, and what their columns mean."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from fodbids.bundles.files.tables import BUNDLE_COLUMNS, PROFILE_COLUMNS
from fodbids.connectome.regions import COLUMNS as REGION_COLUMNS
from fodbids.core.statistics import OUTLIER_SCORE
from fodbids.io.derivatives import write_json
from fodbids.io.tsv import write_tsv
from fodbids.measures import describe, in_order

Row = dict[str, Any]

CORRECTION = {
    "mean_framewise_displacement": "Mean movement of the head from one volume to the next, in mm",
    "max_framewise_displacement": "Largest such movement, in mm",
    "max_translation": "Largest shift of the head from where it lay at first, in mm",
    "max_rotation": "Largest rotation of the head, in degrees",
    "max_eddy_shift": "Largest shift by eddy currents, in mm",
    "replaced_slices": "Dropped slices that were replaced",
    "replaced_slices_percent": "The same, as a percentage",
    "out_of_view_voxels": "Values that were replaced because they had moved out of view",
    "signal_drift": "Change of the signal over the scan, in percent",
}

_RUN = {"participant_id": "The subject", "source": "The run's entities"}
_MEASURED = {
    "model": "The model that was measured",
    "voxels": "White-matter voxels over which the measures are means",
    "acc": "Angular correlation coefficient of the fODFs",
    "jsd": "Jensen-Shannon divergence of the fODFs, in nats",
    "symmetrised_kl": "Mean of the two Kullback-Leibler divergences of the fODFs, in nats",
    "waae": "Weighted average angular error of the peaks, in degrees",
    "peak_angle": "Angle between the largest peaks, in degrees",
    "included": "Whether the row enters plots and tests; false if a gradient table looks wrong",
}
_GATHERED = {
    "participant_id": "The subject",
    "session_id": "The session",
    **_RUN,
    "included": "Whether the row enters means and tests; the group's page says why not",
}
_TRACED = {
    **_GATHERED,
    "model": _MEASURED["model"],
    "density_normalised": "Whether fd is comparable between people; if not, it is not tested",
}
RESCANNED = {
    **{
        f"{name}_correlation": f"Correlation of the profiles of {name}"
        for name in ("fa", "md", "fd")
    },
    **{
        f"{name}_change": f"Absolute difference in the bundle's {name}, in percent of the mean"
        for name in ("fa", "md", "fd", "volume")
    },
}


def _with_units(columns: Mapping[str, tuple[str, str | None]]) -> dict[str, str]:
    return {n: f"{text}, in {units}" if units else text for n, (text, units) in columns.items()}


COLUMNS = {
    "agreement": {**_RUN, "reference": "The model taken as the truth", **_MEASURED},
    "consistency": {
        **_RUN,
        "first": "The run of the same subject that this one was aligned with",
        **_MEASURED,
        "rotation": "Rotation of the head between the runs, in degrees",
        "translation": "Displacement of the brain's centre between the runs, in mm",
        "fa_correlation": "Correlation of the FA maps after alignment",
    },
    "regions": {
        **_GATHERED,
        "atlas": "The atlas",
        "model": "The model that gave the fibre density and the tissues' shares",
        **_with_units(REGION_COLUMNS),
    },
    "profiles": {**_TRACED, **_with_units(PROFILE_COLUMNS)},
    "bundles": {
        **_TRACED,
        **_with_units(BUNDLE_COLUMNS),
        "outliers": "Columns in which the bundle stands out from that of the other runs",
    },
    "bundle_consistency": {
        **_RUN,
        "first": "The run of the same subject that this one repeats",
        "model": _MEASURED["model"],
        "bundle": "A bundle that both runs have whole",
        **RESCANNED,
        "included": _MEASURED["included"],
    },
    "connectome_consistency": {
        **_RUN,
        "first": "The run of the same subject that this one repeats",
        "atlas": "The atlas",
        "model": "The model that was measured",
        "track": "The way of tracking",
        "log_count_correlation": "Correlation of log(1 + count) over all pairs of regions",
        "edge_dice": "Dice overlap of the pairs of regions that any streamline joins",
        "volume_correlation": "Correlation of the regions' volumes",
        "fa_correlation": "Correlation of the regions' mean FA",
        "fd_correlation": "Correlation of the regions' mean fibre density",
        "included": _MEASURED["included"],
    },
    "tests": {
        "analysis": "The table that was tested: agreement or consistency",
        "measure": "Its column",
        "first": "A model",
        "second": "The model it is compared with",
        "count": "Subjects with both models; each gives the mean over its included rows",
        "difference": "Mean of first minus second",
        "low": "Lower end of the 95 % confidence interval of the difference",
        "high": "Upper end of the 95 % confidence interval of the difference",
        "t": "Paired t statistic",
        "t_p": "Its two-sided p-value",
        "t_p_holm": "The same, Holm-adjusted over the model pairs of this analysis and measure",
        "wilcoxon": "Wilcoxon signed-rank statistic",
        "wilcoxon_p": "Its two-sided p-value",
        "wilcoxon_p_holm": "The same, Holm-adjusted likewise",
    },
    "qc": {
        **_RUN,
        "status": "used, skipped or failed",
        "reason": "Why the run was skipped or failed",
        "gradient_check": "passed, inconclusive, doubtful, corrected or failed",
        "snr": "Signal-to-noise ratio of white matter at b=0",
        "neighbour_correlation": "Correlation between volumes of neighbouring directions",
        "mask_volume": "Volume of the mask, in ml",
        "mean_fa": "Mean fractional anisotropy in the mask",
        "outliers": f"Columns whose robust z-score among the runs is beyond {OUTLIER_SCORE}",
        "corrections": "The steps of fodbids's own correction that were applied",
        **CORRECTION,
        "empty_regions": "Regions without a voxel, over all of the run's atlases",
        "verdict": "good, check or poor; a run that failed is poor",
        "verdict_reasons": "Why it is not good",
        "bundles_found": "Named bundles that are found or interrupted, by the model with fewest",
        "bundles_sought": "Named bundles that were looked for",
        "registration": "Dice overlap of its brain with a template's; the lowest, if several",
        "included": "Whether the run enters the means and tests",
        "exclusion": "Why it does not",
    },
}


def columns_of(name: str, found: Iterable[str] = ()) -> dict[str, str]:
    """Those of one of the `COLUMNS` tables, and then any further measures that were `found`."""
    further = (describe(column) for column in in_order(found) if column not in COLUMNS[name])
    return COLUMNS[name] | _with_units({one.name: (one.description, one.unit) for one in further})


def write_table(
    folder: Path, name: str, rows: Iterable[Row], found: Iterable[str] = ()
) -> list[Path]:
    """Write a table with its `columns_of`, and its sidecar; return both."""
    columns = columns_of(name, found)
    write_tsv(table := folder / f"{name}.tsv", list(columns), rows)
    return describe_table(table, columns)


def describe_table(table: Path, columns: Mapping[str, str], **more: Any) -> list[Path]:
    """Write the sidecar that says what a table's columns mean, and return both files."""
    described = {column: {"Description": text} for column, text in columns.items()}
    write_json(sidecar := table.with_suffix(".json"), more | described)
    return [table, sidecar]
