"""The structure tensor: a fibre runs along the direction in which intensity changes least."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import voxel_sizes
from scipy import ndimage

from fodbids.core.eigen import eigh3
from fodbids.core.tensor import Tensors

_TRUNCATE = 3.0  # Gaussians end at this many standard deviations
_PAIRS = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))
_SQUARE = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])
_CHUNK = 4096  # tensors that fit in the processor's cache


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
    flat = np.stack(elements).reshape(6, -1)
    axes, fa = np.empty((element.size, 3), np.float32), np.empty(element.size, np.float32)
    for start in range(0, element.size, _CHUNK):
        part = slice(start, start + _CHUNK)
        axes[part], fa[part] = _decompose(flat[_SQUARE, part].T)
    return axes.reshape(*element.shape, 3), fa.reshape(element.shape)


def _decompose(tensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvector of the smallest eigenvalue, if it is single, and FA of (N, 3, 3) tensors."""
    values, vectors = eigh3(tensors)
    values /= np.maximum(values[:, 2:], 1e-300)
    axes = vectors[:, :, 0] * (values[:, 1:2] - values[:, :1] > 1e-6)
    return axes, Tensors(values[:, ::-1], axes).fa
