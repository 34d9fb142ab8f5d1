"""Random blocks of brain-like tissue with their true fODFs, for training `deep`.

Blocks range from a few smooth, sharply bounded bundles to dense, rough, fanning crossings.
Lengths are in voxels, diffusivities in um^2/ms.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import eval_legendre, expit, roots_legendre

from fodbids.core import harmonics
from fodbids.core.scan import Gradients, Scan
from fodbids.core.sphere import unit
from fodbids.simulation.protocols import acquire, log_uniform, random_gradients, smooth_field

_ORDERS = np.arange(0, 9, 2)
_COLUMN = harmonics.orders(8) // 2
_COSINES, _QUADRATURE = roots_legendre(32)
_LEGENDRE = eval_legendre(_ORDERS, _COSINES[:, None]) * _QUADRATURE[:, None]


@dataclass(frozen=True)
class Microstructure:
    """Typical values in one block. `slowing` scales every diffusivity, as fixation does."""

    axon_share: float
    axial: float
    radial: float
    grey: float
    slowing: float

    @classmethod
    def draw(cls, rng: np.random.Generator) -> "Microstructure":
        """Mature white matter, or one time in four unmyelinated; now and then ex vivo."""
        youth = rng.uniform(0.4, 1) if rng.random() < 0.25 else rng.uniform(0, 0.3)
        return cls(
            axon_share=rng.uniform(0.45, 0.75) * (1 - 0.8 * youth),
            axial=rng.uniform(1.6, 2.5),
            radial=rng.uniform(0.4, 0.8) + 0.6 * youth,
            grey=rng.uniform(0.7, 1.0) + 0.4 * youth,
            slowing=rng.uniform(0.25, 0.7) if rng.random() < 0.06 else 1.0,
        )

    def kernel(self, bvals: np.ndarray, variety: float, rng: np.random.Generator) -> np.ndarray:
        """(N, 45) gain of each SH coefficient for one bundle: axons and the space around them."""
        share, axial, radial, outer = np.exp(variety * rng.normal(0, [0.2, 0.08, 0.15, 0.1]))
        share, axial = min(share * self.axon_share, 0.9), axial * self.axial
        radial = min(radial * self.radial, 0.7 * axial)
        outer = max(0.88 * outer * axial, radial)
        b, squared = bvals[:, None] * self.slowing / 1000, _COSINES**2
        signal = share * np.exp(-b * axial * squared)
        signal += (1 - share) * np.exp(-b * (radial + (outer - radial) * squared))
        dispersion = np.exp(-_ORDERS * (_ORDERS + 1) * rng.uniform(0.004, 0.024))
        return (2 * np.pi * signal @ _LEGENDRE * dispersion)[:, _COLUMN]


def random_block(rng: np.random.Generator, edge: int = 16) -> tuple[Scan, np.ndarray]:
    """A scan of one block, and its (V, 45) fODF as untapered fibres in units of b=0 signal."""
    shape = (edge,) * 3 if rng.random() < 0.85 else (2 * edge, 2 * edge, int(rng.integers(1, 5)))
    zooms = np.array([1, 1, log_uniform(rng, 0.8, 2) if rng.random() < 0.3 else 1])
    points = (np.indices(shape).reshape(3, -1).T - (np.array(shape) - 1) / 2) * zooms
    gradients = random_gradients(rng)
    signal, fod = _tissue(points.astype(np.float32), shape, gradients, rng)
    bias = np.exp(rng.uniform(0, 0.3) * smooth_field(rng, shape, 10)).reshape(-1, 1)
    if rng.random() < 0.12:  # bone or air that a generous mask lets in
        bias *= 0.03 + expit(6 * (1 - smooth_field(rng, shape, 4))).reshape(-1, 1)
    mask = np.ones(shape, bool)
    if rng.random() < 0.3:
        depth = smooth_field(rng, shape, 5)
        mask = depth > np.quantile(depth, rng.uniform(0.05, 0.3))
    noisy = acquire((signal * bias).reshape(*shape, -1), rng)
    scan = Scan(noisy[mask].astype(np.float32), mask, np.diag([*zooms, 1]), gradients)
    return scan, (fod * bias)[mask.ravel()]


def _tissue(
    points: np.ndarray, shape: tuple[int, ...], gradients: Gradients, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Clean (V, N) signal and (V, 45) fODF."""
    micro, variety = Microstructure.draw(rng), rng.uniform(0.3, 1.2)
    disorder = rng.uniform(0, 0.2) if rng.random() < 0.22 else rng.uniform(0.3, 1)
    girth = log_uniform(rng, 2, 4.5) * (1 + 0.5 * disorder)
    crowding = rng.uniform(0.5, 1.5) + disorder * rng.uniform(1.5, 4.5)  # bundles per voxel
    bundles: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
    filled = np.zeros(len(points), np.float32)
    while filled.mean() < crowding and len(bundles) < 40:
        voxels, density, sh = _bundle(points, shape, girth, disorder, rng)
        filled[voxels] += density
        bundles.append((voxels, density * np.exp(rng.normal(0, 0.1 + 0.8 * disorder)), sh))
    total = np.full(len(points), 1e-6, np.float32)
    for voxels, density, _ in bundles:
        total[voxels] += density

    def region(level: float, width: float) -> np.ndarray:
        field = smooth_field(rng, shape, width).ravel()
        return expit((field - level) * width * rng.uniform(2, 6))

    white = np.minimum(filled, 1)
    if rng.random() < disorder:  # cortex, with fibres running on into it
        white *= 1 - rng.uniform(0.6, 0.95) * region(rng.uniform(0, 1.2), 2.5)
    fluid = region(rng.uniform(0.7, 2), rng.uniform(1.2, 4))
    fluid *= 1 - white * rng.uniform(1 - 0.8 * disorder, 1)
    fluid = np.minimum(fluid + disorder * 0.08 * region(0, 1), 1)
    white *= (1 - fluid) * (1 - disorder * rng.uniform(0, 0.12) * region(0, 2))

    b = gradients.bvals * micro.slowing / 1000
    restricted = rng.uniform(0.05, 0.35)
    grey = restricted * np.exp(-0.3 * micro.grey * b)
    grey += (1 - restricted) * np.exp(-1.2 * micro.grey * b)
    decays = [
        grey * rng.uniform(0.9, 1.7),
        np.exp(-rng.uniform(2.6, 3.3) * b) * rng.uniform(1.2, 4),
    ]
    signal = np.column_stack([1 - white - fluid, fluid]) @ np.array(decays, np.float32)
    sampling = harmonics.basis(np.where(gradients.is_b0[:, None], 3**-0.5, gradients.directions))
    fod = np.zeros((len(points), 45), np.float32)
    for voxels, density, sh in bundles:
        part = sh * (density * white[voxels] / total[voxels]).astype(np.float32)[:, None]
        fod[voxels] += part
        kernel = micro.kernel(gradients.bvals, variety, rng)
        signal[voxels] += part @ (sampling * kernel).T.astype(np.float32)
    return signal, fod


