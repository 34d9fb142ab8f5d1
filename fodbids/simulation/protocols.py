"""Random acquisitions: gradient tables, and what a scanner does to a clean signal."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from fodbids.core.scan import Gradients
from fodbids.core.shells import group_bands
from fodbids.core.sphere import hemisphere, spread_subset, unit
from fodbids.simulation import processing


@dataclass(frozen=True)
class Chances:
    """How often blocks and scans of some kinds are drawn.

    Attributes
    ----------
    smooth, upsampled : anatomy as smooth as a phantom's; a grid finer than the acquisition's.
    holes, misplayed : a table that avoids some axes; gradients that differ from their table.
    moved, pulsing : motion and eddy currents that are left in; brightness that wavers in patches.
    denoised : MP-PCA on a short series.
    knotted : bundles that meet at a few common points, may bend tightly, and have ragged borders.
    woven : rough anatomy whose bundles mostly lie in common sheets.
    unshelled, sparse : a q-space grid or the like; a single shell of 6 to 11 directions.
    """

    smooth: float = 0.15
    upsampled: float = 0.09
    holes: float = 0.11
    misplayed: float = 0.3
    moved: float = 0.33
    denoised: float = 0.2
    knotted: float = 0.4
    woven: float = 0.8
    unshelled: float = 0.1
    sparse: float = 0.08
    pulsing: float = 0.3


USUAL = Chances()


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    """A draw whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def smooth_field(rng: np.random.Generator, shape: tuple[int, ...], width: float) -> np.ndarray:
    """Unit-variance Gaussian noise, correlated over `width` voxels along the last three axes."""
    field = rng.standard_normal(shape, np.float32)
    for _ in range(3):
        positions = np.arange(field.shape[-1])
        kernel = np.exp(-0.5 * np.minimum(((positions[:, None] - positions) / width) ** 2, 30))
        kernel /= np.linalg.norm(kernel, axis=0)
        field = np.moveaxis(field @ kernel.astype(np.float32), -1, -3)
    return field


def random_gradients(rng: np.random.Generator, chances: Chances = USUAL) -> Gradients:
    """One to four shells of 6 to about 300 directions in all, some with holes; or no shells."""
    if rng.random() < chances.unshelled:
        return _unshelled(rng)
    count = rng.choice([1, 2, 3, 4], p=[0.62, 0.23, 0.12, 0.03])
    if rng.random() < chances.sparse:
        return _sparse(rng)
    if count == 1:
        bvals = [rng.uniform(900, 1300) if rng.random() < 0.35 else log_uniform(rng, 550, 4500)]
        sizes = [log_uniform(rng, 12, 130)]
    else:
        bvals = list(np.geomspace(rng.uniform(300, 1200), log_uniform(rng, 1600, 6000), count))
        sizes = [log_uniform(rng, 8, 100) for _ in bvals]
    references = int(log_uniform(rng, 1, 12))
    shells, directions = [np.zeros(references, int)], [np.zeros((references, 3))]
    holes = rng.choice([1, 3]) if rng.random() < chances.holes else 0  # axes that are avoided
    clearance = np.cos(np.radians(rng.uniform(25, 50 if holes == 1 else 45)))
    turn = Rotation.random(rng=rng)
    for bval, size in zip(bvals, map(int, sizes), strict=True):
        pool = hemisphere(size * (16 if holes else rng.choice([1, 2, 8])))
        pool = pool[(np.abs(pool[:, :holes]) < clearance).all(1)]
        axes = pool[spread_subset(pool, size, int(rng.integers(len(pool))))]
        axes = unit(axes + rng.normal(0, rng.choice([0.01, 0.1], p=[0.8, 0.2]), axes.shape))
        directions.append((turn if holes else Rotation.random(rng=rng)).apply(axes))
        shells.append(np.full(size, int(bval)))
    nominal = np.concatenate(shells)
    return Gradients(nominal * rng.normal(1, 0.004, len(nominal)), np.vstack(directions), nominal)


