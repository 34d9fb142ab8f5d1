from dataclasses import replace

import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from fodbids.core.parallel import Workers
from fodbids.core.peaks import find_peaks
from fodbids.core.sphere import axis_angle, unit
from fodbids.errors import InputError
from fodbids.estimators.lobes import fibres_to_sh
from fodbids.tractography.tracking import METHODS, default_rules, track

TILT = Rotation.from_euler("xyz", [20, -30, 40], degrees=True).as_matrix()
OBLIQUE = from_matvec(TILT @ np.diag([-1.0, 1.5, 3.0]), [80, -120, 40])
every_method = pytest.mark.parametrize("method", METHODS)


def streamlines(mask, axes, method, affine=OBLIQUE, count=300, seed=0, threads=1, **more):
    """Track through equal fibres on (K, 3) or (V, K, 3) world axes."""
    axes = np.broadcast_to(axes, (mask.sum(), *np.shape(axes)[-2:]))
    sh = fibres_to_sh(axes, np.full(axes.shape[:2], 0.5))
    more |= {"method": method, "count": count, "seed": seed, "workers": Workers(threads)}
    batches = track(sh, find_peaks(sh, Workers()), mask, affine, **more)
    return [line for points, sizes in batches for line in np.split(points, np.cumsum(sizes)[:-1])]


@every_method
def test_streamlines_cross_in_world_directions_and_stay_in_the_mask(method):
    mask = np.ones((30, 20, 10), bool)
    mask[12:15, 8:11, 4:6] = False
    axes = unit(np.array([[1.0, 0.5, 0.2], [-0.4, 1.0, 0.3]]))
    lines = streamlines(mask, axes, method)
    assert len(lines) == 300
    angles = axis_angle(np.array([line[-1] - line[0] for line in lines])[:, None], axes)
    assert angles.min(1).max() < (10 if method == "prob" else 1)
    assert 0.3 < angles.argmin(1).mean() < 0.7
    steps = np.concatenate([np.linalg.norm(np.diff(line, axis=0), axis=1) for line in lines])
    assert steps == pytest.approx(0.5, abs=1e-3)
    voxels = np.rint(apply_affine(np.linalg.inv(OBLIQUE), np.vstack(lines))).astype(int)
    assert voxels.min() >= 0 and mask[tuple(voxels.T)].all()


@pytest.mark.parametrize("method", ["eudx", "det"])
def test_a_bend_in_one_slice_is_followed_without_drift(method):
    offsets = np.moveaxis(np.indices((31, 16, 1)), 0, -1) - [15, 0, 0]
    radius = np.linalg.norm(offsets, axis=-1)
    mask = (radius > 4) & (radius < 14)
    axes = unit(np.cross(offsets[mask], [0, 0, 1.0]))[:, None]
    lines = streamlines(mask, axes, method, affine=from_matvec(np.eye(3), [-15, 0, 0]))
    whole = [line for line in lines if line[0, 0] * line[-1, 0] < 0 and line[[0, -1], 1].max() < 1]
    assert len(whole) > 200
    assert np.median([np.ptp(np.linalg.norm(line, axis=1)) for line in whole]) < 0.1


@pytest.mark.parametrize(("degrees", "followed"), [(30, True), (65, False)])
def test_det_stops_where_fibres_turn_too_sharply_in_one_step(degrees, followed):
    mask, turn = np.ones((16, 30, 3), bool), np.radians(degrees)
    beyond = np.argwhere(mask)[:, :1] >= 8
    axes = np.where(beyond, [np.cos(turn), np.sin(turn), 0], [1.0, 0, 0])[:, None]
    rules = replace(default_rules(mask, np.eye(4)), step=1.5, min_length=3)
    lines = streamlines(mask, axes, "det", affine=np.eye(4), rules=rules)
    across = np.mean([line[:, 0].min() < 5 and line[:, 0].max() > 10 for line in lines])
    assert across > 0.5 if followed else across < 0.02


@every_method
def test_the_seed_alone_decides_the_result(method):
    mask = np.ones((20, 12, 6), bool)
    one, three, other = (
        np.vstack(streamlines(mask, TILT.T[:2], method, count=1500, seed=seed, threads=threads))
        for seed, threads in ((0, 1), (0, 3), (1, 1))
    )
    assert np.array_equal(one, three) and not np.array_equal(one, other)


@every_method
def test_tracking_gives_up_when_nothing_is_long_or_strong_enough(method):
    slab = np.ones((30, 30, 1), bool)
    assert streamlines(slab, TILT.T[2:], method, count=10**9) == []
    strict = replace(default_rules(slab, OBLIQUE), cutoff=50)
    assert streamlines(slab, TILT.T[:1], method, count=10**9, rules=strict) == []


def test_the_first_streamlines_are_a_fair_sample():
    mask = np.ones((20, 36, 6), bool)
    lines = streamlines(mask, np.eye(3)[:1], "det", affine=np.eye(4), count=3000)
    across = np.array([line[0, 1] for line in lines])
    assert np.ptp(across[:30]) > 24 and abs(np.corrcoef(across[1:], across[:-1])[0, 1]) < 0.1
    assert max(np.ptp(line[:, 1:], axis=0).max() for line in lines) < 0.05


def test_seeds_can_be_confined():
    mask, seeds = np.ones((20, 8, 8), bool), np.zeros((20, 8, 8), bool)
    seeds[10, 2, 5] = True
    lines = streamlines(mask, TILT.T[:1], "det", seeds=seeds[mask])
    voxels = apply_affine(np.linalg.inv(OBLIQUE), np.vstack(lines))
    assert np.abs(voxels[:, 1:] - [2, 5]).max() < 0.51 and np.ptp(voxels[:, 0]) > 19


def test_an_unknown_method_is_refused():
    with pytest.raises(InputError, match="eudx, det, prob"):
        streamlines(np.ones((2, 2, 2), bool), TILT.T[:1], "fact")
