"""Nipype's SLURM plugin, with the parts replaced that talk to SLURM.

The original passes on no request for memory or threads, splits paths at spaces, asks squeue about each job every
second, cannot say why a job vanished, and leaves its jobs running when it stops.
"""

import logging
import math
import os
import pickle
import re
import shlex
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import bids_sift.interfaces  # noqa: F401  # isort: skip (first, since it turns Nipype's version check off)
from nipype.pipeline.plugins import SLURMPlugin

from bids_sift.errors import UsageError
from bids_sift.execution.resources import THREAD_VARIABLES
from bids_sift.execution.slurm_job import answer_file

log = logging.getLogger(__name__)
_SPARE_GB = 0.5  # for compiling kernels and for larger images: a cluster kills a job that passes its request
_GONE = "UNKNOWN"  # SLURM forgets a job some minutes after its end
_ADVICE = {
    "OUT_OF_MEMORY": "Put a larger --mem in sbatch_args. ",
    "TIMEOUT": "Put a longer --time in sbatch_args. ",
}
_STOPPED = (*_ADVICE, "BOOT_FAIL", "CANCELLED", "DEADLINE", "FAILED", "NODE_FAIL", "PREEMPTED")


@dataclass
class _Job:
    node_file: Path
    state: str = "PENDING"
    since: float = 0.0  # when that state was first seen


def _call(*command: str) -> subprocess.CompletedProcess[str]:
    """A user's defaults for squeue and scancel, such as a partition, would hide jobs."""
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("SQUEUE_", "SCANCEL_"))}
    return subprocess.run(command, capture_output=True, text=True, errors="replace", env=environment)


