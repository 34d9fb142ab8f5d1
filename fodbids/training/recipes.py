"""How long and how fast each single-shell network is trained."""

from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Literal

MOST_VOXELS = 2_000_000
"""How many voxels of a study are held in memory, unless the user says otherwise."""

REVISION = 2
"""Raised when training changes, so that no checkpoint of the earlier training is resumed."""


@dataclass(frozen=True)
class Recipe:
    """Training with Adam. The pass with the lowest validation loss is kept.

    Attributes
    ----------
    passes, examples : how often the network is validated, and the examples drawn in between.
    schedule : `cosine` falls to zero; `plateau` takes 0.9 of the rate whenever two passes
        have not lowered the validation loss.
    smoothness : lambda_s of Karimi's Eq. 5, for networks that predict on a grid.
    rescan_weight : beta of Yao's Eq. 3, with alpha = 1.
    augment : also show subsets of the shell's directions, with the labels of all of them.
    """

    passes: int
    examples: int
    batch: int
    rate: float
    schedule: Literal["cosine", "plateau", "constant"] = "cosine"
    smoothness: float = 1e-4
    rescan_weight: float = 0.0
    augment: bool = False

    def scaled(self, scale: float) -> "Recipe":
        """The recipe with `scale` times the examples, in passes of at least one batch."""
        return replace(self, examples=max(round(self.examples * scale), self.batch))


QUICK = MappingProxyType(
    {
        "mlp": Recipe(5, 280_000, 256, 2e-3),
        "cnn2d": Recipe(5, 80_000, 128, 2e-3),
        "cnn3d": Recipe(5, 70_000, 128, 2e-3),
        "shvoxel": Recipe(5, 200_000, 256, 4e-3, rescan_weight=0.5, augment=True),
        "shpatch": Recipe(5, 24_000, 64, 2e-3, rescan_weight=0.5, augment=True),
    }
)
"""A few CPU minutes each: the default."""

_KARIMI = Recipe(20, 9_000_000, 1000, 1e-2, "plateau")
_YAO = Recipe(100, 1_000_000, 256, 1e-4, "constant", rescan_weight=0.5, augment=True)
PUBLISHED = MappingProxyType(
    {
        "mlp": _KARIMI,
        "cnn2d": _KARIMI,
        "cnn3d": _KARIMI,
        "shvoxel": _YAO,
        "shpatch": replace(_YAO, rate=2e-4),
    }
)
"""The papers' optimiser settings: hours of CPU time."""


def recipe_for(model: str, *, published: bool, scale: float) -> Recipe:
    """A model's recipe, as the command line chooses it."""
    return (PUBLISHED if published else QUICK)[model].scaled(scale)
