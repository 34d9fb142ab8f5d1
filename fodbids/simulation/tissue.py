"""The signal of a random block of tissue, with the truth behind it, for training `deep`.

Diffusivities are in um^2/ms.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import eval_legendre, expit, roots_legendre

from fodbids.core import harmonics
from fodbids.core.scan import Gradients, Scan
from fodbids.core.sphere import hemisphere
from fodbids.simulation.anatomy import Anatomy, random_anatomy
from fodbids.simulation.protocols import (
    USUAL,
    Chances,
    Resolution,
    acquire,
    as_played,
    log_uniform,
    random_gradients,
    smooth_field,
    unsteady,
)

_ORDERS = np.arange(0, 9, 2)
_COLUMN = harmonics.orders(8) // 2
_FINER = (_COLUMN > 1).astype(int)
_THIN = 7 * np.sqrt(np.pi) / 5  # makes the square of one thin fibre's order 2 its order 4
_COSINES, _QUADRATURE = roots_legendre(32)
_LEGENDRE = eval_legendre(_ORDERS, _COSINES[:, None]) * _QUADRATURE[:, None]


@dataclass(frozen=True)
class Microstructure:
    """Typical values in one block. `slowing` scales every diffusivity, as fixation does.

    `dispersion` is what even the best aligned bundle has, as t in exp(-t l (l + 1)).
    """

    axon_share: float
    axial: float
    radial: float
    grey: float
    slowing: float
    dispersion: float = 0.014

    @classmethod
    def draw(cls, rng: np.random.Generator) -> "Microstructure":
        """Mature white matter, or one time in four unmyelinated; now and then ex vivo."""
        youth = rng.uniform(0.4, 1) if rng.random() < 0.25 else rng.uniform(0, 0.3)
        return cls(
            axon_share=rng.uniform(0.45, 0.75) * (1 - 0.8 * youth),
            axial=rng.uniform(1.6, 2.5),
            radial=rng.uniform(0.4, 0.8) + 0.6 * youth,
            grey=rng.uniform(0.68, 0.98) + 0.4 * youth,
            slowing=rng.uniform(0.25, 0.7) if rng.random() < 0.06 else 1.0,
            dispersion=rng.uniform(0.002, 0.016),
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
        dispersion = np.exp(-_ORDERS * (_ORDERS + 1) * self.dispersion)
        return (2 * np.pi * signal @ _LEGENDRE * dispersion)[:, _COLUMN]


@dataclass(frozen=True, eq=False)
class Block:
    """A simulated scan and what is true of its V voxels.

    Attributes
    ----------
    fod : (V, 45) untapered fibres in units of b=0 signal. A lobe grows with its bundle's
        volume, and with how strongly that bundle's signal depends on direction.
    fractions : (V, 3) volume fractions of white matter, grey matter and fluid. The fibres of
        cortex and nuclei count as grey matter, and bone and air as fluid.
    """

    scan: Scan
    fod: np.ndarray
    fractions: np.ndarray


def random_block(rng: np.random.Generator, edge: int = 16) -> tuple[Scan, np.ndarray]:
    """A scan of one block, and its (V, 45) fODF as untapered fibres in units of b=0 signal."""
    block = scan_anatomy(random_anatomy(rng, edge), rng)
    return block.scan, block.fod


def scan_anatomy(anatomy: Anatomy, rng: np.random.Generator, chances: Chances = USUAL) -> Block:
    """Give an anatomy a random microstructure, and scan it with a random protocol."""
    shape, gradients = anatomy.shape, random_gradients(rng, chances)
    micro, played = Microstructure.draw(rng), as_played(gradients, rng, chances)
    signal, fod = _fibres(anatomy, micro, played, rng)
    signal += _solid(anatomy, micro, played, rng)
    if anatomy.infarct.any():
        signal = _reweighted(signal, gradients, -rng.uniform(0.25, 0.55) * anatomy.infarct[:, None])
    signal += _fluid(anatomy, micro, played, rng)
    if anatomy.disorder >= 0.3 and rng.random() < 0.55:  # detail that no other shell would repeat
        ripples = smooth_field(rng, (9, *shape), 0.4).reshape(9, -1).T * rng.uniform(0, 0.035)
        pattern = harmonics.basis(gradients.directions, 4)[:, 6:] * ~gradients.is_b0[:, None]
        signal *= 1 + ripples @ pattern.T.astype(np.float32)
    if rng.random() < 0.15:  # gradients that are not linear in space
        pattern = (gradients.directions @ rng.normal(0, 0.6, 3)) ** 2 - rng.uniform(-1, 1)
        excess = np.outer(rng.uniform(0, 0.03) * smooth_field(rng, shape, 10), pattern)
        signal = _reweighted(signal, gradients, excess)

    fractions = anatomy.tissues()
    bias = np.exp(rng.uniform(0, 0.35) * smooth_field(rng, shape, 10)).reshape(-1, 1)
    if rng.random() < 0.12:  # bone or air that a generous mask lets in
        head = expit(6 * (1 - smooth_field(rng, shape, 4))).reshape(-1, 1)
        bias *= rng.uniform(0, 0.05) + head
        fractions = head * fractions + (1 - head) * np.array([0, 0, 1], np.float32)
    mask = np.ones(shape, bool)
    if rng.random() < 0.3:
        depth = smooth_field(rng, shape, 5)
        mask = depth > np.quantile(depth, rng.uniform(0.05, 0.3))

    filtered = 0.1 + 0.4 * anatomy.disorder
    resolution = Resolution.draw(rng, len(gradients.bvals), anatomy.upsampling, filtered)
    series = unsteady((signal * bias).reshape(*shape, -1), gradients, rng, chances)
    noisy = acquire(series, rng, resolution, chances)
    truth = resolution.of_truth(np.hstack([fod * bias, fractions]).reshape(*shape, -1))[mask]
    scan = Scan(noisy[mask].astype(np.float32), mask, np.diag([*anatomy.zooms, 1]), gradients)
    return Block(scan, truth[:, :45], truth[:, 45:].clip(0, 1))


def _fibres(
    anatomy: Anatomy, micro: Microstructure, played: Gradients, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The bundles' (V, N) signal and (V, 45) fODF."""
    count, variety = len(anatomy.fractions), rng.uniform(0.3, 1.1)
    sampling = harmonics.basis(np.where(played.is_b0[:, None], 3**-0.5, played.directions))
    signal = np.zeros((count, len(sampling)), np.float32)
    fod, usual = np.zeros((count, 45), np.float32), micro.kernel(played.bvals, 0, rng)
    for voxels, part in anatomy.bundles:
        kernel = micro.kernel(played.bvals, variety, rng)
        signal[voxels] += part @ (sampling * kernel).T.astype(np.float32)
        contrast = np.linalg.norm(kernel, axis=0) / np.linalg.norm(usual, axis=0)
        fod[voxels] += part * contrast[[1, 6]][_FINER]
    apparent = _apparent(fod, anatomy, rng)
    signal += (apparent - fod)[:, 1:] @ (sampling * usual)[:, 1:].T.astype(np.float32)
    return np.maximum(signal, 0), apparent


