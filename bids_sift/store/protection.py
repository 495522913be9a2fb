"""Keeping an output folder as closed as its inputs, also what earlier releases wrote there.

A participant's outputs follow their own scans, and all else follows the most closed input. Folders are narrowed
before anything is written into them, so their modes also tell a later run, which may lack the dataset, who may read.
"""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from bids_sift.dataset.sources import Source
from bids_sift.files import write_error
from bids_sift.inference.graphs import grouped
from bids_sift.permissions import InputReaders, Readers, readers_of
from bids_sift.store.ownership import participant_files, shared_files


def _narrow(out_dir: Path, paths: Iterable[Path], readers: Readers) -> None:
    """Narrow these and the folders that lead to them, from the top down."""
    places = {out_dir / place for path in paths for own in [path.relative_to(out_dir)] for place in (own, *own.parents)}
    for place in sorted(places - {out_dir}):
        readers.narrow(place)


def _made(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise write_error(folder, error) from error
    return folder


def protect_participant(out_dir: Path, name: str, readers: Readers) -> None:
    """Narrow a participant's outputs and their folder, which is made if need be."""
    if not readers.everybody:
        _narrow(out_dir, [_made(out_dir / name), *participant_files(out_dir, name)], readers)


@contextmanager
def protected(source: Source, out_dir: Path) -> Iterator[None]:
    """Narrow a participant's outputs before and after a scan is written. Outside BIDS, their folder has the mode."""
    inputs = [out_dir / source.participant, *(source.inputs() if source.is_declared else [source.path])]
    protect_participant(out_dir, source.participant, readers := readers_of(inputs, out_dir))
    yield
    protect_participant(out_dir, source.participant, readers)


def protect_sources(out_dir: Path, sources: Iterable[Source], common: Iterable[Path | None]) -> Readers:
    """Narrow the outputs of each participant to their sources and to the ``common`` inputs. Returns who reads all."""
    inputs = InputReaders(out_dir)
    everyones = of_common = inputs.of(common)
    for name, own in grouped(sources, lambda source: source.participant).items():
        protect_participant(
            out_dir, name, readers := of_common & inputs.of(p for source in own for p in source.inputs())
        )
        everyones &= readers
    return everyones


def protect_shared(out_dir: Path, readers: Readers, group: bool = False) -> None:
    """Narrow the outputs that are no single participant's. For the ``group`` level, make its folder first.

    The output folder itself is narrowed only if nothing else is in it, as it may be one that others use too.
    """
    if readers.everybody or not (group or out_dir.is_dir()):
        return
    paths = [*([_made(out_dir / "group")] if group else []), *shared_files(out_dir)]
    _narrow(out_dir, paths, readers)
    ours = {path.relative_to(out_dir).parts[0] for path in paths}
    others = (name for name in os.listdir(out_dir) if name not in ours)  # noqa: PTH208 (there may be 100,000)
    if all(
        name in ("group", ".spare") or name.startswith(("sub-", ".partial-", ".bids_sift-work-")) for name in others
    ):
        readers.narrow(out_dir.resolve())
