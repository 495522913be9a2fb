"""Kill both levels at random moments, and check what they leave and what a rerun makes of it.

    python -m benchmarks.interruptions ../shared/data

Each file that a killed run leaves under a final name must equal that of an undisturbed run, byte for byte.
"""

import argparse
import contextlib
import fnmatch
import io
import json
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from bids_sift.cli.main import main as bids_sift
from bids_sift.files import PARTIAL_PREFIX, file_digest
from bids_sift.store.evidence import load_evidence

HANG_SECONDS = 300.0
_LAST_FILES = ("group.html", "group/finished.txt")  # in this order, and each says that all before it are there
_PARTICIPANTS = ("0101", "0111")


class Job:
    """The command line in a process group of its own, of which nothing outlives the ``with`` block."""

    def __init__(self, *arguments: object, **options: Any) -> None:
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 (closed on exit)
        command = [sys.executable, "-m", "bids_sift", *map(str, arguments)]
        self.process = subprocess.Popen(command, stdout=self._log, stderr=self._log, start_new_session=True, **options)

    def __enter__(self) -> "Job":
        return self

    def __exit__(self, *error: object) -> None:
        for member in self.members():
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()
        self.process.wait()
        self._log.close()

    @property
    def output(self) -> str:
        """Standard output and standard error so far."""
        return os.pread(self._log.fileno(), 1 << 20, 0).decode(errors="replace")

    def members(self) -> list[psutil.Process]:
        """The job's living processes, orphans too."""
        found = []
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error, OSError):
                if os.getsid(process.pid) == self.process.pid and process.status() != psutil.STATUS_ZOMBIE:
                    found.append(process)
        return found

    def wait(self, seconds: float = HANG_SECONDS) -> int:
        """The exit code."""
        return self.process.wait(seconds)

    def runs_until(self, condition: Callable[[], object]) -> bool:
        """Wait for the condition. False if the job ended first."""
        return wait_for(lambda: self.process.poll() is not None or condition()) and self.process.poll() is None


def wait_for(condition: Callable[[], object], seconds: float = HANG_SECONDS) -> bool:
    """Whether the condition came true in time."""
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True


def _count_files(folder: Path) -> int:
    return sum(len(names) for _, _, names in os.walk(folder))


def contents(folder: Path) -> dict[str, str]:
    """The hash of every file, hidden ones too."""
    return {path.relative_to(folder).as_posix(): file_digest(path) for path in folder.rglob("*") if path.is_file()}


def differences(out: Path, reference: Path) -> list[str]:
    """The files that differ, or that only one of two folders has."""
    return sorted({name for name, _ in contents(out).items() ^ contents(reference).items()})


def false_finishes(out: Path, reference: Path) -> list[str]:
    """The files of an interrupted run that pass for finished and are not."""
    found, expected, wrong = contents(out), contents(reference), []
    for name, digest in found.items():
        path = out / name
        if path.name.startswith(PARTIAL_PREFIX) or fnmatch.fnmatch(name, "group/index/*/unsorted*.bin"):
            continue  # no run reads what an earlier one left of these
        if fnmatch.fnmatch(name, "group/index/verified-*.npz"):  # one worker's share, under a random name
            with np.load(path) as stored:
                whole = set(map(bytes.decode, stored["keys"].tolist())) <= load_evidence(out).keys()
        else:
            whole = digest == expected.get(name)
        if whole and name.endswith("_keypoints.json"):
            home = name.split("/")[0]
            whole = all(f"{home}/{file}" in found for file in json.loads(path.read_bytes())["Files"])
        later = _LAST_FILES[_LAST_FILES.index(name) + 1 :] if name in _LAST_FILES else expected
        if not whole or not found.keys() >= expected.keys() - set(later):
            wrong.append(name)
    return wrong


@dataclass(frozen=True)
class Trial:
    """One kill: where it struck, what was wrong right after it, and what was wrong after the rerun."""

    level: str
    victim: str
    files: int
    partials: int
    wrong: list[str]
    wrong_after_rerun: list[str]


