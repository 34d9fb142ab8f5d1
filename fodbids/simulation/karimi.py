"""The voxel simulator of Karimi et al. (2021), section 2.2.1, and 3x3x3 patches of its voxels."""

from dataclasses import dataclass, replace

import numpy as np

from fodbids.core import harmonics, sphere
from fodbids.core.scan import Gradients

AXIAL = (1.8e-3, 2.5e-3)
RADIAL = (0.35e-3, 0.5e-3)
FLUID = 3e-3
_CELLS = (0.1e-3, 0.8e-3)
_BLUNTING = (0.5, 1.0)
_MOST_FLUID = np.array([0.5, 0.4, 0.2])  # By number of fascicles.
_LEAST_FASCICLE = np.array([0.0, 0.2, 0.15])
_DIRECTION_COUNTS = np.array([12, 16, 20, 24, 32, 40, 48, 64, 96, 128, 256])
# A network trained on cleaner signal takes the ways in which tissue is no tensor for crossings.
_SNRS = np.array([4, 8, 16, 32])
_SNR_OCTAVES = 0.75  # Reaches past the scans that round to one SNR, as their voxels differ too.


@dataclass(frozen=True)
class Protocol:
    """One shell to simulate.

    Attributes
    ----------
    diffusivity_scale : multiplies the paper's diffusivities.
    snr : the scan's signal-to-noise ratio at b=0; None takes the paper's noise instead.
    """

    bvalue: int
    directions: int
    diffusivity_scale: float = 1.0
    snr: float | None = None

    def __str__(self) -> str:
        noise = f" and an SNR near {self.snr:g}" if self.snr else ""
        return f"b={self.bvalue} with about {self.directions} directions{noise}"

    @staticmethod
    def nearest(
        gradients: Gradients, diffusivities: tuple[float, float], snr: float | None = None
    ) -> "Protocol":
        """The protocol of a single-shell scan, rounded so that a study's scans share one.

        Tissue far from the living brain, such as fixed tissue, scales the diffusivities.
        """
        shells = gradients.shells[~gradients.is_b0]
        step = 100 if shells[0] >= 500 else 10
        octaves = np.log2(max(diffusivities[0], 1e-5) / np.mean(AXIAL))
        return Protocol(
            max(round(shells[0] / step), 1) * step,
            _nearest(_DIRECTION_COUNTS, len(shells)),
            1.0 if abs(octaves) < 1.5 else 2.0 ** round(octaves),
            _nearest(_SNRS, snr) if snr else None,
        )

    def random_table(self, rng: np.random.Generator) -> np.ndarray:
        """(directions, 3) axes as a scanner might have them: evenly spread or less so, turned."""
        unevenness = rng.uniform(0, 0.6) / np.sqrt(self.directions)
        axes = sphere.hemisphere(self.directions) + rng.normal(0, unevenness, (self.directions, 3))
        return sphere.unit(axes) @ np.linalg.qr(rng.normal(size=(3, 3)))[0]


