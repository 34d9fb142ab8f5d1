"""The report of a comparison between people."""

import io
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from fodbids.core.scan import unmask
from fodbids.group.analyses.bundles import Profiles
from fodbids.group.grid import Grid
from fodbids.group.omissions import omission_methods
from fodbids.group.study.analysis import Analysis
from fodbids.group.study.answer import Answer, Result
from fodbids.group.study.findings import figures_of, groups_of
from fodbids.group.titles import BundleTitles
from fodbids.measures import describe
from fodbids.notices import Notice
from fodbids.reports.methods.references import cited
from fodbids.reports.page import data_uri, write_page
from fodbids.reports.profiles import profile_panels
from fodbids.statistics.inference import ALPHA

_CUTS = 7
_SATURATED = 0.98  # a quantile, so that a few extreme voxels do not pale all others


def write_findings(folder: Path, answer: Answer, notices: Sequence[Notice]) -> dict[str, Any]:
    """Write the comparison's own page, and return what it shows, for the group's page.

    Of the `notices`, those on single scans stay on the group's page.
    """
    results = answer.results.values()
    shown: dict[str, Any] = {
        "title": answer.title,
        "formula": next(iter(results)).analysis.question.formula,
        "folder": answer.study.folder.name,
        "sections": [*map(_section, results)],
        "strongest": next((result.findings[0] for result in results if result.count), None),
        "count": sum(result.count for result in results),
        "methods": answer.methods,
        "references": cited(answer.methods),
    }
    own = [n for n in dict.fromkeys([*notices, *answer.notices]) if not n.about.startswith("sub-")]
    if answer.left_out:
        own.append(Notice("Left out", omission_methods(answer.left_out), grave=True))
    title = f"Comparison by {shown['formula'].test}"
    write_page(folder / "report.html", "comparison.html", own, title=title, findings=shown)
    return shown


def _section(result: Result) -> dict[str, Any]:
    section: dict[str, Any] = {"result": result}
    if isinstance(result.kind, Profiles):
        section |= _group_profiles(result.analysis, result.kind.titles)
    if result.kind.grid:
        section["pictures"] = dict(_map_pictures(result.analysis, result.kind.grid))
    return section


def _group_profiles(analysis: Analysis, titles: BundleTitles) -> dict[str, Any]:
    groups = groups_of(analysis)
    subjects = np.array([subject for subject, _ in analysis.question.visits])
    marked = np.any([e.columns["p_fwe"] <= ALPHA for e in analysis.inference.effects], 0)
    marked = marked.reshape(analysis.data.values.shape[1:])
    panels = profile_panels(analysis.data, [*groups.values()], marked, titles)
    with_findings = [title for title, own in zip(panels, marked, strict=True) if own.any()]
    return {
        "panels": panels,
        "opened": (with_findings or [*panels])[:1],
        "legend": [f"{name} (n = {len({*subjects[own]})})" for name, own in groups.items()],
    }


def _map_pictures(analysis: Analysis, grid: Grid) -> Iterator[tuple[str, str]]:
    """Slices through the significant voxels of each map that has any."""
    data = analysis.data
    mean = np.ma.masked_invalid(data.values[:, 0]).mean(0).filled(0).astype(np.float32)
    for measure, number, columns in figures_of(analysis):
        if not (found := columns["p_fwe"] <= ALPHA).any():
            continue
        from matplotlib.figure import Figure
        from nilearn import plotting

        name = "t" if "t" in columns else "f"
        statistic, background = (
            nib.Nifti1Image(unmask(values, grid.brain), grid.affine)
            for values in (np.where(found, columns[name], 0).astype(np.float32), mean)
        )
        heights = np.quantile(
            data.places.z[found], np.linspace(0.05, 0.95, _CUTS), method="nearest"
        )
        figure, stream = Figure((11.5, 2.4)), io.BytesIO()
        plotting.plot_stat_map(
            statistic,
            background,
            display_mode="z",
            cut_coords=np.unique(heights),
            axes=figure.add_axes((0, 0, 1, 1)),
            black_bg=True,
            dim=0,
            vmax=np.quantile(np.abs(columns[name][found]), _SATURATED),
            symmetric_cbar=name == "t",
            resampling_interpolation="nearest",
        )
        figure.savefig(stream, format="png", facecolor="black")
        contrast = analysis.inference.effects[number].contrast
        yield f"{name} of {describe(measure).title}, {contrast}", data_uri(stream.getvalue(), "png")
