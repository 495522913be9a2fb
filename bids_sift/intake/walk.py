"""One pass over a ``PATH``: its image files, its DICOM series, its BIDS datasets, and what cannot be read."""

import io
import json
import os
import re
import zipfile
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

from bids_sift import reasons
from bids_sift.dataset.scan_tree import DEEPEST
from bids_sift.errors import BidsSiftError
from bids_sift.files import fetch_advice, read_json
from bids_sift.intake import archives
from bids_sift.intake.archives import Member
from bids_sift.intake.dicom_headers import UnreadableError, quietly, read_header
from bids_sift.intake.dicom_series import DicomSeries, Sorter
from bids_sift.intake.extraction import PackedImage, PackedImages
from bids_sift.intake.image_files import companions, stem_of
from bids_sift.intake.privacy import NAMELESS, Patient, Redactor
from bids_sift.keypoints.formats import is_keypoint_file
from bids_sift.reasons import Reason
from bids_sift.scans.images import other_half
from bids_sift.scans.voxels import MIN_AXIS

_DESCRIPTION = "dataset_description.json"
_DICOM_NAMES = (".dcm", ".dcm.gz", ".ima", ".ima.gz", ".dicom")
_LARGEST_SLICE, _LARGEST_SIDECAR = 1 << 26, 1 << 20  # bytes
_OF_PATIENT = ("PatientName", "PatientBirthDate", "PatientID", "StudyDate", "SeriesDescription")
_MANY_PICTURES = 20
_NOT_OPENED = (
    *(".7z", ".rar", ".zst", ".par", ".brik", ".brik.gz", ".gipl", ".gipl.gz"),
    *(".npy.gz", ".h5.gz", ".mat.gz", ".mgh.gz", ".hdf", ".he5", ".mdb"),
    *(".safetensors", ".tfrecord", ".tfrecords", ".b2nd", ".zarr"),
)
_HEADLESS = (".img", ".img.gz", ".img.bz2")
_PICKLES = (".pt", ".pth", ".pkl", ".pickle", ".pkl.gz", ".joblib")
_PICTURES = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff")


@dataclass
class Contents:
    """What a ``PATH`` holds. Names begin with its label.

    ``unread`` has a reason for each name. Of the ``images``, those in an archive have its path, and are ``packed``.
    """

    images: dict[str, Path] = field(default_factory=dict)
    packed: dict[str, PackedImage] = field(default_factory=dict)
    datasets: dict[str, Path] = field(default_factory=dict)
    series: list[DicomSeries] = field(default_factory=list)
    unread: dict[str, Reason] = field(default_factory=dict)


def _is_hidden(name: str) -> bool:
    """Version control, and what macOS adds. A hidden image is still an image."""
    return name == "__MACOSX" or name.startswith("._") or (name.startswith(".") and not stem_of(name))


def _kind_of_folder(folder: Path, names: Collection[str]) -> str:
    """``output`` of this program, a raw ``bids`` dataset, or ``plain``."""
    if _DESCRIPTION not in names:
        return "plain"
    with suppress(BidsSiftError, AttributeError, TypeError):
        description = read_json(folder / _DESCRIPTION)
        if any(maker.get("Name") == "bids_sift" for maker in description.get("GeneratedBy", ())):
            return "output"
        if description.get("DatasetType") == "derivative":
            return "plain"
    return "bids" if any(any(folder.glob(f"sub-*/{'*/' * depth}sub-*.nii*")) for depth in range(5)) else "plain"


def _unfetched(path: str) -> str | None:
    """What to do, if a file only stands for content that DataLad, git-annex or Git LFS have not fetched."""
    if not (file := Path(path)).exists():
        return "fetch its content (in DataLad: datalad get)" if file.is_symlink() else None
    with suppress(OSError):
        if file.is_file():
            with file.open("rb") as stream:
                return fetch_advice(stream.read(64))
    return None


def _holds_no_image(path: Path) -> bool:
    """Tell keypoints, and the matrices that FSL and ANTs call ``.mat``, from the arrays that share their extensions."""
    with suppress(OSError):
        if path.suffix.lower() == ".mat" and path.is_file() and not _unfetched(str(path)):
            with path.open("rb") as stream:
                start = stream.read(1024)
            return not start.startswith((b"MATLAB", b"#")) and (len(start) < 1024 or b"\0" not in start)  # Octave has #
    return path.suffix.lower() == ".npz" and zipfile.is_zipfile(path) and is_keypoint_file(path)


