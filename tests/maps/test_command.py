"""`--maps` makes columns of the user's maps, and adds them to a finished run."""

import json
import re
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

import fodbids
from fodbids.cli.main import main
from fodbids.connectome.files import AtlasNames
from fodbids.io.images import load_image, save_image
from fodbids.io.naming import RunNames
from fodbids.io.templates import OFFLINE_SPACE, find_template

POSE = from_matvec(Rotation.from_euler("xz", [9, 5], degrees=True).as_matrix(), [6, -14, 11])


class Study:
    def __init__(self, root):
        self.root, self.names = root, RunNames(root / "out", "sub-01")

    def run(self, *maps):
        words = [self.root / "bids", self.root / "out", "participant", "--models", "dti"]
        words += ["--skip-bids-validation", "--no-correction", "--no-report", "--sloppy"]
        words += ["--bundles", "CST_L", "--atlases", self.root / "halves.nii.gz"]
        return main([*map(str, words), *["--maps"] * bool(maps), *maps])

    def tables(self):
        paths = (self.names.profile_table("dti"), self.names.bundle_table("dti"))
        paths += (AtlasNames(self.names, "halves").stats("dti"),)
        return [pd.read_csv(path, sep="\t") for path in paths]

    def qc(self):
        return json.loads(self.names.qc.read_text())


@pytest.fixture(scope="module")
def study(tmp_path_factory, write_bids, brain):
    root, scan = tmp_path_factory.mktemp("maps"), brain.scan
    write_bids(root / "bids", {"sub-01": scan})
    save_image(root / "bids/sub-01/anat/sub-01_T1w.nii.gz", brain.t1w, POSE @ scan.affine)
    halves = scan.mask * (1 + (np.indices(scan.mask.shape)[0] > scan.mask.shape[0] // 2))
    save_image(root / "halves.nii.gz", halves, scan.affine)
    (root / "halves.tsv").write_text("index\tname\n1\tone\n2\tother\n")
    assert (made := Study(root)).run() == 0
    return made


def test_maps_of_three_spaces_join_a_finished_run_without_a_fit_or_tracking(study, capfd):
    root, (fa, affine) = study.root, load_image(study.names.tensor_map("fa"))
    shutil.copy(study.names.tensor_map("fa"), root / "sub-01_own.nii.gz")
    save_image(root / "sub-01_space-T1w_fa.nii.gz", fa, POSE @ affine)
    brain, grid = find_template(OFFLINE_SPACE).brain()
    height = (np.indices(brain.shape)[2] * grid[2, 2] + grid[2, 3]).astype(np.float32)
    save_image(root / f"tpl-{OFFLINE_SPACE}_height.nii.gz", height, grid)
    maps = [f"own={root}/sub-{{subject}}_own.nii.gz", f"in_t1w={root}/{{subject}}_space-T1w_*.gz"]
    maps.append(f"height={root}/tpl-{OFFLINE_SPACE}_height.nii.gz")
    before = study.tables()
    capfd.readouterr()
    assert study.run(*maps) == 0
    assert not re.search("fitting|tracking|finding|registering", capfd.readouterr().err)
    for old, table in zip(before, study.tables(), strict=True):
        pd.testing.assert_frame_equal(table[old.columns], old)
        np.testing.assert_allclose(table.own, table.fa, atol=1e-3)
        np.testing.assert_allclose(table.in_t1w, table.fa, atol=0.05)
    profiles = study.tables()[0]
    assert np.nanmedian(np.abs(profiles.height - profiles.z)) < 3
    assert study.run(*maps) == 0 and "already up to date" in capfd.readouterr().err


def test_python_measures_maps_as_the_command_does(study):
    stem = study.root / "bids/sub-01/dwi/sub-01_dwi"
    result = fodbids.fit(*(f"{stem}.{end}" for end in ("nii.gz", "bval", "bvec")), model="dti")
    fa = result.fa.get_fdata()
    maps = {"plain": fa, "moved": nib.Nifti1Image(fa, POSE @ result.fa.affine)}
    anat = study.root / "bids/sub-01/anat/sub-01_T1w.nii.gz"
    profiles = result.bundles(["CST_L"], streamlines=400, maps=maps, anat=anat).profiles
    np.testing.assert_allclose(profiles.plain, study.tables()[0].fa, atol=1e-3)
    np.testing.assert_allclose(profiles.moved, profiles.fa, atol=0.05)


def test_a_missing_file_costs_its_column_and_a_warning_until_it_is_there(study):
    pattern = f"late={study.root}/sub-{{subject}}_late.nii.gz"
    path = study.root / "sub-01_late.nii.gz"
    for is_there in (False, True, False):
        if is_there:
            shutil.copy(study.names.tensor_map("md"), path)
        assert study.run(pattern) == 0
        assert ["late" in table for table in study.tables()] == [is_there] * 3
        assert any(path.name in warning for warning in study.qc()["Warnings"]) != is_there
        path.unlink(missing_ok=True)
    assert not study.names.user_map("late").exists()


def test_one_persons_map_is_not_taken_for_everyones(tmp_path, write_bids, small, capfd):
    bids = write_bids(tmp_path / "bids", {"sub-01": small.scan, "sub-02": small.scan})
    words = [bids, tmp_path / "out", "participant", "--skip-bids-validation"]
    assert main([*map(str, words), "--maps", "r1=sub-01_R1.nii.gz"]) == 64
    assert "every subject's" in capfd.readouterr().err
