"""A diffusion scan in memory. Every direction is in the world (scanner RAS+) frame."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

_FASTEST = 3.5e-3  # mm^2/s, a little above free water


@dataclass(frozen=True, eq=False)
class Gradients:
    """A checked gradient table whose volumes are grouped into shells.

    Attributes
    ----------
    bvals : (N,) s/mm^2 as acquired, jitter included.
    directions : (N, 3) world-frame unit vectors; null on b=0 volumes.
    shells : (N,) integer nominal b-value of each volume's shell; 0 on b=0 volumes.
        The b=0 threshold is applied once, in making this; later steps use `is_b0`.
    shelled : False if the b-values form no shells, as on a q-space grid. Each "shell" is then a
        band of b-values, whose volumes differ in brightness; `interpolation` allows for that.
    """

    bvals: np.ndarray
    directions: np.ndarray
    shells: np.ndarray
    shelled: bool = True

    @property
    def is_b0(self) -> np.ndarray:
        """(N,) True on reference volumes."""
        return self.shells == 0

    @property
    def weighted_shells(self) -> tuple[int, ...]:
        """Nominal b-values above zero, ascending."""
        return tuple(int(b) for b in np.unique(self.shells) if b)

    @property
    def offsets(self) -> np.ndarray:
        """(N,) logarithm of each b-value over its band's nominal one; 0 on shells and at b=0."""
        banded = ~self.is_b0 & (not self.shelled)
        return np.log(np.divide(self.bvals, self.shells, out=np.ones(len(banded)), where=banded))

    def take(self, volumes: np.ndarray) -> "Gradients":
        """The table of some volumes, given as indices or as a boolean array."""
        bvals, directions = self.bvals[volumes], self.directions[volumes]
        return Gradients(bvals, directions, self.shells[volumes], self.shelled)

    def interpolation(self, nominal: Sequence[int] = ()) -> np.ndarray:
        """(N, S) weights that carry a signal from S nominal b-values to each volume's own.

        The default is 0 and the table's shells. A volume on a shell takes that shell's value.
        Between bands, the signal is taken to be a sum of exponential decays.
        """
        nominal = nominal or (0, *self.weighted_shells)
        weights = (self.shells[:, None] == np.array(nominal)).astype(float)
        if not self.shelled and not self.is_b0.all():
            rates = np.r_[0, np.geomspace(0.1 / max(nominal), _FASTEST, 30)]
            decays, own = np.exp(-np.outer(nominal, rates)), self.bvals[~self.is_b0]
            known = np.linalg.pinv(decays, 1e-5)
            # Decays cannot tell many bands apart. What they miss is carried along straight lines.
            missed = np.eye(len(nominal)) - decays @ known
            straight = np.transpose([np.interp(own, nominal, column) for column in missed.T])
            weights[~self.is_b0] = np.exp(-np.outer(own, rates)) @ known + straight
        return weights

    def centring(self) -> np.ndarray:
        """(N, N) projection that removes the b=0 volumes, and all that depends on b alone."""
        isotropic = self.interpolation() * ~self.is_b0[:, None]
        return np.diag(~self.is_b0) - isotropic @ np.linalg.pinv(isotropic, 1e-6)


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
