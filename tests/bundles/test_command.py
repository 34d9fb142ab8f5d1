import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from nipype.pipeline import Workflow

from fodbids.bundles.files.tables import (
    add_measures,
    is_whole,
    measures_of,
    read_bundles,
    read_profiles,
)
from fodbids.cli.main import main
from fodbids.core.parallel import ONE_THREAD
from fodbids.errors import InputError
from fodbids.io.images import load_image
from fodbids.io.naming import RunNames
from fodbids.io.qc import Record
from fodbids.io.stored import StoredRun
from fodbids.io.streamline_sample import first_streamlines
from fodbids.io.templates import OFFLINE_SPACE
from fodbids.reports.bundle_figures import BundleFigures
from fodbids.reports.charts import WIDTH
from fodbids.reports.images import RunImages
from fodbids.spaces.sampling import pull
from fodbids.workflows import init_bundles_wf


def fodbids(root, *flags):
    words = [root / "bids", root / "out", "participant", "--nprocs", 1, "--skip-bids-validation"]
    own = ["--models", "dti", "--tracking", "none", "--no-correction", "--sloppy"]
    return main(list(map(str, [*words, *own, *flags])))


@pytest.fixture(scope="module")
def names(tmp_path_factory, write_bids, brain):
    root = tmp_path_factory.mktemp("bundles")
    write_bids(root / "bids", {"sub-01": brain.scan})
    asked = ["--bundles", "CST", "FMinor", "--tract-format", "tck", "trx", "--resource-monitor"]
    assert fodbids(root, *asked, "--output-spaces", OFFLINE_SPACE) == 0
    return RunNames(root / "out", "sub-01")


def test_each_bundle_has_its_files_its_row_and_its_profile(names):
    table, profiles = (
        read_bundles(names.bundle_table("dti")),
        read_profiles(names.profile_table("dti")),
    )
    assert [*zip(table.tract, table.hemi, strict=True)] == [
        ("CST", "L"),
        ("CST", "R"),
        ("FMinor", ""),
    ]
    assert list(profiles.node) == [*range(100)] * 3 and set(table.status) == {"found"}
    fa, affine = load_image(names.tensor_map("fa"))
    for row in table.itertuples():
        lines = nib.streamlines.load(names.bundle("dti", row.tract, row.hemi)).streamlines
        twins = first_streamlines(names.bundle("dti", row.tract, row.hemi, "trx"), 5)
        assert len(lines) == row.streamlines and np.array_equal(lines[4], twins[4])
        assert (
            np.sign(round(lines.get_data()[:, 0].mean() / 15)) == {"L": -1, "R": 1, "": 0}[row.hemi]
        )
        # The territory counts the white core for more than streamlines do, which enter the cortex.
        assert 0 < row.fa - pull(fa, affine, lines.get_data()).mean() < 0.12
        lengths = [np.linalg.norm(np.diff(line, axis=0), axis=1).sum() for line in lines]
        assert np.mean(lengths) == pytest.approx(row.length, rel=1e-3)
    assert np.allclose(table.md, (table.ad + 2 * table.rd) / 3) and (table.ad > 2 * table.rd).all()
    left, right, _ = table.volume
    assert table.volume_asymmetry[1] == pytest.approx((left - right) / (left + right), abs=1e-5)
    assert "_hemi-L_tract-CST_" in names.bundle("dti", "CST", "L").name


def test_a_map_is_added_to_a_finished_run_and_its_gaps_stay(names, tmp_path):
    mask, before = load_image(names.mask)[0] > 0, read_profiles(names.profile_table("dti"))
    fa, low = load_image(names.tensor_map("fa"))[0][mask], np.nonzero(mask)[2] < 20
    copy = RunNames(tmp_path, "sub-01")
    add_measures(names, "dti", {"twice": 2 * fa, "upper": np.where(low, np.nan, fa)}, copy)
    whole, after = read_bundles(copy.bundle_table("dti")), read_profiles(copy.profile_table("dti"))
    assert after[before.columns].equals(before) and measures_of(after)[-2:] == ["twice", "upper"]
    assert np.allclose(after.twice, 2 * after.fa, 1e-4) and np.allclose(whole.twice, 2 * whole.fa)
    assert np.isnan(after.upper[0]) and after.upper[99] == pytest.approx(after.fa[99], 1e-4)
    sidecar = json.loads(copy.profile_table("dti").with_suffix(".json").read_text())
    assert sidecar["Method"] == 3 and "twice" in sidecar["twice"]["Description"]
    with pytest.raises(InputError, match="is not of the mask"):
        add_measures(names, "dti", {"short": fa[1:]}, copy)


