"""The group report."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fodbids.connectome.files import read_matrix
from fodbids.core.statistics import OUTLIER_SAMPLE, OUTLIER_SCORE
from fodbids.group.agreement import MEASURES, REGIONAL, Comparison
from fodbids.group.columns import Row
from fodbids.group.quality import quality_columns
from fodbids.group.study.folder import summaries
from fodbids.io.naming import entities, group_folder, report_path
from fodbids.io.stored import StoredRun
from fodbids.notices import Notice
from fodbids.reports import plots
from fodbids.reports.figures import attempt, mean_figure
from fodbids.reports.page import shown, write_page
from fodbids.reports.scans import Line, scan_lines, split_notices
from fodbids.verdict import verdict_of


def write_group_report(
    output_dir: Path,
    *,
    reference: str,
    agreement: Comparison,
    consistency: Comparison,
    tests: Sequence[Row],
    quality: Sequence[Row],
    means: Sequence[Path],
    notices: Sequence[Notice],
    regional: Sequence[Row] | None = None,
    bundles: Mapping[str, Any] | None = None,
    findings: Mapping[str, Any] | None = None,
    runs: Sequence[StoredRun] = (),
    further: Mapping[str, str] | None = None,
) -> Path:
    """Write `group.html` and return its path.

    `means` are the files of the mean maps and matrices. `regional` holds the rescans' agreement
    in regions and connectomes, and is None for a group without atlases. `bundles` and `findings`
    are what their sections show. The `runs` give their verdicts' reasons. `further` are other
    pages' paths, by title.
    """
    shown_maps = [
        path
        for path in means
        if path.suffix == ".gz" and entities(path.name)["param"] in ("fa", "peaks")
    ]
    subjects = {row["participant_id"].removeprefix("sub-") for row in quality}
    reports = {subject: report_path(output_dir, subject) for subject in subjects}
    pages = {f"sub-{name}": path.name for name, path in reports.items() if path.is_file()}
    warnings, notes = split_notices(notices, {row["source"] for row in quality})
    reasons = {run.source: verdict_of(run.qc, run.source)["Reasons"] for run in runs}
    lines = scan_lines(quality, reasons, notes, pages)
    return write_page(
        output_dir / "group.html",
        "group.html",
        warnings,
        title=f"Group of {len(subjects)} subject{'s' * (len(subjects) != 1)}",
        reference=reference,
        agreement=agreement,
        consistency=consistency,
        tests=tests,
        quality=quality,
        means=[attempt(_mean_title(path), partial(mean_figure, path)) for path in shown_maps],
        lines=lines,
        tally=_tally(lines),
        further=further or {},
        measures=MEASURES,
        quality_columns=quality_columns(quality),
        has_regions=regional is not None,
        regional=_by_atlas(regional or ()),
        regional_measures=REGIONAL,
        matrices=_count_plots(means),
        outlier_rule=(OUTLIER_SCORE, OUTLIER_SAMPLE),
        bundles=bundles,
        findings=findings,
        comparisons=summaries(group_folder(output_dir)),
        plots=plots,
        spread=_spread,
    )


def _by_atlas(rows: Sequence[Row]) -> dict[tuple[str, str], Comparison]:
    """The rows of each atlas and way of tracking."""
    groups = defaultdict(list)
    for row in filter(lambda row: row["included"], rows):
        groups[row["atlas"], row["track"] or ""].append(row)
    return {key: Comparison(key[0], own) for key, own in sorted(groups.items())}


def _count_plots(paths: Sequence[Path]) -> dict[str, str]:
    """A picture of the mean counts for each atlas."""
    counts: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
    for path in paths:
        if path.name.endswith("_meas-count_relmat.tsv"):
            found = entities(path.name)
            counts[found["seg"]][f"{found['model']}, {found['track']}"] = read_matrix(path)
    return {atlas: plots.plot_matrices(own) for atlas, own in counts.items()}


def _mean_title(path: Path) -> str:
    found = entities(path.name)
    what = "FA" if found["param"] == "fa" else f"fODF of {found['model']}"
    return f"Mean {what} in {found['space']}"


def _spread(values: Mapping[str, float]) -> str:
    sample = np.array(list(values.values()))
    if len(sample) < 2:
        return shown(sample[0] if len(sample) else None)
    return f"{shown(sample.mean())} ± {sample.std(ddof=1):.2g}"


def _tally(lines: Sequence[Line]) -> str:
    counts = Counter(line.row.get("verdict") or line.row["status"] for line in lines)
    left_out = sum(line.row.get("included") is False for line in lines)
    text = ", ".join(f"{count:,} {grade}" for grade, count in counts.items())
    return text + f"; {left_out:,} left out" * bool(left_out)
