"""nipype graphs that others can embed. nipype is loaded when the first is asked for."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fodbids.workflows.anatomy import init_anatomy_space_wf, init_anatomy_wf
    from fodbids.workflows.bundles import init_bundles_wf
    from fodbids.workflows.connectome import init_connectome_wf
    from fodbids.workflows.correction import init_correction_wf
    from fodbids.workflows.fod import init_fod_wf
    from fodbids.workflows.microstructure import init_microstructure_wf
    from fodbids.workflows.spaces import init_registration_wf, init_spaces_wf

__all__ = [
    "init_anatomy_space_wf",
    "init_anatomy_wf",
    "init_bundles_wf",
    "init_connectome_wf",
    "init_correction_wf",
    "init_fod_wf",
    "init_microstructure_wf",
    "init_registration_wf",
    "init_spaces_wf",
]

_MODULES = {
    "init_anatomy_space_wf": "anatomy",
    "init_anatomy_wf": "anatomy",
    "init_bundles_wf": "bundles",
    "init_connectome_wf": "connectome",
    "init_fod_wf": "fod",
    "init_correction_wf": "correction",
    "init_microstructure_wf": "microstructure",
    "init_registration_wf": "spaces",
    "init_spaces_wf": "spaces",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