@dataclass(frozen=True, eq=False)
class Voxels:
    """Voxels of K axially symmetric tensors each; what the fractions leave of 1 is fluid.

    Attributes
    ----------
    axes : (..., K, 3) unit fibre directions.
    fractions : (..., K) occupancies, 0 for a fascicle that is absent.
    axial, radial : diffusivities in mm^2/s that broadcast against `fractions`.
    cells, slow : the share of the signal that isotropic tissue takes from all the rest, and its
        diffusivity. They broadcast against the signal.
    """

    axes: np.ndarray
    fractions: np.ndarray
    axial: np.ndarray
    radial: np.ndarray
    cells: np.ndarray | float = 0.0
    slow: np.ndarray | float = 0.0

    def signal(self, bvals: np.ndarray | float, directions: np.ndarray) -> np.ndarray:
        """(..., N) float32 S/S0 by Eq. 2."""
        b, fractions = np.asarray(bvals, np.float32), self.fractions.astype(np.float32)
        decay = self.axes.reshape(-1, 3).astype(np.float32) @ directions.T.astype(np.float32)
        decay = np.square(decay, out=decay).reshape(*fractions.shape, -1)
        decay *= (self.axial - self.radial).astype(np.float32)[..., None]
        decay += self.radial.astype(np.float32)[..., None]
        decay *= -b
        fibres = np.einsum("...k,...kn->...n", fractions, np.exp(decay, out=decay))
        fluid = (1 - fractions.sum(-1, keepdims=True)) * np.exp(-b * FLUID)
        return (1 - self.cells) * (fibres + fluid) + self.cells * np.exp(-b * self.slow)

    def fod(self, powers: np.ndarray, grid: np.ndarray) -> np.ndarray:
        """(V, grid) fODFs by Eq. 3, each summing to one, for (V,) exponents p."""
        cosines = np.abs(self.axes.reshape(-1, 3).astype(np.float32) @ grid.T.astype(np.float32))
        # The floor keeps the powers clear of denormal numbers, which are slow.
        logs = np.log(np.maximum(cosines, 0.05)).reshape(len(powers), -1, len(grid))
        lobes = np.exp(logs * powers.astype(np.float32)[:, None, None])
        fod = np.einsum("vk,vkg->vg", self.fractions.astype(np.float32), lobes)
        return fod / fod.sum(1, keepdims=True)

    def sh(self, powers: np.ndarray) -> np.ndarray:
        """(V, 45) SH of Eq. 3, scaled to integrate to the voxel's total fibre fraction."""
        order, p = np.arange(0, harmonics.DEFAULT_ORDER, 2), powers[:, None]
        # Successive Legendre moments of |cos|^p are in this ratio.
        moments = np.cumprod(np.hstack([np.ones_like(p), (p - order) / (p + order + 3)]), 1)
        spikes = np.einsum("vk,vkc->vc", self.fractions, harmonics.basis(self.axes))
        return spikes * moments[:, harmonics.orders(harmonics.DEFAULT_ORDER) // 2]


def random_voxels(rng: np.random.Generator, count: int) -> Voxels:
    """Voxels with one, two or three fascicles, equally often, at least 30 degrees apart."""
    extra = rng.integers(3, size=count)
    present = np.arange(3) <= extra[:, None]
    axes, redraw = np.empty((count, 3, 3)), np.ones(count, bool)
    while redraw.any():
        axes[redraw] = sphere.unit(rng.normal(size=(redraw.sum(), 3, 3)))
        close = sphere.axis_angle(axes[redraw], np.roll(axes[redraw], 1, axis=1)) < 30
        redraw[redraw] = close.any(1)
    least = _LEAST_FASCICLE[extra, None] * present
    spare = 1 - rng.uniform(0, _MOST_FLUID[extra]) - least.sum(1)
    shares = rng.exponential(size=(count, 3)) * present
    fractions = least + shares * (spare / shares.sum(1))[:, None]
    return Voxels(
        axes, fractions, rng.uniform(*AXIAL, (count, 3)), rng.uniform(*RADIAL, (count, 3))
    )


def with_cells(rng: np.random.Generator, voxels: Voxels, most: float) -> Voxels:
    """Make half of the voxels more like a brain's than the paper's are.

    They get slow, isotropic tissue, and fibres with a blunter signal, as dispersion gives. A
    network that never saw these takes both for further fibres.
    """
    shape = len(voxels.axes), 1
    shares = np.maximum(rng.uniform(-most, most, shape), 0).astype(np.float32)
    return replace(
        voxels,
        axial=voxels.axial * np.where(shares, rng.uniform(*_BLUNTING, shape), 1),
        cells=shares,
        slow=rng.uniform(*_CELLS, shape).astype(np.float32),
    )


def surround(rng: np.random.Generator, centres: Voxels, offsets: np.ndarray) -> Voxels:
    """(V, offsets) voxels in which the fascicles of V centres bend, fan, thin out and end."""
    count, away = len(centres.axes), np.abs(offsets).any(1)[:, None]
    bend = rng.normal(size=(count, 3, 9)) * rng.uniform(0, 0.15, (count, 1, 1))
    rough = rng.standard_normal((count, len(offsets), 9), np.float32)
    turns = offsets @ bend + rough * away * rng.uniform(0, 0.15, (count, 1, 1))
    slopes = rng.normal(size=(count, 3, 3)) * rng.uniform(0, 0.7, (count, 1, 1))
    fractions = centres.fractions[:, None] * np.maximum(1 + offsets @ slopes, 0)
    total = np.maximum(fractions.sum(2, keepdims=True), 1e-9)
    kept = rng.uniform(size=(count, 1, 1))  # How far the other fascicles fill the gap one leaves.
    wanted = kept * centres.fractions.sum(1)[:, None, None] + (1 - kept) * np.minimum(total, 1)
    return replace(
        centres,
        axes=sphere.unit(centres.axes[:, None] + turns.reshape(count, -1, 3, 3)),
        fractions=fractions * wanted / total,
        axial=centres.axial[:, None],
        radial=centres.radial[:, None],
        cells=np.reshape(centres.cells, (-1, 1, 1)).astype(np.float32),
        slow=np.reshape(centres.slow, (-1, 1, 1)).astype(np.float32),
    )


def rician(rng: np.random.Generator, signal: np.ndarray, sigma: np.ndarray | float) -> np.ndarray:
    """The magnitude of the signal plus complex Gaussian noise."""
    noise = rng.standard_normal((2, *signal.shape), np.float32) * np.asarray(sigma, np.float32)
    return np.sqrt((signal + noise[0]) ** 2 + noise[1] ** 2)


def add_noise(rng: np.random.Generator, signal: np.ndarray, snr: float | None = None) -> np.ndarray:
    """Give each of (V, voxels, N) examples of S/S0 its own noise level, around `snr` at b=0.

    Without `snr` it is the paper's: 15 to 30 dB below the power of the weighted signal itself.
    """
    if snr:
        octaves = rng.uniform(-_SNR_OCTAVES, _SNR_OCTAVES, (len(signal), 1, 1))
        return rician(rng, signal, 2**octaves / snr)
    power = (signal**2).mean((1, 2), keepdims=True)
    return rician(rng, signal, np.sqrt(power / 10 ** (rng.uniform(15, 30, power.shape) / 10)))


def _nearest(choices: np.ndarray, value: float) -> int:
    return int(choices[np.abs(np.log(choices / value)).argmin()])
