import numpy as np
import pytest
from dipy.core.geometry import cart2sphere
from dipy.reconst.shm import real_sh_tournier

from fodbids.core import harmonics, sphere


@pytest.mark.parametrize("order", [0, 2, 8, 20])
def test_basis_is_the_mrtrix_basis(order):
    axes = sphere.unit(np.random.default_rng(0).normal(size=(50, 3)))
    _, theta, phi = cart2sphere(*axes.T)
    expected, _, degree = real_sh_tournier(order, theta, phi, legacy=False)
    np.testing.assert_allclose(harmonics.basis(axes, order), expected, atol=1e-9)
    np.testing.assert_array_equal(harmonics.orders(order), degree)


def test_order_of_rounds_down():
    assert [harmonics.order_of(n) for n in (1, 5, 6, 14, 15, 44, 45)] == [0, 0, 2, 2, 4, 6, 8]


def test_fit_matrix_recovers_coefficients():
    axes, sh = sphere.hemisphere(80), np.random.default_rng(0).normal(size=45)
    np.testing.assert_allclose(harmonics.fit_matrix(axes, 8) @ harmonics.basis(axes) @ sh, sh)
