"""The nodes, bundles or regions of a table, named so that another's can be matched to them."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from fodbids.errors import InputError
from fodbids.statistics.variables import folded, listed

_LEAST_SPAN = 0.85  # of the known nodes; a table may lack the rows of a few at the ends


@dataclass(frozen=True, eq=False)
class Places:
    """P places. A tract's nodes follow each other in order.

    Attributes
    ----------
    atlases, names : (P,) text. A bundle has no atlas, and a name such as `CST_L`.
    nodes : (P,) NaN unless the places are profiles.
    points : (P, 3) in the template, NaN if that is not known.
    """

    atlases: np.ndarray
    names: np.ndarray
    nodes: np.ndarray
    points: np.ndarray

    @classmethod
    def of(cls, table: pd.DataFrame) -> Places:
        """From the places of `Measurements`."""
        numbered = "node" in table and pd.api.types.is_numeric_dtype(table.node)
        words = table.filter(["tract", "name", "hemi", *["node"] * (not numbered)])
        if "model" in table and table.model.nunique() > 1:
            words = words.assign(model=table.model)
        return cls(
            np.array(table.atlas.tolist() if "atlas" in table else [""] * len(table), str),
            np.array(["_".join(filter(None, own)) for own in words.astype(str).to_numpy()], str),
            table.node.to_numpy(float) if numbered else np.full(len(table), np.nan),
            table.reindex(columns=[*"xyz"]).to_numpy(float),
        )

    def __len__(self) -> int:
        return len(self.names)

    @property
    def are_profiles(self) -> bool:
        """Whether they are nodes along tracts."""
        return bool(np.isfinite(self.nodes).any())

    def among(self, others: Places) -> np.ndarray:
        """(P,) where each is in `others`, or -1."""
        return np.array([others._numbers.get(key, -1) for key in self._numbers])

    def named(self, asked: str) -> np.ndarray:
        """(P,) marks on those of that name, or else with its words, as `CST` is in `CST_L`."""
        names, which = np.unique(self.names, return_inverse=True)
        if not any(found := [folded(name) == folded(asked) for name in names]):
            found = [bool(_words(asked)) and _words(asked) <= _words(name) for name in names]
        return np.array(found)[which]

    @cached_property
    def _numbers(self) -> dict[tuple[str, str, str, int], int]:
        plain = {text: folded(text) for text in {*self.atlases.tolist(), *self.names.tolist()}}
        numbers: dict[tuple[str, str, str, int], int] = {}
        for atlas, name, node in zip(self.atlases, self.names, self.nodes, strict=True):
            repeat = 0  # an atlas may give one name to several regions
            while (key := (plain[atlas], plain[name], f"{node:g}", repeat)) in numbers:
                repeat += 1
            numbers[key] = len(numbers)
        return numbers


def chosen_places(places: Mapping[str, Places], bundles: Sequence[str]) -> dict[str, np.ndarray]:
    """Marks on the places that some names stand for; without any, on all."""
    marks = {kind: np.full(len(own), not bundles) for kind, own in places.items()}
    for asked in bundles:
        found = {kind: own.named(asked) for kind, own in places.items()}
        if not any(own.any() for own in found.values()):
            names = [*dict.fromkeys(name for own in places.values() for name in own.names.tolist())]
            raise InputError(f"the norm has no bundle {asked!r}, only {listed(names, 50)}")
        marks = {kind: own | found[kind] for kind, own in marks.items()}
    return marks


def require_same_nodes(known: Places, given: Places) -> None:
    """Refuse profiles that are sampled or numbered in another way than the known ones."""
    shared = [own.names[own.among(other) >= 0] for own, other in ((known, given), (given, known))]
    if known.are_profiles and len(shared[0]):
        ours, theirs = known.nodes[np.isin(known.names, shared[0])], given.nodes
        theirs = theirs[np.isin(given.names, shared[1])]
        beyond = theirs.min() < ours.min() or theirs.max() > ours.max()
        if beyond or np.ptp(theirs) < _LEAST_SPAN * np.ptp(ours):
            raise InputError(
                f"the nodes run from {theirs.min():g} to {theirs.max():g}, but the stored ones "
                f"from {ours.min():g} to {ours.max():g}; sample and number the profiles alike, "
                "and keep the rows of nodes that have no value"
            )


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", name.casefold()))
