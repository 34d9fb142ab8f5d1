"""Gather a group's regional tables and connectomes."""

from pathlib import Path

from nipype.interfaces.base import traits

from fodbids.core.parallel import Workers
from fodbids.failures import Failure
from fodbids.group.region_tables import RegionalTables
from fodbids.group.runs import rescans
from fodbids.interfaces.base import Product, Step, StepInputSpec
from fodbids.io.naming import RunNames
from fodbids.io.stored import StoredRun
from fodbids.notices import Notice


class _GatherRegionsInputSpec(StepInputSpec):
    derivatives = traits.Instance(Path, mandatory=True, desc="the participant level's output")
    runs = traits.List(traits.Str, mandatory=True, desc="their sources, sorted")
    models = traits.List(traits.Str, mandatory=True)


class GatherRegions(Step):
    """Write the long table and the mean matrices. The product's `Rows` compare the rescans."""

    input_spec = _GatherRegionsInputSpec

    def make(self, names: RunNames, workers: Workers) -> Product:
        runs = [StoredRun(RunNames(self.inputs.derivatives, name)) for name in self.inputs.runs]
        tables = RegionalTables(names.output_dir)
        tables.write_regions(runs, self.inputs.models)
        tables.write_means()
        pairs = [(first.source, run.source) for first, run in rescans(runs, self.inputs.models)]
        notices = tables.notices + [
            Notice(source, f"Left out of the regional results: {error}", grave=True)
            for source, error in tables.errors
        ]
        return Product(
            tables.files,
            {"Rows": tables.compare(pairs), "Notices": notices},
            failure=next((Failure.of(error) for _, error in tables.errors), None),
        )
