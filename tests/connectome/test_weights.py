"""Two bars of fibres on a tilted grid: a short dense one, and a long one of half that density."""

import json
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation
from trx import trx_file_memmap

from fodbids.connectome.files import read_matrix
from fodbids.core.parallel import Workers
from fodbids.core.peaks import find_peaks
from fodbids.estimators.lobes import fibres_to_sh
from fodbids.interfaces.tracking import Track
from fodbids.settings import TrackSettings
from fodbids.tractography.weights import WeightFit

TURN = Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix()
AFFINE = from_matvec(TURN * [-2, 1.5, 3], [9, -30, 4])
DENSITY, LABELS = np.zeros((40, 12, 4)), np.zeros((40, 12, 4), "i2")
DENSITY[:20, :4], DENSITY[:, 8:] = 0.8, 0.4
LABELS[:2, :4], LABELS[18:20, :4], LABELS[:2, 8:], LABELS[38:, 8:] = 1, 2, 3, 4
SECTION = 4 * 1.5 * 4 * 3


@pytest.fixture
def track(tmp_path, write_atlas):
    """Track through the bars under some shading; return the product, and its files by ending."""

    def save(name, values):
        nib.Nifti1Image(values.astype("f4"), AFFINE).to_filename(path := tmp_path / name)
        return path

    def track(count=2000, shading=1.0, known=True, atlas=True, cutoff=0.1):
        shading = np.broadcast_to(shading, DENSITY.shape)
        fibre = fibres_to_sh(TURN.T[None, :1], np.ones((1, 1)))[0]
        labels = write_atlas(tmp_path / "sub-01_seg-A_dseg.nii.gz", LABELS, AFFINE)
        step = Track(
            model="csd",
            tracking=TrackSettings("det", count, cutoff, ("tck", "trx"), weights=True),
            fod_file=save("sub-01_param-fod.nii", (DENSITY * shading)[..., None] * fibre),
            mask_file=save("mask.nii", DENSITY > 0),
            fa_file=save("fa.nii", DENSITY),
            map_files=[save("sub-01_param-bias.nii", shading)] * known,
            label_files=[labels] * atlas,
        )
        product = step.run(cwd=tmp_path).outputs.product
        return product, {path.name.partition("_track-det_")[2]: path for path in product.files}

    return track


@pytest.mark.parametrize(
    ("count", "shading"), [(2000, 1), (500, 3), (2000, np.linspace(0.6, 1.6, 12)[:, None])]
)
def test_a_weighted_edge_is_the_cross_section_of_its_fibres(track, count, shading):
    product, files = track(count, shading)
    weighted = read_matrix(files["seg-A_meas-weighted_relmat.tsv"])
    assert [weighted[0, 1], weighted[3, 2]] == pytest.approx([0.8 * SECTION, 0.4 * SECTION], 0.07)
    facts = product.facts["Tracking"]["Weights"]
    assert facts["Explained"] > max(0.9, facts["ExplainedUnweighted"])
    sidecar = json.loads(files["seg-A_meas-weighted_relmat.json"].read_text())
    assert sidecar["MeasureUnits"] == "mm^2" and sidecar["Sources"][-1].endswith("_weights.txt")


@pytest.mark.skipif(not shutil.which("tck2connectome"), reason="needs MRtrix3")
def test_the_weighted_matrix_is_that_of_mrtrix3(track, tmp_path):
    _, files = track()
    words = [files["tractogram.tck"], tmp_path / "sub-01_seg-A_dseg.nii.gz", tmp_path / "m.csv"]
    options = ["-symmetric", "-quiet", "-nthreads", "1", "-tck_weights_in", files["weights.txt"]]
    subprocess.run(["tck2connectome", *words, *options], check=True)
    ours = read_matrix(files["seg-A_meas-weighted_relmat.tsv"])
    assert ours.sum() > 100 and ours == pytest.approx(np.loadtxt(words[2], delimiter=","), 1e-5)


def test_a_trx_holds_the_weights_and_they_need_no_atlas(track):
    _, files = track(300, atlas=False)
    weights, trx = (
        np.loadtxt(files["weights.txt"], "f4"),
        trx_file_memmap.load(str(files["tractogram.trx"])),
    )
    assert len(weights) == len(trx.streamlines) == 300 and weights.min() > 0
    assert np.array_equal(trx.data_per_streamline["weights"].ravel(), weights)
    trx.close()


def test_fodfs_that_measure_no_amount_get_a_warning_and_no_weights(track):
    product, files = track(300, known=False)
    assert "have no weights" in product.warnings[0] and "seg-A_meas-count_relmat.tsv" in files
    assert not any("weight" in ending for ending in files)


def test_no_streamlines_weigh_nothing(track):
    _, files = track(300, cutoff=100)
    assert not read_matrix(files["seg-A_meas-weighted_relmat.tsv"]).any()


def test_crossing_streamlines_are_weighed_by_their_own_lobes():
    mask = np.ones((10, 10, 1), bool)
    sh = fibres_to_sh(np.tile(np.eye(3)[:2], (100, 1, 1)), np.tile([0.6, 0.3], (100, 1)))
    fit = WeightFit(sh, find_peaks(sh, Workers()), mask, np.eye(4))
    rows = np.concatenate([np.linspace([-0.5, y, 0], [9.5, y, 0], 21) for y in range(10)])
    for points in (rows, rows[:, [1, 0, 2]]):
        fit.add(points.astype("f4"), np.full(10, 21))
    assert fit.solve().values == pytest.approx(np.repeat([0.6, 0.3], 10), 0.08)
