import math
import os

import pytest

from bids_sift.errors import UsageError
from bids_sift.execution.resources import GB, MAIN_GB, Resources, allocated_cpus, allocated_gb
from bids_sift.files import write_text

V1 = "5:memory:/job/step\n4:cpu,cpuacct:/job/step\n1:name=systemd:/other\n"
V2 = "0::/job/step\n"


@pytest.fixture(autouse=True)
def large_machine(monkeypatch):
    """64 processors of which 32 are in the affinity mask, 256 GB, and no SLURM."""
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(32)), raising=False)
    monkeypatch.setattr(os, "sysconf", {"SC_PAGE_SIZE": 4096, "SC_PHYS_PAGES": 256 * GB // 4096}.get)


def v1(place, quota, memory):
    cpu = {f"cpu,cpuacct/{place}/cpu.cfs_{name}_us": value for name, value in (("quota", quota), ("period", 100000))}
    return cpu | {f"memory/{place}/memory.limit_in_bytes": memory}


@pytest.mark.parametrize(
    ("membership", "files", "cpus", "gb"),
    [
        (None, {}, 32, 256),
        (V2, {"job/step/cpu.max": "max 100000", "job/step/memory.max": "max"}, 32, 256),
        (V2, {"job/step/cpu.max": "400000 100000", "job/step/memory.max": 8 * GB}, 4, 8),
        (V2, {"job/step/cpu.max": "250000 100000"}, 2, 256),
        (V2, {"job/step/cpu.max": "50000 100000"}, 1, 256),
        (V2, {"job/step/cpu.max": "9900000 100000", "job/step/memory.max": 999 * GB}, 32, 256),
        (V2, {"job/cpu.max": "300000 100000", "job/step/memory.max": 8 * GB, "job/memory.max": 2 * GB}, 3, 2),
        (V2, {"other/cpu.max": "100000 100000", "other/memory.max": GB}, 32, 256),
        (V2, {"cpu.max": "200000 100000", "memory.max": GB}, 2, 1),
        (V1, v1("job/step", 600000, 3 * GB), 6, 3),
        (V1, v1("job/step", -1, 2**63 - 4096), 32, 256),
        (V1.replace("cpu,cpuacct", "cpuacct,cpu"), v1("job/step", 600000, 3 * GB), 6, 3),
        (V1.replace("cpu,cpuacct", "cpuacct,cpu").replace("memory", "blkio,memory"), v1(".", 200000, GB), 2, 1),
        (V1, v1(".", 200000, GB), 2, 1),
        (V2, {"job/step/cpu.max": "", "job/step/memory.max": "lots"}, 32, 256),
        ("nonsense\n", {}, 32, 256),
    ],
)
def test_control_groups(tmp_path, membership, files, cpus, gb):
    if membership:
        write_text(tmp_path / "proc/self/cgroup", membership)
    for name, value in files.items():
        write_text(tmp_path / "sys/fs/cgroup" / name, f"{value}\n")
    assert (allocated_cpus(tmp_path), allocated_gb(tmp_path)) == (cpus, gb)


def test_control_groups_mounted_elsewhere(tmp_path):
    write_text(tmp_path / "proc/self/cgroup", "4:cpuacct,cpu:/job\n0::/job\n")
    mounts = (
        "30 2 0:26 / /cg/one rw shared:9 - cgroup cgroup rw,cpu,cpuacct\n31 2 0:27 / /cg/two rw - cgroup2 none rw\n"
    )
    write_text(tmp_path / "proc/self/mountinfo", mounts)
    files = {"one/job/cpu.cfs_quota_us": 300000, "one/job/cpu.cfs_period_us": 100000, "two/job/memory.max": 5 * GB}
    for name, value in files.items():
        write_text(tmp_path / "cg" / name, f"{value}\n")
    assert (allocated_cpus(tmp_path), allocated_gb(tmp_path)) == (3, 5)


@pytest.mark.parametrize(
    ("variables", "cpus", "gb"),
    [
        ({"CPUS_PER_TASK": "4", "CPUS_ON_NODE": "16", "MEM_PER_NODE": "8192"}, 4, 8),
        ({"CPUS_ON_NODE": "6", "MEM_PER_CPU": "512"}, 6, 3),
        ({"CPUS_PER_TASK": "48", "MEM_PER_CPU": "1024"}, 32, 48),
        ({"MEM_PER_NODE": "0"}, 32, 256),
        ({"CPUS_PER_TASK": "", "CPUS_ON_NODE": "2(x3)", "MEM_PER_NODE": "-1"}, 32, 256),
    ],
)
def test_slurm(tmp_path, monkeypatch, variables, cpus, gb):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert (allocated_cpus(tmp_path), allocated_gb(tmp_path)) == (cpus, gb)


@pytest.mark.parametrize("cpus", [None, 1, 3, 100])
@pytest.mark.parametrize("threads", [None, 2, 100])
@pytest.mark.parametrize("mem_gb", [None, 1.3, 3, 1000])
def test_workers_and_threads_stay_within_the_allocation(monkeypatch, cpus, threads, mem_gb):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "6")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "4096")
    resources = Resources.within_allocation(cpus, threads, mem_gb)
    workers = resources.workers(0.7, 1.0, "the job")
    assert 1 <= workers * resources.threads <= min(cpus or 6, 6)
    assert workers * 0.7 + MAIN_GB <= min(mem_gb or 4, 4)


def test_all_that_fits_is_used():
    assert Resources(8, 1, 64).workers(1, 1, "") == 8
    assert Resources(8, 3, 64).workers(1, 1, "") == 2
    assert Resources(8, 1, 3.5).workers(1, 1, "") == 3
    assert Resources(8, 1, math.inf).workers(1, 1, "") == 8


def test_a_job_that_cannot_fit_is_refused_with_the_estimate():
    with pytest.raises(UsageError, match=r"comparing needs about 5\.3 GB of memory, but only 4 GB"):
        Resources(8, 1, 4).workers(1, 5, "comparing")
