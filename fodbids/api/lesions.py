"""The `lesion` of `FitResult.bundles`."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from fodbids.anatomy.files.lesions import Lesion, drawn_on
from fodbids.anatomy.files.placing import LesionPlacer, PlacedLesions
from fodbids.api.arguments import ImageLike, PathLike
from fodbids.api.maps import opened
from fodbids.core.parallel import Workers
from fodbids.core.scan import unmask
from fodbids.errors import InputError
from fodbids.fitting.model import Fitted
from fodbids.io.derivatives import MaskedImage
from fodbids.io.naming import named_space


def place_lesions(
    given: ImageLike | Sequence[ImageLike] | None,
    fit: Fitted,
    images: Mapping[str, MaskedImage],
    anat: PathLike | None,
    workers: Workers,
) -> PlacedLesions:
    """The masks on a fit's grid, given its `images`. One that cannot be used is an `InputError`."""
    if given is None:
        return PlacedLesions(None, [], ())
    lesions, usual = [], Path(anat) if anat else None
    for one in given if isinstance(given, Sequence) and not isinstance(given, str) else [given]:
        image = opened("lesion", one, fit)
        lesions.append(
            Lesion(image, None if isinstance(one, np.ndarray) else drawn_on(image, usual))
        )
    b0, fa, md = (unmask(images[name].values, fit.mask) for name in ("b0", "fa", "md"))
    space = named_space(images["fa"].path.name)
    placed = LesionPlacer((b0, fa, md), fit.mask, fit.affine, space, workers=workers).place(lesions)
    for entry in placed.facts:
        if not entry["Used"]:
            raise InputError(f"{entry['Source']}: {entry['Reason']}")
    return placed
