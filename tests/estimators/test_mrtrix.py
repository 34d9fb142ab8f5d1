"""`csd` and `msmt` against MRtrix3's `dwi2fod`, given the same files and responses."""

import shutil
import subprocess

import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from fodbids.core import metrics
from fodbids.core.calibration import calibrate
from fodbids.core.parallel import Workers
from fodbids.core.peaks import find_peaks
from fodbids.estimators.contract import FitOptions
from fodbids.estimators.registry import MODELS
from fodbids.io.images import load_image, save_image
from fodbids.io.raw_dataset import write_scan
from fodbids.simulation.phantom import crossing_phantom

pytestmark = pytest.mark.skipif(not shutil.which("dwi2fod"), reason="needs MRtrix3")

TILT = Rotation.from_euler("xyz", [25, -35, 50], degrees=True).as_matrix()


def phantom(shells, handedness):
    affine = from_matvec(TILT @ np.diag([2.0 * handedness, 2.0, 2.0]), [7, -11, 3])
    return crossing_phantom(shells, snr=25, size=10, affine=affine, seed=3)


def dwi2fod(folder, algorithm, scan, responses):
    """MRtrix3's (V, C) coefficients for each tissue. It reads the scan as a BIDS dataset has it."""
    write_scan(folder, "sub-01", scan)
    dwi, bvec, bval = (next(folder.rglob(f"*_dwi.{end}")) for end in ("nii.gz", "bvec", "bval"))
    save_image(folder / "mask.nii.gz", scan.mask.astype(np.uint8), scan.affine)
    words = ["dwi2fod", algorithm, dwi]
    for name, response in responses.items():
        np.savetxt(folder / f"{name}.txt", response)
        words += [f"{name}.txt", f"{name}.nii"]
    words += ["-fslgrad", bvec, bval, "-mask", "mask.nii.gz", "-nthreads", "0", "-quiet"]
    subprocess.run(words, cwd=folder, check=True)
    found = {name: load_image(folder / f"{name}.nii") for name in responses}
    assert all(np.allclose(affine, scan.affine, atol=1e-4) for _, affine in found.values())
    return {
        name: image[scan.mask].reshape(len(scan.signal), -1) for name, (image, _) in found.items()
    }


def assert_same_fibres(ours, theirs, tolerance):
    error = np.linalg.norm(ours - theirs, axis=1) / np.linalg.norm(theirs, axis=1)
    angles = metrics.waae(find_peaks(theirs, Workers(), 2, 0.3), find_peaks(ours, Workers()))
    assert len(ours) > 100
    assert error.mean() < tolerance and angles.mean() < 0.5


@pytest.mark.parametrize(("shell", "handedness"), [((1000, 32), 1), ((3000, 64), -1)])
def test_csd_agrees_with_mrtrix(shell, handedness, tmp_path):
    truth = phantom([shell], handedness)
    calibration, fibres = calibrate(truth.scan), truth.peaks.any((1, 2))
    ours = MODELS["csd"].load()(truth.scan, calibration, FitOptions()).sh
    theirs = dwi2fod(tmp_path, "csd", truth.scan, {"wm": calibration.white[1:]})
    assert_same_fibres(ours[fibres], theirs["wm"][fibres], 0.02)


@pytest.mark.parametrize(
    ("shells", "tissues"), [([(2000, 48)], ["csf"]), ([(1000, 30), (2500, 45)], ["gm", "csf"])]
)
def test_msmt_agrees_with_mrtrix(shells, tissues, tmp_path):
    truth = phantom(shells, 1)
    calibration, fibres = calibrate(truth.scan), truth.peaks.any((1, 2))
    ours = MODELS["msmt"].load()(truth.scan, calibration, FitOptions())
    responses = {"wm": calibration.white, "gm": calibration.grey, "csf": calibration.fluid}
    given = {name: responses[name] for name in ("wm", *tissues)}
    theirs = dwi2fod(tmp_path, "msmt_csd", truth.scan, given)
    # The hard constraint is met on other directions, which shows in the highest orders.
    assert_same_fibres(ours.sh[fibres], theirs["wm"][fibres], 0.045)
    for name in tissues:
        assert np.abs(ours.maps[name] - theirs[name][:, 0] * np.sqrt(4 * np.pi)).mean() < 0.005
