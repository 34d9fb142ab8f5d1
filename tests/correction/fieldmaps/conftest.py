"""A head defined at every point, so that any grid, pose and distortion can be scanned exactly."""

import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from fodbids.correction.susceptibility import Epi

_WAVES = np.random.default_rng(0).normal(0, 0.16, (12, 3))


class Head:
    """An ellipsoid of marbled tissue, and a scanner with 4 mm voxels."""

    shape = (30, 38, 26)

    def grid(self, sizes=(4, 4, 4), shape=shape, order=(0, 1, 2)):
        """The affine of a centred grid whose voxel axes follow the world axes in `order`."""
        linear = np.eye(3)[:, list(order)] * sizes
        return from_matvec(linear, -linear @ (np.array(shape) - 1) / 2)

    def pose(self, degrees=(0, 0, 0), millimetres=(0, 0, 0)):
        return from_matvec(Rotation.from_rotvec(degrees, degrees=True).as_matrix(), millimetres)

    def points(self, affine, shape=shape, pose=None):
        """Where in the head each voxel is."""
        matrix = affine if pose is None else np.linalg.solve(pose, affine)
        return apply_affine(matrix, np.moveaxis(np.indices(shape), 0, -1))

    def radius(self, points):
        return np.linalg.norm(points / [46, 54, 40], axis=-1)

    def density(self, points, contrast=lambda tissue: tissue):
        tissue = 1.3 + 0.6 * np.tanh(np.cos(points @ _WAVES.T + np.arange(12)).sum(-1) / 2)
        return 500 * contrast(tissue) * np.clip((1 - self.radius(points)) / 0.1 + 0.5, 0, 1)

    def hz(self, points):
        near = np.linalg.norm(points - [10, 36, -14], axis=-1)
        return 110 * np.exp(-0.5 * (near / 16) ** 2) + points @ [0.4, -0.3, 0.2] - 5

    def scan(self, encoding, affine=None, shape=shape, pose=None, seed=0, **contrast):
        """Each line's signal is carried to where the field puts it, and none is lost."""
        affine = self.grid() if affine is None else affine
        axis, count = encoding.axis, shape[encoding.axis]
        points = np.moveaxis(self.points(affine, shape, pose), axis, 2)
        half = (points[0, 0, 1] - points[0, 0, 0]) / 2
        faces = np.concatenate([points - half, points[:, :, -1:] + half], 2)
        edges = np.arange(count + 1)
        moved = edges + self.hz(faces) * encoding.seconds
        total = np.pad(self.density(points, **contrast).cumsum(2), ((0, 0), (0, 0), (1, 0)))
        lines = [np.interp(edges, moved[i], total[i]) for i in np.ndindex(points.shape[:2])]
        volume = np.moveaxis(np.diff(lines).reshape(points.shape[:3]), 2, axis)
        noise = np.random.default_rng(seed).normal(0, 12, (2, *shape))
        return Epi(np.hypot(volume + noise[0], noise[1]).astype(np.float32), affine, encoding)

    def gradient_echo(self, seconds, affine, shape, pose=None):
        """Wrapped phase difference, and a magnitude whose contrast is the reverse of b=0's."""
        points = self.points(affine, shape, pose)
        noise = np.random.default_rng(1).normal(0, 12, (*shape, 2)) @ [1, 1j]
        signal = self.density(points, lambda tissue: 2.4 - 0.6 * tissue)
        signal = signal * np.exp(2j * np.pi * seconds * self.hz(points)) + noise
        return np.angle(signal).astype(np.float32), np.abs(signal).astype(np.float32)

    def error(self, hz, affine=None):
        """Root mean square Hz inside the head. No field at all scores 20."""
        points = self.points(self.grid() if affine is None else affine, hz.shape)
        return np.sqrt(np.mean((hz - self.hz(points))[self.radius(points) < 0.95] ** 2))


@pytest.fixture(scope="session")
def head():
    return Head()
