"""Write a run's derivatives in a template's space, from its files in the scan's."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import voxel_sizes

from fodbids.core.frames import same_grid
from fodbids.core.parallel import Workers
from fodbids.errors import InputError
from fodbids.fitting.peaks import extract_peaks
from fodbids.io import sidecars
from fodbids.io.derivatives import (
    MaskedImage,
    bids_uri,
    read_json_or_empty,
    write_images,
    write_json,
    write_text,
)
from fodbids.io.images import load_image, open_image, save_image
from fodbids.io.naming import RunNames, acquisition, sidecar_of, spatial_fields, xform_code
from fodbids.io.templates import Template
from fodbids.settings import PeakSettings
from fodbids.spaces.normalise import anatomy, coverage, normalise, warp_fod
from fodbids.spaces.sampling import pull

_AFFINE = (
    "Affine from the template's world coordinates to the scan's (RAS, mm), as MRtrix3's "
    "mrtransform -linear reads it"
)
_WARP = (
    "Deformation field that brings images from the {} to the {}, as MRtrix3's mrtransform -warp "
    "reads it: each voxel holds a world position (RAS, mm). It includes the affine."
)


@dataclass(frozen=True)
class InTemplate:
    """Writes one run's files in one template. `stem` is from `naming.template_stem`."""

    names: RunNames
    template: Template
    workers: Workers
    stem: str = ""

    @property
    def target(self) -> RunNames:
        """Where they go."""
        named = RunNames(self.names.output_dir, self.stem or self.names.source)
        return named.in_space(self.template.label)

    def register(
        self, b0: Path, fa: Path, mask: Path, lesion: Path | None = None
    ) -> tuple[list[Path], dict[str, Any]]:
        """Write the affine, both warps and the template's mask; return them and the QC entry."""
        inside, affine = load_image(mask)
        scan = anatomy(_load_like(b0, mask), _load_like(fa, mask), inside > 0)
        images, brain, grid = self.template.load()
        ignored = _load_like(lesion, mask) > 0 if lesion else None
        found = normalise(scan, affine, images, brain, grid, ignored, self.workers)
        target = self.target
        facts = found.facts | {"Source": target.source, "Reason": self._doubt(found.facts)}
        rows = (" ".join(map(str, row)) + "\n" for row in found.transform)
        write_text(target.transform, "".join(rows))
        write_json(sidecar_of(target.transform), {"Description": _AFFINE, **facts})
        code = xform_code(target.source, template=True)
        save_image(target.warp, found.warp, grid, code)
        save_image(target.inverse_warp, found.inverse_warp, affine, xform_code(self.names.source))
        for path, ends, reference, placed in (
            (target.warp, ("scan", "template"), target.template_mask, grid),
            (target.inverse_warp, ("template", "scan"), self.names.mask, affine),
        ):
            fields = spatial_fields(path.name, voxel_sizes(placed), self._uris([reference]))
            write_json(sidecar_of(path), {"Description": _WARP.format(*ends), **fields})
        outline = {"Type": "Brain", "Description": "The template's own brain mask"}
        image = MaskedImage(target.template_mask, brain[brain], outline)
        paths = self._write([image], brain, grid, self.names.mask)
        paths += self._with_released_names([target.transform, sidecar_of(target.transform)])
        for warp in (target.warp, target.inverse_warp):
            paths += [warp, sidecar_of(warp)]
        return paths, facts

    def maps(self, fa: Path, mask: Path, warp: Path) -> list[Path]:
        """Write FA, and the mask of what the scan covers."""
        points, grid, covered = self._covered(mask, warp)
        values = pull(_load_like(fa, mask), open_image(mask).affine, points[covered])
        outline = MaskedImage(self.target.mask, covered[covered], {"Type": "Brain"})
        path, sidecar = self.target.tensor_map("fa"), sidecars.scalar_sidecar("fa", values)
        return self._write([outline], covered, grid, self.names.mask) + self._write(
            [MaskedImage(path, values, sidecar)], covered, grid, self.names.tensor_map("fa")
        )

    def fods(
        self, model: str, fod: Path, mask: Path, warp: Path, peaks: PeakSettings, seed: int = 0
    ) -> list[Path]:
        """Write a model's reoriented fODFs and their peaks."""
        points, grid, covered = self._covered(mask, warp)
        affine = open_image(mask).affine
        sh = warp_fod(_load_like(fod, mask), affine, points, grid, covered, self.workers)
        kept = {k: v for k, v in read_json_or_empty(sidecar_of(fod)).items() if k == "Model"}
        images = fod_images(self.target, model, sh, peaks, seed, self.workers)
        return self._write(images, covered, grid, self.names.dwimap(model, "fod"), kept)

    def _covered(self, mask: Path, warp: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The warp, its affine, and the voxels to fill."""
        if self.target == self.names:
            raise InputError("the input is in that space already, and so are its outputs")
        inside, affine = load_image(mask)
        (brain, grid), (points, placed) = self.template.brain(), load_image(warp)
        if points.shape[:3] != brain.shape or not same_grid(brain.shape, placed, grid):
            raise InputError(f"{warp}: is not on the grid of {self.template.label}")
        return points, grid, coverage(inside > 0, affine, points, brain)

    def _write(
        self,
        images: Sequence[MaskedImage],
        where: np.ndarray,
        grid: np.ndarray,
        source: Path,
        fields: Mapping[str, Any] | None = None,
    ) -> list[Path]:
        shared = {
            **(fields or {}),
            "SpatialReference": self._uris([self.target.template_mask])[0],
            "Sources": self._uris([source, self.target.warp]),
        }
        paths = write_images(images, where, grid, shared, self.workers, template=True)
        return self._with_released_names(paths)

    def _uris(self, paths: Iterable[Path]) -> list[str]:
        return [bids_uri(path, {"": self.names.output_dir}) for path in paths]

    def _with_released_names(self, paths: list[Path]) -> list[Path]:
        released = self.names.in_space_as_released(self.template.label).source
        has_twin = self.stem not in ("", acquisition(self.names.source))
        if has_twin or released == self.names.source:  # those names are another's
            return paths
        return paths + link_as(paths, self.target.source, released)

    def _doubt(self, facts: Mapping[str, Any]) -> str | None:
        if facts["Plausible"]:
            return None
        return (
            f"The registration to {self.template.label} looks wrong (Dice {facts['Dice']:.2f}, "
            f"coverage {facts['Coverage']:.2f}, stretch {facts['Stretch']:.2f}), so group means "
            "leave this run out. It needs most of a brain of the template's species, with true "
            "orientation labels."
        )


def to_template(
    names: RunNames,
    models: Sequence[str],
    template: Template,
    peaks: PeakSettings,
    workers: Workers,
    seed: int = 0,
) -> tuple[list[Path], list[str]]:
    """Register a finished run and write its mask, FA, and each model's fODFs and peaks there.

    Returns the files written and any warnings.
    """
    space, fa = InTemplate(names, template, workers), names.tensor_map("fa")
    paths, facts = space.register(names.reference, fa, names.mask)
    paths += space.maps(fa, names.mask, space.target.warp)
    for model in models:
        fod = names.dwimap(model, "fod")
        paths += space.fods(model, fod, names.mask, space.target.warp, peaks, seed)
    return paths, [facts["Reason"]] if facts["Reason"] else []


def fod_images(
    names: RunNames, model: str, sh: np.ndarray, peaks: PeakSettings, seed: int, workers: Workers
) -> list[MaskedImage]:
    """(V, C) fODFs and their peaks, whose sidecar says how to find peaks in the same way."""
    rules = {"PeakCount": peaks.count, "PeakThreshold": peaks.threshold, "PeakSeed": seed}
    return [
        MaskedImage(names.dwimap(model, "fod"), sh, sidecars.fod_sidecar(sh)),
        MaskedImage(
            names.dwimap(model, "peaks"),
            extract_peaks(sh, peaks, workers, seed),
            sidecars.peaks_sidecar(peaks.method) | rules,
        ),
    ]


def peak_rules(peaks: Path) -> tuple[PeakSettings, int]:
    """How an image's peaks were found, and the seed. The defaults stand for what is not said."""
    said = read_json_or_empty(sidecar_of(peaks))
    usual = vars(PeakSettings()).items()
    rules = {name: said.get(f"Peak{name.title()}", value) for name, value in usual}
    return PeakSettings(**rules), said.get("PeakSeed", 0)


def link_as(paths: Iterable[Path], source: str, other: str) -> list[Path]:
    """Give files that start with `source` second names that start with `other`, if it differs."""
    links = []
    for path in paths if other != source else ():
        links.append(link := path.with_name(other + path.name.removeprefix(source)))
        link.unlink(missing_ok=True)
        try:
            link.symlink_to(path.name)
        except OSError:
            link.write_bytes(path.read_bytes())
    return links


def _load_like(path: Path, reference: Path) -> np.ndarray:
    values, affine = load_image(path)
    like = open_image(reference)
    if values.shape[:3] != like.grid or not same_grid(like.grid, affine, like.affine):
        raise InputError(f"{path}: is not on the grid of {reference.name}")
    return values
