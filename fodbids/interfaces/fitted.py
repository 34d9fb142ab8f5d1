"""The base of the steps that start from a model's fit."""

from pathlib import Path

import numpy as np
from nipype.interfaces.base import File, InputMultiObject, traits

from fodbids.core.frames import same_grid
from fodbids.core.parallel import Workers
from fodbids.core.peaks import find_peaks
from fodbids.errors import InputError
from fodbids.fitting.model import Fitted
from fodbids.fitting.stashes import load_fit
from fodbids.interfaces.base import Step, StepInputSpec
from fodbids.io.images import load_image
from fodbids.io.naming import entities
from fodbids.tractography.tissues import TISSUES


class FitInputSpec(StepInputSpec):
    model = traits.Str(mandatory=True)
    fit = File(exists=True, desc="the stash of Estimate, which is quicker than the images below")
    fod_file = File(exists=True, desc="MRtrix3's basis, world frame")
    mask_file = File(exists=True)
    peaks_file = File(exists=True, desc="by default, the fODFs' maxima")
    map_files = InputMultiObject(File(exists=True), desc="its tissue maps and bias field are used")


class FitStep(Step):
    """A step that takes a fit as its stash or as NIfTI images."""

    named_after = ("fit", "fod_file")

    def fitted(self) -> Fitted:
        """The fit's arrays."""
        if stash := self.path("fit"):
            return load_fit(stash)
        fod_file, mask_file = self.path("fod_file"), self.path("mask_file")
        if not (fod_file and mask_file):
            raise InputError(f"{type(self).__name__} needs fit, or else fod_file and mask_file")
        values, affine = load_image(mask_file)
        mask = values > 0.5

        def masked(path: Path) -> np.ndarray:
            return _on_grid(path, mask, affine)[mask]

        sh, peaks_file = masked(fod_file), self.path("peaks_file")
        if peaks_file:
            peaks = masked(peaks_file).reshape(len(sh), -1, 3)
        else:
            peaks = find_peaks(sh, Workers(self.inputs.num_threads))
        paths = {
            entities(path.name).get("param"): path
            for path in map(Path, self.inputs.map_files or ())
        }
        maps = {name: masked(paths[name]) for name in (*TISSUES, "bias", "fdnorm") if name in paths}
        return Fitted(sh, peaks, mask, affine, maps)

    def volume(self, name: str, fit: Fitted) -> np.ndarray:
        """The image of a file input, which must be set and on the fit's grid."""
        if not (path := self.path(name)):
            raise InputError(f"{type(self).__name__} needs {name}")
        return _on_grid(path, fit.mask, fit.affine)


def _on_grid(path: Path, mask: np.ndarray, affine: np.ndarray) -> np.ndarray:
    values, own = load_image(path)
    if values.shape[:3] != mask.shape or not same_grid(mask.shape, affine, own):
        raise InputError(f"{path}: is not on the grid of the mask; resample one to the other")
    return np.nan_to_num(values, copy=False)
