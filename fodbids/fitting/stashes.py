"""What one step hands to the next, as uncompressed arrays (.npz) and JSON."""

from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from fodbids.core.calibration import Calibration
from fodbids.core.scan import Gradients, Scan
from fodbids.fitting.model import Fitted
from fodbids.io.derivatives import write_json
from fodbids.io.naming import RunNames
from fodbids.io.text import read_json

SCAN_ENDING, CALIBRATION_ENDING, FIT_ENDING = "_scan.npz", "_calibration.json", "_fit.npz"
_MAP = "map_"


def save_scan(names: RunNames, scan: Scan, single_shell: int) -> Path:
    """Keep a checked scan, and the shell that its single-shell models use."""
    path = names.output_dir / (names.source + SCAN_ENDING)
    arrays = vars(scan) | vars(scan.gradients) | {"gradients": None, "single_shell": single_shell}
    present: dict[str, Any] = {name: v for name, v in arrays.items() if v is not None}
    np.savez(path, **present)
    return path


def load_scan(path: Path) -> tuple[Scan, int]:
    """What `save_scan` kept."""
    with np.load(path) as stored:

        def own(kind: type) -> dict[str, Any]:
            return {part.name: stored[part.name] for part in fields(kind) if part.name in stored}

        return Scan(**own(Scan), gradients=Gradients(**own(Gradients))), int(stored["single_shell"])


def save_calibration(names: RunNames, calibration: Calibration) -> Path:
    """Keep a scan's responses and noise level."""
    path = names.output_dir / (names.source + CALIBRATION_ENDING)
    content = asdict(calibration)
    arrays = {name: v.dtype.name for name, v in content.items() if isinstance(v, np.ndarray)}
    write_json(path, content | {"arrays": arrays})
    return path


def load_calibration(path: Path) -> Calibration:
    """What `save_calibration` kept."""
    content = read_json(Path(path))
    arrays = {name: np.array(content[name], kind) for name, kind in content.pop("arrays").items()}
    plain: dict[str, Any] = {n: tuple(v) if isinstance(v, list) else v for n, v in content.items()}
    plain.update(arrays)
    return Calibration(**plain)


def save_fit(names: RunNames, fitted: Fitted) -> Path:
    """Keep the arrays of a fit."""
    path = names.output_dir / (names.source + FIT_ENDING)
    maps: dict[str, Any] = {_MAP + param: values for param, values in fitted.maps.items()}
    np.savez(path, sh=fitted.sh, peaks=fitted.peaks, mask=fitted.mask, affine=fitted.affine, **maps)
    return path


def load_fit(path: Path) -> Fitted:
    """What `save_fit` kept."""
    with np.load(path) as stored:
        maps = {name.removeprefix(_MAP): stored[name] for name in stored if name.startswith(_MAP)}
        return Fitted(stored["sh"], stored["peaks"], stored["mask"], stored["affine"], maps)
