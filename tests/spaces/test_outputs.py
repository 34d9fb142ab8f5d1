import json
import shutil
import subprocess
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import from_matvec
from nipype.pipeline import Workflow
from scipy.spatial.transform import Rotation

from fodbids.cli.main import main
from fodbids.core import metrics
from fodbids.core.kmeans import kmeans_peaks
from fodbids.core.parallel import Workers
from fodbids.core.scan import unmask
from fodbids.io.images import load_image, save_image
from fodbids.io.naming import RunNames, template_stem
from fodbids.io.stored import StoredRun
from fodbids.io.templates import find_template
from fodbids.settings import PeakSettings
from fodbids.spaces.files import to_template
from fodbids.spaces.sampling import grid_points, pull
from fodbids.workflows.spaces import init_spaces_wf

TURN = Rotation.from_rotvec(15 * np.array([0.6, 0, 0.8]), degrees=True).as_matrix()
SPACE, LABEL = "Bent:cohort-2:res-1", "Bent_cohort-2_res-1"
PEAKS = ["--peak-method", "kmeans", "--peak-threshold", 0.4, "--random-seed", 7]


def fodbids(root, level, *flags):
    words = [root / "bids", root / "out", level, "--nprocs", 1, "--skip-bids-validation"]
    own = ["--models", "csd", "--tracking", "none", "--no-correction", "--no-report"]
    return main(list(map(str, [*words, *own, *flags])))


@pytest.fixture(scope="module")
def root(tmp_path_factory, write_bids, phantom):
    """The turned phantom, in a template that is a bent copy of it with its first axis reversed."""
    root, scan = tmp_path_factory.mktemp("bent"), phantom.scan
    grid = from_matvec(np.diag([-2.0, 2, 2]), [25, -25, -25])
    points = grid_points((26, 26, 26), grid)
    points += 1.5 * np.sin(points[..., [1, 2, 0]] / 7)
    white = unmask(np.linalg.norm(phantom.peaks, axis=-1).sum(1), scan.mask)
    brain = pull(scan.mask, scan.affine, points) > 0.5
    images = {"T1w": 1 + pull(white, scan.affine, points), "desc-brain_mask": brain}
    for ending, values in images.items():
        save_image(root / f"templates/tpl-Bent/tpl-{LABEL}_{ending}.nii.gz", values, grid)
    gradients = replace(scan.gradients, directions=scan.gradients.directions @ TURN.T)
    turned = replace(scan, affine=from_matvec(TURN) @ scan.affine, gradients=gradients)
    write_bids(root / "bids", {"sub-01": turned})
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TEMPLATEFLOW_HOME", str(root / "templates"))
        assert fodbids(root, "participant", *PEAKS, "--output-spaces", SPACE) == 0
        yield root


@pytest.fixture(scope="module")
def native(root):
    return RunNames(root / "out", "sub-01")


@pytest.fixture(scope="module")
def there(native):
    return native.in_space(LABEL)


@pytest.fixture
def mrtransform(tmp_path):
    if not shutil.which("mrtransform"):
        pytest.skip("needs MRtrix3")

    def run(image, *flags):
        out = tmp_path / "moved.nii"
        words = ["mrtransform", image, out, "-quiet", "-force", "-nthreads", "0", *flags]
        subprocess.run(words, check=True)
        return out

    return run


def on_grid(path, reference):
    """MRtrix3 may store the same voxels in another order."""
    values, affine = load_image(reference)
    return pull(*load_image(path), grid_points(values.shape, affine))


def test_mrtransform_gives_the_same_fodfs_from_the_warp(native, there, mrtransform):
    flags = ["-warp", there.warp, "-interp", "linear", "-reorient_fod", "yes"]
    theirs = on_grid(mrtransform(native.dwimap("csd", "fod"), *flags), there.mask)
    ours, fa = (load_image(p)[0] for p in (there.dwimap("csd", "fod"), there.tensor_map("fa")))
    acc = metrics.acc(ours[fa > 0.3], theirs[fa > 0.3])
    assert acc.mean() > 0.997 and np.percentile(acc, 1) > 0.99
    assert ours[fa > 0.3, 0] == pytest.approx(theirs[fa > 0.3, 0], rel=0.02)


def test_mrtransform_takes_images_there_and_back(native, there, mrtransform):
    fa, inside = load_image(there.tensor_map("fa"))[0], load_image(there.mask)[0] > 0
    moved = mrtransform(native.tensor_map("fa"), "-warp", there.warp, "-interp", "linear")
    assert on_grid(moved, there.mask)[inside] == pytest.approx(fa[inside], abs=2e-3)
    original = load_image(native.tensor_map("fa"))[0].ravel()

    def returned(*flags):
        back = on_grid(mrtransform(there.tensor_map("fa"), *flags), native.mask)
        return np.corrcoef(back.ravel(), original)[0, 1]

    assert returned("-warp", there.inverse_warp) > 0.965
    assert 0.8 < returned("-linear", there.transform, "-inverse", "-template", native.mask) < 0.955


