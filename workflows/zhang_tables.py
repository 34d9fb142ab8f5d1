"""Check Tables 1 and 2 of Zhang et al. on simulated voxels: `python workflows/zhang_tables.py`.

As published: multi-tensor signals, 61 directions, b = 1500, Q-ball ODFs sampled on 755 axes.
Assumed, since the paper is silent: adult diffusivities, equal fractions, order 4 and Descoteaux's
smoothing for Q-ball, thresholds on the ODF scaled to 0-1 (its 0.9 for one fibre, 0.75 for two).
Each figure is a mean over random turns of the voxel, so that no fibre sits on a grid axis.
"""

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel
from dipy.reconst.shm import convert_sh_descoteaux_tournier
from scipy.spatial.transform import Rotation
from scipy.special import eval_legendre

from fodbids.core import harmonics
from fodbids.core.kmeans import SAMPLES, cluster_axes, kmeans_peaks
from fodbids.core.parallel import Workers
from fodbids.core.peaks import find_peaks
from fodbids.core.sphere import axis_angle, hemisphere

B_VALUE, AXIAL, RADIAL = 1500, 1.7e-3, 0.3e-3
GRADIENTS, GRID = hemisphere(61), hemisphere(SAMPLES)
TURNS = Rotation.random(300, rng=0).as_matrix()


def simulate(degrees: list[float], snr: float) -> tuple[np.ndarray, np.ndarray]:
    """(V, 61) signals with Rician noise, and the (V, fibres, 3) true axes."""
    angles = np.radians(degrees)
    flat = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(len(angles))])
    truth = np.einsum("vij,kj->vki", TURNS, flat)
    signal = np.exp(-B_VALUE * (RADIAL + (AXIAL - RADIAL) * (truth @ GRADIENTS.T) ** 2)).mean(1)
    noise = np.random.default_rng(0).normal(0, 1 / snr, (2, *signal.shape))
    return np.hypot(signal + noise[0], noise[1]), truth


def qball(signal: np.ndarray) -> np.ndarray:
    """The paper's Eq. 1."""
    funk_radon = 2 * np.pi * eval_legendre(harmonics.orders(4), 0)
    return signal @ harmonics.fit_matrix(GRADIENTS, 4, smoothing=0.006).T * funk_radon


def csd(signal: np.ndarray) -> np.ndarray:
    """Order-8 fODFs, given the true response."""
    table = gradient_table([0] + [B_VALUE] * 61, bvecs=np.vstack([np.zeros(3), GRADIENTS]))
    model = ConstrainedSphericalDeconvModel(table, (np.array([AXIAL, RADIAL, RADIAL]), 1))
    fit = model.fit(np.column_stack([np.ones(len(signal)), signal]))
    return convert_sh_descoteaux_tournier(fit.shm_coeff)


def published_kmeans(sh: np.ndarray, classes: int, threshold: float) -> np.ndarray:
    """The paper's steps 3 to 5, told the number of classes."""
    draws = np.random.default_rng(0).random((5, classes))
    centroids = []
    for odf in sh @ harmonics.basis(GRID, 4).T:
        size = max(int((odf > odf.min() + threshold * np.ptp(odf)).sum()), 20 * classes)
        centroids.append(cluster_axes(GRID[np.argsort(-odf)[:size]], np.ones(size), draws))
    return np.array(centroids)


def error(truth: np.ndarray, peaks: np.ndarray) -> float:
    """Mean degrees from a true fibre to the nearest peak."""
    return axis_angle(truth[:, :, None], peaks[:, None]).min(2).mean()


def row(*cells: object) -> None:
    texts = (f"{cell:.1f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(texts), "|")


def single_fibre() -> None:
    print("\nOne fibre, Q-ball: error in degrees")
    row("SNR", "grid maximum", "published k-means", "maxima", "kmeans")
    for snr in (np.inf, 30, 10):
        signal, truth = simulate([0], snr)
        sh = qball(signal)
        highest = GRID[(sh @ harmonics.basis(GRID, 4).T).argmax(1), None]
        ours = [method(sh, Workers())[:, :1] for method in (find_peaks, kmeans_peaks)]
        row(snr, *(error(truth, p) for p in (highest, published_kmeans(sh, 1, 0.9), *ours)))


def crossings() -> None:
    print("\nTwo fibres, Q-ball, no noise: crossing angle by the published k-means, told k = 2")
    row("true angle", "threshold 0.7", "0.75", "0.9")
    for angle in (0, 10, 20, 30, 40, 50, 70, 90):
        sh = qball(simulate([0, angle], np.inf)[0])
        found = (published_kmeans(sh, 2, threshold) for threshold in (0.7, 0.75, 0.9))
        row(angle, *(axis_angle(pair[:, 0], pair[:, 1]).mean() for pair in found))


def selected_order() -> None:
    print("\nTwo fibres, SNR 30: error in degrees (voxels with the right number of peaks)")
    row("true angle", "Q-ball maxima", "Q-ball kmeans", "CSD maxima", "CSD kmeans")
    for angle in (0, 20, 30, 40, 50, 70, 90):
        signal, truth = simulate([0, angle], 30)
        odfs = qball(signal), csd(signal)
        cells = []
        for peaks in (
            method(sh, Workers()) for sh in odfs for method in (find_peaks, kmeans_peaks)
        ):
            right = np.mean(peaks.any(2).sum(1) == (2 if angle else 1))
            cells.append(f"{error(truth, peaks):.1f} ({right:.0%})")
        row(angle, *cells)


if __name__ == "__main__":
    single_fibre()
    crossings()
    selected_order()
