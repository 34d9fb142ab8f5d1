"""The one table of what is measured along bundles, in regions and between them.

Sampling, tables, sidecars, pages, `--measures` and norms all read it, so a new measure is a row
here. Importing this loads no numerical library.
"""

from collections.abc import Iterable
from dataclasses import dataclass

USER = "user"
"""The source of a map that the user brought, and its `model-` in file names."""
_DIFFUSIVITY = "mm^2/s"
_ASYMMETRY = "_asymmetry"


@dataclass(frozen=True)
class Measure:
    """One column of the tables.

    Attributes
    ----------
    name : the column's name, and the word for `--measures`.
    title : what a sentence calls it.
    description, unit : for sidecars.
    source : `tensor` or a microstructure model, whose map it is; `fod` if it comes of the fODF
        model; `lesion`, `geometry`, or `user` for a map that the user brought.
    fluid : the measure that gives the share of a voxel which this one says nothing about. Means
        are then weighted by the rest, the tissue's share. Without one, all voxels count alike.
    """

    name: str
    title: str
    description: str
    source: str
    unit: str | None = None
    fluid: str | None = None

    @property
    def param(self) -> str:
        """What follows `param-` in the name of its map."""
        return self.name.removeprefix(f"{self.source}_")

    @property
    def label(self) -> str:
        """The title and unit, for an axis or a column's head."""
        unit = f" ({self.unit.replace('^2', '²').replace('^3', '³')})" if self.unit else ""
        first = self.title[0] if self.source == USER else self.title[0].upper()
        return first + self.title[1:] + unit

    @property
    def sidecar(self) -> dict[str, str]:
        """How BIDS describes it, as a column or as an image."""
        return {"Description": self.description, **({"Units": self.unit} if self.unit else {})}


def _rows(source: str, *rows: tuple[str, ...], fluid: str | None = None) -> dict[str, Measure]:
    """Measures of one source, from each one's name, title, description and any unit."""
    return {
        name: Measure(name, title, text, source, unit[0] if unit else None, fluid)
        for name, title, text, *unit in rows
    }


MEASURES: dict[str, Measure] = {
    **_rows(
        "tensor",
        ("fa", "FA", "Fractional anisotropy"),
        ("md", "MD", "Mean diffusivity", _DIFFUSIVITY),
        ("ad", "axial diffusivity", "The tensor's largest eigenvalue", _DIFFUSIVITY),
        ("rd", "radial diffusivity", "Mean of the tensor's two smaller eigenvalues", _DIFFUSIVITY),
    ),
    **_rows(
        "fod",
        ("wm", "share of white matter", "Share of white matter, if the model tells it apart"),
        ("gm", "share of grey matter", "Share of grey matter, if the model tells it apart"),
        ("csf", "share of CSF", "Share of CSF, if the model tells it apart"),
        ("fd", "fibre density", "Fibre density: the fODF's integral, or that of a bundle's lobe"),
        ("fdnorm", "normalised fibre density", "Fibre density that is comparable between people"),
    ),
    **_rows(
        "dki",
        ("dki_mk", "mean kurtosis", "Kurtosis, averaged over all directions"),
        ("dki_ak", "axial kurtosis", "Kurtosis along the tensor's axis"),
        ("dki_rk", "radial kurtosis", "Kurtosis, averaged across the tensor's axis"),
        ("dki_md", "MD of the kurtosis fit", "Mean diffusivity of the kurtosis fit", _DIFFUSIVITY),
        ("dki_fa", "FA of the kurtosis fit", "Fractional anisotropy of the kurtosis fit"),
    ),
    **_rows(
        "noddi",
        ("noddi_ndi", "neurite density", "NODDI's neurite density index, as a share of the tissue"),
        ("noddi_odi", "orientation dispersion", "NODDI's orientation dispersion index"),
        fluid="noddi_fwf",
    ),
    **_rows("noddi", ("noddi_fwf", "free water by NODDI", "NODDI's free-water signal fraction")),
    **_rows("freewater", ("freewater_fwf", "free water", "Free-water signal fraction")),
    **_rows(
        "freewater",
        ("freewater_fa", "tissue FA", "Fractional anisotropy without free water"),
        ("freewater_md", "tissue MD", "Mean diffusivity without free water", _DIFFUSIVITY),
        fluid="freewater_fwf",
    ),
    **_rows(
        "lesion",
        ("lesion", "lesion share", "Share that lies in the lesion mask"),
        ("lesion_load", "lesion load", "Share of the expected streamlines that the lesion cuts"),
    ),
    **_rows(
        "geometry",
        ("volume", "volume", "Volume", "mm^3"),
        ("length", "length", "Mean length of the streamlines", "mm"),
        ("count", "streamline count", "Number of streamlines that end in both regions"),
        ("weighted", "weighted connectivity", "Summed cross-section of the fibres", "mm^2"),
    ),
}


def describe(name: str) -> Measure:
    """A column's measure. One that the table lacks is an asymmetry, or else the user's own."""
    if name in MEASURES:
        return MEASURES[name]
    if (sided := MEASURES.get(name.removesuffix(_ASYMMETRY))) is not None:
        text = f"(L - R) / (L + R) of {sided.name}"
        return Measure(name, f"asymmetry of {sided.title}", text, sided.source)
    return Measure(name, name or "unnamed", f"The map {name}, as the user gave it", USER)


def of_source(source: str) -> dict[str, Measure]:
    """A source's measures, by the `param` of their maps."""
    return {one.param: one for one in MEASURES.values() if one.source == source}


def in_order(names: Iterable[str]) -> list[str]:
    """The distinct names in the table's order, and then any others as they came."""
    given = dict.fromkeys(names)
    return [name for name in MEASURES if name in given] + [n for n in given if n not in MEASURES]