def test_headers_name_the_space(native, there):
    codes = {
        path: int(nib.load(path).header["sform_code"])
        for path in native.mask.parent.glob("*.nii.gz")
    }
    in_template = {path for path in codes if "_space-" in path.name} - {there.inverse_warp}
    assert {codes.pop(path) for path in in_template} == {5} and set(codes.values()) == {1}


def test_peaks_keep_the_runs_method_threshold_and_seed_in_the_template_and_the_mean(root, there):
    inside = load_image(there.mask)[0] > 0
    sh, peaks = (load_image(there.dwimap("csd", p))[0][inside] for p in ("fod", "peaks"))
    seeded, unseeded = (kmeans_peaks(sh, Workers(), 3, seed, 0.4) for seed in (7, 0))
    assert np.array_equal(peaks, seeded.reshape(-1, 9).astype(np.float32))
    assert not np.array_equal(seeded, unseeded)

    assert fodbids(root, "group", "--output-spaces", SPACE) == 0
    (mean,) = root.glob("out/group/space-Bent+2_res-1_stat-mean_*peaks_dwimap.nii.gz")
    assert metrics.largest_peak_angle(seeded, load_image(mean)[0][inside].reshape(-1, 3, 3))[
        seeded[:, 0].any(1)
    ].mean() == pytest.approx(0, abs=3)
    assert rules(mean) == rules(there.dwimap("csd", "peaks")) == ["kmeans", 0.4, 7]
    assert mean.with_name(mean.name.replace("+", "_cohort-")).samefile(mean)
    assert fodbids(root, "group", "--peak-threshold", 0.6) == 0
    assert rules(mean) == ["kmeans", 0.6, 7]


def rules(peaks):
    sidecar = json.loads(peaks.with_name(peaks.name.replace(".nii.gz", ".json")).read_text())
    return [sidecar[key] for key in ("PeakMethod", "PeakThreshold", "PeakSeed")]


def test_the_released_names_of_a_cohort_lead_to_the_same_files(native, there):
    assert there.source == "sub-01_space-Bent+2_res-1"
    released = RunNames(native.output_dir, "sub-01_space-Bent_cohort-2_res-1")
    for name in ("mask", "template_mask", "transform"):
        assert getattr(released, name).samefile(getattr(there, name))
    assert released.dwimap("csd", "fod").samefile(there.dwimap("csd", "fod"))
    assert StoredRun(native).spaces("csd") == [LABEL]


def test_a_run_stored_under_the_released_names_enters_the_means(root, tmp_path):
    out = shutil.copytree(root / "out", tmp_path / "out", ignore=shutil.ignore_patterns("*+*"))
    path = RunNames(out, "sub-01").qc
    qc = json.loads(path.read_text())
    del qc["Spaces"]
    qc["Models"]["csd"]["Outputs"] = [n for n in qc["Models"]["csd"]["Outputs"] if "+" not in n]
    path.write_text(json.dumps(qc))
    (tmp_path / "bids").mkdir()
    assert fodbids(tmp_path, "group") == 0
    (mean,) = out.glob("group/space-Bent+2*param-fa_dwimap.nii.gz")
    (own,) = out.glob("sub-01/dwi/*space-*param-fa_dwimap.nii.gz")
    assert np.array_equal(load_image(mean)[0], load_image(own)[0])


def test_the_factory_and_the_plain_function_give_the_commands_result(native, there, tmp_path):
    spaces = init_spaces_wf(template=SPACE, models=["csd"])
    spaces.inputs.inputnode.trait_set(
        b0_file=str(native.reference),
        fa_file=str(native.tensor_map("fa")),
        mask_file=str(native.mask),
        fod_csd=str(native.dwimap("csd", "fod")),
    )
    outer = Workflow("outer", base_dir=str(tmp_path))
    outer.add_nodes([spaces])
    outer.run("Linear")
    copy = RunNames(shutil.copytree(native.output_dir, tmp_path / "copy"), "sub-01")
    (again := copy.in_space(LABEL).dwimap("csd", "fod")).unlink()
    paths, warnings = to_template(copy, ["csd"], find_template(SPACE), PeakSettings(), Workers())
    assert again in paths and not warnings
    (embedded,) = tmp_path.glob(f"outer/**/{again.name}")
    for path in (again, embedded):
        assert np.array_equal(load_image(path)[0], load_image(there.dwimap("csd", "fod"))[0])


@pytest.mark.parametrize(
    ("source", "other", "expected"),
    [
        ("sub-1_space-ACPC", "sub-1_run-2_space-T1w", "sub-1"),
        ("sub-1_space-T1w_res-1", "sub-1_space-T1w_res-1", "sub-1"),
        ("sub-1_acq-a_run-1_space-ACPC", "sub-1_acq-a_run-1", "sub-1_acq-a_rec-ACPC_run-1"),
        ("sub-1_rec-x", "sub-1_rec-x_space-ACPC", "sub-1_rec-x+native"),
        ("sub-1_space-T1w_res-1", "sub-1_space-T1w_res-2", "sub-1_rec-T1w+res1"),
    ],
)
def test_only_a_second_grid_of_one_acquisition_changes_its_name(source, other, expected):
    assert template_stem(source, [source, other]) == expected
