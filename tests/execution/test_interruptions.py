import os
import re
import resource
import shutil
import signal
import subprocess

import pytest

from benchmarks.interruptions import Job, differences, false_finishes, trials, wait_for
from tests.support import (
    NO_WORKERS,
    dataset,
    finished,
    finished_pair,
    reference,
    run_here,
    sidecar_path,
    stamps,
    with_startup_code,
)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """Two scans, and the outputs of both levels."""
    folder = shutil.copytree(finished_pair()[0].parent, tmp_path_factory.mktemp("small"), dirs_exist_ok=True)
    return folder / "bids", folder / "out"


@pytest.fixture
def copy(small, tmp_path):
    """The same scans, and no outputs yet."""
    return shutil.copytree(small[0], tmp_path / "bids"), tmp_path / "out"


def assert_recovers(bids, out, expected):
    assert false_finishes(out, expected) == []
    assert run_here(bids, out, "participant", "group") == 0
    assert differences(out, expected) == []


def test_the_check_notices_a_cut_file_and_a_sidecar_without_its_files(small, tmp_path):
    out = shutil.copytree(small[1], tmp_path / "out")
    (out / "group/pairs.tsv").write_text("scan_a")
    sidecar_path(out, "02").with_suffix(".npz").unlink()
    names = {name.rpartition("/")[2] for name in false_finishes(out, small[1])}
    assert names == {"pairs.tsv", sidecar_path(out, "02").name, "group.html", "finished.txt"}


def test_sigkill_at_random_moments(small):
    done = [(trial.level, trial.wrong, trial.wrong_after_rerun) for trial in trials(*small, count=3, seed=1)]
    assert done == [(level, [], []) for level in ("participant", "group", "participant")]


def test_a_killed_group_run_resumes_from_its_finished_shards(tmp_path, capsys):
    bids, out = finished(tmp_path)
    with Job(bids, out, "group", *NO_WORKERS, "-w", tmp_path / "work") as job:
        assert job.runs_until(lambda: list(out.glob("group/index/*/votes-*"))), job.output
    shards = stamps(out, "votes-*")
    assert not (out / "group.html").exists()
    assert_recovers(bids, out, reference())
    assert stamps(out, "votes-*").items() >= shards.items()
    assert f"Reusing {len(shards)} of " in capsys.readouterr().err


def test_a_killed_worker_ends_the_run_and_names_its_scan(copy, small, tmp_path):
    """The worker is held when it opens the second scan, so that it is known what it was doing."""
    held = tmp_path / "held"
    code = f"""
import os, sys, time
def hold(event, arguments):
    if event == "open" and str(arguments[0]).endswith("sub-03_ses-1_T1w.nii.gz") and "--pipe" in sys.orig_argv:
        os.symlink(str(os.getpid()), {str(held)!r})
        time.sleep(600)
sys.addaudithook(hold)
"""
    with Job(*copy, "participant", "group", "--nprocs", 1, env=with_startup_code(tmp_path / "site", code)) as job:
        assert job.runs_until(held.is_symlink), job.output
        (worker,) = (process for process in job.members() if str(process.pid) == held.readlink().name)
        worker.kill()
        assert job.wait(30) == 1
        assert "killed by SIGKILL while processing sub-03_ses-1_T1w" in job.output
        assert wait_for(lambda: not job.members(), 30) and "Traceback" not in job.output
    assert_recovers(*copy, small[1])


@pytest.mark.parametrize(
    ("number", "moment"),
    [(signal.SIGINT, "starting"), (signal.SIGINT, "working"), (signal.SIGTERM, "working"), (signal.SIGHUP, "working")],
)
def test_ctrl_c_and_a_schedulers_sigterm_leave_no_process(tmp_path, number, moment):
    bids, out, work = dataset(tmp_path / "bids"), tmp_path / "out", tmp_path / "work"
    # A shell starts background jobs, which may be these tests, with Ctrl-C ignored.
    listening = {"preexec_fn": lambda: signal.signal(number, signal.SIG_DFL)}
    with Job(bids, out, "participant", "group", "-w", work, "--nprocs", 1 + (moment == "starting"), **listening) as job:
        moments = {
            "starting": lambda: work.exists() and len(job.members()) > 3,  # with loky's two trackers
            "working": lambda: list(out.glob("sub-*")),
        }
        assert job.runs_until(moments[moment]), job.output
        os.killpg(job.process.pid, number)
        assert job.wait(30) == 128 + number
        assert wait_for(lambda: not job.members(), 30)
        assert "Traceback" not in job.output and "Fatal" not in job.output
    assert not list(work.iterdir())
    assert false_finishes(out, reference()) == []


@pytest.mark.parametrize(("level", "limit"), [("participant", 50_000), ("group", 20_000)])
def test_a_limit_on_file_size(small, tmp_path, level, limit):
    bids, out = finished(tmp_path, ["02", "03"])
    if level == "participant":
        shutil.rmtree(out)
    limited = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))}
    with Job(bids, out, level, "--nprocs", 1, **limited) as job:
        assert job.wait() == 74, job.output
        assert re.search("error: .*/out/.*: cannot be written: File too large", job.output)
        assert "Traceback" not in job.output
    assert_recovers(bids, out, small[1])


@pytest.fixture
def disk(tmp_path):
    """Mounts a file system on ``out``, and returns a function that gives it a size."""
    (folder := tmp_path / "out").mkdir()
    if not shutil.which("mount") or subprocess.run(["mount", "-t", "tmpfs", "tmpfs", folder]).returncode:
        pytest.skip("needs the right to mount a tmpfs")
    yield lambda size: subprocess.run(["mount", "-o", f"remount,size={size}", folder], check=True)
    subprocess.run(["umount", "-l", folder], check=True)


def test_a_full_disk(copy, small, disk, capsys):
    bids, out = copy
    sizes = {path: path.stat().st_size for path in small[1].rglob("*") if path.is_file()}
    for share in (0.05, 0.3, 0.6, 0.9):
        disk(int(share * sum(sizes.values())))
        assert run_here(bids, out, "participant", "group") == 74
        assert re.search("error: .*/out/.*: No space left on device", capsys.readouterr().err)
        assert false_finishes(out, small[1]) == []
    disk(10 * sum(sizes.values()))
    assert_recovers(bids, out, small[1])


@pytest.mark.parametrize("level", ["participant", "group"])
def test_a_full_work_disk(small, disk, tmp_path, level):
    bids, out = finished(tmp_path / "elsewhere", ["02", "03"])
    shutil.rmtree(out / "sub-02" if level == "participant" else out / "group", ignore_errors=True)
    disk(4096)
    with Job(bids, out, level, "--nprocs", 1, "-w", tmp_path / "out") as job:
        assert job.wait() == 74, job.output
        assert "Traceback" not in job.output
    assert_recovers(bids, out, small[1])
