"""`fodbids.fit` and its result."""

import json
import pickle
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table

import fodbids
from fodbids.cli.main import main
from fodbids.core.sphere import axis_angle
from fodbids.io.naming import RunNames
from fodbids.simulation.phantom import crossing_phantom


@pytest.fixture(scope="module")
def paths(files):
    return [files[f"{kind}_file"] for kind in ("dwi", "bval", "bvec", "mask")]


@pytest.fixture(scope="module")
def result(paths):
    return fodbids.fit(*paths, "csd")


def test_importing_is_light_and_fitting_needs_no_nipype(paths):
    script = (
        "import sys, fodbids\n"
        "assert 'numpy' not in sys.modules\n"
        "fodbids.fit(*sys.argv[1:])\n"
        "assert not {'nipype', 'tensorflow', 'bids'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, *paths], check=True)


def test_the_result_is_the_commands(tmp_path, write_bids, small):
    bids, out = write_bids(tmp_path / "bids", {"sub-01": small.scan}), tmp_path / "out"
    flags = ["--no-correction", "--no-report", "--skip-bids-validation", "--streamlines", "80"]
    assert main([str(bids), str(out), "participant", *flags]) == 0
    stem, names = bids / "sub-01/dwi/sub-01_dwi", RunNames(out, "sub-01")
    result = fodbids.fit(f"{stem}.nii.gz", f"{stem}.bval", f"{stem}.bvec", nprocs=1)

    for image, path in (
        (result.fod, names.dwimap("deep", "fod")),
        (result.peaks, names.dwimap("deep", "peaks")),
        (result.uncertainty, names.dwimap("deep", "uncertainty")),
        (result.maps["fa"], names.tensor_map("fa")),
        (result.mask, names.mask),
    ):
        np.testing.assert_array_equal(image.dataobj, nib.load(path).dataobj)
        np.testing.assert_allclose(image.affine, nib.load(path).affine)
    tractogram = result.track(streamlines=80)
    assert tractogram.is_bbox_in_vox_valid()
    stored = nib.streamlines.load(names.tractogram("deep", "det")).streamlines
    assert list(map(len, tractogram.streamlines)) == list(map(len, stored))
    np.testing.assert_allclose(tractogram.streamlines.get_data(), stored.get_data(), atol=1e-3)
    for path in result.save(tmp_path / "saved"):
        if path.suffix != ".json":
            assert path.read_bytes() == names.qc.with_name(path.name).read_bytes()


def test_images_arrays_and_a_gradient_table_give_what_paths_do(paths, result):
    image, mask = nib.load(paths[0]), nib.load(paths[3])
    bvals, bvecs = np.loadtxt(paths[1]), np.loadtxt(paths[2])
    data = image.get_fdata(dtype=np.float32)
    for other in (
        fodbids.fit(image, gradient_table(bvals, bvecs=bvecs.T), mask=mask, model="csd"),
        fodbids.fit(data, list(bvals), bvecs, mask.get_fdata() > 0, "csd", affine=image.affine),
    ):
        np.testing.assert_allclose(other.fod.dataobj, result.fod.dataobj, atol=1e-4)
    np.testing.assert_array_equal(data, nib.load(paths[0]).dataobj)


@pytest.mark.parametrize(("convention", "signs"), [("auto", [-1, 1, 1]), ("world", [1, 1, 1])])
def test_vectors_follow_the_commands_frame_rules(convention, signs):
    phantom = crossing_phantom(size=12, affine=np.diag([2.0, 2, 2, 1]))
    scan, single = phantom.scan, np.linalg.norm(phantom.peaks[:, 0], axis=1) > 0.99
    data = np.zeros((*scan.mask.shape, scan.signal.shape[1]))
    data[scan.mask] = scan.signal
    table = scan.gradients.bvals, scan.gradients.directions * signs
    fit = fodbids.fit(
        data, *table, scan.mask, "dti", affine=scan.affine, bvec_convention=convention
    )
    found = fit.peaks.get_fdata()[scan.mask][single, :3]
    assert np.percentile(axis_angle(found, phantom.peaks[single, 0]), 90) < 10


def test_warnings_are_returned_logged_and_saved(paths, tmp_path, caplog):
    image = nib.load(paths[0])
    data = image.get_fdata()
    data[7, 7, 7] = np.nan
    result = fodbids.fit(data, *paths[1:], "dti", affine=image.affine)
    (warning,) = [text for text in result.warnings if "left out" in text]
    assert warning in caplog.messages
    result.save(tmp_path, "sub-9")
    assert warning in json.loads((tmp_path / "sub-9_desc-qc_dwi.json").read_text())["Warnings"]


def test_bad_arguments_are_named(paths, result):
    with pytest.raises(fodbids.InputError, match="needs an affine"):
        fodbids.fit(nib.load(paths[0]).get_fdata(), *paths[1:])
    with pytest.raises(fodbids.InputError, match="one of deep, csd"):
        fodbids.fit(*paths, "best")
    with pytest.raises(fodbids.InputError, match="one of eudx"):
        result.track("none")
    assert not hasattr(result, "uncertainty")


def test_a_result_can_come_back_from_another_process(result):
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).fa.dataobj, result.fa.dataobj)


def test_the_tensor_is_fitted_to_the_low_shells(tmp_path):
    """At b=3000, fluid has sunk into the noise floor."""
    gradients = crossing_phantom(((1000, 20), (3000, 30)), size=8).scan.gradients
    decay = np.exp(-3e-3 * gradients.bvals) * np.ones((6, 6, 6, 1))
    noise = np.random.default_rng(0).normal(0, 0.01, (2, *decay.shape))
    data, mask = np.hypot(decay + noise[0], noise[1]), np.ones((6, 6, 6))
    result = fodbids.fit(data, gradients.bvals, gradients.directions, mask, "dti", affine=np.eye(4))
    assert np.median(result.md.dataobj) == pytest.approx(3e-3, rel=0.03)
    result.save(tmp_path)
    sidecar = json.loads((tmp_path / "dwi_model-tensor_param-md_dwimap.json").read_text())
    assert sidecar["Model"]["Parameters"]["Shells"] == [1000]
