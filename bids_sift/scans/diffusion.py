"""One diffusion series to tensors and aligned keypoints: found on FA, described by gradients and by diffusion."""

from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from bids_sift.errors import BadDataError, MissingInputError, UsageError
from bids_sift.keypoints.blur import gaussian_blur
from bids_sift.keypoints.diffusion import TensorField, reversed_axis, with_diffusion
from bids_sift.keypoints.extraction import ExtractionSettings, extract_keypoints
from bids_sift.keypoints.model import Keypoints
from bids_sift.keypoints.volume import Volume, isotropic
from bids_sift.registration.alignment import Alignment, align
from bids_sift.scans.atlases import load_atlas
from bids_sift.scans.echo_planar import WINDOW, steady_mean, volume_digest
from bids_sift.scans.gradients import Scheme, fsl_axes, read_scheme, why_no_tensor
from bids_sift.scans.header_forms import with_fitting_form
from bids_sift.scans.images import ImageLike, LoadedImage, image_name
from bids_sift.scans.masks import on_grid
from bids_sift.scans.preparation import Brain, PreparedScan, choose_brain, require_keypoints
from bids_sift.scans.series import open_series
from bids_sift.settings import ScanSettings

SMOOTHING_MM = 2.0  # sigma; noise in the signal does not average out of FA, but raises it
_EDGE_MM = 3.0
_TENSOR_B = (600.0, 1500.0)  # s/mm^2; below, blood flow shows, and above, the decay is not exponential
_CHUNK = 5000  # voxels fitted at a time
_AIR = 0.05  # of the bright end of the b=0 image


def require_dipy() -> None:
    """Raise unless the optional extra is installed."""
    if find_spec("dipy") is None:
        raise UsageError("a tensor fit needs dipy: pip install '.[dwi]' in the source folder")


def tensor_volumes(scheme: Scheme) -> np.ndarray:
    """Which volumes to fit: those up to b=1500, and higher shells only as far as a tensor needs them."""
    for limit in np.unique(np.maximum(scheme.b, _TENSOR_B[1])):
        chosen = scheme.b <= 1.05 * limit  # the b-values of one shell vary a little
        if scheme.b[chosen].max() >= _TENSOR_B[0] and why_no_tensor(scheme[chosen]) is None:
            return np.flatnonzero(chosen)
    return np.arange(len(scheme.b))


def _smoothed(volume: Volume) -> Volume:
    """Blurred, and with voxels of ``SMOOTHING_MM`` if they were smaller, which bounds time and memory."""
    blurred = gaussian_blur(np.asfortranarray(volume.data, np.float32), SMOOTHING_MM / volume.zooms)
    smooth = Volume(blurred, volume.affine)
    return isotropic(smooth, SMOOTHING_MM) if volume.zooms.prod() < 0.9 * SMOOTHING_MM**3 else smooth


def _fit(signal: np.ndarray, scheme: Scheme) -> tuple[np.ndarray, np.ndarray]:
    """(M, 6) tensor elements and (M,) FA of (M, V) signals, by weighted least squares."""
    require_dipy()
    from dipy.core.gradients import gradient_table
    from dipy.reconst.dti import TensorModel

    floor = 1e-4 * max(float(signal.max(initial=0)), 1e-20)  # dipy's own would depend on the intensity's unit
    model = TensorModel(gradient_table(scheme.b, bvecs=scheme.directions), min_signal=floor)
    elements, fa = np.empty((len(signal), 6), np.float32), np.empty(len(signal), np.float32)
    for start in range(0, len(signal), _CHUNK):
        rows = slice(start, start + _CHUNK)
        fit = model.fit(signal[rows].astype(float))
        elements[rows], fa[rows] = fit.lower_triangular(), fit.fa
    return elements, fa


def fit_tensors(series: Volume, volumes: np.ndarray, scheme: Scheme, mask: np.ndarray) -> tuple[TensorField, Volume]:
    """Tensors in mm^2/s and their FA, on one grid, for the ``volumes`` of a 4D series that ``scheme`` describes.

    FA fades out towards the edge of ``mask``, where motion between the volumes leaves a bright rim.
    """
    grid = _smoothed(Volume(series.data[..., 0], series.affine))
    inside = on_grid(Volume(mask, series.affine), grid)
    chosen = tensor_volumes(scheme)
    signal = np.empty((np.count_nonzero(inside), len(chosen)), np.float32)
    for column, number in enumerate(volumes[chosen]):
        signal[:, column] = _smoothed(Volume(series.data[..., number], series.affine)).data[inside]
    elements, fa = np.zeros((*inside.shape, 6), np.float32), np.zeros(inside.shape, np.float32)
    elements[inside], fa[inside] = _fit(signal, scheme[chosen])
    fade = np.clip(2 * gaussian_blur(inside.astype(np.float32), _EDGE_MM / grid.zooms) - 1, 0, 1)
    return TensorField(elements, grid.affine), Volume(fa * fade, grid.affine)