class SlurmPlugin(SLURMPlugin):
    """Takes ``sbatch_args``, ``template``, ``max_jobs``, ``max_tries``, ``retry_timeout`` and ``poll_seconds``.

    With ``no_mem``, a job asks for no memory, as some sites demand.
    """

    def __init__(self, plugin_args: dict[str, Any] | None = None) -> None:
        for command in ("sbatch", "squeue", "scancel"):
            if shutil.which(command) is None:
                raise UsageError(f"--use-plugin: {command} is not on the PATH; with a container, use the array job")
        super().__init__(plugin_args=plugin_args)
        try:
            self._options = shlex.split(self._sbatch_args or "")
        except ValueError as error:
            raise UsageError(f"--use-plugin: sbatch_args: {error}") from error
        if not self._template.startswith("#!"):
            raise UsageError("--use-plugin: template must be a script that starts with #!, or the path of one")
        self._jobs: dict[int, _Job] = {}
        self._cluster: list[str] = []
        self._asked = time.monotonic()

    def run(self, graph: Any, config: dict[str, Any], updatehash: bool = False) -> None:
        """Nipype's entry point. However it ends, no job stays in the queue."""
        try:
            super().run(graph, config, updatehash)
        finally:
            if left := [str(number) for number, job in self._jobs.items() if job.state not in _STOPPED]:
                log.info("Cancelling the SLURM jobs that are left: %s", " ".join(left))
                _call("scancel", *self._cluster, *left)

    def _requests(self, node: Any) -> list[str]:
        """SLURM refuses two kinds of memory request together, so the user's own replaces the estimate."""
        own = re.search(r"--mem(-per-\w+)?[= ]", f"{self._sbatch_args} {self._template}")
        exported = any(os.environ.get(f"SBATCH_MEM_PER_{unit}") for unit in ("NODE", "CPU", "GPU"))
        silent = own or exported or self.plugin_args.get("no_mem")
        memory = [] if silent else [f"--mem={math.ceil((node.mem_gb + _SPARE_GB) * 1024)}M"]
        return ["--nodes=1", "--ntasks=1", f"--cpus-per-task={node.n_procs}", *memory]

    def _submit_job(self, node: Any, updatehash: bool = False) -> int:
        node_file = Path(node.base_dir, "slurm", f"{node.itername.replace('.', '-')}.pickle")
        node_file.parent.mkdir(parents=True, exist_ok=True)
        answer_file(node_file).unlink(missing_ok=True)
        node_file.write_bytes(pickle.dumps(node))
        threads = [f"{variable}={node.n_procs}" for variable in THREAD_VARIABLES]
        command = ["exec", "env", *threads, sys.executable, "-P", "-m", "bids_sift.execution.slurm_job", str(node_file)]
        script = node_file.with_suffix(".sh")
        script.write_bytes(os.fsencode(f"{self._template.rstrip()}\n{shlex.join(command)}\n"))
        output = str(node_file.with_suffix(".log")).replace("%", "%%")
        names = [f"--job-name=bids_sift.{node.name}", f"--output={output}"]
        number = self._sbatch(*names, *self._requests(node), *self._options, str(script))
        self._jobs[number] = _Job(node_file)
        log.debug("Submitted %s as SLURM job %d", node.name, number)
        return number

    def _sbatch(self, *arguments: str) -> int:
        for attempt in range(self._max_tries + 1):
            time.sleep(self._retry_timeout if attempt else 0)
            done = _call("sbatch", "--parsable", *arguments)
            if not done.returncode and (job := re.search(r"^(\d+)(?:;(\S+))?$", done.stdout, re.MULTILINE)):
                self._cluster = [f"--clusters={job[2]}"] if job[2] else []
                return int(job[1])
        raise UsageError(f"--use-plugin: sbatch refused a job: {' '.join((done.stderr or done.stdout).split())}")

    def _update_states(self) -> None:
        """One question for all jobs, and not too often. A controller that is busy is asked again later."""
        if time.monotonic() - self._asked < self.plugin_args.get("poll_seconds", 10):
            return
        jobs = ",".join(map(str, self._jobs))
        done = _call("squeue", *self._cluster, "--noheader", "--states=all", "--format=%i %T", f"--jobs={jobs}")
        self._asked = time.monotonic()
        if done.returncode and "Invalid job id" not in done.stderr:
            log.warning("squeue failed, and will be tried again: %s", " ".join(done.stderr.split()))
            return
        states = dict(re.findall(r"^(\d+) (\w+)", done.stdout, re.MULTILINE))
        for number, job in self._jobs.items():
            if (state := states.get(str(number), _GONE)) != job.state:
                job.state, job.since = state, self._asked

    def _failure(self, number: int) -> str | None:
        """Why a job failed, an empty string if it succeeded, or None if it is too early to tell."""
        self._update_states()
        job = self._jobs[number]
        if (answer := answer_file(job.node_file)).exists():
            return answer.read_text(encoding="utf-8")
        # A shared file system may show the answer some time after the job's end.
        overdue = time.monotonic() - job.since > float(self._config["execution"]["job_finished_timeout"])
        if job.state not in _STOPPED and not (overdue and job.state in ("COMPLETED", _GONE)):
            return None
        output = job.node_file.with_suffix(".log")
        lines = output.read_text(errors="replace").splitlines()[-5:] if output.exists() else []
        if not output.exists() and job.state != "CANCELLED":
            lines = [f"It wrote no log; can the compute nodes write to {output.parent}?"]
        advice = f"{_ADVICE.get(job.state, '')}What is finished is kept: run the same command again to go on."
        return "\n".join([f"SLURM job {number} ended as {job.state}, with no result.", *lines, advice])

    def _get_result(self, taskid: int) -> dict[str, Any] | None:
        if (failure := self._failure(taskid)) is None:
            return None
        del self._jobs[taskid]
        return {"result": None, "traceback": [failure] if failure else None}

    def _report_crash(self, node: Any, result: Any = None) -> str:
        """Nipype appends remarks on missing files to the traceback, so it gets a copy."""
        return super()._report_crash(node, result and result | {"traceback": ["".join(result["traceback"])]})

    def _clear_task(self, taskid: int) -> None:
        self._jobs.pop(taskid, None)
