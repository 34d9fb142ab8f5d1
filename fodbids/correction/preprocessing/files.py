"""Write a corrected scan as BIDS derivatives."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import voxel_sizes

from fodbids.core.frames import table_frame
from fodbids.core.parallel import Workers
from fodbids.correction.preprocessing import record
from fodbids.correction.preprocessing.names import CorrectedNames
from fodbids.correction.preprocessing.scan import CorrectedScan, correct_scan
from fodbids.inputs.reading.findings import Findings
from fodbids.inputs.reading.scans import WholeSeries
from fodbids.inputs.reading.settings import ReadSettings
from fodbids.io.derivatives import write_json, write_text
from fodbids.io.images import save_image
from fodbids.io.naming import RunNames, sidecar_of, spatial_fields
from fodbids.io.runs import Run
from fodbids.io.tsv import write_tsv

# These would have a later pipeline apply the field maps a second time.
_SPENT = ("B0FieldIdentifier", "B0FieldSource", "IntendedFor")


@dataclass(frozen=True)
class CorrectedRun:
    """Corrected files, to be read with `read_scan(run, settings, findings)`."""

    run: Run
    findings: Findings
    warnings: tuple[str, ...]


def correct_run(
    run: Run,
    settings: ReadSettings,
    folder: Path,
    ignore: Collection[str] = (),
    workers: Workers | None = None,
) -> CorrectedRun:
    """Correct a run, and write its derivatives under `folder`."""
    corrected = correct_scan(run, settings, ignore, workers)
    write_corrected(paths := CorrectedNames.of(RunNames(folder, run.source)), corrected)
    files = Run(paths.dwi, run.source, run.subject, run.session, paths.bval, paths.bvec)
    done = replace(files, mask=run.mask, preprocessed=True)
    return CorrectedRun(done, corrected.series.findings, corrected.warnings)


def fsl_vectors(series: WholeSeries) -> np.ndarray:
    """(N, 3) gradient vectors as BIDS stores them."""
    return series.gradients.directions @ table_frame(series.affine, "fsl")


def write_corrected(
    paths: CorrectedNames, corrected: CorrectedScan, uris: Sequence[str] = ()
) -> list[Path]:
    """Write the scan, its table, its confounds and its field; return every file."""
    series, done = corrected.series, corrected.correction
    shared = {"Sources": list(uris)} if uris else {}
    after = series.data[..., series.gradients.is_b0].mean(3)
    images = {
        paths.dwi: (series.data, _sidecar(corrected)),
        paths.comparison: (
            np.stack([done.before, after], 3),
            {"Description": "The mean b=0 volume before and after correction"},
        ),
    }
    if done.hz is not None:
        about = "Off-resonance at undistorted positions, on the corrected scan's grid"
        images[paths.fieldmap] = done.hz, {"Description": about, "Units": "Hz"}
    for path, (values, sidecar) in images.items():
        save_image(path, values, series.affine)
        space = spatial_fields(path.name, voxel_sizes(series.affine), uris)
        write_json(sidecar_of(path), sidecar | space | shared)
    write_text(paths.bval, _rows(series.gradients.bvals[None], "{:.8g}"))
    write_text(paths.bvec, _rows(fsl_vectors(series).T.round(8) + 0.0, "{:.8f}"))
    columns = record.confounds(done)
    rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    write_tsv(paths.confounds, list(columns), rows)
    described = {
        name: {"Description": text} | ({"Units": unit} if unit else {})
        for name, (text, unit) in record.CONFOUNDS.items()
    }
    write_json(sidecar_of(paths.confounds), described)
    described_files = [*images, paths.confounds]
    return [*described_files, *map(sidecar_of, described_files), paths.bval, paths.bvec]


def _sidecar(corrected: CorrectedScan) -> dict[str, Any]:
    """What all the merged runs' sidecars agree on, and what was done."""
    first, *others = corrected.series.metadata
    kept = {
        key: value
        for key, value in first.items()
        if key not in _SPENT and all(other.get(key) == value for other in others)
    }
    return kept | {
        "Description": "Corrected by fodbids, with the head as it lay for the first b=0 volume",
        "SkullStripped": False,
        "Corrections": corrected.correction.steps,
        "SourceVolumes": corrected.series.volumes.tolist(),
    }


def _rows(matrix: np.ndarray, form: str) -> str:
    return "".join(" ".join(map(form.format, row)) + "\n" for row in matrix)
