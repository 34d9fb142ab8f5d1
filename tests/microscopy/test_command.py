import csv
import json

import nibabel as nib
import numpy as np
import pytest
import tifffile
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from fodbids.cli.microscopy import main
from fodbids.core.harmonics import basis
from fodbids.errors import InputError
from fodbids.io.images import load_image, save_image
from fodbids.io.stacks import open_stack, read_transform
from fodbids.microscopy.cylinders import cylinder_phantom

VOLUME = np.random.default_rng(0).integers(256, size=(6, 7, 12), dtype=np.uint8)


def run(*words):
    assert main([str(word) for word in words]) == 0


def table(path):
    return list(csv.DictReader(path.read_text().splitlines(), delimiter="\t"))


def read(path, voxel_size=None):
    with open_stack(path, voxel_size, path.parent / "out") as stack:
        result = stack[(slice(None),) * 3], stack.affine
    assert not list((path.parent / "out").iterdir())
    return result


@pytest.mark.parametrize("layout", ["plain", "compressed", "imagej", "appended", "folder"])
def test_tiff_axes_are_column_row_slice(tmp_path, layout):
    path = tmp_path / "stack.tif"
    if layout == "folder":
        path.mkdir()
        for index, image in enumerate(VOLUME.T):
            tifffile.imwrite(path / f"slice{index}.tif", image)
    elif layout == "appended":
        for image in VOLUME.T:
            tifffile.imwrite(path, image, append=True)
    elif layout == "imagej":
        tifffile.imwrite(path, VOLUME.T, imagej=True, metadata={"axes": "ZYX"})
    else:
        tifffile.imwrite(path, VOLUME.T, compression="zlib" if layout == "compressed" else None)
    volume, affine = read(path, [1, 2, 3])
    assert np.array_equal(volume, VOLUME)
    assert np.allclose(affine, np.diag([0.001, 0.002, 0.003, 1]))


@pytest.mark.parametrize("name", ["stack.nii", "stack.nii.gz"])
def test_nifti_units_and_scaling_are_applied(tmp_path, name):
    image = nib.Nifti1Image(VOLUME, from_matvec(np.diag([-2, 2, 4]), [1000, 0, 0]))
    image.header.set_xyzt_units("micron")
    image.header.set_slope_inter(2, 5)
    image.to_filename(tmp_path / name)
    volume, affine = read(tmp_path / name)
    assert np.array_equal(volume, 2.0 * VOLUME + 5)
    assert np.allclose(affine, from_matvec(np.diag([-0.002, 0.002, 0.004]), [1, 0, 0]))


@pytest.mark.parametrize("name", ["stack.tif", "stack.nii", "stack.nii.gz"])
@pytest.mark.parametrize("kept", [0, 0.01, 0.6])
def test_a_file_cut_short_is_named(tmp_path, name, kept):
    path, is_tiff = tmp_path / name, name.endswith("tif")
    volume = np.random.default_rng(0).random((12, 12, 12), np.float32)
    tifffile.imwrite(path, volume) if is_tiff else save_image(path, volume, np.eye(4))
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match=name):
        read(path, [1] if is_tiff else None)


def test_a_tiff_needs_its_voxel_size_and_one_channel(tmp_path):
    tifffile.imwrite(path := tmp_path / "colour.tif", VOLUME[..., :3], photometric="rgb")
    with pytest.raises(InputError, match="--voxel-size"):
        read(path)
    with pytest.raises(InputError, match="colour.tif.*grey-level"):
        read(path, [1])


@pytest.mark.parametrize("text", ["1 0 0\n0 1 0\n0 0 1", "0 0 0 0\n" * 3, "1 0 0 0\n" * 4])
def test_bad_transforms_are_refused(tmp_path, text):
    (tmp_path / "matrix.txt").write_text(text)
    with pytest.raises(InputError, match="matrix.txt"):
        read_transform(tmp_path / "matrix.txt")


def test_a_written_phantom_matches_its_truth(tmp_path):
    run("phantom", tmp_path, "--angle", 45, "--voxel-size", 3)
    run("odf", tmp_path / "phantom.nii.gz", tmp_path, "--fod", tmp_path / "truth.nii.gz")
    (row,) = table(tmp_path / "comparison.tsv")
    assert float(row["acc"]) > 0.9 and float(row["waae"]) < 2
    assert load_image(tmp_path / "odf.nii.gz")[0].shape == (1, 1, 1, 231)
    encoding = json.loads((tmp_path / "odf.json").read_text())["OrientationEncoding"]
    assert encoding["SphericalHarmonicDegree"] == 20


@pytest.mark.parametrize("invert", [False, True])
def test_a_transform_moves_turns_and_mirrors_the_odfs(tmp_path, invert):
    phantom = cylinder_phantom(60, voxel_size=3)
    tifffile.imwrite(tmp_path / "stack.tif", phantom.volume.T)
    linear = Rotation.from_euler("xyz", [20, 35, 50], degrees=True).as_matrix() * [-1, 1, 1]
    transform = from_matvec(linear, [5, -3, 2])
    np.savetxt(tmp_path / "matrix.txt", np.linalg.inv(transform) if invert else transform)
    fod = np.tile(basis(np.eye(3)[0]), (3, 3, 3, 1))
    fod[2, 1, 0] = basis(phantom.axes @ linear.T).mean(0)
    centre = transform[:3] @ [0.075, 0.075, 0.075, 1]
    affine = from_matvec(0.3 * np.eye(3), centre - 0.3 * np.array([2, 1, 0]))
    save_image(tmp_path / "fod.nii.gz", fod, affine)
    run(
        *("odf", tmp_path / "stack.tif", tmp_path, "--voxel-size", 3, "--min-coverage", 0.01),
        *("--fod", tmp_path / "fod.nii.gz", "--transform", tmp_path / "matrix.txt"),
        *["--invert-transform"] * invert,
    )
    (row,) = table(tmp_path / "comparison.tsv")
    assert [row[key] for key in "ijk"] == ["2", "1", "0"]
    assert float(row["acc"]) > 0.95 and float(row["waae"]) < 2


def test_an_fodf_in_another_basis_is_refused(tmp_path):
    save_image(tmp_path / "fod.nii.gz", np.ones((2, 2, 2, 45)), np.eye(4))
    sidecar = {"OrientationEncoding": {"SphericalHarmonicBasis": "descoteaux"}}
    (tmp_path / "fod.json").write_text(json.dumps(sidecar))
    with pytest.raises(InputError, match="fod.json.*descoteaux"):
        run("odf", tmp_path / "stack.tif", tmp_path, "--fod", tmp_path / "fod.nii.gz")


def test_sweep_shows_that_a_wide_neighbourhood_blurs_a_crossing(tmp_path):
    run(
        *("sweep", tmp_path, "--voxel-size", 3, "--radii", "--angles", 45),
        *("--sigma-d", 2, 4, "--sigma-n", 4, 12),
    )
    rows = {(row["sigma_d"], row["sigma_n"]): row for row in table(tmp_path / "sweep.tsv")}
    assert len(rows) == 4
    assert float(rows["4", "4"]["acc"]) > float(rows["4", "12"]["acc"]) + 0.1
    assert float(rows["2", "4"]["auc"]) > 0.5
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")
