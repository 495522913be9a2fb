"""Files wherever they lie: in a folder, or in a zip or tar archive.

No name from an archive is ever used as a path, and no link in one is followed.
"""

import bz2
import gzip
import lzma
import shutil
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import groupby
from pathlib import Path
from typing import IO, Any, NamedTuple

EXTENSIONS = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tbz2", ".tbz", ".tar.xz", ".txz")
#: What reading a damaged archive can raise. zipfile has RuntimeError for a password.
DAMAGE = (OSError, EOFError, RuntimeError, ValueError, tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)
SWOLLEN = "would unpack to over 100 times its archive, as no images do"
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_BEST_RATIO, _ALWAYS_ALLOWED = 100, 64 << 20  # images pack by 2 to 10 times
_SHARE_OF_DISK = 0.25  # of what is free: the converted image needs as much again, and there are other workers
_BLOCK = 1 << 20
_LONGEST_GAP = 1 << 18  # blocks of a tar archive in which the next header is looked for: 128 MB
_ZIP_HEADER, _ZIP_UTF8 = struct.Struct("<26xHH"), 0x800  # the lengths of the name and extras that follow it


class Member(NamedTuple):
    """``size`` bytes of ``file``: all of a ``plain`` one, or from ``at`` on.

    There it is a ``block`` as it is, ``packed`` with all of the file, or an entry of a ``zip``. ``entry`` has what
    the zip's directory says of it, so that a series is read without the directory: method, packed size and checksum.
    """

    file: str
    kind: str
    at: int
    size: int
    entry: tuple[int, ...] = ()


def _unpacker(path: Path | str) -> Any:
    with Path(path).open("rb") as stream:
        start = stream.read(6)
    return next((opener for mark, opener in _UNPACKERS.items() if start.startswith(mark)), None)


def _zip_name(entry: zipfile.ZipInfo) -> str:
    """Return an entry's name. macOS and Linux write UTF-8 without saying so, which zipfile takes for code page 437."""
    with suppress(UnicodeError):
        return entry.filename if entry.flag_bits & _ZIP_UTF8 else entry.filename.encode("cp437").decode()
    return entry.filename


def _zip_members(path: Path) -> Iterator[tuple[str, Member, IO[bytes]]]:
    with zipfile.ZipFile(path) as archive:
        faults = []
        for entry in archive.infolist():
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
                facts = entry.compress_type, entry.compress_size, entry.CRC
                yield _zip_name(entry), Member(str(path), "zip", entry.header_offset, entry.file_size, facts), stream
        if faults:
            raise faults[0]


def _tar_members(path: Path) -> Iterator[tuple[str, Member, IO[bytes]]]:
    """List a tar archive beyond a bad header, which tarfile by itself takes for the end without a word."""
    gap, is_sound, is_closed = 0, True, False

    class Entry(tarfile.TarInfo):
        @classmethod
        def fromtarfile(cls, archive: tarfile.TarFile) -> Any:
            nonlocal gap, is_sound, is_closed
            try:
                entry, gap, is_closed = super().fromtarfile(archive), 0, False
            except tarfile.HeaderError as error:
                is_blank = isinstance(error, tarfile.EOFHeaderError)  # type: ignore[attr-defined]
                is_sound &= is_blank or isinstance(error, tarfile.EmptyHeaderError)  # type: ignore[attr-defined]
                is_closed, gap = is_closed or is_blank, gap + 1
                if gap > _LONGEST_GAP:
                    raise EOFError from None
                raise
            return entry

    unpack = _unpacker(path)
    with (
        (unpack or open)(path, "rb") as stream,
        tarfile.open(fileobj=stream, mode="r:", tarinfo=Entry, ignore_zeros=True) as archive,
    ):
        for entry in archive:
            if entry.isreg() and not entry.issparse():
                stream.seek(entry.offset_data)
                yield (
                    entry.name,
                    Member(str(path), "packed" if unpack else "block", entry.offset_data, entry.size),
                    stream,
                )
    if not (is_sound and is_closed):
        raise EOFError