def _sparse(rng: np.random.Generator) -> Gradients:
    """A clinical tensor scan: 6 to 11 directions, sometimes repeated."""
    count = 6 if rng.random() < 0.55 else int(rng.integers(7, 12))
    if count == 6:  # the edges of a cube, or the corners of an icosahedron
        side = rng.choice([1, 0.618])
        axes = unit(np.array([np.roll([1, s, 0], k) for k in range(3) for s in (side, -side)]))
    else:
        axes = hemisphere(8 * count)
        axes = axes[spread_subset(axes, count, int(rng.integers(len(axes))))]
    axes = np.tile(Rotation.random(rng=rng).apply(axes), (rng.choice([1, 1, 1, 2, 4]), 1))
    directions = np.vstack([np.zeros((rng.choice([1, 1, 2, 4]), 3)), axes])
    nominal = np.where(directions.any(1), int(log_uniform(rng, 600, 1500)), 0)
    return Gradients(nominal.astype(float), directions, nominal)


def _unshelled(rng: np.random.Generator) -> Gradients:
    """Half of a Cartesian grid or a random part of it, a shell in a cube, or scattered points."""
    kind = rng.choice(["grid", "compressed", "cube", "scattered"], p=[0.45, 0.25, 0.15, 0.15])
    highest, count = log_uniform(rng, 2500, 10_000), int(rng.integers(45, 120))
    if kind == "cube":
        axes = hemisphere(count)
        q = axes / np.where(rng.random(count) < 0.45, 1, np.abs(axes).max(1))[:, None]
        highest = rng.uniform(2400, 3600)
    elif kind == "scattered":
        q = hemisphere(count) * np.sqrt(rng.uniform(0.08, 1, (count, 1)))
        highest /= 1.6
    else:
        q = np.argwhere(np.ones((11, 11, 11)))[666:] - 5.0
        q = q[(q**2).sum(1) <= (rng.choice([9, 13, 16, 16, 25]) if kind == "grid" else 25)]
        q = q if kind == "grid" else rng.choice(q, count, replace=False)
    q = np.vstack([np.zeros((int(log_uniform(rng, 1, 12)), 3)), Rotation.random(rng=rng).apply(q)])
    squared = (q**2).sum(1)
    return group_bands(np.round(squared * highest / squared.max()), unit(q), 0)


def as_played(table: Gradients, rng: np.random.Generator, chances: Chances = USUAL) -> Gradients:
    """The gradients that the tissue felt, whose b-values may depend on direction.

    Coils are miscalibrated and nonlinear, and imaging gradients add to the diffusion ones.
    """
    if rng.random() >= chances.misplayed:
        return table
    error = rng.normal(0, rng.uniform(0, 0.035), (3, 3))
    vectors = table.directions @ (np.eye(3) + (error + error.T) / 2)
    added = vectors @ rng.normal(0, rng.uniform(0, 0.025), 3)
    return Gradients(table.bvals * ((vectors**2).sum(1) + added), unit(vectors), table.shells)


@dataclass(frozen=True, eq=False)
class Resolution:
    """What blurs a scan.

    Attributes
    ----------
    sides : the scanner's filter, as `processing.blur` takes it.
    upsampling : the scan is acquired on a grid this much coarser, and interpolated back.
    losses : (3, N) what correcting each volume's motion costs, as `processing.shift_back` takes it.
    """

    sides: np.ndarray
    upsampling: float
    losses: np.ndarray
    cubic: bool

    @classmethod
    def draw(
        cls, rng: np.random.Generator, volumes: int, upsampling: float = 1, filtered: float = 0
    ) -> "Resolution":
        """`filtered` is the chance that the scanner filters a scan that is not upsampled."""
        sides = rng.uniform(0, [0.2, 0.2, 0.08]) * (upsampling == 1 and rng.random() < filtered)
        offsets = rng.uniform(0, min(rng.uniform(0.1, 1), 0.5), (3, volumes))
        losses = offsets * (1 - offsets) * rng.choice([1, 2], (3, 1)) * (rng.random() < 0.25)
        return cls(sides, upsampling, losses, rng.random() < 0.7)

    def of_truth(self, maps: np.ndarray) -> np.ndarray:
        """(X, Y, Z, K) maps, as blurred as the scan.

        Networks that are taught to undo blur sharpen every preprocessed scan, and its noise.
        """
        coarse = processing.blur(processing.coarsen(maps, self.upsampling), self.sides)
        coarse = processing.shift_back(coarse, self.losses.mean(1)[:, None], cubic=self.cubic)
        return processing.upsample(coarse, maps.shape[:3], cubic=self.cubic)


