"""The kinds of ``Source`` that are found outside BIDS: a plain file, and a DICOM series."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar

from bids_sift.dataset.sources import Source
from bids_sift.errors import BadDataError, MissingInputError, NoBrainError
from bids_sift.files import digest, file_digest
from bids_sift.intake import archives
from bids_sift.intake.conversion import converted, converter, images_beside, warnings_on
from bids_sift.intake.dicom_kinds import UNKNOWN
from bids_sift.intake.dicom_series import DicomSeries
from bids_sift.intake.extraction import Part
from bids_sift.intake.image_copies import channel_file
from bids_sift.intake.image_files import companions, most_channels
from bids_sift.intake.privacy import scrubbed
from bids_sift.scans.series import series_size

#: The ``datatype`` of such a scan. It lies in no dataset, so its sidecar names it by no BIDS URI.
FOLDER = "images"
_CONVERTED = {".bvec": "the gradient directions", ".bval": "the b-values", ".nii": "the series"}


@dataclass(frozen=True, kw_only=True)
class Found(Source):
    """What these kinds share. ``relative`` is its ``source`` in scans.tsv, and ``name`` is that made unique.

    ``found_in`` names its ``PATH``. Without a ``given_id``, the participant is made up.
    ``plain_name`` stands for a name with odd characters in the ids of cases. ``pseudonyms`` replace
    the patients' names in its path. ``scratch`` is where to unpack it; by default, among the system's temporary files.
    """

    found_in: str
    given_id: str
    plain_name: str = ""
    pseudonyms: Mapping[str, str] = field(repr=False, compare=False)
    scratch: Path | None = None
    is_declared: ClassVar[bool] = False

    @property
    def label(self) -> str:
        return self.name

    def origin(self) -> dict[str, Any]:
        fields = {"Sources": [self.relative], "FoundIn": self.found_in, "GivenId": self.given_id}
        return super().origin() | fields | ({"PlainName": self.plain_name} if self.plain_name else {})

    def reworded(self, text: str) -> str:
        return scrubbed(text, self.pseudonyms)

    @contextmanager
    def _named_in_errors(self, image: Path) -> Iterator[None]:
        """Call an image by the scan's name, since many folders may have a file of its own name."""
        try:
            yield
        except NoBrainError:
            raise
        except (BadDataError, MissingInputError) as error:
            message = str(error).replace(str(image), self.name).replace(f"{image.parent}/", "")
            raise type(error)(message if self.name in message else f"{self.name}: {message}") from None


@dataclass(frozen=True, kw_only=True)
class PlainFile(Found):
    """An image file, or a ``part`` of one. Its values may be in another file, of which ``path`` is the header."""

    part: Part | None = None

    @contextmanager
    def opened(self) -> Iterator[Path]:
        whole = self.part.opened(self.path, self.scratch) if self.part else nullcontext(self.path)
        with self._named_in_errors(self.path), whole as image, self._named_in_errors(image):
            yield image

    def fingerprint(self, of_image: Callable[[Path, str], str]) -> str:
        with self._named_in_errors(path := self.path):
            if self.part:
                return self.part.fingerprint(path)
            others = filter(None, (*companions(path), self.bval, self.bvec))
            return digest([of_image(path, self.suffix), *map(file_digest, others)])


@dataclass(frozen=True, kw_only=True)
class Channel(PlainFile):
    """One of the few volumes of a file, counted from 1. Each may be another contrast, and so another person."""

    channel: int

    @contextmanager
    def opened(self) -> Iterator[Path]:
        with (
            super().opened() as path,
            channel_file(path, self.channel, self.scratch) as image,
            self._named_in_errors(image),
        ):
            yield image

    def fingerprint(self, of_image: Callable[[Path, str], str]) -> str:
        return digest([self.channel, super().fingerprint(lambda path, suffix: file_digest(path))])

    def origin(self) -> dict[str, Any]:
        return super().origin() | {"Channel": self.channel}


def in_channels(source: Found) -> list[Found]:
    """Split a file of a few volumes into its channels. A file of more is a series, whatever its name."""
    if not isinstance(source, PlainFile) or (most := most_channels(source.path.name, source.suffix)) == 1:
        return [source]
    if (count := source.part.volumes if source.part else series_size(source.path)[1]) < 2:
        return [source]
    if count > most:
        return [replace(source, suffix="epi")]
    fields: dict[str, Any] = vars(source) | {"suffix": source.suffix if source.suffix == "epi" else UNKNOWN}
    return [
        replace(Channel(**fields, channel=n), name=f"{source.name}#{n}", plain_name="") for n in range(1, count + 1)
    ]


@dataclass(frozen=True, kw_only=True)
class DicomSource(Found):
    """A DICOM series, which is an image only while it is open. ``path`` is the ``PATH`` that holds it."""

    series: DicomSeries

    @contextmanager
    def opened(self) -> Iterator[Path]:
        with converted(self.series, self.name, self.scratch) as image, self._named_in_errors(image):
            yield image

    def fingerprint(self, of_image: Callable[[Path, str], str]) -> str:
        return self.series.fingerprint

    def inputs(self) -> list[Path]:
        return [self.path, *map(Path, {member.file for member in self.series.members})]

    def origin(self) -> dict[str, Any]:
        return super().origin() | {"Series": f"{self.series.number or 'unnumbered'} {self.series.description}".strip()}

    def header_values(self) -> Mapping[str, Any]:
        return self.series.header_values

    def recorded(self, values: Mapping[str, Any]) -> dict[str, Any]:
        facts = {"AcquisitionTime": self.series.acquired, "Scanner": self.series.scanner}
        return {key: value for key, value in facts.items() if value}

    def reworded(self, text: str) -> str:
        return super().reworded(re.sub(r"series\w*(\.nii|\.bval|\.bvec)", lambda found: _CONVERTED[found[1]], text))

    def remarks(self, image: Path) -> list[str]:
        return warnings_on(image)

    def images_of(self, image: Path) -> list[Path]:
        return [image, *images_beside(image)]


def staged(sources: Sequence[Found], scratch: Path, is_wanted: Callable[[Source], bool]) -> list[Found]:
    """Give the sources a folder to be unpacked in, and the wanted ones quick access to their files in archives."""
    fields = {own.name: "series" if isinstance(own, DicomSource) else "part" for own in sources}
    todo = {own.name: held for own in sources if (held := getattr(own, fields[own.name])) and is_wanted(own)}
    if any(isinstance(held, DicomSeries) for held in todo.values()):
        converter()  # fail once, and not for every series
    places = archives.spooled((held.members for held in todo.values() if held.members), scratch / "unpacked")
    for name, held in todo.items():
        todo[name] = replace(held, members=tuple(places.get(own, own) for own in held.members))
    changes = {name: {fields[name]: held} for name, held in todo.items()}
    return [replace(own, scratch=scratch, **changes.get(own.name, {})) for own in sources]
