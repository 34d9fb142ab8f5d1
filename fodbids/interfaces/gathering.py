"""Gather what a group's runs have measured. `Gathered` in a product names the `Measurements`."""

from nipype.interfaces.base import traits

from fodbids.core.parallel import Workers
from fodbids.failures import Failure
from fodbids.group.bundles import BundleGathering
from fodbids.group.regions import measure_edges, measure_regions
from fodbids.group.runs import rescans
from fodbids.group.study.afq import write_nodes
from fodbids.group.study.fixels import measure_fixels
from fodbids.group.study.maps import measure_maps
from fodbids.interfaces.base import Product, Step, StepInputSpec
from fodbids.io.naming import RunNames
from fodbids.io.stored import StoredRun
from fodbids.reports.page import Notice


class _GatherInputSpec(StepInputSpec):
    runs = traits.List(traits.Instance(RunNames), mandatory=True, desc="sorted")
    main = traits.Str(mandatory=True, desc="the model whose measurements are kept")


class _BundlesInputSpec(_GatherInputSpec):
    models = traits.List(traits.Str, mandatory=True, desc="those of the long tables")


class _MeasurementsInputSpec(_GatherInputSpec):
    analysis = traits.Enum("regions", "edges", "maps", mandatory=True)
    space = traits.Str(desc="of the maps")


class _FixelsInputSpec(_GatherInputSpec):
    space = traits.Str(mandatory=True)
    streamlines = traits.Int(mandatory=True)


class GatherBundles(Step):
    """Write the long tables and `nodes.csv`. The product's `Rows` compare the rescans."""

    input_spec = _BundlesInputSpec

    def make(self, names: RunNames, workers: Workers) -> Product:
        runs, folder = [*map(StoredRun, self.inputs.runs)], names.output_dir
        gathering = BundleGathering(folder)
        gathering.write_tables(runs, self.inputs.models)
        found = gathering.measurements(self.inputs.main)
        if found and (profiles := found["profiles"].only()).measures:
            gathering.files.append(write_nodes(folder / "nodes.csv", profiles))
        pairs = [(first.source, run.source) for first, run in rescans(runs, self.inputs.models)]
        notices = gathering.notices + [
            Notice(source, f"Left out of the bundles' results: {error}", grave=True)
            for source, error in gathering.errors
        ]
        kept = {name: data.save(folder / f"{name}.npz") for name, data in found.items()}
        return Product(
            gathering.files,
            {"Rows": gathering.compare(pairs), "Notices": notices, "Gathered": kept},
            failure=next((Failure.of(error) for _, error in gathering.errors), None),
        )


class GatherMeasurements(Step):
    """Keep the regions, the edges or the maps for the tests."""

    input_spec = _MeasurementsInputSpec

    def make(self, names: RunNames, workers: Workers) -> Product:
        runs, name = [*map(StoredRun, self.inputs.runs)], self.inputs.analysis
        if name == "maps":
            found = measure_maps(runs, self.inputs.main, self.inputs.space, workers)
        else:
            found = (measure_edges if name == "edges" else measure_regions)(runs, self.inputs.main)
        return Product(facts={"Gathered": {name: found.save(names.output_dir / f"{name}.npz")}})


class GatherFixels(Step):
    """Keep the template's fixels and streamlines, and the runs' measures in them."""

    input_spec = _FixelsInputSpec

    def make(self, names: RunNames, workers: Workers) -> Product:
        given, runs = self.inputs, [*map(StoredRun, self.inputs.runs)]
        path = measure_fixels(
            names.output_dir, runs, given.main, given.space, given.streamlines, workers
        )
        return Product(facts={"Gathered": {"fixels": path}})
