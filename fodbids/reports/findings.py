"""The report of a comparison between people."""

import io
from collections.abc import Iterator, Sequence
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd

from fodbids.core.scan import unmask
from fodbids.group.measurements import bundle_names
from fodbids.group.study.analysis import Analysis
from fodbids.group.study.answer import Findings
from fodbids.group.study.confounds import group_labels
from fodbids.group.study.maps import Grid, result_maps
from fodbids.reports.methods.references import cited
from fodbids.reports.page import Notice, data_uri, write_page
from fodbids.reports.profiles import profile_panels
from fodbids.statistics.inference import ALPHA

_MOST_ROWS = 40
_CUTS = 7


def write_findings(findings: Findings, notices: Sequence[Notice]) -> dict[str, Any]:
    """Write the comparison's own page, and return what it shows, for the group's page."""
    formula = next(iter(findings.analyses.values()))[0].question.formula
    shown = {
        "formula": formula,
        "folder": findings.study.folder.name,
        "sections": [_section(*each, findings.grid) for each in findings.analyses.values()],
        "methods": findings.methods,
        "references": cited(findings.methods),
    }
    path, title = findings.study.folder / "report.html", f"Comparison by {formula.test}"
    write_page(path, "comparison.html", notices, title=title, findings=shown)
    return shown


def _section(analysis: Analysis, table: pd.DataFrame, grid: Grid | None) -> dict[str, Any]:
    found = table[table.p_fwe <= ALPHA]
    rows = _located(analysis.name, found if len(found) else table.nsmallest(1, "p"))
    section = {
        "analysis": analysis,
        "found": len(rows) if len(found) else 0,
        "rows": rows.sort_values("p").head(_MOST_ROWS).to_dict("records"),
    }
    if analysis.name == "profiles":
        section |= _group_profiles(analysis)
    if analysis.name == "maps" and grid:
        section["pictures"] = dict(_map_pictures(analysis, grid))
    return section


def _located(name: str, rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with a `place` in words. A stretch of nodes is given by its strongest."""
    if name == "regions":
        return rows.assign(place=rows.atlas + ": " + rows.name)
    if name == "edges":
        return rows.assign(place=rows.atlas + ": " + rows.name1 + " – " + rows.name2)
    if name == "bundles":
        return rows.assign(place=bundle_names(rows))
    at = [f"({x:.0f}, {y:.0f}, {z:.0f})" for x, y, z in rows[[*"xyz"]].to_numpy()]
    if name == "maps":
        sizes = [f"{count:,} voxels, peak at " if count else "" for count in rows.voxels]
        return rows.assign(place=[size + peak for size, peak in zip(sizes, at, strict=True)])
    rows = rows.assign(place=bundle_names(rows), at=at)
    keys = rows[["place", "measure", "contrast"]].assign(start=rows.node - np.arange(len(rows)))
    stretches = rows.groupby([keys[column] for column in keys], sort=False)
    first, last = (stretches.node.transform(end).astype(str) for end in ("min", "max"))
    nodes = (", nodes " + first + "–" + last + ", peak at ").where(
        first != last, ", node " + first + " at "
    )
    return rows.assign(place=rows.place + nodes + rows["at"]).loc[stretches.p.idxmin()]


def _group_profiles(analysis: Analysis) -> dict[str, Any]:
    model, question = analysis.model, analysis.question
    labels = np.full(len(model.used), "", object)
    labels[model.used] = group_labels(question.formula, model)
    subjects = np.array([subject for subject, _ in question.visits])
    labels[~np.isin(subjects, [name for d in model.designs for name in d.subjects])] = ""
    groups = {name: labels == name for name in sorted({*labels} - {""})}
    marked = np.any([e.columns["p_fwe"] <= ALPHA for e in analysis.inference.effects], 0)
    marked = marked.reshape(analysis.data.values.shape[1:])
    panels = profile_panels(analysis.data, [*groups.values()], marked)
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
    for measure, number, columns in result_maps(analysis):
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
            symmetric_cbar=name == "t",
            resampling_interpolation="nearest",
        )
        figure.savefig(stream, format="png", facecolor="black")
        contrast = analysis.inference.effects[number].contrast
        yield f"{name} of {measure}, {contrast}", data_uri(stream.getvalue(), "png")
