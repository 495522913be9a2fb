"""Files wherever they lie: in a folder, or in a zip or tar archive.

No name from an archive is ever used as a path, and no link in one is followed.
"""

import bz2
import gzip
import lzma
import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import groupby
from pathlib import Path
from typing import IO, Any, NamedTuple

EXTENSIONS = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tbz2", ".tbz", ".tar.xz", ".txz")
#: What reading a damaged archive can raise. zipfile has RuntimeError for a password.
DAMAGE = (OSError, EOFError, RuntimeError, ValueError, tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_BEST_RATIO, _ALWAYS_ALLOWED = 100, 64 << 20  # images pack by 2 to 10 times
_SHARE_OF_DISK = 0.25  # of what is free: the converted image needs as much again, and there are other workers
_BLOCK = 1 << 20


class Member(NamedTuple):
    """``size`` bytes of ``file``: all of a ``plain`` one, entry ``at`` of a ``zip``, or from ``at`` on.

    The last holds for a ``block`` of a file as it is, and for a ``packed`` one once it is unpacked.
    """

    file: str
    kind: str
    at: int
    size: int


def _unpacker(path: Path | str) -> Any:
    with Path(path).open("rb") as stream:
        start = stream.read(6)
    return next((opener for mark, opener in _UNPACKERS.items() if start.startswith(mark)), None)


def _zip_members(path: Path) -> Iterator[tuple[str, Member, IO[bytes]]]:
    with zipfile.ZipFile(path) as archive:
        faults = []
        for number, entry in enumerate(archive.infolist()):
            if entry.is_dir():
                continue
            if entry.flag_bits & 1:
                raise ValueError("it has a password")
            if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # zipfile bounds no other
                raise ValueError("it is packed by an unusual method")
            try:
                stream = archive.open(entry)
            except DAMAGE as error:
                faults.append(error)
                continue
            with stream:
                yield entry.filename, Member(str(path), "zip", number, entry.file_size), stream
        if faults:
            raise faults[0]


def _tar_members(path: Path) -> Iterator[tuple[str, Member, IO[bytes]]]:
    unpack = _unpacker(path)
    with (unpack or open)(path, "rb") as stream, tarfile.open(fileobj=stream, mode="r:") as archive:
        for entry in archive:
            if entry.isreg() and not entry.issparse():
                stream.seek(entry.offset_data)
                yield (
                    entry.name,
                    Member(str(path), "packed" if unpack else "block", entry.offset_data, entry.size),
                    stream,
                )


def members_of(path: Path) -> Iterator[tuple[str, Member, IO[bytes]]]:
    """Each file of an archive: its name, its place, and a stream at its start, to be read forwards and no further."""
    return _zip_members(path) if path.name.lower().endswith(".zip") else _tar_members(path)


def _opened(members: Iterable[Member]) -> Iterator[tuple[Member, IO[bytes]]]:
    for (file, kind), own in groupby(sorted(members), lambda member: member[:2]):
        if kind == "zip":
            with zipfile.ZipFile(file) as archive:
                for member in own:
                    with archive.open(archive.infolist()[member.at]) as stream:
                        yield member, stream
            continue
        with ((kind == "packed" and _unpacker(file)) or open)(file, "rb") as stream:
            for member in own:
                stream.seek(member.at)
                yield member, stream


def _copy(source: IO[bytes], target: IO[bytes], size: int) -> None:
    while size:
        if not (block := source.read(min(size, _BLOCK))):
            raise EOFError("the archive ends early")
        size -= target.write(block)


def _is_plausible(members: Sequence[Member]) -> bool:
    packed = sum(Path(file).stat().st_size for file in {member.file for member in members})
    return sum(member.size for member in members) <= max(_BEST_RATIO * packed, _ALWAYS_ALLOWED)


def _room(folder: Path) -> float:
    return _SHARE_OF_DISK * shutil.disk_usage(folder).free


def obstacle(members: Sequence[Member], folder: Path) -> str | None:
    """Why these files must not be laid out and converted in a folder, if that is so."""
    size = f"{sum(member.size for member in members) / 1e9:.2g} GB"
    if not _is_plausible(members):
        return f"would unpack to {size}, over {_BEST_RATIO} times its archive, as no images do"
    if sum(member.size for member in members) > _room(folder):
        return f"has {size}, too much for the space that is free for temporary files; choose a --work-dir"
    return None


def lay_out(members: Sequence[Member], folder: Path) -> None:
    """Put the files in a folder under numbers: as links where they are plain, and otherwise unpacked."""
    numbers = {member: number for number, member in enumerate(members)}
    for member in members:
        if member.kind == "plain":
            (folder / f"{numbers[member]:06d}.dcm").symlink_to(member.file)
    for member, stream in _opened(member for member in members if member.kind != "plain"):
        with (folder / f"{numbers[member]:06d}.dcm").open("wb") as target:
            _copy(stream, target, member.size)


def spooled(groups: Iterable[Sequence[Member]], spool: Path) -> dict[Member, Member]:
    """Unpack compressed tar archives into one file, as far as there is room, and give the files' new places.

    Such an archive can only be read from its start, which every series of it would otherwise do again.
    """
    chosen: dict[str, list[Sequence[Member]]] = {}
    room = _room(spool.parent)
    for group in groups:
        if group[0].kind == "packed" and (size := sum(member.size for member in group)) <= room:
            chosen.setdefault(group[0].file, []).append(group)
            room -= size
    places = {}
    with spool.open("wb") as target:
        for own in chosen.values():
            members = [member for group in own for member in group]
            with suppress(*DAMAGE):  # the series that it touches will tell
                for member, stream in _opened(members if len(own) > 1 and _is_plausible(members) else ()):
                    start = target.tell()
                    _copy(stream, target, member.size)
                    places[member] = Member(str(spool), "block", start, member.size)
    return places
