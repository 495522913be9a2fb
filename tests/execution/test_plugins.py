"""Plugin files, and the SLURM plugin against stand-ins for its commands. workflows/slurm/check.sh uses real ones."""

import shutil
import tempfile
from contextvars import ContextVar
from pathlib import Path
from types import SimpleNamespace

import pytest
from nipype import Node, Workflow

from bids_sift.errors import BidsSiftError, MissingInputError, UsageError
from bids_sift.execution.pool import keeping_workers, workers
from bids_sift.execution.resources import Resources
from bids_sift.execution.runner import Execution, Runner, read_plugin, scratch_folder

# isort: split
from nipype import Function

WORKFLOWS = Path(__file__).parents[2] / "workflows"
RESOURCES = Resources(1, 1, 4)
RECORD = 'printf "%s\\n" "$@" >>"$0.calls"\n'
QUEUE_JOB = 'echo . >>"$0.count"; wc -l <"$0.count"\n'
RUN_JOB = 'bash "${@: -1}" >&2; ' + QUEUE_JOB


def note_threads(path, problem):
    import os
    from pathlib import Path

    if problem:
        raise RuntimeError(problem)
    Path(path).write_text(os.environ.get("OMP_NUM_THREADS", ""))


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    """Install the three commands with these bodies, and return a function that lists one's arguments."""
    monkeypatch.setenv("PATH", f"{tmp_path}:/usr/bin:/bin")

    def install(sbatch=QUEUE_JOB, squeue=""):
        for name, body in {"sbatch": sbatch, "squeue": squeue, "scancel": ""}.items():
            (tmp_path / name).write_text(f"#!/bin/bash\n{RECORD}{body}")
            (tmp_path / name).chmod(0o755)
        return lambda name: (tmp_path / f"{name}.calls").read_text().splitlines()

    return install


@pytest.fixture
def out(tmp_path):
    return tmp_path / "it's 100% out"


def run(out, plugin="SLURM", count=1, problem="", **arguments):
    """Run independent nodes, and return the names of those that finished."""
    workflow, finished = Workflow("wf"), []
    for number in range(count):
        node = Node(Function(function=note_threads), name=f"node{number}", mem_gb=1.5, n_procs=3)
        node.inputs.path, node.inputs.problem, node.doing = str(out / "threads"), problem, f"doing {number}"
        workflow.add_nodes([node])
    execution = Execution(RESOURCES, None, plugin, {"poll_seconds": 0.01, "max_tries": 0} | arguments)
    with scratch_folder(execution, out) as scratch, Runner(execution, scratch, 1, "os") as runner:
        runner.run(workflow, lambda node: finished.append(node.name))
    return finished


@pytest.mark.parametrize(
    ("name", "plugin"), [("slurm/plugin", "SLURM"), ("plugins/linear", "Linear"), ("plugins/multiproc", None)]
)
def test_shipped_files_are_read(name, plugin):
    assert read_plugin(WORKFLOWS / f"{name}.yml")[0] == plugin


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "needs the keys"),
        ("[1", "needs the keys"),
        ("{plugin: SLURM, plugin_args: 3}", "needs the keys"),
        ("plugin: Slurm", "no plugin 'Slurm'"),
        ("plugin: [1]", "no plugin"),
        ("plugin: SLURMGraph", "hides their failures"),
        ("{plugin: MultiProc, plugin_args: {n_procs: many}}", "n_procs must be a whole number"),
        ("{plugin: MultiProc, plugin_args: {memory_gb: -1}}", "memory_gb must be a number"),
        ("{plugin: SLURM, plugin_args: {max_jobs: 0}}", "max_jobs must be"),
        ("{plugin: SLURM, plugin_args: {sbatch_args: [a]}}", "sbatch_args must be text"),
    ],
)
def test_bad_files_are_refused(tmp_path, text, message):
    (tmp_path / "plugin.yml").write_text(text)
    with pytest.raises(UsageError, match=message):
        read_plugin(tmp_path / "plugin.yml")


def test_missing_file(tmp_path):
    with pytest.raises(MissingInputError):
        read_plugin(tmp_path / "none.yml")


def test_job_gets_its_requests_and_threads(slurm, out):
    calls = slurm(RUN_JOB)
    assert run(out, sbatch_args="--comment='two words' --exclude=n1") == ["node0"]
    assert {"--mem=2048M", "--cpus-per-task=3", "--comment=two words", "--exclude=n1"} <= set(calls("sbatch"))
    assert any(word.startswith(f"--output={out.parent}/it's 100%% out/") for word in calls("sbatch"))
    assert [path.name for path in out.iterdir()] == ["threads"]
    assert (out / "threads").read_text() == "3"


