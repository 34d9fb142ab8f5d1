"""Find a scan's named bundles: their territories, their streamlines, and what befell them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fodbids.bundles.checks import lost_branches, out_of_view, support
from fodbids.bundles.damage import Damage, find_damage, in_lesion
from fodbids.bundles.definitions import Definition
from fodbids.bundles.streamlines import track_bundle
from fodbids.bundles.subject import Subject
from fodbids.bundles.territory import Territory, expect

# Shares of the streamlines that were asked for, after pruning and before it. A few get through
# almost any tissue by chance.
_MISSING, _THIN = 0.25, 0.6
_LEAST_TRACED = 500  # however few are asked for, or every streamline would pass for a stray


@dataclass(frozen=True, eq=False)
class Bundle:
    """One bundle of one scan. A missing one has no streamlines, but its place is measured.

    Attributes
    ----------
    status, reason : found, interrupted, doubtful, partial or missing; and what is amiss.
    points, lengths : (P, 3) float32 world positions, and each streamline's number of them.
    voxels : the rows of the mask that two or more streamlines pass.
    whole, profile : its figures by name, and each measure at its nodes.
    damaged_nodes : the first and last node of each stretch at which damage cuts it.
    """

    definition: Definition
    status: str
    reason: str | None
    points: np.ndarray
    lengths: np.ndarray
    voxels: np.ndarray
    territory: Territory
    whole: Mapping[str, float]
    profile: Mapping[str, np.ndarray]
    damaged_nodes: tuple[tuple[int, int], ...]
    lost_branches: tuple[str, ...]

    def measured(self, maps: Mapping[str, np.ndarray]) -> Bundle:
        """The same, with the means of these (V,) maps too."""
        whole, profile = self.territory.measure(maps)
        return replace(self, whole={**self.whole, **whole}, profile={**self.profile, **profile})


def find_bundles(
    subject: Subject, definitions: Sequence[Definition], count: int, seed: int
) -> list[Bundle]:
    """Each bundle, with up to `count` streamlines that do not depend on which others are asked."""
    _ = subject.bare, subject.empty  # with the field, they are made once and not by each thread
    return subject.workers.map(
        lambda part: _find(subject, definitions[part.start], count, seed), len(definitions), 1
    )


def _find(subject: Subject, definition: Definition, count: int, seed: int) -> Bundle:
    expected = expect(subject, definition)
    territory, densities = expected.territory(subject)
    whole, profile = territory.average({"fd": densities})
    masked = in_lesion(subject, expected)
    if subject.lesion is not None:
        whole["lesion_load"], profile["lesion"] = expected.load(masked), expected.share(masked)
        whole["lesion"] = float(np.average(masked, weights=expected.weights))
    damage = find_damage(subject, expected, masked)
    kept, count = count, max(count, _LEAST_TRACED)
    traced = track_bundle(subject, definition, count, seed, damage.border)
    if len(traced) < _THIN * count and not damage.stretches:
        damage = find_damage(subject, expected, masked, blocked=True)
        if damage.stretches:
            traced = track_bundle(subject, definition, count, seed, damage.border)

    lines = traced.pruned(count)
    share = len(traced) / count if len(lines) >= _MISSING * count else 0.0
    whole["out_of_view"], whole["support"] = out_of_view(subject, definition), 0.0
    lost: tuple[str, ...] = ()
    lines = lines.take(np.arange(len(lines)) < (kept if share else 0))
    if share:
        whole["volume"] = traced.effective_voxels() * abs(np.linalg.det(subject.affine))
        whole["length"], whole["support"] = lines.mean_length(), support(subject, expected, traced)
        lost = () if damage.stretches else lost_branches(subject, definition, traced)

    status, reason = _judge(definition, share, whole, damage)
    if lost:
        clause = f"no streamlines follow the branch{'es' * (len(lost) > 1)} ({', '.join(lost)})"
        reason = "; ".join(filter(None, [reason, clause]))
    voxels = np.flatnonzero(lines.shared(lines.voxels))
    own = (lines.points, lines.lengths, voxels, territory, whole, profile, damage.stretches, lost)
    return Bundle(definition, status, reason, *own)


def _judge(
    definition: Definition, share: float, whole: Mapping[str, float], damage: Damage
) -> tuple[str, str | None]:
    """The status of a bundle that has this `share` of its streamlines, and every reason for it.

    Bundles with one reason share a warning, so it is worded to suit one or several.
    """
    amiss = {}
    if damage.stretches:
        nodes = " and ".join(f"{first} to {last}" for first, last in damage.stretches)
        amiss["interrupted"] = (
            f"cut by the lesion at nodes {nodes}"
            if damage.masked
            else f"the scan has no fibres at nodes {nodes}, and fodbids cannot tell whether they "
            "are destroyed or pushed aside"
        )
    elif share < _THIN and not whole["out_of_view"]:
        amiss["doubtful"] = "few seeds gave a streamline, so the fibres may be absent or displaced"
    elif share and whole["support"] < definition.least_support:
        amiss["doubtful"] = "the scan's fibres fit little better than they would fit a wrong course"
    if whole["out_of_view"]:
        amiss["partial"] = "cut by the field of view or the mask"
    status = next(iter(amiss), "found") if share else "missing"
    return status, "; ".join(amiss.values()) or None
