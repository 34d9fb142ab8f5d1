"""What every interface shares."""

import logging
import resource
import sys
import time
from dataclasses import dataclass, field, is_dataclass
from pathlib import Path
from typing import Any

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    SimpleInterface,
    TraitedSpec,
    traits,
)
from threadpoolctl import threadpool_limits

from fodbids import console
from fodbids.core.parallel import Workers
from fodbids.failures import Failure
from fodbids.io.derivatives import source_of
from fodbids.io.naming import RunNames

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Product:
    """What a step made.

    Attributes
    ----------
    files : derivatives in the step's own folder, under the names that they are published with.
    facts, warnings : entries for the QC file, and sentences for the user.
    stash : an uncompressed file that spares later steps some reading; it is not published.
    outputs : the values of the step's own named outputs.
    failure : set if the step did only part of its work. Later steps still run, but the command
        reports it and tries the step again next time.
    """

    files: list[Path] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    stash: Path | None = None
    outputs: dict[str, Any] = field(default_factory=dict)
    failure: Failure | None = None


class _Recordable:
    """nipype writes its provenance from `get_traitsfree`, and fails on a dataclass with a path."""

    def get_traitsfree(self, **wanted: Any) -> dict[str, Any]:
        values = super().get_traitsfree(**wanted)  # type: ignore[misc]
        return {name: _as_text(value) for name, value in values.items()}


def _as_text(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return list(map(_as_text, value))
    return repr(value) if is_dataclass(value) else str(value) if isinstance(value, Path) else value


class StepInputSpec(_Recordable, BaseInterfaceInputSpec):
    source = traits.Str(desc="what starts every output name; by default, an input's entities")
    uris = traits.List(traits.Str, usedefault=True, desc="BIDS URIs of the diffusion images")
    fingerprint = traits.Str(desc="stands for the content of the files that the step depends on")
    title = traits.Str(nohash=True, desc="what the step does, for the log")
    num_threads = traits.Int(1, usedefault=True, nohash=True)


class StepOutputSpec(_Recordable, TraitedSpec):
    product = traits.Instance(Product)
    stash = File(exists=True)
    usage = traits.Dict(desc="wall and CPU seconds, and the process's peak memory so far")


class Step(SimpleInterface):
    """An interface that computes within a thread budget and writes into its own folder.

    One with a `model` input works for that model, and any other for the run as a whole.
    """

    output_spec = StepOutputSpec
    named_after: tuple[str, ...] = ()
    """File inputs. Without a `source`, the first of them that is set gives it."""
    memory_gb = 1.5
    """What a scheduler should keep free: enough for a whole brain of 2 mm and 100 volumes."""

    def make(self, names: RunNames, workers: Workers) -> Product:
        """Do the work. `names` points into the step's folder."""
        raise NotImplementedError

    def path(self, name: str) -> Path | None:
        """A file input that may be unset."""
        value = getattr(self.inputs, name)
        return Path(value) if value else None

    def _run_interface(self, runtime: Any) -> Any:
        named = filter(None, map(self.path, self.named_after))
        source = self.inputs.source or next(map(source_of, named), "dwi")
        label = f"{source}: {self.inputs.title or type(self).__name__}"
        logger.info("%s", label)
        wall, cpu = time.monotonic(), time.process_time()
        try:
            with threadpool_limits(1):
                product = self.make(
                    RunNames(Path(runtime.cwd), source),
                    Workers(self.inputs.num_threads, console.progress(label)),
                )
        except Exception as error:
            # nipype keeps only the text of an error, as the step may run on another machine.
            Failure.of(error).save(Path(runtime.cwd))
            raise
        if not self.inputs.fingerprint:  # The command logs them itself, for finished runs too.
            for warning in product.warnings:
                logger.warning("%s: %s", source, warning)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        usage = {
            "wall_s": round(time.monotonic() - wall, 2),
            "cpu_s": round(time.process_time() - cpu, 2),
            "peak_memory_mb": peak // (2**20 if sys.platform == "darwin" else 2**10),
        }
        logger.debug("%s: took %s", label, usage)
        outputs = {"stash": product.stash, **product.outputs}
        self._results.update({name: value for name, value in outputs.items() if value is not None})
        self._results.update(product=product, usage=usage)
        return runtime
