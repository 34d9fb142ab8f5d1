"""A group's profiles, laid out for the page's SVG."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from fodbids.group.cohort import Cohort
from fodbids.group.columns import RESCANNED, Row
from fodbids.group.measurements import Measurements, bundle_names, mean_by, visit_of
from fodbids.group.titles import BundleTitles
from fodbids.measures import describe
from fodbids.reports.charts import round_ticks

WIDTH, HEIGHT = 220, 110


@dataclass(frozen=True)
class Panel:
    """One bundle in a box of `WIDTH` by `HEIGHT`, as SVG paths for each group.

    `up` has the position and label of each tick, and `ends` say where the profile starts and stops.
    """

    name: str
    title: str
    up: Sequence[tuple[float, str]]
    ends: tuple[str, str]
    lines: Sequence[str]
    bands: Sequence[str]
    marks: str
    size: tuple[int, int] = (WIDTH, HEIGHT)


def profile_panels(
    data: Measurements,
    groups: Sequence[np.ndarray],
    marked: np.ndarray | None = None,
    titles: BundleTitles | None = None,
) -> dict[str, list[Panel]]:
    """The panels of each measure, for groups that are given as boolean marks on the scans.

    With (measures, nodes) `marked` findings, the bands are 95 % confidence intervals of the mean
    over subjects; without, they are standard deviations. Bundles with findings come first.
    """
    subjects = np.array([visit_of(source)[0] for source in data.sources])
    bands = np.array([_band(subjects[own], data.values[own], marked is not None) for own in groups])
    marks = np.zeros(data.values.shape[1:], bool) if marked is None else marked
    bundles = data.places.groupby(bundle_names(data.places), sort=False).indices
    titles = titles or BundleTitles((), "")
    return {
        describe(measure).label: [
            profile_panel(
                name, titles, data.places.iloc[nodes], bands[:, :, m][..., nodes], marks[m, nodes]
            )
            for name, nodes in sorted(
                bundles.items(), key=lambda b: (not marks[m, b[1]].any(), b[0])
            )
            if np.isfinite(bands[:, 0, m][:, nodes]).any()
        ]
        for m, measure in enumerate(data.measures)
    }


def bundle_summary(
    gathered: Mapping[str, Path], rescans: Sequence[Row], cohort: Cohort
) -> dict[str, Any] | None:
    """What the group report shows of the bundles, if there are any."""
    if (
        "profiles" not in gathered
        or not (data := Measurements.load(gathered["profiles"]).only()).measures
    ):
        return None
    medians = []
    if included := [row for row in rescans if row["included"]]:
        each = pd.DataFrame(included).groupby(["bundle", "model", "participant_id"])[[*RESCANNED]]
        subjects = each.mean().groupby(["bundle", "model"])
        medians = (
            subjects.median().assign(subjects=subjects.size()).reset_index().to_dict("records")
        )
    titles = BundleTitles(cohort.runs, cohort.scope.model)
    kinds = {"correlation": "profile (r)", "change": "change (%)"}
    return {
        "panels": profile_panels(data, [np.ones(len(data.sources), bool)], titles=titles),
        "rescans": medians,
        "columns": {
            column: f"{describe(measure).label.partition(' (')[0]} {kinds[kind]}"
            for column in RESCANNED
            for measure, kind in [column.split("_")]
        },
    }


def _band(subjects: np.ndarray, values: np.ndarray, of_mean: bool) -> np.ndarray:
    """(3, measures, nodes) the mean, and the band's two edges."""
    each = np.ma.masked_invalid(mean_by(subjects.tolist(), values)[1], copy=False)
    count, mean = each.count(0), each.mean(0).filled(np.nan)
    reach = each.std(0, ddof=1).filled(np.nan)
    if of_mean:
        reach = reach * stats.t.isf(0.025, count - 1) / np.sqrt(count.clip(1))
    return np.array([mean, mean - reach, mean + reach])


def profile_panel(
    name: str, titles: BundleTitles, nodes: pd.DataFrame, bands: np.ndarray, marks: np.ndarray
) -> Panel:
    """One bundle, from (groups, 3, nodes) `bands`: each group's line and its band's two edges."""
    # A band of two or three subjects at a bundle's end must not flatten the whole profile.
    low, high = np.nanpercentile(bands, (1, 99))
    low, high = min(low, np.nanmin(bands[:, 0])), max(high, np.nanmax(bands[:, 0]))
    margin = 0.05 * (high - low) or 1e-6
    low, high, step = low - margin, high + margin, WIDTH / len(nodes)
    x, y = (
        (np.arange(len(nodes)) + 0.5) * step,
        (HEIGHT * (high - bands) / (high - low)).clip(0, HEIGHT),
    )

    def path(*edges: np.ndarray) -> str:
        """A line along one edge, or the area between two; broken where values are missing."""
        seen = np.flatnonzero(np.isfinite(edges[0]))
        pieces = np.split(seen, np.flatnonzero(np.diff(seen) > 1) + 1) if len(seen) else []
        return "".join(
            "M"
            + " ".join(
                f"{x[n]:.1f},{edge[n]:.1f}"
                for edge, order in zip(edges, (piece, piece[::-1]), strict=False)
                for n in order
            )
            for piece in pieces
        )

    title = titles.title(name)
    return Panel(
        name,
        title[0].upper() + title[1:],
        [
            (HEIGHT * (high - tick) / (high - low), f"{tick:g}")
            for tick in round_ticks(low, high, 4)
        ],
        _ends(nodes, titles.ends(name)),
        [path(own[0]) for own in y],
        [path(own[1], own[2]) for own in y],
        "".join(
            f"M{n * step:.1f},0h{step:.1f}v{HEIGHT}h{-step:.1f}z" for n in np.flatnonzero(marks)
        ),
    )


def _ends(nodes: pd.DataFrame, named: Sequence[str] | None) -> tuple[str, str]:
    """The first and last node. Without names, they get the direction in which they lie apart."""
    apart = nodes[[*"xyz"]].to_numpy()[-1] - nodes[[*"xyz"]].to_numpy()[0]
    axis = int(np.abs(apart).argmax())
    sides = (("left", "right"), ("back", "front"), ("bottom", "top"))[axis]
    first, last = named or (sides if apart[axis] > 0 else sides[::-1])
    return f"{nodes.node.iloc[0]} {first}", f"{last} {nodes.node.iloc[-1]}"
