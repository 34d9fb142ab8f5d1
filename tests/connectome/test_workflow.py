import csv
import json

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import from_matvec

from fodbids.connectome.atlases import Atlas
from fodbids.connectome.files import read_matrix
from fodbids.estimators.lobes import fibres_to_sh
from fodbids.io.naming import sidecar_of
from fodbids.io.templates import Template
from fodbids.spaces.sampling import grid_points
from fodbids.workflows.connectome import init_connectome_wf

SHAPE, AFFINE = (30, 8, 8), from_matvec(2 * np.eye(3), [5, -7, 1])
NAMES = {3: "=left", 4: "right <b>", 9: "absent"}
LABELS = np.zeros(SHAPE, "i2")
LABELS[:5], LABELS[25:] = 3, 4


@pytest.fixture
def run(tmp_path):
    """Run on a bar of white matter between two grey ends; return each node's outputs."""

    def save(name, values):
        values = np.broadcast_to(values, SHAPE + np.shape(values)[3:])
        nib.Nifti1Image(values.astype("f4"), AFFINE).to_filename(path := tmp_path / name)
        return path

    def run(atlas, shift=0, plausible=True, **options):
        registered = ["T"] if isinstance(atlas, Atlas) else []
        workflow = init_connectome_wf(
            atlases=[atlas], streamlines=500, registered=registered, **options
        )
        workflow.base_dir, inputs = str(tmp_path / "work"), workflow.inputs.inputnode
        white = np.where(LABELS, 0.2, 0.9)
        sh = fibres_to_sh(np.array([[[1.0, 0, 0]]]), np.ones((1, 1)))[0]
        inputs.fod_deep = save("sub-01_param-fod.nii", white[..., None] * sh)
        fractions = {"wm": white, "gm": 0.95 - white, "csf": 0.05}
        inputs.maps_deep = [save(f"sub-01_param-{k}.nii", v) for k, v in fractions.items()]
        inputs.mask_file = save("sub-01_mask.nii", 1)
        inputs.fa_file, inputs.md_file = save("fa.nii", 0.5), save("md.nii", 1e-3 + LABELS * 1e-4)
        if registered:
            (verdict := tmp_path / "xfm.json").write_text(json.dumps({"Plausible": plausible}))
            inputs.registration_T = verdict
            inputs.inverse_warp_T = save("warp.nii", grid_points(SHAPE, AFFINE) + [shift, 0, 0])
        return {node.name: node.result.outputs for node in workflow.run().nodes}

    return run


def test_a_scans_own_atlas_gives_labels_matrices_and_a_table(tmp_path, write_atlas, run):
    results = run(write_atlas(tmp_path / "ends.nii.gz", LABELS, AFFINE, NAMES))
    placed, tracked, measured = (
        results[name].product for name in ("atlas_ends", "track_deep", "regions_deep")
    )
    files = {path.name: path for product in (placed, tracked, measured) for path in product.files}
    assert np.array_equal(nib.load(files["sub-01_seg-ends_dseg.nii.gz"]).dataobj, LABELS)
    assert placed.facts["Atlases"]["ends"]["EmptyRegions"] == ["absent"]
    assert "1 of the 3 regions" in placed.warnings[0]

    count, length, fa = (
        files[f"sub-01_model-deep_track-det_seg-ends_meas-{measure}_relmat.tsv"]
        for measure in ("count", "length", "fa")
    )
    tractogram = files["sub-01_model-deep_track-det_tractogram.tck"]
    loaded = nib.streamlines.load(tractogram)
    millimetres = np.mean([np.ptp(line[:, 0]) for line in loaded.streamlines])
    assert read_matrix(count).tolist() == [[0, 500, 0], [500, 0, 0], [0, 0, 0]]
    assert read_matrix(length)[0, 1] == pytest.approx(millimetres, 1e-4) and 40 < millimetres < 56
    assert read_matrix(fa)[1, 0] == 0.5 and float(loaded.header["step_size"]) == 1
    assert json.loads(sidecar_of(length).read_text())["MeasureUnits"] == "mm"
    assert tracked.facts["Tracking"]["Connectomes"]["ends"] == {
        "Assigned": 1, "Density": 0.3333, "UnconnectedRegions": ["absent"]
    }  # fmt: skip

    sidecar = json.loads(sidecar_of(tractogram).read_text())
    assert sidecar["StreamlineSeeding"]["Sources"][0]["Type"] == "Random"
    assert sidecar["StreamlinePropagation"]["Interpolation"] == "Linear"
    ending = sidecar["StreamlineTermination"]
    assert ending["Anisotropy"][0]["Threshold"] == 0.1 and "mask" in ending["Masks"][0]
    assert "param-wm" in ending["AnatomicalSegmentation"]

    with files["sub-01_model-deep_seg-ends_stats.tsv"].open() as stream:
        left, right, absent = csv.DictReader(stream, delimiter="\t")
    assert [left["name"], right["name"], absent["fa"]] == ["'=left", "right <b>", "n/a"]
    numbers = [float(right[column]) for column in ("volume", "fa", "md", "fd", "wm", "gm", "csf")]
    assert numbers == pytest.approx([5 * 8 * 8 * 8, 0.5, 1.4e-3, 0.2, 0.2, 0.75, 0.05], 1e-3)


@pytest.fixture
def in_template(tmp_path, write_atlas):
    far = from_matvec(2 * np.eye(3), [105, -7, 1])
    image = write_atlas(tmp_path / "ends.nii", LABELS, far)
    return Atlas("ends", image, image.with_suffix(".tsv"), Template("T", (), image))


def test_a_templates_atlas_comes_through_the_warp(run, in_template):
    results = run(in_template, shift=100, tracking="none")
    assert np.array_equal(nib.load(results["atlas_ends"].label_file).dataobj, LABELS)
    assert "track_deep" not in results and len(results["regions_deep"].table_files) == 1


def test_a_failed_registration_costs_the_atlas_but_not_the_tractogram(run, in_template):
    results = run(in_template, shift=100, plausible=False)
    placed = results["atlas_ends"].product
    assert not placed.files and "could not be registered to T" in placed.failure.reason
    assert results["track_deep"].product.facts["Streamlines"] == 500
    assert not results["track_deep"].matrix_files
