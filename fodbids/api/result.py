"""What `fodbids.fit` returns."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import nibabel as nib
import numpy as np
from threadpoolctl import threadpool_limits

from fodbids.api.arguments import ImageLike, PathLike, advising_keywords
from fodbids.api.nifti import as_image
from fodbids.core.calibration import Calibration
from fodbids.core.parallel import Workers
from fodbids.fitting.model import Fitted
from fodbids.io.derivatives import MaskedImage, write_images, write_json
from fodbids.io.naming import RunNames
from fodbids.io.responses import write_response
from fodbids.measures import describe
from fodbids.microstructure.registry import MODELS
from fodbids.settings import BUNDLE_STREAMLINES, TRACKERS, TrackSettings, require_choice

if TYPE_CHECKING:
    from dipy.io.stateful_tractogram import StatefulTractogram

    from fodbids.api.bundle_result import BundleResult

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class FitResult:
    """One model's fit of one scan, as `fodbids.fit` returns it.

    Images are on the scan's grid, and directions are in the world frame.

    Attributes
    ----------
    model : str
        The model's name.
    warnings : tuple of str
        Sentences about the scan and the fit, the gravest first. Read them.
    qc : dict
        The ``Input`` and ``Calibration`` entries of the command's QC record.
    fod, peaks, mask : nibabel.Nifti1Image
        The fODFs in MRtrix3's basis, their peaks, and the voxels that were fitted.
    maps : dict of str to nibabel.Nifti1Image
        ``b0``, ``fa``, ``md``, ``ad``, ``rd``, ``v1``, ``odi`` and the model's own maps. Each is an
        attribute too.

    Examples
    --------
    >>> import fodbids
    >>> from dipy.data import get_fnames
    >>> result = fodbids.fit(*get_fnames(name="small_64D"), model="csd")
    >>> result.fod.shape, result.fa.shape
    ((10, 10, 10, 45), (10, 10, 10))
    """

    model: str
    warnings: tuple[str, ...]
    qc: Mapping[str, Mapping[str, object]] = field(repr=False)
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
        """The tensor's maps and the model's own, by name."""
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
        weights: bool = TrackSettings.weights,
        seed: int = 0,
    ) -> StatefulTractogram:
        """Trace whole-brain streamlines, as the command does.

        Parameters
        ----------
        method : {"det", "prob", "eudx"}
            The tracking algorithm.
        streamlines : int
            How many to keep.
        cutoff : float
            The fODF amplitude at which a streamline stops.
        tissue_rules : bool
            Whether the model's tissue maps, if it has any, decide where streamlines end.
        weights : bool
            Whether to fit a weight for each streamline, as ``--streamline-weights`` does.
        seed : int
            For every random draw.

        Returns
        -------
        dipy.io.stateful_tractogram.StatefulTractogram
            In RAS+ millimetres. Any weights are its ``data_per_streamline["weights"]``.

        Examples
        --------
        >>> import fodbids
        >>> from dipy.data import get_fnames
        >>> result = fodbids.fit(*get_fnames(name="small_64D"), model="csd")
        >>> len(result.track(streamlines=100))
        100
        """
        from dipy.io.stateful_tractogram import Space, StatefulTractogram

        from fodbids.tractography.whole_brain import Tractography

        require_choice("method", method, [name for name in TRACKERS if name != "none"])
        fit = self._fitted
        rules = TrackSettings(method, streamlines, cutoff, (), tissue_rules, weights)
        tracts = Tractography(fit.sh, fit.peaks, fit.mask, fit.affine, fit.maps, rules, seed)
        with threadpool_limits(1):
            lines = nib.streamlines.ArraySequence(_split(tracts.batches(self._workers)))
        for warning in tracts.warnings:
            logger.warning("%s", warning)
        data = {"weights": tracts.weights.values} if tracts.weights else None
        return StatefulTractogram(lines, self.mask, Space.RASMM, data_per_streamline=data)

    def bundles(
        self,
        names: Sequence[str] = (),
        *,
        definitions: str | Path | None = None,
        streamlines: int = BUNDLE_STREAMLINES,
        seed: int = 0,
        maps: Mapping[str, ImageLike] | None = None,
        anat: PathLike | None = None,
        lesion: ImageLike | Sequence[ImageLike] | None = None,
    ) -> BundleResult:
        """Register the scan to the template, then find and profile its named bundles.

        Parameters
        ----------
        names : sequence of str
            Such as ``AF`` or ``AF_L``; by default all.
        definitions : str or Path, optional
            A TOML file of your own bundles. `names` can add built-in ones.
        streamlines : int
            The most streamlines of a bundle.
        seed : int
            For every random draw.
        maps : dict of str to path, nibabel image or array, optional
            Your own maps, each of which becomes a column of both tables, as with ``--maps``. An
            array lies on the scan's grid. The fit's maps of microstructure are always measured.
        anat : path, optional
            The T1w or T2w image in whose space an input lies.
        lesion : path, nibabel image or array, or a list of them, optional
            Lesion masks in the scan's, an anatomical image's or a template's space, which is told
            as by the command. The registration passes over them, and both tables give their share.

        Returns
        -------
        BundleResult
            The streamlines and both tables.

        Raises
        ------
        InputError
            If a name is unknown, the definitions are unsound, a map or mask cannot be placed, or
            the scan is not of most of a human brain.

        Examples
        --------
        >>> import fodbids
        >>> result = fodbids.fit("brain.nii.gz", "brain.bval", "brain.bvec", model="csd")
        >>> found = result.bundles(["CST"], streamlines=500)
        >>> list(found.streamlines), len(found.profiles)
        (['CST_L', 'CST_R'], 200)
        >>> found.table.status.tolist()
        ['found', 'found']
        >>> found.save("results", "sub-01")[0].name
        'sub-01_model-csd_hemi-L_tract-CST_tractogram.tck'
        """
        from fodbids.api.bundle_result import BundleResult, search_scan
        from fodbids.api.lesions import place_lesions
        from fodbids.api.maps import place_maps
        from fodbids.bundles.files.definitions import select_bundles

        chosen, count = select_bundles(names, definitions), TrackSettings(count=streamlines).count
        fit, images, workers = self._fitted, self._images, self._workers
        with threadpool_limits(1), advising_keywords():
            placed = place_maps(maps, fit, images, anat, workers) if maps else {}
            lesions = place_lesions(lesion, fit, images, anat, workers)
            search = search_scan(fit, images, chosen, count, seed, workers, lesions.mask)
        further = {name: images[name].values for name in images if describe(name).source in MODELS}
        search = search.measured(further | {name: one.values for name, one in placed.items()})
        warnings = (*lesions.warnings, *search.warnings)
        warnings += tuple(text for one in placed.values() for text in one.warnings)
        for warning in warnings:
            logger.warning("%s", warning)
        return BundleResult(warnings, search, self.model, self._names.source, self.mask)

    def save(self, folder: str | Path, source: str | None = None) -> list[Path]:
        """Write the images, their sidecars, the response function and a QC record.

        Parameters
        ----------
        folder : str or Path
            It is made if it is absent. The files are named as the command names them.
        source : str, optional
            What starts each name; by default the entities of the scan's file name, or ``dwi``.

        Returns
        -------
        list of Path
            The files.

        Examples
        --------
        >>> import fodbids
        >>> from dipy.data import get_fnames
        >>> result = fodbids.fit(*get_fnames(name="small_64D"), model="csd")
        >>> result.save("results", "sub-01")[0].name
        'sub-01_desc-brain_mask.nii.gz'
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
