"""Random blocks of brain-like anatomy: where the fibres, cortex, fluid and lesions lie.

Blocks range from a few smooth, sharply bounded bundles to dense, rough, fanning crossings.
Most are woven as white matter is: fibres fan within curved sheets, and cross there at wide angles.
Lengths are in units of about 1.5 mm.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.special import expit

from fodbids.core import harmonics
from fodbids.core.eigen import eigh3
from fodbids.core.sphere import axis_angle, hemisphere, unit
from fodbids.simulation.protocols import USUAL, Chances, log_uniform, smooth_field
from fodbids.simulation.weave import Weave

Bundle = tuple[np.ndarray, np.ndarray]
"""Ascending voxel numbers, and the bundle's (B, 45) fODF there in shares of a voxel."""

_DEGREE = harmonics.orders(8)
_FAN = np.arange(-2, 3, dtype=np.float32)[:, None, None]  # strands, in standard deviations
_FAN_WEIGHTS = np.array([1, 4, 6, 4, 1], np.float32) / 16


@dataclass(frozen=True, eq=False)
class Anatomy:
    """One block, with its V voxels flattened.

    Attributes
    ----------
    zooms : voxel edges.
    upsampling : how much finer the grid is than the one on which the block is acquired.
    fractions : (V, 3) volume fractions of white matter, grey matter and fluid.
    loose : (V,) the part of the white matter that is not in a bundle, such as glia.
    tumour : (V,) the part of the grey matter that is a tumour.
    infarct : (V,) how far diffusion is slowed by a fresh stroke, from 0 to 1.
    disorder : from 0, as smooth as a phantom, to 1, rougher than most brains.
    order : the share of the bundles that are woven into common sheets.
    within_grey : (V,) the part of the white matter that is the fibres of cortex and nuclei.
    """

    shape: tuple[int, ...]
    zooms: np.ndarray
    upsampling: float
    bundles: list[Bundle]
    fractions: np.ndarray
    loose: np.ndarray
    tumour: np.ndarray
    infarct: np.ndarray
    disorder: float
    order: float = 0.0
    within_grey: np.ndarray | float = 0.0

    def tissues(self) -> np.ndarray:
        """(V, 3) the `fractions` as an anatomist counts them: grey matter with its own fibres."""
        return self.fractions + np.outer(self.within_grey, [-1, 1, 0]).astype(np.float32)

    def fibres(self) -> np.ndarray:
        """(V, 5, 3) the strongest bundles' axes, as long as their shares of the voxel's fibres.

        Bundles under 20 degrees apart count as one. Those under 15 % are null, but for the first.
        """
        axes = hemisphere(32)
        scatter = harmonics.fit_matrix(axes, 2) @ (axes[:, :, None] * axes[:, None]).reshape(-1, 9)
        every = np.zeros((len(self.fractions), len(self.bundles) + 5, 3), np.float32)
        for index, (voxels, sh) in enumerate(self.bundles):
            axis = eigh3((sh[:, :6] @ scatter).reshape(-1, 3, 3))[1][:, :, 2]
            every[voxels, index] = axis * sh[:, :1]
        sizes = np.linalg.norm(every, axis=2)
        fibres = np.take_along_axis(every, np.argsort(-sizes, 1)[:, :5, None], 1)
        for first, second in combinations(fibres.swapaxes(0, 1), 2):
            near = axis_angle(first, second) < 20
            first[near] += (second * np.sign((first * second).sum(1, keepdims=True)))[near]
            second[near] = 0
        fibres /= sizes.sum(1)[:, None, None] + 1e-20
        fibres[:, 1:] *= np.linalg.norm(fibres[:, 1:], axis=2, keepdims=True) >= 0.15
        return fibres


