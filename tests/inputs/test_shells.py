import json
import re

import numpy as np
import pytest

from fodbids.core.sphere import axis_angle, hemisphere, unit
from fodbids.errors import InputError
from fodbids.inputs.reading.scans import ReadSettings
from fodbids.inputs.reading.selection import select


def table(*shells):
    bvals = np.concatenate([[0.0], *(np.full(count, float(b)) for b, count in shells)])
    return bvals, np.vstack([np.zeros(3), *(hemisphere(count) for _, count in shells)])


def test_all_shells_are_used_and_jitter_is_kept():
    bvals, directions = table((1000, 60), (2000, 60), (3000, 20))
    bvals[1:] += np.random.default_rng(0).choice([-15, -10, 0, 5, 20], 140)
    selection = select(bvals, directions)
    assert selection.gradients.weighted_shells == (1000, 2000, 3000)
    assert selection.single_shell == 2000
    np.testing.assert_array_equal(selection.gradients.bvals, bvals)


def test_requested_shell_takes_volumes_within_the_tolerance():
    bvals, directions = table((1000, 40), (2000, 30))
    bvals[1:11] = 985
    assert len(select(bvals, directions, wanted=[1000]).volumes) == 41
    assert len(select(bvals, directions, wanted=[0, 1000], tolerance=10).volumes) == 31
    with pytest.raises(InputError, match=r"b=1500.*b=1000 \(40 directions\), b=2000"):
        select(bvals, directions, wanted=[1500])


def test_tiny_shell_is_listed_but_only_used_on_request():
    bvals, directions = table((200, 3), (1000, 30))
    selection = select(bvals, directions)
    assert selection.gradients.weighted_shells == (1000,)
    assert [(row["BValue"], row["Used"]) for row in selection.rows[1:]] == [(200, 0), (1000, 1)]
    assert "best sampled" in selection.rows[2]["Note"]
    assert select(bvals, directions, wanted=[200, 1000]).gradients.weighted_shells == (200, 1000)


