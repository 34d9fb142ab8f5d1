"""The correction of arrays, against artefacts whose truth is known."""

from dataclasses import replace

import numpy as np
import pytest

from fodbids.core.parallel import Workers
from fodbids.core.scan import unmask
from fodbids.core.sphere import axis_angle
from fodbids.correction import shell
from fodbids.correction.series import Acquisition, correct_series
from fodbids.errors import InputError
from fodbids.simulation.artefacts import Artefacts, head_motion

EDDY = np.array([[0.02, -0.01, 0], [0, 0.02, 0.01], [0.01, 0, -0.02], [1, 0.5, -0.5]])


def moving(scan, millimetres=3.0, **more):
    count = len(scan.gradients.bvals)
    return Artefacts(head_motion(np.random.default_rng(3), count, millimetres), **more)


def bump(shape, height):
    """A smooth displacement in voxels, strongest to one side."""
    offsets = np.moveaxis(np.indices(shape), 0, -1) - np.array(shape) * [0.4, 0.65, 0.55]
    return height * np.exp(-0.5 * (offsets**2).sum(-1) / 6**2)


def test_motion_is_undone_and_the_gradients_turn_with_it(trial, straight):
    artefacts = moving(straight, 4)
    found = trial(straight, artefacts)
    assert max(found.motion_error(artefacts.motion)) < 0.3
    assert found.error() < 0.4 * found.error(found.raw)
    weighted = ~straight.gradients.is_b0
    angles = axis_angle(found.done.gradients.directions, straight.gradients.directions)
    assert np.degrees(np.abs(artefacts.motion[:, 3:]).max()) > 4
    assert angles[weighted].max() < 0.7
    assert not found.done.gradients.directions[~weighted].any()


def test_everything_at_once_on_an_oblique_grid_with_no_metadata(trial, oblique):
    dropouts = {(5, 12): 0.3, (9, 17): 0.6, (25, 17): 0.1, (26, 17): 0.2, (30, 20): 0.5}
    artefacts = moving(
        oblique, 2, eddy=EDDY, dropouts=dropouts, gains=np.linspace(1, 0.9, 36), phase_axis=0
    )
    found = trial(oblique, artefacts, [Acquisition()])
    done = found.done
    assert (done.eddy_axis, done.slice_axis) == (0, 2)
    assert set(done.replaced) == set(dropouts)
    assert done.gains.drift == pytest.approx(-0.1, abs=0.025)
    assert max(found.motion_error(artefacts.motion)) < 0.5
    assert found.error() < 1.1 * trial(oblique, moving(oblique, 2)).error()


def test_eddy_currents_are_measured_and_can_be_ignored(trial, straight):
    artefacts = Artefacts(eddy=2 * EDDY)
    found, without = trial(straight, artefacts), trial(straight, artefacts, ignore=["eddy"])
    assert max(found.motion_error(0)) < 0.3
    assert found.done.eddy_shifts.max() > 2 and not found.done.eddy_shifts[:2].any()
    assert "eddy" not in without.done.steps and not without.done.eddy_shifts.any()
    assert found.error() < 0.85 * without.error()


def test_a_field_moves_with_the_head_and_its_signal_is_conserved(trial, straight):
    shift = bump(straight.mask.shape, 3)
    acquisition = Acquisition(1, 2, -0.05, lambda b0: (shift / -0.05).astype(np.float32))
    found = trial(straight, moving(straight, 2, shift=shift), [acquisition])
    assert "fieldmaps" in found.done.steps
    assert found.error() < 1.15 * trial(straight, moving(straight, 2)).error()


@pytest.mark.parametrize("slice_axis", [0, 2])
def test_dropped_slices_are_predicted_and_nothing_else_is_touched(trial, straight, slice_axis):
    dropouts = {(4, 10): 0.0, (4, 11): 0.5, (12, 20): 0.75, (15, 16): 0.2}
    found = trial(straight, Artefacts(dropouts=dropouts, slice_axis=slice_axis), [Acquisition(1)])
    assert found.done.slice_axis == slice_axis
    changed = np.moveaxis(found.data != found.raw, slice_axis, 0).any((1, 2))
    assert {(n, z) for z, n in np.argwhere(changed)} == set(found.done.replaced) == set(dropouts)
    assert found.error() < 1.03


def test_a_step_in_gain_is_found(trial, straight):
    gains = np.where(np.arange(22) < 13, 1, 1.25)
    found = trial(straight, Artefacts(gains=gains))
    assert found.done.gains.steps == [(13, pytest.approx(0.25, abs=0.02))]
    assert not found.done.replaced
    np.testing.assert_allclose(found.done.gains.factors, gains, rtol=0.015)