def descriptor_layout(descriptor: str) -> str:
    """The ``Keypoints.layout`` of one of ``DWI_DESCRIPTORS``."""
    return descriptor.replace("fa", "hog")


def _load_series(image: ImageLike, bval: Path | None, bvec: Path | None) -> tuple[LoadedImage, Scheme]:
    """The volumes that the fit needs, and their scheme."""
    with open_series(image) as series:
        if series.count == 1:
            raise BadDataError(f"{series.name}: is one 3D volume; a tensor fit needs a 4D series")
        if bval is None or bvec is None:
            missing = " and no ".join(kind for kind, path in ((".bval", bval), (".bvec", bvec)) if path is None)
            raise MissingInputError(f"{series.name}: has no {missing} file, which a tensor fit needs")
        scheme, volumes = read_scheme(bval, bvec, series.count, series.read([0]).volume.affine)
        needed = tensor_volumes(scheme)
        loaded = series.read(volumes[needed].tolist())
    if unused := series.count - len(volumes):
        note = f"Weighted volumes with no direction in {bvec.name} were left out: {unused}."
        loaded = replace(loaded, notes=(*loaded.notes, note))
    return loaded, scheme[needed]


def _weighted_mean(series: Volume, volumes: np.ndarray, image: ImageLike) -> Volume:
    total = np.zeros(series.data.shape[:3], np.float32, order="F")
    for number in volumes:
        total += series.data[..., number]
    if total.max() <= 0:
        raise BadDataError(f"{image_name(image)}: its weighted volumes are empty")
    return Volume(total / np.float32(len(volumes)), series.affine)


def _alignment(keypoints: Keypoints, weighted: Volume, fa: Volume, brain: Brain, settings: ScanSettings) -> Alignment:
    """The mean weighted image is nearest to a T1w atlas; FA is tried next, for an atlas of FA."""
    atlas = load_atlas(settings.atlas, settings.orientation)
    if brain.alignment is not None and settings.atlas is None:
        first = brain.alignment.supported_by(keypoints, atlas)
    else:
        first = align(keypoints, weighted if brain.mask is None else weighted.masked(brain.mask), atlas)
    return first if first.aligned or not (second := align(keypoints, fa, atlas)).aligned else second


def prepare_diffusion(
    image: ImageLike, settings: ScanSettings, bval: Path | None, bvec: Path | None, mask: Path | None = None
) -> PreparedScan:
    """Mask, describe and align a 4D series. The result's ``volume`` is a mean of its b=0 volumes.

    A given ``mask`` takes the place of skull stripping, which works on the mean of the weighted volumes.
    """
    require_dipy()
    loaded, scheme = _load_series(image, bval, bvec)
    volumes = np.arange(len(scheme.b))
    unweighted = volumes[scheme.b == 0]
    fitting = with_fitting_form(steady_mean(loaded, unweighted[:WINDOW]))
    b0, notes = fitting.volume, list(fitting.notes)
    if b0.data.max() <= 0:
        raise BadDataError(f"{image_name(image)}: its b=0 volumes are empty")
    series = Volume(loaded.volume.data, b0.affine)
    if not np.array_equal(series.affine, loaded.volume.affine):
        scheme = Scheme(scheme.b, scheme.directions @ fsl_axes(loaded.volume.affine).T @ fsl_axes(series.affine))
    weighted = _weighted_mean(series, volumes[scheme.b > 0], image)
    if weighted.data.mean() >= b0.data.mean():
        raise BadDataError(f"{bval}: does not fit its image, where the b=0 volumes are no brighter than the others")

    brain = choose_brain(weighted, settings, mask, () if loaded.qform is None else (loaded.volume.affine, loaded.qform))
    if brain.source == "none" and settings.skull_strip != "none":
        notes.append("No brain was found, so the whole image was used.")
    inside = b0.data > _AIR * np.percentile(b0.data, 99) if brain.mask is None else brain.mask
    field, fa = fit_tensors(series, volumes, scheme, inside)
    if bvec and (axis := reversed_axis(field, fa, fsl_axes(series.affine))) is not None:
        notes.append(f"The fibres run across their tracts: the {'xyz'[axis]} of {bvec.name} may have the wrong sign.")

    found = extract_keypoints(fa, ExtractionSettings(orientation=settings.orientation))
    require_keypoints(found, image)
    keypoints = with_diffusion(found, field, descriptor_layout(settings.dwi_descriptor))
    alignment = _alignment(found, weighted, fa, brain, settings)
    to_mni = alignment.matrix if alignment.aligned and settings.atlas is None else None
    even, digest = brain.shading.removed_from(b0), volume_digest(loaded, unweighted[0])
    return PreparedScan(even, brain.mask, brain.source, keypoints, alignment, digest, tuple(notes), "fa", to_mni)
