"""What the participant-level interfaces share."""

import logging
import pickle
import resource
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nipype.interfaces.base import BaseInterfaceInputSpec, SimpleInterface, TraitedSpec, traits
from threadpoolctl import threadpool_limits

from fodbids import console
from fodbids.core.parallel import Workers
from fodbids.io.naming import RunNames

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Product:
    """What a step made: derivatives in its own folder, entries for the QC file, and warnings.

    `stash` is a file of Python objects for later steps.
    """

    files: list[Path] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    stash: Path | None = None


class StepInputSpec(BaseInterfaceInputSpec):
    source = traits.Str(mandatory=True, desc="the entities that start every output name")
    fingerprint = traits.Str(desc="stands for the content of the files that the step depends on")
    title = traits.Str(nohash=True, desc="what the step does, for the log")
    num_threads = traits.Int(1, usedefault=True, nohash=True)


class _StepOutputSpec(TraitedSpec):
    product = traits.Instance(Product)
    stash = traits.Instance(Path)
    usage = traits.Dict(desc="wall and CPU seconds, and the process's peak memory so far")


class Step(SimpleInterface):
    """An interface that computes within a thread budget and writes into its own folder."""

    output_spec = _StepOutputSpec

    def make(self, names: RunNames, workers: Workers) -> Product:
        """Do the work. `names` points into the step's folder."""
        raise NotImplementedError

    def _run_interface(self, runtime: Any) -> Any:
        label = f"{self.inputs.source}: {self.inputs.title}"
        logger.info("%s", label)
        wall, cpu = time.monotonic(), time.process_time()
        with threadpool_limits(1):
            product = self.make(
                RunNames(Path(runtime.cwd), self.inputs.source),
                Workers(self.inputs.num_threads, console.progress(label)),
            )
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        usage = {
            "wall_s": round(time.monotonic() - wall, 2),
            "cpu_s": round(time.process_time() - cpu, 2),
            "peak_memory_mb": peak // (2**20 if sys.platform == "darwin" else 2**10),
        }
        logger.debug("%s: took %s", label, usage)
        self._results.update(product=product, stash=product.stash, usage=usage)
        return runtime


def stash(names: RunNames, value: Any) -> Path:
    """Keep a value for later steps: uncompressed, and pickled like nipype's own results."""
    path = names.output_dir / "stash.pkl"
    with path.open("wb") as stream:
        pickle.dump(value, stream, protocol=5)
    return path


def unstash(path: Path) -> Any:
    """The value that an earlier step kept."""
    with path.open("rb") as stream:
        return pickle.load(stream)
