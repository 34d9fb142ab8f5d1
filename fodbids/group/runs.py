"""Which runs repeat each other, and how runs add up to a group."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from fodbids.io.naming import acquisition, entities
from fodbids.io.stored import StoredRun

_REPEATS = ("ses", "run", "dir")


def own_models(run: StoredRun, models: Iterable[str]) -> list[str]:
    """Those of the models that a run has."""
    return [model for model in models if model in run.models]


def run_labels(run: StoredRun) -> dict[str, Any]:
    """The columns that say which run a row is about."""
    subject = f"sub-{run.subject}"
    return {"participant_id": subject, "source": run.source, "included": not run.wrong_gradients}


def session_labels(run: StoredRun) -> dict[str, Any]:
    """The same with the run's session, as the long tables start."""
    labels, session = run_labels(run), entities(run.source).get("ses")
    return {"participant_id": None, "session_id": session and f"ses-{session}"} | labels


def header_of(table: Path) -> list[str]:
    """The columns of a run's table; none if it cannot be read, which its reader will report."""
    with suppress(OSError, ValueError), table.open(encoding="utf-8") as stream:
        return stream.readline().split()
    return []


def rescans(
    runs: Sequence[StoredRun], models: Sequence[str]
) -> Iterator[tuple[StoredRun, StoredRun]]:
    """Each repeat of a scan, after the first of its kind that has a sound gradient table.

    A repeat is another measurement under one protocol: it differs in `ses-`, `run-` or `dir-`,
    and otherwise at most in its grid. Of runs that share data, only one counts.
    """
    kinds: dict[str, list[StoredRun]] = defaultdict(list)
    # A merged run gives way to the runs that it was made of.
    for run in sorted(runs, key=lambda run: (run.wrong_gradients, len(_images(run)) > 1)):
        pairs = entities(acquisition(run.source)).items()
        kind = kinds[repr([pair for pair in pairs if pair[0] not in _REPEATS])]
        if own_models(run, models) and not any(_share_data(run, other) for other in kind):
            kind.append(run)
    for _, kind in sorted(kinds.items()):
        yield from ((kind[0], run) for run in kind[1:])


def mean_over_subjects(
    samples: Iterable[tuple[str, np.ndarray, np.ndarray]],
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of (subject, values, where they exist), and the subjects in it.

    A subject's samples must follow each other. It counts once wherever any of them exists.
    """
    total: np.ndarray = np.zeros((1, 1), np.float32)
    count = total
    for _, own_samples in groupby(samples, lambda sample: sample[0]):
        own = seen = np.zeros((1, 1), np.float32)
        for _, values, exists in own_samples:
            own, seen = own + values, seen + exists
        total, count = total + own / np.maximum(seen, 1), count + (seen > 0)
    return total / np.maximum(count, 1), count


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Pearson's, over the places where both have a value; NaN where it says nothing."""
    both = np.stack([first, second])[:, np.isfinite(first + second)]
    return float(np.corrcoef(both)[0, 1]) if both.shape[1] > 2 and both.std(1).all() else np.nan


def _images(run: StoredRun) -> set[tuple[str | None, str]]:
    session = entities(run.source).get("ses")
    return {(session, name) for name in run.qc.get("Input", {}).get("Images", ())}


def _share_data(first: StoredRun, second: StoredRun) -> bool:
    same = acquisition(first.source) == acquisition(second.source)
    return same or bool(_images(first) & _images(second))
