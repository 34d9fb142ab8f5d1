"""The group report."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from fodbids.core.statistics import OUTLIER_SAMPLE, OUTLIER_SCORE
from fodbids.io.naming import entities, report_path
from fodbids.reports import plots
from fodbids.reports.cohort import MEASURES, QUALITY, Comparison, Row
from fodbids.reports.figures import attempt, mean_figure
from fodbids.reports.page import Notice, shown, write_page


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
) -> Path:
    """Write `group.html` and return its path. `means` are the files of the mean maps."""
    shown_maps = [
        path
        for path in means
        if path.suffix == ".gz" and entities(path.name)["param"] in ("fa", "peaks")
    ]
    subjects = {row["participant_id"].removeprefix("sub-") for row in quality}
    reports = {subject: report_path(output_dir, subject) for subject in subjects}
    return write_page(
        output_dir / "group.html",
        "group.html",
        [*notices, *_quality_notices(quality)],
        title=f"Group of {len(subjects)} subject{'s' * (len(subjects) != 1)}",
        reference=reference,
        agreement=agreement,
        consistency=consistency,
        tests=tests,
        quality=quality,
        means=[attempt(_mean_title(path), partial(mean_figure, path)) for path in shown_maps],
        links={f"sub-{name}": path.name for name, path in reports.items() if path.is_file()},
        measures=MEASURES,
        quality_columns=QUALITY,
        outlier_rule=(OUTLIER_SCORE, OUTLIER_SAMPLE),
        plots=plots,
        spread=_spread,
    )


def _mean_title(path: Path) -> str:
    found = entities(path.name)
    what = "FA" if found["param"] == "fa" else f"fODF of {found['model']}"
    return f"Mean {what} in {found['space']}"


def _spread(values: Mapping[str, float]) -> str:
    sample = np.array(list(values.values()))
    if len(sample) < 2:
        return shown(sample[0] if len(sample) else None)
    return f"{shown(sample.mean())} ± {sample.std(ddof=1):.2g}"


def _quality_notices(quality: Sequence[Row]) -> Iterator[Notice]:
    for row in quality:
        for column in filter(None, row["outliers"].split(",")):
            text = f"{QUALITY[column]} is an outlier: {shown(row[column])}."
            yield Notice(row["source"], text)
