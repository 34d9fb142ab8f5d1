"""Gradient table files: FSL's `.bval` and `.bvec`, and MRtrix3's `.b`."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fodbids.core.frames import table_frame
from fodbids.core.sphere import axis_angle
from fodbids.errors import InputError
from fodbids.inputs.checks.weighting import check_weighting
from fodbids.io.images import Image
from fodbids.io.runs import Run
from fodbids.io.text import naming, read_rows


@dataclass(frozen=True, eq=False)
class CheckedTable:
    """One entry per volume of an image.

    Attributes
    ----------
    directions : (N, 3) world-frame unit vectors; null on b=0 volumes and on trace images.
    files, convention : where the entries came from and in which frame they were stored.
    frame : (3, 3) from the rows of the run's `.bvec` file to the world.
    """

    bvals: np.ndarray
    directions: np.ndarray
    files: tuple[Path, ...]
    convention: str
    frame: np.ndarray
    warnings: tuple[str, ...]


def read_bvals(path: Path) -> np.ndarray:
    """(N,) b-values from a row, a column or wrapped lines."""
    return np.concatenate(read_rows(path))


def read_bvecs(path: Path) -> np.ndarray:
    """(N, 3) vectors from three rows or three columns."""
    matrix = _read_matrix(path, small=True)
    with naming(path):
        return as_vectors(matrix)


def as_vectors(matrix: np.ndarray) -> np.ndarray:
    """(N, 3) vectors from a (3, N) or (N, 3) array."""
    matrix = np.atleast_2d(matrix)
    if matrix.ndim > 2 or 3 not in matrix.shape:
        raise InputError(
            f"has {len(matrix)} rows of {matrix[0].size} numbers, "
            "but vectors need 3 rows or 3 columns"
        )
    return matrix.T if len(matrix) == 3 else matrix


def read_world_table(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """(N,) b-values and (N, 3) vectors from rows of `x y z b`."""
    matrix = _read_matrix(path, small=False)
    if matrix.shape[1] != 4:
        raise InputError(f"{path}: has {matrix.shape[1]} columns, but needs 4 (x y z b)")
    return matrix[:, 3], matrix[:, :3]


def read_table(
    run: Run, image: Image, *, b0_threshold: float, convention: str = "auto", scaling: str = "auto"
) -> CheckedTable:
    """Read and check a run's table. A `convention` other than auto forces use of the `.bvec`."""
    bvec_convention = run.convention if convention == "auto" else convention
    files: tuple[Path, ...]
    if run.world_table and (convention == "auto" or not run.bvec):
        files, stored = (run.world_table,), "world"
        bvals, vectors = read_world_table(run.world_table)
    elif run.bval and run.bvec:
        files, stored = (run.bval, run.bvec), bvec_convention
        bvals, vectors = read_bvals(run.bval), read_bvecs(run.bvec)
    else:
        missing = " or ".join(f".{kind}" for kind in ("bval", "bvec") if not getattr(run, kind))
        raise InputError(f"{run.dwi}: has no {missing} file, beside it or in a folder above")
    table = check_table(
        bvals, vectors, image, files, convention=stored, b0_threshold=b0_threshold, scaling=scaling
    )
    directions, warnings = table.directions, list(table.warnings)
    if run.bvec and run.bvec not in files and not _agrees(run.bvec, directions, image.affine):
        warnings.append(
            f"{run.bvec.name} does not match {files[0].name}, which was used. "
            "Pass --bvec-convention to use the .bvec file instead."
        )
    if convention == "auto" and stored == "voxel":
        warnings.append(
            "This QSIPrep run has no .b table. Its .bvec was read as QSIPrep writes it, along "
            "the image axes without FSL's sign change; --bvec-convention overrides that."
        )
    frame = table_frame(image.affine, bvec_convention)
    return replace(table, frame=frame, warnings=tuple(warnings))


def check_table(
    bvals: np.ndarray,
    vectors: np.ndarray,
    image: Image,
    files: tuple[Path, ...],
    *,
    convention: str,
    b0_threshold: float,
    scaling: str,
) -> CheckedTable:
    """Check (N,) b-values and (N, 3) stored vectors against an image. Messages name `files`."""
    with naming(image.path):
        frame = table_frame(image.affine, convention)
    _check_counts(image, files, len(bvals), len(vectors))
    with naming(*files):
        bvals, vectors, warnings = check_weighting(bvals, vectors, b0_threshold, scaling)
    return CheckedTable(bvals, vectors @ frame.T, files, convention, frame, tuple(warnings))


def _read_matrix(path: Path, small: bool) -> np.ndarray:
    rows = read_rows(path, small=small)
    for number, row in enumerate(rows, 1):
        if len(row) != len(rows[0]):
            raise InputError(
                f"{path}: row {number} has {len(row)} numbers, but row 1 has {len(rows[0])}"
            )
    return np.array(rows)


def _check_counts(image: Image, files: tuple[Path, ...], bvals: int, vectors: int) -> None:
    if image.count == bvals == vectors:
        return
    hint = "They must be equal; check that the files belong together"
    if image.count - 1 == bvals == vectors:
        hint = (
            "If the last volume is a scanner-computed trace or ADC image, remove it, or list it "
            "with the shell's b-value and a null vector so that it is left out"
        )
    raise InputError(
        f"{image.path}: has {image.count} volumes, but {files[0].name} has {bvals} b-values and "
        f"{files[-1].name} has {vectors} vectors. {hint}"
    )


def _agrees(bvec: Path, directions: np.ndarray, affine: np.ndarray) -> bool:
    """Whether a `.bvec` file gives these directions, with or without FSL's sign change."""
    try:
        vectors = read_bvecs(bvec)
    except InputError:
        return False
    weighted = directions.any(1)
    return len(vectors) == len(directions) and any(
        (
            axis_angle(vectors[weighted] @ table_frame(affine, name).T, directions[weighted]) < 2
        ).all()
        for name in ("fsl", "voxel")
    )
