"""The field that makes fibre density comparable across a brain and between people.

As in MRtrix3's mtnormalise, a polynomial and one brightness per tissue are fitted
together, so that the field cannot stand in for a tissue. Unlike there, white matter does not set
the scale: an fODF is in units of the scan's own fibres, and would hide a loss that they all share.
"""

import numpy as np
from nibabel.affines import voxel_sizes
from numpy.polynomial import polynomial

from fodbids.core.scan import Gradients, Scan
from fodbids.core.tensor import Tensors, fit_tensors, tensor_shells

_DEGREE = 3  # as in mtnormalise
_SAMPLE = 25_000  # voxels; with 10,000 the scale is uncertain by 1 %
_ROUNDS = 6
_STIFFNESS = 0.1  # a coefficient of 1 costs as much as this many voxels that are off by a factor e
_OUTLYING = 4.685  # Tukey's biweight, in robust standard deviations
# Noise and muscle in a generous mask have a high FA too, but are dark or lie far out.
_INNERMOST, _STRAIGHTEST = 0.25, 0.08  # of the voxels, and of those
_DARKEST = 0.35  # of grey matter's brightness
# The fibres that define the unit must answer to b as white matter does, or the unit would depend on
# the protocol. They are its standard model (Novikov et al. 2019): axons, and the water around them.
_COMPARTMENTS = np.array([[2.2e-3, 0], [1.8e-3, 0.6e-3]])  # axial and radial diffusivity, mm^2/s
_SHARES = (0.65, 0.35)  # of the signal at b=0, as in the densest tracts of an adult
_HEALTHY = 0.385  # such fibres' signal at b=0 over grey matter's, so that white matter is near 1


def bias_field(scan: Scan, density: np.ndarray, noise: float = 0.0) -> np.ndarray:
    """(V,) what to divide a scan's fODFs by, whose integrals are `density`.

    `noise` is the standard deviation in one volume.
    """
    places = np.argwhere(scan.mask)
    grey = _grey_brightness(scan, places)
    away = (((places - places.mean(0)) / (places.std(0) + 1)) ** 2).sum(1)
    inner = _thinned(np.flatnonzero(away <= np.quantile(away, _INNERMOST)), 2 * _SAMPLE)
    b0, tensors = _measure(scan, inner)
    order = np.argsort(-tensors.fa * (b0 > _DARKEST * grey[inner]))
    straightest = order[: 1 + int(_STRAIGHTEST * len(inner))]
    voxels = inner[straightest]
    # The noise floor fills in the signal along the fibres, the more so the higher b is.
    signal = np.sqrt(np.maximum(scan.signal[voxels].astype(float) ** 2 - noise**2, 0))
    fibres = _fibres(signal / grey[voxels, None], tensors.axis[straightest], scan.gradients)
    unit = np.mean(density[voxels] / grey[voxels]) / max(fibres, 1e-6)
    return (grey * max(unit, 1e-30)).astype(np.float32)


def _thinned(voxels: np.ndarray, most: int) -> np.ndarray:
    return voxels[:: len(voxels) // most + 1]


def _measure(scan: Scan, voxels: np.ndarray) -> tuple[np.ndarray, Tensors]:
    """Some voxels' b=0 signal and tensors."""
    signal, gradients = scan.signal[voxels], scan.gradients
    volumes = np.isin(gradients.shells, (0, *tensor_shells(gradients)))
    tensors = fit_tensors(signal[:, volumes], gradients.take(volumes))
    return signal[:, gradients.is_b0].mean(1), tensors


def _grey_brightness(scan: Scan, places: np.ndarray) -> np.ndarray:
    """(V,) the b=0 signal that grey matter would have at each of the voxels' `places`."""
    some = _thinned(np.arange(len(places)), _SAMPLE)
    low, high, sizes = places.min(0), places.max(0) + 1, voxel_sizes(scan.affine)
    step = 2 * sizes / ((high - low) * sizes).max()  # a slab stays thin, so its field stays flat
    axes = [(np.arange(n) - (n - 1) / 2) * size for n, size in zip(high - low, step, strict=True)]
    used = np.indices((_DEGREE + 1,) * 3).sum(0) <= _DEGREE
    x, y, z = (axis[index] for axis, index in zip(axes, (places[some] - low).T, strict=True))
    basis = polynomial.polyvander3d(x, y, z, [_DEGREE] * 3)[:, used.ravel()]
    b0, tensors = _measure(scan, some)
    coefficients = np.zeros(used.shape)
    coefficients[used] = _fit(b0, _tissue_shares(tensors), basis)
    inside = scan.mask[tuple(map(slice, low, high))]
    return np.exp(polynomial.polygrid3d(axes[0], axes[1], axes[2], coefficients)[inside])


def _fit(b0: np.ndarray, shares: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Coefficients of the log of grey matter's brightness, by robust Gauss-Newton steps."""
    logs = np.log(np.maximum(b0, 1e-3 * b0.mean() + 1e-30))
    solid = (1 - shares[:, 2]) ** 2  # fluid pulsates and rings, and bone in the mask passes for it
    found = np.zeros(basis.shape[1] + 2)  # then the log brightness of fibres and of fluid
    found[0] = np.median(logs)
    prior = np.diag(np.r_[1e-9, np.full(len(found) - 1, _STIFFNESS)])
    for done in range(_ROUNDS):
        parts = shares * np.exp([found[-2], 0, found[-1]]) + 1e-9
        mixed = parts.sum(1)
        left = logs - basis @ found[:-2] - np.log(mixed)
        spread = max(1.4826 * np.median(np.abs(left[solid >= np.median(solid)])), 0.02)
        weights = solid * np.maximum(1 - (done > 1) * (left / (_OUTLYING * spread)) ** 2, 0) ** 2
        slopes = np.column_stack([basis, parts[:, ::2] / mixed[:, None]])
        weighted = slopes.T * weights
        found += np.linalg.solve(weighted @ slopes + prior, weighted @ left - prior @ found)
    return found[:-2]


def _tissue_shares(tensors: Tensors) -> np.ndarray:
    """Rough (V, 3) shares of fibres, grey matter and fluid.

    They come from the tensor, which no shading changes. A model's own maps take dark for fluid.
    Fluid is judged against grey matter's diffusivity, since white matter's falls faster with b.
    """
    white = np.interp(tensors.fa, (0.15, 0.4), (0, 1))
    grey = np.quantile(tensors.md, 0.3, weights=1 - white + 1e-9, method="inverted_cdf")
    fluid = np.interp(tensors.md / max(grey, 1e-30), (1, 4), (0, 1))
    return np.column_stack([white * (1 - fluid), (1 - white) * (1 - fluid), fluid])


def _fibres(signal: np.ndarray, axes: np.ndarray, gradients: Gradients) -> float:
    """The mean density of fibres along (V, 3) `axes`, from their signal over grey matter's.

    Fibres are measured by the part of the signal that varies with direction, its order 2. The mean
    over directions would not do, since whatever replaces axons adds to it. Nor would the tensor's
    order 2, which overshoots at high b.
    """
    along = (axes @ gradients.directions.T) ** 2
    healthy = sum(
        _HEALTHY * share * np.exp(-gradients.bvals * (radial + (axial - radial) * along))
        for share, (axial, radial) in zip(_SHARES, _COMPARTMENTS, strict=True)
    )
    across = -along @ gradients.centring() * np.isin(gradients.shells, tensor_shells(gradients))
    return float(np.vdot(across, signal) / max(np.vdot(across, healthy), 1e-30))