@dataclass(frozen=True, eq=False)
class _Space:
    """The (P, 3) points at which a block is drawn; `fineness` of them span a unit of length.

    Many bundles pass near one of the (K, 3) `knots`, if there are any.
    """

    shape: tuple[int, ...]
    points: np.ndarray
    fineness: float
    rng: np.random.Generator
    weave: Weave
    knots: np.ndarray | None = None

    def anchor(self) -> np.ndarray:
        """A point for a bundle to pass through."""
        if self.knots is None or self.rng.random() < 0.45:
            return self.rng.choice(self.weave.points)
        return (self.rng.choice(self.knots) + self.rng.normal(0, 1, 3)).astype(np.float32)

    def fields(self, count: int, width: float) -> np.ndarray:
        """(P, count) smooth noise."""
        noise = smooth_field(self.rng, (count, *self.shape), width * self.fineness)
        return noise.reshape(count, -1).T

    def region(self, level: float, width: float) -> np.ndarray:
        """(P,) blobs with soft borders; a higher `level` gives fewer."""
        steepness = width * self.fineness * self.rng.uniform(2.5, 6)
        return expit((self.fields(1, width)[:, 0] - level) * steepness)

    def surface(self, level: float, width: float) -> tuple[np.ndarray, np.ndarray]:
        """The (P,) rough distance to a folded surface, and its (P, 3) normals."""
        field = self.fields(1, width).reshape(self.shape)
        slopes = [
            np.gradient(field, axis=axis) if size > 1 else self.fields(1, width) * 0.7 / width
            for axis, size in enumerate(self.shape)
        ]
        normals = unit(np.column_stack([slope.ravel() for slope in slopes]))
        return (field.ravel() - level) * width / 1.2, normals


