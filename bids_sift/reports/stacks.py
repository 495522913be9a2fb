"""Stacks of slices for the report's viewer: JPEG strips of frames, the same places in every scan of a comparison."""

import functools
import io
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass

import numpy as np
from PIL import Image

from bids_sift import __version__
from bids_sift.errors import BidsSiftError
from bids_sift.files import digest
from bids_sift.keypoints.volume import Volume, resampled
from bids_sift.reports.pages import data_uri
from bids_sift.reports.slices import CENTRE, HEIGHT, PLANES
from bids_sift.reports.volume_slices import registered_strips
from bids_sift.settings import ECHO_PLANAR
from bids_sift.similarity.edges.comparison import compare_edges
from bids_sift.similarity.edges.likeness import Likeness
from bids_sift.store.stored_scans import StoredScan

#: Of the stored picture, the frames that have one shape. Registered frames have it too.
STORED_FRAMES, FRAME_WIDTH = 3, PLANES[0].width
_FIELD_MM = 195.0
_LOWEST_MM, _HIGHEST_MM = -12.0, 58.0


@dataclass(frozen=True)
class Detail:
    """The number of slices, their height in pixels, and the JPEG quality."""

    slices: int
    height: int
    quality: int


def detail_for(n_cases: int) -> Detail:
    """Less for each case as they grow in number, so that the page stays small."""
    return Detail(15, 156, 80) if n_cases <= 12 else Detail(9, 130, 70) if n_cases <= 60 else Detail(5, 104, 60)


@dataclass(frozen=True)
class Stacks:
    """Numbers in ``Album.pictures``, or None for a picture that is not at hand."""

    pictures: list[int | None]
    frames: int
    registered: bool


class Album:
    """The page's pictures, as data URIs. ``size`` is their total length.

    ``drawn`` has the registered ones by a hash of their sources, as a later album takes them for ``earlier``.
    """

    def __init__(
        self,
        stored_scans: Sequence[StoredScan],
        detail: Detail,
        use_likeness: bool = True,
        earlier: Mapping[str, bytes] | None = None,
    ) -> None:
        self._earlier, self.drawn = earlier or {}, dict[str, bytes]()
        self.stored_scans, self.detail, self.use_likeness = stored_scans, detail, use_likeness
        self.pictures: list[str] = []
        self.size = 0
        self.stored = functools.cache(self._stored)
        self._likeness = functools.lru_cache(maxsize=8)(self._read_likeness)

    def _read_likeness(self, number: int) -> Likeness | None:
        try:
            return self.stored_scans[number].likeness() if self.use_likeness else None
        except BidsSiftError:
            return None

    def _add(self, jpeg: bytes) -> int:
        self.pictures.append(data_uri(jpeg, "jpeg"))
        self.size += len(self.pictures[-1])
        return len(self.pictures) - 1

    def _encode(self, image: Image.Image) -> bytes:
        stream = io.BytesIO()
        image.save(stream, "JPEG", quality=self.detail.quality, optimize=True)
        return stream.getvalue()

    def _stored(self, number: int) -> int | None:
        """The participant level's picture, which lies in the atlas."""
        try:
            with Image.open(self.stored_scans[number].files.figure("slices")) as whole:
                image = whole.crop((0, 0, STORED_FRAMES * FRAME_WIDTH, HEIGHT))
        except OSError:
            return None
        height = self.detail.height * 4 // 3 // 13 * 13  # the frames stay a whole number of pixels wide
        return self._add(self._encode(image.resize((image.width * height // HEIGHT, height), Image.Resampling.LANCZOS)))

    def _slices(self, brain: Volume, to_atlas: np.ndarray) -> bytes:
        """Axial slices from below upwards, with the person's left on the left."""
        height, slices = self.detail.height, self.detail.slices
        width, step = height * FRAME_WIDTH // HEIGHT, _FIELD_MM / height
        grid = np.diag([step, -step, (_HIGHEST_MM - _LOWEST_MM) / (slices - 1), 1])
        grid[:3, 3] = CENTRE[0] - step * (width - 1) / 2, CENTRE[1] + step * (height - 1) / 2, _LOWEST_MM
        moved = Volume(np.asfortranarray(brain.data, np.float32), to_atlas @ brain.affine)
        strip = resampled(moved, (width, height, slices), grid).data.transpose(1, 2, 0).reshape(height, -1)
        # The brain's own range fills most of the greys. Black is kept for what lies outside, as the viewer needs.
        dark, white = np.percentile(strip[strip > 0], [12, 99.5]) if strip.any() else (1, 2)
        return self._encode(Image.fromarray(np.interp(strip, [0, dark, white], [0, 55, 245]).astype(np.uint8)))

    def _as_volumes(self, numbers: Sequence[int]) -> list[bytes] | None:
        shape = self.detail.height * FRAME_WIDTH // HEIGHT, self.detail.height, self.detail.slices
        try:
            strips = registered_strips([self.stored_scans[number].description() for number in numbers], shape)
        except BidsSiftError:
            return None
        return [self._encode(strip) for strip in strips] if strips else None

    def _registered(self, subject: int, others: Sequence[tuple[int, bool]]) -> list[bytes] | None:
        own, theirs = self._likeness(subject), [self._likeness(number) for number, _ in others]
        if own is None or None in theirs:
            return self._as_volumes([subject, *(number for number, _ in others)]) if self.use_likeness else None
        strips = [self._slices(own.brain, own.to_atlas)]
        for (number, mirrored), other in zip(others, filter(None, theirs), strict=True):
            distorted = any(self.stored_scans[n].scan.contrast in ECHO_PLANAR for n in (subject, number))
            match = compare_edges(own, other, distorted=distorted)
            strips.append(self._slices(other.brain, own.to_atlas @ (match.mirror_matrix if mirrored else match.matrix)))
        return strips

    def stacks(self, subject: int, others: Sequence[tuple[int, bool]]) -> Stacks:
        """A scan, and others registered to it, mirrored where their flag says so. Without likenesses, as stored."""
        shown = [(subject, False), *others]
        sources = [
            (own.likeness_digest or own.volume_digest, own.scan.contrast, flag)
            for own, flag in ((self.stored_scans[n], flag) for n, flag in shown)
        ]
        keys = [digest([__version__, astuple(self.detail), sources, place]) for place in range(len(shown))]
        known = self.use_likeness and all(key in self._earlier for key in keys)
        strips = [self._earlier[key] for key in keys] if known else self._registered(subject, others)
        if strips is None:
            return Stacks([self.stored(number) for number, _ in shown], STORED_FRAMES, False)
        self.drawn.update(zip(keys, strips, strict=True))
        return Stacks(list(map(self._add, strips)), self.detail.slices, True)
