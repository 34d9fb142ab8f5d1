"""A rough, simulated brain must come out no worse than it went in, however it is stored."""

import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from nibabel.orientations import apply_orientation, inv_ornt_aff
from scipy import ndimage

from fodbids.core.scan import Gradients, Scan, unmask
from fodbids.core.shells import group_volumes
from fodbids.core.sphere import hemisphere, unit
from fodbids.correction import motion, prediction, runs, series
from fodbids.correction.gain import is_gain
from fodbids.correction.geometry import Body
from fodbids.correction.series import Acquisition, correct_series
from fodbids.correction.shell import Shell
from fodbids.simulation.artefacts import Artefacts, head_motion, spoil

MILLIMETRES = np.array([1, 1, 1, 50, 50, 50])
MOTION = head_motion(np.random.default_rng(1), 13)


def one_shell(count):
    shells = np.repeat([0, 1000], [1, count])
    return Gradients(1.0 * shells, np.vstack([np.zeros(3), hemisphere(count)]), shells)


def recorded(clean, artefacts):
    spoilt = spoil(clean, artefacts, 25)
    return unmask(spoilt.signal, spoilt.mask), clean.affine, spoilt.gradients, clean.mask


def corrected(data, affine, gradients, mask, **options):
    data = np.array(data, np.float32, order="F")
    return data, correct_series(data, affine, gradients, mask, **options)


def poses(data, affine, gradients, mask, about):
    """(N, 6) the estimated motion in millimetres, about one world point whatever the mask."""
    found = corrected(data, affine, gradients, mask)[1].motion
    lever = about - apply_affine(affine, np.argwhere(mask).mean(0))
    return np.hstack([found[:, :3] + np.cross(found[:, 3:], lever), 50 * found[:, 3:]])


@pytest.fixture(scope="module")
def clean(make_brain):
    """With a layer of CSF round it, which is bright at b=0 only."""
    scan = make_brain(voxel_size=4, gradients=one_shell(12), snr=1e6).scan
    data, mask = unmask(scan.signal, scan.mask), ndimage.binary_dilation(scan.mask)
    data[mask & ~scan.mask] = 2600 * np.exp(-3e-3 * scan.gradients.bvals)
    return Scan(data[mask], mask, scan.affine, scan.gradients)


@pytest.fixture(scope="module")
def still(clean):
    return recorded(clean, Artefacts())


@pytest.fixture(scope="module")
def moved(clean):
    return recorded(clean, Artefacts(MOTION))


@pytest.fixture(scope="module")
def centre(clean):
    return apply_affine(clean.affine, (np.array(clean.mask.shape) - 1) / 2)


@pytest.fixture(scope="module")
def usual(moved, centre):
    return poses(*moved, centre)


def cropped(scan, axis, part):
    data, affine, gradients, mask = scan
    view = (slice(None),) * axis + (part,)
    shift = from_matvec(np.eye(3), np.eye(3)[axis] * (part.start or 0))
    return data[view], affine @ shift, gradients, mask[view]


def reordered(scan, rng):
    data, affine, gradients, mask = scan
    order = np.column_stack([np.roll([0, 1, 2], rng.integers(1, 3)), rng.choice([-1, 1], 3)])
    affine = affine @ inv_ornt_aff(order, mask.shape)
    return apply_orientation(data, order), affine, gradients, apply_orientation(mask, order)


def cut(scan, rng):
    axis, count = rng.integers(3), rng.integers(9, 14)
    return cropped(scan, axis, slice(count, None) if rng.random() < 0.5 else slice(-count))


def scaled(scan, rng):
    return scan[0] * rng.choice([1e-6, 1e5]), *scan[1:]


def noisier(scan, rng):
    return np.abs(scan[0] + rng.normal(0, 15, scan[0].shape)), *scan[1:]


def test_the_motion_of_a_rough_brain_is_found(usual):
    assert np.abs(usual - MOTION * MILLIMETRES).max() < 0.6 < np.abs(usual).max() / 3


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("change", [reordered, cut, scaled, noisier])
def test_what_moves_nothing_changes_little(moved, centre, usual, change, seed):
    found = poses(*change(moved, np.random.default_rng(seed)), centre)
    assert np.linalg.norm(found - usual, axis=1).mean() < (0.02 if change is scaled else 0.5)


@pytest.mark.parametrize("part", [slice(22, None), slice(18, 34)], ids=["crown", "slab"])
def test_a_still_head_that_the_view_cuts_is_not_moved(still, part):
    done = corrected(*cropped(still, 2, part))[1]
    assert np.linalg.norm(done.motion[1:].mean(0) * MILLIMETRES) < 0.5


@pytest.fixture(scope="module")
def nodding(clean):
    return recorded(clean, Artefacts(np.outer(np.arange(13) > 6, [0, 0, 3, 0.07, 0, 0])))


