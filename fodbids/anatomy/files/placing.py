"""Bring lesion masks to a scan's grid from the spaces that they were drawn in, and join them."""

import logging
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from scipy import ndimage

from fodbids.anatomy.alignment import align
from fodbids.anatomy.files.aligned import load_anatomy
from fodbids.anatomy.files.find import AnatomyFiles
from fodbids.anatomy.files.lesions import Lesion, is_on, marked, with_header_of
from fodbids.anatomy.imitation import Contrasts
from fodbids.core.parallel import ONE_THREAD, Workers
from fodbids.errors import InputError
from fodbids.io.derivatives import write_json
from fodbids.io.freesurfer import open_volume
from fodbids.io.images import Image, save_image
from fodbids.io.naming import (
    UNNAMED_SPACES,
    RunNames,
    is_template,
    named_space,
    sidecar_of,
    spatial_fields,
    xform_code,
)
from fodbids.io.templates import OFFLINE_SPACE, find_template
from fodbids.spaces.filters import coarsened
from fodbids.spaces.normalise import Registration, anatomy, normalise
from fodbids.spaces.sampling import grid_points, pull

logger = logging.getLogger(__name__)

_ADULT_MNI = re.compile(r"(MNI|ICBM)(152\w*)?", re.I)
_NEAR_MM = 10  # a cavity may lie outside the brain's mask
_LEAST_INSIDE, _MOSTLY_INSIDE = 0.1, 0.8
_MOST_OF_A_BRAIN = 0.7
_SPECK = 0.1  # of a voxel: a lesion too small to fill one keeps the voxel that holds most of it


@dataclass(frozen=True, eq=False)
class PlacedLesions:
    """The masks that were used joined on the scan's grid, or None; and each one's QC entry."""

    mask: np.ndarray | None
    facts: list[dict[str, Any]]
    warnings: tuple[str, ...]

    def write(self, names: RunNames, affine: np.ndarray, sources: list[str]) -> list[Path]:
        """Write the image and its sidecar, if there is one."""
        if self.mask is None:
            return []
        save_image(path := names.lesion, self.mask, affine, xform_code(names.source))
        space = spatial_fields(path.name, voxel_sizes(affine), sources)
        write_json(sidecar_of(path), {"Type": "Lesion", **space, "Sources": sources})
        return [path, sidecar_of(path)]


