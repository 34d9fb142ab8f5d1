import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import from_matvec

from fodbids.core.calibration import calibrate
from fodbids.errors import InputError
from fodbids.inputs.masking.brain import brain_mask
from fodbids.inputs.reading import series
from fodbids.io.images import save_image
from fodbids.io.responses import apply_response, read_response, write_response


def head():
    """Mean images of a shaded brain with a ventricle, a scalp and an eye; and the brain."""
    grid = np.indices((56, 64, 48)).T - [28, 30, 24]
    radius = np.linalg.norm(grid / [20, 23, 18], axis=-1).T
    brain, scalp = radius < 1, (radius > 1.15) & (radius < 1.28)
    fluid = (
        (np.linalg.norm(grid, axis=-1) < 5) | (np.linalg.norm(grid - [0, 28, 0], axis=-1) < 5)
    ).T
    shading = 0.45 + 0.55 * np.minimum(radius, 1) ** 2
    noise = np.random.default_rng(0).normal(0, 12, (2, *brain.shape))
    b0 = np.where(fluid, 2500, 1000 * brain + 300 * scalp) * shading
    weighted = np.where(fluid, 30, 400 * brain + 200 * scalp) * shading
    return np.hypot(b0, noise[0]), np.hypot(weighted, noise[1]), brain


@pytest.mark.parametrize("size", [2.5, 0.1])
@pytest.mark.parametrize("part", [np.s_[:], np.s_[:, :, [14, 24]], np.s_[:, :, 20:32]])
def test_mask_keeps_brain_and_ventricle_but_not_scalp_or_eye(size, part):
    b0, weighted, brain = (image[part] for image in head())
    mask = brain_mask(b0, weighted, np.full(3, size))
    assert mask[brain].mean() > 0.99 and mask.sum() < 1.2 * brain.sum()


def test_a_face_that_joins_the_brain_through_muscle_is_left_out():
    x, y, z = np.indices((56, 64, 64))
    brain = np.linalg.norm([(x - 28) / 20, (y - 30) / 23, (z - 40) / 18], axis=0) < 1
    face = (np.abs(x - 28) < 8) & (y > 30) & (y < 52) & (z < 30) & ~brain
    noise = np.random.default_rng(0).normal(0, 12, (2, *brain.shape))
    b0, weighted = np.hypot([1000 * brain + 430 * face, 400 * brain + 165 * face], noise)
    mask = brain_mask(b0, weighted, np.full(3, 2.5))
    assert mask[brain].mean() > 0.99 and not mask[z < 16].any()


def test_crop_inside_the_brain_is_masked_whole():
    b0, weighted, _ = (image[20:36, 22:38, 18:30] for image in head())
    assert brain_mask(b0, weighted, np.full(3, 2.0)).all()


@pytest.mark.parametrize("part", [np.s_[5:6, 5:6, 5:6], np.s_[:, 5:6, 5:6], np.s_[:, :, 5:6]])
def test_images_of_one_voxel_row_or_slice_are_read(stored, part):
    stored.data = stored.data[part]
    loaded = stored.read()
    assert loaded.qc["MaskVoxels"] == stored.scan.mask[part].sum()
    json.dumps(loaded.qc, allow_nan=False)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e9])
@pytest.mark.parametrize("held", [0, 10**9])
def test_signal_is_read_unchanged_at_any_scale(stored, monkeypatch, scale, held):
    monkeypatch.setattr(series, "_HELD_VALUES", held)
    stored.data *= scale
    scan = stored.read().scan
    np.testing.assert_array_equal(scan.mask, stored.scan.mask)
    np.testing.assert_array_equal(scan.signal, stored.data[scan.mask])


def test_finer_mask_in_another_layout_is_resampled(stored, tmp_path):
    wanted = stored.scan.mask & (np.indices((12, 12, 12))[0] < 5)
    fine = wanted.repeat(2, 0).repeat(2, 1).repeat(2, 2)
    image = nib.Nifti1Image(
        fine.astype("u1"), stored.affine @ from_matvec(np.eye(3) / 2, [-0.25] * 3)
    )
    image.as_reoriented([[2, -1], [0, 1], [1, -1]]).to_filename(tmp_path / "fine.nii")
    loaded = stored.read(mask=tmp_path / "fine.nii")
    np.testing.assert_array_equal(loaded.scan.mask, wanted)
    assert loaded.qc["Mask"] == "fine.nii, resampled"


def test_probability_map_is_cut_at_half(stored, tmp_path):
    save_image(tmp_path / "p.nii", np.where(stored.scan.mask, 0.9, 0.1)[..., None], stored.affine)
    assert stored.read(mask=tmp_path / "p.nii").qc["RemovedVoxels"] == 0


