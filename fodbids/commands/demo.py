"""Datasets that need no download: simulated brains, a phantom, and DIPY's crop of a real scan."""

import logging
import shutil
from collections.abc import Mapping, Sequence
from importlib.resources import files
from pathlib import Path

import numpy as np
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from fodbids.bundles.files.definitions import read_definitions
from fodbids.core.sphere import axis_angle
from fodbids.errors import InputError
from fodbids.io.derivatives import read_json_or_empty, write_json
from fodbids.io.images import load_image, save_image
from fodbids.io.naming import RunNames, run_folder, sidecar_of
from fodbids.io.raw_dataset import describe_dataset, write_scan
from fodbids.io.templates import OFFLINE_SPACE, find_template
from fodbids.io.tsv import write_tsv
from fodbids.simulation.artefacts import Artefacts, head_motion, spoil
from fodbids.simulation.brain import simulate_brain
from fodbids.simulation.phantom import Phantom, crossing_phantom

BRAIN = "simulated"
"""The label of the demo's brain."""

_NAME, _STUDY = "fodbids demo", "fodbids demo: a simulated study"
_PHANTOM, _REAL = "sub-phantom", "sub-real"
_NOISE = 40.0  # an SNR of 25 in white matter
_PER_GROUP = 6
_DAMAGE = {"CST_L": 0.7}

logger = logging.getLogger(__name__)


def write_demo_dataset(root: Path) -> None:
    """Write sub-simulated, sub-phantom and sub-real, unless `root` holds some other data."""
    _claim(root, _NAME)
    write_brain(root, BRAIN, seed=0, restless=2.0)
    write_scan(root, _PHANTOM, _phantom().scan)
    crop = Path(str(files("dipy")), "data", "files", "small_64D")
    stem = run_folder(root, _REAL) / f"{_REAL}_dwi"
    stem.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(f"{crop}.nii", f"{stem}.nii")
    np.savetxt(f"{stem}.bval", np.loadtxt(f"{crop}.bval")[None], "%g")
    np.savetxt(f"{stem}.bvec", np.nan_to_num(np.loadtxt(f"{crop}.bvec")).T, "%.6f")


def write_study(root: Path) -> None:
    """Write controls, and patients who have lost axons in the left corticospinal tract."""
    _claim(root, _STUDY)
    rng, rows = np.random.default_rng(0), []
    for number in range(1, 2 * _PER_GROUP + 1):
        is_patient = number % 2 == 0
        write_brain(root, f"{number:02}", seed=number, damage=_DAMAGE if is_patient else None)
        group, age = "patient" if is_patient else "control", rng.integers(40, 70)
        rows.append({"participant_id": f"sub-{number:02}", "group": group, "age": age})
    write_tsv(root / "participants.tsv", list(rows[0]), rows)


def write_brain(
    root: Path,
    subject: str,
    seed: int,
    restless: float = 0.7,
    damage: Mapping[str, float] | None = None,
) -> None:
    """Write a raw scan with head motion of about `restless` mm and slice dropout, and a T1w."""
    logger.info("Simulating the brain of sub-%s", subject)
    template, rng = find_template(OFFLINE_SPACE).load(), np.random.default_rng(seed)
    brain = simulate_brain(template, read_definitions(), snr=np.inf, seed=seed, damage=damage)
    count, slices = len(brain.scan.gradients.bvals), brain.scan.mask.shape[2]
    dropouts = rng.integers([2, slices // 3], [count, 2 * slices // 3], (3, 2)).tolist()
    artefacts = Artefacts(
        head_motion(rng, count, restless), dropouts={(n, z): 0.4 for n, z in dropouts}
    )
    dwi = write_scan(root, f"sub-{subject}", spoil(brain.scan, artefacts, _NOISE, seed))
    write_json(sidecar_of(dwi), {"PhaseEncodingDirection": "j"})
    turn = Rotation.from_rotvec(rng.normal(0, 2, 3), degrees=True).as_matrix()
    pose = from_matvec(turn, rng.normal(0, 3, 3))
    t1w = root / f"sub-{subject}" / "anat" / f"sub-{subject}_T1w.nii.gz"
    save_image(t1w, brain.t1w, pose @ brain.scan.affine)


def _claim(root: Path, name: str) -> None:
    description = read_json_or_empty(root / "dataset_description.json")
    if any(root.glob("*")) and description.get("Name") != name:
        raise InputError(f"{root}: already holds other data; choose another folder for the demo")
    describe_dataset(root, name)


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
    return crossing_phantom(shells=((1000, 48),), snr=20, size=32, rough=True)
