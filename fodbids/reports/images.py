"""A run's derivatives on its stage, read once for both the report and the viewer."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from pathlib import Path
from threading import Lock
from typing import TypeVar

import numpy as np

from fodbids.io.images import open_image
from fodbids.io.naming import entities
from fodbids.io.stored import StoredRun
from fodbids.io.streamline_sample import first_streamlines
from fodbids.reports.views import Stage

_STREAMLINES = 10_000
_TRACTOGRAMS = (".tck", ".trx", ".trk")
T = TypeVar("T")


class RunImages:
    """Reads on demand and keeps what was read last. Do not change what it returns."""

    def __init__(self, run: StoredRun) -> None:
        self.run, self.names = run, run.names
        self._read = _kept(self._arranged, 16)
        self.streamlines = _kept(lambda path: first_streamlines(path, _STREAMLINES), 2)

    @cached_property
    def stage(self) -> Stage:
        """The box around the run's mask."""
        return Stage(*self.run.grid)

    def volume(self, path: Path) -> np.ndarray:
        """(X, Y, Z) first volume of an image."""
        return self._read(path, 1)[..., 0]

    def volumes(self, path: Path, count: int) -> np.ndarray:
        """(X, Y, Z, up to `count`) first volumes of an image."""
        return self._read(path, count)

    @property
    def fa(self) -> np.ndarray:
        """(X, Y, Z) fractional anisotropy."""
        return self.volume(self.names.tensor_map("fa"))

    @property
    def tensor_axes(self) -> np.ndarray:
        """(X, Y, Z, 3) the tensor's axis, as long as FA."""
        return self.volumes(self.names.tensor_map("v1"), 3) * self.fa[..., None]

    @property
    def lesion(self) -> Path | None:
        """The lesion mask on the scan's grid, if the run has one."""
        return self.names.lesion if self.lists(self.names.lesion) else None

    def peaks(self, model: str) -> np.ndarray:
        """(X, Y, Z, 1 or 2, 3) strongest peaks."""
        peaks = self.volumes(self.names.dwimap(model, "peaks"), 6)
        return peaks.reshape(*peaks.shape[:3], -1, 3)

    def has(self, model: str, param: str) -> bool:
        """Whether a model wrote a map."""
        return self.names.dwimap(model, param) in self.run.outputs(model)

    def tractograms(self, model: str) -> dict[str, Path]:
        """A model's tractogram for each tracking method, in the format that is read fastest."""
        found: dict[str, Path] = {}
        for path in self._streamline_files(model):
            if method := entities(path.name).get("track"):
                found.setdefault(method, path)
        return found

    def bundles(self, model: str) -> dict[str, Path]:
        """Likewise for each named bundle that is not missing."""
        files, found = self._streamline_files(model), {}
        for name, facts in self.run.bundles(model).get("Tracts", {}).items():
            stem = self.names.bundle(model, *name.split("_")).stem
            if facts["Streamlines"] and (own := [path for path in files if path.stem == stem]):
                found[name] = own[0]
        return found

    def lists(self, path: Path) -> bool:
        """Whether a file is among the run's own outputs, and not left from an earlier command."""
        return path.name in self.run.qc.get("Outputs", ())

    def _streamline_files(self, model: str) -> list[Path]:
        own = [p for p in self.run.outputs(model) if p.name.startswith(f"{self.run.source}_model-")]
        return [path for kind in _TRACTOGRAMS for path in own if path.suffix == kind]

    def _arranged(self, path: Path, count: int) -> np.ndarray:
        image = open_image(path)
        shape = (*self.stage.mask.shape, min(count, image.count))
        arranged = np.empty(shape, np.float32, order="F")  # as the file has it
        for index, volume in zip(range(count), image.volumes(), strict=False):
            arranged[..., index] = self.stage.arrange(volume)
        return arranged


def _kept(read: Callable[..., T], count: int) -> Callable[..., T]:
    """Like `lru_cache`, but a thread waits for a file that another is already reading."""
    cached, locks = lru_cache(count)(read), dict[Path, Lock]()

    def once(path: Path, *more: int) -> T:
        with locks.setdefault(path, Lock()):
            return cached(path, *more)

    return once
