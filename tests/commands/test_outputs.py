import json
import re
import shutil
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.core.sphere import Sphere
from dipy.reconst.shm import sh_to_sf
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from fodbids.cli.main import main
from fodbids.core.sphere import axis_angle, hemisphere
from fodbids.estimators import csd
from fodbids.estimators.contract import Fit
from fodbids.io.naming import RunNames, sidecar_of
from fodbids.simulation.phantom import crossing_phantom

LAYOUTS = {
    "ras": np.diag([2.0, 2, 2]),
    "las": np.diag([-2.0, 2, 2]),
    "lps": np.diag([-2.0, -2, 2]),
    "sagittal": np.array([[0, 0, -2.0], [2, 0, 0], [0, 2, 0]]),
    "oblique": 2 * Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix(),
}


@pytest.fixture(scope="module")
def done(tmp_path_factory, write_bids):
    """One subject scanned in every layout, and the output folder of a full command."""
    root = tmp_path_factory.mktemp("layouts")
    phantoms = {
        layout: crossing_phantom(size=16, affine=from_matvec(matrix, [5, -20, 9]))
        for layout, matrix in LAYOUTS.items()
    }
    write_bids(root / "bids", {f"sub-01_acq-{name}": p.scan for name, p in phantoms.items()})
    flags = ["--models", "csd", "--no-report", "--no-correction", "--streamlines", "300"]
    flags += ["--tract-format", "tck", "trk", "trx"]
    assert main([str(root / "bids"), str(root / "out"), "participant", *flags]) == 0
    return root / "out", phantoms


def voxels(path, phantom):
    return nib.load(path).get_fdata()[phantom.scan.mask]


def single_fibres(phantom):
    return np.linalg.norm(phantom.peaks[:, 0], axis=1) > 0.99


@pytest.mark.parametrize("layout", LAYOUTS)
def test_directions_are_in_the_world_frame(done, layout):
    names, phantom = RunNames(done[0], f"sub-01_acq-{layout}"), done[1][layout]
    single = single_fibres(phantom)
    truth, grid = phantom.peaks[single, 0], hemisphere(2000)
    amplitudes = sh_to_sf(
        voxels(names.dwimap("csd", "fod"), phantom)[single],
        Sphere(xyz=grid),
        sh_order_max=8,
        basis_type="tournier07",
        legacy=False,
    )
    peaks = voxels(names.dwimap("csd", "peaks"), phantom)[single]
    tensor = voxels(names.tensor_map("v1"), phantom)[single]
    for found in (grid[amplitudes.argmax(1)], peaks[:, :3], tensor):
        assert np.median(axis_angle(found, truth)) < 4

    lines = nib.streamlines.load(names.tractogram("csd", "det")).streamlines
    assert len(lines) == 300
    points = np.concatenate([line[1:] for line in lines])
    steps = np.concatenate([np.diff(line, axis=0) for line in lines])
    rows = np.cumsum(phantom.scan.mask).reshape(phantom.scan.mask.shape) - 1
    where = nib.affines.apply_affine(np.linalg.inv(phantom.scan.affine), points).round().astype(int)
    nearest = axis_angle(steps[:, None], phantom.peaks[rows[tuple(where.T)]]).min(1)
    assert np.median(nearest) < 8


def test_every_output_is_listed_and_has_a_sidecar(done):
    names = RunNames(done[0], "sub-01_acq-ras")
    qc = json.loads(names.qc.read_text())
    listed = {*qc["Outputs"], *qc["Models"]["csd"]["Outputs"], names.qc.name}
    assert listed == {path.name for path in names.qc.parent.glob("*acq-ras*")}
    assert {
        "sub-01_acq-ras_model-csd_param-fod_dwimap.nii.gz",
        "sub-01_acq-ras_model-csd_param-peaks_dwimap.nii.gz",
        "sub-01_acq-ras_model-csd_param-odi_dwimap.nii.gz",
        "sub-01_acq-ras_model-csd_track-det_tractogram.trx",
        "sub-01_acq-ras_model-tensor_param-fa_dwimap.nii.gz",
        "sub-01_acq-ras_desc-brain_mask.nii.gz",
    } <= listed
    for path in names.qc.parent.glob("*.nii.gz"):
        assert np.isfinite(nib.load(path).get_fdata()).all()
        assert json.loads(sidecar_of(path).read_text())["Sources"][0].startswith("bids:source:sub")
    fod = json.loads(sidecar_of(names.dwimap("csd", "fod")).read_text())
    assert fod["Model"]["Parameters"]["Shells"] == [1000]
    assert fod["OrientationEncoding"] == {
        "Type": "sh",
        "EncodingAxis": 3,
        "Reference": "xyz",
        "SphericalHarmonicBasis": "mrtrix3",
        "SphericalHarmonicDegree": 8,
    }
    assert not list((done[0] / ".work").glob("runs/sub*"))


def test_the_dataset_is_described_and_raw_input_is_called_uncorrected(done):
    description = json.loads((done[0] / "dataset_description.json").read_text())
    assert description["DatasetType"] == "derivative"
    assert description["GeneratedBy"][0]["Name"] == "fodbids"
    assert "*_dwimap.*" in (done[0] / ".bidsignore").read_text().split()
    assert "not corrected for motion" in (done[0] / "logs" / "CITATION.md").read_text()


