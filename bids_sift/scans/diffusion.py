"""One diffusion series to aligned keypoints: found on FA, and described by gradients and by diffusion."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bids_sift.errors import BadDataError, MissingInputError
from bids_sift.keypoints.diffusion import with_diffusion
from bids_sift.keypoints.extraction import ExtractionSettings, extract_keypoints
from bids_sift.keypoints.fibres import reversed_axis
from bids_sift.keypoints.model import Keypoints
from bids_sift.keypoints.volume import Volume
from bids_sift.registration.alignment import Alignment, align
from bids_sift.scans.atlases import load_atlas
from bids_sift.scans.echo_planar import WINDOW, steady_mean, volume_digest
from bids_sift.scans.gradients import Scheme, fsl_axes, read_scheme
from bids_sift.scans.header_forms import with_fitting_form
from bids_sift.scans.images import ImageLike, LoadedImage, image_name
from bids_sift.scans.preparation import Brain, PreparedScan, choose_brain, require_keypoints
from bids_sift.scans.series import open_series
from bids_sift.scans.tensors import fit_tensors, require_dipy, tensor_volumes
from bids_sift.settings import ScanSettings

_AIR = 0.05  # of the bright end of the b=0 image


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
