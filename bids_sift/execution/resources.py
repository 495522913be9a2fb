"""How many processors and how much memory this job may use, and how to share them out."""

import math
import os
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path

from bids_sift.errors import UsageError

GB = 2**30
MAIN_GB = 0.25  # the process that schedules
IDLE_WORKER_GB = 0.25  # one that has imported everything
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


def _mounts(controller: str, root: Path) -> set[Path]:
    """Where the groups of a controller of version 1 are mounted, or those of version 2 for an empty name.

    A folder's name need not list its controllers in the order of /proc/self/cgroup, nor lie in the usual place.
    """
    usual = root / "sys/fs/cgroup"
    found = {path for path in usual.glob("*") if controller in path.name.split(",")} if controller else {usual}
    with suppress(OSError, ValueError, IndexError):
        for line in (root / "proc/self/mountinfo").read_text(errors="replace").splitlines():
            mount, _, system = line.partition(" - ")
            kind, options = system.split()[0], system.split()[-1].split(",")
            if (kind == "cgroup" and controller in options) if controller else kind == "cgroup2":
                found.add(root / mount.split()[4].lstrip("/"))
    return found


def _cgroup_values(controller: str, names: tuple[str, ...], root: Path) -> list[list[float]]:
    """The numbers in these files of this process's control group and its parents, in version 1 or 2."""
    values = []
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, place = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(place.lstrip("/"))
                for mount, folder in product(_mounts(controllers and controller, root), (own, *own.parents)):
                    with suppress(OSError, ValueError):  # "max" means no limit
                        texts = [(mount / folder / name).read_text() for name in names]
                        values.append([float(word) for text in texts for word in text.split()])
    return [numbers for numbers in values if numbers and numbers[0] > 0]


def _slurm(name: str) -> int:
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else 0


def _slurm_cpus() -> int:
    return _slurm("SLURM_CPUS_PER_TASK") or _slurm("SLURM_CPUS_ON_NODE")


def allocated_cpus(root: Path = Path("/")) -> int:
    """The least of the processor affinity, the cgroup quota and the SLURM allocation."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for names in (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")):
        limits += [int(quota / period) for quota, period in _cgroup_values("cpu", names, root)]
    if slurm := _slurm_cpus():
        limits.append(slurm)
    return max(min(limits), 1)


def allocated_gb(root: Path = Path("/")) -> float:
    """The least of the machine's memory, the cgroup limit and the SLURM allocation."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / GB]
    for name in ("memory.max", "memory.limit_in_bytes"):
        limits += [numbers[0] / GB for numbers in _cgroup_values("memory", (name,), root)]
    if megabytes := _slurm("SLURM_MEM_PER_NODE") or _slurm("SLURM_MEM_PER_CPU") * (
        _slurm_cpus() or allocated_cpus(root)
    ):
        limits.append(megabytes / 1024)
    return min(limits)


@dataclass(frozen=True)
class Resources:
    """Processors in all, threads for each worker, and memory in all."""

    cpus: int
    threads: int
    mem_gb: float

    @classmethod
    def within_allocation(cls, cpus: int | None, threads: int | None, mem_gb: float | None) -> "Resources":
        """What was asked for, cut down to what the job has."""
        cpus = min(cpus or allocated_cpus(), allocated_cpus())
        return cls(cpus, min(threads or 1, cpus), min(mem_gb or math.inf, allocated_gb()))

    def workers(self, each_gb: float, alone_gb: float, what: str) -> int:
        """How many workers fit, if steps that run together take ``each_gb`` and the largest lone one ``alone_gb``."""
        room, largest = self.mem_gb - MAIN_GB, max(each_gb, alone_gb)
        if largest > room:
            raise UsageError(
                f"{what} needs about {math.ceil((largest + MAIN_GB) * 10) / 10} GB of memory, "
                f"but only {self.mem_gb:.3g} GB is allowed; raise --mem-gb or the job's allocation"
            )
        return int(min(self.cpus // self.threads, room / each_gb, 1 + (room - largest) / IDLE_WORKER_GB))