def test_a_nod_is_found_in_slices_three_times_their_pixels(nodding):
    data, affine, gradients, mask = nodding
    data, mask = (each.repeat(3, 0).repeat(3, 1) for each in (data, mask))
    done = corrected(data, affine @ np.diag([1 / 3, 1 / 3, 1, 1]), gradients, mask)[1]
    np.testing.assert_allclose(done.motion[7:, 3], 0.07, atol=0.01)


def test_a_cord_moves_in_the_plane_of_its_slices():
    x, y, _ = np.indices((40, 40, 15)) - 20
    assert Body.of(np.hypot(x, y) < 10, np.diag([0.9, 0.9, 5, 1])).free.tolist() == [1, 1, 0]


def test_a_nod_that_a_slab_cannot_undo_is_a_warning(still, nodding):
    quiet, nodded = (corrected(*cropped(scan, 2, slice(24, 30)))[1] for scan in (still, nodding))
    assert not quiet.warnings and "moved across the slices" in nodded.warnings[-1]


def test_a_volume_whose_estimate_fits_worse_is_left_as_recorded(still, monkeypatch):
    def check(shell):
        shell.poses[4, 0] += 3

    monkeypatch.setattr(motion, "_check", check)
    data, done = corrected(*still, ignore=["outliers"])
    np.testing.assert_array_equal(data, still[0])
    assert "Volume(s) 5 (from 0) were not moved" in done.notes[0]


def test_a_volume_that_no_move_brings_in_line_is_a_warning(still):
    data = still[0].copy()
    data[:, :, ::2, 8] = np.roll(data[:, :, ::2, 8], 3, 0)
    (warning,) = corrected(data, *still[1:], ignore=["outliers"])[1].warnings
    assert warning.startswith("Volume(s) 8 ")


def test_a_false_match_of_two_shells_is_not_applied(still, monkeypatch):
    monkeypatch.setattr(motion, "register", lambda *_: from_matvec(np.eye(3), [0, 1, -3]))
    done = corrected(*still, ignore=["outliers"])[1]
    # Timing then places the shell by one volume's noisy pose, which leaves 0.2 mm of the 3. That
    # can be enough to have a volume resampled, so the voxels need not be equal.
    assert np.abs(done.motion * MILLIMETRES).max() < 0.3
    assert "b=1000 volumes to the others did not hold" in done.notes[0]


def test_a_true_move_between_two_shells_overrules_the_timing(clean, centre):
    moves = np.outer(np.arange(13) > 0, [2, 0, -3, 0, 0.04, 0])
    found = poses(*recorded(clean, Artefacts(moves)), centre)
    assert np.abs(found - moves * MILLIMETRES).max() < 0.6


def test_runs_are_moved_only_if_another_shell_agrees(still):
    data, affine, _, mask = still
    body, b0, weighted = Body.of(mask, affine), data[..., 0], data[..., 1:].mean(3)
    shifted = [np.roll(image, 1, 0) for image in (b0, weighted)]
    found = runs.align_runs(body, b0, shifted[0], True, (weighted, shifted[1]))
    np.testing.assert_allclose(found[:3, 3], [4, 0, 0], atol=0.1)
    assert runs.align_runs(body, b0, shifted[0], True, (weighted, weighted)) is None


def test_only_a_change_of_all_regions_and_of_the_b0_volumes_is_a_gain(oblique):
    gradients, fading = oblique.gradients.take(np.r_[1:36, 0]), np.linspace(1, 0.85, 36)
    steady = np.random.default_rng(0).normal(1, 0.005, (16, 36)) * np.exp(-gradients.bvals / 1500)
    in_half = np.where(np.arange(16)[:, None] < 8, fading**2, 1)
    when_weighted = np.where(gradients.is_b0, 1, fading)
    found = [
        is_gain(fading, steady * change, gradients, np.zeros(36, int))
        for change in (fading, in_half, when_weighted)
    ]
    assert found == [True, False, False]


def test_a_change_that_is_no_gain_is_left_in_and_said(trial, oblique, monkeypatch):
    monkeypatch.setattr(series, "is_gain", lambda *_: False)
    found = trial(oblique, Artefacts(gains=np.linspace(1, 0.85, 36)), ignore=["motion", "eddy"])
    np.testing.assert_array_equal(found.data, found.raw)
    assert "not divided out" in found.done.notes[-1]


def test_drift_under_directions_that_spiral_is_not_taken_for_a_hump(trial, straight):
    found = trial(straight, Artefacts(gains=np.linspace(1, 0.85, 22)), ignore=["motion", "eddy"])
    assert found.error() <= found.error(found.raw)


