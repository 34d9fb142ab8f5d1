"""A diffusion scan in memory. Every direction is in the world (scanner RAS+) frame."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class Gradients:
    """A checked gradient table whose volumes are grouped into shells.

    Attributes
    ----------
    bvals : (N,) s/mm^2 as acquired, jitter included.
    directions : (N, 3) world-frame unit vectors; null on b=0 volumes.
    shells : (N,) integer nominal b-value of each volume's shell; 0 on b=0 volumes.
        The b=0 threshold is applied once, in making this; later steps use `is_b0`.
    """

    bvals: np.ndarray
    directions: np.ndarray
    shells: np.ndarray

    @property
    def is_b0(self) -> np.ndarray:
        """(N,) True on reference volumes."""
        return self.shells == 0

    @property
    def weighted_shells(self) -> tuple[int, ...]:
        """Nominal b-values above zero, ascending."""
        return tuple(int(b) for b in np.unique(self.shells) if b)

    def take(self, volumes: np.ndarray) -> "Gradients":
        """The table of some volumes, given as indices or as a boolean array."""
        return Gradients(self.bvals[volumes], self.directions[volumes], self.shells[volumes])


@dataclass(frozen=True, eq=False)
class Scan:
    """The masked voxels of one scan.

    Attributes
    ----------
    signal : (V, N) finite float32 intensities, in the order of `volume[mask]`.
    mask : (X, Y, Z) boolean, with V voxels set.
    affine : (4, 4) voxel indices to world millimetres.
    gradients : the table of the N volumes, at least one of them b=0.
    """

    signal: np.ndarray
    mask: np.ndarray
    affine: np.ndarray
    gradients: Gradients

    @property
    def b0(self) -> np.ndarray:
        """(V,) mean unweighted signal."""
        return self.signal[:, self.gradients.is_b0].mean(1)

    def take(self, volumes: np.ndarray) -> "Scan":
        """The scan with only some volumes, given as indices or as a boolean array."""
        signal = np.ascontiguousarray(self.signal[:, volumes])
        return replace(self, signal=signal, gradients=self.gradients.take(volumes))


def unmask(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Put (V, ...) values on the mask's grid, with zeros outside it."""
    volume = np.zeros(mask.shape + values.shape[1:], values.dtype)
    volume[mask] = values
    return volume
