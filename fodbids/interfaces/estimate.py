"""Run any estimator of the registry and describe its fODFs."""

from pathlib import Path

import numpy as np
from nipype.interfaces.base import traits

from fodbids.core import metrics
from fodbids.core.parallel import Workers
from fodbids.estimators.contract import Fit, FitOptions
from fodbids.estimators.registry import MODELS
from fodbids.interfaces.base import Product, Step, StepInputSpec, stash, unstash
from fodbids.interfaces.peaks import extract_peaks
from fodbids.interfaces.weights import weights_for
from fodbids.io import sidecars
from fodbids.io.derivatives import Image, write_images
from fodbids.io.naming import RunNames
from fodbids.settings import PeakSettings


class _EstimateInputSpec(StepInputSpec):
    scan = traits.Instance(Path, mandatory=True, desc="the stash of ReadScan")
    calibration = traits.Instance(Path, mandatory=True, desc="the stash of Calibrate")
    model = traits.Enum(*MODELS, mandatory=True)
    model_file = traits.Instance(Path)
    model_cache = traits.Instance(Path, mandatory=True, nohash=True)
    peaks = traits.Instance(PeakSettings, mandatory=True)
    seed = traits.Int(mandatory=True)
    uris = traits.List(traits.Str, mandatory=True, desc="BIDS URIs of the diffusion images")


class Estimate(Step):
    """Write a model's fODFs, peaks and maps; stash (sh, peaks, mask, affine) for tracking."""

    input_spec = _EstimateInputSpec

    def make(self, names: RunNames, workers: Workers) -> Product:
        inputs, model = self.inputs, MODELS[self.inputs.model]
        (scan, single_shell), calibration = unstash(inputs.scan), unstash(inputs.calibration)
        if model.shells == "single" and len(scan.gradients.weighted_shells) > 1:
            scan = scan.take(np.isin(scan.gradients.shells, (0, single_shell)))
        weights = weights_for(
            inputs.model,
            scan,
            calibration,
            cache_dir=inputs.model_cache,
            model_file=inputs.model_file or None,
            seed=inputs.seed,
            workers=workers,
        )
        fit = model.load()(scan, calibration, FitOptions(workers, inputs.seed, weights))
        peaks = extract_peaks(fit.sh, inputs.peaks, workers, inputs.seed)

        shells = list(scan.gradients.weighted_shells)
        parameters = {**fit.parameters, "Shells": shells, "RandomSeed": inputs.seed}
        if inputs.model_file:
            parameters["ModelFile"] = inputs.model_file.name
        shared = {
            "Model": {"Description": model.description, "Parameters": parameters},
            "Sources": list(inputs.uris),
        }
        images = self._images(names, fit, peaks, workers)
        return Product(
            write_images(images, scan.mask, scan.affine, shared, workers),
            {"Shells": shells},
            fit.warnings,
            stash(names, (fit.sh, peaks, scan.mask, scan.affine)),
        )

    def _images(
        self, names: RunNames, fit: Fit, peaks: np.ndarray, workers: Workers
    ) -> list[Image]:
        odi = workers.map(lambda part: metrics.odi(fit.sh[part], peaks[part]), len(peaks), 8192)
        maps = {"odi": np.nan_to_num(np.concatenate(odi)), **fit.maps}
        if fit.cones:
            maps["uncertainty"] = fit.cones(peaks)
        described = {
            "fod": (fit.sh, sidecars.fod_sidecar(fit.sh)),
            "peaks": (peaks, sidecars.peaks_sidecar(self.inputs.peaks.method)),
            **{param: (maps[param], sidecars.scalar_sidecar(param, maps[param])) for param in maps},
        }
        return [
            Image(names.dwimap(self.inputs.model, param), *content)
            for param, content in described.items()
        ]
