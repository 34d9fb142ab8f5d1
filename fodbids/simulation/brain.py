"""A simulated brain with named bundles, for the demo and the tests.

Its tissues are a template's, and its fibres follow the bundles' definitions. Elsewhere they run
towards the cortex. They are dispersed, and waver from voxel to voxel.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from fodbids.bundles.definitions import NODES, Definition
from fodbids.core.scan import Gradients, Scan, unmask
from fodbids.core.sphere import hemisphere, unit
from fodbids.simulation.protocols import smooth_field
from fodbids.spaces.filters import gaussian
from fodbids.spaces.sampling import grid_points, interpolate, pull

_CENTRE, _FIELD_OF_VIEW = np.array([0.0, -18, 5]), np.array([156, 192, 168])  # mm
_SLOTS = 3  # fibre populations in a voxel
_SAME_POPULATION = np.cos(np.radians(30))
_UNNAMED = 0.3  # the amount of the fibres that run towards the cortex; a bundle's core has 1
_THIN = 6  # mm of radius; the template, an average, has blurred thinner bundles away
_DAMAGED_NODES = (0.4, 0.7)  # as shares of a bundle's course
# Of white matter, grey matter and CSF.
_B0, _T1W = np.array([1000, 1200, 2600]), np.array([800, 500, 150])
_GREY, _FLUID, _AXIAL = 0.8e-3, 3e-3, 1.7e-3  # mm^2/s
_RADIAL = (0.3e-3, 0.9e-3)  # of healthy fibres, and of what is left without their axons
# At birth white matter is wetter than the cortex, so both contrasts are reversed.
_YOUNG_B0, _YOUNG_T1W = np.array([1700, 1400, 2600]), np.array([400, 550, 150])
_YOUNG_GREY, _YOUNG_AXIAL, _YOUNG_RADIAL = 1.15e-3, 2e-3, (1.05e-3, 1.4e-3)
_SHELLS = np.repeat([0, 1000], [2, 32])
_USUAL = Gradients(_SHELLS.astype(float), np.vstack([np.zeros((2, 3)), hemisphere(32)]), _SHELLS)


@dataclass(frozen=True, eq=False)
class Brain:
    """A simulated scan and the truth in the V voxels of its mask, in the world frame.

    Attributes
    ----------
    peaks : (V, 3, 3) fibre axes, length = volume fraction, strongest first, zeros for none.
    tissues : (V, 3) fractions of white matter, grey matter and CSF.
    bundles : by names such as CST_L, the (V,) fraction of each voxel that a bundle fills.
    template_points : (V, 3) where each voxel is in the template.
    t1w : (X, Y, Z) a T1-weighted image on the scan's grid, with noise and without a skull.
    """

    scan: Scan
    peaks: np.ndarray
    tissues: np.ndarray
    bundles: Mapping[str, np.ndarray]
    template_points: np.ndarray
    t1w: np.ndarray


def simulate_brain(
    template: tuple[np.ndarray, np.ndarray, np.ndarray],
    definitions: Sequence[Definition],
    *,
    voxel_size: float = 3.0,
    gradients: Gradients = _USUAL,
    snr: float = 25,
    seed: int = 0,
    damage: Mapping[str, float] | None = None,
    myelin: float = 1.0,
) -> Brain:
    """One person's brain, with a size, shape and pose that the `seed` draws.

    `template` is what the offline template's `load` gives. By default there are 32 directions at
    b=1000. `snr` is that of white matter at b=0. `damage` gives, by a bundle's name, the share of
    its axons that are lost from node 40 to node 70. A `myelin` of 0 gives a newborn's tissue, in
    an adult's shape.
    """

    def aged(adult: ArrayLike, young: ArrayLike) -> np.ndarray:
        return myelin * np.asarray(adult) + (1 - myelin) * np.asarray(young)

    rng, (images, outline, grid) = np.random.default_rng(seed), template
    shape = tuple(np.ceil(_FIELD_OF_VIEW / voxel_size).astype(int))
    affine = from_matvec(voxel_size * np.eye(3), _CENTRE - voxel_size * (np.array(shape) - 1) / 2)
    warp = _warp(shape, affine, rng)
    mask = pull(outline, grid, warp) > 0.5
    points = warp[mask]
    jacobians = np.stack([np.gradient(warp, axis=i)[mask] for i in range(3)], -1)

    def field(millimetres: float, *count: int) -> np.ndarray:
        return smooth_field(rng, (*count, *shape), millimetres / voxel_size)[..., mask].T

    maps = images[..., 1:] / images[..., 1:].max()
    tissues = pull(maps, grid, points)
    tissues = np.column_stack([tissues, (1 - tissues.sum(1)).clip(0)]) ** 2  # less blurred
    tissues /= tissues.sum(1, keepdims=True)
    inwards = np.stack(np.gradient(gaussian(maps[..., 0], 2.5)), -1)
    unnamed = unit(pull(inwards, grid, points) + 0.004 * field(6, 3))
    fibres, lost, amounts = _populations(points, unnamed, definitions, damage or {})
    for one in definitions:
        if one.routes[0].radii.max() < _THIN:
            tissues += amounts[one.name][:, None] ** 2 * ([1, 0, 0] - tissues)

    sizes = np.linalg.norm(fibres, axis=-1)
    white = tissues[:, 0] + 0.15 * tissues[:, 1]
    bundles = {name: amount * tissues[:, 0] / sizes.sum(1) for name, amount in amounts.items()}
    axes = unit(np.linalg.solve(jacobians, fibres.transpose(0, 2, 1)).transpose(0, 2, 1))
    axes = unit(axes + 0.06 * field(2, 3, _SLOTS)) * (sizes > 0)[..., None]
    sizes = sizes * np.exp(0.15 * field(2, _SLOTS))
    sizes *= (white / sizes.sum(1))[:, None]

    dispersion = 0.07 * np.exp(0.3 * field(5))
    b0, radial = aged(_B0, _YOUNG_B0), np.interp(lost, (0, 1), aged(_RADIAL, _YOUNG_RADIAL))
    axial, grey = aged(_AXIAL, _YOUNG_AXIAL), aged(_GREY, _YOUNG_GREY)
    clean = b0[0] * _fibre_signal(axes, sizes, (axial, radial), dispersion, gradients)
    clean += b0[1] * np.outer(0.85 * tissues[:, 1], np.exp(-gradients.bvals * grey))
    clean += b0[2] * np.outer(tissues[:, 2], np.exp(-gradients.bvals * _FLUID))
    signal = _noisy(clean * np.exp(0.05 * field(40))[:, None], b0[0] / snr, rng)
    strongest = np.argsort(-sizes, axis=1, kind="stable")[..., None]
    return Brain(
        Scan(signal, mask, affine, gradients),
        np.take_along_axis(axes * sizes[..., None], strongest, 1).astype(np.float32),
        tissues,
        bundles,
        points,
        _noisy(unmask(tissues @ aged(_T1W, _YOUNG_T1W), mask), _T1W[0] / 40, rng),
    )


def _warp(shape: tuple[int, ...], affine: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(X, Y, Z, 3) template positions. Most brains are smaller than the template."""
    turn = Rotation.from_rotvec(rng.normal(0, [5, 3, 3]), degrees=True).as_matrix()
    linear, shift = turn / rng.uniform(0.88, 0.95, 3), rng.normal(0, 1.5, 3)
    world = grid_points(shape, affine)
    # Drawn on a grid of its own, so that a seed gives one shape at every voxel size.
    bends = np.moveaxis(1.5 * smooth_field(rng, (3, 25, 25, 25), 2), 0, -1)
    straight = apply_affine(from_matvec(linear.T, _CENTRE + shift), world - _CENTRE)
    return straight + interpolate(bends, (world - _CENTRE) / 8 + 12)