def members_of(path: Path) -> Iterator[tuple[str, Member, IO[bytes]]]:
    """Yield the name and place of each file in an archive, and a stream at its start, to be read forwards only."""
    return _zip_members(path) if path.name.lower().endswith(".zip") else _tar_members(path)


def _zip_entry(stream: IO[bytes], member: Member) -> IO[bytes]:
    entry = zipfile.ZipInfo()
    entry.file_size, entry.compress_type, entry.compress_size, entry.CRC = member.size, *member.entry
    stream.seek(sum(_ZIP_HEADER.unpack(stream.read(_ZIP_HEADER.size).ljust(_ZIP_HEADER.size))), 1)
    return zipfile.ZipExtFile(stream, "r", entry)  # type: ignore[return-value]


def _opened(members: Iterable[Member]) -> Iterator[tuple[Member, IO[bytes]]]:
    for (file, kind), own in groupby(sorted(members), lambda member: member[:2]):
        with ((kind == "packed" and _unpacker(file)) or open)(file, "rb") as stream:
            for member in own:
                stream.seek(member.at)
                yield member, _zip_entry(stream, member) if kind == "zip" else stream


def blocks(stream: IO[bytes], size: int) -> Iterator[bytes]:
    """Read so many bytes, a part at a time."""
    while size:
        if not (block := stream.read(min(size, _BLOCK))):
            raise EOFError("the archive ends early")
        size -= len(block)
        yield block


def allowance(members: Sequence[Member]) -> int:
    """Return the most bytes to which these files can unpack if they are images."""
    packed = sum(Path(file).stat().st_size for file in {member.file for member in members})
    return max(_BEST_RATIO * packed, _ALWAYS_ALLOWED)


def is_plausible(members: Sequence[Member]) -> bool:
    """Tell whether the sizes that an archive gives for these files are within the ``allowance``."""
    return sum(member.size for member in members) <= allowance(members)


def room(folder: Path) -> int:
    """Return the bytes that one scan may take in a folder."""
    return int(_SHARE_OF_DISK * shutil.disk_usage(folder).free)


def lay_out(places: Mapping[Member, Path], folder: Path) -> str | None:
    """Put files in their places in a folder: as links where they are plain. Returns why that failed, if it did."""
    try:
        if not is_plausible(list(places)):
            return SWOLLEN
        if (size := sum(member.size for member in places)) > room(folder):
            return (
                f"has {size / 1e9:.2g} GB, too much for the space that is free for temporary files; choose a --work-dir"
            )
        for member, place in places.items():
            if member.kind == "plain":
                place.symlink_to(member.file)
        for member, stream in _opened(member for member in places if member.kind != "plain"):
            with places[member].open("wb") as target:
                target.writelines(blocks(stream, member.size))
    except DAMAGE as error:  # the libraries' messages can name its files
        return f"its files cannot be read or unpacked ({getattr(error, 'strerror', None) or 'they are damaged'})"
    return None


def spooled(groups: Iterable[Sequence[Member]], spool: Path) -> dict[Member, Member]:
    """Unpack compressed tar archives into one file, as far as there is room, and give the files' new places.

    Such an archive can only be read from its start, which every series of it would otherwise do again.
    """
    chosen: dict[str, list[Sequence[Member]]] = {}
    left = room(spool.parent)
    for group in groups:
        if group[0].kind == "packed" and (size := sum(member.size for member in group)) <= left:
            chosen.setdefault(group[0].file, []).append(group)
            left -= size
    places = {}
    with spool.open("wb") as target:
        for own in chosen.values():
            members = [member for group in own for member in group]
            with suppress(*DAMAGE):  # the series that it touches will tell
                for member, stream in _opened(members if len(own) > 1 and is_plausible(members) else ()):
                    start = target.tell()
                    target.writelines(blocks(stream, member.size))
                    places[member] = Member(str(spool), "block", start, member.size)
    return places
