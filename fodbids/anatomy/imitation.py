"""Make a diffusion scan look like an anatomical image, so that like is registered with like."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from nibabel.affines import voxel_sizes

from fodbids.spaces.filters import wide_gaussian

_ATTENUATION = 0.8  # b times the median diffusivity: about what b=1000 does to a living brain
_SHADING_MM = 25.0
_DEGREE = 3
QUADRATIC_TERMS = 10
"""How many of the `terms`, from the first, are of degree two or less."""


@dataclass(frozen=True, eq=False)
class Contrasts:
    """(3, X, Y, Z) unweighted, weighted and anisotropic signal, each about 1 in the `mask`.

    Like a T1w image, and unlike FA or MD, they are nearly linear in the fractions of the tissues.
    """

    channels: np.ndarray
    mask: np.ndarray
    affine: np.ndarray

    @classmethod
    def of(
        cls, b0: np.ndarray, fa: np.ndarray, md: np.ndarray, mask: np.ndarray, affine: np.ndarray
    ) -> "Contrasts":
        """From a tensor's maps, which may reach beyond the mask."""
        b0, fa, md = (np.nan_to_num(v, posinf=0).clip(0).astype(np.float32) for v in (b0, fa, md))
        weighted = b0 * np.exp(-_ATTENUATION * md / max(np.median(md[mask]), 1e-12))
        sigmas = _SHADING_MM / voxel_sizes(affine)
        total, count = (wide_gaussian(volume, sigmas) for volume in (weighted * mask, mask))
        shading = (total + 1e-3 * weighted[mask].mean() + 1e-12) / (count + 1e-3)
        channels = np.stack([b0, weighted, weighted * fa]) / shading
        channels /= channels[:, mask].mean(1).clip(1e-12)[:, None, None, None]
        return cls(channels.astype(np.float32), mask, affine)


def terms(channels: np.ndarray) -> np.ndarray:
    """(K, N) polynomials of (3, N) contrasts, of which an imitation is a weighted sum."""
    bounded = (channels - 1) / (np.abs(channels) + 1)
    made: dict[tuple[int, ...], np.ndarray] = {(): np.ones_like(bounded[0])}
    for degree in range(1, _DEGREE + 1):
        for factors in combinations_with_replacement(range(len(bounded)), degree):
            made[factors] = made[factors[:-1]] * bounded[factors[-1]]
    return np.stack(list(made.values()))


def weights_of(design: np.ndarray, image: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """The (K,) weights of `terms` that best imitate (N,) values, each counted by its `trust`."""
    weighted = design * trust
    gram = (weighted @ design.T).astype(float)
    gram += 1e-6 * (np.trace(gram) + 1) / len(gram) * np.eye(len(gram))
    return np.linalg.solve(gram, weighted @ image).astype(np.float32)