def random_anatomy(rng: np.random.Generator, edge: int = 16, chances: Chances = USUAL) -> Anatomy:
    """A cube, a thin slab, a stack of thick slices or a cube that will be upsampled."""
    shape, zooms, upsampling = _random_grid(rng, edge, chances.upsampled)
    layers = int(np.ceil(zooms[2] / 2))  # a thick slice is the mean of thinner ones
    fine = (*shape[:2], shape[2] * layers)
    points = (np.indices(fine).reshape(3, -1).T - (np.array(fine) - 1) / 2) * zooms / [1, 1, layers]
    disorder = rng.uniform(0, 0.15) if rng.random() < chances.smooth else rng.uniform(0.3, 1)
    # In scans of 2 to 4 mm, a brain's anisotropy changes within two or three voxels.
    fineness = log_uniform(rng, 0.25, 1.05) if disorder >= 0.3 else min(rng.uniform(0.45, 1.7), 1)
    fineness *= upsampling
    points = (points / fineness).astype(np.float32)
    order = min(rng.uniform(0.5, 2.5), 1) if disorder >= 0.3 and rng.random() < chances.woven else 0
    space = _Space(fine, points, fineness, rng, Weave.draw(points, order, rng))
    if disorder < 0.3 and rng.random() < chances.knotted:
        space = replace(space, knots=0.6 * rng.choice(space.points, rng.integers(1, 5)))
    cortex = None
    if disorder >= 0.3 and rng.random() < 0.8:
        cortex = space.surface(rng.uniform(-0.6, 0.7), rng.uniform(1.8, 4))
    # Mostly it is the amount of a brain's fibres that changes so quickly, not their direction.
    calm = rng.uniform(0.3, 1) if disorder >= 0.3 and rng.random() < 0.75 else 0.0
    strands, filled = _fill(space, disorder, calm, cortex)
    white, fluid = np.minimum(filled, 1), np.zeros_like(filled)
    proper = white.copy()  # without the fibres of cortex and nuclei
    if cortex:
        depth, normals = cortex
        grey = expit(depth / (0.17 / fineness + rng.uniform(0, 0.3)))
        white = white * (1 - grey) + grey * rng.uniform(0.03, 0.3)
        proper *= 1 - grey
        fluid = expit((depth - rng.uniform(1.3, 3)) * fineness / 0.2) * rng.uniform(0.4, 1)
        strands.append(_radial(space, depth, normals))
    if rng.random() < disorder:  # nuclei, with fibres running on into them
        level = rng.uniform(0.6, 1.5) if cortex else rng.uniform(-0.3, 1)
        cells, nuclei = rng.uniform(0.6, 0.95), space.region(level, rng.uniform(2.5, 5))
        white *= 1 - cells * nuclei
        proper *= 1 - nuclei
    pools = space.region(rng.uniform(0.7, 2.2), rng.uniform(1.2, 4))
    pools *= 1 - white * rng.uniform(1 - disorder, 1) * (rng.random() < 1 - 0.6 * disorder)
    fluid = np.minimum(np.maximum(fluid, pools) + disorder * 0.05 * space.region(0, 1), 1)
    water, tumour, infarct = _lesion(space)
    fluid = 1 - (1 - fluid) * (1 - water)
    within_grey = (white - proper) * (1 - fluid) * (1 - tumour)
    white *= (1 - fluid) * (1 - tumour)
    glia = disorder * rng.uniform(0, 0.3) + calm * rng.uniform(0, 0.25)
    loose = white * glia * space.region(0, rng.uniform(1, 3))

    total, second = np.full(len(white), 1e-9, np.float32), np.zeros((len(white), 5), np.float32)
    for voxels, density, sh in strands:
        total[voxels] += density
        second[voxels] += density[:, None] * sh[:, 1:6]
    mixed = np.clip(1 - np.linalg.norm(second, axis=1) / total / np.sqrt(1.25 / np.pi), 0, 1)
    loose = np.where(total > 1e-6, loose, white)
    scale = (white - loose) / total / layers
    bundles = []
    # Where fibres are few, or must find a way between others, they are less well aligned.
    sparse = disorder * rng.uniform(0, 0.025) * (1 - white + loose) ** 2
    sparse += (order * rng.uniform(0, 0.05) + disorder * rng.uniform(0, 0.02)) * mixed
    patches = calm * rng.uniform(0, 0.012) * space.region(0.2, rng.uniform(1.2, 3))
    spread = _spread((sparse + patches)[:, None])
    for voxels, density, sh in strands:
        part = sh * spread[voxels] * (density * scale[voxels]).astype(np.float32)[:, None]
        if layers > 1 and len(voxels):
            voxels, starts = np.unique(voxels // layers, return_index=True)
            part = np.add.reduceat(part, starts)
        bundles.append((voxels, part))
    parts = [white, 1 - white - fluid, fluid, loose, tumour * (1 - fluid), infarct, within_grey]
    maps = np.column_stack(parts).reshape(-1, layers, 7).mean(1, dtype=np.float32).clip(0, 1)
    loose, tumour, infarct, within_grey = maps[:, 3:].T
    own = (maps[:, :3], loose, tumour, infarct, disorder, order, within_grey)
    return Anatomy(shape, zooms, upsampling, bundles, *own)


def _random_grid(
    rng: np.random.Generator, edge: int, upsampled: float
) -> tuple[tuple[int, ...], np.ndarray, float]:
    chances = [0.77 - upsampled, 0.15, 0.08, upsampled]
    kind = rng.choice(["cube", "slab", "thick", "upsampled"], p=chances)
    if kind == "thick":
        return (edge * 3 // 2,) * 2 + (edge // 3,), np.array([1, 1, rng.uniform(2, 6)]), 1.0
    if kind == "upsampled":
        return (edge * 5 // 4,) * 3, np.ones(3), rng.uniform(1.15, 2.1)
    zooms = np.array([1, 1, log_uniform(rng, 0.8, 2) if rng.random() < 0.25 else 1])
    slab = (2 * edge, 2 * edge, int(rng.choice([1, 1, 2, 3, 5])))
    return (edge,) * 3 if kind == "cube" else slab, zooms, 1.0


def _fill(
    space: _Space, disorder: float, calm: float, cortex: tuple[np.ndarray, np.ndarray] | None
) -> tuple[list[tuple[np.ndarray, np.ndarray, np.ndarray]], np.ndarray]:
    """Bundles, each as voxels, weights and unit fODFs, and how many there are at each point.

    As `calm` goes from 0 to 1 they straighten, and a few dominate while the rest grow diffuse.
    """
    rng = space.rng
    girth = log_uniform(rng, 1.6, 4.5) * (1 + 0.4 * disorder) / min(space.fineness, 1) ** 0.35
    crowding = rng.uniform(0.25, 1.3) + disorder * (1 - 0.3 * calm) * rng.uniform(1.2, 4.2)
    inequality = log_uniform(rng, 0.05, 0.45) + (disorder + calm) * rng.uniform(0.15, 0.6)
    crowding += 1.5 * space.weave.order
    inequality *= 1 - 0.55 * space.weave.order
    if space.knots is not None and rng.random() < 0.35:  # or all crossings would be drawn even
        inequality += rng.uniform(0.3, 0.9)
    fanning = disorder * rng.uniform(0, 0.25) + space.weave.order * rng.uniform(0.04, 0.22)
    ragged = 0.0 if space.knots is None else rng.uniform(0, 0.15) / space.fineness
    strands: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
    filled, weights = np.zeros(len(space.points), np.float32), []
    while filled.mean() < crowding and len(strands) < 48:
        shape = girth, disorder, calm, fanning, ragged
        voxels, density, sh = _bundle(space, len(strands), *shape, cortex)
        filled[voxels] += density
        rank = rng.normal()
        spread = _spread(calm * rng.uniform(0, 0.012) * expit(-2 * rank))
        weights.append(np.exp(inequality * rank))
        strands.append((voxels, density * weights[-1], sh * spread))
    if space.knots is not None:  # a bundle shares only that part of a voxel which it reaches
        total = np.zeros(len(filled))
        for voxels, density, _ in strands:
            total[voxels] += density
        for (voxels, density, _), weight in zip(strands, weights, strict=True):
            density /= weight + total[voxels] - density
    return strands, filled


def _bundle(
    space: _Space,
    number: int,
    girth: float,
    disorder: float,
    calm: float,
    fanning: float,
    ragged: float,
    cortex: tuple[np.ndarray, np.ndarray] | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A tube or sheet along an arc: its voxels, how full they are, and their unit fODFs."""
    rng, weave = space.rng, space.weave
    frame, woven = weave.course(rng, number)
    girth *= 6 if woven and number < 2 else 1  # little of the brain has no second population
    x, y, z = ((weave.points - space.anchor()) @ frame).T
    bend = log_uniform(rng, 6 - 3 * disorder + 7 * calm, 90) * (8 if woven else 1)
    if space.knots is not None and rng.random() < 0.3:  # a U-fibre
        bend = girth * log_uniform(rng, 1.1, 4)
    turned, outward = np.arctan2(z, x + bend), np.hypot(x + bend, z) - bend
    flare = rng.normal(0, 0.003 + 0.07 * disorder * (1 - 0.5 * calm), 2).astype(np.float32)
    flare *= 0.2 if woven else 1
    radii = girth * np.exp(rng.normal(0, 0.3) + disorder * rng.normal(0.1, 0.6, 2))
    widths = radii.astype(np.float32)[:, None] * np.exp(
        np.outer(flare, turned * bend).clip(-1, 0.8)
    )
    reach = np.hypot(outward / widths[0], y / widths[1]) + 1e-6
    inside = (1 / reach - 1) * (np.hypot(outward, y) + 1e-6 * widths.min(0))
    if ragged:
        inside += ragged * rng.standard_normal(len(inside), np.float32)
    fields = space.fields(5, log_uniform(rng, 1, 2.8) * (1.7 if woven else 1))
    softness = 0.17 / space.fineness + (disorder + woven) * rng.uniform(0, 0.6)
    density = expit((inside + disorder * fields[:, 3]) / softness)
    voxels = np.flatnonzero(density > 0.03)

    turned, fields, density = turned[voxels], fields[voxels], density[voxels]
    splay = np.clip(np.column_stack([outward[voxels], y[voxels]]) * flare, -1, 1)
    sin, cos = np.sin(turned), np.cos(turned)
    axes = np.column_stack([splay[:, 0] * cos - sin, splay[:, 1], splay[:, 0] * sin + cos])
    wobble = disorder * (1 - 0.85 * calm) * rng.uniform(0.05, 0.3)
    axes = unit(weave.bent(axes @ frame.T, voxels) + wobble * fields[:, :3])
    if cortex:  # beneath the cortex, fibres run along it
        depth, normals = cortex[0][voxels], cortex[1][voxels]
        towards = (axes * normals).sum(1) * np.exp(-0.5 * ((depth + 0.7) / 1.5) ** 2)
        axes = unit(axes - (1 - 0.75 * calm) * rng.uniform(0.2, 0.9) * towards[:, None] * normals)
        density = density * (0.02 + expit(-2 * depth))
    # Fibres fan within a voxel too, in the plane of their sheet.
    across = weave.bent(np.column_stack([cos, 0 * cos, sin]) @ frame.T, voxels)
    across = across + (0.15 if woven else 0.4) * fields[:, 2::-1]
    across = unit(across - axes * (across * axes).sum(1, keepdims=True))
    angles = _FAN * np.minimum(fanning * np.exp(rng.normal(-0.1, 0.3) - 0.5 * fields[:, 4:]), 0.55)
    strands = (np.cos(angles) * axes + np.sin(angles) * across).astype(np.float32)
    density = density * np.exp((0.4 * disorder + 0.25 * woven) * fields[:, 4])
    return voxels, density, np.tensordot(_FAN_WEIGHTS, harmonics.basis(strands), 1)


def _radial(
    space: _Space, depth: np.ndarray, normals: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The widely spread fibres that cross the cortex."""
    voxels = np.flatnonzero(depth > -2)
    axes = unit(normals[voxels] + 0.2 * space.fields(3, 1.2)[voxels]).astype(np.float32)
    spread = _spread(space.rng.uniform(0.02, 0.1))
    density = space.rng.uniform(0.3, 1.5) * expit(2 * depth[voxels])
    return voxels, density, harmonics.basis(axes) * spread


def _spread(time: float | np.ndarray) -> np.ndarray:
    """(..., 45) gains that disperse an fODF, as diffusion on the sphere does."""
    return np.exp(-time * _DEGREE * (_DEGREE + 1), dtype=np.float32)


def _lesion(space: _Space) -> np.ndarray:
    """(3, P) the share that turns to fluid, that turns to tumour, and that is freshly infarcted."""
    rng, maps = space.rng, np.zeros((3, len(space.points)), np.float32)
    kind = rng.choice(
        ["", "cavity", "oedema", "tumour", "infarct"], p=[0.7, 0.11, 0.07, 0.09, 0.03]
    )
    if not kind:
        return maps
    centre = space.points[rng.integers(len(space.points))]
    outside = np.linalg.norm(space.points - centre, axis=1) - rng.uniform(2.5, 9)
    outside += rng.uniform(0, 1.5) * space.fields(1, 2)[:, 0]
    softness = log_uniform(rng, 0.17, 0.8)
    core, halo = expit(-outside / softness), expit((rng.uniform(1, 7) - outside) / softness)
    oedema = rng.uniform(0.15, 0.7) * halo * (1 - rng.uniform(0, 0.4) * space.region(0, 2))
    if kind == "cavity":
        maps[0] = np.maximum(core, oedema * rng.uniform(0, 0.5))
    elif kind == "oedema":
        maps[0] = oedema
    elif kind == "tumour":
        maps[0], maps[1] = oedema * (1 - core), core
    else:
        maps[2] = core
    return maps
