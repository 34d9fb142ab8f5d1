"""Which anatomical image goes with a run, or with a label image, from names and headers alone."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine

from fodbids.anatomy.files.lesions import drawn_on, masks_beside
from fodbids.errors import InputError
from fodbids.io.freesurfer import open_volume
from fodbids.io.images import Image
from fodbids.io.naming import entities
from fodbids.io.runs import Run
from fodbids.settings import ANATOMICAL_SPACES

logger = logging.getLogger(__name__)

_FREESURFERS = ("orig.mgz", "nu.mgz", "T1.mgz", "norm.mgz", "brain.mgz")
_SAME_CENTRE_MM = 1.5  # FreeSurfer's grid keeps the centre of the image that it was given


@dataclass(frozen=True)
class AnatomyFiles:
    """An anatomical image, and any mask of a lesion in its frame that is given with it."""

    image: Path
    lesion: Path | None = None

    @property
    def lesions(self) -> list[Path]:
        """The mask that was given, or else those beside the image that were drawn on it."""
        if self.lesion:
            return [self.lesion]
        beside = masks_beside(self.image)
        return [mask for mask in beside if drawn_on(mask, self.image) == self.image]

    @property
    def space(self) -> str:
        """The label of its frame in file names."""
        return "T2w" if "_T2w." in self.image.name else "T1w"


def anatomical_images(run: Run, datasets: Sequence[Path] = ()) -> list[Path]:
    """The subject's, best first: T1w before T2w, and the run's session before the others."""
    found = []
    for suffix in ("T1w", "T2w"):
        for root in dict.fromkeys(filter(None, [run.dataset, *datasets])):
            folder = root / f"sub-{run.subject}"
            for place in (f"ses-{run.session}/anat", "anat", "ses-*/anat"):
                found += sorted(folder.glob(f"{place}/sub-*_{suffix}.nii*"))
    spaces = (None, entities(run.source).get("space"), *ANATOMICAL_SPACES)
    return [
        path
        for path in dict.fromkeys(found)
        if entities(path.name).get("space") in spaces
        and entities(path.name).get("part", "mag") == "mag"
    ]


def find_anatomy(run: Run, datasets: Sequence[Path] = ()) -> AnatomyFiles | None:
    """The best of `anatomical_images` whose header can be read."""
    image = next(iter(_readable(anatomical_images(run, datasets))), None)
    return AnatomyFiles(image.path) if image else None


def why_no_anatomy(run: Run, datasets: Sequence[Path] = ()) -> str:
    """A clause on why `find_anatomy` found nothing."""
    try:
        for path in anatomical_images(run, datasets):
            open_volume(path)
    except InputError as error:
        return str(error)
    return f"sub-{run.subject} has no T1w or T2w image in anat/; add one, or give it with --anat"


def image_of_labels(labels: Path, others: Sequence[Path]) -> Path | None:
    """The image that labels were made on: the one beside them, or another with their centre."""
    beside = [labels.with_name(name) for name in _FREESURFERS]
    if (subject := entities(labels.name).get("sub")) and labels.parent.name == "anat":
        beside += [
            path
            for path in sorted(labels.parent.glob(f"sub-{subject}_*desc-preproc_T1w.nii*"))
            if entities(path.name).get("space") in (None, entities(labels.name).get("space"))
        ]
    centre = _centre(open_volume(labels))
    for image in _readable(filter(Path.exists, [*beside, *others])):
        if image.path in beside or np.linalg.norm(_centre(image) - centre) < _SAME_CENTRE_MM:
            return image.path
    return None


def _readable(paths: Iterable[Path]) -> Iterable[Image]:
    for path in paths:
        try:
            yield open_volume(path)
        except InputError as error:
            logger.debug("Passed over: %s", error)


def _centre(image: Image) -> np.ndarray:
    return apply_affine(image.affine, np.array(image.grid) / 2)
