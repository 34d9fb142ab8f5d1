"""Take fine detail from the neighbours along each fibre, as far as the scan shows that it helps.

The networks learned from simulation how far to trust a voxel's own detail, and on real tissue they
often trust it too much. So parts of the scan are fitted again without some of their volumes. The
share that is taken from the neighbours is the one that predicts those volumes best.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fodbids.core.calibration import Calibration
from fodbids.core.parallel import ONE_THREAD, Workers
from fodbids.core.scan import Scan
from fodbids.core.shells import distinct_axes
from fodbids.estimators.deep.evidence import DEGREE, Evidence, gather_evidence, order_sizes
from fodbids.estimators.deep.stages import Neighbourhood, expected_fod

# Each trial takes a ball of voxels this many standard deviations from the middle of the mask. Each
# leaves out other volumes: a real volume has errors of its own, which must average out.
_CENTRES = 0.8 * np.vstack([np.eye(3), -np.eye(3)])
_BALL = 2000  # voxels; about the size of a block in training
_TIES = 1.000001  # keeps equally distant voxels together, however the image is stored
_ROUNDING = 1e-5  # of the b=0 response; a smaller signal is no evidence
_FEWEST_AXES = 12  # with fewer, the signal shows too little of order 4 to judge it


def pooled(evidence: Evidence, fod: np.ndarray, share: float, workers: Workers) -> np.ndarray:
    """(V, 45) fODFs that take `share` of order 4 from the neighbours, and keep the orders below.

    The networks leave an order weak where they are unsure of it. So a higher order's share is
    greater, by as much as its power falls short of order 4's.
    """
    if not share:
        return fod
    context, out = Neighbourhood.of(evidence, fod, workers), np.empty_like(fod)

    def work(part: slice) -> None:
        own, along = fod[part], context.along(part, evidence.neighbours.near)
        along *= np.clip(own[:, :1] / np.maximum(along[:, :1], 1e-9), 0, 1)  # CSF gains no fibres
        power = order_sizes(own) ** 2
        shares = np.clip(share * power[:, 2:3] / (power + 1e-20), share, 1)
        shares[:, :2] = 0
        out[part] = own + shares[:, DEGREE // 2] * (along - own)

    workers.map(work, len(fod))
    return out


def tested_share(
    scan: Scan, calibration: Calibration, arrays: Mapping[str, np.ndarray], workers: Workers
) -> float:
    """The share for `pooled` that predicts unseen volumes best, less its standard error.

    It lies between 0 and the model's `pooling`. A model without that takes none.
    """
    gradients, most = scan.gradients, float(arrays.get("pooling", 0))
    weighted = np.flatnonzero(~gradients.is_b0)
    if not most or len(distinct_axes(gradients.directions[weighted])) < _FEWEST_AXES:
        return 0.0
    keys = (*np.abs(gradients.directions[weighted]).T, gradients.shells[weighted])
    weighted = weighted[np.lexsort(keys)]  # every sixth is then spread over shells and directions
    places = np.argwhere(scan.mask) @ scan.affine[:3, :3].T
    centres = places.mean(0) + _CENTRES * places.std(0)

    def trial(part: slice) -> np.ndarray:
        ball = _nearest(scan, np.square(places - centres[part]).sum(1))
        return _predictions(ball, calibration, arrays, weighted[part.start :: len(centres)])

    *terms, measured = np.hstack(workers.map(trial, len(centres), 1))
    if np.sum(np.abs(measured) > _ROUNDING * calibration.white[0, 0]) <= len(terms):
        return 0.0
    inverse = np.linalg.pinv(np.transpose(terms))
    *_, gain, share = fitted = inverse @ measured
    error = np.linalg.norm(inverse[-1]) * np.sqrt(np.mean((measured - fitted @ terms) ** 2))
    return round(min(float((share - error) / gain), most), 3) if share > error and gain > 0 else 0.0


def _nearest(scan: Scan, distances: np.ndarray) -> Scan:
    """The voxels whose (V,) `distances` are least, on a grid that just holds them."""
    inside = distances <= _TIES * np.quantile(distances, min(_BALL / len(distances), 1))
    voxels = np.argwhere(scan.mask)[inside]
    mask = np.zeros(np.ptp(voxels, axis=0) + 1, bool)
    mask[tuple((voxels - voxels.min(0)).T)] = True
    return replace(scan, signal=scan.signal[inside], mask=mask)


def _predictions(
    scan: Scan, calibration: Calibration, arrays: Mapping[str, np.ndarray], unseen: np.ndarray
) -> np.ndarray:
    """Five rows over the fibrous voxels and the `unseen` volumes, from a fit to the other volumes.

    They are the signals of order 2, of the orders above 4, of order 4, and of what pooling adds to
    order 4; then the measured signal. Each order gets a gain of its own, since a response function
    is blunter than a fibre.
    """
    gradients = scan.gradients
    seen = np.setdiff1d(np.arange(len(gradients.bvals)), unseen)
    evidence = gather_evidence(scan.take(seen), calibration, ONE_THREAD)
    fod = expected_fod(evidence, arrays, ONE_THREAD)
    added = pooled(evidence, fod, 1, ONE_THREAD) - fod
    terms = [fod * (DEGREE == 2), fod * (DEGREE > 4), fod * (DEGREE == 4), added * (DEGREE == 4)]
    centring = gradients.centring()[:, unseen]
    to_signal = calibration.convolution(gradients).T @ centring
    rows = np.array([*(term @ to_signal for term in terms), scan.signal @ centring])
    return (rows / evidence.scale[:, None])[:, evidence.fibrous(fod)].reshape(len(rows), -1)
