"""Search a model's fit for named bundles, for the command and for Python alike."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fodbids.bundles.checks import obstacle
from fodbids.bundles.files import tables
from fodbids.bundles.files.definitions import Selection, read_definitions
from fodbids.bundles.finding import Bundle, find_bundles
from fodbids.bundles.subject import Subject
from fodbids.core.parallel import Workers
from fodbids.fitting.model import Fitted
from fodbids.io.derivatives import write_json
from fodbids.io.naming import RunNames, sidecar_of
from fodbids.io.templates import OFFLINE_SPACE
from fodbids.io.tractograms import ReferenceGrid, write_tractograms
from fodbids.spaces.sampling import grid_points, pull
from fodbids.tractography.tissues import tissue_fractions

TENSOR_MAPS = ("fa", "md", "ad", "rd")
SCALARS = ("b0", *TENSOR_MAPS)
UNREGISTERED = (
    "the scan could not be registered to the template, which takes most of a human brain, with "
    "true orientation labels"
)


@dataclass(frozen=True, eq=False)
class Search:
    """The bundles that were asked for; or none, and the `reason` why none was looked for."""

    selection: Selection
    bundles: Sequence[Bundle] = ()
    reason: str | None = None
    normalised: bool = False

    @property
    def facts(self) -> dict[str, Any]:
        """The entry in the QC record."""
        return {
            "Template": OFFLINE_SPACE,
            "Definitions": self.selection.digest,
            "Reason": self.reason and f"No bundles were looked for: {self.reason}.",
            "DensityNormalised": self.normalised,
            "Tracts": {
                one.definition.name: {
                    "Title": one.definition.title,
                    "Status": one.status,
                    "Streamlines": len(one.lengths),
                    "Reason": one.reason,
                }
                for one in self.bundles
            },
        }

    @property
    def warnings(self) -> tuple[str, ...]:
        """Sentences for the user."""
        lacking: dict[str, list[str]] = {}
        for one in self.bundles:
            if one.reason:
                about = f"{one.status.capitalize()} bundles ({one.reason})"
                lacking.setdefault(about, []).append(one.definition.name)
        listed = (f"{about}: {', '.join(names)}." for about, names in sorted(lacking.items()))
        return (self.facts["Reason"],) if self.reason else tuple(listed)

    def write(
        self,
        names: RunNames,
        model: str,
        formats: Sequence[str],
        grid: ReferenceGrid,
        shared: Mapping[str, Any],
    ) -> list[Path]:
        """Write the tractograms and both tables, with `shared` in the sidecars; list the files."""
        paths = []
        for one in self.bundles:
            if not len(one.lengths):
                continue
            known = one.definition
            own = [names.bundle(model, known.tract, known.hemi, kind) for kind in formats]
            count, _ = write_tractograms(own, [(one.points, one.lengths)], grid)
            about = {"Description": known.title, "Anatomy": known.anatomy, "Status": one.status}
            sidecar = sidecar_of(names.bundle(model, known.tract, known.hemi))
            write_json(sidecar, {**about, "Count": count, **shared})
            paths += [*own, sidecar]
        about = {key: self.facts[key] for key in ("Template", "Definitions", "DensityNormalised")}
        return paths + tables.write_tables(names, model, self.bundles, about | dict(shared))


def search_fit(
    fit: Fitted,
    scalars: Mapping[str, np.ndarray],
    template: tuple[np.ndarray, np.ndarray, np.ndarray],
    warps: tuple[np.ndarray, np.ndarray, np.ndarray],
    selection: Selection,
    *,
    streamlines: int,
    seed: int,
    workers: Workers,
) -> Search:
    """Find bundles, given the scan's (V,) `SCALARS` and what the offline template loads.

    `warps` are a plausible registration's warp, the affine of its grid, and its inverse warp.
    """
    (images, brain, grid), (warp, warp_grid, inverse) = template, warps
    if warp.shape[:3] != brain.shape:
        warp = pull(warp, warp_grid, grid_points(brain.shape, grid))
    bias, maps = fit.maps.get("bias"), {name: scalars[name] for name in TENSOR_MAPS}
    if fractions := tissue_fractions(fit.sh, fit.maps):
        maps["csf"] = fractions["csf"]
    subject = Subject(
        fit.sh if bias is None else fit.sh / bias[:, None].astype(np.float32),
        fit.mask,
        fit.affine,
        scalars["b0"],
        maps,
        np.asfortranarray(inverse[fit.mask]),
        np.ascontiguousarray(warp),
        images[..., 1] / images[..., 1].max(),
        grid,
        workers,
    )
    if reason := obstacle(subject, read_definitions()):
        return Search(selection, reason=reason)
    found = find_bundles(subject, selection.load(), streamlines, seed)
    return Search(selection, found, normalised=bias is not None)
