"""Run any estimator of the registry and describe its fODFs."""

from nipype.interfaces.base import Directory, File, traits

from fodbids.core.calibration import calibrate
from fodbids.core.parallel import Workers
from fodbids.estimators.registry import MODELS
from fodbids.fitting.model import fit_model, model_images
from fodbids.fitting.stashes import load_calibration, load_scan, save_fit
from fodbids.interfaces.base import Product, StepOutputSpec
from fodbids.interfaces.prepare import ScanInputSpec, ScanStep
from fodbids.io.derivatives import write_images
from fodbids.io.naming import RunNames
from fodbids.settings import DEFAULT_MODEL, PeakSettings


class _EstimateInputSpec(ScanInputSpec):
    scan = File(exists=True, desc="in place of the scan's files: the stash of ReadScan")
    calibration = File(exists=True, desc="the stash of Calibrate; without it the step calibrates")
    model = traits.Enum(DEFAULT_MODEL, list(MODELS), usedefault=True)
    model_file = traits.Either(None, File(exists=True), desc="weights from `fodbids train`")
    model_cache = Directory(nohash=True, desc="keeps the networks that are trained per protocol")
    peaks = traits.Instance(PeakSettings)
    seed = traits.Int(0, usedefault=True)


class _EstimateOutputSpec(StepOutputSpec):
    fod_file = File(exists=True)
    peaks_file = File(exists=True)
    map_files = traits.List(File(exists=True), desc="the model's further maps, named by `param-`")


class Estimate(ScanStep):
    """Write a model's fODFs, peaks and maps, and stash them for tracking.

    Parameters
    ----------
    model : str
        One of the names that ``--models`` takes.
    dwi_file, bval_file, bvec_file : path
        A corrected scan, with its table in FSL's convention.
    mask_file : path, optional
        A brain mask. Without one it is estimated.
    model_file : path, optional
        Weights from ``fodbids train``.

    Notes
    -----
    Its outputs are ``fod_file``, ``peaks_file``, ``map_files``, and ``product`` with the warnings.

    Examples
    --------
    >>> from dipy.data import get_fnames
    >>> from fodbids.interfaces.estimate import Estimate
    >>> dwi, bval, bvec = get_fnames(name="small_64D")
    >>> result = Estimate(model="csd", dwi_file=dwi, bval_file=bval, bvec_file=bvec).run()
    >>> result.outputs.fod_file.endswith("_model-csd_param-fod_dwimap.nii.gz")
    True
    """

    input_spec = _EstimateInputSpec
    output_spec = _EstimateOutputSpec
    named_after = ("scan", "dwi_file")

    def make(self, names: RunNames, workers: Workers) -> Product:
        model, peaks = self.inputs.model, self.inputs.peaks or PeakSettings()
        warnings: tuple[str, ...] = ()
        if stashed := self.path("scan"):
            scan, single_shell = load_scan(stashed)
        else:
            loaded = self.read()
            scan, single_shell, warnings = loaded.scan, loaded.single_shell, loaded.warnings
        calibration = self.path("calibration")
        fitted = fit_model(
            model,
            scan,
            single_shell,
            load_calibration(calibration) if calibration else calibrate(scan),
            peaks=peaks,
            model_file=self.path("model_file"),
            model_cache=self.path("model_cache") or names.output_dir,
            seed=self.inputs.seed,
            workers=workers,
        )
        images = model_images(names, model, fitted, peaks.method)
        sources = {"Sources": list(self.inputs.uris)}
        files, stash = workers.together(
            lambda: write_images([*images.values()], scan.mask, scan.affine, sources, workers),
            lambda: save_fit(names, fitted),
        )
        return Product(
            files,
            {"Shells": fitted.parameters["Shells"]},
            warnings + fitted.warnings,
            stash,
            {
                "fod_file": images["fod"].path,
                "peaks_file": images["peaks"].path,
                "map_files": [images[param].path for param in fitted.maps],
            },
        )
