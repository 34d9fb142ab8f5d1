"""What `fodbids.fit` returns."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import nibabel as nib
import numpy as np
from threadpoolctl import threadpool_limits

from fodbids.api.nifti import as_image
from fodbids.core.calibration import Calibration
from fodbids.core.parallel import Workers
from fodbids.fitting.model import Fitted
from fodbids.io.derivatives import MaskedImage, write_images, write_json
from fodbids.io.naming import RunNames
from fodbids.io.responses import write_response
from fodbids.settings import TRACKERS, TrackSettings, require_choice

if TYPE_CHECKING:
    from dipy.io.stateful_tractogram import StatefulTractogram

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class FitResult:
    """One model's fit of one scan. Images are on the scan's grid, directions in the world frame.

    Attributes
    ----------
    warnings : sentences about the scan and the fit, the gravest first. Read them.
    qc : the `Input` and `Calibration` entries of the command's QC record.
    """

    model: str
    warnings: tuple[str, ...]
    qc: dict[str, Any] = field(repr=False)
    _fitted: Fitted = field(repr=False)
    _calibration: Calibration = field(repr=False)
    _names: RunNames = field(repr=False)
    _images: Mapping[str, MaskedImage] = field(repr=False)
    _workers: Workers = field(repr=False)

    @cached_property
    def fod(self) -> nib.Nifti1Image:
        """The fODFs, as spherical harmonics in MRtrix3's basis."""
        return self._image("fod")

    @cached_property
    def peaks(self) -> nib.Nifti1Image:
        """x, y and z of each peak, strongest first. Length is the fODF's amplitude."""
        return self._image("peaks")

    @cached_property
    def mask(self) -> nib.Nifti1Image:
        """The voxels that were fitted."""
        return self._image("mask")

    @cached_property
    def maps(self) -> dict[str, nib.Nifti1Image]:
        """`b0`, `fa`, `md`, `v1`, `odi` and the model's own maps. Each is an attribute too."""
        return {key: self._image(key) for key in self._images if not hasattr(FitResult, key)}

    def __getattr__(self, name: str) -> nib.Nifti1Image:
        if name not in vars(self).get("_images", ()):
            raise AttributeError(f"this fit has no map or attribute {name!r}")
        return self.maps[name]

    def track(
        self,
        method: str = TrackSettings.method,
        streamlines: int = TrackSettings.count,
        *,
        cutoff: float = TrackSettings.cutoff,
        tissue_rules: bool = TrackSettings.tissue_rules,
        seed: int = 0,
    ) -> StatefulTractogram:
        """Whole-brain streamlines in RAS+ millimetres, as the command traces them."""
        from dipy.io.stateful_tractogram import Space, StatefulTractogram

        from fodbids.tractography.whole_brain import Tractography

        require_choice("method", method, [name for name in TRACKERS if name != "none"])
        fit, rules = self._fitted, TrackSettings(method, streamlines, cutoff, (), tissue_rules)
        tracts = Tractography(fit.sh, fit.peaks, fit.mask, fit.affine, fit.maps, rules, seed)
        with threadpool_limits(1):
            lines = nib.streamlines.ArraySequence(_split(tracts.batches(self._workers)))
        for warning in tracts.warnings:
            logger.warning("%s", warning)
        return StatefulTractogram(lines, self.mask, Space.RASMM)

    def save(self, folder: str | Path, source: str | None = None) -> list[Path]:
        """Write the images, their sidecars, the response and a QC file into `folder`.

        They are named as the command names them, starting with `source`: by default the
        entities of the input's file name, or else `dwi`. Returns the paths.
        """

        def placed(path: Path) -> Path:
            ending = path.name.removeprefix(self._names.source)
            return Path(folder, (source or self._names.source) + ending)

        images = [replace(image, path=placed(image.path)) for image in self._images.values()]
        paths = write_images(images, self._fitted.mask, self._fitted.affine, {}, self._workers)
        write_response(response := placed(self._names.response), self._calibration)
        write_json(qc := placed(self._names.qc), {"Warnings": self.warnings, **self.qc})
        return [*paths, response, qc]

    def _image(self, key: str) -> nib.Nifti1Image:
        return as_image(self._images[key].volume(self._fitted.mask), self._fitted.affine)


def _split(batches: Iterator[tuple[np.ndarray, np.ndarray]]) -> Iterator[np.ndarray]:
    for points, lengths in batches:
        yield from np.split(points, np.cumsum(lengths)[:-1])
