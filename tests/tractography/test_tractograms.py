import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
from dipy.io.streamline import load_tractogram
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from fodbids.errors import InputError
from fodbids.io.tractograms import ReferenceGrid, write_tractograms

SHAPE = (9, 12, 7)
MATRICES = {
    "ras": np.diag([2.0, 2, 3]),
    "lps": np.diag([-2.0, -2, 3]),
    "sagittal": np.array([[0, 0, -3.0], [2, 0, 0], [0, 2, 0]]),
    "oblique": Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix() * [-2, 1.5, 3],
}
GRID = ReferenceGrid(SHAPE, np.eye(4))


def streamlines(affine, count):
    rng = np.random.default_rng(0)
    voxels = [rng.uniform(-0.49, np.add(SHAPE, -0.51), (n, 3)) for n in rng.integers(2, 9, count)]
    return [apply_affine(affine, line).astype(np.float32) for line in voxels]


def batch(lines):
    return np.concatenate(lines), np.array([len(line) for line in lines])


@pytest.mark.parametrize("layout", MATRICES)
def test_every_format_reloads_to_the_same_world_points(tmp_path, layout):
    affine = from_matvec(MATRICES[layout], [11, -30, 4])
    lines = streamlines(affine, 20)
    paths = [tmp_path / f"tracks.{kind}" for kind in ("tck", "trk", "trx")]
    counts = write_tractograms(
        paths, [batch(lines[:7]), batch(lines[7:])], ReferenceGrid(SHAPE, affine)
    )
    assert counts == (20, 0)
    reference = nib.Nifti1Image(np.zeros(SHAPE, "u1"), affine)
    for path in paths:
        loaded = load_tractogram(str(path), reference).streamlines
        for line, expected in zip(loaded, lines, strict=True):
            np.testing.assert_allclose(line, expected, atol=1e-3)


def test_streamlines_that_leave_the_image_are_dropped_and_counted(tmp_path):
    lines = streamlines(np.eye(4), 30)
    lines[3][0, 1], lines[29][-1, 2] = -0.6, np.nan
    assert write_tractograms([tmp_path / "a.tck"], [batch(lines)], GRID) == (28, 2)
    loaded = nib.streamlines.load(tmp_path / "a.tck")
    assert int(loaded.header["count"]) == 28
    np.testing.assert_array_equal(loaded.streamlines[3], lines[4])


def test_the_right_streamline_is_dropped_late_in_a_long_batch(tmp_path):
    lines = [np.zeros((100, 3), np.float32) for _ in range(500)]
    lines[450] = np.full((7, 3), -0.6, np.float32)
    assert write_tractograms([tmp_path / "a.tck"], [batch(lines)], GRID) == (499, 1)
    assert len(nib.streamlines.load(tmp_path / "a.tck").streamlines.get_data()) == 49_900


def test_many_streamlines_outside_fail_and_keep_the_old_file(tmp_path):
    (path := tmp_path / "a.tck").write_text("old")
    lines = [line + 5 for line in streamlines(np.eye(4), 30)]
    with pytest.raises(InputError, match="left the image"):
        write_tractograms([path], [batch(lines)], GRID)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("kind", ["tck", "trk", "trx"])
def test_batches_are_on_disk_before_the_next_is_made(tmp_path, kind):
    points, lengths = batch(streamlines(np.eye(4), 2000))

    def batches():
        yield points, lengths
        assert sum(file.stat().st_size for file in tmp_path.iterdir()) > 0.9 * points.nbytes
        yield points, lengths

    assert write_tractograms([tmp_path / f"a.{kind}"], batches(), GRID) == (4000, 0)


def test_no_streamlines_make_readable_files(tmp_path):
    paths = [tmp_path / "a.tck", tmp_path / "a.trk"]
    write_tractograms(paths, [], GRID)
    assert [len(nib.streamlines.load(path).streamlines) for path in paths] == [0, 0]


def test_the_timestamp_follows_the_content_alone(tmp_path):
    def timestamp(*batches):
        write_tractograms([tmp_path / "a.tck"], map(batch, batches), GRID, 0.5)
        return nib.streamlines.load(tmp_path / "a.tck").header["timestamp"]

    lines = streamlines(np.eye(4), 20)
    assert timestamp(lines) == timestamp(lines[:7], lines[7:]) != timestamp(lines[::-1])


@pytest.mark.skipif(not shutil.which("tckmap"), reason="needs MRtrix3")
def test_mrtrix_pairs_scalar_files_and_maps_every_voxel_crossed(tmp_path):
    def mrtrix(command):
        subprocess.run([*command.split(), "-quiet"], cwd=tmp_path, check=True)

    line = np.float32([[x, 5, 3] for x in (0, 2, 4, 6, 8)])
    write_tractograms([tmp_path / "a.tck"], [batch([line] * 3)], GRID, 2.0)
    nib.Nifti1Image(np.ones(SHAPE, "f4"), np.eye(4)).to_filename(tmp_path / "ones.nii")
    mrtrix("tcksample a.tck ones.nii a.tsf")
    mrtrix("tsfmult a.tsf a.tsf squared.tsf")
    mrtrix("tsfvalidate squared.tsf a.tck")
    mrtrix("tckmap a.tck -template ones.nii density.nii")
    assert nib.load(tmp_path / "density.nii").get_fdata()[:, 5, 3].tolist() == [3] * 9