def unsteady(
    series: np.ndarray, gradients: Gradients, rng: np.random.Generator, chances: Chances = USUAL
) -> np.ndarray:
    """An (X, Y, Z, N) signal with the errors that neighbouring voxels share in a living head."""
    series, shape, count = series.astype(np.float32), series.shape[:3], series.shape[3]
    if rng.random() < chances.moved:
        size = log_uniform(rng, 0.03, 0.4)  # voxels
        shifts = rng.normal(0, size * rng.random(), (3, count))
        q = gradients.directions * np.sqrt(gradients.bvals / gradients.bvals.max())[:, None]
        shifts[rng.integers(2)] += q @ rng.normal(0, size, 3)  # eddy currents
        shifts = (shifts - shifts.mean(1, keepdims=True)).clip(-1, 1).astype(np.float32)
        for axis in np.flatnonzero(np.array(shape) > 2).tolist():
            series = np.abs(series + shifts[axis] * np.gradient(series, axis=axis))
        series *= np.asarray(rng.normal(1, rng.uniform(0, 0.03), count), np.float32)
    if rng.random() < chances.pulsing:
        patches = smooth_field(rng, (count, *shape), rng.uniform(1, 5))
        series *= 1 + rng.uniform(0, 0.05) * np.moveaxis(patches, 0, -1)
    return series


def acquire(
    clean: np.ndarray,
    rng: np.random.Generator,
    resolution: Resolution | None = None,
    chances: Chances = USUAL,
) -> np.ndarray:
    """Degrade an (X, Y, Z, N) signal whose white matter is near 1 at b=0, and preprocess it."""
    grid, count = clean.shape[:3], clean.shape[3]
    resolution = resolution or Resolution.draw(rng, count)
    clean = processing.coarsen(clean.astype(np.float32), resolution.upsampling)
    shape = clean.shape[:3]
    if rng.random() < 0.2:
        clean = processing.ring(clean, rng.uniform(0, 1))
    snr = log_uniform(rng, 9, 45) if rng.random() < 0.78 else log_uniform(rng, 4, 150)
    sigma = np.exp(rng.uniform(0, 0.25) * smooth_field(rng, shape, 6))[..., None] / snr
    real, imaginary = sigma * rng.standard_normal((2, *clean.shape), np.float32)
    real, imaginary = (processing.blur(x, resolution.sides) for x in (real + clean, imaginary))
    further_coils = int(rng.choice([0, 1, 3], p=[0.84, 0.08, 0.08]))
    noisy = np.sqrt(real**2 + imaginary**2 + 2 * further_coils * sigma**2)
    if rng.random() < (0.5 if resolution.upsampling > 1 else chances.denoised) * min(70 / count, 1):
        noisy = processing.denoise(noisy, int(rng.choice([5, 5, 6])))
    noisy = processing.shift_back(noisy, resolution.losses, cubic=resolution.cubic)
    if resolution.losses.any() and rng.random() < 0.3:
        noisy = processing.replace_slices(noisy, rng)
    return np.abs(processing.upsample(noisy, grid, cubic=resolution.cubic))
