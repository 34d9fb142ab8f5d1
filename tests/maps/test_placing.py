"""A map reaches the scan's grid from wherever it lies, or says why not."""

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from fodbids.anatomy.imitation import Contrasts
from fodbids.core.scan import unmask
from fodbids.core.tensor import fit_tensors
from fodbids.errors import InputError
from fodbids.io.images import hold_image
from fodbids.maps.patterns import MapPattern, require_names
from fodbids.maps.placing import Target, place_map
from fodbids.spaces.sampling import grid_points

POSE = from_matvec(Rotation.from_euler("xz", [12, 7], degrees=True).as_matrix(), [8, -24, 16])


@pytest.fixture(scope="module")
def place(brain):
    """The anatomical image lies at `POSE`, and so does the template `Toy`."""
    scan, tensors = brain.scan, fit_tensors(brain.scan.signal, brain.scan.gradients)
    maps = (unmask(values, scan.mask) for values in (scan.b0, tensors.fa, tensors.md))
    contrasts = Contrasts.of(*maps, scan.mask, scan.affine)
    warps = {"Toy": apply_affine(POSE, grid_points(scan.mask.shape, scan.affine))}

    def run(values, move=None, name="r1.nii", anatomy=POSE):
        affine = scan.affine if move is None else move @ scan.affine
        image = hold_image(nib.Nifti1Image(values.astype(np.float32), affine), name)
        return place_map(image, Target(contrasts, "", lambda: anatomy, warps.__getitem__))

    return run


@pytest.mark.parametrize(
    ("name", "move", "space"),
    [
        ("r1.nii", None, "scan"),
        ("sub-1_space-T1w_R1map.nii", POSE, "anat"),
        ("sub-1_R1map.nii", POSE, "anat"),
        ("sub-1_space-Toy_R1map.nii", POSE, "Toy"),
    ],
)
def test_a_map_comes_from_its_space_unchanged(place, brain, name, move, space):
    placed = place(brain.t1w, move, name)
    assert (placed.facts["Space"], placed.warnings) == (space, [])
    np.testing.assert_allclose(placed.values, brain.t1w[brain.scan.mask], atol=0.5)


def test_an_unnamed_map_that_fits_by_its_header_is_left_there(place, brain):
    placed = place(brain.t1w[1:], from_matvec(np.eye(3), brain.scan.affine[:3, 0]))
    assert (placed.facts["Space"], placed.warnings) == ("scan", [])


@pytest.mark.parametrize("move", [None, POSE])
def test_nan_stays_missing_and_does_not_spread(place, brain, move):
    gap = np.indices(brain.t1w.shape)[2] < 20
    placed = place(np.where(gap, np.nan, brain.t1w), move)
    assert (np.isnan(placed.values) == gap[brain.scan.mask]).all()
    assert "has no value in" in placed.warnings[0]


def test_a_shifted_or_mirrored_map_is_warned_of(place, brain):
    shifted = place(brain.t1w, from_matvec(np.eye(3), [0, 7, 0]), anatomy=None)
    assert "moved by +8 mm along y" in shifted.warnings[0]
    centre = apply_affine(brain.scan.affine, np.argwhere(brain.scan.mask).mean(0))
    mirror = from_matvec(np.diag([-1, 1, 1]), [2 * centre[0], 0, 0])
    assert "left and right exchanged" in place(brain.t1w, mirror, anatomy=None).warnings[0]


def test_what_cannot_be_placed_is_refused_by_name(place, brain):
    far = from_matvec(np.eye(3), [400, 0, 0])
    for cause, arguments in {
        "misses the brain": (brain.t1w, far, "r1.nii", None),
        "has 2 volumes": (np.stack([brain.t1w] * 2, -1),),
        "no anatomical image": (brain.t1w, POSE, "space-T1w_r1.nii", None),
    }.items():
        with pytest.raises(InputError, match=f"r1.nii: .*{cause}"):
            place(*arguments)


@pytest.mark.parametrize("names", [["FA"], ["node"], ["a b"], ["r1", "R1"], ["subjectID"], [""]])
def test_a_name_that_cannot_be_a_column_is_refused(names):
    with pytest.raises(InputError, match="--maps"):
        require_names(names)


def test_a_pattern_finds_one_file_with_or_without_the_prefix(tmp_path):
    for name in ("sub-01_ses-a_R1.nii", "sub-01_ses-b_R1.nii"):
        (tmp_path / name).touch()

    def find(pattern, session="b"):
        return MapPattern.parse(f"r1={pattern}", tmp_path).find("01", session).name

    for pattern in ("sub-{subject}_ses-{session}_R1.nii", "{subject}_ses-{session}_*"):
        assert find(pattern) == "sub-01_ses-b_R1.nii"
    for pattern, cause in (
        ("sub-{subject}_*", "matches 2"),
        ("{sub}", "not .subject"),
        ("x", "no such"),
    ):
        with pytest.raises(InputError, match=cause):
            find(pattern)
