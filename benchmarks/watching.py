"""What a command takes: its time, the peak memory of all its processes, and the files that they open."""

import os
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from benchmarks.common import scratch
from bids_sift.execution.resources import GB

# Every Python process runs this first, workers too.
_COUNTING = """import os, sys
log = os.open({log!r}, os.O_WRONLY | os.O_APPEND)
def note(event, arguments):
    if event == "open" and (path := str(arguments[0])).startswith({inside!r}):
        os.write(log, os.fsencode(path) + b"\\n")
sys.addaudithook(note)
"""


@dataclass(frozen=True)
class Cost:
    """``opened`` counts distinct files, of which ``of_scans`` lie in the folders of so many ``participants``."""

    seconds: float
    processor: float
    peak_gb: float
    opened: int
    of_scans: int
    participants: int

    def __str__(self) -> str:
        return (
            f"{self.seconds:.1f} s ({self.processor:.0f} s of processor time), peak {self.peak_gb:.2f} GB, "
            f"{self.opened:,} files opened ({self.of_scans:,} of {self.participants:,} participants)"
        )


def watched(command: list[object], inside: Path, checkout: Path | None = None) -> Cost:
    """Files count if they lie ``inside`` a folder. Memory that processes share counts for each of them."""
    with scratch() as folder, (folder / "errors").open("w+") as errors:
        (log := folder / "opened").touch()
        (folder / "sitecustomize.py").write_text(_COUNTING.format(log=str(log), inside=str(inside)))
        search = os.pathsep.join(map(str, filter(None, [folder, checkout, os.environ.get("PYTHONPATH")])))
        start, before, peak = time.perf_counter(), sum(os.times()[2:4]), 0
        options = {"cwd": checkout, "env": os.environ | {"PYTHONPATH": search}, "stdout": subprocess.DEVNULL}
        process = subprocess.Popen([str(word) for word in command], stderr=errors, **options)
        while process.poll() is None:
            with suppress(psutil.Error):
                parent = psutil.Process(process.pid)
                peak = max(peak, sum(each.memory_info().rss for each in (parent, *parent.children(recursive=True))))
            with suppress(subprocess.TimeoutExpired):
                process.wait(0.25)
        seconds, processor = time.perf_counter() - start, sum(os.times()[2:4]) - before
        if process.returncode:
            sys.exit(f"{command} exited with {process.returncode}:\n{Path(errors.name).read_text()[-3000:]}")
        opened = set(log.read_text().splitlines())
    owners = [path.partition("/sub-")[2].partition("/") for path in opened]
    owners = [name for name, slash, _ in owners if slash]
    return Cost(seconds, processor, peak / GB, len(opened), len(owners), len(set(owners)))
