"""Microstructure and streamline weights, through the command."""

import json

import nibabel as nib
import numpy as np

import fodbids
from fodbids.io.images import save_image
from fodbids.simulation.phantom import crossing_phantom


def test_weights_are_those_of_python_and_go_when_their_streamlines_do(study, small, tmp_path):
    save_image(atlas := tmp_path / "whole.nii.gz", small.scan.mask, small.scan.affine)
    (tmp_path / "whole.tsv").write_text("index\tname\n1\tall\n")
    assert study.run("--streamline-weights", "--atlases", atlas) == 0
    weights = np.loadtxt(*study.files("*_track-det_weights.txt"))
    matrix = np.loadtxt(*study.files("*_meas-weighted_relmat.tsv"))
    np.testing.assert_allclose(matrix, weights.sum(), 1e-4)
    files = [study.bids / f"sub-01/dwi/sub-01_dwi.{end}" for end in ("nii.gz", "bval", "bvec")]
    tracts = fodbids.fit(*files, model="csd").track(streamlines=200, weights=True)
    np.testing.assert_allclose(tracts.data_per_streamline["weights"].ravel(), weights, 1e-3)

    assert study.run("--tracking-cutoff", 0.2, "--atlases", atlas) == 0
    assert not study.files("*weight*")


def test_one_shell_is_refused_microstructure_and_keeps_its_other_outputs(study, write_bids):
    scan = crossing_phantom(((1000, 20), (2000, 20)), size=10, rough=True).scan
    write_bids(study.bids, {"sub-02": scan})
    assert study.run("--microstructure", "--water-diffusivity", 2.5e-3) == 0
    assert study.files("sub-01*_tractogram.tck") and not study.files("sub-01*model-dki*")
    assert any("two shells" in warning for warning in study.qc()["Warnings"])

    sidecar, image = study.files("sub-02_model-noddi_param-ndi_dwimap.*")
    assert json.loads(sidecar.read_text())["Model"]["Parameters"]["WaterDiffusivity"] == 2.5e-3
    missing = study.qc("sub-02")["Microstructure"]["noddi"]["MissingVoxels"]["ndi"]
    assert np.isnan(nib.load(image).get_fdata()).sum() == missing
    assert 0.1 < np.nanmax(nib.load(image).get_fdata()) <= 1
