"""Write the files of a BIDS-Derivatives dataset, each one whole or not at all."""

import glob
import json
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fodbids import __version__
from fodbids.core.parallel import Workers
from fodbids.errors import InputError
from fodbids.io.atomic import replacing
from fodbids.io.images import save_image
from fodbids.io.naming import BIDS_VERSION, sidecar_of

_NOT_YET_IN_BIDS = (
    "*.html",
    "logs",
    "log",
    "group",
    "*_dwimap.*",
    "*_dwiref.*",
    "*_tractogram.*",
    "*_response.txt",
    "*_desc-qc_dwi.json",
    "*_xfm.*",
)


@dataclass(frozen=True, eq=False)
class Image:
    """(V, ...) values in a mask's voxels, where they go, and their sidecar."""

    path: Path
    values: np.ndarray
    sidecar: Mapping[str, Any]


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text."""
    with replacing(path) as partial:
        partial.write_text(text, "utf-8", "backslashreplace")


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Write strict JSON: NumPy values become plain ones, and NaN and infinity become null."""
    loose = json.dumps(content, default=lambda value: value.tolist())
    write_text(path, json.dumps(json.loads(loose, parse_constant=lambda _: None), indent=2) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    """A JSON object, or an empty one if the file is missing or holds something else."""
    try:
        content = json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


def write_images(
    images: Sequence[Image],
    mask: np.ndarray,
    affine: np.ndarray,
    shared: Mapping[str, Any],
    workers: Workers,
) -> list[Path]:
    """Write images on the mask's grid, with `shared` in every sidecar; return all the files."""

    def write(part: slice) -> None:
        (image,) = images[part]
        values = image.values.reshape(len(image.values), -1)
        kind = np.uint8 if values.dtype == bool else np.float32
        volume = np.zeros((*mask.shape, values.shape[1]), kind, order="F")
        volume[mask] = values
        save_image(image.path, volume if image.values.ndim > 1 else volume[..., 0], affine)
        write_json(sidecar_of(image.path), {**image.sidecar, **shared})

    Workers(workers.threads).map(write, len(images), chunk=1)
    return [path for image in images for path in (image.path, sidecar_of(image.path))]


def copy_file(source: Path, folder: Path) -> None:
    """Copy a file into a folder and clear what a killed copy left. The caller holds a lock."""
    for unfinished in folder.glob(f".partial-*-{glob.escape(source.name)}"):
        unfinished.unlink()
    with replacing(folder / source.name) as partial:
        shutil.copyfile(source, partial)


def bids_uri(path: Path, datasets: Mapping[str, Path]) -> str:
    """The BIDS URI of a file in the innermost of some named datasets that holds it."""
    for name, root in sorted(datasets.items(), key=lambda item: -len(item[1].parts)):
        if path.is_relative_to(root):
            return f"bids:{name}:{path.relative_to(root).as_posix()}"
    return path.as_uri()


def describe_derivatives(output_dir: Path, sources: Mapping[str, Path]) -> None:
    """Write dataset_description.json and .bidsignore, keeping what a user has added to them."""
    path = output_dir / "dataset_description.json"
    earlier = read_json(path)
    if path.exists() and "fodbids" not in str(earlier.get("GeneratedBy")):
        raise InputError(
            f"{path}: describes a dataset that fodbids did not write; choose another output folder"
        )
    links = earlier.get("DatasetLinks", {}) | {
        name: root.as_uri() for name, root in sources.items()
    }
    description = {
        "Name": "fodbids: fibre orientation distributions and tractography",
        "HowToAcknowledge": "Include the methods text in logs/CITATION.md.",
        **earlier,
        "BIDSVersion": BIDS_VERSION,
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "fodbids", "Version": __version__}],
        "SourceDatasets": [{"URL": link} for link in links.values()],
        "DatasetLinks": links,
    }
    write_json(path, description)
    ignore = output_dir / ".bidsignore"
    patterns = ignore.read_text("utf-8").splitlines() if ignore.exists() else []
    write_text(ignore, "\n".join(dict.fromkeys([*patterns, *_NOT_YET_IN_BIDS])) + "\n")
