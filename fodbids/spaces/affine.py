"""Rigid and affine registration, and resampling of images and fODFs.

A transform is a (4, 4) matrix from world points of the fixed image to those of the moving one.
"""

from typing import Literal

import numpy as np
from nibabel.affines import apply_affine, from_matvec, voxel_sizes
from scipy import linalg, ndimage

from fodbids.core import harmonics
from fodbids.core.parallel import ONE_THREAD, Workers
from fodbids.errors import InputError
from fodbids.spaces.filters import box, gaussian
from fodbids.spaces.reorient import reorientation
from fodbids.spaces.sampling import counted, interpolate, pull

_SAMPLES = 20_000
_KNOTS = 8
_BLURS = (1 / 8, 1 / 16, 1 / 32, 0.0)  # Gaussian sigmas, as shares of the object's radius

# Small motions as (3, 4) matrices on homogeneous points: all twelve, and the six rigid ones.
_AFFINE = np.eye(12).reshape(12, 3, 4)
_RIGID = np.concatenate([_AFFINE[[3, 7, 11]], _AFFINE[[1, 2, 6]] - _AFFINE[[4, 8, 9]]])


def register(
    fixed: np.ndarray,
    fixed_affine: np.ndarray,
    moving: np.ndarray,
    moving_affine: np.ndarray,
    kind: Literal["rigid", "affine"] = "rigid",
    ignored: np.ndarray | None = None,
    workers: Workers = ONE_THREAD,
) -> np.ndarray:
    """Align two (X, Y, Z) or (X, Y, Z, channels) images that are zero outside the brain.

    Their contrasts may differ: the measure is the correlation ratio, the share of each moving
    channel that a piecewise linear function of the fixed channels explains. It is maximised by
    Gauss-Newton steps from coarse to fine, starting from the headers or from the centres of
    mass, whichever ends better. Points outside either field of view do not count, nor do
    the `ignored` voxels of the moving image, such as a lesion's.
    """
    fixed, moving = (np.reshape(v, (*v.shape[:3], -1)).astype(np.float32) for v in (fixed, moving))
    # With the outline as a channel, the blurred edge is not mistaken for dark tissue.
    fixed = np.concatenate([fixed, fixed.any(3, keepdims=True)], axis=3)
    centre, radius = extent(fixed, fixed_affine)
    moving_centre, moving_radius = extent(moving, moving_affine)
    scale = moving_radius / radius if kind == "affine" else 1.0
    starts = [np.eye(4), from_matvec(scale * np.eye(3), moving_centre - scale * centre)]

    def blurred(blur: float) -> _Level:
        return _Level(
            _blur(fixed, fixed_affine, blur * radius),
            fixed_affine,
            _blur(moving, moving_affine, blur * radius * scale),
            moving_affine,
            from_matvec(radius * np.eye(3), centre),
            ignored,
        )

    for level in workers.ahead(map(blurred, _BLURS)):
        starts = [level.descend(start, _RIGID) for start in starts]
        if kind == "affine":
            starts = [level.descend(start, _AFFINE) for start in starts]
        starts = [min(starts, key=level.cost)]
    return starts[0]


def resample(
    volume: np.ndarray,
    affine: np.ndarray,
    transform: np.ndarray,
    mask: np.ndarray,
    mask_affine: np.ndarray,
) -> np.ndarray:
    """Trilinear (V, ...) values of a moving volume at a fixed mask's voxels; zero beyond it."""
    return pull(volume, affine, apply_affine(transform @ mask_affine, np.argwhere(mask)))


def resample_fod(
    volume: np.ndarray,
    affine: np.ndarray,
    transform: np.ndarray,
    mask: np.ndarray,
    mask_affine: np.ndarray,
) -> np.ndarray:
    """`resample` an (X, Y, Z, C) fODF, and turn it into the fixed image's world frame."""
    turn = reorientation(np.linalg.inv(transform[:3, :3]), harmonics.order_of(volume.shape[3]))
    return resample(volume, affine, transform, mask, mask_affine) @ turn.astype(np.float32)


