"""A ball of curved, crossing bundles with known ends, after the HARDI 2013 challenge phantom."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from nibabel.affines import from_matvec
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

from fodbids.core import sphere
from fodbids.core.scan import Gradients, Scan
from fodbids.simulation import karimi

_BUNDLES = 20
_GREY = 0.8e-3
_END = 0.08  # Share of a bundle's length that is its seed or target region.


@dataclass(frozen=True, eq=False)
class Bundles:
    """The anatomy of V voxels.

    Attributes
    ----------
    voxels : up to four fascicles each, strongest first, and fluid.
    white : (V,) share of each voxel that `voxels` describes; the rest is grey matter.
    ends : (V,) 2k - 1 in the seed region of bundle k, 2k in its target region, 0 elsewhere.
    """

    mask: np.ndarray
    voxels: karimi.Voxels
    white: np.ndarray
    ends: np.ndarray

    @property
    def peaks(self) -> np.ndarray:
        """(V, 4, 3) true fibre axes, length = volume fraction."""
        return self.voxels.axes * (self.voxels.fractions * self.white[:, None])[..., None]

    def scan(self, gradients: Gradients, snr: float, rng: np.random.Generator) -> Scan:
        """A 2 mm scan with Rician noise; `snr` is that at b=0."""
        white = self.white[:, None]
        clean = white * self.voxels.signal(gradients.bvals, gradients.directions)
        clean += (1 - white) * np.exp(-gradients.bvals * _GREY)
        signal = 1000 * karimi.rician(rng, clean, 1 / snr).astype(np.float32)
        affine = from_matvec(2 * np.eye(3), 1.0 - np.array(self.mask.shape))
        return Scan(signal, self.mask, affine, gradients)


def random_bundles(rng: np.random.Generator, size: int) -> Bundles:
    """Twenty bundles between evenly spread points on the surface of a ball, `size` voxels wide."""
    offsets = np.moveaxis(np.indices((size,) * 3), 0, -1) / (size - 1) * 2 - 1
    mask = np.linalg.norm(offsets, axis=-1) <= 1
    points, time = offsets[mask], np.linspace(0, 1, 200)[:, None]
    poles = sphere.hemisphere(_BUNDLES) @ np.linalg.qr(rng.normal(size=(3, 3)))[0]
    axes, filled, along = [], [], []
    for start, end in zip(poles, -poles[_partners(rng, poles)], strict=True):
        middle = 0.25 * (start + end) + rng.normal(0, 0.25, 3)
        curve = (1 - time) ** 2 * start + 2 * time * (1 - time) * middle + time**2 * end
        distance, nearest = KDTree(curve).query(points)
        axes.append(sphere.unit(np.gradient(curve, axis=0))[nearest])
        share = np.clip((rng.uniform(0.12, 0.2) - distance) * size / 2 + 0.5, 0, 1)
        filled.append(share * (share > 0.25))
        along.append(time[nearest, 0])
    order = np.argsort(-np.array(filled), axis=0, kind="stable")[:4].T
    own = np.arange(len(points))[:, None]
    shares, place = np.array(filled)[order, own], np.array(along)[order, own][:, 0]
    total = shares.sum(1)
    fractions = shares / np.maximum(total, 1e-9)[:, None] * rng.uniform(0.8, 1, own.shape)
    axial, radial = (rng.uniform(*r, _BUNDLES)[order] for r in (karimi.AXIAL, karimi.RADIAL))
    at_end = (np.minimum(place, 1 - place) < _END) & (shares[:, 0] > 0.5)
    return Bundles(
        mask,
        karimi.Voxels(np.array(axes)[order, own], fractions, axial, radial),
        np.minimum(total, 1),
        at_end * (2 * order[:, 0] + 1 + (place > 0.5)),
    )


def random_table(
    rng: np.random.Generator, shells: Sequence[tuple[int, int]], jitter: float = 0.0
) -> Gradients:
    """Six b=0 volumes and (b-value, directions) shells. Jitter comes in steps of 5 s/mm^2."""
    nominal = np.repeat([0, *(b for b, _ in shells)], [6, *(count for _, count in shells)])
    offsets = 5 * np.round(rng.normal(0, jitter / 5, len(nominal))).clip(-4, 4)
    tables = [karimi.Protocol(*shell).random_table(rng) for shell in shells]
    directions = np.vstack([np.zeros((6, 3)), *tables])
    return Gradients(nominal + offsets * (nominal > 0), directions, nominal)


def _partners(rng: np.random.Generator, poles: np.ndarray) -> np.ndarray:
    """A shuffle that takes no pole far, so that every bundle crosses most of the ball."""

    return linear_sum_assignment(rng.normal(0, 0.3, (len(poles),) * 2) - poles @ poles.T)[1]
