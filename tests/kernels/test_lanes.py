import os
import subprocess
import sys
from math import sqrt

import numpy as np
import pytest

from fodbids.core.ascent import climb, sh_to_tensor
from fodbids.core.sphere import unit
from fodbids.estimators.lobes import fibres_to_sh
from fodbids.kernels import lanes, njit

RNG = np.random.default_rng(0)


@njit
def formula(a, b):
    chosen = lanes.where((a > b) & ~(a >= 1) | (b == 2), -a / 3, max(a, b) * min(a, 0.5))
    chosen += sqrt(a * a + 1) - b
    return chosen


@njit
def in_lanes(rows):
    values = lanes.by_row(rows)
    values[2] = formula(values[0], values[1])
    return lanes.total(values[2]), lanes.some(values[1] == 2), lanes.some(values[1] < -9)


@njit
def copied(source, target):
    for row in range(len(source)):
        for column in range(0, target.shape[1], lanes.COUNT):
            lanes.store(target, row, column, lanes.load(source, row, column))


@njit
def transposed(source, target):
    for row in range(0, len(source), lanes.COUNT):
        for column in range(0, source.shape[1], lanes.COUNT):
            lanes.transpose(source, (row, column), target, (column, row))


@njit
def climbed(tensors, order, found, room):
    tensor, way, work = lanes.by_row(tensors), lanes.by_row(found), lanes.by_row(room)
    way[0], way[1], way[2], way[3] = climb(tensor, order, way[0], way[1], way[2], 1e-3, work)


def test_lanes_compute_what_numbers_do():
    rows = RNG.normal(size=(3, lanes.COUNT)).astype(np.float32)
    rows[1, -1] = 2
    expected = [formula(a, b) for a, b in zip(rows[0], rows[1], strict=True)]
    assert in_lanes(rows) == (pytest.approx(sum(expected), 1e-5), True, False)
    assert rows[2] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(("order", "count"), [(8, 45), (4, 15)])
def test_each_lane_climbs_as_far_as_it_needs(order, count):
    axes = unit(RNG.normal(size=(lanes.COUNT, 3)))
    tensors = fibres_to_sh(axes[:, None], np.ones((len(axes), 1)))[:, :count] @ sh_to_tensor(order)
    tensors[-1] = 0
    starts = unit(axes + np.linspace(0, 0.4, len(axes))[:, None] * np.cross(axes, [0, 0, 1]))
    found, columns = np.zeros((4, len(axes)), np.float32), tensors.T.astype(np.float32, order="C")
    found[:3] = starts.T
    climbed(columns, order, found, columns.copy())
    np.testing.assert_allclose(found[:3, :-1].T, axes[:-1], atol=1e-4)
    assert found[3, 0] > 0 and found[3] == pytest.approx([found[3, 0]] * 15 + [0], 1e-4)


@pytest.mark.parametrize(("given", "wanted"), [(3, 20), (45, 45), (45, 17), (32, 48)])
def test_loads_and_stores_stop_at_the_end_of_a_row(given, wanted):
    source, target = RNG.random((7, given), np.float32), np.full((9, wanted), -1, np.float32)
    copied(source, target)
    assert np.array_equal(target[:7], np.pad(source, ((0, 0), (0, 48)))[:, :wanted])
    assert (target[7:] == -1).all()


@pytest.mark.parametrize("shape", [(16, 16), (37, 45), (1, 3)])
def test_squares_may_overhang(shape):
    source = RNG.random(shape, np.float32)
    room = np.full((shape[1] + 16, shape[0]), -1, np.float32)
    transposed(source, room[: shape[1]])
    assert np.array_equal(room[: shape[1]], source.T) and (room[shape[1] :] == -1).all()


def test_other_matrices_are_refused():
    with pytest.raises(TypeError, match="contiguous float32"):
        copied(np.zeros((2, 16)), np.zeros((2, 16), np.float32))


def test_the_same_holds_on_a_processor_without_masks():
    words = [sys.executable, "-m", "pytest", "-q", __file__, "-k", "not without_masks"]
    plain = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    done = subprocess.run(words, env=plain, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
