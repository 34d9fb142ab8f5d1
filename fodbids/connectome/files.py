"""Label images, tables of region names and matrices: their names, and how they are read."""

import io
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from fodbids.connectome.names import HIGHEST_LABEL, read_names
from fodbids.errors import InputError
from fodbids.io.derivatives import write_text
from fodbids.io.freesurfer import open_volume
from fodbids.io.images import DAMAGE
from fodbids.io.naming import RunNames, run_folder
from fodbids.io.text import read_text
from fodbids.measures import describe

MEASURES = ("count", "length", "fa")
"""The matrices of every connectome."""
SUMMED = ("count", "weighted")
"""The matrices that are sums over streamlines. Any other is a mean, and 0 where the count is."""
MAX_REGIONS = 4096

_ROUNDING = 1e-3
_COARSEST_STEP = 0.5  # with a coarser one, interpolated values could pass for whole numbers


@dataclass(frozen=True)
class AtlasNames:
    """Paths of what one run has of one atlas. Matrices follow the BEP017 draft."""

    run: RunNames
    atlas: str

    @property
    def labels(self) -> Path:
        """The label image on the scan's grid."""
        head, res, tail = self.run.source.partition("_res-")  # BIDS puts seg- before res-
        return self._path("").with_name(f"{head}_seg-{self.atlas}{res}{tail}_dseg.nii.gz")

    @property
    def regions(self) -> Path:
        """Each region's index and name, in the order of the matrices' rows."""
        return table_of(self.labels)

    def matrix(self, model: str, method: str, measure: str) -> Path:
        """A measure for every pair of regions."""
        ending = f"_seg-{self.atlas}_meas-{measure}_relmat.tsv"
        return self._path(f"_model-{model}_track-{method}{ending}")

    def stats(self, model: str) -> Path:
        """Each region's volume and means."""
        return self._path(f"_model-{model}_seg-{self.atlas}_stats.tsv")

    def _path(self, ending: str) -> Path:
        return run_folder(self.run.output_dir, self.run.source) / (self.run.source + ending)


def table_of(image: Path) -> Path:
    """The TSV of the same name as a label image."""
    return image.with_name(re.sub(r"\.(nii(\.gz)?|mg[zh])$", "", image.name) + ".tsv")


def weights_of(tractogram: Path) -> Path:
    """The text file that has a weight for each of its streamlines."""
    return tractogram.with_name(tractogram.name.rpartition("_")[0] + "_weights.txt")


def read_labels(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """A 3D int32 label image and its affine. NaN, which some tools write for none, becomes 0."""
    image = open_volume(path)
    if image.count != 1:
        raise InputError(
            f"{path}: has {image.count} volumes, but an atlas is one volume of region numbers; "
            "for a probabilistic atlas, give each voxel the number of its most probable region"
        )
    try:  # not as float32, which would merge the large numbers of some atlases
        stored: Any = nib.load(path)
        values = np.asarray(stored.dataobj).reshape(image.grid)
    except DAMAGE as error:
        raise InputError(f"{path}: is cut short or damaged; copy it again") from error
    if values.dtype.kind == "f":
        values = np.nan_to_num(values, posinf=-1, neginf=-1)
        # Whole numbers that were stored with a slope come back up to half a step off.
        step = abs(getattr(stored.dataobj, "slope", 1))
        off = np.abs(values - np.rint(values))
        if off.max() > _ROUNDING + (step < _COARSEST_STEP) * step / 2:
            raise InputError(
                f"{path}: is not an image of integer labels: it holds values such as "
                f"{values.flat[off.argmax()]:.3f}; if it was resampled, do that again with "
                "nearest-neighbour interpolation"
            )
        values = np.rint(values)
    if values.min() < 0 or values.max() > HIGHEST_LABEL:
        raise InputError(f"{path}: labels must be integers from 0 (none) to {HIGHEST_LABEL}")
    if not values.any():
        raise InputError(f"{path}: holds no labels: every voxel is 0")
    return values.astype(np.int32), image.affine


def read_regions(path: Path) -> dict[int, str]:
    """Names by ascending index, from the columns `index` and `name`. Index 0 is no region."""
    return {index: name for index, name in sorted(read_names(path).items()) if index}


def read_stats(path: Path) -> list[dict[str, Any]]:
    """The rows of a regional table, with whatever measures it has. `n/a` becomes None."""
    header, *lines = (line.split("\t") for line in read_text(path).splitlines() or [""])
    kinds: dict[str, type] = {"index": int, "name": str, "voxels": int}

    def typed(column: str, cell: str) -> Any:
        return None if cell == "n/a" and column not in kinds else kinds.get(column, float)(cell)

    with suppress(ValueError):
        if lines and {"index", "name"} <= {*header}:
            return [{c: typed(c, cell) for c, cell in zip(header, n, strict=True)} for n in lines]
    raise InputError(f"{path}: is damaged; delete it and run the participant level again")


def edge_description(measure: str) -> str:
    """What a matrix holds for a pair of regions."""
    about = describe(measure)
    if measure in SUMMED:
        return about.description
    return f"Mean {about.title} of the streamlines that end in both regions; 0 if none does"


def write_matrix(path: Path, matrix: np.ndarray) -> None:
    """A dense matrix, with neither header nor row names."""
    text = io.StringIO()
    np.savetxt(text, matrix, "%d" if matrix.dtype.kind == "i" else "%.6g", "\t")
    write_text(path, text.getvalue())


def read_matrix(path: Path) -> np.ndarray:
    """The (N, N) matrix that `write_matrix` wrote."""
    try:
        matrix = np.loadtxt(path, ndmin=2)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: is not a readable matrix ({error})") from error
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{path}: is not a square matrix")
    return matrix
