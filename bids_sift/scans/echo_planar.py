"""A functional, perfusion or diffusion series to one image that shows its anatomy: the mean of a few volumes."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from bids_sift.dataset.inheritance import inherited_files
from bids_sift.errors import BadDataError, BidsSiftError
from bids_sift.files import digest
from bids_sift.keypoints.volume import Volume
from bids_sift.labels.table_text import read_text
from bids_sift.scans.gradients import read_bvals
from bids_sift.scans.images import ImageLike, LoadedImage, content_digest
from bids_sift.scans.preparation import PreparedScan, prepare_loaded
from bids_sift.scans.series import Series, open_series
from bids_sift.settings import ScanSettings

WINDOW = 16  # volumes read at a time: more than a scanner takes to reach its steady state
_AVERAGED = 8
_AS_BRIGHT = 0.7  # at b=500, tissue has lost a third of its signal
_BLANK = 0.2  # of the brightest volume's contrast; a volume without excitation has far less
_SEPARATORS = str.maketrans(",;\"'", "    ")
_ASL_KINDS = (("m0scan",), ("control", "label"), ("deltam",), ("cbf",))  # by how much anatomy they show


def _samples(data: np.ndarray) -> np.ndarray:
    """(V, N) values of every second voxel of each volume."""
    return data[::2, ::2, ::2].reshape(-1, data.shape[3], order="F").T.astype(np.float32)


def _with_signal(data: np.ndarray) -> np.ndarray:
    """The numbers of the volumes that are neither blank nor mere noise."""
    contrast = _samples(data).std(axis=1)
    return np.flatnonzero(contrast > _BLANK * contrast.max())


def steady_mean(loaded: LoadedImage, volumes: np.ndarray) -> LoadedImage:
    """The mean of the most typical of these volumes, which leaves out dummy volumes, spikes and movements."""
    data = loaded.volume.data
    if len(volumes) > 1:
        samples = _samples(data)[volumes]
        apart = np.array([np.abs(samples - row).mean(axis=1) for row in samples])
        to_typical = apart[np.sort(apart, axis=1)[:, : len(volumes) // 2 + 1].sum(axis=1).argmin()]
        nearest = np.argsort(to_typical, kind="stable")[:_AVERAGED]
        volumes = volumes[nearest[to_typical[nearest] <= 2 * to_typical[nearest[1]]]]
    mean = data[..., np.sort(volumes)].mean(axis=3, dtype=np.float32)
    return replace(loaded, volume=Volume(np.asfortranarray(mean), loaded.volume.affine))


def volume_digest(loaded: LoadedImage, number: int) -> str:
    """The ``content_digest`` of one volume."""
    return content_digest(Volume(loaded.volume.data[..., number], loaded.volume.affine))


def first_with_signal(series: Series, numbers: Sequence[int]) -> tuple[LoadedImage, np.ndarray]:
    """The first window of these volumes that is not blank, and which of its volumes have signal."""
    for start in range(0, len(numbers), WINDOW):
        loaded = series.read(numbers[start : start + WINDOW])
        if len(volumes := _with_signal(loaded.volume.data)):
            return loaded, volumes
    raise BadDataError(f"{series.name}: is blank: its volumes have the same value in every voxel")


def asl_kinds(image: ImageLike, count: int, notes: list[str]) -> list[list[int]]:
    """The volumes of each kind in the ``aslcontext.tsv``, from the one that shows most anatomy on; or none."""
    if not isinstance(image, Path) or not (found := inherited_files(image, "aslcontext", ".tsv")):
        return []
    try:
        rows = [line.lower().split() for line in read_text(found[-1])[0].translate(_SEPARATORS).splitlines()]
    except BidsSiftError as error:
        notes.append(f"{str(error).replace(str(found[-1]), found[-1].name)}; the first volumes were used.")
        return []
    known = {"norf", "n/a"}.union(*_ASL_KINDS)
    kinds = [kind for row in rows if (kind := next((word for word in row if word in known), None))]
    if len(kinds) != count:
        notes.append(f"{found[-1].name} names {len(kinds)} volumes, but the image has {count}; the first were used.")
        return []
    by_kind = ([number for number, kind in enumerate(kinds) if kind in wanted] for wanted in _ASL_KINDS)
    return list(filter(None, by_kind))


def _prepared(
    series: Series, mean: LoadedImage, mark: str, notes: list[str], settings: ScanSettings, mask: Path | None
) -> PreparedScan:
    if series.ends_early():
        notes = [*notes, f"The file is truncated: it has fewer than the {series.count} volumes that its header claims."]
    prepared = prepare_loaded(mean, series.name, settings, mask)
    return replace(prepared, digest=mark, notes=(*notes, *prepared.notes))


def prepare_series(image: ImageLike, suffix: str, settings: ScanSettings, mask: Path | None = None) -> PreparedScan:
    """Mask, describe and align the mean of a few volumes from the start of a series.

    The digest is of the first two volumes, so that a run differs from a reference image taken out of it.
    """
    notes: list[str] = []
    with open_series(image) as series:
        loaded, volumes = first_with_signal(series, range(series.count))
        marks = [volume_digest(loaded, number) for number in volumes[:2]]
        if suffix == "asl" and (kinds := asl_kinds(image, series.count, notes)):
            with suppress(BadDataError):  # blank, so the first volumes will have to do
                loaded, volumes = first_with_signal(series, kinds[0])
        mark = digest(marks) if marks[1:] else marks[0]
        return _prepared(series, steady_mean(loaded, volumes), mark, notes, settings, mask)


def _brightness(loaded: LoadedImage) -> np.ndarray:
    samples = _samples(loaded.volume.data)
    return (samples - min(samples.min(), 0)).mean(axis=1)


def _brightest(series: Series) -> tuple[LoadedImage, np.ndarray]:
    """The b=0 volumes, told by their brightness. The search ends once it has seen both kinds of volume."""
    best: tuple[float, LoadedImage, np.ndarray] | None = None
    darkest = np.inf
    for start in range(0, series.count, WINDOW):
        loaded = series.read(range(start, min(start + WINDOW, series.count)))
        if not len(volumes := _with_signal(loaded.volume.data)):
            continue
        light = _brightness(loaded)
        if best is None or _AS_BRIGHT * light.max() > best[0]:
            best = float(light.max()), loaded, volumes[light[volumes] >= _AS_BRIGHT * light[volumes].max()]
        darkest = min(darkest, light[light > 0].min())
        if darkest < _AS_BRIGHT * best[0]:
            break
    if best is None:
        raise BadDataError(f"{series.name}: is blank: its volumes have the same value in every voxel")
    return best[1:]


def _least_weighted(series: Series, bval: Path | None) -> tuple[LoadedImage, np.ndarray]:
    """The volumes with the lowest b-value. The image decides where the bval file is missing or does not fit it."""
    if bval is not None:
        with suppress(BidsSiftError):
            b = read_bvals(bval, series.count)
            lowest = np.flatnonzero(b == b.min())[:WINDOW].tolist()
            numbers = sorted({*lowest, int(b.argmax())})
            loaded, volumes = series.read(numbers), np.searchsorted(numbers, lowest)
            light = _brightness(loaded)
            if b.min() == b.max() or _AS_BRIGHT * light[volumes].min() > light[numbers.index(b.argmax())]:
                return loaded, volumes
    return _brightest(series)


def prepare_b0(
    image: ImageLike, settings: ScanSettings, bval: Path | None, mask: Path | None = None, notes: Sequence[str] = ()
) -> PreparedScan:
    """Mask, describe and align the b=0 image of a diffusion scan. The digest is that of a tensor fit's result."""
    with open_series(image) as series:
        loaded, volumes = _least_weighted(series, bval)
        mark = volume_digest(loaded, volumes[0])
        return _prepared(series, steady_mean(loaded, volumes), mark, list(notes), settings, mask)