@pytest.mark.skipif(not shutil.which("tckgen"), reason="needs MRtrix3")
def test_mrtrix_reads_the_outputs_and_tracks_at_its_defaults(done, tmp_path):
    names = RunNames(done[0], "sub-01_acq-oblique")
    fod, tracks = names.dwimap("csd", "fod"), tmp_path / "tracks.tck"
    seeding = ["-seed_image", names.mask, "-select", "20", "-quiet"]
    subprocess.run(["tckgen", fod, tracks, *seeding], check=True)
    assert len(nib.streamlines.load(tracks).streamlines) == 20
    counted = subprocess.check_output(["tckinfo", names.tractogram("csd", "det"), "-count"])
    assert b"actual count in file: 300" in counted


@pytest.mark.skipif(not shutil.which("dwi2fod"), reason="needs MRtrix3")
def test_the_manuals_way_to_give_dwi2fod_our_response(done, tmp_path):
    names, phantom = RunNames(done[0], "sub-01_acq-oblique"), done[1]["oblique"]
    for path in (done[0].parent / "bids").glob("sub-01/dwi/*oblique*"):
        shutil.copy(path, tmp_path / path.name.rpartition("_")[2])
    shutil.copy(names.response, tmp_path / "sub-01_desc-wm_response.txt")
    manual = (Path(__file__).parents[2] / "docs/outputs.md").read_text()
    script = re.search(r"```sh\n(tail .*?)```", manual, re.S)[1].replace(".mif", ".nii")
    subprocess.run(["bash", "-ec", script], cwd=tmp_path, check=True)
    theirs = voxels(tmp_path / "fod.nii", phantom)
    ours = voxels(names.dwimap("csd", "fod"), phantom)
    assert np.linalg.norm(ours - theirs) < 0.1 * np.linalg.norm(theirs)


def test_a_report_is_built_from_the_outputs_alone(study):
    assert study.run() == 0
    assert not (study.out / "sub-01.html").exists()
    shutil.rmtree(study.bids / "sub-01")
    assert study.run("--reports-only") == 0
    assert "uncorrected" in (study.out / "sub-01.html").read_text()


def test_a_fits_maps_cones_and_warnings_are_written(study, monkeypatch):
    def estimate(scan, calibration, options):
        sh = real(scan, calibration, options).sh
        maps = {"b0": scan.b0}
        return Fit(sh, maps, {"Answer": np.int64(7)}, ("Odd.",), lambda peaks: 9.0 * peaks.any(2))

    real = csd.estimate
    monkeypatch.setattr(csd, "estimate", estimate)
    assert study.run("--peak-count", 5, "--peak-method", "kmeans", "--tracking", "none") == 0
    names = RunNames(study.out, "sub-01")
    peaks, cones = (nib.load(names.dwimap("csd", p)).get_fdata() for p in ("peaks", "uncertainty"))
    lengths = np.linalg.norm(peaks.reshape(14, 14, 14, 5, 3), axis=-1)
    assert (np.diff(lengths) <= 1e-6).all()
    np.testing.assert_array_equal(cones, 9 * (lengths > 0))
    sidecar = json.loads(sidecar_of(names.dwimap("csd", "b0")).read_text())
    assert sidecar["Model"]["Parameters"]["Answer"] == 7
    assert study.qc()["Models"]["csd"]["Warnings"] == ["Odd."]
    assert not study.files("*tractogram*")


def test_single_shell_models_get_one_shell_and_a_supplied_response(study, write_bids, tmp_path):
    write_bids(study.bids, {"sub-01": crossing_phantom(((1000, 20), (2500, 50)), size=12).scan})
    assert study.run("--models", "msmt") == 0
    shells = {model: entry["Shells"] for model, entry in study.qc()["Models"].items()}
    assert shells == {"csd": [2500], "msmt": [1000, 2500]}
    names = RunNames(study.out, "sub-01")
    before = nib.load(names.dwimap("csd", "fod")).get_fdata()
    np.savetxt(tmp_path / "wm.txt", 2 * np.loadtxt(names.response))
    assert study.run("--response", tmp_path / "wm.txt") == 0
    np.testing.assert_allclose(nib.load(names.dwimap("csd", "fod")).dataobj, before / 2, atol=0.01)
    assert "msmt were made earlier" in study.qc()["Warnings"][-1]


def test_commands_that_compute_nothing(study):
    assert study.run("--dry-run") == 0
    assert not study.out.exists()
    assert study.run("--boilerplate-only", "--write-graph", "--tracking", "prob") == 0
    assert "probabilistically" in (study.out / "logs" / "CITATION.md").read_text()
    assert "fit_csd -> scan_wf_fod_wf_track_csd" in (study.out / "logs" / "graph.dot").read_text()
    assert not study.files()


def test_a_sloppy_run_is_short_and_marked_and_its_resources_are_logged(study):
    assert study.run("--sloppy", "--streamlines", 10**6, "--resource-monitor") == 0
    assert study.qc()["Models"]["csd"]["Streamlines"] == 1000
    assert "--sloppy" in study.qc()["Models"]["csd"]["Warnings"][-1]
    header, *rows = (study.out / "sub-01/log/sub-01_resources.tsv").read_text().splitlines()
    assert header.split() == ["step", "wall_s", "cpu_s", "peak_memory_mb"]
    assert len(rows) == 5


def test_the_demo_finds_the_phantoms_fibres(tmp_path, capfd):
    flags = ["--participant-label", "phantom", "real", "--models", "deep", "--streamlines", "300"]
    assert main(["demo", str(tmp_path), *flags]) == 0
    shown = capfd.readouterr().out
    assert float(shown.partition("within ")[2].split()[0]) < 4
    assert (tmp_path / "derivatives" / "sub-real.html").exists()


def test_the_demo_overwrites_no_dataset(study):
    assert main(["demo", str(study.bids.parent)]) == 65
    assert not (study.bids / "sub-phantom").exists()
