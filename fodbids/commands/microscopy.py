"""The microscopy commands, from input files to output files."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import voxel_sizes

from fodbids import __version__
from fodbids.core import harmonics
from fodbids.core.parallel import Workers
from fodbids.errors import InputError
from fodbids.io import sidecars
from fodbids.io.derivatives import write_json, write_text
from fodbids.io.images import load_image, save_image
from fodbids.io.naming import sidecar_of
from fodbids.io.stacks import Stack, open_stack, read_transform
from fodbids.io.text import naming, read_json
from fodbids.io.tsv import tsv_text, write_tsv
from fodbids.microscopy import scores
from fodbids.microscopy.cylinders import Cylinders
from fodbids.microscopy.odf import (
    MAX_ORDER,
    OdfGrid,
    Odfs,
    OdfSettings,
    covering_grid,
    estimate_odfs,
)

_logger = logging.getLogger(__name__)


def run_odf(
    stack_path: Path,
    output_dir: Path,
    settings: OdfSettings,
    workers: Workers,
    *,
    voxel_size: Sequence[float] | None,
    mri_voxel_size: float,
    fod_path: Path | None,
    transform_path: Path | None,
    invert: bool,
    min_coverage: float,
) -> None:
    """Write a volume's ODFs, on the grid of a dMRI fODF and compared with it if one is given."""
    transform = read_transform(transform_path) if transform_path else np.eye(4)
    transform = np.linalg.inv(transform) if invert else transform
    fod, grid = _read_fod(fod_path) if fod_path else (None, None)
    with open_stack(stack_path, voxel_size, output_dir) as stack:
        _announce(stack, settings, placed=transform_path is not None)
        placed = transform @ stack.affine
        grid = grid or covering_grid(stack.shape, placed, mri_voxel_size)
        odfs = estimate_odfs(stack, stack.affine, grid, transform, settings, workers)

    coverage = odfs.count * abs(np.linalg.det(placed) / np.linalg.det(grid.affine))
    filled = odfs.count > 0
    peaks = np.zeros((*grid.shape, scores.PEAKS * 3), np.float32)
    peaks[filled] = scores.odf_peaks(odfs.sh[filled], workers).reshape(filled.sum(), -1)
    shared = {
        "GeneratedBy": [{"Name": "fodbids", "Version": __version__}],
        "Sources": [stack_path.resolve().as_uri()],
        "Transform": transform,
        "Parameters": asdict(settings),
    }
    for name, values, sidecar in (
        ("odf", odfs.sh, sidecars.fod_sidecar(odfs.sh)),
        ("peaks", peaks, sidecars.peaks_sidecar("maxima")),
        ("fa", odfs.fa, {"Description": "Mean FA of the structure tensors that were used"}),
        ("coverage", coverage, {"Description": "Share of the voxel that gave an orientation"}),
    ):
        save_image(output_dir / f"{name}.nii.gz", values, grid.affine)
        write_json(output_dir / f"{name}.json", sidecar | shared)
    _logger.info("Wrote %d ODFs to %s", filled.sum(), output_dir / "odf.nii.gz")

    for earlier in ("comparison.tsv", "comparison.json"):
        (output_dir / earlier).unlink(missing_ok=True)
    if fod is not None:
        with naming(fod_path):
            _compare(odfs, fod, coverage, min_coverage, output_dir, workers)


def write_phantom(phantom: Cylinders, output_dir: Path) -> None:
    """Write a phantom, its bundle labels, and its true ODF as an image of one voxel."""
    save_image(output_dir / "phantom.nii.gz", phantom.volume, phantom.affine)
    save_image(output_dir / "labels.nii.gz", phantom.labels, phantom.affine)
    side = 1000 * len(phantom.volume) * phantom.affine[0, 0]
    grid, sh = covering_grid(phantom.volume.shape, phantom.affine, side), phantom.sh(MAX_ORDER)
    save_image(output_dir / "truth.nii.gz", sh.reshape(1, 1, 1, -1), grid.affine)
    write_json(output_dir / "truth.json", {**sidecars.fod_sidecar(sh), "Axes": phantom.axes})
    _logger.info("Wrote %s", output_dir / "phantom.nii.gz")


