"""Running a Nipype graph: on this machine's workers, or through the plugin that ``--use-plugin`` names."""

import getpass
import logging
import math
import os
import re
import shutil
import sys
import tempfile
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from bids_sift.cache import prepare_matplotlib
from bids_sift.errors import BidsSiftError, UsageError
from bids_sift.execution.messages import set_up_logging
from bids_sift.execution.pool import Worker, workers
from bids_sift.execution.resources import GB, Resources
from bids_sift.execution.scratch import make_scratch, scratch_name, sweep_scratch
from bids_sift.files import require_file
from bids_sift.interfaces.base import recover_error

log = logging.getLogger(__name__)
OnFinished = Callable[[Any], None]
_LOCAL = ("MultiProc", "LegacyMultiProc")
_COUNTS = ("n_procs", "max_jobs", "max_tries")
_AMOUNTS = ("memory_gb", "poll_seconds")
_TEXTS = ("sbatch_args", "template")
_ROOMY_GB = 1  # under Apptainer's --containall, /tmp and the home folder have 64 MB between them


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


def _check_arguments(arguments: dict[str, Any], path: Path) -> None:
    for key, value in arguments.items():
        if key in _COUNTS and not (type(value) is int and value > 0):
            raise UsageError(f"{path}: {key} must be a whole number above 0, not {value!r}")
        if key in _AMOUNTS and not (type(value) in (int, float) and 0 < value < math.inf):
            raise UsageError(f"{path}: {key} must be a number above 0, not {value!r}")
        if key in _TEXTS and not isinstance(value, str):
            raise UsageError(f"{path}: {key} must be text, not {value!r}")


def read_plugin(path: Path) -> tuple[str | None, dict[str, Any]]:
    """The plugin and its arguments from a YAML or JSON file, as fMRIPrep takes them."""
    from nipype.pipeline import plugins

    require_file(path)
    try:
        content = yaml.safe_load(path.read_bytes())
        name, arguments = content["plugin"], dict(content.get("plugin_args") or {})
    except (yaml.YAMLError, KeyError, TypeError, ValueError) as error:
        raise UsageError(f"{path}: needs the keys plugin and, optionally, plugin_args ({error})") from error
    if not isinstance(name, str) or not hasattr(plugins, f"{name}Plugin"):
        raise UsageError(f"{path}: Nipype has no plugin {name!r}; try SLURM, MultiProc or Linear")
    if name.endswith("Graph") or name == "CondorDAGMan":
        raise UsageError(f"{path}: {name} returns before its jobs have run and hides their failures; use SLURM")
    arguments = {key: value for key, value in arguments.items() if value is not None}
    _check_arguments(arguments, path)
    return None if name in _LOCAL else name, arguments


def _scratch_parent(execution: Execution, out_dir: Path) -> Path:
    """The work folder if one is given. Else the system's, unless it is small or the jobs cannot see it.

    Each of them is cleared of what killed runs left.
    """
    sweep_scratch(out_dir)
    if execution.work_dir:
        sweep_scratch(execution.work_dir)
        return execution.work_dir
    with suppress(OSError):
        sweep_scratch(Path(tempfile.gettempdir()))  # first, since that may make the room
        if not execution.is_remote and shutil.disk_usage(tempfile.gettempdir()).free >= _ROOMY_GB * GB:
            return Path(tempfile.gettempdir())
    return out_dir


@contextmanager
def scratch_folder(execution: Execution, out_dir: Path) -> Iterator[Path]:
    """A folder that this run has to itself, so that jobs which share a work folder share no state."""
    parent = _scratch_parent(execution, out_dir)
    folder, keep = parent / scratch_name(hidden=parent == out_dir), False
    try:
        yield make_scratch(folder)  # in here, so that no Ctrl-C can fall between making it and seeing to its removal
    except BidsSiftError:
        if keep := execution.is_remote and any(folder.glob("crash-*.txt")):
            log.info("The jobs' logs are kept in %s until the next run", folder)
        raise
    finally:
        if not keep:
            shutil.rmtree(folder, ignore_errors=True)


def describe(node: Any) -> str:
    """Return what a node does, in words that follow "while". None stands for a worker's start."""
    return "starting" if node is None else getattr(node, "doing", f"running {node.name}")


