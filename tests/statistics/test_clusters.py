import numpy as np
from nilearn.mass_univariate._utils import calculate_tfce
from scipy import ndimage

from fodbids.statistics.clusters import Enhancement


def test_enhancement_is_nilearns_with_fine_steps_for_each_image_alone():
    rng = np.random.default_rng(0)
    mask = rng.random((9, 10, 8)) < 0.9
    images = 10 * ndimage.gaussian_filter(rng.normal(size=(*mask.shape, 2)), (1, 1, 1, 0))
    images[~mask] = 0
    images /= np.abs(images).max((0, 1, 2)) / 3
    faces, step = ndimage.generate_binary_structure(3, 1), 0.01
    theirs = step * np.abs(calculate_tfce(images, faces, dh=step))[mask].T.ravel()
    ours = Enhancement(np.asfortranarray(mask))(images[mask].T.ravel())
    np.testing.assert_allclose(ours, theirs, rtol=0.04, atol=0.02)
