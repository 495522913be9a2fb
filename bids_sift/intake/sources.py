"""A scan that was found outside BIDS, as the participant level takes it."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bids_sift.dataset.sources import Source
from bids_sift.errors import BadDataError, BidsSiftError, MissingInputError, NoBrainError
from bids_sift.files import digest, file_digest
from bids_sift.intake.conversion import converted
from bids_sift.intake.dicom_series import DicomSeries
from bids_sift.intake.unknown_images import prepare_head
from bids_sift.scans.any_scan import image_fingerprint
from bids_sift.scans.preparation import PreparedScan
from bids_sift.settings import ScanSettings

#: The ``datatype`` of such a scan, and the ``dataset`` in its BIDS URI.
FOLDER, DATASET = "images", "input"
_CONVERTED = {".bvec": "the gradient directions", ".bval": "the b-values", ".nii": "the series"}


@dataclass(frozen=True)
class Found(Source):
    """``relative`` is its ``source`` in scans.tsv, and ``name`` is that made unique and fit for a list.

    ``found_in`` names its ``PATH``, which is also the ``path`` of a DICOM ``series``. Without a ``given_id``, the
    participant is made up. ``companions`` hold the values of which ``path`` is the header.
    """

    found_in: str = ""
    given_id: str = ""
    companions: tuple[Path, ...] = ()
    series: DicomSeries | None = None

    def fields(self) -> dict[str, Any]:
        """What its sidecar says beyond that of any scan."""
        fields = {"FoundIn": self.found_in, "GivenId": self.given_id}
        if series := self.series:
            facts = {"AcquisitionTime": series.acquired, "Scanner": series.scanner}
            fields["Series"] = f"{series.number or 'unnumbered'} {series.description}".strip()
            fields |= {key: value for key, value in facts.items() if value}
        return fields

    def fingerprint(self) -> str:
        """A hash that changes with the content of its files."""
        if self.series:
            return self.series.fingerprint
        with self._named_in_errors(self.path):
            others = filter(None, (*self.companions, self.bval, self.bvec))
            return digest([image_fingerprint(self.path, self.suffix), *map(file_digest, others)])

    def prepare(self, settings: ScanSettings) -> PreparedScan:
        """Mask, describe and align it. A DICOM series is an image only meanwhile."""
        opened = converted(self.series, self.name) if self.series else nullcontext(self.path)
        with opened as image, self._named_in_errors(image):
            prepared = prepare_head(image, self.suffix, settings, (self.bval, self.bvec))
        if self.series:  # the user has never seen the converted files
            for file, words in _CONVERTED.items():
                name = image.with_suffix(file).name
                prepared = replace(prepared, notes=tuple(note.replace(name, words) for note in prepared.notes))
        return prepared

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
        except BidsSiftError:
            raise
        except Exception as error:  # the caller would name it by its path, which for DICOM is the whole export
            raise BadDataError(f"{self.name}: could not be processed ({type(error).__name__}: {error})") from error