class _Level:
    """The registration problem at one blur. `fixed` has its outline as the last channel.

    `frame` maps coordinates of order one, centred on the object, to the fixed world. Steps are
    taken in them, so that rotations and shifts are comparable at any size and position.
    """

    def __init__(
        self,
        fixed: np.ndarray,
        fixed_affine: np.ndarray,
        moving: np.ndarray,
        moving_affine: np.ndarray,
        frame: np.ndarray,
        ignored: np.ndarray | None,
    ) -> None:
        random = np.random.default_rng(0)
        near = np.argwhere(box(fixed[..., -1] > 0, 3) > 0)
        # Off-grid samples keep interpolation from favouring transforms that align the grids.
        chosen = near[np.sort(random.integers(len(near), size=_SAMPLES))]
        voxels = chosen + random.uniform(-0.5, 0.5, chosen.shape)
        local = apply_affine(np.linalg.inv(frame) @ fixed_affine, voxels)
        self.points = np.column_stack([local, np.ones(len(local))])
        self.design = contrast_basis(interpolate(fixed, voxels))
        slopes = [ndimage.correlate1d(moving, [-0.5, 0, 0.5], i, mode="nearest") for i in range(3)]
        self.moving = np.ascontiguousarray(np.stack([moving, *slopes], axis=-1))
        self.to_voxels, self.frame = np.linalg.inv(moving_affine), frame
        self.ignored = None if ignored is None else np.ascontiguousarray(ignored, np.float32)

    def cost(self, transform: np.ndarray) -> float:
        """The share of the moving image's variance that is left unexplained."""
        return self._linearise(transform, _RIGID)[0]

    def descend(self, transform: np.ndarray, motions: np.ndarray) -> np.ndarray:
        """Improve a transform by combinations of `motions`, for as long as the cost falls."""
        cost, step = self._linearise(transform, motions)
        for _ in range(40):
            if np.abs(step).max() < 2e-4:
                break
            motion = linalg.expm(np.vstack([np.tensordot(step, motions, 1), np.zeros(4)]))
            trial = transform @ self.frame @ motion @ np.linalg.inv(self.frame)
            trial_cost, trial_step = self._linearise(trial, motions)
            if trial_cost < cost:
                transform, cost, step = trial, trial_cost, trial_step
            else:
                step = step / 4
        return transform

    def _linearise(self, transform: np.ndarray, motions: np.ndarray) -> tuple[float, np.ndarray]:
        """The cost, and the Gauss-Newton step."""
        matrix = (self.to_voxels @ transform @ self.frame)[:3]
        voxels = self.points @ matrix.T
        seen = counted(self.moving.shape, voxels, self.ignored)
        if seen.mean() < 0.05:
            return np.inf, np.zeros(len(motions))
        points, design = self.points[seen], self.design[seen]
        solve = np.linalg.pinv(design.T @ design, 1e-10)
        normal = np.zeros((len(motions) + 1,) * 2)
        for sample in interpolate(self.moving, voxels[seen]).transpose(1, 0, 2):
            change = (sample[:, 1:] @ matrix[:, :3])[:, :, None] * points[:, None]
            columns = np.column_stack(
                [sample[:, 0], change.reshape(-1, 12) @ motions.reshape(-1, 12).T]
            )
            columns -= columns.mean(0)
            gram, shared = columns.T @ columns, design.T @ columns
            if gram[0, 0] <= 0:
                return np.inf, np.zeros(len(motions))
            # Values are scaled to unit variance, so a change along them is no change.
            scaled = np.eye(len(gram))
            scaled[0, 1:] = -gram[0, 1:] / gram[0, 0]
            normal += scaled.T @ (gram - shared.T @ solve @ shared) @ scaled / gram[0, 0]
        step = -np.linalg.pinv(normal[1:, 1:], 1e-4) @ normal[0, 1:]
        return float(normal[0, 0]), step / max(1.0, np.abs(step).max() / 0.2)


def extent(image: np.ndarray, affine: np.ndarray) -> tuple[np.ndarray, float]:
    """The centre of an image's non-zero voxels, and their RMS distance from it."""
    points = apply_affine(affine, np.argwhere(image.any(3)))
    if len(points) < 2:
        raise InputError("an image to be registered is empty")
    return points.mean(0), float(np.sqrt(points.var(0).sum()))


def _blur(image: np.ndarray, affine: np.ndarray, millimetres: float) -> np.ndarray:
    sigmas = np.maximum(millimetres / voxel_sizes(affine), 0.5)
    return gaussian(image, sigmas)


def contrast_basis(samples: np.ndarray) -> np.ndarray:
    """(N, channels * knots) basis of the sums of piecewise linear functions of each channel."""
    columns = []
    for values in samples.T:
        knots = np.linspace(values.min(), np.percentile(values, 99.5), _KNOTS)
        columns += [np.interp(values, knots, row) for row in np.eye(_KNOTS)]
    return np.column_stack(columns)