def _apparent(fod: np.ndarray, anatomy: Anatomy, rng: np.random.Generator) -> np.ndarray:
    """The (V, 45) fODFs that explain the signal of tissue which is no sum of like fibres.

    Diffusivities change from voxel to voxel, which alters order 4 twice as much as order 2. And
    water between the axons feels their mean tensor, so its order 4 is the square of its order 2.
    """
    uneven = anatomy.disorder * rng.uniform(0, 0.15) + anatomy.order * rng.uniform(0.1, 0.22)
    field = smooth_field(rng, anatomy.shape, rng.uniform(1, 3)).reshape(-1, 1)
    contrast = np.exp(uneven * (np.minimum(field, 2) - 1))
    shared = anatomy.order * rng.uniform(0.25, 0.6)
    apparent = fod * np.where(_FINER, 1 - shared, 1).astype(np.float32)
    axes = hemisphere(32)
    square = (fod[:, 1:6] @ harmonics.basis(axes, 2)[:, 1:].T) ** 2 / (fod[:, :1] + 1e-6)
    apparent[:, 6:15] += shared * _THIN * square @ harmonics.fit_matrix(axes, 4)[6:].T
    return apparent * np.hstack([contrast, contrast**2])[:, _FINER]


def _solid(
    anatomy: Anatomy, micro: Microstructure, played: Gradients, rng: np.random.Generator
) -> np.ndarray:
    """The (V, N) signal of grey matter, of tumour, and of white matter outside the bundles."""
    b = played.bvals * micro.slowing / 1000

    def decay(diffusivity: float) -> np.ndarray:
        restricted = rng.uniform(0.05, 0.35)
        slow, fast = np.exp(-np.outer([0.3, 1.2], diffusivity * b))
        return restricted * slow + (1 - restricted) * fast

    grey = np.maximum(anatomy.fractions[:, 1] - anatomy.tumour, 0)
    grey *= np.exp(0.15 * anatomy.disorder * smooth_field(rng, anatomy.shape, 2.5)).ravel()
    decays = [
        decay(micro.grey)
        * (rng.uniform(0.95, 1.4) if rng.random() < 0.75 else rng.uniform(1.4, 1.9)),
        decay(rng.uniform(0.55, 1.5)) * rng.uniform(1, 2.5),
        decay(micro.grey * rng.uniform(0.8, 1.2)),
    ]
    return np.column_stack([grey, anatomy.tumour, anatomy.loose]) @ np.array(decays, np.float32)


def _fluid(
    anatomy: Anatomy, micro: Microstructure, played: Gradients, rng: np.random.Generator
) -> np.ndarray:
    """The (V, N) signal of fluid, which in a living head flows and pulsates."""
    weighting = rng.uniform(2.7, 3.3) * played.bvals * micro.slowing / 1000
    exponent = np.tile(weighting.astype(np.float32), (len(anatomy.fractions), 1))
    fluid = anatomy.fractions[:, 2:]
    if rng.random() < anatomy.disorder:
        flow = smooth_field(rng, (3, *anatomy.shape), 3).reshape(3, -1).T
        speed = (flow @ played.directions.T.astype(np.float32)) ** 2 * rng.uniform(0, 0.12)
        pulse = smooth_field(rng, (len(weighting), *anatomy.shape), 1).reshape(len(weighting), -1).T
        exponent *= 1 + fluid * (speed + rng.uniform(0, 0.1) * pulse)
    brightness = log_uniform(rng, 1.6, 4) if rng.random() < 0.6 else log_uniform(rng, 1.1, 9)
    return fluid * brightness * np.exp(-exponent)


def _reweighted(signal: np.ndarray, gradients: Gradients, excess: np.ndarray) -> np.ndarray:
    """The (V, N) signal as if b were greater by the share `excess`."""
    left = signal / (signal[:, gradients.is_b0].mean(1, keepdims=True) + 1e-9)
    return signal * np.clip(left, 1e-3, 1) ** excess.astype(np.float32)