def test_a_table_of_the_first_method_opens(tmp_path):
    (path := tmp_path / "old.tsv").write_text(
        "tract\themi\tstatus\tstreamlines\tfa\nAF\tL\tfound\t9\t0.5\nMCP\tn/a\tpartial\t9\t0.4\n"
    )
    table = read_bundles(path)
    assert list(is_whole(table)) == [True, False] and table.support.isna().all()
    assert list(table.hemi) == ["L", ""] and list(table.damaged_nodes) == ["", ""]


def test_one_registration_serves_the_output_space_too(names):
    steps = (names.output_dir / "sub-01/log/sub-01_resources.tsv").read_text()
    assert steps.count("register_") == 1 and names.in_space(OFFLINE_SPACE).mask.exists()


def test_the_report_and_the_viewer_show_the_bundles(names):
    report = (names.output_dir / "sub-01.html").read_text()
    assert "Corticospinal tract (CST)" in report and "could not be drawn" not in report
    assert "0 medulla" in report and "Rheault, F." in report
    viewer = (names.output_dir / "sub-01_viewer.html").read_text()
    (run,) = json.loads(viewer.split('application/json">')[1].split("</script>")[0])["runs"]
    drawn = [layer["title"] for layer in run["layers"] if "about" in layer]
    assert drawn == ["CST_L", "CST_R", "FMinor"]


def test_the_report_marks_a_damaged_bundle_and_its_nodes(names, tmp_path):
    shutil.copytree(names.output_dir / "sub-01", tmp_path / "sub-01")
    record = json.loads((own := RunNames(tmp_path, "sub-01")).qc.read_text())
    cut = {"Status": "interrupted", "Reason": "it is cut", "DamagedNodes": [[33, 65]]}
    record["Models"]["dti"]["Bundles"]["Tracts"]["CST_R"] |= cut
    own.qc.write_text(json.dumps(record))
    figure, sound = BundleFigures(RunImages(StoredRun(own)), "dti").figures(ONE_THREAD)
    assert "The right one is interrupted: it is cut." in figure.caption
    marked = [panel.title.endswith("INTERRUPTED") for panel in figure.rows[0]]
    assert marked == [False, True, False, False]
    left, right = figure.charts[0].bands.values()
    assert not left and right.startswith(f"M{32.5 / 99 * WIDTH:.1f},0H{65.5 / 99 * WIDTH:.1f}")
    assert not any(sound.charts[0].bands.values())


def test_the_workflow_makes_the_same_bundles_from_images(names, tmp_path):
    bundles, space = (
        init_bundles_wf(
            bundles=["CST_L"], models=["dti"], streamlines=400, masks=True, registered=True
        ),
        names.in_space(OFFLINE_SPACE),
    )
    bundles.inputs.inputnode.trait_set(
        b0_file=names.reference,
        mask_file=names.mask,
        fod_dti=names.dwimap("dti", "fod"),
        peaks_dti=names.dwimap("dti", "peaks"),
        registration_file=space.transform.with_suffix(".json"),
        warp_file=space.warp,
        inverse_warp_file=space.inverse_warp,
        **{f"{name}_file": names.tensor_map(name) for name in ("fa", "md", "ad", "rd")},
    )
    study = Workflow("study", base_dir=str(tmp_path))
    study.add_nodes([bundles])
    study.run()
    (made,) = tmp_path.rglob("*.tck")
    assert made.read_bytes() == names.bundle("dti", "CST", "L").read_bytes()
    inside = pull(
        *load_image(next(tmp_path.rglob("*tract-CST_mask.nii.gz"))),
        nib.streamlines.load(made).streamlines.get_data(),
    )
    assert inside.mean() > 0.8


def test_a_bundle_that_is_no_longer_found_leaves_no_file(names, tmp_path):
    shutil.copytree(names.output_dir / "sub-01", tmp_path / "sub-01")
    own = RunNames(tmp_path, "sub-01")
    before = [path.name for path in StoredRun(own).outputs("dti")]
    now = [name for name in before if "FMinor" not in name]
    Record(own, "").sweep(before, now, still_valid=True)
    assert own.bundle("dti", "CST", "L").exists() and not own.bundle("dti", "FMinor").exists()


def test_what_is_no_brain_gets_a_message_and_all_other_outputs(tmp_path, write_bids, small):
    write_bids(tmp_path / "bids", {"sub-01": small.scan})
    assert fodbids(tmp_path, "--bundles") == 0
    run = StoredRun(RunNames(tmp_path / "out", "sub-01"))
    assert run.bundles("dti")["Reason"].startswith("No bundles were looked for")
    assert run.names.dwimap("dti", "fod").exists() and not run.has_bundle_tables("dti")
    assert "No bundles were looked for" in (tmp_path / "out/sub-01.html").read_text()


def test_an_unknown_bundle_stops_the_command_before_any_work(bids_dir, capsys):
    assert fodbids(bids_dir.parent, "--bundles", "arcuate") == 64
    assert "there is no bundle 'arcuate'" in capsys.readouterr().err