def _reset(out: Path, reference: Path, level: str) -> None:
    shutil.rmtree(out, ignore_errors=True)
    if level == "group":
        shutil.copytree(reference, out, ignore=shutil.ignore_patterns("group", "group.html"))


def _kill(job: Job, out: Path, files: int, delay: float, whole_group: bool) -> bool:
    """Moments are counted in files, so that on any machine they fall where the job writes."""
    if not job.runs_until(lambda: _count_files(out) >= files):
        return False
    time.sleep(delay)
    (os.killpg if whole_group else os.kill)(job.process.pid, signal.SIGKILL)
    killed = job.wait() == -signal.SIGKILL
    if not wait_for(lambda: not job.members(), 30):
        raise RuntimeError("workers outlived their killed parent")
    return killed


def trials(bids: Path, reference: Path, count: int, seed: int) -> Iterator[Trial]:
    """Kill the two levels in turn. ``reference`` has both levels' outputs; the trials work beside it."""
    rng, out, work = random.Random(seed), reference.with_name("interrupted"), reference.with_name("work")
    total = _count_files(reference)
    between = total - _count_files(reference / "group") - 1
    for number in range(count):
        level, first, last = ("group", between + 1, total) if number % 2 else ("participant", 1, between)
        whole_group = number % 4 in (0, 3)
        for _ in range(5):  # a job may end before its moment has come
            _reset(out, reference, level)
            with Job(bids, out, level, "-w", work) as job:
                delay = rng.choice([0, rng.uniform(0, 0.3)])
                if _kill(job, out, rng.randrange(first, last), delay, whole_group):
                    break
                said = job.output
        else:
            raise RuntimeError(f"the job keeps ending by itself:\n{said}")
        left, wrong = _count_files(out), false_finishes(out, reference)
        partials = len(list(out.rglob(f"{PARTIAL_PREFIX}*")))
        code = _run_both_levels(bids, out, work)
        after = [f"exit code {code}"] if code else differences(out, reference)
        yield Trial(level, "all processes" if whole_group else "the parent", left, partials, wrong, after)


def _run_both_levels(bids: Path, out: Path, work: Path) -> int:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as log:
        code = bids_sift([str(bids), str(out), "participant", "group", "-w", str(work)])
    if code:
        print(log.getvalue(), file=sys.stderr)
    return code


def main() -> int:
    """Run the trials on the scans of two people of OASIS, and print a row for each."""
    parser = argparse.ArgumentParser(description="Kill both levels at random moments.")
    parser.add_argument("data", type=Path, help="the folder that has oasis/")
    parser.add_argument("--moments", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    args, failed = parser.parse_args(), 0
    with tempfile.TemporaryDirectory() as folder:
        bids, reference = Path(folder) / "bids", Path(folder) / "reference"
        for label in _PARTICIPANTS:
            shutil.copytree(args.data / "oasis" / f"sub-{label}", bids / f"sub-{label}")
        shutil.copy(args.data / "oasis" / "dataset_description.json", bids)
        if code := _run_both_levels(bids, reference, Path(folder) / "work"):
            return code
        print(f"{len(list(bids.rglob('*.nii.gz')))} scans give {_count_files(reference)} files.\n")
        print("| Level | Killed | Files left | Hidden partial files | Pass for finished | Differ after a rerun |")
        print("|---|---|---|---|---|---|")
        for trial in trials(bids, reference, args.moments, args.seed):
            problems = (", ".join(names) or "none" for names in (trial.wrong, trial.wrong_after_rerun))
            cells = trial.level, trial.victim, trial.files, trial.partials, *problems
            print(f"| {' | '.join(map(str, cells))} |", flush=True)
            failed += bool(trial.wrong or trial.wrong_after_rerun)
    print(f"\n{args.moments - failed} of {args.moments} kills did no harm.")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
