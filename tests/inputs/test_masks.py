"""Estimated masks where the image is unusual, and supplied masks that do not suit the scan."""

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy import ndimage

from fodbids.core.scan import unmask
from fodbids.errors import InputError
from fodbids.inputs.masking.brain import brain_mask
from fodbids.inputs.masking.supplied import binarise
from fodbids.inputs.reading.given import Given
from fodbids.inputs.reading.scans import read_scan
from fodbids.io.images import save_image
from fodbids.simulation.phantom import crossing_phantom

SCAN = crossing_phantom(shells=((1000, 16),), size=20).scan
BRAIN = np.pad(SCAN.mask, 4)
NOISE = np.random.default_rng(0).rayleigh(10, (*BRAIN.shape, 18))
DATA = np.hypot(unmask(SCAN.signal, BRAIN), NOISE)
X = np.indices(BRAIN.shape)[0]


@pytest.fixture(autouse=True)
def _no_coherence_check(monkeypatch):
    monkeypatch.setattr("fodbids.inputs.reading.scans.check_directions", lambda scan, *others: scan)


def read(mask, data=DATA):
    """The mask that is used, and the warnings about masks."""
    table = SCAN.gradients
    loaded = read_scan(Given(data, table.bvals, table.directions, mask, SCAN.affine))
    return loaded.scan.mask, " ".join(text for text in loaded.warnings if "mask" in text)


@pytest.mark.parametrize("axis", range(3))
def test_estimated_mask_follows_a_surface_coil(axis):
    gain = np.exp((np.indices(BRAIN.shape)[axis] - 14) / 6)[..., None]
    mask, warning = read(None, np.hypot(DATA * gain, NOISE))
    assert mask[BRAIN].mean() > 0.98 and mask.sum() < 1.3 * BRAIN.sum()
    assert "surface coil" in warning and not read(None)[1]


@pytest.mark.parametrize("padding", [0, 30])
def test_spinal_cord_is_masked_without_the_noise_around_it(padding):
    x, y, _ = np.indices((80, 40, 12))
    radius = np.hypot((x - 40) / 1.4, y - 20)
    cord, canal = radius < 4.5, radius < 7
    rng = np.random.default_rng(0)
    b0 = np.hypot(np.select([cord, canal], [900, 2500], 150), rng.rayleigh(300, x.shape))
    weighted = np.hypot(np.select([cord, canal], [500, 150], 50), rng.normal(370, 30, x.shape))
    b0, weighted, cord, canal = (
        np.pad(image, ((0, 0), (padding, padding), (0, 0))) for image in (b0, weighted, cord, canal)
    )
    mask = brain_mask(b0, weighted, np.array([0.9, 0.9, 5]))
    assert mask[cord].all() and mask.sum() < 1.3 * canal.sum()


@pytest.mark.parametrize(
    "values",
    [
        np.rint(255 * ndimage.gaussian_filter(BRAIN * 1.0, 0.6)),
        ndimage.shift(BRAIN * 1.0, 0.2),
        BRAIN + 1.0,
        BRAIN * (1 + X % 3),
        BRAIN * (1000 + X // 3),
        BRAIN * DATA[..., 0],
    ],
    ids=["0 to 255", "spline", "1 and 2", "tissues", "parcels", "stripped image"],
)
def test_mask_that_is_not_binary_is_understood_and_reported(values):
    mask, how = binarise(values)
    assert (mask ^ BRAIN).sum() < 0.02 * BRAIN.sum() and how in read(values)[1]


@pytest.mark.parametrize("mask", [BRAIN * 255.0, ndimage.binary_erosion(BRAIN)])
def test_suitable_mask_gets_no_warning(mask):
    assert not read(mask)[1]


@pytest.mark.parametrize("mask", [BRAIN & (X > 14), np.roll(BRAIN, 2, 1), X >= 0])
def test_mask_that_misses_the_brain_gets_a_warning(mask):
    used, warning = read(mask)
    assert "of the tissue" in warning and (used == mask).all()


@pytest.mark.parametrize(("mask", "cause"), [(~BRAIN, "inverted"), (DATA[..., 0], "not a mask")])
def test_what_is_no_brain_mask_is_refused(mask, cause):
    with pytest.raises(InputError, match=f"^mask: .*{cause}"):
        read(mask)


def test_mask_that_lost_its_affine_is_refused_until_it_has_the_scans():
    with pytest.raises(InputError, match="1 x 1 x 1 mm instead of 2 x 2 x 2.*the scan's affine"):
        read(nib.Nifti1Image(BRAIN.astype("u1"), np.eye(4)))
    mask, warning = read(nib.Nifti1Image(BRAIN.astype("u1"), SCAN.affine))
    assert (mask == BRAIN).all() and not warning


def test_mask_of_the_scans_shape_is_doubted_unless_only_its_layout_differs():
    moved = SCAN.affine @ from_matvec(np.eye(3), [1, 0, 0])
    assert "another affine" in read(nib.Nifti1Image(BRAIN.astype("u1"), moved))[1]
    image = nib.Nifti1Image(BRAIN.astype("u1"), SCAN.affine)
    assert not read(image.as_reoriented([[0, -1], [1, 1], [2, 1]]))[1]


def test_mask_is_judged_by_its_name(stored, tmp_path):
    def warnings(name, mask=stored.scan.mask, **run):
        save_image(tmp_path / name, mask, stored.affine)
        return " ".join(stored.read(run, mask=tmp_path / name).warnings)

    with pytest.raises(InputError, match="named for sub-02, not sub-01.*or rename the mask"):
        warnings("sub-02_mask.nii")
    assert "named for" not in warnings("sub-01_mask.nii") + warnings("mask.nii")
    assert "named for ses-a" in warnings("sub-01_ses-a_mask.nii", source="sub-01_ses-b")
    assert "named for space-T1w" in warnings("space-T1w_mask.nii", np.pad(stored.scan.mask, (0, 1)))
