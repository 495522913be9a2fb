"""A static or dynamic PET scan to one image of the brain: the sum of the frames that show most of it."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bids_sift import reasons
from bids_sift.dataset.metadata import sidecar_values
from bids_sift.errors import BadDataError, NoBrainError
from bids_sift.files import digest, file_digest
from bids_sift.keypoints.blur import gaussian_blur
from bids_sift.keypoints.volume import Volume
from bids_sift.scans.foldless import as_brain
from bids_sift.scans.images import LoadedImage, content_digest
from bids_sift.scans.preparation import PreparedScan, prepare_loaded
from bids_sift.scans.series import Series, open_series
from bids_sift.settings import ScanSettings

_ARRIVED = 0.2  # of the highest activity
_BOLUS_S = 60.0  # after its arrival, the tracer is in the vessels for so long
_EARLY_S = 600.0  # until then it lies where the blood flows, in grey matter, whatever it binds to
_LATE_S = 1800.0  # over more than this the head moves too much
_HALF_LIVES_S = {"C11": 1221.0, "F18": 6586.0, "O15": 122.2, "N13": 597.9, "GA68": 4063.0}
_SPECT = ("NM", "SPECT", "ST")  # as DICOM's Modality
_READ_KEYS = ("Modality", "FrameTimesStart", "FrameDuration", "TracerRadionuclide", "ImageDecayCorrected")
_SIGMA_MM = 1.2  # no scanner resolves less, so what is finer is noise


@dataclass(frozen=True, eq=False)
class _Frames:
    """The middle of each frame in seconds, if that is known, and the counts for each unit of its values."""

    times: np.ndarray | None
    weights: np.ndarray


def _numbers(values: Any, count: int) -> np.ndarray | None:
    try:
        numbers = np.array(values, float).ravel()
    except (TypeError, ValueError):
        return None
    return numbers if len(numbers) == count and np.isfinite(numbers).all() else None


def _half_life(nuclide: object) -> float:
    """Of C11, 11C, [11C] and the like. Infinite if it is not known."""
    text = str(nuclide).upper()
    return _HALF_LIVES_S.get(re.sub("[^A-Z]", "", text) + re.sub("[^0-9]", "", text), math.inf)


def _frames(sidecar: dict[str, Any], count: int) -> _Frames:
    starts, lengths = (_numbers(sidecar.get(key), count) for key in ("FrameTimesStart", "FrameDuration"))
    if lengths is None and starts is not None and count > 1:
        lengths = np.append(np.diff(starts), starts[-1] - starts[-2])
    if lengths is None or lengths.min() <= 0:
        return _Frames(None, np.ones(count))
    times = (np.cumsum(lengths) - lengths if starts is None else starts - starts.min()) + lengths / 2
    corrected = sidecar.get("ImageDecayCorrected") is not False
    decay = 0.5 ** (times / _half_life(sidecar.get("TracerRadionuclide"))) if corrected else 1
    return _Frames(times, lengths * np.maximum(decay, 1e-9))


def _activities(series: Series) -> np.ndarray:
    """The mean of each frame, in which the noise of one with few counts cancels."""
    if series.count == 1:
        return np.ones(1)
    return np.array([series.read([n]).volume.data[::2, ::2].mean(dtype=float) for n in range(series.count)])


def _windows(frames: _Frames, activities: np.ndarray) -> list[np.ndarray]:
    """The numbers of the late frames, and of the early ones if those are others. Added up, their contrasts cancel."""
    lit = np.flatnonzero(activities >= min(_ARRIVED * activities.max(), activities.max()))
    if frames.times is None:
        return [lit] if len(lit) < 8 else [lit[len(lit) // 2 :], lit[1 : len(lit) // 2]]
    since = frames.times[lit] - frames.times[lit].min()
    settled = since >= (min(_BOLUS_S, since.max()) if lit[0] or since.max() > _LATE_S else 0)
    late, early = lit[settled & (since >= since.max() - _LATE_S)], lit[settled & (since <= _EARLY_S)]
    return [late] if set(early) <= set(late) else [late, early]


def _summed(series: Series, numbers: np.ndarray, weights: np.ndarray) -> LoadedImage:
    """The mean of these frames by their counts. One frame is read at a time."""
    total = np.zeros(series.shape, np.float32, order="F")
    for number in numbers.tolist():
        loaded = series.read([number])
        total += loaded.volume.data[..., 0] * np.float32(weights[number] / weights[numbers].sum())
    return replace(loaded, volume=Volume(total, loaded.volume.affine))


def _smoothed(loaded: LoadedImage) -> LoadedImage:
    volume = loaded.volume
    smooth = gaussian_blur(volume.data, _SIGMA_MM / volume.zooms) * (volume.data != 0)
    return replace(loaded, volume=Volume(np.asfortranarray(smooth), volume.affine))


def prepare_pet(path: Path, settings: ScanSettings, mask: Path | None = None) -> PreparedScan:
    """Mask, describe and align the early or the late frames, whichever agree better with the template."""
    sidecar = sidecar_values(path, "pet")
    with open_series(path) as series:
        if str(sidecar.get("Modality")).upper() in _SPECT:
            raise NoBrainError(path, reasons.SPECT)
        frames = _frames(sidecar, series.count)
        sums = [_summed(series, numbers, frames.weights) for numbers in _windows(frames, _activities(series))]
    if not np.ptp(sums[0].volume.data):
        raise BadDataError(f"{path}: is blank: its frames have the same value in every voxel")
    found = [scan for total in sums if (scan := as_brain(_smoothed(total), str(path), settings, mask))]
    if not found and settings.skull_strip != "none":
        raise NoBrainError(path, reasons.NO_BRAIN_IN_PET)
    best = max(found, key=lambda scan: scan.alignment.correlation or 0, default=None)
    best = best or prepare_loaded(sums[0], str(path), settings, mask)
    untimed = series.count > 1 and frames.times is None
    notes = [f"The sidecar gives no times for the {series.count} frames; they were chosen by their counts."] * untimed
    return replace(best, digest=content_digest(sums[0].volume), notes=(*notes, *best.notes))


def pet_fingerprint(path: Path) -> str:
    """A hash of the image and of what is read from its sidecars."""
    sidecar = sidecar_values(path, "pet")
    return digest([file_digest(path), *(str(sidecar.get(key)) for key in _READ_KEYS)])
