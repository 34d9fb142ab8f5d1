"""Phantoms of one MRI voxel: bright cylinders of known direction in Poisson noise."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from fodbids.core import harmonics
from fodbids.errors import InputError

SIDE, RADIUS, VOXEL_SIZE = 150.0, 9.6, 1.2  # micrometres
_BACKGROUND, _FIBRE, _VESSEL = 120, 150, 50  # mean counts
_VESSELS, _VESSEL_RADIUS = 12, 4.0
_MAX_COUNT = 400


@dataclass(frozen=True)
class Cylinders:
    """An image, its affine in mm, (K, 3) world axes, and labels: k + 1 in bundle k, else 0."""

    volume: np.ndarray
    affine: np.ndarray
    axes: np.ndarray
    labels: np.ndarray

    def sh(self, order: int) -> np.ndarray:
        """The true ODF: one delta per bundle, weighted by its share of the fibre voxels."""
        voxels = np.bincount(self.labels.ravel(), minlength=len(self.axes) + 1)[1:]
        return voxels / voxels.sum() @ harmonics.basis(self.axes, order)


def cylinder_phantom(
    angle: float = 0.0, radius: float = RADIUS, voxel_size: float = VOXEL_SIZE, seed: int = 0
) -> Cylinders:
    """Nine fibres along x if `angle` is zero; else four along z and four `angle` degrees off it.

    Lengths are in micrometres. The bundles cross in alternate layers, without touching at the
    default radius. Short dark vessels lie among them at random.
    """
    count = round(SIDE / voxel_size)
    if count > _MAX_COUNT or not voxel_size <= radius <= SIDE / 6:
        raise InputError(
            f"a phantom needs voxels of at least {SIDE / _MAX_COUNT:g} µm, "
            f"and a radius between one voxel and {SIDE / 6:g} µm"
        )
    line = (np.arange(count, dtype=np.float32) - (count - 1) / 2) * voxel_size
    points = np.stack(np.meshgrid(line, line, line, indexing="ij"), axis=-1)
    if angle:
        sine, cosine = np.sin(np.radians(angle)), np.cos(np.radians(angle))
        axes = np.array([[0, 0, 1], [sine, 0, cosine]])
        fibres = [
            (layer % 2, np.cross([0, 1, 0], axes[layer % 2]) * across + [0, (layer - 1.5) / 6, 0])
            for layer, across in product(range(4), (-1 / 6, 1 / 6))
        ]
    else:
        axes = np.array([[1.0, 0, 0]])
        fibres = [(0, np.array([0, y, z])) for y, z in product((-0.3, 0, 0.3), repeat=2)]

    labels = np.zeros(points.shape[:3], np.uint8)
    for bundle, centre in fibres:
        labels[_rod(points - SIDE * centre, axes[bundle], radius, np.inf)] = bundle + 1
    mean, rng = np.where(labels, _FIBRE, _BACKGROUND), np.random.default_rng(seed)
    for _ in range(_VESSELS):
        centre, axis = rng.uniform(-SIDE / 2, SIDE / 2, 3), rng.normal(size=3)
        vessel = _rod(points - centre, axis / np.linalg.norm(axis), _VESSEL_RADIUS, SIDE / 4)
        mean[vessel & (labels == 0)] = _VESSEL
    affine = np.diag([voxel_size / 1000] * 3 + [1.0])
    return Cylinders(rng.poisson(mean).astype(np.float32), affine, axes, labels)


def _rod(offsets: np.ndarray, axis: np.ndarray, radius: float, length: float) -> np.ndarray:
    along = offsets @ axis
    across = np.einsum("...c,...c", offsets, offsets) - along**2
    return (across <= radius**2) & (np.abs(along) <= length / 2)