@pytest.mark.parametrize(
    ("name", "values", "shift", "message"),
    [
        ("m.nii", np.ones((4, 4, 4)), 500, "does not overlap"),
        ("m.nii", np.zeros((4, 4, 4)), 0, "empty"),
        ("m.nii", np.ones((4, 4, 4, 2)), 0, "has 2 volumes"),
        ("m.nii", np.ones((1, 1, 1)), -11, "no voxel with finite, positive signal"),
        ("sub-01_space-MNI152Lin_mask.nii", np.ones((4, 4, 4)), 0, "another space"),
    ],
)
def test_unusable_mask_is_refused(stored, tmp_path, name, values, shift, message):
    save_image(tmp_path / name, values, from_matvec(2 * np.eye(3), [shift] * 3))
    with pytest.raises(InputError, match=message) as error:
        stored.read(mask=tmp_path / name)
    assert name in str(error.value)


def test_voxels_without_finite_signal_are_removed_and_counted(stored, tmp_path):
    save_image(tmp_path / "all.nii", np.ones((12, 12, 12)), stored.affine)
    stored.data[5, 5, 5, 7], stored.data[5, 5, 6, 0], stored.data[5, 6, 6, :2] = np.nan, np.inf, -4
    loaded = stored.read(mask=tmp_path / "all.nii")
    removed = (~stored.scan.mask).sum() + 3
    assert loaded.qc["RemovedVoxels"] == removed
    assert any(warning.startswith(f"{removed} of the mask's") for warning in loaded.warnings)
    for scan in (loaded.scan, stored.read().scan):
        assert np.isfinite(scan.signal).all() and (scan.b0 > 0).all()
        assert len(scan.signal) == scan.mask.sum() == stored.scan.mask.sum() - 3


def test_negative_values_are_clipped_and_counted(stored):
    stored.data[4:8, 4:8, 4:8, 9] = -3
    loaded = stored.read()
    assert loaded.qc["NegativeValues"] == 64 and loaded.scan.signal.min() == 0


@pytest.mark.parametrize("value", [0, np.nan, -1])
def test_image_without_signal_is_refused(stored, value):
    stored.data[:] = value
    with pytest.raises(InputError, match="no voxel with finite, positive signal"):
        stored.read()


@pytest.mark.parametrize(("factor", "phrase"), [(1.9, "is still"), (0.05, "is only"), (1, None)])
def test_attenuation_is_reported_and_extremes_warn(stored, factor, phrase):
    usual = stored.read().qc["Shells"][1]["RelativeSignal"]
    stored.data[..., 2:] *= factor
    loaded = stored.read()
    assert loaded.qc["Shells"][1]["RelativeSignal"] == pytest.approx(factor * usual, rel=0.01)
    found = [warning for warning in loaded.warnings if warning.startswith("The signal at b=1000")]
    assert phrase in found[0] if phrase else not found


def test_neighbour_correlation_falls_with_motion(stored):
    still = stored.read().qc["NeighbourCorrelation"]
    stored.data[..., 2::3] = np.roll(stored.data[..., 2::3], 2, 0)
    assert stored.read().qc["NeighbourCorrelation"] < still - 0.1


def test_response_file_round_trips_and_serves_a_subset_of_shells(store, tmp_path):
    stored = store(shells=((1000, 20), (2000, 20)))
    both = calibrate(stored.scan)
    write_response(path := tmp_path / "wm.txt", replace(both, white=2 * both.white))
    one = calibrate(stored.read(shells=(2000,)).scan)
    np.testing.assert_allclose(apply_response(path, one).white, 2 * both.white[[0, 2]])


def test_response_without_a_b0_row_borrows_the_scans(phantom, tmp_path):
    calibration = calibrate(phantom.scan)
    np.savetxt(path := tmp_path / "wm.txt", 2 * calibration.white[1:, :4])
    white = apply_response(path, calibration).white
    np.testing.assert_allclose(white, 2 * calibration.white * [1, 1, 1, 1, 0])
    path.write_text("0.3 -0.1 0.02")
    with pytest.raises(InputError, match="own intensity units"):
        apply_response(path, calibration)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("9 0\n5 -2\n3 -2", "has 3 row"),
        ("# Shells: 0,3000\n9 0\n5 -2", "no row for b=1000"),
        ("9\n5", "isotropic"),
        ("9 0\nnan -2", "finite"),
    ],
)
def test_unsuitable_response_is_refused(tmp_path, text, message):
    (path := tmp_path / "wm.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_response(path, (0, 1000))
