from types import SimpleNamespace

import numpy as np
from scipy.spatial.transform import Rotation

from fodbids.core import harmonics
from fodbids.core.parallel import Workers
from fodbids.core.peaks import find_peaks
from fodbids.core.sphere import axis_angle, unit
from fodbids.estimators.deep.earlier import Consensus, Restraint
from fodbids.estimators.deep.evidence import DEGREE
from fodbids.estimators.deep.frames import Frames
from fodbids.estimators.deep.neighbours import AXES, Neighbours
from fodbids.estimators.deep.sharpening import Sharpening, sharpen, sharpened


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


def test_every_fod_is_sharpened_above_order_4_alone():
    axes = unit(np.array([[0.2, 0.1, 1.0]]))
    fod = np.stack([lobes(axes, [weight], 0.05) for weight in (1, 0.05)]).astype(np.float32)
    model = {"sharpening": [0.01, 0.005, 3, 14, 1], "faint": 0.05}
    out = sharpened(fod, {name: np.array(value) for name, value in model.items()}, Workers())
    np.testing.assert_allclose(out[:, :15], fod[:, :15] * [[1], [0.5]], rtol=0.01, atol=1e-6)
    assert np.linalg.norm(out[0, 15:]) > 2 * np.linalg.norm(fod[0, 15:])


def test_only_smeared_fods_are_sharpened_and_faint_ones_fade():
    axes = unit(np.array([[0.2, 0.1, 1.0]]))
    shapes = [(1, 0), (1, 0.05), (0.01, 0), (0.1, 0), (0.1, 0)]
    fod = np.stack([lobes(axes, [weight], blur) for weight, blur in shapes])
    sharp = sharpen(fod, Sharpening(0.03, 0.012, 3, 14, 1), Workers())
    brightness = np.array([1, 1, 1, 0.5, 4])
    crisp, smeared, *faint = Restraint(0.015, 1, 0.05).apply(fod, sharp.copy(), brightness)
    np.testing.assert_allclose(crisp, lobes(axes, [1], 0.015), atol=3e-3)
    np.testing.assert_allclose(
        smeared, np.r_[lobes(axes, [1], 0.065)[:15], sharp[1, 15:]], atol=3e-3
    )
    np.testing.assert_allclose(np.array(faint)[:, 0] / fod[2:, 0], [1 / 26, 0.8, 0.2], rtol=1e-3)


def test_consensus_steadies_the_detail_of_smeared_fods_alone():
    mask, axes = np.ones((5, 5, 5), bool), unit(np.array([[0.2, 0.1, 1.0]]))
    noise = np.random.default_rng(0).normal(0, 0.01, (125, 45)) * (DEGREE > 2)
    fod = (lobes(axes, [1], 0.05) + noise).astype(np.float32)
    fod[0] = lobes(axes, [1], 0)
    neighbours = Neighbours.of(mask, np.eye(4), np.zeros((125, 5)))
    evidence = SimpleNamespace(
        neighbours=neighbours, scale=np.ones(125), fibrous=lambda _: np.arange(125) != 1
    )
    pooled, implied = (Consensus(*c).apply(evidence, fod, Workers()) for c in ((0.5, 0), (0, 2)))
    for steadied in (pooled, implied):
        np.testing.assert_array_equal(steadied[:2], fod[:2])
        np.testing.assert_array_equal(steadied[:, :6], fod[:, :6])
    assert 0.45 < pooled[40:, 6:].std(0).mean() / fod[40:, 6:].std(0).mean() < 0.6
    added, fibre = (implied - fod)[60], lobes(axes, [1], 0) * (DEGREE == 4)
    assert added @ fibre > 0.999 * np.linalg.norm(added) * np.linalg.norm(fibre) > 0
