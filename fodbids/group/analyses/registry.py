"""Every analysis that `--analyses` can name. Importing this loads none of them."""

from dataclasses import dataclass
from pkgutil import resolve_name
from types import MappingProxyType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fodbids.group.analyses.contract import Kind


@dataclass(frozen=True)
class Entry:
    """One analysis.

    Attributes
    ----------
    kind : `module:name` of its `Kind`, below `fodbids.group.analyses`.
    places : what it tests, as a plural.
    needs : the flags with which the participant level makes its input.
    rests_on : the parts of the runs' provenance that shape its numbers.
    normed : whether norms and harmonisation cover it.
    """

    kind: str
    places: str
    needs: str
    rests_on: tuple[str, ...]
    normed: bool = False

    def load(self) -> "type[Kind]":
        """Import the analysis."""
        return resolve_name(f"fodbids.group.analyses.{self.kind}")


_TRACED = ("Fit", "Bundles", "Measures")
ANALYSES = MappingProxyType(
    {
        "profiles": Entry(
            "bundles:Profiles", "nodes of all bundles", "--bundles", _TRACED, normed=True
        ),
        "bundles": Entry(
            "bundles:WholeBundles", "whole bundles", "--bundles", _TRACED, normed=True
        ),
        "regions": Entry(
            "regions:Regions", "regions", "--atlases", ("Fit", "Regions", "Measures"), normed=True
        ),
        "edges": Entry(
            "edges:Edges",
            "connectome edges",
            "--atlases and tracking",
            ("Fit", "Regions", "Connectomes"),
        ),
        "maps": Entry("maps:Maps", "voxels", "--output-spaces", ("Fit", "Measures")),
    }
)
