"""The structure tensor: a fibre runs along the direction in which intensity changes least."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import voxel_sizes
from numba import njit
from scipy import ndimage

_TRUNCATE = 3.0  # Gaussians end at this many standard deviations
_PAIRS = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))


@dataclass(frozen=True)
class Scales:
    """Gaussian standard deviations in micrometres: of the derivative and of the neighbourhood."""

    sigma_d: float = 7.0
    sigma_n: float = 7.0

    def halo(self, affine: np.ndarray) -> np.ndarray:
        """Voxels on each side, per axis, that a voxel's tensor depends on."""
        return reach(self.sigma_d, affine) + reach(self.sigma_n, affine)


def _in_voxels(sigma: float, affine: np.ndarray) -> np.ndarray:
    return sigma / (1000 * voxel_sizes(affine))


def reach(sigma: float, affine: np.ndarray) -> np.ndarray:
    """The radius in voxels, per axis, of a Gaussian filter; `affine` is in millimetres."""
    return np.maximum(np.round(_TRUNCATE * _in_voxels(sigma, affine)), 1).astype(int)


def _gaussian(sigma: float, radius: int, slope: bool = False) -> np.ndarray:
    """A kernel with gain one for a constant, or for a ramp, however coarsely it is sampled.

    Without that gain, gradients across thick slices would be too weak and fibres would tilt.
    """
    offsets = np.arange(-radius, radius + 1)
    bell = np.exp(-0.5 * (offsets / max(sigma, 0.2)) ** 2)
    return offsets * bell / (offsets**2 @ bell) if slope else bell / bell.sum()


def gradient(volume: np.ndarray, affine: np.ndarray, sigma_d: float) -> np.ndarray:
    """(3, X, Y, Z) Gaussian derivatives along the world axes.

    They are zero where the filter leaves the volume or meets a value that is not finite:
    any padding would invent an edge, and fibres along it.
    """
    volume = np.asarray(volume, np.float32)
    sigmas, radii = _in_voxels(sigma_d, affine), reach(sigma_d, affine)
    slopes = np.empty((3, *volume.shape), np.float32)
    for along in range(3):
        result = volume
        for axis in range(3):
            kernel = _gaussian(sigmas[axis], radii[axis], slope=axis == along)
            result = ndimage.correlate1d(result, kernel, axis, mode="constant", cval=np.nan)
        slopes[along] = result
    slopes[:, ~np.isfinite(slopes).all(0)] = 0
    return np.tensordot(np.linalg.inv(affine[:3, :3]).T.astype(np.float32), slopes, 1)


def orientations(
    slopes: np.ndarray, affine: np.ndarray, sigma_n: float, region: tuple[slice, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """(X, Y, Z, 3) world fibre axes and (X, Y, Z) FA in a `region` of a `gradient`.

    The axis is null where the image is flat or does not single out a direction.
    """
    sigmas, radii = _in_voxels(sigma_n, affine), reach(sigma_n, affine)
    elements = []
    for first, second in _PAIRS:
        element = slopes[first] * slopes[second]
        for axis in range(3):
            kernel = _gaussian(sigmas[axis], radii[axis])
            element = ndimage.correlate1d(element, kernel, axis, mode="constant")
            element = element[(slice(None),) * axis + (region[axis],)]
        elements.append(element)
    axes, fa = _decompose(np.stack(elements, axis=-1).reshape(-1, 6).astype(np.float64))
    return axes.reshape(*element.shape, 3), fa.reshape(element.shape)


@njit(cache=True, nogil=True)
def _decompose(tensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvector of the smallest eigenvalue, and FA, of (N, 6) tensors in closed form."""
    axes, fa = np.zeros((len(tensors), 3), np.float32), np.zeros(len(tensors), np.float32)
    for i in range(len(tensors)):
        xx, yy, zz, xy, xz, yz = tensors[i]
        mean = (xx + yy + zz) / 3
        xx, yy, zz = xx - mean, yy - mean, zz - mean
        deviation = xx**2 + yy**2 + zz**2 + 2 * (xy**2 + xz**2 + yz**2)
        if deviation == 0:
            continue
        fa[i] = np.sqrt(1.5 * deviation / (deviation + 3 * mean**2))
        size = np.sqrt(deviation / 6)
        determinant = xx * (yy * zz - yz**2) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
        phase = np.arccos(min(max(determinant / (2 * size**3), -1.0), 1.0)) / 3
        smallest = 2 * size * np.cos(phase + 2 * np.pi / 3)
        xx, yy, zz = xx - smallest, yy - smallest, zz - smallest
        # Every row of the adjugate of (tensor - smallest) is a multiple of the eigenvector.
        longest = 1e-6 * deviation
        for x, y, z in (
            (yy * zz - yz**2, xz * yz - xy * zz, xy * yz - xz * yy),
            (xz * yz - xy * zz, xx * zz - xz**2, xy * xz - xx * yz),
            (xy * yz - xz * yy, xy * xz - xx * yz, xx * yy - xy**2),
        ):
            length = np.sqrt(x**2 + y**2 + z**2)
            if length > longest:
                longest = length
                axes[i, 0], axes[i, 1], axes[i, 2] = x / length, y / length, z / length
    return axes, fa
