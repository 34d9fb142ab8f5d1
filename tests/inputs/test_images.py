import gzip

import nibabel as nib
import numpy as np
import pytest

from fodbids.errors import InputError
from fodbids.inputs.reading.scans import read_scan
from fodbids.io.images import load_image, open_image, save_image

AFFINE = np.array([[0, 0, 2.5, -9], [-2, 0, 0, 4], [0, 2, 0, 1], [0, 0, 0, 1]])
MIRRORED = AFFINE * [-1, 1, 1, 1]
SHIFTED = AFFINE + np.eye(4, k=3)


def with_forms(path, sform, qform, data=None):
    image = nib.Nifti1Image(np.ones((3, 4, 5), "f4") if data is None else data, None)
    image.set_qform(qform, int(qform is not None))
    image.set_sform(sform, int(sform is not None))
    image.to_filename(path)
    return path


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize("shape", [(3, 4, 5), (3, 4, 5, 6), (3, 4, 5, 2, 3)])
@pytest.mark.parametrize(("given", "stored"), [("f8", "f4"), ("?", "u1"), (">i2", "i2")])
def test_saved_images_read_back(tmp_path, name, shape, given, stored):
    array = np.random.default_rng(0).integers(3, size=shape).astype(given)
    save_image(tmp_path / name, array, AFFINE)
    image = nib.load(tmp_path / name)
    assert image.get_data_dtype() == stored
    np.testing.assert_array_equal(image.get_fdata(), array)
    np.testing.assert_array_equal(load_image(tmp_path / name)[0], array)
    for form, code in (image.get_sform(coded=True), image.get_qform(coded=True)):
        assert code == 1
        np.testing.assert_allclose(form, AFFINE, atol=1e-6)


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
def test_scaling_and_byte_order_are_applied(tmp_path, kind):
    values = np.linspace(-5, 900, 120).reshape(2, 3, 4, 5)
    image = kind(values, AFFINE, kind.header_class(endianness=">"), dtype="int16")
    image.to_filename(tmp_path / "a.nii.gz")
    np.testing.assert_allclose(load_image(tmp_path / "a.nii.gz")[0], values, atol=0.02)


@pytest.mark.parametrize(("sform", "qform"), [(AFFINE, None), (None, AFFINE), (AFFINE, SHIFTED)])
def test_sform_outranks_qform(tmp_path, sform, qform):
    image = open_image(with_forms(tmp_path / "a.nii", sform, qform))
    np.testing.assert_allclose(image.affine, AFFINE, atol=1e-6)
    assert image.forms_differ == (qform is SHIFTED)


def test_differing_forms_are_reported(stored):
    with_forms(stored.run.dwi, AFFINE, SHIFTED, stored.data)
    assert any("sform was used" in warning for warning in read_scan(stored.run).warnings)


@pytest.mark.parametrize(
    ("sform", "qform", "message"),
    [(AFFINE, MIRRORED, "disagree on left and right"), (None, None, "neither an sform")],
)
def test_unknown_handedness_is_refused(tmp_path, sform, qform, message):
    with pytest.raises(InputError, match=f"a.nii: .*{message}"):
        open_image(with_forms(tmp_path / "a.nii", sform, qform))
    assert not open_image(with_forms(tmp_path / "a.nii", AFFINE, AFFINE)).warnings


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"dim": [4, 1000, 1000, 1000, 30, 1, 1, 1]}, "100,000,000 voxels per volume"),
        ({"dim": [4, 2, 2, 2, 5000, 1, 1, 1]}, "4,096 volumes"),
        ({"dim": [4, 400, 400, 400, 100, 1, 1, 1]}, "4,000,000,000 values"),
        ({"dim": [4, 100, 100, 100, 100, 1, 1, 1]}, "cut short"),
        ({"dim": [4, 3, 0, 5, 1, 1, 1, 1]}, "no voxels"),
        ({"datatype": 32, "bitpix": 64}, "complex64"),
        ({"srow_x": [0, 0, 0, 0]}, "singular"),
        ({"srow_x": [np.nan, 0, 0, 0]}, "not finite"),
    ],
)
def test_header_alone_refuses(tmp_path, fields, message):
    header = nib.load(with_forms(tmp_path / "a.nii", AFFINE, None)).header
    for key, value in {"vox_offset": 352, **fields}.items():
        header[key] = value
    (path := tmp_path / "b.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(4)))
    with pytest.raises(InputError, match=message):
        open_image(path)


@pytest.mark.parametrize(
    "damage",
    [
        lambda raw: raw[: len(raw) // 2],
        lambda raw: raw[:-5000] + bytes([raw[-5000] ^ 1]) + raw[-4999:],
        lambda raw: raw[:30],
        lambda raw: b"",
        lambda raw: b"<html>Not found</html>",
    ],
)
def test_damaged_image_is_named(stored, damage):
    stored.run.dwi.write_bytes(damage(stored.run.dwi.read_bytes()))
    with pytest.raises(InputError, match="sub-01_dwi.nii.gz: "):
        read_scan(stored.run)


@pytest.mark.parametrize(
    ("unit", "stored", "size", "note"),
    [
        ("micron", 2500, 2.5, "converted"),
        ("meter", 0.002, 2, "converted"),
        ("meter", 2, 2, "taken to mean millimetres"),
        ("unknown", 2500, 2500, "implausible"),
        ("mm", 0.1, 0.1, None),
    ],
)
def test_lengths_become_millimetres(tmp_path, unit, stored, size, note):
    image = nib.Nifti1Image(
        np.ones((2, 2, 2)), np.diag([stored] * 3 + [1]) @ (np.eye(4) + np.eye(4, k=3))
    )
    image.header.set_xyzt_units(unit, "msec")
    image.to_filename(tmp_path / "a.nii")
    opened = open_image(tmp_path / "a.nii")
    np.testing.assert_allclose(opened.affine[0], [size, 0, 0, size], rtol=1e-6)
    assert note in opened.warnings[0] if note else not opened.warnings
