"""What every analysis provides. A new one is a subclass of `Kind`, and a row in `registry.py`."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd

from fodbids.core.parallel import Workers
from fodbids.group.grid import Grid
from fodbids.group.measurements import Measurements
from fodbids.group.omissions import Gathered
from fodbids.group.study.analysis import PERMUTATIONS, Analysis
from fodbids.io.stored import StoredRun
from fodbids.statistics.permutation import Enhancer
from fodbids.statistics.settings import StatisticsSettings


@dataclass(frozen=True)
class Scope:
    """The model whose results are tested, the template of its images, and `--measures`."""

    model: str
    space: str = ""
    measures: tuple[str, ...] = ()


@dataclass(frozen=True)
class Spot:
    """Where a finding lies, in words that follow "FA of".

    Attributes
    ----------
    name : such as "the left corticospinal tract".
    extent : which part of it, such as "from node 8 to 11"; empty for all of it.
    position : its coordinates, with their space.
    """

    name: str
    extent: str = ""
    position: str = ""


def coordinates(place: pd.Series) -> str:
    """A place's x, y and z, to the millimetre."""
    return f"({round(place.x)}, {round(place.y)}, {round(place.z)})"


class Kind(ABC):
    """One analysis of some runs, none of which `lacks` what it needs."""

    permutations: ClassVar[int] = PERMUTATIONS
    logged: ClassVar[tuple[str, ...]] = ()
    """The measures that are gathered as log(1 + value)."""

    def __init__(self, runs: Sequence[StoredRun], scope: Scope) -> None:
        self.runs, self.scope = runs, scope

    @staticmethod
    @abstractmethod
    def lacks(run: StoredRun, scope: Scope) -> str | None:
        """Why a run cannot take part, as it follows "left out for"; None if it can."""

    @abstractmethod
    def measures(self) -> Iterable[str]:
        """The measures that the runs have, found without reading their values."""

    @abstractmethod
    def gather(self, workers: Workers) -> Gathered:
        """Read the values. A damaged file costs only its own run, which is then an omission."""

    @abstractmethod
    def spot(self, places: pd.DataFrame, peak: pd.Series) -> Spot:
        """Describe one of the `clusters`, given its rows of the places and the strongest."""

    def further_measures(self) -> tuple[str, ...]:
        """Those that are gathered only because the scope asks for them."""
        return ()

    @property
    def grid(self) -> Grid | None:
        """The template, if the places are the voxels of its brain."""
        return None

    def prepare(
        self, data: Measurements, asked: StatisticsSettings, workers: Workers
    ) -> Enhancer | None:
        """Make the values ready for their test, in place, and say how neighbours support it."""
        return None

    def methods(self, places: pd.DataFrame, asked: StatisticsSettings) -> list[str]:
        """The sentences that a methods text needs on the places and their preparation."""
        return []

    def clusters(self, places: pd.DataFrame, marked: np.ndarray) -> list[np.ndarray]:
        """The numbers of the marked places, joined where they make one finding."""
        return list(np.flatnonzero(marked)[:, None])

    def tabulate(self, analysis: Analysis, folder: Path) -> pd.DataFrame:
        """The table of results. What does not fit in one is written into `folder`."""
        return analysis.table()