def test_voxels_that_leave_the_view_are_predicted_or_emptied(trial, straight):
    motion, view = np.zeros((22, 6)), np.s_[:, :, :22]
    motion[16:, 2] = 9
    found = trial(straight, Artefacts(motion), view=view)
    top = found.clean.mask[:, :, -3:].sum()
    assert not found.done.unseen[:16].any()
    np.testing.assert_allclose(found.done.unseen[16:], top, rtol=0.05)
    assert found.error() < 1.3

    motion[5:, 2] = 9
    found = trial(straight, Artefacts(motion), view=view)
    assert not found.data[:, :, -2:][found.clean.mask[:, :, -2:]].any()
    assert "out of view in too many volumes" in found.done.notes[-1]


@pytest.mark.parametrize("scan", ["straight", "oblique"])
def test_a_still_scan_is_returned_as_it_came(trial, request, scan):
    found = trial(request.getfixturevalue(scan), Artefacts(), [Acquisition()])
    np.testing.assert_array_equal(found.data, found.raw)
    assert not found.done.warnings


def test_slices_that_are_far_apart_move_in_their_plane_only(trial, straight):
    motion = moving(straight).motion * [1, 1, 0, 0, 0, 1]
    found = trial(straight, Artefacts(motion), view=np.s_[:, :, [12, 21]])
    assert "within the plane" in found.done.notes[0]
    assert not found.done.motion[:, 2:5].any()
    assert found.error() < 0.5 * found.error(found.raw)


def test_a_small_crop_is_not_registered(trial, straight):
    found = trial(straight, Artefacts(), view=np.s_[11:23, 11:23, 12:22])
    assert found.done.steps == ["outliers", "drift"]
    assert "too small" in found.done.notes[0]
    np.testing.assert_array_equal(found.data, found.raw)


def test_the_reference_is_the_first_b0_even_when_it_comes_last(trial, straight):
    last = straight.take(np.r_[2:22, 0])
    motion = moving(last).motion[::-1]
    found = trial(last, Artefacts(motion), ignore=["eddy"])
    assert max(found.motion_error(motion)) < 0.35
    np.testing.assert_array_equal(found.data[..., -1], found.raw[..., -1])
    assert "one b=0 volume" in found.done.notes[0]


@pytest.mark.parametrize("second", [np.r_[1, 12:22], np.r_[12:22]], ids=["b0", "no b0"])
def test_merged_runs_are_aligned_and_brought_to_one_gain(trial, straight, second):
    merged = straight.take(np.r_[0, 2:12, second])
    part = (np.arange(11 + len(second)) >= 11).astype(int)
    motion = np.outer(part, [4, -6, 3, 0.06, -0.04, 0.09])
    artefacts = Artefacts(motion, gains=1 + 0.4 * part)
    found = trial(merged, artefacts, [Acquisition(1, 2)] * 2, part=part)
    assert max(found.motion_error(motion)) < 0.6 and not found.done.warnings
    assert found.done.gains.runs[1] == pytest.approx(1.4, rel=0.03)
    assert found.error() < 0.3 * found.error(found.raw)


def test_a_run_that_shows_something_else_is_not_aligned(straight):
    merged = straight.take(np.r_[0, 2:12, 1, 12:22])
    data, part = unmask(merged.signal, merged.mask).copy("F"), np.repeat([0, 1], 11)
    data[..., 11:] = np.random.default_rng(0).uniform(0, 900, (*data.shape[:3], 1))
    done = correct_series(data, merged.affine, merged.gradients, merged.mask, part=part)
    assert "could not be aligned" in done.warnings[0]


def test_merged_runs_of_opposite_polarity_need_a_field(trial, straight):
    runs = [Acquisition(1, 2, polarity=letter) for letter in ("j", "j-")]
    merged = straight.take(np.r_[0, 2:12, 1, 12:22])
    found = trial(merged, Artefacts(), runs, part=np.repeat([0, 1], 11), ignore=["motion"])
    assert "differ in susceptibility distortion" in found.done.warnings[0]


def test_a_fit_that_diverges_is_dropped(trial, straight, monkeypatch):
    solve = shell._solve
    monkeypatch.setattr(shell, "_solve", lambda *system: -solve(*system))
    found = trial(straight, moving(straight, 0.5), ignore=["outliers", "drift"])
    assert "was dropped" in found.done.warnings[0] and not found.done.steps
    np.testing.assert_array_equal(found.data, found.raw)


def test_the_result_does_not_depend_on_the_thread_count(trial, straight):
    artefacts = replace(moving(straight), eddy=EDDY, dropouts={(7, 15): 0.2, (8, 15): 0.4})
    one, three = (trial(straight, artefacts, workers=Workers(n)) for n in (1, 3))
    np.testing.assert_array_equal(one.data, three.data)
    np.testing.assert_array_equal(one.done.motion, three.done.motion)


def test_every_step_can_be_ignored_but_not_misspelt(trial, straight):
    artefacts = moving(straight, dropouts={(7, 15): 0.2}, gains=np.linspace(1, 0.8, 22))
    found = trial(straight, artefacts, ignore=["motion", "eddy", "outliers", "drift"])
    np.testing.assert_array_equal(found.data, found.raw)
    with pytest.raises(InputError, match="eddies"):
        trial(straight, Artefacts(), ignore=["eddies"])