def test_merged_runs_that_differ_in_distortion_are_noticed_without_a_polarity(clean):
    bend = np.broadcast_to(2.5 * np.sin(np.arange(48) / 5)[:, None], clean.mask.shape)
    some = clean.take(np.arange(4))
    first, second = (recorded(some, Artefacts(shift=sign * bend)) for sign in (1, -1))
    data, gradients = (
        np.concatenate([first[0], second[0]], 3),
        some.gradients.take([0, 1, 2, 3] * 2),
    )
    done = corrected(data, clean.affine, gradients, clean.mask, part=np.repeat([0, 1], 4))[1]
    assert "Add PhaseEncodingDirection" in done.warnings[-1]


def test_six_directions_are_corrected_for_motion_but_not_for_eddy_currents(make_brain, centre):
    clean = make_brain(voxel_size=4, gradients=one_shell(6), snr=1e6).scan
    scan = recorded(clean, Artefacts(MOTION[:7]))
    done = corrected(*scan)[1]
    assert done.steps == ["motion", "outliers", "drift"] and not done.replaced
    assert "Eddy currents were not corrected" in done.notes[0]
    assert np.abs(poses(*scan, centre) - MOTION[:7] * MILLIMETRES).max() < 0.7


def test_a_move_that_goes_with_the_b_value_is_settled_by_timing(clean):
    body, bvals = Body.of(clean.mask, clean.affine), np.tile([800.0, 1000, 1200], 4)
    others, band = (np.arange(first, 24, 2) for first in (0, 1))
    shells = [
        Shell(body, others, np.zeros((12, 3)), 0),
        Shell(body, band, hemisphere(12), 1000, bvals=bvals),
    ]
    path = np.outer(np.arange(24), [0.1, 0, 0, 0, 0, 0])
    found = path[others], path[band] + np.outer(bvals - 1000, [0, 0, 0.01, 0, 0, 0])
    settled = motion._settle_bands(shells, [body.matrices(own) for own in found])
    off = np.abs(body.poses(settled[1]) - path[band]).max(0)
    # Along x, the path's own drift goes a little with b, and a step's worth can pass for the move.
    assert off[0] < 0.1 and off[1:].max() < 0.02


def test_timing_takes_up_the_errors_between_bands_but_not_their_eddy_shift(clean):
    body, bvals = Body.of(clean.mask, clean.affine), np.tile([0.8, 1, 1.2], 4)
    shells = [
        Shell(body, np.arange(k, 36, 3), hemisphere(12), 1000 * k, bvals=1000 * k * bvals)
        for k in range(3)
    ]
    shells[2].axis = 1
    path = np.outer(np.sin(np.arange(36) / 4), [0.3, 0, 0, 0, 0, 0])
    found = [path[k::3] + k * np.array([0, 0.2, 0.2, 0, 0, 0]) for k in range(3)]
    settled = motion._settle_bands(shells, [body.matrices(own) for own in found])
    left = (body.poses(settled[2]) - path[2::3]).mean(0)
    np.testing.assert_allclose(left, [0, 0.4, 0, 0, 0, 0], atol=0.05)


def test_a_bands_eddy_currents_are_found_where_they_go_with_the_b_value(clean):
    directions = hemisphere(15)
    bvals = 1300 + 300 * directions[:, 0] + np.tile([-200, 0, 200], 5)
    shell = Shell(Body.of(clean.mask, clean.affine), np.arange(15), directions, 1300, bvals=bvals)
    true = (
        directions * np.sqrt(bvals / 1300)[:, None] @ np.random.default_rng(0).normal(size=(3, 4))
    )
    visible = prediction.modes(directions, bvals)[1]
    shell._state[:, 6:10] = visible @ visible.T @ true
    np.testing.assert_allclose(shell.eddies, true, atol=0.02)


def test_a_grid_in_q_space_is_corrected(make_brain):
    points = (np.argwhere(np.ones((7, 7, 7))) - 3)[172:]
    points = np.random.default_rng(0).permutation(points[(points**2).sum(1) <= 9])[:40]
    points = np.vstack([np.zeros(3), points])
    gradients = group_volumes(400.0 * (points**2).sum(1), unit(points), 50, 80)
    assert not gradients.shelled
    clean = make_brain(voxel_size=5, gradients=gradients, snr=1e6).scan
    moves, dropouts = head_motion(np.random.default_rng(2), 41), {(7, 18): 0.4, (30, 14): 0.5}
    scan = recorded(clean, Artefacts(moves, dropouts=dropouts, gains=np.linspace(1, 0.9, 41)))
    data, done = corrected(*scan, acquisitions=[Acquisition(1, 2)])
    assert np.abs((done.motion - moves) * MILLIMETRES).mean() < 0.4 and not done.warnings
    assert set(done.replaced) == set(dropouts)
    assert done.gains.drift == pytest.approx(-0.1, abs=0.02)
    truth = unmask(clean.signal, clean.mask)
    for volume, z in dropouts:
        inside = ndimage.binary_erosion(clean.mask[..., z], iterations=2)
        found, true = (each[..., z, volume][inside] for each in (data, truth))
        assert found.mean() == pytest.approx(true.mean(), rel=0.15)
