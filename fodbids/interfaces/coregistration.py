"""Bring an anatomical image and lesion masks to a scan, and its results to that image."""

import logging
from pathlib import Path

import numpy as np
from nipype.interfaces.base import File, traits

from fodbids.anatomy.alignment import align
from fodbids.anatomy.files.aligned import AnatomyNames, describe, load_anatomy, write_alignment
from fodbids.anatomy.files.find import AnatomyFiles
from fodbids.anatomy.files.lesions import Lesion
from fodbids.anatomy.files.placing import LesionPlacer
from fodbids.anatomy.files.space import InAnatomy
from fodbids.anatomy.imitation import Contrasts
from fodbids.core.parallel import Workers
from fodbids.errors import InputError
from fodbids.failures import Failure
from fodbids.interfaces.base import Product, Step, StepInputSpec, StepOutputSpec
from fodbids.io.images import load_image
from fodbids.io.naming import RunNames, named_space

logger = logging.getLogger(__name__)


class _AnatomyInputSpec(StepInputSpec):
    anat_file = File(mandatory=True, desc="a T1w or T2w image of the same head")
    anat_uri = traits.Str(desc="its BIDS URI")
    mask_file = File(exists=True, mandatory=True)


class _AlignAnatomyInputSpec(_AnatomyInputSpec):
    lesion_file = File(desc="a mask in the anatomical image's frame")
    b0_file = File(exists=True, mandatory=True)
    fa_file = File(exists=True, mandatory=True)
    md_file = File(exists=True, mandatory=True)
    published = traits.Bool(True, usedefault=True, desc="False if only a later step needs it")


class _AlignAnatomyOutputSpec(StepOutputSpec):
    transform_file = File(exists=True, desc="brings the scan's images there; unset if it failed")
    inverse_transform_file = File(exists=True, desc="brings anatomical images to the scan")
    lesion_file = File(exists=True, desc="on the scan's grid")


class AlignAnatomy(Step):
    """Write the rigid transforms between a scan and its anatomy. Failing to stops nothing else."""

    input_spec = _AlignAnatomyInputSpec
    output_spec = _AlignAnatomyOutputSpec
    named_after = ("mask_file",)

    def make(self, names: RunNames, workers: Workers) -> Product:
        files = AnatomyFiles(Path(self.inputs.anat_file), self.path("lesion_file"))
        try:
            anatomy = load_anatomy(files)
        except InputError as error:
            reason = f"The anatomical image is not used: {error}"
            logger.info("%s: %s", names.source, reason)
            facts = {"Anatomy": {"Source": files.image.name, "Reason": reason}}
            return Product(facts=facts) if self.inputs.published else Product()
        maps, mask, affine = _scan(self)
        found = align(scan := Contrasts.of(*maps, mask, affine), anatomy)
        own, entry = AnatomyNames(names, files.space), describe(files, found)
        sources = [*self.inputs.uris, self.inputs.anat_uri or files.image.as_uri()]
        paths = write_alignment(own, scan, anatomy, found, sources)
        outputs = {
            f"{name}_file": path
            for name in ("transform", "inverse_transform")
            if (path := getattr(own, name)) in paths
        }
        warnings = tuple(filter(None, [entry["Reason"]]))
        if files.lesion and found.is_sound:
            placer = LesionPlacer(maps, mask, affine, aligned={files.image: found.transform})
            placed = placer.place([Lesion(files.lesion, files.image)])
            paths, warnings = paths + placed.write(names, affine, sources), placed.warnings
            outputs |= {"lesion_file": names.lesion} if names.lesion in paths else {}
        if not self.inputs.published:
            return Product(warnings=warnings, outputs=outputs)
        return Product(paths, {"Anatomy": entry}, warnings, outputs=outputs)


