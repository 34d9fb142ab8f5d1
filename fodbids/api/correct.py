"""`fodbids.correct`."""

import logging
import os
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from fodbids.allocation import allocated_cpus
from fodbids.api.nifti import as_image
from fodbids.core.parallel import Workers
from fodbids.correction.fieldmaps.metadata import DIRECTIONS
from fodbids.correction.preprocessing import record
from fodbids.correction.preprocessing.acquisition import Extras
from fodbids.correction.preprocessing.files import fsl_vectors, write_corrected
from fodbids.correction.preprocessing.names import CorrectedNames
from fodbids.correction.preprocessing.scan import CorrectedScan, correct_scan
from fodbids.errors import InputError
from fodbids.inputs.reading.given import Given
from fodbids.inputs.reading.settings import ReadSettings
from fodbids.io.derivatives import source_of
from fodbids.settings import require_choice

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class CorrectionResult:
    """A corrected scan: pass `dwi`, `bvals` and `bvecs` to `fodbids.fit`.

    Attributes
    ----------
    bvals, bvecs : (N,) and (N, 3), turned with the head, as they stand in FSL's files.
    confounds : the (N,) columns of the confounds table, by name.
    warnings : sentences about the scan and its correction. Read them.
    qc : the `Input` and `Correction` entries of the command's QC record.
    """

    bvals: np.ndarray = field(repr=False)
    bvecs: np.ndarray = field(repr=False)
    confounds: dict[str, np.ndarray] = field(repr=False)
    warnings: tuple[str, ...]
    qc: dict[str, Any] = field(repr=False)
    _corrected: CorrectedScan = field(repr=False)
    _source: str = field(repr=False)

    @cached_property
    def dwi(self) -> nib.Nifti1Image:
        """On the input's grid, with the head where it lay for the first b=0 volume."""
        return as_image(self._corrected.series.data, self._corrected.series.affine)

    @cached_property
    def fieldmap(self) -> nib.Nifti1Image | None:
        """The off-resonance that was undone, in Hz."""
        hz = self._corrected.correction.hz
        return None if hz is None else as_image(hz, self._corrected.series.affine)

    def save(self, folder: str | Path, source: str | None = None) -> list[Path]:
        """Write the files that the command would into `folder`, and return their paths.

        Their names start with `source`: by default the entities of the input's, or else `dwi`.
        """
        names = CorrectedNames.within(Path(folder), source or self._source)
        return write_corrected(names, self._corrected)


def correct(
    dwi: Any,
    bvals: Any,
    bvecs: Any = None,
    *,
    affine: Any = None,
    phase_encoding: str | None = None,
    readout_time: float | None = None,
    reverse: Any = None,
    fieldmap: Any = None,
    magnitude: Any = None,
    ignore: Sequence[str] = (),
    nprocs: int | None = None,
    **reading: Any,
) -> CorrectionResult:
    """Correct a raw scan as the command does. The input is left as it is.

    Parameters
    ----------
    dwi, bvals, bvecs, affine, nprocs, reading : as for `fodbids.fit`.
    phase_encoding, readout_time : BIDS's PhaseEncodingDirection (such as "j-") and
        TotalReadoutTime. By default they are read from a JSON file beside `dwi`.
    reverse : b=0 volumes of opposite phase encoding.
    fieldmap, magnitude : an off-resonance map in Hz, and an anatomical image on its grid.
        Each of these three is a path, a nibabel image, or an array on the scan's grid.
    ignore : steps to leave out, as `--ignore` names them.

    Unusable input raises `InputError`.
    """
    if phase_encoding is not None:
        require_choice("phase_encoding", phase_encoding, DIRECTIONS)
    if readout_time is not None and not 0 < readout_time < 1:
        raise InputError(f"readout_time must be in seconds, between 0 and 1, not {readout_time}")
    said = {"PhaseEncodingDirection": phase_encoding, "TotalReadoutTime": readout_time}
    given = Given(dwi, bvals, bvecs, affine=affine)
    images = {"reverse": reverse, "fieldmap": fieldmap, "magnitude": magnitude}
    with tempfile.TemporaryDirectory() as folder:
        corrected = correct_scan(
            given,
            ReadSettings(**reading),
            (ignore,) if isinstance(ignore, str) else ignore,
            Workers(nprocs or allocated_cpus()),
            Extras(
                {key: value for key, value in said.items() if value},
                *(
                    _file(image, Path(folder, f"{name}.nii"), given)
                    for name, image in images.items()
                ),
            ),
        )
    series = corrected.series
    warnings = (*series.findings.warnings, *corrected.warnings)
    for warning in warnings:
        logger.warning("%s", warning)
    return CorrectionResult(
        series.gradients.bvals,
        fsl_vectors(series),
        record.confounds(corrected.correction),
        warnings,
        {"Input": series.findings.qc, "Correction": corrected.facts},
        corrected,
        source_of(Path(dwi)) if isinstance(dwi, str | os.PathLike) else "dwi",
    )


def _file(image: Any, spare: Path, scan: Given) -> Path | None:
    """The path of an image; one that is only in memory is written to `spare`."""
    if image is None or isinstance(image, str | os.PathLike):
        return None if image is None else Path(image)
    if isinstance(image, nib.spatialimages.SpatialImage):
        nib.Nifti1Image.from_image(image).to_filename(spare)
        return spare
    grid, values = scan.image(), np.asarray(image, np.float32)
    if values.shape[:3] != grid.grid:
        raise InputError(f"{spare.stem}: has the shape {values.shape}, but the scan {grid.grid}")
    nib.Nifti1Image(values, grid.affine).to_filename(spare)
    return spare
