import shutil
import subprocess
import tracemalloc

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from fodbids.connectome.matrices import Connectome, search_radius, streamline_means
from fodbids.connectome.regions import region_table
from fodbids.io.tractograms import ReferenceGrid, write_tractograms

SHAPE = (20, 16, 12)
OBLIQUE = from_matvec(
    Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix() * [-2, 1.5, 3], [9, -30, 4]
)


def counted(labels, indices, lines, fa, affine=OBLIQUE):
    connectome = Connectome(labels, affine, indices)
    for part in (lines[::2], lines[1::2]):
        batch = np.concatenate(part, dtype="f4"), np.array([len(line) for line in part])
        connectome.add(*batch, *streamline_means(*batch, fa, affine))
    return connectome.matrices()


def test_ends_go_to_the_nearest_region_within_four_millimetres():
    labels = np.zeros((30, 3, 3), int)
    labels[0], labels[20], labels[23] = 7, 614_454_277, 9
    fa = np.broadcast_to(np.arange(30, dtype="f4")[:, None, None] / 100, labels.shape)
    spans = [(0, 20), (21, 3), (0, 22), (5, 20), (0, 2), (23, 27.5)]
    lines = [np.linspace([a, 1, 1], [b, 1, 1], 9) for a, b in spans]
    found = counted(labels, [7, 8, 9, 614_454_277], lines, fa, np.eye(4))
    assert found["count"].tolist() == [[1, 0, 1, 2], [0, 0, 0, 0], [1, 0, 0, 0], [2, 0, 0, 0]]
    assert found["length"][0] == pytest.approx([2, 0, 22, 19])
    assert found["fa"][:, 0] == pytest.approx([0.01, 0, 0.11, 0.11])


def test_the_search_shrinks_for_a_small_animal():
    assert search_radius(np.diag([0.1, 0.1, 0.2, 1])) == pytest.approx(0.8)


@pytest.mark.skipif(not shutil.which("tck2connectome"), reason="needs MRtrix3")
def test_the_matrices_are_those_of_tck2connectome(tmp_path):
    rng = np.random.default_rng(0)
    labels = rng.integers(1, 7, SHAPE) * (rng.random(SHAPE) < 0.06)
    fa = rng.random(SHAPE, "f4")
    ends = rng.uniform(0, np.subtract(SHAPE, 1), (2000, 2, 3))
    lines = [apply_affine(OBLIQUE, np.linspace(*pair, rng.integers(5, 30))) for pair in ends]
    ours = counted(labels, range(1, 7), lines, fa)

    batch = np.concatenate(lines), np.array([len(line) for line in lines])
    write_tractograms([tmp_path / "a.tck"], [batch], ReferenceGrid(SHAPE, OBLIQUE))
    nib.Nifti1Image(labels.astype("u4"), OBLIQUE).to_filename(tmp_path / "labels.nii")
    nib.Nifti1Image(fa, OBLIQUE).to_filename(tmp_path / "fa.nii")
    connect = "tck2connectome a.tck labels.nii -symmetric"
    for command in (
        "tcksample a.tck fa.nii means.txt -stat_tck mean",
        f"{connect} count.csv",
        f"{connect} length.csv -scale_length -stat_edge mean",
        f"{connect} fa.csv -scale_file means.txt -stat_edge mean",
    ):
        subprocess.run([*command.split(), "-quiet"], cwd=tmp_path, check=True)
    assert 400 < np.triu(ours["count"]).sum() < 1600
    for measure, matrix in ours.items():
        theirs = np.loadtxt(tmp_path / f"{measure}.csv", delimiter=",")
        np.testing.assert_allclose(matrix, theirs, rtol=1e-4)


def test_counting_keeps_nothing_of_a_batch():
    connectome = Connectome(np.ones(SHAPE, int), np.eye(4), [1])
    batch = np.ones((20_000, 3), "f4"), np.full(10_000, 2), np.ones(10_000), np.ones(10_000)
    connectome.add(*batch)
    tracemalloc.start()
    for _ in range(10):
        connectome.add(*batch)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 50_000 and connectome.matrices()["count"] == 110_000


def test_regions_have_their_volume_and_means_or_none():
    labels, fa = np.array([0, 5, 5, 2]), np.array([0.9, 0.2, 0.4, 0.7])
    first, empty, last = region_table(labels, {2: "a", 3: "b", 5: "c"}, {"fa": fa}, 8.0)
    assert first == {"index": 2, "name": "a", "fa": 0.7, "voxels": 1, "volume": 8}
    assert empty["volume"] == 0 and np.isnan(empty["fa"])
    assert (last["volume"], last["fa"]) == pytest.approx((16, 0.3))
