"""One DICOM series to one NIfTI image, by dcm2niix, in a folder that is gone afterwards."""

import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from bids_sift.errors import BadDataError, UsageError
from bids_sift.intake import archives
from bids_sift.intake.dicom_encodings import START, needs_recoding, recoded
from bids_sift.intake.dicom_headers import quietly
from bids_sift.intake.dicom_series import DicomSeries

_LONGEST_SECONDS = 900
_LARGEST_RECODED = 2 << 30  # bytes of one file, which is unpacked in memory
# Ignore the user's defaults, write an anonymous sidecar and no comment, do not compress, and put no field in the name.
_OPTIONS = ("-g", "i", "-b", "y", "-ba", "y", "-c", "", "-z", "n", "-d", "0", "-f", "series")
_LOG = "log"
# What dcm2niix prints can name the patient, so its warnings are told in other words.
_WARNINGS = {
    rb"Missing images|missing images|images may be missing|only complete volumes": (
        "Slices are missing, as dcm2niix found; export the series again."
    ),
    rb"(?i)interslice distance varies": "Its slices are unevenly spaced, so some may be missing; they were resampled.",
}


def converter() -> str:
    """The program: that of the Python package, or else one on the search path."""
    spec = find_spec("dcm2niix")
    folder = str(Path(spec.origin).parent) if spec and spec.origin else None
    if program := shutil.which("dcm2niix", path=folder) or shutil.which("dcm2niix"):
        return program
    raise UsageError("DICOM needs dcm2niix, which is not installed; try pip install dcm2niix, or the system's package")


def _is_magnitude(image: Path) -> bool:
    return not {"ph", "phMag", "real", "imaginary", "ADC", "fieldmaphz"}.intersection(image.stem.split("_"))


def _merit(image: Path) -> tuple[object, ...]:
    """Of several images of a series: magnitudes, with tilt and uneven slices undone, the largest, the first echo."""
    words = image.stem.split("_")
    echo = next((int(word[1:]) for word in words if re.fullmatch(r"e\d+", word)), 0)
    is_mended = "Eq" in words, "Tilt" in words
    return _is_magnitude(image), is_mended, image.stat().st_size, -echo, -len(image.name), image.name


def images_beside(image: Path) -> list[Path]:
    """List the other magnitude images of a series that is still ``converted``, each in its best version."""
    ranked = sorted(image.parent.glob("*.nii"), key=_merit)
    best = {re.sub(r"_(Eq|Tilt)(_\d+)?", "", own.stem): own for own in ranked}
    return [own for own in best.values() if own != image and _is_magnitude(own)]


def _recode(files: Sequence[Path], series: DicomSeries) -> str | None:
    """Replace the files that dcm2niix cannot take as they are. Returns why that failed, if it did."""
    left = archives.allowance(series.members)
    try:
        for file in files:
            with file.open("rb") as stream:
                if not (series.has_many_uids or needs_recoding(stream.read(START))):
                    continue
            with quietly():
                content = recoded(file.read_bytes(), min(left, _LARGEST_RECODED), one_uid=series.has_many_uids)
            if len(content) > archives.room(file.parent):
                return "has too much for the space that is free for temporary files; choose a --work-dir"
            file.unlink()  # it may be a link to the user's file
            left -= file.write_bytes(content)
    except OverflowError:
        return f"has a file of over 2 GB to unpack, or {archives.SWOLLEN}"
    except MemoryError:
        raise
    except Exception as error:  # pydicom's and the codecs' messages can quote the header
        return f"its files cannot be unpacked ({getattr(error, 'strerror', None) or 'they are damaged'})"
    return None


def warnings_on(image: Path) -> list[str]:
    """Say what dcm2niix found wrong with the series of an image that is still ``converted``."""
    log = image.with_name(_LOG).read_bytes()
    return [sentence for pattern, sentence in _WARNINGS.items() if re.search(pattern, log)][:1]


@contextmanager
def converted(series: DicomSeries, name: str, scratch: Path | None) -> Iterator[Path]:
    """Give the image, with its sidecar and gradient files beside it."""
    with tempfile.TemporaryDirectory(prefix="series-", dir=scratch) as place:
        folder, files = Path(place), Path(place, "dicom")
        files.mkdir()
        places = {member: files / f"{number:06d}.dcm" for number, member in enumerate(series.members)}
        if cause := archives.lay_out(places, folder) or _recode(list(places.values()), series):
            raise BadDataError(f"{name}: {cause}")
        command = [converter(), *_OPTIONS, "-o", ".", files.name]
        try:
            with (folder / _LOG).open("wb") as log:
                done = subprocess.run(
                    command, cwd=folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log, timeout=_LONGEST_SECONDS
                )
        except subprocess.TimeoutExpired:
            raise BadDataError(f"{name}: dcm2niix did not convert it in {_LONGEST_SECONDS} seconds") from None
        shutil.rmtree(files)
        if done.returncode < 0 or not (images := list(folder.glob("*.nii"))):
            usual = "Its files are damaged or incomplete, or in an encoding that it cannot read."
            cause = next(iter(warnings_on(folder / _LOG)), usual)
            raise BadDataError(f"{name}: dcm2niix made no image of it (exit code {done.returncode}). {cause}")
        yield max(images, key=_merit)
