"""The kinds of node that the factories build their graphs from."""

from collections.abc import Sequence

from nipype.interfaces.utility import IdentityInterface, Merge
from nipype.pipeline import Node, Workflow

from fodbids.interfaces.base import Step


def fields_node(name: str, fields: Sequence[str]) -> Node:
    """An `inputnode` or `outputnode`, any of whose fields may stay unset."""
    return Node(IdentityInterface(list(fields), mandatory_inputs=False), name)


def step_node(step: Step, name: str, title: str, omp_nthreads: int = 1) -> Node:
    """A step's node. Its `name` must be the only one of its kind in a run's whole graph."""
    step.inputs.title = title
    node = Node(step, name, n_procs=omp_nthreads, mem_gb=step.memory_gb)
    # nipype would otherwise delete the sidecars, and every output that no other node takes.
    node.config = {"execution": {"remove_unnecessary_outputs": "false"}}
    return node


def gather(
    workflow: Workflow, outputs: Sequence[tuple[Node, str]], outputnode: Node, field: str
) -> None:
    """Give `outputnode` one flat list of these outputs. It waits for all, so feed no step by it."""
    if not outputs:
        setattr(outputnode.inputs, field, [])
        return
    merge = Node(Merge(len(outputs)), f"gather_{field}", run_without_submitting=True)
    for number, (node, output) in enumerate(outputs, 1):
        workflow.connect(node, output, merge, f"in{number}")
    workflow.connect(merge, "out", outputnode, field)


def steps_of(workflow: Workflow) -> list[Node]:
    """The steps of a workflow and of those inside it."""
    nodes = map(workflow.get_node, workflow.list_node_names())
    return [node for node in nodes if isinstance(node.interface, Step)]


def model_of(step: Node) -> str | None:
    """The model that a step works for; None if it works for the whole run."""
    return getattr(step.inputs, "model", None) or None
