"""Building blocks of the two graphs."""

import re
from collections.abc import Sequence
from typing import Any

from bids_sift.interfaces.base import Job  # isort: skip (first, since it turns Nipype's version check off)
from nipype import IdentityInterface, Node, Workflow


def make_node(interface: Job, name: str, doing: str, mem_gb: float, threads: int) -> Any:
    """A node with its requests, and words for messages about it."""
    node = Node(interface, name=name, mem_gb=mem_gb, n_procs=threads)
    node.inputs.num_threads, node.doing = threads, doing
    return node


def run_after(workflow: Workflow, earlier: Sequence[Any], later: Sequence[Any]) -> None:
    """Make every later node wait for every earlier one. They exchange files, so no port is connected."""
    workflow.connect([(first, second, []) for first in earlier for second in later])


def node_name(text: str, taken: set[str]) -> str:
    """Make a name that Nipype and any file system take, and that is not ``taken`` yet."""
    name = re.sub(r"[^A-Za-z0-9_-]", "_", text)[-120:]
    while name.lower() in taken or name in ("inputnode", "outputnode", "start", "finish"):
        name += f"_{len(taken)}"
    taken.add(name.lower())
    return name


def port_node(name: str, **values: Any) -> Any:
    """Make an ``inputnode`` or an ``outputnode`` with these fields. Those that are None are left unset."""
    node = Node(IdentityInterface(list(values), mandatory_inputs=False), name=name)
    node.inputs.trait_set(**{field: value for field, value in values.items() if value is not None})
    return node


def pass_on(workflow: Workflow, source: Any, targets: Sequence[Any], *fields: str) -> None:
    """Connect these outputs of a node to the inputs of the same names."""
    workflow.connect([(source, target, [(field, field) for field in fields]) for target in targets])


def add_outputnode(workflow: Workflow, last: Any) -> None:
    """Offer all outputs of a workflow's last node as its own."""
    fields = last.outputs.copyable_trait_names()
    pass_on(workflow, last, [port_node("outputnode", **dict.fromkeys(fields))], *fields)
