import numpy as np
import pytest
from scipy import ndimage

from fodbids.spaces.filters import box, gaussian


@pytest.mark.parametrize("shape", [(9, 7, 8), (9, 7, 8, 3), (2, 1, 3, 2)])
def test_the_filters_agree_with_scipy(shape):
    image, same = np.random.default_rng(0).random(shape), {"mode": "nearest", "axes": (0, 1, 2)}
    sigmas = np.array([1.4, 0, 2.2])
    blurred = ndimage.gaussian_filter(image, sigmas, truncate=2.5, **same)
    assert np.allclose(gaussian(image, sigmas), blurred, atol=1e-6)
    assert np.allclose(box(image, 5), ndimage.uniform_filter(image, 5, **same), atol=1e-6)
