"""The demo dataset: a phantom with known fibres, and the crop of a real scan that DIPY ships."""

import shutil
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path

import numpy as np

from fodbids.core.sphere import axis_angle
from fodbids.errors import InputError
from fodbids.io.derivatives import read_json_or_empty
from fodbids.io.images import load_image
from fodbids.io.naming import RunNames, run_folder
from fodbids.io.raw_dataset import describe_dataset, write_scan
from fodbids.simulation.phantom import Phantom, crossing_phantom

_NAME = "fodbids demo"
_PHANTOM, _REAL = "sub-phantom", "sub-real"


def write_demo_dataset(root: Path) -> None:
    """Write sub-phantom and sub-real, unless `root` holds some other data."""
    if (
        any(root.glob("*"))
        and read_json_or_empty(root / "dataset_description.json").get("Name") != _NAME
    ):
        raise InputError(f"{root}: already holds other data; choose another folder for the demo")
    describe_dataset(root, _NAME)
    write_scan(root, _PHANTOM, _phantom().scan)
    crop = Path(str(files("dipy")), "data", "files", "small_64D")
    stem = run_folder(root, _REAL) / f"{_REAL}_dwi"
    stem.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(f"{crop}.nii", f"{stem}.nii")
    np.savetxt(f"{stem}.bval", np.loadtxt(f"{crop}.bval")[None], "%g")
    np.savetxt(f"{stem}.bvec", np.nan_to_num(np.loadtxt(f"{crop}.bvec")).T, "%.6f")


def score_demo(output_dir: Path, models: Sequence[str]) -> dict[str, float]:
    """Mean degrees from each true fibre of the phantom to the nearest peak, for each model run."""
    phantom, errors = _phantom(), {}
    for model in models:
        if (path := RunNames(output_dir, _PHANTOM).dwimap(model, "peaks")).exists():
            found = load_image(path)[0][phantom.scan.mask].reshape(len(phantom.peaks), 1, -1, 3)
            nearest = axis_angle(phantom.peaks[:, :, None], found).min(2)
            errors[model] = float(nearest[phantom.peaks.any(2)].mean())
    return errors


def _phantom() -> Phantom:
    return crossing_phantom(shells=((1000, 48),), snr=20, size=32)
