"""The `maps` of `FitResult.bundles`."""

import os
from collections.abc import Mapping
from functools import cache
from pathlib import Path

import numpy as np

from fodbids.anatomy.alignment import align
from fodbids.anatomy.files.aligned import load_anatomy
from fodbids.anatomy.files.find import AnatomyFiles
from fodbids.anatomy.imitation import Contrasts
from fodbids.api.arguments import ImageLike, PathLike
from fodbids.core.parallel import Workers
from fodbids.core.scan import unmask
from fodbids.errors import InputError
from fodbids.fitting.model import Fitted
from fodbids.inputs.reading.given import given_image
from fodbids.io.derivatives import MaskedImage
from fodbids.io.freesurfer import open_volume
from fodbids.io.images import Image
from fodbids.io.naming import entities
from fodbids.io.templates import find_template
from fodbids.maps.patterns import require_names
from fodbids.maps.placing import PlacedMap, Target, place_map
from fodbids.spaces.normalise import anatomy, normalise


def place_maps(
    maps: Mapping[str, ImageLike],
    fit: Fitted,
    images: Mapping[str, MaskedImage],
    anat: PathLike | None,
    workers: Workers,
) -> dict[str, PlacedMap]:
    """Each map in a fit's mask, given the fit's `images`; or `InputError`."""
    require_names(maps)
    b0, fa, md = (unmask(images[name].values, fit.mask) for name in ("b0", "fa", "md"))
    scan = Contrasts.of(b0, fa, md, fit.mask, fit.affine)

    @cache
    def to_anatomy() -> np.ndarray | None:
        found = align(scan, load_anatomy(AnatomyFiles(Path(anat)))) if anat else None
        return found.transform if found and found.is_sound else None

    @cache
    def in_template(space: str) -> np.ndarray | None:
        template = find_template(space).load()
        found = normalise(anatomy(b0, fa, fit.mask), fit.affine, *template, workers=workers)
        return found.inverse_warp if found.facts["Plausible"] else None

    space = entities(images["fa"].path.name).get("space", "")
    target = Target(scan, space, to_anatomy, in_template)
    return {name: place_map(opened(name, one, fit), target) for name, one in maps.items()}


def opened(name: str, given: ImageLike, fit: Fitted) -> Image:
    """An image that nibabel loaded keeps its file's name, which may give its space."""
    if isinstance(given, str | os.PathLike):
        return open_volume(Path(given))
    if isinstance(given, np.ndarray) and given.shape[:3] != fit.mask.shape:
        raise InputError(f"{name}: has the shape {given.shape}, but the scan {fit.mask.shape}")
    path = None if isinstance(given, np.ndarray) else given.get_filename()
    return given_image(given, fit.affine, path or name)
