"""Open a run, or a scan given directly: headers, gradient tables and sidecars, but no voxels."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from nibabel.affines import voxel_sizes
from nibabel.orientations import aff2axcodes

from fodbids.core.frames import image_axes
from fodbids.errors import InputError
from fodbids.inputs.reading.findings import Findings
from fodbids.inputs.reading.given import Given
from fodbids.inputs.reading.selection import Selection, select
from fodbids.inputs.reading.series import Series
from fodbids.inputs.reading.settings import ReadSettings
from fodbids.inputs.reading.tables import CheckedTable, read_table
from fodbids.io.images import Image, open_image
from fodbids.io.runs import Run
from fodbids.io.text import naming, read_json

_ACQUISITION = (
    "Manufacturer",
    "ManufacturersModelName",
    "MagneticFieldStrength",
    "DeviceSerialNumber",
    "StationName",
    "InstitutionName",
    "EchoTime",
    "RepetitionTime",
    "PhaseEncodingDirection",
)
_TIMES = {"EchoTime": "echo times", "RepetitionTime": "repetition times"}


@dataclass(frozen=True, eq=False)
class Source:
    """An opened scan. `tables` and `metadata` have an entry for each merged run."""

    name: str
    series: Series
    tables: list[CheckedTable]
    metadata: tuple[dict[str, Any], ...]
    mask: Image | None

    @property
    def image(self) -> Image:
        """The first image, whose grid they all share."""
        return self.series.images[0]

    def select(self, settings: ReadSettings, without: np.ndarray | None = None) -> Selection:
        """The volumes to fit, of all but those numbered in `without`."""
        with naming(*(table.files[0] for table in self.tables)):
            return select(
                np.concatenate([table.bvals for table in self.tables]),
                np.concatenate([table.directions for table in self.tables]),
                wanted=settings.shells,
                tolerance=settings.shell_tolerance,
                b0_threshold=settings.b0_threshold,
                count=settings.directions,
                without=without,
            )


def open_source(
    scan: Run | Given, settings: ReadSettings, findings: Findings, aligned: bool = False
) -> Source:
    """Check all that can be checked without the voxels, and record what was opened.

    Merged runs that will be `aligned` may have been planned apart.
    """
    if isinstance(scan, Given):
        image = scan.image()
        table = scan.table(image, settings)
        mask = open_image(settings.mask) if settings.mask else scan.mask_image(image)
        source = Source(image.path.name, Series([image]), [table], ({},), mask)
    else:
        source = _open_run(scan, settings, findings, aligned)
    images, image = source.series.images, source.image
    findings.warnings += [warning for each in images for warning in each.warnings]
    findings.warnings += [warning for table in source.tables for warning in table.warnings]
    findings.qc |= {
        "Images": [each.path.name for each in images],
        "Shape": [*image.grid, len(source.series.part)],
        "VoxelSize": voxel_sizes(image.affine).round(4).tolist(),
        "Orientation": "".join(aff2axcodes(image.affine)),
        "Acquisition": _acquisition(source.metadata, findings),
        "GradientFiles": [path.name for table in source.tables for path in table.files],
        "GradientConvention": source.tables[0].convention,
        "B0Threshold": settings.b0_threshold,
    }
    return source


def _open_run(run: Run, settings: ReadSettings, findings: Findings, aligned: bool) -> Source:
    for part in run.parts:
        if part.problem:
            raise InputError(f"{part.dwi}: {part.problem}")
    series = Series([open_image(part.dwi) for part in run.parts], aligned)
    tables = [
        read_table(
            part,
            image,
            b0_threshold=settings.b0_threshold,
            convention=settings.bvec_convention,
            scaling=settings.bvalue_scaling,
        )
        for part, image in zip(run.parts, series.images, strict=True)
    ]
    # A run that is taken to lie on the first's grid takes its directions along.
    for number, image in enumerate(series.images[1:], 1):
        turn, table = (
            image_axes(series.images[0].affine) @ image_axes(image.affine).T,
            tables[number],
        )
        tables[number] = replace(
            table, directions=table.directions @ turn.T, frame=turn @ table.frame
        )
    findings.warnings += dict.fromkeys(note for part in run.parts for note in part.notes)
    metadata = tuple(_metadata(part, findings) for part in run.parts)
    mask = settings.mask or run.mask
    return Source(run.source, series, tables, metadata, open_image(mask) if mask else None)


def _metadata(run: Run, findings: Findings) -> dict[str, Any]:
    metadata: dict[str, Any] = {}
    for path in run.sidecars:
        try:
            metadata |= read_json(path)
        except InputError as error:
            findings.warnings.append(f"A sidecar was ignored. {error}.")
    return metadata


def _acquisition(metadata: tuple[dict[str, Any], ...], findings: Findings) -> dict[str, str]:
    """How the scan was acquired. Where merged runs differ, each value is listed."""
    facts = {}
    for key in _ACQUISITION:
        values = [sidecar[key] for sidecar in metadata if sidecar.get(key)]
        if values:
            facts[key] = ", ".join(dict.fromkeys(map(str, values)))
        times = [value for value in values if isinstance(value, int | float)]
        if key in _TIMES and times and max(times) > 1.03 * min(times):
            findings.warnings.append(
                f"The merged runs have different {_TIMES[key]} ({facts[key]} s). Tissue and CSF "
                "relax at different rates, so no one gain matches the runs, and multi-shell "
                "models and the tensor are biased. Consider fitting the runs separately."
            )
    return facts
