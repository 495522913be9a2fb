"""Which DICOM files make one image. UIDs cannot be trusted to say: exports give each file its own, or two series one.

So files of one patient, day and series number are put together by their instance numbers and their places.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bids_sift.intake.archives import Member
from bids_sift.intake.dicom_headers import Header
from bids_sift.scans.voxels import MIN_AXIS, MOST_CHANNELS

_OFF_LINE_MM, _SAME_COSINE = 1.0, 0.01
_DECIMAL = re.compile(rb"[-+]?\d*\.?\d+(?:[eE][-+]?\d\d?)?")


class Slice(NamedTuple):
    """One file, with the raw values that place it. It is a whole volume if it is enhanced or a mosaic.

    Files with the same patient's name, times and description share one ``header``.
    """

    folder: str
    member: Member
    header: Header
    mark: int
    sample: int
    study_uid: bytes
    series_uid: bytes
    uid: bytes
    kind: bytes
    echo: bytes
    number: bytes
    position: bytes
    orientation: bytes
    b_value: bytes
    acquisition: bytes
    time: bytes


@dataclass
class Stack:
    """Files that are meant as one image. Without ``is_numbered``, their instance numbers tell nothing."""

    slices: list[Slice]
    is_numbered: bool

    @cached_property
    def slots(self) -> dict[tuple[bytes, ...], list[Slice]]:
        """The files by their turn in the series. In a sound one, each has its own."""
        return _grouped(self.slices, lambda s: (s.kind, s.echo, s.number if self.is_numbered else s.position))

    @property
    def places(self) -> int:
        """The number of slices in space; 0 for enhanced files, which keep theirs inside."""
        return len({own.position for own in self.slices} - {b""})

    @property
    def repeats(self) -> int:
        """How often a slice was acquired."""
        return max(Counter((s.kind, s.echo, s.position) for s in self.slices if s.position).values(), default=1)

    @property
    def is_volume(self) -> bool:
        """Whether there is enough of it for a 3D image."""
        kind = self.slices[0].kind  # which reports lack
        return self.places >= MIN_AXIS or b"MOSAIC" in kind or bool(kind and not self.places)

    @property
    def is_mixed(self) -> bool:
        """Whether files take the same turn, and are not one slice at several times."""
        return len(self.slots) >= MIN_AXIS and any(
            len({s.position for s in own}) > 1 or len({(s.acquisition, s.time, s.b_value) for s in own}) < len(own)
            for own in self.slots.values()
            if len(own) > 1
        )

    @property
    def has_many_uids(self) -> bool:
        """Whether the UIDs would split it."""
        return len({(own.study_uid, own.series_uid) for own in self.slices}) > 1

    def take(self, other: "Stack") -> None:
        """Add the files that it lacks."""
        for slot, own in other.slots.items():
            if self.slots.setdefault(slot, own) is own:
                self.slices += own


def _grouped(slices: Iterable[Slice], key: Callable[[Slice], Hashable]) -> dict:
    groups = defaultdict(list)
    for own in slices:
        groups[key(own)].append(own)
    return dict(groups)


def _numbers(text: bytes, count: int) -> np.ndarray:
    return np.array([*map(float, _DECIMAL.findall(text)), *[0.0] * count][:count])


def _is_one_block(slices: Sequence[Slice]) -> bool:
    """Tell whether slices are parallel and lie along one line."""
    cosines = np.array([_numbers(text, 6) for text in {own.orientation for own in slices}])
    points = np.array([_numbers(text, 3) for text in {own.position for own in slices}])
    points -= points.mean(axis=0)
    along = np.linalg.svd(points, full_matrices=False)[2][0]
    is_straight = np.abs(points - np.outer(points @ along, along)).max() < _OFF_LINE_MM
    return bool(is_straight and np.ptp(cosines, axis=0).max() < _SAME_COSINE)


def _block_of(own: Slice) -> Hashable:
    """Return what the slices of one block share: their axes, and their corner as seen from above."""
    cosines = _numbers(own.orientation, 6)
    return *cosines.round(2), *(cosines.reshape(2, 3) @ _numbers(own.position, 3)).round()


def _once(slices: Iterable[Slice]) -> list[Slice]:
    """Drop the files that a folder has twice, even if they differ in fields that place nothing."""
    return [own[0] for own in _grouped(slices, lambda s: s[s._fields.index("sample") :]).values()]


def _untangled(stack: Stack) -> list[Stack]:
    """Part several series that pass for one, if something that they record tells them apart."""
    ways: list[tuple[Callable[[Slice], Hashable], int]] = [(lambda s: s.header, MOST_CHANNELS)]
    if len(stack.slots) < len(stack.slices):
        ways += [(lambda s: s.folder, len(stack.slices)), (_block_of, MOST_CHANNELS), (lambda s: s.acquisition, 2)]
        ways += [(lambda s: s.member, 2)] * (not stack.places)
    for key, most in ways:
        parts = [Stack(own, stack.is_numbered) for own in _grouped(stack.slices, key).values()]
        if 1 < len(parts) <= most and all(part.is_volume for part in parts):
            return [own for part in parts for own in _untangled(part)]
    return [stack]


def _overlap(first: Stack, other: Stack) -> int | None:
    """Count the files that two folders share, if they hold parts of one series. Two whole copies are two scans."""
    shared = [(first.slots[slot][0], own[0]) for slot, own in other.slots.items() if slot in first.slots]
    is_seam = 2 * len(shared) < min(len(first.slots), len(other.slots))  # where an export was resumed
    is_same = all((a.uid, a.position) == (b.uid, b.position) and (is_seam or a.sample == b.sample) for a, b in shared)
    if not is_same or len(shared) == len(first.slots) == len(other.slots):
        return None
    ends = [stack.slices[end] for stack in (first, other) for end in (0, -1)]
    return len(shared) if ends[0].header is ends[2].header and _is_one_block(ends) else None


def _joined(parts: Iterable[Stack]) -> list[Stack]:
    """Join the parts of a series that lie in several folders."""
    whole: list[Stack] = []
    for part in parts:
        fits = [(shared, n) for n, first in enumerate(whole) if (shared := _overlap(first, part)) is not None]
        if fits:
            whole[min(fits)[1]].take(part)
        else:
            whole.append(part)
    return whole


def _restacked(stacks: Sequence[Stack]) -> list[Stack]:
    """Stack single slices that have UIDs of their own, wherever they make a block."""
    found, loose = list[Stack](), defaultdict(list)
    for stack in stacks:
        first = stack.slices[0]
        if stack.places == 1 and (not stack.is_volume or len(stack.slices) == 1):
            loose[first.header.raw("PatientName", "SeriesDescription")].append(stack)
        else:
            found.append(stack)
    for singles in loose.values():
        whole = Stack([own for stack in singles for own in stack.slices], singles[0].is_numbered)
        parts = _untangled(whole) if whole.is_volume else []
        is_sound = parts and all(part.is_mixed or _is_one_block(part.slices) for part in parts)
        found += parts if is_sound else singles
    return found


def stacks_of(slices: Sequence[Slice]) -> list[Stack]:
    """Sort the files of one patient, day and series number into images."""
    numbers = {own.number for own in slices}
    is_numbered = len(numbers) > 1 and b"" not in numbers
    stacks = []
    for series in _grouped(slices, lambda s: (s.study_uid, s.series_uid)).values():
        folders = sorted(_grouped(series, lambda s: s.folder).items(), key=lambda item: item[0])
        stacks += _joined(part for _, own in folders for part in _untangled(Stack(_once(own), is_numbered)))
    return _restacked(stacks)
