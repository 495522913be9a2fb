"""One DICOM series to one NIfTI image, by dcm2niix, in a folder that is gone afterwards."""

import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from bids_sift.errors import BadDataError, UsageError
from bids_sift.intake import archives
from bids_sift.intake.dicom_series import DicomSeries

_LONGEST_SECONDS = 900
# Ignore the user's defaults, write no sidecar or comment, do not compress, and put no field in the name.
_OPTIONS = ("-g", "i", "-b", "n", "-c", "", "-z", "n", "-d", "0", "-f", "series")


def converter() -> str:
    """The program: that of the Python package, or else one on the search path."""
    spec = find_spec("dcm2niix")
    folder = str(Path(spec.origin).parent) if spec and spec.origin else None
    if program := shutil.which("dcm2niix", path=folder) or shutil.which("dcm2niix"):
        return program
    raise UsageError("DICOM needs dcm2niix, which is not installed; try pip install dcm2niix, or the system's package")


def _merit(image: Path) -> tuple[object, ...]:
    """Of several images of a series: magnitudes, with tilt and uneven slices undone, the largest, the first echo."""
    words = image.stem.split("_")
    echo = next((int(word[1:]) for word in words if re.fullmatch(r"e\d+", word)), 0)
    is_magnitude = not {"ph", "phMag", "real", "imaginary", "ADC", "fieldmaphz"}.intersection(words)
    return is_magnitude, "Eq" in words, "Tilt" in words, image.stat().st_size, -echo, -len(image.name), image.name


@contextmanager
def converted(series: DicomSeries, name: str) -> Iterator[Path]:
    """The image, with its gradient files beside it. What dcm2niix prints is dropped, as it can name the patient."""
    with tempfile.TemporaryDirectory(prefix="series-", dir=series.scratch) as place:
        folder, files = Path(place), Path(place, "dicom")
        files.mkdir()
        try:
            if not (cause := archives.obstacle(series.members, folder)):
                archives.lay_out(series.members, files)
        except (*archives.DAMAGE, IndexError) as error:
            cause = f"its files cannot be read or unpacked ({getattr(error, 'strerror', None) or 'they are damaged'})"
        if cause:
            raise BadDataError(f"{name}: {cause}")
        command, nowhere = [converter(), *_OPTIONS, "-o", ".", files.name], subprocess.DEVNULL
        try:
            done = subprocess.run(
                command, cwd=folder, stdin=nowhere, stdout=nowhere, stderr=nowhere, timeout=_LONGEST_SECONDS
            )
        except subprocess.TimeoutExpired:
            raise BadDataError(f"{name}: dcm2niix did not convert it in {_LONGEST_SECONDS} seconds") from None
        shutil.rmtree(files)
        if done.returncode < 0 or not (images := list(folder.glob("*.nii"))):
            raise BadDataError(
                f"{name}: dcm2niix made no image of it (exit code {done.returncode}); "
                "its files are damaged or incomplete, or in an encoding that it cannot read"
            )
        yield max(images, key=_merit)
