"""Model files: a NumPy `.npz` of plain arrays plus a JSON header. Nothing is pickled."""

import json
import zipfile
import zlib
from pathlib import Path

import numpy as np

from fodbids.errors import InputError
from fodbids.estimators.contract import Weights
from fodbids.io.atomic import replacing

FORMAT_VERSION = 4
_HEADER = "__header__"


def shipped_path(model: str) -> Path:
    """Where the package keeps a model's weights."""
    return Path(__file__).parents[1] / "data" / f"{model}.npz"


def save_weights(weights: Weights, path: Path) -> None:
    """Write a model file."""
    header = {"format": FORMAT_VERSION, "model": weights.model, "card": dict(weights.card)}
    arrays = {_HEADER: np.array(json.dumps(header)), **weights.arrays}
    with replacing(path) as partial, partial.open("wb") as stream:
        np.savez_compressed(stream, allow_pickle=False, **arrays)


def load_weights(path: Path) -> Weights:
    """Read a model file, or raise `InputError` saying why it is not one."""
    try:
        with np.load(path, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(str(arrays.pop(_HEADER)))
        weights = Weights(header["model"], arrays, header["card"])
        newer = header["format"] > FORMAT_VERSION
        finite = all(np.isfinite(array).all() for array in arrays.values())
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error})") from error
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: is damaged or is not a fodbids model file") from error
    if newer:
        raise InputError(f"{path}: has model format {header['format']}; upgrade fodbids to use it")
    if not finite:
        raise InputError(f"{path}: holds NaN or infinite weights; train the model again")
    return weights
