"""Register a run to a template, and take its derivatives there."""

import logging
from pathlib import Path

from nipype.interfaces.base import File, traits

from fodbids.core.parallel import Workers
from fodbids.failures import Failure
from fodbids.interfaces.base import Product, Step, StepInputSpec, StepOutputSpec
from fodbids.io.derivatives import write_json
from fodbids.io.naming import RunNames, sidecar_of
from fodbids.io.templates import Template
from fodbids.settings import PeakSettings
from fodbids.spaces.files import InTemplate

logger = logging.getLogger(__name__)


class _SpaceInputSpec(StepInputSpec):
    template = traits.Instance(Template, mandatory=True)
    stem = traits.Str("", usedefault=True, desc="what precedes `space-`; by default, the source")
    mask_file = File(exists=True, mandatory=True, desc="the scan's brain mask")


class _SpaceStep(Step):
    named_after: tuple[str, ...] = ("mask_file",)

    def space(self, names: RunNames, workers: Workers) -> InTemplate:
        return InTemplate(names, self.inputs.template, workers, self.inputs.stem)

    def files(self, *inputs: str) -> list[Path]:
        return [Path(getattr(self.inputs, f"{name}_file")) for name in inputs]


class _RegisterInputSpec(_SpaceInputSpec):
    b0_file = File(exists=True, mandatory=True)
    fa_file = File(exists=True, mandatory=True)
    lesion_file = File(exists=True, desc="voxels to leave out of the cost")


class _RegisterOutputSpec(StepOutputSpec):
    registration_file = File(exists=True, desc="JSON with `Plausible` and `Reason`; always made")
    transform_file = File(exists=True, desc="the affine from the template's world to the scan's")
    warp_file = File(exists=True, desc="brings the scan's images to the template")
    inverse_warp_file = File(exists=True, desc="brings the template's images to the scan")


class Register(_SpaceStep):
    """Write the affine and both warps. An error leaves them unset, and later steps still run."""

    input_spec = _RegisterInputSpec
    output_spec = _RegisterOutputSpec

    def make(self, names: RunNames, workers: Workers) -> Product:
        space = self.space(names, workers)
        target, label = space.target, space.template.label
        record = sidecar_of(target.transform)
        outputs = {"registration_file": record}
        try:
            b0, fa, mask = self.files("b0", "fa", "mask")
            files, facts = space.register(b0, fa, mask, self.path("lesion_file"))
        except Exception as error:
            logger.debug("The registration's error in full:", exc_info=True)
            failure = Failure.of(error)
            reason = f"The registration to {label} failed: {failure.reason}"
            facts = {"Source": target.source, "Plausible": False, "Reason": reason}
            write_json(record, facts)
            return Product([], {"Spaces": {label: facts}}, outputs=outputs, failure=failure)
        outputs |= {
            f"{name}_file": getattr(target, name) for name in ("transform", "warp", "inverse_warp")
        }
        warnings = (facts["Reason"],) if facts["Reason"] else ()
        return Product(files, {"Spaces": {label: facts}}, warnings, outputs=outputs)


class _WarpInputSpec(_SpaceInputSpec):
    warp_file = File(exists=True, desc="from Register; without it nothing is written")


class _WarpStep(_SpaceStep):
    def without_warp(self) -> Product:
        """The registration has reported its own failure."""
        label = self.inputs.template.label
        return Product(warnings=(f"Nothing was written in {label}, for want of a warp.",))


class _WarpMapsInputSpec(_WarpInputSpec):
    fa_file = File(exists=True, mandatory=True)


class _WarpMapsOutputSpec(StepOutputSpec):
    mask_file = File(exists=True, desc="the part of the template's brain that the scan covers")
    fa_file = File(exists=True)


class WarpMaps(_WarpStep):
    """Write the mask and FA in the template."""

    input_spec = _WarpMapsInputSpec
    output_spec = _WarpMapsOutputSpec

    def make(self, names: RunNames, workers: Workers) -> Product:
        if not self.inputs.warp_file:
            return self.without_warp()
        space = self.space(names, workers)
        outputs = {"mask_file": space.target.mask, "fa_file": space.target.tensor_map("fa")}
        return Product(space.maps(*self.files("fa", "mask", "warp")), outputs=outputs)


class _WarpFodsInputSpec(_WarpInputSpec):
    fod_file = File(exists=True, mandatory=True)
    model = traits.Str(mandatory=True)
    peaks = traits.Instance(PeakSettings)
    seed = traits.Int(0, usedefault=True)


class _WarpFodsOutputSpec(StepOutputSpec):
    fod_file = File(exists=True)
    peaks_file = File(exists=True)


class WarpFods(_WarpStep):
    """Write a model's reoriented fODFs and their peaks in the template."""

    input_spec = _WarpFodsInputSpec
    output_spec = _WarpFodsOutputSpec

    def make(self, names: RunNames, workers: Workers) -> Product:
        if not self.inputs.warp_file:
            return self.without_warp()
        space, model = self.space(names, workers), self.inputs.model
        fod, mask, warp = self.files("fod", "mask", "warp")
        peaks = self.inputs.peaks or PeakSettings()
        return Product(
            space.fods(model, fod, mask, warp, peaks, self.inputs.seed),
            outputs={f"{p}_file": space.target.dwimap(model, p) for p in ("fod", "peaks")},
        )