def run_sweep(
    phantoms: Mapping[str, Callable[[], Cylinders]],
    sigmas_d: Sequence[float],
    sigmas_n: Sequence[float],
    fa_threshold: float,
    output_dir: Path,
    workers: Workers,
) -> None:
    """Score every pair of scales on each named phantom; write a table and its picture."""
    from fodbids.reports.sweep import draw_sweep

    if not phantoms:
        raise InputError("there is no phantom to sweep: give --radii or --angles a value")
    rows: list[dict[str, Any]] = []
    for name, make in phantoms.items():
        found = scores.sweep(make(), sigmas_d, sigmas_n, fa_threshold, workers)
        best = max(found, key=lambda row: np.nan_to_num(row["acc"], nan=-1))
        _logger.info(
            "%s: highest ACC %.3f at sigma_d %g, sigma_n %g",
            *(name, best["acc"], best["sigma_d"], best["sigma_n"]),
        )
        rows += [{"phantom": name, **row} for row in found]
        write_tsv(output_dir / "sweep.tsv", list(rows[0]), rows)
    draw_sweep(output_dir / "sweep.png", rows)


def _announce(stack: Stack, settings: OdfSettings, placed: bool) -> None:
    sizes = 1000 * voxel_sizes(stack.affine)
    _logger.info("%s voxels of %s µm", stack.shape, " x ".join(f"{size:.4g}" for size in sizes))
    if not stack.oriented and not placed:
        _logger.warning(
            "A TIFF does not tell left from right: x, y and z are its column, row and slice, "
            "which may mirror the specimen. Use --transform to place it"
        )
    if settings.scales.sigma_d < sizes.min() / 4:
        _logger.warning("--sigma-d is far below a voxel: check the voxel size and its unit")


def _read_fod(path: Path) -> tuple[np.ndarray, OdfGrid]:
    """Refuse an image that is not SH, or whose sidecar names another basis or frame."""
    fod, affine = load_image(path)
    count = fod.shape[-1] if fod.ndim == 4 else 0
    if count < 6 or harmonics.coefficient_count(harmonics.order_of(count)) != count:
        raise InputError(f"{path}: is not an image of even SH coefficients (size {fod.shape})")
    sidecar = read_json(sidecar_of(path)) if sidecar_of(path).exists() else {}
    stated = sidecar.get("OrientationEncoding", {})
    for key, needed in (
        ("Type", "sh"),
        ("SphericalHarmonicBasis", "mrtrix3"),
        ("Reference", "xyz"),
    ):
        if isinstance(stated, dict) and stated.get(key, needed) != needed:
            raise InputError(f"{sidecar_of(path)}: {key} is {stated[key]!r}; {needed!r} is needed")
    return np.nan_to_num(fod, copy=False, posinf=0, neginf=0), OdfGrid(fod.shape[:3], affine)


def _compare(
    odfs: Odfs,
    fod: np.ndarray,
    coverage: np.ndarray,
    min_coverage: float,
    output_dir: Path,
    workers: Workers,
) -> None:
    chosen = (odfs.count > 0) & (coverage >= min_coverage) & fod.any(-1)
    if not chosen.any():
        raise InputError(
            f"no voxel with an fODF is covered to {min_coverage:g} by the microscopy: "
            "check the transform, or lower --min-coverage"
        )
    found = scores.compare(odfs.sh[chosen], fod[chosen], workers)
    places = dict(zip("ijk", np.nonzero(chosen), strict=True))
    columns = {**places, "coverage": coverage[chosen], **found}
    lines = [columns, *zip(*columns.values(), strict=True)]
    write_text(output_dir / "comparison.tsv", tsv_text(lines))
    medians = {name: float(np.ma.median(np.ma.masked_invalid(v))) for name, v in found.items()}
    write_json(output_dir / "comparison.json", {"Voxels": chosen.sum(), "Medians": medians})
    _logger.info(
        "Medians over %d voxels: ACC %.3f, JSD %.3f, WAAE %.1f degrees",
        *(chosen.sum(), medians["acc"], medians["jsd"], medians["waae"]),
    )
