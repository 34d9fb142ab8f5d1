"""A person's page, the list of all who were scored, and the sites before and after harmonising."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine

from fodbids.group.titles import BundleTitles
from fodbids.io.images import load_image
from fodbids.io.templates import OFFLINE_SPACE, find_template
from fodbids.measures import describe
from fodbids.normative.places import Places
from fodbids.normative.scoring import Assessment, Scorer, Series, Stretch
from fodbids.normative.tables import stretch_row
from fodbids.norms.ranking import ALPHA, NEEDED
from fodbids.notices import Notice
from fodbids.reports.page import write_page
from fodbids.reports.profiles import Panel, profile_panel
from fodbids.statistics.variables import listed

_BAND = 2  # standard errors of prediction
_MOST_STRETCHES = 40
_VIEWS = (  # the axes that run to the right and upwards, and what lies at the left and right
    ("From behind", 0, 2, "L", "R"),
    ("From the side", 1, 2, "back", "front"),
    ("From above", 0, 1, "L", "R"),
)


def write_person(
    path: Path,
    source: str,
    one: Assessment,
    scorer: Scorer,
    titles: BundleTitles,
    links: Mapping[str, str],
) -> Path:
    """One scan's page. `links` are the paths of other pages, by their titles."""
    profiles = [series for series in one.series if series.places.are_profiles]
    marked = {own.series.measure for own in one.stretches if own.series.places.are_profiles}
    strongest = next((own.series.measure for own in one.stretches if marked), "")
    return write_page(
        path,
        "norm.html",
        one.notices,
        title=f"{source} against a norm",
        links=links,
        one=one,
        alpha=ALPHA,
        enough=one.controls >= NEEDED,
        stretches=[
            stretch_row(own) | {"sentence": sentence(own, titles)}
            for own in one.stretches[:_MOST_STRETCHES]
        ],
        headline=[sentence(own, titles) for own in _leading(one.stretches)],
        shifted=[_shift(series, mean) for series, mean in one.shifted],
        views=[*_views(profiles[0].places, one.stretches)] if profiles else [],
        space=OFFLINE_SPACE,
        panels={describe(own.measure).label: _panels(own, one, titles) for own in profiles},
        opened=[
            describe(own.measure).label for own in profiles if own.measure in ("fa", strongest)
        ],
        grids=dict(_grids(one, titles)),
        facts=norm_facts(scorer),
    )


def write_people(
    path: Path, rows: Sequence[Mapping[str, Any]], scorer: Scorer, notices: Iterable[Notice]
) -> Path:
    """The list of scans, those that stand out first."""
    ranked = sorted(rows, key=lambda row: np.nan_to_num(min(row["p_focal"], row["p_widespread"])))
    values = {"rows": ranked, "alpha": ALPHA, "facts": norm_facts(scorer)}
    return write_page(path, "norm_people.html", notices, title="People against a norm", **values)


def write_sites(
    path: Path, sites: pd.DataFrame, site: str, formula: str, notices: Iterable[Notice]
) -> Path:
    """Each site before and after, for each kind of table and each measure."""
    kinds = {
        kind: {
            describe(str(measure)).label: own.to_dict("records")
            for measure, own in rows.groupby("measure", sort=False)
        }
        for kind, rows in sites.dropna().groupby("analysis", sort=False)
    }
    values = {"kinds": kinds, "site": site, "formula": formula}
    return write_page(path, "harmonization.html", notices, title="Harmonised tables", **values)


def sentence(stretch: Stretch, titles: BundleTitles) -> str:
    """Such as "FA of the left cingulum is 38 % lower than expected, from node 8 to 11"."""
    row, (value, expected) = stretch_row(stretch), stretch.means
    side = "lower" if value < expected else "higher"
    # A share of something near zero, or of a signed figure, means nothing.
    is_ratio = 0 <= value < 5 * expected and not row["measure"].endswith("_asymmetry")
    size = f"{abs(100 * (value / expected - 1)):.0f} % " if is_ratio else ""
    place = _place(row["atlas"], row["tractID"], row["measure"], titles)
    text = f"{_capital(describe(row['measure']).title)} of {place} is {size}{side} than expected"
    if not stretch.series.places.are_profiles:
        return f"{text}, as a whole."
    if row["first"] == row["last"]:
        return f"{text}, at node {row['first']}."
    return f"{text}, from node {row['first']} to {row['last']}."


def norm_facts(scorer: Scorer) -> dict[str, str]:
    """What a reader must know of the norm, and of what was looked for."""
    norm, population = scorer.norm, scorer.norm.population
    sides = {-1: "low", 0: "low or high", 1: "high"}
    sought = {
        side: [describe(name).title for name in scorer.measures if scorer.signs[name] == sign]
        for sign, side in sides.items()
    }
    kinds = [kind for kind, own in scorer.places.items() if own.any()]
    return {
        "Controls": str(norm.controls),
        "Allowed for": population.formula or "no variable",
        **{f"Their {name}": f"{a:g} to {b:g}" for name, (a, b) in population.ranges.items()},
        **({f"Their {population.site}": listed(population.sites, 20)} if population.site else {}),
        "Looked in": f"the {', '.join(kinds)}"
        + f" of {', '.join(scorer.bundles)}" * bool(scorer.bundles),
        **{f"Looked for {side}": ", ".join(names) for side, names in sought.items() if names},
    }