def _bundle(
    points: np.ndarray,
    shape: tuple[int, ...],
    girth: float,
    disorder: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A tube or sheet along an arc: its voxels, how full they are, and their unit fODFs."""
    frame = Rotation.random(rng=rng).as_matrix().astype(np.float32)
    x, y, z = ((points - points[rng.integers(len(points))]) @ frame).T
    bend = log_uniform(rng, 9 - 6 * disorder, 90)
    turned, outward = np.arctan2(z, x + bend), np.hypot(x + bend, z) - bend
    flare = rng.normal(0, 0.005 + 0.07 * disorder, 2)
    radii = girth * np.exp(rng.normal(0, 0.3) + disorder * rng.normal(0.1, 0.6, 2))
    radii = radii * np.exp(np.clip(np.outer(turned * bend, flare), -1, 0.8))
    across = np.column_stack([outward, y])
    reach = np.linalg.norm(across / radii, axis=1) + 1e-6
    inside = (1 / reach - 1) * (np.linalg.norm(across, axis=1) + 1e-6 * radii.min(1))
    fields = smooth_field(rng, (5, *shape), log_uniform(rng, 1, 2.8)).reshape(5, -1).T
    density = expit((inside + disorder * fields[:, 3]) / (0.17 + disorder * rng.uniform(0, 0.6)))
    voxels = np.flatnonzero(density > 0.03)

    turned, fields = turned[voxels], fields[voxels]
    splay = np.clip(across[voxels] * flare, -1, 1)
    sin, cos = np.sin(turned), np.cos(turned)
    axes = np.column_stack([splay[:, 0] * cos - sin, splay[:, 1], splay[:, 0] * sin + cos])
    axes = unit(unit(axes) @ frame.T + disorder * rng.uniform(0.05, 0.3) * fields[:, :3])
    # Fibres fan within a voxel too: three strands, spread in one plane.
    sideways = unit(np.cross(axes, rng.normal(size=3) + 0.4 * fields[:, 2::-1]))
    sideways *= disorder * rng.uniform(0, 0.55) * np.exp(0.3 * fields[:, 4:])
    strands = unit(np.stack([axes - sideways, axes, axes + sideways])).astype(np.float32)
    density = density[voxels] * np.exp(0.4 * disorder * fields[:, 4])
    return voxels, density, harmonics.basis(strands).mean(0)
