import numpy as np
from scipy.spatial.transform import Rotation

from fodbids.core import harmonics
from fodbids.core.parallel import Workers
from fodbids.core.peaks import find_peaks
from fodbids.core.sphere import axis_angle, unit
from fodbids.estimators.deep.evidence import DEGREE
from fodbids.estimators.deep.frames import Frames
from fodbids.estimators.deep.neighbours import AXES, Neighbours
from fodbids.estimators.deep.sharpening import Restraint, Sharpening, sharpen


def lobes(axes, weights, blur=0.02):
    taper = np.exp(-np.reshape(blur, (-1, 1)) * DEGREE * (DEGREE + 1))
    return (np.array(weights) @ (harmonics.basis(axes) * taper)).astype(np.float32)


def test_frames_remove_orientation_and_give_it_back():
    axes = unit(np.array([[0, 0, 1.0], [1, 0, 0.6], [0.3, 1, 0.4]]))
    turns = Rotation.random(20, rng=0).as_matrix()
    sh = lobes(axes @ turns, [1, 0.6, 0.3], 0.04)
    frames = Frames.of(sh, sh @ harmonics.basis(AXES).T.astype(np.float32))
    (local,) = frames.to_local([sh])
    assert local.std(1).max() < 0.1 * sh.std(0).max()
    np.testing.assert_allclose(frames.to_world(local), sh, atol=1e-5)


def test_means_match_a_naive_sum():
    rng = np.random.default_rng(0)
    mask, affine = rng.random((6, 5, 4)) < 0.7, np.diag([2, 2, 3, 1.0])
    voxels = np.argwhere(mask)
    values = rng.normal(size=(len(voxels), 64)).astype(np.float32)
    neighbours = Neighbours.of(mask, affine, values)
    offsets = voxels[:, None] - voxels
    adjacent, world = np.abs(offsets).max(2) == 1, offsets * [1, 1, 1.5]
    squared = (world**2).sum(2)
    plain = adjacent * np.exp(-squared / 2)
    np.testing.assert_allclose(
        neighbours.mean(values, slice(None)), plain @ values / plain.sum(1)[:, None], atol=0.01
    )
    across = squared[..., None] - (world @ AXES.T) ** 2
    along = adjacent[..., None] * np.exp(-across / 0.4 - squared[..., None] / 6)
    along += 1e-3 * np.eye(len(voxels))[..., None]
    np.testing.assert_allclose(
        neighbours.along(values, slice(None), neighbours.near),
        (along * values).sum(1) / along.sum(1),
        atol=1e-4,
    )


def test_sharpening_lifts_a_smeared_lobe_in_place():
    axes = unit(np.array([[0.2, 0.1, 1.0], [1, 0.3, -0.2]]))
    fod = lobes(axes, [0.7, 0.3], [0.025, 0.06])[None]
    sharp = sharpen(fod, Sharpening(0.01, 0.01, 2, 10, 1), Workers())
    before, after = (find_peaks(sh, Workers(), 2, 0.05)[0] for sh in (fod, sharp))
    ratios = [np.divide(*np.linalg.norm(peaks, axis=1)[::-1]) for peaks in (before, after)]
    assert abs(ratios[1] - 3 / 7) < abs(ratios[0] - 3 / 7)
    assert axis_angle(after, axes).max() < 3
    np.testing.assert_allclose(sharp[:, 0], fod[:, 0], rtol=1e-5)


def test_only_smeared_fods_are_sharpened_and_faint_ones_fade():
    axes = unit(np.array([[0.2, 0.1, 1.0]]))
    fod = np.stack([lobes(axes, [1], 0), lobes(axes, [1], 0.05), lobes(axes, [0.01], 0)])
    sharp = sharpen(fod, Sharpening(0.03, 0.012, 3, 14, 1), Workers())
    crisp, smeared, faint = Restraint(0.015, 1, 0.05).apply(fod, sharp.copy())
    np.testing.assert_allclose(crisp, lobes(axes, [1], 0.015), atol=3e-3)
    np.testing.assert_allclose(smeared, np.r_[fod[1, :6], sharp[1, 6:]], atol=3e-3)
    assert 0 < faint[0] < 0.05 * fod[2, 0]
