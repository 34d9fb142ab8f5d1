"""From a scan of several shells to maps of its microstructure."""

from collections.abc import Sequence

from nipype.pipeline import Workflow

from fodbids.interfaces.microstructure import MapMicrostructure
from fodbids.microstructure.settings import MicrostructureSettings
from fodbids.workflows.nodes import fields_node, step_node


def init_microstructure_wf(
    *,
    name: str = "microstructure_wf",
    models: Sequence[str] = (),
    neurite_diffusivity: float = MicrostructureSettings.neurite_diffusivity,
    water_diffusivity: float = MicrostructureSettings.water_diffusivity,
    omp_nthreads: int = 1,
) -> Workflow:
    """Fit kurtosis, NODDI and free water, as far as a scan's shells allow.

    Parameters
    ----------
    name : str
        The workflow's name.
    models : sequence of str
        Names as for ``--microstructure``; by default all.
    neurite_diffusivity : float
        Along NODDI's neurites, in mm^2/s.
    water_diffusivity : float
        Of free water, in mm^2/s.
    omp_nthreads : int
        The most threads of a step.

    Returns
    -------
    nipype.pipeline.Workflow
        Its ``inputnode`` takes ``scan`` from `init_fod_wf`. Its ``outputnode`` gives
        ``map_files``, which is empty for a scan of one shell.

    Examples
    --------
    >>> from fodbids.workflows import init_microstructure_wf
    >>> "microstructure" in init_microstructure_wf(models=["dki"]).list_node_names()
    True
    """
    chosen = (models,) if isinstance(models, str) else tuple(models)
    settings = MicrostructureSettings(chosen, neurite_diffusivity, water_diffusivity)
    step = MapMicrostructure(settings=settings)
    node = step_node(step, "microstructure", "fitting microstructure", omp_nthreads)
    workflow = Workflow(name)
    workflow.connect(fields_node("inputnode", ["scan"]), "scan", node, "scan")
    workflow.connect(node, "map_files", fields_node("outputnode", ["map_files"]), "map_files")
    return workflow