class LesionPlacer:
    """Places masks on one scan, which it aligns with other images and templates as they need.

    `space` is the one in the scan's name. `aligned` has the moves from its world to those of
    anatomical images that are known already, with None for an image that did not match.
    """

    def __init__(
        self,
        maps: tuple[np.ndarray, np.ndarray, np.ndarray],
        mask: np.ndarray,
        affine: np.ndarray,
        space: str = "",
        aligned: Mapping[Path, np.ndarray | None] | None = None,
        workers: Workers = ONE_THREAD,
    ) -> None:
        """`maps` are b=0, FA and MD."""
        self.maps, self.mask, self.affine, self.space = maps, mask, affine, space
        self.aligned, self.workers = dict(aligned or {}), workers
        self.registered: dict[str, Registration] = {}
        self.world = grid_points(mask.shape, affine)
        self.near = ndimage.distance_transform_edt(~mask, voxel_sizes(affine)) < _NEAR_MM

    def place(self, lesions: Iterable[Lesion]) -> PlacedLesions:
        """A mask that cannot be placed is passed over, with its `Reason` and a warning."""
        masks, facts, warnings = [], [], []
        for lesion in lesions:
            name, doubts = lesion.path.name, list[str | None]()
            try:
                if lesion.reason:
                    raise InputError(lesion.reason)
                mask, space = self._placed(lesion, doubts)
            except InputError as error:
                reason = str(error).removeprefix(f"{lesion.path}: ")
                facts.append({"Source": name, "Used": False, "Reason": reason})
                text = f"The lesion mask {name} is not used: {reason}."
                logger.info("%s", text) if lesion.expected else warnings.append(text)
                continue
            masks.append(mask)
            volume = round(float(mask.sum() * abs(np.linalg.det(self.affine)) / 1000), 2)
            facts.append({"Source": name, "Used": True, "Space": space, "Volume": volume})
            logger.info(
                "The lesion mask %s is used: %s ml, in the space of %s", name, volume, space
            )
            warnings += [f"The lesion mask {name} {doubt}." for doubt in doubts if doubt]
        return PlacedLesions(np.any(masks, axis=0) if masks else None, facts, tuple(warnings))

    def _placed(self, lesion: Lesion, doubts: list[str | None]) -> tuple[np.ndarray, str]:
        image, space, points, move = self._located(lesion, doubts)
        drawn = marked(image)
        if not drawn.any():
            doubts.append("is empty, which is taken to mean no lesion")
            return np.zeros_like(self.mask), space
        voxel = abs(np.linalg.det(move @ self.affine))
        finest = np.cbrt(abs(np.linalg.det(move))) * voxel_sizes(self.affine).min()
        share = pull(coarsened(drawn, image.affine, finest), image.affine, points)
        inside = share[self.near].sum() * voxel / (drawn.sum() * abs(np.linalg.det(image.affine)))
        if inside < _LEAST_INSIDE:
            raise InputError(
                f"it misses the brain if it lies in the space of {space}; check its header, and "
                "give any other space in its name, as in space-T1w or space-MNI152NLin2009cAsym"
            )
        if share[~self.near].sum() > (1 - _MOSTLY_INSIDE) * share.sum():
            doubts.append("lies partly outside the brain; check its place")
        mask = (share >= 0.5) | ((share > _SPECK) & (share == ndimage.maximum_filter(share, 3)))
        if (covered := mask[self.mask].mean()) > _MOST_OF_A_BRAIN:
            raise InputError(
                f"it marks {covered:.0%} of the brain, so it seems inverted; a lesion is 1, and "
                "the rest 0"
            )
        return mask, space

    def _located(
        self, lesion: Lesion, doubts: list[str | None]
    ) -> tuple[Image, str, np.ndarray, np.ndarray]:
        """The mask, its space, where the scan's voxels lie in that, and that move's linear part."""
        image, named = lesion.open(), named_space(lesion.path.name)
        on = open_volume(lesion.drawn_on) if lesion.drawn_on else None
        shaped_as_anatomy = on is not None and image.grid == on.grid
        if self._is_of_the_scan(image, named, on):
            image, doubt = with_header_of(image, self.mask.shape, self.affine, "the scan")
        elif on and (named or shaped_as_anatomy or not image.in_template):
            image, doubt = with_header_of(image, on.grid, on.affine, on.path.name)
            doubts.append(doubt)
            move = self._to_anatomy(on.path)
            return image, on.path.name, apply_affine(move, self.world), move
        elif is_template(named) or (not named and image.in_template):
            label, found = self._in_template(named, doubts)
            return image, label, found.inverse_warp, np.linalg.inv(found.transform)
        else:
            doubt = (
                "was placed by its header alone, for want of the image that it was drawn on; it "
                "is wrong if the head moved between the two"
            )
        doubts.append(doubt)
        return image, "the scan", self.world, np.eye(4)

    def _is_of_the_scan(self, image: Image, named: str, on: Image | None) -> bool:
        """By its name, else its folder, else a grid that is the scan's and not the anatomy's."""
        if named and named in ("dwi", self.space):
            return True
        if named not in UNNAMED_SPACES:
            return False
        if on and is_on(with_header_of(image, on.grid, on.affine, "")[0], on.grid, on.affine):
            return image.path.parent.name == "dwi" and is_on(image, self.mask.shape, self.affine)
        mended = with_header_of(image, self.mask.shape, self.affine, "")[0]
        by_folder = image.path.parent.name == "dwi" and not image.in_template
        return by_folder or is_on(mended, self.mask.shape, self.affine)

    def _to_anatomy(self, image: Path) -> np.ndarray:
        if image not in self.aligned:
            scan = Contrasts.of(*self.maps, self.mask, self.affine)
            found = align(scan, load_anatomy(AnatomyFiles(image)))
            self.aligned[image] = found.transform if found.is_sound else None
        if (move := self.aligned[image]) is None:
            raise InputError(f"it was drawn on {image.name}, which does not match the scan")
        return move

    def _in_template(self, named: str, doubts: list[str | None]) -> tuple[str, Registration]:
        """The adult MNI templates differ by a few millimetres, so the installed one can serve."""
        try:
            template = find_template(named)
        except InputError:
            if named and not _ADULT_MNI.fullmatch(named):
                raise
            template = find_template(OFFLINE_SPACE)
            lack = f"is in {named}, which is not installed" if named else "names no template"
            doubts.append(f"{lack}, so it was taken to be in {OFFLINE_SPACE}")
        if (label := template.label) not in self.registered:
            scan = anatomy(*self.maps[:2], self.mask)
            found = normalise(scan, self.affine, *template.load(), workers=self.workers)
            self.registered[label] = found
        if not self.registered[label].facts["Plausible"]:
            raise InputError(f"the scan could not be registered to {label}")
        return label, self.registered[label]
