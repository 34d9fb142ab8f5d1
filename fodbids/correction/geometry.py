"""The frame in which movement is described, and the movements that a scan can show.

The frame is in millimetres along the image axes, from the centre of the object. A pose is six
numbers: a translation, and a rotation vector times the object's radius. All six are thus
millimetres at its surface, and one tolerance suits them all.
"""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import from_matvec, voxel_sizes
from scipy.spatial.transform import Rotation

from fodbids.inputs.masking.brain import THIN

# Slices this many times thicker than their pixels may be too thick to interpolate between. They
# are if the object's radius in their plane is only a few of them: a cord's is 2, a brain's 8 to 30.
_THICK, _LEAST_SLICES_IN_RADIUS = 3.0, 6.0


@dataclass(frozen=True, eq=False)
class Body:
    """The scanned object on its grid.

    Attributes
    ----------
    mask : (X, Y, Z) boolean.
    sizes : (3,) millimetres per voxel.
    free : (3,) True on the axes along which movement can be seen and undone.
    to_frame : (4, 4) voxel indices to the frame.
    radius : of a ball as large as the object, or of a disc if only two axes are free.
    """

    mask: np.ndarray
    sizes: np.ndarray
    free: np.ndarray
    to_frame: np.ndarray
    radius: float

    @classmethod
    def of(cls, mask: np.ndarray, affine: np.ndarray) -> "Body":
        """Measure a mask that is not empty."""
        sizes, voxels = voxel_sizes(affine), np.nonzero(mask)
        spans = np.array([len(np.unique(along)) for along in voxels])
        sections = len(voxels[0]) * sizes.prod() / (spans * sizes)
        fine = np.sqrt(sections / np.pi) >= _LEAST_SLICES_IN_RADIUS * sizes
        free = (np.array(mask.shape) >= THIN) & (fine | (sizes < _THICK * sizes.min()))
        layers = spans[~free].prod()
        extent = len(voxels[0]) / layers * sizes[free].prod()
        radius = np.cbrt(0.75 * extent / np.pi) if free.all() else np.sqrt(extent / np.pi)
        centre = np.array([along.mean() for along in voxels])
        return cls(mask, sizes, free, from_matvec(np.diag(sizes), -sizes * centre), float(radius))

    @property
    def voxel(self) -> float:
        """The mean size of a voxel along the free axes, in millimetres."""
        return float(self.sizes[self.free].mean())

    @property
    def movements(self) -> np.ndarray:
        """(6,) True on the numbers of a pose that can be estimated."""
        return np.concatenate([self.free, np.roll(self.free, 1) & np.roll(self.free, 2)])

    def matrices(self, poses: np.ndarray) -> np.ndarray:
        """(N, 4, 4) rigid transforms of the frame for (N, 6) poses."""
        result = np.tile(np.eye(4), (len(poses), 1, 1))
        result[:, :3, :3] = Rotation.from_rotvec(poses[:, 3:] / self.radius).as_matrix()
        result[:, :3, 3] = poses[:, :3]
        return result

    def poses(self, matrices: np.ndarray) -> np.ndarray:
        """The inverse of `matrices`."""
        turns = Rotation.from_matrix(matrices[:, :3, :3]).as_rotvec()
        return np.hstack([matrices[:, :3, 3], turns * self.radius])

    def distance(self, matrix: np.ndarray) -> float:
        """The largest number of one rigid transform's pose."""
        return float(np.abs(self.poses(matrix[None])).max())

    def shears(self, eddies: np.ndarray, axis: int) -> np.ndarray:
        """(N, 4, 4) displacements along `axis`, from (N, 4) slopes times the radius and shifts."""
        result = np.tile(np.eye(4), (len(eddies), 1, 1))
        result[:, axis] += eddies / [self.radius, self.radius, self.radius, 1]
        return result

    def in_voxels(self, matrices: np.ndarray) -> np.ndarray:
        """Transforms of the frame as transforms of voxel indices."""
        return np.linalg.inv(self.to_frame) @ matrices @ self.to_frame

    def rigid_slopes(self, points: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """(6, P) change of an image with each number of a pose, from its (P, 3) gradient."""
        return np.vstack([slopes.T, np.cross(points, slopes).T / self.radius], dtype=np.float32)

    def eddy_slopes(self, points: np.ndarray, slopes: np.ndarray, axis: int) -> np.ndarray:
        """(4, P) change of an image with each number of an eddy-current displacement."""
        terms = np.vstack([points.T / self.radius, np.ones(len(points))], dtype=np.float32)
        return terms * slopes[:, axis]
