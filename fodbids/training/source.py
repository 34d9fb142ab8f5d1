"""What the training loop asks of its data."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from fodbids.estimators.networks.design import Design
from fodbids.training.recipes import Recipe


class Examples(NamedTuple):
    """B examples.

    Attributes
    ----------
    inputs : (B, scans, voxels, features). With a rescan loss there are two scans of the same
        tissue; where no rescan exists the second repeats the first.
    targets : (B, outputs).
    """

    inputs: np.ndarray
    targets: np.ndarray


class Source(Protocol):
    """Simulated or labelled training data."""

    def draw(
        self, design: Design, recipe: Recipe, rng: np.random.Generator, count: int
    ) -> Examples:
        """`count` random examples."""

    def describe(self, recipe: Recipe) -> dict[str, Any]:
        """Facts for the model card, among them `bvalue`, `directions` and `axial_diffusivity`."""


def join(parts: Sequence[Examples]) -> Examples:
    """All the examples of several draws."""
    return Examples(*map(np.concatenate, zip(*parts, strict=True)))
