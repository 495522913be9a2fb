"""Inputs that take minutes to make, kept in a folder so that the next run of a benchmark starts at once."""

import argparse
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.common import scans_of, scratch
from benchmarks.real import versions_in_atlas
from bids_sift.keypoints.formats import save_keypoints


def absolute(text: str) -> Path:
    """A path that stays right in another working folder."""
    return Path(text).absolute()


def keeping_parser(description: str | None) -> argparse.ArgumentParser:
    """The arguments of a benchmark that can keep its inputs."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=absolute, help="the folder of real scans")
    parser.add_argument("--keep", type=absolute, help="a folder in which generated inputs are kept, and found again")
    return parser


@contextmanager
def workshop(keep: Path | None) -> Iterator[Path]:
    """The folder given by ``--keep``, or else a temporary one."""
    with scratch() as temporary:
        (keep or temporary).mkdir(parents=True, exist_ok=True)
        yield keep or temporary


def made_once(folder: Path, make: Callable[[Path], object]) -> Path:
    """Have ``make`` fill a folder, unless an earlier run has finished doing so."""
    if not folder.is_dir():
        partial = folder.with_name(f"{folder.name}.partial")
        shutil.rmtree(partial, ignore_errors=True)
        partial.mkdir()
        make(partial)
        partial.rename(folder)
    return folder


def real_keypoints(dataset: Path, folder: Path) -> list[Path]:
    """Files ``SCAN-VERSION.npz`` with the ``versions_in_atlas`` of a dataset's scans."""

    def make(partial: Path) -> None:
        for scan, versions in enumerate(versions_in_atlas(scans_of(dataset))):
            for version, keypoints in enumerate(versions):
                save_keypoints(keypoints, partial / f"{scan:03d}-{version}.npz")

    return sorted(made_once(folder / f"keypoints-{dataset.name}", make).glob("*.npz"))
