"""Write the files of a BIDS-Derivatives dataset, each one whole or not at all."""

import glob
import json
import math
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import voxel_sizes

from fodbids import __version__
from fodbids.core.parallel import Workers
from fodbids.errors import InputError
from fodbids.io.atomic import replacing
from fodbids.io.images import save_volumes
from fodbids.io.naming import BIDS_VERSION, entities, sidecar_of, spatial_fields, xform_code

_CACHED = 2000  # voxels that fit the processor's cache
_DERIVED_ENTITIES = ("desc", "model", "param", "track", "seg", "meas")
_NOT_YET_IN_BIDS = (
    "*.html",
    "logs",
    "log",
    "group",
    "*_dwimap.*",
    "*_dwiref.*",
    "*_tractogram.*",
    "*_tract-*_mask.*",
    "*_weights.*",
    "*_response.txt",
    "*_desc-qc_dwi.json",
    "*_xfm.*",
    "*_relmat.*",
    "*_stats.*",
    "*_timeseries.*",
    "*_fieldmap.*",
    "*_desc-preproc_dwi.bval",
    "*_desc-preproc_dwi.bvec",
    "*_cohort-*",
    "*_res-*_space-*",
)


@dataclass(frozen=True, eq=False)
class MaskedImage:
    """(V, ...) values in a mask's voxels, where they go, and their sidecar."""

    path: Path
    values: np.ndarray
    sidecar: Mapping[str, Any]

    @property
    def dtype(self) -> np.dtype:
        """The type in which the values are stored."""
        return np.dtype(np.uint8 if self.values.dtype == bool else np.float32)

    def shape(self, mask: np.ndarray) -> tuple[int, ...]:
        """The image's three sizes, or four."""
        return mask.shape + (math.prod(self.values.shape[1:]),) * (self.values.ndim > 1)

    def volumes(self, mask: np.ndarray) -> Iterator[np.ndarray]:
        """Each 3D volume on the mask's grid. One array is used again for all of them."""
        rows = np.zeros(mask.shape, np.int32)
        rows[mask] = np.arange(len(self.values))
        order, places = rows.T[mask.T], np.flatnonzero(mask.T)  # a file has x running fastest
        values, flat = self.values.reshape(len(order), -1), np.zeros(mask.size, self.dtype)
        for first in range(0, values.shape[1], 16):
            some = values[:, first : first + 16]
            columns = np.empty(some.shape[::-1], self.dtype)
            for start in range(0, len(order), _CACHED):
                columns[:, start : start + _CACHED] = some[order[start : start + _CACHED]].T
            for column in columns:
                flat[places] = column
                yield flat.reshape(mask.shape, order="F")

    def volume(self, mask: np.ndarray) -> np.ndarray:
        """The whole image, as it is stored."""
        return np.stack([v.copy() for v in self.volumes(mask)], -1).reshape(self.shape(mask))


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text."""
    with replacing(path) as partial:
        partial.write_text(text, "utf-8", "backslashreplace")


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Write strict JSON: NumPy values become plain ones, and NaN and infinity become null."""
    loose = json.dumps(content, default=lambda value: value.tolist())
    write_text(path, json.dumps(json.loads(loose, parse_constant=lambda _: None), indent=2) + "\n")


def read_json_or_empty(path: Path) -> dict[str, Any]:
    """A JSON object, or an empty one if the file is missing or holds something else."""
    try:
        content = json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


def write_images(
    images: Sequence[MaskedImage],
    mask: np.ndarray,
    affine: np.ndarray,
    shared: Mapping[str, Any],
    workers: Workers,
    *,
    template: bool = False,
) -> list[Path]:
    """Write images on the mask's grid, with `shared` in every sidecar; return all the files.

    `template` says that the grid is a template's, whatever the name of its space.
    """

    def write(part: slice) -> None:
        (image,) = images[part]
        code = xform_code(image.path.name, template=template)
        volumes = image.volumes(mask)
        if image.values.size > 16 * len(image.values):  # it would be the last to end, on one thread
            volumes = workers.ahead(volume.copy("K") for volume in volumes)
        save_volumes(image.path, volumes, image.shape(mask), image.dtype, affine, code)
        space = spatial_fields(image.path.name, voxel_sizes(affine), shared.get("Sources", ()))
        write_json(sidecar_of(image.path), {**space, **image.sidecar, **shared})

    Workers(workers.threads).map(write, len(images), chunk=1)
    return [path for image in images for path in (image.path, sidecar_of(image.path))]


def copy_file(
    source: Path, folder: Path, copy: Callable[[Path, Path], object] | None = None
) -> None:
    """Copy a file into a folder and clear what a killed copy left. The caller holds a lock.

    A link to a file beside it stays a link, where the file system has links. `copy` may make the
    new file in another way.
    """
    for unfinished in folder.glob(f".partial-*-{glob.escape(source.name)}"):
        unfinished.unlink()
    with replacing(folder / source.name) as partial:
        if source.is_symlink():
            with suppress(OSError):
                return partial.symlink_to(source.readlink())
        (copy or shutil.copyfile)(source, partial)


def source_of(path: Path) -> str:
    """What starts the names of a file's derivatives: its entities, or else its bare name."""
    pairs = entities(path.name).items()
    kept = [f"{key}-{value}" for key, value in pairs if key not in _DERIVED_ENTITIES]
    return "_".join(kept) or path.name.partition(".")[0].partition("_")[0] or "dwi"


def bids_uri(path: Path, datasets: Mapping[str, Path]) -> str:
    """The BIDS URI of a file in the innermost of some named datasets that holds it."""
    for name, root in sorted(datasets.items(), key=lambda item: -len(item[1].parts)):
        if path.is_relative_to(root):
            return f"bids:{name}:{path.relative_to(root).as_posix()}"
    return path.as_uri()


def describe_derivatives(output_dir: Path, sources: Mapping[str, Path]) -> None:
    """Write dataset_description.json and .bidsignore, keeping what a user has added to them."""
    path = output_dir / "dataset_description.json"
    earlier = read_json_or_empty(path)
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