def _populations(
    points: np.ndarray,
    unnamed: np.ndarray,
    definitions: Sequence[Definition],
    damage: Mapping[str, float],
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """(V, `_SLOTS`, 3) fibres in the template, their lost shares, and the bundles' amounts."""
    if unknown := damage.keys() - {one.name for one in definitions}:
        raise ValueError(f"there is no bundle {min(unknown)} to damage")
    fibres, lost = np.zeros((len(points), _SLOTS, 3)), np.zeros((len(points), _SLOTS))
    amounts = {}
    for one in definitions:
        voxels, vectors, nodes = _bundle(points, one)
        amount = np.linalg.norm(vectors, axis=1)
        amounts[one.name] = np.bincount(voxels, amount, len(points)).astype(np.float32)
        hit = np.searchsorted(_DAMAGED_NODES, nodes / NODES) == 1
        lost[voxels, _join(fibres, voxels, vectors)] += damage.get(one.name, 0) * hit * amount
    _join(fibres, np.arange(len(points)), _UNNAMED * unnamed)
    return fibres, (lost / np.linalg.norm(fibres, axis=-1).clip(1e-9)).clip(0, 1), amounts


def _bundle(points: np.ndarray, one: Definition) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A bundle's voxels, its fibres there and their nodes: those of the nearest route."""
    along, radii, nodes, tangents = (
        np.concatenate(parts)
        for parts in zip(
            *(
                (r.points, r.radii, r.nodes, unit(np.gradient(r.points, axis=0)))
                for r in one.routes
            ),
            strict=True,
        )
    )
    reach = radii.max()
    near = np.flatnonzero(
        ((points > along.min(0) - reach) & (points < along.max(0) + reach)).all(1)
    )
    distances, nearest = KDTree(along).query(points[near], distance_upper_bound=reach)
    near, distances, nearest = (part[distances < reach] for part in (near, distances, nearest))
    amount = np.clip(2.5 * (1 - distances / radii[nearest]), 0, 1)
    near, amount, nearest = (part[amount > 0] for part in (near, amount, nearest))
    return near, amount[:, None] * tangents[nearest], nodes[nearest]


def _join(fibres: np.ndarray, voxels: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Add fibres to a population that runs like them, or else to an empty slot; return which."""
    held = fibres[voxels]
    cosines, empty = np.einsum("vsd,vd->vs", unit(held), unit(new)), ~held.any(2)
    apart = (np.abs(cosines).max(1) < _SAME_POPULATION) & empty.any(1)
    slots = np.where(apart, empty.argmax(1), np.abs(cosines).argmax(1))
    fibres[voxels, slots] += new * np.where(cosines[np.arange(len(new)), slots] < 0, -1, 1)[:, None]
    return slots


def _fibre_signal(
    axes: np.ndarray,
    sizes: np.ndarray,
    diffusivities: tuple[np.ndarray, np.ndarray],
    dispersion: np.ndarray,
    gradients: Gradients,
) -> np.ndarray:
    """(V, N). `dispersion` is the mean squared sine between a population's fibres and its axis."""
    signal, (axial, radials) = np.zeros((len(axes), len(gradients.bvals))), diffusivities
    for slot in range(_SLOTS):
        some = np.flatnonzero(sizes[:, slot] > 1e-3)
        spread = dispersion[some, None]
        along = (axes[some, slot] @ gradients.directions.T) ** 2 * (1 - 1.5 * spread) + spread / 2
        radial = radials[some, slot, None]
        decay = np.exp(-gradients.bvals * (radial + (axial - radial) * along))
        signal[some] += sizes[some, slot, None] * decay
    return signal


def _noisy(clean: np.ndarray, sigma: float, rng: np.random.Generator) -> np.ndarray:
    real, imaginary = sigma * rng.standard_normal((2, *clean.shape), np.float32)
    return np.hypot(clean + real, imaginary).astype(np.float32)
