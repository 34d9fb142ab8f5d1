"""Whole-brain tracking gives short bundles nearer to their share."""

import numpy as np

from fodbids.core.parallel import Workers
from fodbids.core.peaks import find_peaks
from fodbids.estimators.lobes import fibres_to_sh
from fodbids.settings import TrackSettings
from fodbids.tractography.whole_brain import Tractography


def test_a_short_bundle_gets_more_streamlines_than_its_share_of_the_seeds():
    """Two bundles of one width, 48 and 12 voxels long: a fifth of even seeds lie in the short."""
    mask = np.ones((64, 32, 8), bool)
    white = np.zeros(mask.shape)
    white[8:56, 2:10] = white[26:38, 22:30] = 1
    maps = {"wm": 0.2 + 0.7 * white, "gm": 0.75 - 0.7 * white, "csf": 0.05 + 0 * white}
    maps = {name: values[mask] for name, values in maps.items()}
    sh = np.tile(fibres_to_sh(np.eye(3)[None, :1], np.ones((1, 1))), (mask.size, 1))
    peaks = np.tile(find_peaks(sh[:1], Workers()), (mask.size, 1, 1))
    tracks = Tractography(sh, peaks, mask, np.eye(4), maps, TrackSettings("det", 3000), 0)
    sides = [points[np.cumsum(sizes) - 1, 1] > 16 for points, sizes in tracks.batches(Workers())]
    assert np.concatenate(sides).mean() > 0.27