def _leading(stretches: Sequence[Stretch]) -> list[Stretch]:
    """The strongest, and then FA's, which readers know best, or else the next."""
    others = sorted(stretches[1:], key=lambda own: own.series.measure != "fa")
    return [*stretches[:1], *others[:1]]


def _capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def _place(atlas: str, name: str, measure: str, titles: BundleTitles) -> str:
    if atlas:
        return f"the region {name} of {atlas}"
    return f"the {titles.title(name, sided=not measure.endswith('_asymmetry'))}"


def _shift(series: Series, mean: float) -> str:
    typical = np.sqrt(np.nanmean(series.z**2))
    side = "off in both directions" if abs(mean) < typical / 2 else "low" if mean < 0 else "high"
    title = _capital(describe(series.measure).title)
    return f"{title} is {side} over the {series.kind} (mean z {mean:.1f})."


def _panels(series: Series, one: Assessment, titles: BundleTitles) -> list[Panel]:
    places, marks = series.places, np.zeros(len(series.z), bool)
    for stretch in one.stretches:
        marks[stretch.columns if stretch.series is series else []] = True
    reach, none = _BAND * series.spread, np.full(len(marks), np.nan)
    bands = np.array(
        [
            [series.expected, series.expected - reach, series.expected + reach],
            [series.values, none, none],
        ]
    )
    nodes = pd.DataFrame(places.points, columns=[*"xyz"]).assign(
        node=[f"{n:g}" for n in places.nodes]
    )
    tracts = {
        str(name): places.names == name for name in np.unique(places.names[np.isfinite(series.z)])
    }
    return [
        profile_panel(name, titles, nodes[own], bands[..., own], marks[own])
        for name, own in sorted(tracts.items(), key=lambda tract: not marks[tract[1]].any())
    ]


def _grids(one: Assessment, titles: BundleTitles) -> Iterator[tuple[str, dict[str, Any]]]:
    """For whole bundles and for regions, each place's z in each measure, and if it stands out."""
    marked = {(id(own.series), own.peak) for own in one.stretches}
    for kind in dict.fromkeys(own.kind for own in one.series if not own.places.are_profiles):
        series = [own for own in one.series if own.kind == kind]
        places = series[0].places
        rows = [
            (
                f"{name} ({atlas})" if atlas else _capital(titles.title(str(name))),
                [(s.z[n], s.values[n], s.expected[n], (id(s), n) in marked) for s in series],
            )
            for n, (atlas, name) in enumerate(zip(places.atlases, places.names, strict=True))
            if any(np.isfinite(own.z[n]) for own in series)
        ]
        yield (
            kind,
            {"columns": [_capital(describe(own.measure).title) for own in series], "rows": rows},
        )


def _views(places: Places, stretches: Sequence[Stretch]) -> Iterator[dict[str, Any]]:
    """The bundles' courses and the stretches on them, seen through the template's brain."""
    if np.isnan(places.points).any():
        return
    shadows, low, high = _shadows()
    courses = [places.points[places.names == name] for name in np.unique(places.names)]
    marks = [
        own.series.places.points[own.columns]
        if own.series.places.are_profiles
        else places.points[places.names == own.series.places.names[own.peak]]
        for own in stretches
    ]
    for title, across, up, left, right in _VIEWS:

        def path(points: np.ndarray, across: int = across, up: int = up) -> str:
            return "M" + " ".join(f"{x:.1f},{-y:.1f}" for x, y in points[:, [across, up]]) + "h0"

        yield {
            "title": title,
            "sides": (left, right),
            "box": (low[across], -high[up], high[across] - low[across], high[up] - low[up]),
            "shadow": shadows[3 - across - up],
            "courses": "".join(path(own[::3]) for own in courses),
            "stretches": "".join(
                path(points)
                for own, points in zip(stretches, marks, strict=True)
                if own.series.places.are_profiles
            ),
            "wholes": "".join(
                path(points)
                for own, points in zip(stretches, marks, strict=True)
                if len(points) and not own.series.places.are_profiles
            ),
        }


@cache
def _shadows() -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """A pale RGB picture of the white matter along each axis, and the corners of its RAS grid."""
    white, affine = load_image(find_template(OFFLINE_SPACE).images[1])
    corners = apply_affine(affine, [[-0.5] * 3, np.array(white.shape) - 0.5])
    depths = (np.sqrt(white.sum(axis).T[::-1]) for axis in range(3))
    return [np.dstack([1 - 0.25 * own / own.max()] * 3) for own in depths], corners[0], corners[1]