def _picture_stacks(pictures: Counter[tuple[str, str]]) -> dict[str, Reason]:
    """Find the pictures that may be slices: a few with numbered names, many in a folder, or a TIFF, which has pages."""
    totals: Counter[str] = Counter()
    stacks: Counter[str] = Counter()
    for (folder, pattern), number in pictures.items():
        totals[name := f"{folder}/*{Path(pattern).suffix}" if folder else pattern] += number
        stacks[name] += number * (number >= MIN_AXIS or pattern.lower().endswith((".tif", ".tiff")))
    counts = {name: total if total >= _MANY_PICTURES else stacks[name] for name, total in totals.items()}
    return {name: reasons.PICTURE_STACK.about(f"{number:,}") for name, number in counts.items() if number}


class _Walker:
    def __init__(self, redactor: Redactor, skipped: Collection[str]) -> None:
        self.found, self.sorter, self.seen = Contents(), Sorter(redactor), set(skipped)
        self.redactor, self.packed = redactor, PackedImages()
        self.gaps: dict[int, bytes] = {}
        self.damaged: Counter[str] = Counter()  # by folder, since DICOM files are often named after the patient
        self.pictures: Counter[tuple[str, str]] = Counter()  # by folder, and by name without its numbers

    def folder(self, path: Path, name: str, depth: int = 0) -> None:
        """Links are followed, to each folder once."""
        self.seen.add(os.path.realpath(path))
        if depth > DEEPEST:
            self.found.unread[name] = reasons.TOO_DEEP.about(DEEPEST)
            return
        try:
            with os.scandir(path) as listed:
                entries = {entry.name: entry for entry in listed if not _is_hidden(entry.name)}
        except OSError as error:
            self.found.unread[name] = reasons.CLOSED_FOLDER.about(error.strerror)
            return
        if (kind := _kind_of_folder(path, entries)) != "plain":
            self.found.datasets |= {name: path} if kind == "bids" else {}
            return
        others = (other for own in entries if stem_of(own) for other in companions(path / own))
        values = {other.name for other in others if other.parent == path and ".nii" not in other.name.lower()}
        values |= {f"{own[:-4]}.mat" for own in entries if own.endswith(".hdr")}  # SPM's orientation
        values |= {f"{own[:-4]}.pkl" for own in entries if own.endswith(".npz")}  # nnU-Net's facts of a case
        for own in sorted(entries.keys() - values):
            # Path takes longer than the header.
            if not os.path.isdir(place := entries[own].path) or own.endswith(".zarr"):  # noqa: PTH112
                self.file(place, name, own)
            elif os.path.realpath(place) not in self.seen:
                self.folder(Path(place), f"{name}/{own}", depth + 1)

    def file(self, path: str, folder: str, own: str) -> None:
        """``folder`` is empty for a file that is a ``PATH`` itself."""
        name, lower = f"{folder}/{own}" if folder else own, own.lower()
        if stem_of(own) and not lower.endswith(_HEADLESS):
            self.found.images |= {} if _holds_no_image(Path(path)) else {name: Path(path)}
            with suppress(OSError):
                sidecar = Path(path).with_name(f"{stem_of(own)}.json")
                if sidecar.is_file() and sidecar.stat().st_size <= _LARGEST_SIDECAR:
                    self.sidecar(folder, sidecar.read_bytes())
        elif lower.endswith(archives.EXTENSIONS):
            self.archive(Path(path), name)
            if advice := _unfetched(path):
                self.found.unread[name] = reasons.ARCHIVE_POINTER.about(advice)
        elif self.other_format(folder, own) or self.plain_dicom(path, folder or name, lower):
            return
        elif lower.endswith(_HEADLESS):
            self.found.unread[name] = reasons.NO_HEADER
        elif (lower.endswith(_DICOM_NAMES) or not Path(own).suffix[1:].isalpha()) and (advice := _unfetched(path)):
            self.found.unread[folder or name] = reasons.POINTERS.about(advice)
            self.redactor.learn(NAMELESS, folder)

    def sidecar(self, folder: str, content: bytes) -> None:
        """Learn the patient's name from an image's JSON file, where its converter has kept that."""
        with suppress(ValueError, AttributeError, RecursionError):
            if b'"PatientName"' in content and (values := json.loads(content)).get("PatientName"):
                self.redactor.learn(Patient(*(str(values.get(key) or "") for key in _OF_PATIENT)), folder)

    def other_format(self, folder: str, own: str) -> bool:
        """Count a file if its name is that of image data that are not read, and say whether it is."""
        lower = own.lower()
        if lower.endswith(_PICTURES):
            self.pictures[folder, re.sub(r"\d+", "*", own) if folder else own] += 1
        elif lower.endswith((*_NOT_OPENED, *_PICKLES)):
            reason = reasons.PICKLE if lower.endswith(_PICKLES) else reasons.UNREAD_FORMAT
            self.found.unread[f"{folder}/{own}".lstrip("/")] = reason
        return lower.endswith((*_PICTURES, *_NOT_OPENED, *_PICKLES))

    def plain_dicom(self, path: str, folder: str, own: str) -> bool:
        try:
            if os.path.isfile(path):  # noqa: PTH113 (a pipe would never end)
                with open(path, "rb") as stream:  # noqa: PTH123
                    return self.dicom(folder, own, Member(path, "plain", 0, os.fstat(stream.fileno()).st_size), stream)
            self.damaged[folder] += own.endswith(_DICOM_NAMES)
        except OSError:
            self.damaged[folder] += 1
        return False

    def dicom(self, folder: str, own: str, member: Member, stream: IO[bytes]) -> bool:
        """Sort a file if it is DICOM, and say whether it is."""
        try:
            header = read_header(stream, member.size, self.gaps)
        except (UnreadableError, *archives.DAMAGE):
            self.damaged[folder] += 1
            return True
        if header:
            self.sorter.add(folder, member, header)
        elif own.endswith(_DICOM_NAMES):
            self.damaged[folder] += 1
        return header is not None

    def member(self, folder: str, own: str, member: Member, stream: IO[bytes]) -> None:
        """Take a file of an archive, whose stream can be read only once."""
        name, lower = f"{folder}/{own}", own.lower()
        if lower.endswith(".img") and member.size <= _LARGEST_SLICE:  # some exports call DICOM so
            stream = io.BytesIO(stream.read(member.size))
            if self.dicom(folder, lower, member, stream):
                return
            stream.seek(0)
        elif lower.endswith(".json") and member.size <= _LARGEST_SIDECAR:
            self.sidecar(folder, content := stream.read(member.size))
            stream = io.BytesIO(content)
        is_taken = self.packed.add(name, member, stream) or self.dicom(folder, lower, member, stream)
        if not is_taken and (stem_of(own) or lower.endswith(archives.EXTENSIONS)):
            self.found.unread[name] = reasons.IN_ARCHIVE

    def archive(self, path: Path, name: str) -> None:
        try:
            for inner, member, stream in archives.members_of(path):
                *folders, own = [part for part in re.split(r"[/\\]", inner) if part not in ("", ".", "..")] or [""]
                folder = "/".join([name, *folders])
                if any(map(_is_hidden, (*folders, own))) or self.other_format(folder, own):
                    continue
                try:
                    self.member(folder, own, member, stream)
                except archives.DAMAGE:  # the other files may be sound
                    self.found.unread[name] = reasons.DAMAGED_ARCHIVE.about("it is damaged")
        except archives.DAMAGE as error:  # the libraries' messages can name its files
            cause = str(error) if type(error) is ValueError else getattr(error, "strerror", None) or "it is damaged"
            self.found.unread[name] = reasons.DAMAGED_ARCHIVE.about(cause)

    def finish(self) -> Contents:
        self.found.series = self.sorter.series()
        for folder, number in (+self.damaged).items():
            self.found.unread.setdefault(folder, reasons.DAMAGED_DICOM.about(f"{number:,}"))
            self.redactor.learn(None, folder)
        for name, archive, image in self.packed.images():
            if image:
                self.found.images[name], self.found.packed[name] = archive, image
            else:
                self.found.unread[name] = reasons.NO_HEADER
        files = {os.path.normpath(path) for path in self.found.images.values()}
        for name, path in list(self.found.images.items()):  # a second header for a NIfTI file is no second scan
            if path.suffix.lower() in (".nhdr", ".mhd") and files & set(map(os.path.normpath, companions(path))):
                del self.found.images[name]
        self.found.unread |= _picture_stacks(self.pictures)
        return self.found


def contents_of(path: Path, label: str, redactor: Redactor, skipped: Collection[str] = ()) -> Contents:
    """What is in a file or folder, but for the ``skipped`` real paths. The ``redactor`` learns the patients' names."""
    walker = _Walker(redactor, skipped)
    with quietly():
        if path.is_dir():
            walker.folder(path, label)
        elif path.name.lower().endswith(_HEADLESS) and (header := other_half(path)).exists():
            walker.found.images[label] = header
        else:
            folder, _, _ = label.rpartition("/")
            walker.file(str(path), folder, path.name)
        return walker.finish()
