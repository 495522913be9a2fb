"""Building blocks of the two graphs."""

from collections.abc import Sequence
from typing import Any

from bids_sift.interfaces.base import Job  # isort: skip (first, since it turns Nipype's version check off)
from nipype import Node, Workflow


def make_node(interface: Job, name: str, doing: str, mem_gb: float, threads: int) -> Any:
    """A node with its requests, and words for messages about it."""
    node = Node(interface, name=name, mem_gb=mem_gb, n_procs=threads)
    node.inputs.num_threads, node.doing = threads, doing
    return node


def run_after(workflow: Workflow, earlier: Sequence[Any], later: Sequence[Any]) -> None:
    """Make every later node wait for every earlier one. They exchange files, so no port is connected."""
    workflow.connect([(first, second, []) for first in earlier for second in later])