@contextmanager
def _explaining_death(node: Any) -> Iterator[None]:
    try:
        yield
    except BrokenExecutor as error:
        name = re.search(r"SIG[A-Z]+", str(error))
        raise BidsSiftError(
            f"a worker {f'was killed by {name[0]}' if name else 'ended'} while {describe(node)}. If memory ran out, "
            "lower --nprocs. What is finished is kept: run the same command again to go on."
        ) from None


class _LocalPlugin:
    """A Nipype plugin that starts each node as soon as it can, and stops at the first that fails."""

    def __init__(self, workers: list[Worker], on_finished: OnFinished) -> None:
        self.workers, self.on_finished = workers, on_finished
        self.plugin_args = {"n_procs": len(workers)}

    def run(self, graph: Any, config: dict[str, Any], updatehash: bool = False) -> None:
        """Run the nodes of a graph. Nipype calls this."""
        waiting = dict(graph.in_degree())
        ready = deque(sorted((node for node, count in waiting.items() if not count), key=lambda node: node.name))
        idle: list[Worker] = []  # the last to finish, being warm, is asked first
        busy: dict[Worker, Any] = dict.fromkeys(self.workers)  # no node waits for a worker that is still starting
        while ready or any(busy.values()):
            while ready and idle:
                busy[worker := idle.pop()] = node = ready.popleft()
                with _explaining_death(node):
                    worker.run(node)
            wait([worker.task for worker in busy], return_when=FIRST_COMPLETED)
            for worker in [worker for worker in busy if worker.task.done()]:
                with _explaining_death(node := busy.pop(worker)):
                    if failure := worker.task.result():
                        raise recover_error(failure, describe(node))
                idle.insert(len(idle) if node else 0, worker)
                if node:
                    self.on_finished(node)
                    for later in graph.successors(node):
                        waiting[later] -= 1
                        if not waiting[later]:
                            ready.appendleft(later)


class Runner:
    """Runs graphs one after another on the same workers."""

    def __init__(self, execution: Execution, scratch: Path, n_workers: int, preload: str) -> None:
        self.execution, self.scratch = execution, scratch
        prepare_matplotlib()
        set_up_logging(execution.verbosity)
        count = n_workers if execution.plugin is None else 0
        self._pool = workers(count, execution.resources.threads, execution.verbosity, preload)

    def __enter__(self) -> "Runner":
        self._workers = self._pool.__enter__()
        return self

    def __exit__(self, *error: Any) -> None:
        self._pool.__exit__(*error)

    def run(self, workflow: Any, on_finished: OnFinished) -> None:
        """Run a workflow, calling ``on_finished`` with each node that is done."""
        workflow.base_dir = str(self.scratch)
        workflow.config["execution"] = {
            "crashdump_dir": str(self.scratch),
            "crashfile_format": "txt",
            "create_report": False,
            "remove_unnecessary_outputs": False,
            "check_version": False,
            "poll_sleep_duration": min(1, self.execution.plugin_args.get("poll_seconds", 1)),
            "job_finished_timeout": 20,
            "stop_on_first_crash": True,
        }
        if self.execution.plugin is None:
            workflow.run(_LocalPlugin(self._workers, on_finished))
        else:
            self._run_plugin(workflow, on_finished)

    def _run_plugin(self, workflow: Any, on_finished: OnFinished) -> None:
        failed = []

        def status(node: Any, state: str) -> None:
            # Linear also reports the end of a node that was interrupted.
            if state == "end" and not isinstance(sys.exception(), KeyboardInterrupt | SystemExit):
                on_finished(node)
            elif state == "exception":
                failed.append(describe(node))

        plugin: Any = self.execution.plugin
        arguments = self.execution.plugin_args | {"status_callback": status}
        if plugin == "SLURM":
            from bids_sift.execution.slurm import SlurmPlugin

            plugin = SlurmPlugin(arguments)
        with suppress(KeyError, OSError):  # Nipype's plugins for other schedulers name their jobs by it
            os.environ.setdefault("LOGNAME", getpass.getuser())
        try:
            workflow.run(plugin, arguments)
        except BidsSiftError:
            raise
        except Exception as error:  # each plugin fails in its own way
            doing = failed[0] if failed else f"starting the {self.execution.plugin} plugin"
            raise recover_error(str(error), doing) from error
