"""Rigid registration of two images of one head, whatever their contrasts.

Within a small patch two tissues meet at most, so one image is a linear function of the other,
rising or falling. Patches in which that fails count for little. Each patch loses its mean and its
slope first: coil shading and the outline are broad, and rise together in both images even where
the finer contrast is reversed, which would pull a b=0 volume off a weighted one by millimetres.

The outline misleads even so. Fluid round the brain is bright at b=0 and dark when weighted, so the
two outlines differ by its depth. That cancels between opposite sides of a whole head, but not in
one that the field of view cuts, where the best match of blurred images can lie a centimetre off.
So the finest scale looks only inside the outline, and is free to reject what the coarser found.
"""

from itertools import product

import numpy as np
from nibabel.affines import voxel_sizes

from fodbids.core.sphere import unit
from fodbids.correction import evidence
from fodbids.correction.geometry import Body
from fodbids.correction.pyramid import SCALES, Level, sample

_PATCHES, _LEAST_PATCHES = 3000, 20
_ROUNDS = 4  # at each scale; one reaches a grid step far
# The optimiser's units, in which the cost curves by about 1: grid steps, and mean log share.
_STEP, _COST = 0.25, 0.1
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
    transform = start = np.eye(4)
    if body.free.sum() < 2:
        return start
    for scale in SCALES:
        patches = _Patches(body, fixed, moving, to_moving, sizes, scale)
        # A coarse scale only makes a proposal, which the next may turn down for the start.
        better = patches.gains(start, transform).mean() > 0
        transform = patches.fit(transform if better else start)
    distance = body.distance(transform)
    gain = patches.gains(start, transform).mean()
    wandered = distance > patches.spacing and gain < _LEAST_GAIN
    return None if wandered or not distance < 0.6 * body.radius else transform


def is_better(
    body: Body, fixed: np.ndarray, moving: np.ndarray, old: np.ndarray, new: np.ndarray
) -> bool:
    """Whether one transform of the frame matches two images of one grid better, all over them."""
    to_voxels = np.linalg.inv(body.to_frame)
    patches = _Patches(body, fixed, moving, to_voxels, body.sizes, SCALES[-1], seed=1)
    return evidence.is_widespread(patches.gains(old, new))


class _Patches:
    """Patches of the fixed image at one scale, three points wide, detrended and of unit length."""

    def __init__(
        self,
        body: Body,
        fixed: np.ndarray,
        moving: np.ndarray,
        to_moving: np.ndarray,
        sizes: np.ndarray,
        scale: float,
        seed: int = 0,
    ) -> None:
        own = Level(fixed.shape, body.sizes, body.free, scale * body.radius)
        image, spacing = own.shrink(fixed.astype(np.float32)), own.steps * body.sizes
        self.body, self.spacing, self._to_moving = body, spacing[body.free].min(), to_moving
        free = body.free if moving.shape == fixed.shape else np.array(moving.shape) > 1
        self._level = Level(moving.shape, sizes, free, self.spacing)
        self._moving = self._level.shrink(moving.astype(np.float32))[..., None]
        offsets = np.array(list(product(*([-1, 0, 1] if free else [0] for free in body.free))))
        trends = np.column_stack([np.ones(len(offsets)), offsets])
        self._detrend = (np.eye(len(offsets)) - trends @ np.linalg.pinv(trends)).astype(np.float32)
        centres = own.choose_points(body, image, _PATCHES, inner=scale == SCALES[-1], seed=seed)
        points = centres[:, None] + offsets * spacing
        found = own.sample(
            image[..., None], np.linalg.inv(body.to_frame)[None], points.reshape(-1, 3)
        )
        seen = found.seen.reshape(points.shape[:2]).all(1)
        self._points = points[seen].astype(np.float32)
        self._fixed = unit(found.values.reshape(points.shape[:2])[seen] @ self._detrend)

    def gains(self, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        """The fall in cost in each region, over the patches that both transforms keep in view."""
        used = self._seen(old) & self._seen(new)
        if used.sum() < _LEAST_PATCHES:
            return np.zeros(1)
        fall = self._costs(old, used)[0] - self._costs(new, used)[0]
        return np.array([fall[own].mean() for own in evidence.regions(self._points[used, 0])])

    def fit(self, transform: np.ndarray) -> np.ndarray:
        """The nearest transform of least cost."""
        from scipy.optimize import Bounds, minimize  # slow to import

        body, millimetres = self.body, _STEP * self.spacing

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            costs, slope = self._costs(transform @ body.matrices(x[None] * millimetres)[0], used)
            return costs.mean(dtype=float) / _COST, slope * millimetres / _COST

        reach = Bounds(body.movements / -_STEP, body.movements / _STEP)
        options = {"maxfun": 25, "maxls": 4, "ftol": 1e-6}
        for _ in range(_ROUNDS):
            # The patches are held for a round, or the cost could fall by shedding the worst.
            if (used := self._seen(transform)).sum() < _LEAST_PATCHES:
                break
            x = minimize(
                objective, np.zeros(6), (), "L-BFGS-B", True, bounds=reach, options=options
            ).x
            transform = transform @ body.matrices(x[None] * millimetres)[0]
            if np.abs(x).max() < 0.5 / _STEP:
                break
        return transform

    def _seen(self, transform: np.ndarray) -> np.ndarray:
        matrix = (self._to_moving @ transform)[None]
        found = self._level.sample(self._moving, matrix, self._points.reshape(-1, 3))
        return np.logical_and.reduce(found.seen.reshape(self._fixed.shape), 1)

    def _costs(self, transform: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log share of each patch's variance left unexplained, and their mean's (6,) slope."""
        points, fixed = self._points[used].reshape(-1, 3), self._fixed[used]
        matrix = self._level.from_voxels @ self._to_moving @ transform
        found = sample(self._moving, matrix[None], points, margin=-1)
        values = found.values.reshape(fixed.shape) @ self._detrend
        power = np.einsum("po,po->p", values, values)[:, None]
        power += 1e-4 * power.mean() + 1e-30
        shared = np.einsum("po,po->p", values, fixed)[:, None]
        left = 1 + _FLOOR - shared**2 / power
        by_value = 2 * shared / (power * left) * (values * (shared / power) - fixed)
        pull = found.slopes * by_value.reshape(-1, 1) / len(fixed)
        twist = points.T @ pull
        torque = (twist - twist.T)[[1, 2, 0], [2, 0, 1]] / self.body.radius
        return np.log(left[:, 0]), np.append(np.ones(len(pull), np.float32) @ pull, torque).astype(
            float
        )
