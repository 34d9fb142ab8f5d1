"""A template's grid, and the runs' own maps on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fodbids.core.frames import same_grid
from fodbids.errors import InputError
from fodbids.io.images import load_image
from fodbids.io.stored import StoredRun
from fodbids.spaces.sampling import pull


@dataclass(frozen=True, eq=False)
class Grid:
    """A template's label, its brain and its affine."""

    space: str
    brain: np.ndarray
    affine: np.ndarray

    @classmethod
    def of(cls, runs: Sequence[StoredRun], space: str) -> "Grid":
        """As the first run has stored it whose copy is not damaged."""
        for run in runs:
            try:
                brain, affine = load_image(run.in_space(space).template_mask)
                break
            except InputError:
                if run is runs[-1]:
                    raise
        return cls(space, brain > 0, affine)

    def load(self, path: Path) -> np.ndarray:
        """An image that must be on this grid."""
        values, affine = load_image(path)
        shape = self.brain.shape
        if values.shape[:3] != shape or not same_grid(shape, affine, self.affine):
            raise InputError(
                f"{path}: is not on the grid that the other runs have for {self.space}"
            )
        return values


def has_density(run: StoredRun, model: str) -> bool:
    """Whether a model's fibre density was normalised."""
    return run.names.dwimap(model, "fdnorm") in run.outputs(model)


def sample(run: StoredRun, paths: Sequence[Path], points: np.ndarray) -> np.ndarray:
    """(maps, N) values of a run's own maps at world points; NaN outside its mask."""
    mask, affine = load_image(run.names.mask)
    maps = np.stack([mask, *(load_image(path)[0] for path in paths)], -1)
    inside, *values = pull(maps, affine, points).T
    # The zeros around the mask must not darken its edge.
    return np.array(values) / np.where(inside > 0.5, inside, np.nan)
