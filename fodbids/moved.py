"""Where released names live now. Old paths keep working through this table, with a warning."""

import sys
import warnings
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

MOVED = {
    "core.gradient_check": "inputs.checks.coherence",
    "core.intensities": "inputs.checks.intensities",
    "core.mask": "inputs.masking.brain",
    "core.selection": "inputs.reading.selection",
    "core.weighting": "inputs.checks.weighting",
    "benchmark.table:Table": "benchmark.table:Results",
    "cli.environment:allocated_cpus": "allocation:allocated_cpus",
    "cli.environment:allocated_memory_gb": "allocation:allocated_memory_gb",
    "core.registration": "spaces.affine",
    "core.reorient": "spaces.reorient",
    "correction.susceptibility.cosines": "spaces.cosines",
    "correction.susceptibility.sampling": "spaces.splines",
    "correction.sampling": "correction.pyramid",
    "checks.sampling": "inputs.checks.coverage",
    "inputs.checks.sampling": "inputs.checks.coverage",
    "core.stepping": "tractography.stepping",
    "core.tracking": "tractography.tracking",
    "interfaces.base:stash": "legacy:stash",
    "interfaces.base:unstash": "legacy:unstash",
    "interfaces.cohort": "commands.recordings",
    "interfaces.peaks": "fitting.peaks",
    "interfaces.selection": "scheduling.selection",
    "interfaces.spaces:to_template": "spaces.files:to_template",
    "interfaces.weights": "fitting.weights",
    "io.tractograms:Grid": "io.tractograms:ReferenceGrid",
    "io.layout": "inputs.datasets.layout",
    "io.layout_bids": "inputs.datasets.bids",
    "io.layout_pipelines": "inputs.datasets.pipelines",
    "io.masks": "inputs.reading.masks",
    "io.scans": "inputs.reading.scans",
    "io.scans:BVEC_CONVENTIONS": "inputs.reading.settings:BVEC_CONVENTIONS",
    "io.series": "inputs.reading.series",
    "io.tables": "inputs.reading.tables",
    "io.tables:Table": "inputs.reading.tables:CheckedTable",
    "io.validator": "inputs.datasets.validator",
    "microscopy.odf:Grid": "microscopy.odf:OdfGrid",
    "io.derivatives:Image": "io.derivatives:MaskedImage",
    "io.derivatives:read_json": "io.derivatives:read_json_or_empty",
    "workflows.benchmark": "commands.benchmark",
    "workflows.demo": "commands.demo",
    "workflows.execution": "scheduling.execution",
    "workflows.group": "commands.group",
    "workflows.jobs": "scheduling.jobs",
    "workflows.methods": "reports.methods.text",
    "workflows.microscopy": "commands.microscopy",
    "workflows.participant": "commands.participant",
    "workflows.plan": "scheduling.plan",
    "workflows.run": "scheduling.run",
    "workflows.train": "commands.train",
    "datasets": "inputs.datasets",
    "reading": "inputs.reading",
    "checks": "inputs.checks",
    "masking": "inputs.masking",
    "preprocessing": "correction.preprocessing",
    "fieldmaps": "correction.fieldmaps",
    "viewer": "reports.viewer",
    "methods": "reports.methods",
    "lanes": "kernels.lanes",
    "simd": "kernels.simd",
    "estimators.deep.consensus": "estimators.deep.earlier",
    "estimators.deep.crowding": "estimators.deep.earlier",
    "estimators.deep.evidence:cleanness": "estimators.deep.earlier:cleanness",
    "estimators.deep.evidence:crispness": "estimators.deep.earlier:crispness",
    "estimators.deep.sharpening:Restraint": "estimators.deep.earlier:Restraint",
    "estimators.deep.sharpening:finish": "estimators.deep.earlier:finish",
    "estimators.deep.stages:Context": "estimators.deep.earlier:Context",
    "estimators.deep.stages:polish": "estimators.deep.earlier:polish",
    "estimators.deep.stages:posterior": "estimators.deep.earlier:posterior",
    "estimators.deep.stages:refine": "estimators.deep.earlier:refine",
    "fitting.stashes:stash": "legacy:stash",
    "fitting.stashes:unstash": "legacy:unstash",
    "reading.masks:read_mask": "legacy:read_mask",
    "group.regions:Gathering": "group.region_tables:RegionalTables",
    "reports.cohort:Comparison": "group.agreement:Comparison",
    "reports.cohort:quality_columns": "group.quality:quality_columns",
    "reports.cohort:quality_rows": "group.quality:quality_rows",
    "reports.cohort:write_table": "group.columns:write_table",
    "scheduling.links:forget_edited": "legacy:forget_edited",
    "scheduling.links:link_or_copy": "legacy:link_or_copy",
    "simd:prefetch": "legacy:prefetch",
    "tractography.directions:anticipate": "legacy:anticipate",
    "tractography.directions:glide": "legacy:glide",
    "tractography.directions:roundness": "legacy:roundness",
}
"""Old `package`, `module` or `module:name` to its new one, without the leading `fodbids.`."""

_ROOT = "fodbids."


def install() -> None:
    """Have `import` look in the table."""
    sys.meta_path.insert(0, _Finder)


def _present(module: str) -> str:
    """The name that a module has now. One in a package that has moved goes with it."""
    package, dot, rest = module.partition(".")
    return MOVED.get(module) or MOVED.get(package, package) + dot + rest


def _names_that_left(module: str) -> dict[str, str]:
    """The new places of the names that a module has lost, under its present name or its old."""
    rows = ((*old.split(":"), new) for old, new in MOVED.items() if ":" in old)
    return {name: new for home, name, new in rows if _present(home) == module}


def _warn(old: str, new: str) -> None:
    """The warning points at the caller's import, since `warnings` skips importlib's frames."""
    warnings.warn(f"{old} has moved to {new.replace(':', '.')}", DeprecationWarning, stacklevel=3)


class _Finder:
    @staticmethod
    def find_spec(name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        module = name.removeprefix(_ROOT)
        if module == name:
            return None
        if _present(module) != module:
            return ModuleSpec(name, _Alias())  # type: ignore[arg-type]
        if not (left := _names_that_left(module)):
            return None
        spec = PathFinder.find_spec(name, path) or ModuleSpec(name, None)
        spec.loader = _Forwarder(spec.loader, left)  # type: ignore[assignment]
        return spec


class _Alias:
    """Loads a module under its old name: both names then give one object."""

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        new = _ROOT + _present(module.__name__.removeprefix(_ROOT))
        _warn(module.__name__, new)
        sys.modules[module.__name__] = import_module(new)


class _Forwarder:
    """Loads a module, or an empty one if its file is gone, that hands on the names it has lost."""

    def __init__(self, loader: Any, left: dict[str, str]) -> None:
        self._loader, self._left = loader, left

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        def forward(name: str) -> Any:
            if name not in self._left:
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            _warn(f"{module.__name__}.{name}", new := _ROOT + self._left[name])
            return resolve_name(new)

        if self._loader:
            self._loader.exec_module(module)
        vars(module)["__getattr__"] = forward
