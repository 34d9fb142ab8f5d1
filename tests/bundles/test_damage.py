from types import SimpleNamespace

import numpy as np
import pytest

from fodbids.bundles.damage import find_damage
from fodbids.bundles.territory import Expected


@pytest.mark.parametrize(
    ("white", "bare", "cut"), [(0.9, 1, False), (0.9, 4, True), (0.4, 4, False), (0.4, 7, True)]
)
def test_it_takes_more_to_cut_a_bundle_where_grey_matter_may_lie(white, bare, cut):
    """Of ten streamlines, `bare` have no fibres at nodes 45 to 54."""
    voxels = np.zeros((10, 100), int)
    voxels[:bare, 45:55] = 1
    subject = SimpleNamespace(
        bare=np.array([True, False, True]), affine=np.eye(4), mask=np.ones((2, 1, 1), bool)
    )
    shares, seen = np.full(voxels.shape, white), np.ones(voxels.shape, bool)
    points = np.zeros((*voxels.shape, 3))
    expected = Expected(np.zeros(10, int), points, voxels, seen, 0 * voxels, shares, shares)
    assert find_damage(subject, expected, ~seen).stretches == (((45, 54),) if cut else ())
