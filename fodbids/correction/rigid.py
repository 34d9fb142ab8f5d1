"""Rigid registration of two images of one head, whatever their contrasts.

Within a small patch two tissues meet at most, so one image is a linear function of the other,
rising or falling. Patches in which that fails count for little. Each patch loses its mean and its
slope first: coil shading and the outline are broad, and rise together in both images even where
the finer contrast is reversed, which would pull a b=0 volume off a weighted one by millimetres.
"""

from itertools import product

import numpy as np
from nibabel.affines import voxel_sizes

from fodbids.core.sphere import unit
from fodbids.correction.geometry import Body
from fodbids.correction.sampling import SCALES, Level

_PATCHES = 3000
_LEAST_GAIN = 0.03  # in mean log unexplained share, for a move of over a voxel to be believed
_FLOOR = 0.02  # share of a patch's variance that is never expected to be explained


def align(
    fixed: np.ndarray,
    fixed_affine: np.ndarray,
    moving: np.ndarray,
    moving_affine: np.ndarray,
    mask: np.ndarray | None = None,
) -> np.ndarray:
    """(4, 4) transform from world points of `fixed` to those of `moving`.

    Both are finite (X, Y, Z) images. `mask` marks the object in `fixed`; by default that is
    what is brighter than the mean. The search starts from the headers and reaches about a
    fifth of the object's width. A thin slab moves in its plane only. If nothing matches, the
    headers stand.
    """
    mask = fixed > fixed.mean() if mask is None else mask
    if not mask.any():
        return np.eye(4)
    body = Body.of(mask, fixed_affine)
    to_world = fixed_affine @ np.linalg.inv(body.to_frame)
    to_moving = np.linalg.solve(moving_affine, to_world)
    transform = register(body, fixed, moving, to_moving, voxel_sizes(moving_affine))
    if transform is None:
        return np.eye(4)
    return to_world @ transform @ np.linalg.inv(to_world)


def register(
    body: Body, fixed: np.ndarray, moving: np.ndarray, to_moving: np.ndarray, sizes: np.ndarray
) -> np.ndarray | None:
    """The same in the frame of `body`, which `to_moving` maps to moving voxels of `sizes`.

    None if the search wandered off without finding a better match.
    """
    transform = np.eye(4)
    if body.free.sum() < 2:
        return transform
    free = body.free if moving.shape == fixed.shape else np.array(moving.shape) > 1
    for scale in SCALES:
        own = Level(fixed.shape, body.sizes, body.free, scale * body.radius)
        other = Level(moving.shape, sizes, free, (own.steps * body.sizes)[body.free].min())
        patches = _Patches(body, own, own.shrink(fixed.astype(np.float32)))
        shrunken = other.shrink(moving.astype(np.float32))[..., None]
        for _ in range(25):
            step = patches.step(other, shrunken, to_moving @ transform)
            transform = transform @ body.matrices(step[None])[0]
            if np.abs(step).max() < 0.004 * patches.spacing:
                break
    distance = np.abs(body.poses(transform[None])).max()
    before, after = (patches.cost(other, shrunken, to_moving @ t) for t in (np.eye(4), transform))
    wandered = distance > patches.spacing and after > before - _LEAST_GAIN
    return None if wandered or not distance < 0.6 * body.radius else transform


class _Patches:
    """Patches of the fixed image, three points wide, detrended and of unit length."""

    def __init__(self, body: Body, level: Level, image: np.ndarray) -> None:
        spacing = level.steps * body.sizes
        offsets = np.array(list(product(*([-1, 0, 1] if free else [0] for free in body.free))))
        centres = level.choose_points(body, image, _PATCHES)
        self.body, self.spacing = body, spacing[body.free].min()
        trends = np.column_stack([np.ones(len(offsets)), offsets])
        self._detrend = (np.eye(len(offsets)) - trends @ np.linalg.pinv(trends)).astype(np.float32)
        self.shape = (len(centres), len(offsets))
        self.points = (centres[:, None] + offsets * spacing).reshape(-1, 3).astype(np.float32)
        found = level.sample(image[..., None], np.linalg.inv(body.to_frame)[None], self.points)
        self.seen = found.seen.reshape(self.shape).all(1)
        self.fixed = unit(self._detrended(found.values[0]))

    def cost(self, level: Level, moving: np.ndarray, matrix: np.ndarray) -> float:
        """The mean log share of the moving patches' variance that is left unexplained."""
        found = level.sample(moving, matrix[None], self.points)
        match = np.einsum("po,po->p", unit(self._detrended(found.values[0])), self.fixed)
        used = self.seen & found.seen.reshape(self.shape).all(1)
        return float(np.log(1 + _FLOOR - match[used] ** 2).mean()) if used.any() else 0.0

    def step(self, level: Level, moving: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """The Gauss-Newton change of pose that lowers `cost`."""
        found = level.sample(moving, matrix[None], self.points)
        values = self._detrended(found.values[0])
        power = np.einsum("po,po->p", values, values)
        used = self.seen & found.seen.reshape(self.shape).all(1) & (power > 1e-4 * power.mean())
        step, free = np.zeros(6), self.body.movements
        if used.sum() < 20:
            return step
        length = np.sqrt(power[used])[:, None]
        values, fixed = values[used] / length, self.fixed[used]
        slopes = self.body.rigid_slopes(self.points, found.slopes)[free]
        slopes = self._detrended(slopes)[:, used] / length
        slopes -= np.einsum("apo,po->ap", slopes, values)[..., None] * values
        match = np.einsum("po,po->p", values, fixed)[:, None]
        weights = np.abs(match) / np.sqrt(1 + _FLOOR - match**2)
        design = (slopes * weights).reshape(len(slopes), -1)
        misfit = ((np.sign(match) * fixed - values) * weights).ravel()
        normal = (design @ design.T).astype(float)
        damping = 1e-3 * np.trace(normal) / len(normal) + 1e-12
        step[free] = np.linalg.solve(normal + damping * np.eye(len(normal)), design @ misfit)
        return step / max(1, np.abs(step).max() / self.spacing)

    def _detrended(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(*values.shape[:-1], *self.shape) @ self._detrend
