"""The files that the steps of one run hand each other in its work folder. Nothing else may be read this way."""

import mmap
import pickle
from contextlib import chdir
from pathlib import Path
from typing import Any

from bids_sift.files import atomic_path

_MAPPED_FROM = 1 << 20  # bytes of an array
_ALIGNMENT = 64


def hand_over(content: Any, path: Path) -> None:
    """Large arrays follow the pickle as they are, so that the workers of one machine share their memory."""
    buffers: list[memoryview] = []

    def is_small(buffer: pickle.PickleBuffer) -> bool:
        if large := buffer.raw().nbytes >= _MAPPED_FROM:
            buffers.append(buffer.raw())
        return not large

    pickled = pickle.dumps(content, pickle.HIGHEST_PROTOCOL, buffer_callback=is_small)
    with atomic_path(path) as partial, partial.open("wb") as stream:
        parts = [memoryview(pickled), *buffers]
        pickle.dump([len(part) for part in parts], stream)
        for part in parts:
            stream.write(bytes(-stream.tell() % _ALIGNMENT))
            stream.write(part)


def call_handed(path: Path) -> None:
    """The file has a working folder and a function. Call it there, and hand over its ``.result`` beside the file."""
    directory, function = take_over(path)
    with chdir(directory):
        hand_over(function(), path.with_suffix(".result"))


def take_over(path: Path, mapped: bool = True) -> Any:
    """Read what ``hand_over`` wrote. What is to outlive the work folder must not be ``mapped``."""
    with path.open("rb") as stream:
        sizes, start, parts = pickle.load(stream), stream.tell(), []
        content = memoryview(mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_COPY))
    content = content if mapped else memoryview(bytearray(content))
    for size in sizes:
        start += -start % _ALIGNMENT
        parts.append(content[start : start + size])
        start += size
    return pickle.loads(parts[0], buffers=parts[1:])