class _PlaceLesionsInputSpec(StepInputSpec):
    lesions = traits.List(traits.Instance(Lesion), mandatory=True)
    lesion_uris = traits.List(traits.Str, usedefault=True, desc="the BIDS URI of each")
    anat_file = File(desc="the image that AlignAnatomy has tried")
    inverse_transform_file = File(exists=True, desc="of AlignAnatomy")
    mask_file = File(exists=True, mandatory=True)
    b0_file = File(exists=True, mandatory=True)
    fa_file = File(exists=True, mandatory=True)
    md_file = File(exists=True, mandatory=True)


class _PlaceLesionsOutputSpec(StepOutputSpec):
    lesion_file = File(exists=True, desc="on the scan's grid; unset if no mask could be used")


class PlaceLesions(Step):
    """Write a run's lesion masks as one, on its grid. A bad mask stops nothing else."""

    input_spec = _PlaceLesionsInputSpec
    output_spec = _PlaceLesionsOutputSpec
    named_after = ("mask_file",)

    def make(self, names: RunNames, workers: Workers) -> Product:
        anat, transform = self.path("anat_file"), self.path("inverse_transform_file")
        aligned = {anat: np.loadtxt(transform) if transform else None} if anat else {}
        placer = LesionPlacer(*_scan(self), named_space(names.source), aligned, workers)
        placed = placer.place(self.inputs.lesions)
        pairs = zip(self.inputs.lesion_uris, placed.facts, strict=False)
        sources = [*self.inputs.uris, *(uri for uri, entry in pairs if entry["Used"])]
        paths = placed.write(names, placer.affine, sources)
        outputs = {"lesion_file": names.lesion} if paths else {}
        return Product(paths, {"Lesions": placed.facts}, placed.warnings, outputs=outputs)


def _scan(step: Step) -> tuple[tuple[np.ndarray, np.ndarray, np.ndarray], np.ndarray, np.ndarray]:
    """A step's b=0, FA and MD; its mask; and their affine."""
    mask, affine = load_image(Path(step.inputs.mask_file))
    b0, fa, md = (load_image(getattr(step.inputs, f"{n}_file"))[0] for n in ("b0", "fa", "md"))
    return (b0, fa, md), mask > 0, affine


class _ToAnatomyInputSpec(_AnatomyInputSpec):
    inverse_transform_file = File(exists=True, desc="of AlignAnatomy")
    in_files = traits.List(File(exists=True), desc="the run's derivatives, with their sidecars")
    resolution = traits.Str(desc="anat, or millimetres as 1 or 1p25; by default the scan's voxels")
    stem = traits.Str(desc="what precedes space- in the names")
    model = traits.Str(desc="whose files they are, if one model's")


class _ToAnatomyOutputSpec(StepOutputSpec):
    out_files = traits.List(File(exists=True))


class ToAnatomy(Step):
    """Write maps, fODFs, peaks and tractograms in the anatomical image's frame."""

    input_spec = _ToAnatomyInputSpec
    output_spec = _ToAnatomyOutputSpec
    named_after = ("mask_file",)

    def make(self, names: RunNames, workers: Workers) -> Product:
        files, resolution = AnatomyFiles(Path(self.inputs.anat_file)), self.inputs.resolution or ""
        label = files.space + f"_res-{resolution}" * bool(resolution)
        target = RunNames(names.output_dir, self.inputs.stem or names.source).in_space(label)
        if target == names:
            return Product(outputs={"out_files": []})  # Its outputs are in that space already.
        if not (transform := self.path("inverse_transform_file")):
            error = InputError(f"{files.image}: could not be aligned, so nothing is in its space")
            return Product(failure=Failure.of(error), outputs={"out_files": []})
        uri, mask = self.inputs.anat_uri or files.image.as_uri(), Path(self.inputs.mask_file)
        space = InAnatomy.of(
            names, target, np.loadtxt(transform), mask, files.image, resolution, uri
        )
        paths = space.write(map(Path, self.inputs.in_files or ()), workers)
        return Product(paths, outputs={"out_files": [p for p in paths if p.suffix != ".json"]})
