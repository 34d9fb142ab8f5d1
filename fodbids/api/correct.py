"""`fodbids.correct`."""

import logging
import os
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any, Unpack

import nibabel as nib
import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from fodbids.anatomy.files.find import AnatomyFiles
from fodbids.api.arguments import (
    GradientTable,
    ImageLike,
    PathLike,
    Reading,
    advising_keywords,
    correction_settings,
    in_keywords,
    read_settings,
    workers_for,
)
from fodbids.api.nifti import as_corrected, as_image
from fodbids.correction.fieldmaps.metadata import DIRECTIONS
from fodbids.correction.preprocessing import record
from fodbids.correction.preprocessing.acquisition import Extras
from fodbids.correction.preprocessing.files import fsl_vectors, write_corrected
from fodbids.correction.preprocessing.names import CorrectedNames
from fodbids.correction.preprocessing.scan import CorrectedScan, correct_scan
from fodbids.errors import InputError
from fodbids.inputs.reading.given import Given
from fodbids.io.derivatives import source_of
from fodbids.settings import require_choice

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class CorrectionResult:
    """A corrected scan: pass `dwi`, `bvals` and `bvecs` to `fodbids.fit`.

    That knows them for corrected, and goes on as the command does. So the keywords that described
    the raw scan, such as `bvec_convention`, may be given to both.

    Attributes
    ----------
    bvals : (N,) array
        The b-values. Volumes that reading set aside are left out.
    bvecs : (N, 3) array
        The gradient vectors, turned with the head, as they stand in an FSL file.
    confounds : dict of (N,) arrays
        The columns of the confounds table, by name.
    warnings : tuple of str
        Sentences about the scan and its correction. Read them.
    qc : dict
        The `Input` and `Correction` entries of the command's QC record.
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
        series = self._corrected.series
        return as_corrected(as_image(series.data, series.affine), self.bvecs, series.findings)

    @cached_property
    def fieldmap(self) -> nib.Nifti1Image | None:
        """The off-resonance that was undone, in Hz."""
        hz = self._corrected.correction.hz
        return None if hz is None else as_image(hz, self._corrected.series.affine)

    def save(self, folder: PathLike, source: str | None = None) -> list[Path]:
        """Write the files that the command would.

        Parameters
        ----------
        folder : path
            Where they go, with no subfolders.
        source : str, optional
            What their names start with: by default the entities of the input's, or else `dwi`.

        Returns
        -------
        list of pathlib.Path
            The files that were written.
        """
        names = CorrectedNames.within(Path(folder), source or self._source)
        return write_corrected(names, self._corrected)


@advising_keywords()
def correct(
    dwi: ImageLike,
    bvals: PathLike | ArrayLike | GradientTable,
    bvecs: PathLike | ArrayLike | None = None,
    *,
    affine: ArrayLike | None = None,
    phase_encoding: str | None = None,
    readout_time: float | None = None,
    reverse: ImageLike | None = None,
    fieldmap: ImageLike | None = None,
    magnitude: ImageLike | None = None,
    ignore: Sequence[str] = (),
    nprocs: int | None = None,
    mask: ImageLike | None = None,
    anat: ImageLike | None = None,
    use_syn_sdc: bool | str = False,
    denoise_method: str = "none",
    unringing_method: str = "none",
    **reading: Unpack[Reading],
) -> CorrectionResult:
    """Correct a raw scan for motion, eddy currents, slice dropout, drift and distortion.

    This is the command's correction. The input is left as it is.

    Parameters
    ----------
    dwi : path, nibabel image or (X, Y, Z, N) array
        The raw diffusion scan. An array needs `affine`.
    bvals : path, (N,) array or dipy.core.gradients.GradientTable
        The b-values in s/mm². A gradient table also gives `bvecs`, and the default `b0_threshold`.
    bvecs : path, (N, 3) or (3, N) array, optional
        The gradient vectors as they stand in an FSL `.bvec` file, unless `bvec_convention` says
        otherwise.
    affine : (4, 4) array, optional
        From voxel indices to world millimetres, if `dwi` is an array.
    phase_encoding : {"i", "j", "k", "i-", "j-", "k-"}, optional
        BIDS's PhaseEncodingDirection. By default it is read from a JSON file beside `dwi`.
    readout_time : float, optional
        BIDS's TotalReadoutTime in seconds, with the same default.
    reverse : path, nibabel image or array, optional
        b=0 volumes of opposite phase encoding. An array lies on the scan's grid. A JSON or `.bval`
        file beside a path is read too.
    fieldmap : path, nibabel image or (X, Y, Z) array, optional
        An off-resonance map: in Hz, unless a JSON file beside it gives other `Units`.
    magnitude : path, nibabel image or (X, Y, Z) array, optional
        An anatomical image on the field map's grid, by which the map is aligned and checked.
    ignore : sequence of {"motion", "eddy", "outliers", "drift", "fieldmaps"}, optional
        Steps to leave out.
    nprocs : int, optional
        Threads to use. None and -1 mean all that are allocated. The result does not depend on it.
    mask : path, nibabel image or (X, Y, Z) array, optional
        Taken so that one set of keywords serves `fodbids.fit` too. The whole image is corrected.
    anat : path or nibabel image, optional
        A T1w or T2w image of the same head. A lesion mask beside a path is found as by the command.
    use_syn_sdc : bool or "warn", default False
        Undo distortion with `anat` if no field is measured. With "warn", the lack of that
        image or of the phase-encoding axis is no error.
    denoise_method : {"none", "mppca"}, default "none"
        Denoise before the correction.
    unringing_method : {"none", "gibbs"}, default "none"
        Remove Gibbs ringing before the correction.
    **reading
        How the scan is read, such as `b0_threshold`; see the other parameters of `fodbids.fit`.

    Returns
    -------
    CorrectionResult
        The corrected scan, its turned vectors, the confounds and the warnings.

    Raises
    ------
    InputError
        If an input cannot be used. A field that fails its checks is a warning, and is not applied.

    See Also
    --------
    fodbids.fit : Estimate the fODFs of the corrected scan.

    Examples
    --------
    >>> import fodbids
    >>> from dipy.data import get_fnames
    >>> corrected = fodbids.correct(*get_fnames(name="small_64D"), phase_encoding="j-")
    >>> corrected.qc["Correction"]["Steps"]  # this crop is too small to register
    ['outliers', 'drift']
    >>> result = fodbids.fit(corrected.dwi, corrected.bvals, corrected.bvecs)
    """
    if phase_encoding is not None:
        require_choice("phase_encoding", phase_encoding, DIRECTIONS)
    if readout_time is not None and not (isinstance(readout_time, Real) and 0 < readout_time < 1):
        raise InputError(f"readout_time must be in seconds, between 0 and 1, not {readout_time}")
    said = {"PhaseEncodingDirection": phase_encoding, "TotalReadoutTime": readout_time}
    given = Given(dwi, bvals, bvecs, mask, affine)
    steps = correction_settings(ignore, use_syn_sdc, denoise_method, unringing_method)
    images = {"reverse": reverse, "fieldmap": fieldmap, "magnitude": magnitude, "anat": anat}
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        files = {
            name: _file(one, Path(folder, f"{name}.nii"), given) for name, one in images.items()
        }
        extras = Extras(
            {key: value for key, value in said.items() if value},
            files["reverse"],
            files["fieldmap"],
            files["magnitude"],
            AnatomyFiles(files["anat"]) if files["anat"] else None,
        )
        settings, workers = read_settings(reading, bvals), workers_for(nprocs)
        corrected = correct_scan(given, settings, steps.ignore, workers, extras, steps)
    series = corrected.series
    warnings = tuple(map(in_keywords, (*series.findings.warnings, *corrected.warnings)))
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


def _file(image: ImageLike | None, spare: Path, scan: Given) -> Path | None:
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
