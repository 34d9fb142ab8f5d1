"""Compare models within a run, and each model between two runs of a subject."""

from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from nipype.interfaces.base import traits
from scipy import ndimage
from scipy.spatial.transform import Rotation

from fodbids.core import metrics
from fodbids.core.parallel import Workers
from fodbids.core.peaks import find_peaks
from fodbids.core.scan import unmask
from fodbids.errors import InputError
from fodbids.interfaces.base import Product, Step, StepInputSpec
from fodbids.io.images import load_image, open_image
from fodbids.io.naming import RunNames
from fodbids.io.stored import StoredRun
from fodbids.spaces.affine import register, resample, resample_fod

_WHITE_SHARE = 0.4
_MOST_VOXELS = 50_000
_LEAST_FA_CORRELATION = 0.5


class _CompareInputSpec(StepInputSpec):
    derivatives = traits.Instance(Path, mandatory=True, desc="the participant level's output")
    models = traits.List(traits.Str, mandatory=True)


class _CompareModelsInputSpec(_CompareInputSpec):
    reference = traits.Str(mandatory=True, desc="the model that the others are held against")


class CompareModels(Step):
    """Measure each model against the reference. The product's `Rows` has one entry per model."""

    input_spec = _CompareModelsInputSpec

    def make(self, names: RunNames, workers: Workers) -> Product:
        run = StoredRun(RunNames(self.inputs.derivatives, names.source))
        white = white_matter(run.fa, run.grid[0])
        reference = _read_fods(run, self.inputs.reference, white)
        true_peaks = find_peaks(reference, workers)
        rows = []
        for model in self.inputs.models:
            sh = _read_fods(run, model, white)
            angles = _angles(true_peaks, find_peaks(sh, workers))
            rows.append({"model": model, **_summary(reference, sh, angles)})
        return Product(facts={"Rows": rows})


class _CompareRescanInputSpec(_CompareInputSpec):
    first = traits.Str(mandatory=True, desc="the source of the run that this one repeats")


class CompareRescan(Step):
    """Align a run rigidly with an earlier one and measure each model between the two."""

    input_spec = _CompareRescanInputSpec

    def make(self, names: RunNames, workers: Workers) -> Product:
        first = StoredRun(RunNames(self.inputs.derivatives, self.inputs.first))
        second = StoredRun(RunNames(self.inputs.derivatives, names.source))
        (mask, affine), (moving_mask, moving_affine) = first.grid, second.grid
        transform = register(first.anatomy(), affine, second.anatomy(), moving_affine)
        shared = unmask(resample(moving_mask, moving_affine, transform, mask, affine) > 0.99, mask)
        fa = resample(second.fa, moving_affine, transform, shared, affine)
        correlation = np.corrcoef(first.fa[shared], fa)[0, 1] if len(fa) > 1 else np.nan
        if not correlation >= _LEAST_FA_CORRELATION:
            raise InputError(
                f"it could not be aligned with {first.source}: their FA maps correlate at only "
                f"{correlation:.2f}"
            )
        white = white_matter(first.fa + unmask(fa, shared), shared)
        centre = apply_affine(affine, np.argwhere(shared).mean(0))
        alignment = {
            "rotation": np.degrees(Rotation.from_matrix(transform[:3, :3]).magnitude()),
            "translation": np.linalg.norm(apply_affine(transform, centre) - centre),
            "fa_correlation": correlation,
        }
        rows = []
        for model in self.inputs.models:
            sh, volume = _read_fods(first, model, white), second.names.dwimap(model, "fod")
            again = resample_fod(load_image(volume)[0], moving_affine, transform, white, affine)
            peaks, peaks_again = find_peaks(sh, workers), find_peaks(again, workers)
            # Neither scan is the truth, so each takes that part in turn.
            there, back = _angles(peaks, peaks_again), _angles(peaks_again, peaks)
            angles = {name: np.concatenate([there[name], back[name]]) for name in there}
            rows.append({"model": model, **_summary(sh, again, angles), **alignment})
        return Product(facts={"Rows": rows})


def white_matter(fa: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The most anisotropic voxels away from the mask's edge, thinned out in a large scan.

    They are chosen by rank and from the tensor, so any tissue will do and no model is favoured.
    """
    interior = ndimage.binary_erosion(mask, border_value=1)
    interior = interior if interior.any() else mask
    chosen = np.flatnonzero(interior & (fa >= np.quantile(fa[interior], 1 - _WHITE_SHARE)))
    white = np.zeros(mask.shape, bool)
    white.flat[chosen[:: -(-len(chosen) // _MOST_VOXELS)]] = True
    return white


def _read_fods(run: StoredRun, model: str, where: np.ndarray) -> np.ndarray:
    image = open_image(run.names.dwimap(model, "fod"))
    if image.grid != where.shape:
        raise InputError(f"{image.path}: is not on the grid of {run.names.mask.name}")
    voxels = np.nonzero(where)
    return np.column_stack([volume[voxels] for volume in image.volumes()])


def _angles(true_peaks: np.ndarray, peaks: np.ndarray) -> dict[str, np.ndarray]:
    return {
        "waae": metrics.waae(true_peaks, peaks),
        "peak_angle": metrics.largest_peak_angle(true_peaks, peaks),
    }


def _summary(
    first: np.ndarray, second: np.ndarray, angles: dict[str, np.ndarray]
) -> dict[str, Any]:
    """The mean of each measure over the voxels where it is defined."""
    measures = {
        "acc": metrics.acc(first, second),
        "jsd": metrics.jsd(first, second),
        "symmetrised_kl": metrics.symmetrised_kl(first, second),
        **angles,
    }
    means = {
        name: float(np.nanmean(values)) if np.isfinite(values).any() else np.nan
        for name, values in measures.items()
    }
    return {"voxels": len(first), **means}
