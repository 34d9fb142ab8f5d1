"""The group level's tables: what their columns mean, and the statistics that fill them."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from fodbids.bundles.files.tables import BUNDLE_COLUMNS, PROFILE_COLUMNS
from fodbids.connectome.regions import COLUMNS as REGION_COLUMNS
from fodbids.core.statistics import OUTLIER_SCORE, holm, outlier_scores, paired_tests
from fodbids.io.derivatives import write_json
from fodbids.io.stored import StoredRun
from fodbids.io.tsv import write_tsv

Row = dict[str, Any]

MEASURES = {
    "acc": "ACC",
    "jsd": "JSD (nats)",
    "symmetrised_kl": "Symmetrised KL (nats)",
    "waae": "WAAE (°)",
    "peak_angle": "Largest-peak angle (°)",
}
QUALITY = {
    "snr": "SNR",
    "neighbour_correlation": "Neighbour correlation",
    "mask_volume": "Mask volume (ml)",
    "mean_fa": "Mean FA",
    "mean_framewise_displacement": "Motion (mm)",
    "replaced_slices_percent": "Replaced slices (%)",
    "signal_drift": "Drift (%)",
}
REGIONAL = {
    "log_count_correlation": "Log counts (r)",
    "edge_dice": "Edges (Dice)",
    "volume_correlation": "Volume (r)",
    "fa_correlation": "FA (r)",
    "fd_correlation": "Fibre density (r)",
}
_BAD_ONLY_IF_LOW = ("snr", "neighbour_correlation")
# These count by their size, and only above these values: in a still group any trace stands out.
_HARMLESS = {"mean_framewise_displacement": 0.5, "replaced_slices_percent": 0.5, "signal_drift": 5}
_CORRECTION = {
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
    "included": "Whether the run enters the means; false if its gradient table looks wrong",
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
    "profiles": {**_GATHERED, "model": _MEASURED["model"], **_with_units(PROFILE_COLUMNS)},
    "bundles": {
        **_GATHERED,
        "model": _MEASURED["model"],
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
        **_CORRECTION,
        "empty_regions": "Regions without a voxel, over all of the run's atlases",
    },
}


def write_table(folder: Path, name: str, rows: Iterable[Row]) -> list[Path]:
    """Write one of the `COLUMNS` tables and its sidecar, and return both."""
    write_tsv(table := folder / f"{name}.tsv", list(COLUMNS[name]), rows)
    return describe_table(table, COLUMNS[name])


def describe_table(table: Path, columns: Mapping[str, str], **more: Any) -> list[Path]:
    """Write the sidecar that says what a table's columns mean, and return both files."""
    described = {column: {"Description": text} for column, text in columns.items()}
    write_json(sidecar := table.with_suffix(".json"), more | described)
    return [table, sidecar]


@dataclass(frozen=True)
class Comparison:
    """Rows of measures, one for each model and each run or pair of runs."""

    name: str
    rows: Sequence[Row]

    @property
    def models(self) -> list[str]:
        """The models that have an included row."""
        return list(dict.fromkeys(row["model"] for row in self.rows if row["included"]))

    def by_subject(self, measure: str, model: str, paired_with: str | None = None) -> Row:
        """Each subject's mean over its included rows, or over those another model has too."""
        rows = [row for row in self.rows if row["included"] and _is_number(row[measure])]
        shared = {row["source"] for row in rows if row["model"] == (paired_with or model)}
        values = defaultdict(list)
        for row in rows:
            if row["model"] == model and row["source"] in shared:
                values[row["participant_id"]].append(row[measure])
        return {subject: float(np.mean(own)) for subject, own in sorted(values.items())}

    def tests(self) -> list[Row]:
        """Paired tests between every two models, with subjects as units."""
        rows = []
        for measure in MEASURES:
            family = [self._test(measure, *pair) for pair in combinations(self.models, 2)]
            for column in ("t_p", "wilcoxon_p"):
                adjusted = holm(np.array([row[column] for row in family]))
                for row, p in zip(family, adjusted, strict=True):
                    row[f"{column}_holm"] = float(p)
            rows += family
        return rows

    def _test(self, measure: str, first: str, second: str) -> Row:
        samples = (self.by_subject(measure, a, b) for a, b in ((first, second), (second, first)))
        result = paired_tests(*(np.array(list(sample.values())) for sample in samples))
        tested = {"analysis": self.name, "measure": measure, "first": first, "second": second}
        return tested | asdict(result)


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


def _is_number(value: float | None) -> bool:
    return value is not None and bool(np.isfinite(value))


def _stands_out(column: str, values: np.ndarray) -> np.ndarray:
    if column in _HARMLESS:
        sizes = np.abs(values)
        return (outlier_scores(sizes) > OUTLIER_SCORE) & (sizes > _HARMLESS[column])
    scores = outlier_scores(values)
    return (-scores if column in _BAD_ONLY_IF_LOW else np.abs(scores)) > OUTLIER_SCORE


def _quality(run: StoredRun) -> Row:
    row = {
        "participant_id": f"sub-{run.subject}",
        "source": run.source,
        "status": run.qc.get("Status"),
        "reason": run.qc.get("Reason"),
    }
    if not run.used:
        return row
    found, check = run.qc.get("Input", {}), run.gradient_check
    correction, placed = run.qc.get("Correction") or {}, run.qc.get("Atlases")
    return row | {
        "gradient_check": "corrected" if check.get("Corrected") else check.get("Status"),
        "snr": run.qc.get("Calibration", {}).get("SNR"),
        "neighbour_correlation": found.get("NeighbourCorrelation"),
        "mask_volume": found.get("MaskVolume"),
        "mean_fa": run.mean_fa(),
        "corrections": ",".join(correction.get("Steps", ())),
        **{column: correction.get(column.title().replace("_", "")) for column in _CORRECTION},
        "empty_regions": sum(map(len, run.empty_regions.values())) if placed else None,
    }
