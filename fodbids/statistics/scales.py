"""Profiles at several scales, so that a faint but long effect is found as well as a sharp one."""

from collections.abc import Iterable

import numpy as np
from scipy import ndimage

SCALES = (0, 0.1, 0.3, 1)
"""Full widths at half maximum, as shares of a tract. 0 is the node itself, and 1 the mean."""

_SIGMAS_IN_FWHM = 2.355


def at_scales(values: np.ndarray, tracts: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """(scans, measures, places) values as (scans, tests) of all `SCALES`.

    Also gives the test that each of the (scales, measures * places) is. `tracts` hold the numbers
    of their places in order. A scan has a tract's mean if it has half of its nodes.
    """
    scans, measures, places = values.shape
    tests = np.tile(np.arange(measures * places).reshape(measures, places), (len(SCALES), 1, 1))
    parts, count = [values.reshape(scans, -1)], measures * places
    for nodes in tracts:
        present = np.isfinite(own := values[..., nodes].astype(float))
        # A gap is filled from the scan's other nodes by way of the mean profile, lest the
        # profile's own shape pass for a difference between those with and without it.
        usual = np.where(present, own, 0).sum(0) / present.sum(0).clip(1)
        apart = np.where(present, own - usual, 0)
        for step, scale in enumerate(SCALES[1:], 1):
            kernel = _kernel(len(nodes), scale)
            weight = present @ kernel
            with np.errstate(invalid="ignore", divide="ignore"):
                smooth = apart @ kernel / weight + usual @ kernel / (present.any(0) @ kernel)
            smooth[~present if scale < 1 else weight < weight.max(0) / 2] = np.nan
            tests[step][:, nodes] = count + np.arange(smooth[0].size).reshape(measures, -1)
            parts.append(smooth.reshape(scans, -1).astype(values.dtype))
            count += smooth[0].size
    return np.hstack(parts), tests.reshape(len(SCALES), -1)


def _kernel(nodes: int, scale: float) -> np.ndarray:
    if scale == 1:
        return np.ones((nodes, 1))
    return ndimage.gaussian_filter1d(np.eye(nodes), scale * nodes / _SIGMAS_IN_FWHM)
