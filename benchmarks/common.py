"""What the benchmarks share: arguments, timing, and running the program and its peer."""

import argparse
import csv
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from bids_sift.files import write_json
from bids_sift.keypoints.volume import Volume
from bids_sift.scans.images import load_image, save_image

PROGRAM = (sys.executable, "-m", "bids_sift")


def arguments(description: str | None, *peers: str, **options: Any) -> argparse.Namespace:
    """The data folder, a required path for each of the peer's programs, and options by their defaults."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the folder of real scans")
    for peer in peers:
        parser.add_argument(f"--{peer}", type=lambda path: Path(path).absolute(), required=True, help="its binary")
    for name, default in options.items():
        many = isinstance(default, list)
        parser.add_argument(f"--{name}", default=default, nargs="+" if many else None, type=int)
    return parser.parse_args()


@contextmanager
def scratch() -> Iterator[Path]:
    """A temporary folder."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[float, Any]:
    """Seconds taken, and the result."""
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return time.perf_counter() - start, result


def run(command: Sequence[object], cwd: Path | None = None, **environment: str) -> float:
    """Run a command quietly, and return the seconds it took."""
    words = [str(word) for word in command]
    seconds, done = timed(subprocess.run, words, cwd=cwd, env=os.environ | environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{' '.join(words)} exited with {done.returncode}:\n{done.stderr}")
    return seconds


def both_levels(bids_dir: Path, out_dir: Path, *options: object) -> Path:
    """Run the program as a user would, and return its group folder."""
    run([*PROGRAM, bids_dir, out_dir, "participant", "group", *options])
    return out_dir / "group"


def table(path: Path) -> list[dict[str, str]]:
    """The rows of a TSV file."""
    with path.open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream, delimiter="\t"))


def scans_of(dataset: Path, suffix: str = "T1w") -> list[Path]:
    """A dataset's raw scans."""
    return sorted(dataset.glob(f"sub-*/**/*_{suffix}.nii.gz"))


def volume_of(path: Path) -> Volume:
    """An image file's volume."""
    return load_image(path).volume


def add_scan(bids_dir: Path, participant: str, source: Path | Volume, session: str = "1", suffix: str = "T1w") -> None:
    """File a volume, or a link to an image, in a BIDS dataset."""
    write_json(bids_dir / "dataset_description.json", {"Name": bids_dir.name, "BIDSVersion": "1.10.0"})
    path = bids_dir / participant / f"ses-{session}" / "anat" / f"{participant}_ses-{session}_{suffix}.nii.gz"
    if isinstance(source, Volume):
        save_image(source, path)
    else:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.symlink_to(source.absolute())


def span(values: Sequence[float] | np.ndarray, digits: int = 3) -> str:
    """The count, range and median of some values."""
    low, middle, high = np.percentile(values, [0, 50, 100])
    return f"{low:.{digits}f} to {high:.{digits}f} (median {middle:.{digits}f}, n={len(values)})"