@pytest.mark.parametrize("radius", [np.sqrt(13), 5])
@pytest.mark.parametrize("half", [False, True])
def test_q_space_grid_is_taken_whole_in_bands(radius, half):
    q = np.indices((11, 11, 11)).reshape(3, -1).T - 5
    q = q[: len(q) // 2 + 1] if half else q
    q = q[(q**2).sum(1) <= radius**2 + 0.01]
    selection = select(4000 * (q**2).sum(1) / radius**2, unit(q))
    assert len(selection.volumes) == len(q) and not selection.gradients.shelled
    assert min(row["Directions"] for row in selection.rows[1:]) >= 12
    assert not selection.warnings


def test_ramp_of_b_values_is_no_shell():
    bvals, directions = table((1000, 60))
    bvals[1:] = np.linspace(300, 3000, 60)
    assert not select(bvals, directions).gradients.shelled


def test_cube_is_taken_whole_and_its_shell_on_request():
    bvals, directions = table((1000, 30), (1000, 35))
    bvals[31:] /= np.abs(directions[31:]).max(1) ** 2
    whole = select(bvals, directions).gradients
    assert len(whole.bvals) == 66 and not whole.shelled
    inner = select(bvals, directions, wanted=[1000], tolerance=10).gradients
    assert inner.shelled and inner.weighted_shells == (1000,)


@pytest.mark.parametrize("count", [6, 11, 12])
def test_few_directions_are_taken_with_a_warning(count):
    warnings = select(*table((1000, count))).warnings
    assert any("crossing fibres cannot be measured" in text for text in warnings) == (count < 12)


@pytest.mark.parametrize(
    "shells",
    [
        [(b, 30) for b in range(500, 5500, 500)],
        [*((b, 3) for b in range(100, 800, 100)), (1500, 64)],
    ],
)
def test_many_shells_are_not_taken_for_a_grid(shells):
    assert select(*table(*shells)).single_shell == shells[-1][0]


def test_repeats_and_opposites_count_once():
    bvals, directions = table((1000, 30))
    directions[1:] = np.vstack([hemisphere(5), -hemisphere(5), unit(hemisphere(5) + 0.005)] * 2)
    with pytest.raises(InputError, match=r"at least 6 .* \(5 directions\)"):
        select(bvals, directions)


def test_directions_in_a_plane_are_refused():
    bvals, directions = table((1000, 20))
    angles = np.arange(20) * np.pi / 20
    directions[1:] = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    with pytest.raises(InputError, match="in a plane"):
        select(bvals, directions)


@pytest.mark.parametrize(("count", "order"), [(12, 2), (20, 4), (32, 6), (64, 8)])
def test_directions_are_reported_against_order(count, order):
    selection = select(*table((1000, count)))
    assert selection.rows[1]["Order"] == order
    assert any(f"up to order {order}" in text for text in selection.warnings) == (order < 8)


def test_trace_image_is_in_neither_shell_nor_references(stored):
    stored.bvecs[-1] = 0
    loaded = stored.read()
    assert loaded.scan.signal.shape[1] == 33 and loaded.scan.gradients.is_b0.sum() == 2
    assert loaded.qc["TraceVolumes"] == [33]
    assert any("trace" in warning for warning in loaded.warnings)


def test_one_b0_threshold_is_applied_and_recorded(stored):
    stored.bvals[:2], stored.bvecs[:2] = 60, [1, 0, 0]
    with pytest.raises(InputError, match="no b=0 volume.*60.*--b0-threshold"):
        stored.read()
    loaded = stored.read(b0_threshold=70)
    assert loaded.scan.gradients.is_b0.sum() == 2
    assert json.loads(json.dumps(loaded.qc, allow_nan=False))["B0Threshold"] == 70


def test_down_sampling_keeps_spread_directions_with_their_signal(store):
    stored = store(shells=((1000, 60), (2000, 60)))
    scan = stored.read(directions=15).scan
    assert np.unique(scan.gradients.shells, return_counts=True)[1].tolist() == [2, 15, 15]
    axes = scan.gradients.directions[scan.gradients.shells == 2000]
    assert (axis_angle(axes[:, None], axes) + 90 * np.eye(15)).min() > 22
    origin = (axes @ stored.scan.gradients.directions.T).argmax(1)
    np.testing.assert_array_equal(scan.signal[:, 17:], stored.data[scan.mask][:, origin])


@pytest.mark.parametrize(
    "options",
    [{"directions": 5}, {"b0_threshold": -1}, {"shells": (np.nan,)}, {"bvec_convention": "lps"}],
)
def test_impossible_settings_name_their_flag(options):
    with pytest.raises(InputError, match="^--"):
        ReadSettings(**options)


@pytest.mark.parametrize(
    "rungs",
    [
        (10, 20, 40, 80, 110, 140, 170, 200, 250, 300, 400),
        (50, 100, 150, 200, 275, 350, 425, 500, 575, 650),
        (100, 200, 300, 400, 500, 600, 900),
    ],
)
@pytest.mark.parametrize("wanted", [(), (700, 1200, 2800)])
def test_perfusion_ladder_is_left_out(rungs, wanted):
    shells = ((700, 16), (1200, 30), (2800, 30))
    selection = select(*table(*shells, *((b, 6) for b in rungs)), wanted=wanted)
    assert selection.volumes.tolist() == list(range(77)) and not selection.traces
    assert any(f"The {6 * len(rungs)} volumes" in text for text in selection.warnings)


def test_advice_on_a_tiny_shell_adds_it_to_the_others():
    bvals, directions = table((200, 3), (1000, 30))
    (advice,) = re.findall(r"--shell ([\d ]+)", str(select(bvals, directions).warnings))
    wanted = list(map(float, advice.split()))
    assert select(bvals, directions, wanted=wanted).gradients.weighted_shells == (200, 1000)


@pytest.mark.parametrize("vector", [0, 1])
def test_advised_threshold_finds_the_references(vector):
    bvals, directions = table((65.5, 1), (1000, 30))
    bvals[0], directions[:2] = 55, [vector, 0, 0]
    with pytest.raises(InputError) as error:
        select(bvals, directions)
    threshold = float(str(error.value).rpartition("--b0-threshold ")[2])
    assert select(bvals, directions, b0_threshold=threshold).gradients.is_b0.sum() == 2


def test_a_real_shell_is_not_offered_as_the_reference():
    bvals, directions = table((700, 16), (2800, 30))
    with pytest.raises(InputError, match="no b=0 volume.*700. Add the b=0 volumes"):
        select(bvals[1:], directions[1:])


@pytest.mark.parametrize("count", [12, 20, 32, 64])
def test_hole_in_the_directions_gets_a_warning(count):
    bvals, directions = table((1000, count))
    assert "hole" not in str(select(bvals, directions).warnings)
    ring = hemisphere(2 * count)
    directions[1:] = ring[np.argsort(np.abs(ring[:, 0]))[: int(1.4 * count)]][-count:]
    assert re.search("within [45]. degrees .* left-right", str(select(bvals, directions).warnings))
