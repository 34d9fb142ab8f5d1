"""Take the noise out of a scan's signal, and the floor that it leaves in magnitude images.

Nearby voxels share a few principal components. The rest follow the law of Marchenko and Pastur,
which gives the noise level (MP-PCA; Veraart et al. 2016). A window that slides, as in
`correction.cleaning`, takes minutes. Here the voxels are cut into compact groups in a few ways, and
the results are averaged. Components are kept whole or dropped: shrinking them lowers anisotropy.
"""

import numpy as np
from nibabel.affines import apply_affine
from scipy.spatial.transform import Rotation
from scipy.special import hyp1f1

from fodbids.core.parallel import Workers
from fodbids.core.scan import Scan

_GROUP = 300  # voxels, or twice the volumes if that is more
_FEWEST = 30  # voxels that tell noise from signal
_CUTS = Rotation.from_rotvec([[0, 0, 0], [0.5, 0.6, 0.3], [-0.6, 0.3, 0.7]]).as_matrix()
_TRUE = np.linspace(0, 50, 5001)  # signals in units of the noise
_MAGNITUDES = np.sqrt(np.pi / 2) * hyp1f1(-0.5, 1, -(_TRUE**2) / 2)
_FLOOR = np.interp(_TRUE, _MAGNITUDES, _MAGNITUDES - _TRUE)  # in a magnitude of each of those sizes
_FAINTEST = 0.25  # of the noise: a fainter signal is not told from none


def denoise(scan: Scan, workers: Workers) -> tuple[np.ndarray, np.ndarray]:
    """The (V, N) signal with less noise, and the (V,) standard deviation that the noise had."""
    count, volumes = scan.signal.shape
    if count < _FEWEST:
        return scan.signal, np.zeros(count, np.float32)
    signal, noise = np.zeros_like(scan.signal), np.zeros(count, np.float32)
    places = apply_affine(scan.affine, np.argwhere(scan.mask))
    for cut in _CUTS:
        groups = _compact(places @ cut, np.arange(count), count // max(_GROUP, 2 * volumes))

        def work(part: slice, groups: list[np.ndarray] = groups) -> None:
            for voxels in groups[part]:
                cleaned, level = _project(scan.signal[voxels].astype(np.float64))
                signal[voxels] += cleaned / len(_CUTS)
                noise[voxels] += level / len(_CUTS)

        workers.share(work, len(groups))
    return signal, noise


def without_floor(signal: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The true signals whose mean Rician magnitudes are the (B, N) `signal`, given (B,) noise."""
    level = np.maximum(noise, 1e-30)[:, None].astype(np.float64)
    rows = (signal / (level * _TRUE[1]) + 0.5).clip(0, len(_FLOOR) - 1).astype(int)
    return np.maximum(signal - level * _FLOOR[rows], _FAINTEST * level)


def _compact(places: np.ndarray, voxels: np.ndarray, count: int) -> list[np.ndarray]:
    """`count` groups of equal size, by cutting across the longest side again and again."""
    if count <= 1:
        return [voxels]
    own = places[voxels]
    order = voxels[np.argsort(own[:, own.var(0).argmax()], kind="stable")]
    first, second = np.split(order, [len(order) * (count // 2) // count])
    return _compact(places, first, count // 2) + _compact(places, second, count - count // 2)


def _project(signal: np.ndarray) -> tuple[np.ndarray, float]:
    """A group's (B, N) signal without the components that are noise, and its noise level."""
    mean = signal.mean(0)
    centred = signal - mean
    small, large = sorted((len(signal) - 1, signal.shape[1]))
    powers, axes = np.linalg.eigh(centred.T @ centred / large)
    powers, axes = np.maximum(powers[-small:], 1e-30), axes[:, -small:]
    # The weakest components are noise for as long as they spread no wider than noise would.
    counts = np.arange(1, small + 1)
    rest = large - small + counts
    means = powers.cumsum() / counts
    last = np.flatnonzero(powers - powers[0] <= 4 * np.sqrt(counts / rest) * means)[-1]
    variance = means[last] * large / rest[last]
    kept = axes[:, powers > variance * (1 + np.sqrt(small / large)) ** 2]
    return mean + centred @ kept @ kept.T, float(np.sqrt(variance))