def test_error_in_a_job_keeps_its_kind(slurm, out):
    slurm(RUN_JOB)
    with pytest.raises(MissingInputError, match=r"^x\.nii: is gone$"):
        run(out, problem="[bids_sift MissingInputError] x.nii: is gone")


def test_killed_job_is_explained_and_the_others_are_cancelled(slurm, out):
    calls = slurm(squeue="echo 1 OUT_OF_MEMORY; echo 2 RUNNING")
    with pytest.raises(
        BidsSiftError, match=r"(?s)while doing \d.*job 1 ended as OUT_OF_MEMORY.*larger --mem.*go on\.$"
    ):
        run(out, count=2, sbatch_args="--mem-per-cpu=1G")
    assert calls("scancel") == ["2"]
    assert [word for word in calls("sbatch") if word.startswith("--mem")] == ["--mem-per-cpu=1G"] * 2
    assert list(out.glob(".bids_sift-work-*/slurm/*.sh")), "the jobs' files are kept"


def test_busy_controller_is_asked_again(slurm, out):
    calls = slurm(squeue='[[ -e $0.seen ]] && echo 1 TIMEOUT || { touch "$0.seen"; echo timed out >&2; exit 1; }')
    with pytest.raises(BidsSiftError, match="longer --time"):
        run(out)
    assert calls("squeue").count("--jobs=1") == 2


def test_refusal_by_sbatch_is_quoted(slurm, out):
    slurm("echo invalid account >&2; exit 1")
    with pytest.raises(UsageError, match="sbatch refused a job: invalid account"):
        run(out)
    assert not list(out.iterdir())


@pytest.mark.parametrize(("exported", "arguments"), [("1G", {}), ("", {"no_mem": True})])
def test_memory_may_be_left_to_the_site(slurm, out, monkeypatch, exported, arguments):
    monkeypatch.setenv("SBATCH_MEM_PER_CPU", exported)
    calls = slurm(squeue="echo 1 CANCELLED")
    with pytest.raises(BidsSiftError, match="CANCELLED"):
        run(out, **arguments)
    assert [word for word in calls("sbatch") if word.startswith(("--mem", "--cpus"))] == ["--cpus-per-task=3"]


def test_without_slurm(out, monkeypatch):
    monkeypatch.setenv("PATH", str(out))
    with pytest.raises(UsageError, match="sbatch is not on the PATH"):
        run(out)


def test_linear(out):
    out.mkdir()
    assert sorted(run(out, "Linear", count=2)) == ["node0", "node1"]
    with pytest.raises(BidsSiftError, match=r"(?s)failed while doing 0.*no luck"):
        run(out, "Linear", problem="no luck")


@pytest.mark.parametrize(
    ("plugin", "free", "in_output"), [(None, 2**40, False), (None, 2**26, True), ("SLURM", 2**40, True)]
)
def test_scratch_avoids_a_small_or_unshared_temporary_folder(out, monkeypatch, plugin, free, in_output):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=free))
    with scratch_folder(Execution(RESOURCES, plugin=plugin), out) as folder:
        assert folder.parent == (out if in_output else Path(tempfile.gettempdir()))
    assert not folder.exists()


def test_a_worker_serves_the_next_graph_unless_that_failed_or_has_other_threads(monkeypatch):
    monkeypatch.setattr("bids_sift.execution.pool._kept", ContextVar("kept", default=None))  # not the session's

    def take(threads=1):
        with workers(1, threads, 0, "os") as (worker,):
            assert worker.task.result() == ""
        return worker

    with keeping_workers() as kept:
        first = take()
        assert take() is first
        second = take(threads=2)
        with pytest.raises(KeyError), workers(1, 2, 0, "os"):
            raise KeyError
        third = take(threads=2)
        assert len({first, second, third}) == 3 and kept == [third]
    for stopped in (first, second, third):
        with pytest.raises(RuntimeError, match="shutdown"):
            stopped.run(None)


def test_a_worker_that_cannot_start_ends_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr("bids_sift.execution.pool._kept", ContextVar("kept", default=None))
    workflow = Workflow("wf")
    workflow.add_nodes([Node(Function(function=note_threads), name="node")])
    with (
        pytest.raises(BidsSiftError, match="a worker ended while starting"),
        Runner(Execution(RESOURCES), tmp_path, 1, "no_such_module") as runner,
    ):
        runner.run(workflow, print)
