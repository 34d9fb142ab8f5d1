"""The curved sheets in which most of a brain's fibres fan and cross."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from fodbids.core.sphere import unit
from fodbids.simulation.protocols import log_uniform

_SQUARENESS = 0.9  # 1 keeps the angles between bent bundles, and 0 shears them with the tissue


@dataclass(frozen=True, eq=False)
class Weave:
    """Curved sheets that the share `order` of a block's bundles follow, along or across.

    Attributes
    ----------
    points : (P, 3) the block's points, moved to where the sheets are flat.
    waves : the shears that moved them, each as (3,) shift, (3,) wave vector and (P,) slope.
    frame : columns across the sheets' grain, normal to the sheets, and along the grain.
    """

    order: float
    points: np.ndarray
    waves: list[tuple[np.ndarray, np.ndarray, np.ndarray]]
    frame: Rotation

    @classmethod
    def draw(cls, points: np.ndarray, order: float, rng: np.random.Generator) -> "Weave":
        """Bend a block's (P, 3) points by three random waves."""
        waves = []
        for turn in Rotation.random(3, rng=rng).as_matrix().astype(np.float32):
            number = log_uniform(rng, 0.17, 0.7)
            shift, vector = turn[0] * (order * rng.uniform(0.2, 0.75) / number), turn[1] * number
            phase = points @ vector + rng.uniform(0, 2 * np.pi)
            points = points + np.outer(np.sin(phase), shift)
            waves.append((shift, vector, np.cos(phase)))
        return cls(order, points, waves, Rotation.random(rng=rng))

    def course(self, rng: np.random.Generator, number: int) -> tuple[np.ndarray, bool]:
        """A frame in which a bundle runs along z and fans towards x, and whether it is woven.

        Bundles take turns, by their `number`, to run along and across. A few pierce the sheets.
        """
        if rng.random() >= self.order:
            return Rotation.random(rng=rng).as_matrix().astype(np.float32), False
        angles = np.pi / 2 * np.array([0, number % 2, 0] if rng.random() < 0.93 else [1, 0, 0])
        scatter = rng.normal(0, [0.08, 0.13, 0.12])
        turn = Rotation.from_rotvec(angles) * Rotation.from_rotvec(scatter)
        return (self.frame * turn).as_matrix().astype(np.float32), True

    def bent(self, axes: np.ndarray, voxels: np.ndarray) -> np.ndarray:
        """(B, 3) directions among the flat sheets, as they run in some of the block."""
        for shift, vector, slope in self.waves[::-1]:
            turn = np.outer(vector, shift) - _SQUARENESS * np.outer(shift, vector)
            axes = axes - slope[voxels, None] * (axes @ turn)
        return unit(axes)
