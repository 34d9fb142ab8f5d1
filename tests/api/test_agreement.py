"""Python and the command give one result, whichever keywords are set."""

import inspect
import json

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table

import fodbids
from fodbids.api.arguments import Reading
from fodbids.cli.main import main
from fodbids.core.frames import table_frame
from fodbids.io.images import save_image
from fodbids.io.naming import RunNames
from fodbids.io.weights import shipped_path
from fodbids.simulation.phantom import crossing_phantom

FLAGS = {"shells": "shell", "model": "models", "seed": "random-seed"}
CASES = {
    "reading": {
        "model": "csd",
        "bvec_convention": "voxel",
        "bvalue_scaling": "yes",
        "b0_threshold": 10,
        "shells": [1020],
        "shell_tolerance": 30,
        "directions": 18,
        "correct_gradients": True,
        "peak_count": 2,
        "peak_threshold": 0.5,
        "ignore": ["drift", "eddy"],
        "unringing_method": "gibbs",
        "mask": "mask.nii.gz",
    },
    "fitting": {
        "bvec_convention": "world",
        "model_file": shipped_path("deep"),
        "model_cache": "models",
        "response": "response.txt",
        "peak_method": "kmeans",
        "seed": 3,
        "denoise_method": "mppca",
        "nprocs": 2,
        "microstructure": ["noddi"],
        "neurite_diffusivity": 1.2e-3,
        "water_diffusivity": 2.5e-3,
    },
}
INPUTS = {"dwi", "bvals", "bvecs", "affine", "reading"}
# The command finds these in the dataset. The tests of field maps and of the T1w give them to both.
IN_THE_DATASET = {"phase_encoding", "readout_time", "reverse", "fieldmap", "magnitude"}
IN_THE_DATASET |= {"anat", "use_syn_sdc"}


def keywords_of(function):
    return {*inspect.signature(function).parameters, *Reading.__annotations__} - INPUTS


def test_every_keyword_has_a_case():
    offered = keywords_of(fodbids.fit) | keywords_of(fodbids.correct)
    assert offered - IN_THE_DATASET == {name for case in CASES.values() for name in case}


@pytest.fixture(scope="module")
def scan():
    """On a tilted grid of positive determinant, where the three conventions all differ."""
    affine = np.eye(4)
    affine[:3, :3] = 2 * nib.eulerangles.euler2mat(0.3, 0.2)
    return crossing_phantom(((1000, 20), (2000, 12)), size=10, rough=True, affine=affine).scan


def raw_files(bids, scan, convention):
    stem = bids / "sub-01/dwi/sub-01_dwi"
    vectors = scan.gradients.directions @ table_frame(scan.affine, convention)
    np.savetxt(f"{stem}.bvec", vectors.T * np.sqrt(1.02 if convention == "voxel" else 1))
    return [f"{stem}.{ending}" for ending in ("nii.gz", "bval", "bvec")]


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_correct_and_then_fit_is_the_command(case, scan, tmp_path, write_bids, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bids = write_bids(tmp_path / "bids", {"sub-01": scan})
    files = raw_files(bids, scan, case["bvec_convention"])
    save_image(tmp_path / "mask.nii.gz", scan.mask & (np.arange(10) > 2), scan.affine)
    (tmp_path / "response.txt").write_text("3000 0 0\n1500 -500 90\n900 -500 200\n")
    words = ["--tracking", "none", "--no-report", "--skip-bids-validation"]
    for name, value in case.items():
        words.append("--" + FLAGS.get(name, name).replace("_", "-"))
        words += [] if value is True else map(str, np.ravel(value))
    assert main([str(bids), "out", "participant", *words]) == 0

    def given_to(function):
        return {name: value for name, value in case.items() if name in keywords_of(function)}

    corrected = fodbids.correct(*files, **given_to(fodbids.correct))
    result = fodbids.fit(corrected.dwi, corrected.bvals, corrected.bvecs, **given_to(fodbids.fit))
    names = RunNames(tmp_path / "out", "sub-01")
    for image, path in (
        (result.mask, names.mask),
        (result.fa, names.tensor_map("fa")),
        (result.fod, names.dwimap(result.model, "fod")),
        (result.peaks, names.dwimap(result.model, "peaks")),
        *((result.noddi_ndi, names.dwimap(m, "ndi")) for m in case.get("microstructure", ())),
    ):
        # The command's vectors pass through a text file, which can tip a few voxels' peaks.
        off = np.abs(np.nan_to_num(image.get_fdata()) - np.nan_to_num(nib.load(path).get_fdata()))
        assert np.percentile(off, 99) < 1e-3, path.name
    recorded = json.loads(names.qc.read_text())["Input"]
    for key in ("Images", "GradientConvention", "B0Threshold", "SingleShell"):
        assert result.qc["Input"][key] == recorded[key]


def test_corrected_vectors_keep_their_frame_until_the_caller_changes_them(
    scan, tmp_path, write_bids
):
    files = raw_files(write_bids(tmp_path, {"sub-01": scan}), scan, "world")
    done = fodbids.correct(*files, bvec_convention="world")

    def fods(*table, **frame):
        return fodbids.fit(done.dwi, *table, model="dti", **frame).fod.get_fdata()

    plain = fods(done.bvals, done.bvecs)
    in_world = done.bvecs @ table_frame(scan.affine, "fsl").T
    for table in (
        (done.bvals, done.bvecs.T),
        (gradient_table(done.bvals, bvecs=done.bvecs),),
        (done.bvals, in_world),
    ):
        np.testing.assert_allclose(fods(*table, bvec_convention="world"), plain, atol=1e-3)
