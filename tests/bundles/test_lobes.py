import numpy as np
import pytest

from fodbids.bundles.lobes import lobe_densities, nearest_axes
from fodbids.core import harmonics
from fodbids.core.sphere import unit


def test_crossing_fibres_each_get_their_own_density():
    axes, order = unit(np.array([[1.0, 0.4, 0.3], [-0.2, 1, 0.5]])), harmonics.orders(8)
    lobes = harmonics.basis(axes) * np.exp(-0.04 * order * (order + 1))
    sh = np.array([[0.6, 0.3], [0.2, 0.7]]) @ lobes
    beside = nearest_axes(unit(axes + 0.1))
    found = lobe_densities(sh, np.array([1, 1, 0, 0]), np.tile(beside, 2))
    assert found == pytest.approx([0.2, 0.7, 0.6, 0.3], abs=0.03)
