"""Search a model's fit for named bundles, for the command and for Python alike."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fodbids.bundles.checks import orientation_fault
from fodbids.bundles.files import tables
from fodbids.bundles.files.definitions import Selection, read_definitions
from fodbids.bundles.files.territories import save_territories
from fodbids.bundles.finding import Bundle, find_bundles
from fodbids.bundles.subject import Subject
from fodbids.core.parallel import Workers
from fodbids.core.scan import unmask
from fodbids.fitting.model import Fitted
from fodbids.io.derivatives import write_json
from fodbids.io.images import save_image
from fodbids.io.naming import RunNames, sidecar_of, xform_code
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
    """The bundles that were asked for; or none, and the `reason` why none was looked for.

    `mask` and `affine` are the scan's.
    """

    selection: Selection
    bundles: Sequence[Bundle] = ()
    reason: str | None = None
    normalised: bool = False
    mask: np.ndarray = field(default_factory=lambda: np.zeros((0, 0, 0), bool))
    affine: np.ndarray = field(default_factory=lambda: np.eye(4))

    def measured(self, maps: Mapping[str, np.ndarray]) -> Search:
        """The same, with these (V,) maps as further columns of both tables."""
        return replace(self, bundles=[one.measured(maps) for one in self.bundles])

    @cached_property
    def facts(self) -> dict[str, Any]:
        """The entry in the QC record."""
        return {
            "Template": OFFLINE_SPACE,
            "Method": tables.METHOD,
            "Definitions": self.selection.digest,
            "Reason": self.reason and f"No bundles were looked for: {self.reason}.",
            "DensityNormalised": self.normalised,
            "Tracts": {
                one.definition.name: {
                    "Title": one.definition.title,
                    "Ends": list(one.definition.ends),
                    "Definition": one.definition.digest,
                    "Status": one.status,
                    "Streamlines": len(one.lengths),
                    "Reason": one.reason,
                    "Support": round(one.whole["support"], 3),
                    "LesionLoad": one.whole.get("lesion_load"),
                    "DamagedNodes": [list(stretch) for stretch in one.damaged_nodes],
                    "LostBranches": list(one.lost_branches),
                }
                for one in self.bundles
            },
        }

    @property
    def warnings(self) -> tuple[str, ...]:
        """Sentences for the user."""
        lacking: dict[tuple[str, str], list[str]] = {}
        for one in self.bundles:
            if one.reason:
                lacking.setdefault((one.status, one.reason), []).append(one.definition.name)
        listed = (
            f"{', '.join(names)} {'are' if names[1:] else 'is'} {tables.with_reason(*fault)}."
            for fault, names in sorted(lacking.items())
        )
        return (self.facts["Reason"],) if self.reason else tuple(listed)

    def write(
        self,
        names: RunNames,
        model: str,
        formats: Sequence[str],
        shared: Mapping[str, Any],
        *,
        masks: bool = False,
    ) -> list[Path]:
        """Write the tractograms, territories and tables, with `shared` in the sidecars.

        With `masks`, each bundle's voxels are written as an image too. Returns all the files.
        """
        paths, grid = [], ReferenceGrid(self.mask.shape, self.affine)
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
            if masks:
                path = names.bundle_mask(model, known.tract, known.hemi)
                inside = np.bincount(one.voxels, minlength=self.mask.sum()) > 0
                save_image(path, unmask(inside, self.mask), self.affine, xform_code(path.name))
                write_json(sidecar_of(path), {**about, "Type": "ROI", **shared})
                paths += [path, sidecar_of(path)]
        territories = {one.definition.name: one.territory for one in self.bundles}
        save_territories(names.territories(model), territories, self.mask)
        keys = ("Template", "Method", "Definitions", "DensityNormalised")
        about = {key: self.facts[key] for key in keys} | dict(shared)
        written = tables.write_tables(names, model, self.bundles, about)
        return [*paths, names.territories(model), *written]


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
    lesion: np.ndarray | None = None,
) -> Search:
    """Find bundles, given the scan's (V,) `SCALARS` and what the offline template loads.

    `warps` are a plausible registration's warp, the affine of its grid, and its inverse warp.
    `lesion` is a boolean image on the scan's grid.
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
        lesion,
    )
    if reason := orientation_fault(subject, read_definitions()):
        return Search(selection, reason=reason)
    found = find_bundles(subject, selection.load(), streamlines, seed)
    return Search(selection, found, None, bias is not None, fit.mask, fit.affine).measured(maps)
