"""Gather what a group's runs have measured.

In a product, `Gathered` names each analysis's `Measurements`, and `Omissions` who is not in them.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nipype.interfaces.base import traits

from fodbids.core.parallel import Workers
from fodbids.failures import Failure
from fodbids.group.analyses.bundles import OfBundles
from fodbids.group.analyses.contract import Scope
from fodbids.group.analyses.registry import ANALYSES
from fodbids.group.bundle_tables import BundleTables
from fodbids.group.omissions import Gathered
from fodbids.group.runs import rescans
from fodbids.group.study.afq import write_nodes
from fodbids.group.study.fixels import measure_fixels
from fodbids.group.study.plan import FIXELS
from fodbids.interfaces.base import Product, Step, StepInputSpec
from fodbids.io.naming import RunNames
from fodbids.io.stored import StoredRun
from fodbids.notices import Notice


class _GatherInputSpec(StepInputSpec):
    runs = traits.List(traits.Instance(RunNames), mandatory=True, desc="sorted")
    scope = traits.Instance(Scope, mandatory=True, desc="whose measurements are kept")


class _BundlesInputSpec(_GatherInputSpec):
    models = traits.List(traits.Str, mandatory=True, desc="those of the long tables")


class _MeasurementsInputSpec(_GatherInputSpec):
    analysis = traits.Enum(*ANALYSES, mandatory=True)


class _FixelsInputSpec(_GatherInputSpec):
    streamlines = traits.Int(mandatory=True)


class GatherBundles(Step):
    """Write the long tables and `nodes.csv`, and keep the analyses `OfBundles`.

    The product's `Rows` compare the rescans.
    """

    input_spec = _BundlesInputSpec

    def make(self, names: RunNames, workers: Workers) -> Product:
        runs, folder = [*map(StoredRun, self.inputs.runs)], names.output_dir
        tables, main = BundleTables(runs, self.inputs.models), self.inputs.scope.model
        files, notices = tables.write(folder)
        kinds = {name: entry.load() for name, entry in ANALYSES.items() if tables.has(main)}
        found = {
            n: kind.take(tables, main) for n, kind in kinds.items() if issubclass(kind, OfBundles)
        }
        if found and (profiles := found["profiles"].data.only()).measures:
            files.append(write_nodes(folder / "nodes.csv", profiles))
        errors = [
            (m, source, error) for m, own in tables.errors.items() for source, error in own.items()
        ]
        notices += [
            Notice(source, f"Left out of the bundles' results: {error}", grave=True)
            for model, source, error in errors
            if model != main or not found
        ]
        pairs = [(first.source, run.source) for first, run in rescans(runs, self.inputs.models)]
        facts = {"Rows": tables.compare(pairs), "Notices": notices, **_kept(found, folder)}
        return Product(files, facts, failure=next((Failure.of(e) for *_, e in errors), None))


class GatherMeasurements(Step):
    """Keep one analysis's values for its tests."""

    input_spec = _MeasurementsInputSpec

    def make(self, names: RunNames, workers: Workers) -> Product:
        runs, name = [*map(StoredRun, self.inputs.runs)], self.inputs.analysis
        found = ANALYSES[name].load()(runs, self.inputs.scope).gather(workers)
        failure = Failure.of(found.error) if found.error else None
        return Product(facts=_kept({name: found}, names.output_dir), failure=failure)


class GatherFixels(Step):
    """Keep the template's fixels and streamlines, and the runs' measures in them."""

    input_spec = _FixelsInputSpec

    def make(self, names: RunNames, workers: Workers) -> Product:
        scope, runs = self.inputs.scope, [*map(StoredRun, self.inputs.runs)]
        path = measure_fixels(
            names.output_dir, runs, scope.model, scope.space, self.inputs.streamlines, workers
        )
        return Product(facts={"Gathered": {FIXELS: path}})


def _kept(found: Mapping[str, Gathered], folder: Path) -> dict[str, Any]:
    return {
        "Gathered": {name: own.data.save(folder / f"{name}.npz") for name, own in found.items()},
        "Omissions": {name: own.omissions for name, own in found.items()},
    }
