"""The arguments that norms and harmonisation share."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from fodbids.errors import InputError
from fodbids.normative.sample import Sample

logger = logging.getLogger(__name__)

Controls: TypeAlias = str | Mapping[str, object] | None


def read_controls(
    sample: Sample, controls: Controls, has_subjects: bool
) -> tuple[np.ndarray, str, list[str]]:
    """Marks on the scans to learn from, the variable that names them if any, and warnings."""
    if isinstance(controls, Mapping) and len(controls) == 1:
        (controls,) = (f"{name}={level}" for name, level in controls.items())
    if isinstance(controls, str):
        return sample.controls(controls), controls.partition("=")[0], []
    if controls is not None:
        raise InputError("controls must be like 'group=control' or {'group': 'control'}")
    known = np.array([not has_subjects or sample.people.lists(who) for who, _ in sample.visits])
    text = f"Not learned from, since subjects does not list them: {sample.named(~known)}."
    return known, "", [] if known.all() else [text]


def as_tuple(names: str | Sequence[str]) -> tuple[str, ...]:
    """One name, or several."""
    return (names,) if isinstance(names, str) else tuple(names)


def told(warnings: Iterable[str]) -> tuple[str, ...]:
    """The different warnings, once they are logged."""
    for warning in (distinct := tuple(dict.fromkeys(warnings))):
        logger.warning("%s", warning)
    return distinct
