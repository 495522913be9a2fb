"""Running a Nipype graph: on this machine's workers, or through the plugin that ``--use-plugin`` names."""

import getpass
import logging
import math
import os
import shutil
import tempfile
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from bids_sift.errors import BidsSiftError, UsageError
from bids_sift.files import require_file, write_error
from bids_sift.interfaces.base import recover_error
from bids_sift.stages.messages import set_up_logging
from bids_sift.stages.pool import Worker, answered
from bids_sift.stages.resources import Resources

log = logging.getLogger(__name__)
OnFinished = Callable[[Any], None]
_LOCAL = ("MultiProc", "LegacyMultiProc")


@dataclass(frozen=True)
class Execution:
    """Where and how graphs run. With no ``plugin``, on local workers."""

    resources: Resources
    work_dir: Path | None = None
    plugin: str | None = None
    plugin_args: dict[str, Any] = field(default_factory=dict)
    verbosity: int = 0

    @property
    def is_remote(self) -> bool:
        """Whether the nodes are jobs of a scheduler, with resources of their own."""
        return self.plugin not in (None, "Linear")


def read_plugin(path: Path) -> tuple[str | None, dict[str, Any]]:
    """The plugin and its arguments from a YAML or JSON file, as fMRIPrep takes them."""
    from nipype.pipeline import plugins

    require_file(path)
    try:
        content = yaml.safe_load(path.read_bytes())
        name, arguments = content["plugin"], dict(content.get("plugin_args") or {})
    except (yaml.YAMLError, KeyError, TypeError, ValueError) as error:
        raise UsageError(f"{path}: needs the keys plugin and, optionally, plugin_args ({error})") from error
    if not hasattr(plugins, f"{name}Plugin"):
        raise UsageError(f"{path}: Nipype has no plugin {name!r}; try SLURM, MultiProc or Linear")
    if name.endswith("Graph") or name == "CondorDAGMan":
        raise UsageError(f"{path}: {name} returns before its jobs have run and hides their failures; use SLURM")
    return None if name in _LOCAL else name, arguments


@contextmanager
def scratch_folder(execution: Execution, out_dir: Path) -> Iterator[Path]:
    """A folder that this run has to itself, so that jobs which share a work folder share no state."""
    parent = execution.work_dir or (out_dir if execution.is_remote else Path(tempfile.gettempdir()))
    try:
        parent.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=".bids_sift-work-" if parent == out_dir else "bids_sift-", dir=parent))
    except OSError as error:
        raise write_error(parent, error) from error
    keep = False
    try:
        yield folder.absolute()
    except BidsSiftError:
        keep = execution.is_remote  # the jobs' logs are in it
        raise
    finally:
        if not keep:
            shutil.rmtree(folder, ignore_errors=True)


def describe(node: Any) -> str:
    """What a node does, in words that follow "while"."""
    return getattr(node, "doing", f"running {node.name}")


class LocalPlugin:
    """A Nipype plugin that starts each node as soon as it can, and stops at the first that fails."""

    def __init__(self, workers: list[Worker], on_finished: OnFinished) -> None:
        self.workers, self.on_finished = workers, on_finished
        self.plugin_args = {"n_procs": len(workers)}

    def run(self, graph: Any, config: dict[str, Any], updatehash: bool = False) -> None:
        """Nipype's entry point."""
        waiting = dict(graph.in_degree())
        ready = deque(sorted((node for node, count in waiting.items() if not count), key=lambda node: node.name))
        idle = list(self.workers)
        busy: dict[Worker, Any] = {}
        while ready or busy:
            while ready and idle:
                busy[worker := idle.pop()] = node = ready.popleft()
                worker.send(node)
            for worker in answered(list(busy)):
                self._collect(worker, node := busy.pop(worker))
                idle.append(worker)
                for later in graph.successors(node):
                    waiting[later] -= 1
                    if not waiting[later]:
                        ready.appendleft(later)

    def _collect(self, worker: Worker, node: Any) -> None:
        try:
            failure = worker.answer()
        except ChildProcessError as error:
            raise BidsSiftError(
                f"a worker {error} while {describe(node)}. If memory ran out, lower --nprocs. "
                "What is finished is kept: run the same command again to go on."
            ) from None
        if failure:
            raise recover_error(failure, describe(node))
        self.on_finished(node)


class Runner:
    """Runs graphs one after another on the same workers."""

    def __init__(self, execution: Execution, scratch: Path, n_workers: int, preload: str) -> None:
        self.execution, self.scratch = execution, scratch
        count = n_workers if execution.plugin is None else 0
        self._workers = [Worker(execution.resources.threads, execution.verbosity, preload) for _ in range(count)]
        set_up_logging(execution.verbosity)

    def __enter__(self) -> "Runner":
        return self

    def __exit__(self, *error: object) -> None:
        for worker in self._workers:
            worker.stop()

    def run(self, workflow: Any, on_finished: OnFinished) -> None:
        """Run a workflow, calling ``on_finished`` with each node that is done."""
        workflow.base_dir = str(self.scratch)
        workflow.config["execution"] = {
            "crashdump_dir": str(self.scratch),
            "crashfile_format": "txt",
            "create_report": False,
            "remove_unnecessary_outputs": False,
            "check_version": False,
            "poll_sleep_duration": 1,
            "job_finished_timeout": 20,
            "stop_on_first_crash": True,
        }
        if self.execution.plugin is None:
            workflow.run(LocalPlugin(self._workers, on_finished))
        else:
            self._run_plugin(workflow, on_finished)

    def _run_plugin(self, workflow: Any, on_finished: OnFinished) -> None:
        if self.execution.plugin == "SLURM":
            _prepare_slurm(workflow)
        failed = []

        def status(node: Any, state: str) -> None:
            if state == "end":
                on_finished(node)
            elif state == "exception":
                failed.append(describe(node))

        try:
            workflow.run(self.execution.plugin, self.execution.plugin_args | {"status_callback": status})
        except BidsSiftError:
            raise
        except Exception as error:  # each plugin fails in its own way
            crashes = [path.read_text(errors="replace") for path in self.scratch.glob("crash-*.txt")]
            raise recover_error("\n".join([str(error), *crashes[:1]]), failed[0] if failed else "submitting") from error


def _prepare_slurm(workflow: Any) -> None:
    """Nipype's SLURM plugin needs LOGNAME, and passes on no request for memory or threads by itself."""
    if shutil.which("sbatch") is None:
        raise UsageError("--use-plugin: sbatch is not on the PATH; from a container, use the array job instead")
    with suppress(KeyError, OSError):
        os.environ.setdefault("LOGNAME", getpass.getuser())
    for name in workflow.list_node_names():
        node = workflow.get_node(name)
        node.plugin_args = {"sbatch_args": f"--mem={math.ceil(node.mem_gb * 1024)}M --cpus-per-task={node.n_procs}"}
