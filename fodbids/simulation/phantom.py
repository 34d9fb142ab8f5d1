"""A small digital phantom with known fibres, for the demo and the tests."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine, from_matvec, voxel_sizes
from scipy.spatial.transform import Rotation

from fodbids.core import harmonics
from fodbids.core.scan import Gradients, Scan
from fodbids.core.sphere import hemisphere, unit

# No bundle lies in a plane of the world axes, so any mirrored or swapped axis shows.
_STRAIGHT = unit(np.array([[1.0, 0.45, 0.3], [-0.2, 1.0, 0.55]]))
_RING_NORMAL = unit(np.array([0.45, -0.5, 1.0]))
_AXIAL, _RADIAL, _GREY, _FLUID = 1.7e-3, 0.3e-3, 0.8e-3, 3e-3
_WHITE_B0, _GREY_B0, _FLUID_B0 = 1000.0, 1200.0, 2000.0
_WAVER, _FAN = 0.04, (0.35, 0.2)  # radians; a fan is wider one way than the other


@dataclass(frozen=True, eq=False)
class Phantom:
    """A simulated scan and the truth in its V voxels, in the world frame.

    Attributes
    ----------
    peaks : (V, 3, 3) fibre axes, length = volume fraction, strongest first, zeros for none.
    sh : (V, 45) fODF, whose integral is the white-matter fraction.
    """

    scan: Scan
    peaks: np.ndarray
    sh: np.ndarray


def crossing_phantom(
    shells: Sequence[tuple[int, int]] = ((1000, 32),),
    snr: float = 30,
    size: int = 24,
    affine: np.ndarray | None = None,
    seed: int = 0,
    gradients: Gradients | None = None,
    rough: bool = False,
) -> Phantom:
    """Two straight bundles crossing at 72 degrees and a ring, in a ball of grey matter and fluid.

    `shells` lists (b-value, directions) and `snr` is that of white matter at b=0. The grid has
    `size` voxels a side, 2 mm RAS unless `affine` says otherwise. The bundles' world directions
    do not depend on the affine, and `seed` draws only the Rician noise. `gradients` replace
    the `shells`. `rough` fibres waver, fan and cross in uneven shares, as a brain's do.
    """
    if affine is None:
        affine = from_matvec(2 * np.eye(3), np.full(3, 1.0 - size))
    offsets = np.moveaxis(np.indices((size,) * 3), 0, -1) - (size - 1) / 2
    mask = np.linalg.norm(offsets, axis=-1) <= 0.47 * size
    radius = 0.47 * size * voxel_sizes(affine).mean()
    points = apply_affine(from_matvec(affine[:3, :3]), offsets[mask]) / radius
    axes, fractions = _bundles(points)
    strands = axes[:, :, None]
    if rough:
        axes, strands, fractions = _roughened(0.47 * size * points, axes, fractions)
    rest = 1 - fractions.sum(1)
    fluid = rest * _inside(np.linalg.norm(points - 0.7 * _RING_NORMAL, axis=1), 0.3)

    gradients = gradients or _protocol(shells)
    b = gradients.bvals
    along = (strands @ gradients.directions.T) ** 2
    fibres = np.exp(-b * (_RADIAL + (_AXIAL - _RADIAL) * along)).mean(2)
    clean = (
        _WHITE_B0 * np.einsum("vk,vkn->vn", fractions, fibres)
        + _GREY_B0 * np.outer(rest - fluid, np.exp(-b * _GREY))
        + _FLUID_B0 * np.outer(fluid, np.exp(-b * _FLUID))
    )
    noise = np.random.default_rng(seed).normal(0, _WHITE_B0 / snr, (2, *clean.shape))
    signal = np.hypot(clean + noise[0], noise[1]).astype(np.float32)

    degree = harmonics.orders(harmonics.DEFAULT_ORDER)
    lobes = harmonics.basis(strands).mean(2) * np.exp(-0.012 * degree * (degree + 1))
    strongest = np.argsort(-fractions, axis=1, kind="stable")[..., None]
    return Phantom(
        Scan(signal, mask, affine, gradients),
        np.take_along_axis(axes * fractions[..., None], strongest, 1).astype(np.float32),
        np.einsum("vk,vkc->vc", fractions, lobes).astype(np.float32),
    )


def _inside(distance: np.ndarray, radius: float) -> np.ndarray:
    """1 within `radius` and 0 beyond it, with a rim of partial volume."""
    share = np.clip((radius - distance) / 0.06 + 0.5, 0, 1)
    return share * (share > 0.3)


def _bundles(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Axes (V, 3, 3) and volume fractions (V, 3) of the bundles at points of the unit ball."""
    height = points @ _RING_NORMAL
    outward = points - np.outer(height, _RING_NORMAL)
    axes = np.empty((len(points), 3, 3))
    axes[:, :2], axes[:, 2] = _STRAIGHT, unit(np.cross(_RING_NORMAL, outward))
    straight = _inside(np.linalg.norm(np.cross(points[:, None], _STRAIGHT), axis=-1), 0.36)
    ring = _inside(np.hypot(np.linalg.norm(outward, axis=1) - 0.68, height + 0.15), 0.22)
    fractions = np.column_stack([straight, ring])
    return axes, fractions / np.maximum(fractions.sum(1, keepdims=True), 1)


def _roughened(
    places: np.ndarray, axes: np.ndarray, fractions: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Wavering (V, 3, 3) axes, (V, 3, 7, 3) strands about them, and uneven (V, 3) fractions.

    `places` are in voxels, along the world's axes.
    """
    rng = np.random.default_rng(0)
    waves = np.sin(places @ rng.normal(0, 0.6, (3, 60)) + rng.uniform(0, 2 * np.pi, 60))
    fields = waves.reshape(-1, 3, 5, 4).sum(3) / np.sqrt(2)  # smooth, with unit variance
    axes = unit(axes + _WAVER * fields[..., :3])
    wide = unit(np.cross(axes, _RING_NORMAL + 0.3))
    turns = np.arange(7)[:, None] * 2 * np.pi / 7
    sideways = _FAN[0] * np.cos(turns) * wide[:, :, None]
    sideways += _FAN[1] * np.sin(turns) * np.cross(axes, wide)[:, :, None]
    strands = unit(axes[:, :, None] + sideways * np.exp(0.25 * fields[..., 3, None, None]))
    uneven = fractions * np.exp(0.2 * fields[..., 4])
    return axes, strands, uneven * (fractions.sum(1) / (uneven.sum(1) + 1e-30))[:, None]


def _protocol(shells: Sequence[tuple[int, int]]) -> Gradients:
    """Two b=0 volumes, then each shell with its own turn of an even set of directions."""
    bvals, directions = [np.zeros(2)], [np.zeros((2, 3))]
    for index, (b, count) in enumerate(shells):
        bvals.append(np.full(count, float(b)))
        directions.append(Rotation.from_rotvec([0.4 * index, 0, index]).apply(hemisphere(count)))
    every = np.concatenate(bvals)
    return Gradients(every, np.vstack(directions), every.astype(int))
