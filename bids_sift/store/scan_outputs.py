"""Writing a scan's outputs, or why it has none."""

import base64
from pathlib import Path
from typing import Any

import numpy as np

from bids_sift.dataset.sources import Source
from bids_sift.files import file_digest, write_json
from bids_sift.keypoints.npz import write_npz
from bids_sift.keypoints.volume import Volume
from bids_sift.reasons import Reason
from bids_sift.registration.itk import write_itk
from bids_sift.scans.atlases import space_name
from bids_sift.scans.images import save_image
from bids_sift.scans.preparation import PreparedScan
from bids_sift.settings import ScanSettings
from bids_sift.similarity.edges.likeness import Likeness
from bids_sift.similarity.edges.sketches import sketch_of
from bids_sift.store import likeness_file
from bids_sift.store.derivatives import ScanFiles
from bids_sift.store.finished import has_dipy, source_fields, stored_settings
from bids_sift.store.scan_facts import image_facts, rounded
from bids_sift.store.stored_facts import recorded_facts
from bids_sift.store.versions import PREPARATION
from bids_sift.store.volume_file import write_description


def _provenance(source: Source) -> dict[str, Any]:
    return (
        source_fields(source)
        | {"Preparation": PREPARATION}
        | ({"RawSource": f"bids:raw:{source.raw.relative}"} if source.raw else {})
    )


def _stored_likeness(likeness: Likeness, path: Path) -> dict[str, Any]:
    """Write a likeness, and return what the sidecar says of it: all that a search of the cohort needs."""
    likeness_file.write_likeness(likeness, path)
    return {
        "Digest": file_digest(path),
        "Anatomy": rounded(likeness.anatomy),
        "Sketch": base64.b64encode(sketch_of(likeness.vector).tobytes()).decode(),
    }


def write_scan(
    source: Source,
    files: ScanFiles,
    prepared: PreparedScan,
    settings: ScanSettings,
    view: np.ndarray,
    extra: list[Path],
    made_from: str,
    likeness: Likeness | None = None,
    more: dict[str, Any] | None = None,
) -> None:
    """Write a scan's outputs, and then the sidecar that lists them and the ``extra`` files.

    ``made_from`` is the ``input_digest`` from before the scan was read, and ``more`` goes into the sidecar. Files are
    replaced and never removed first, so jobs that were given the same scan do not disturb each other.
    """
    identity, alignment, written = _provenance(source), prepared.alignment, [files.keypoints, *extra]
    write_npz(prepared.keypoints, files.keypoints)
    if prepared.mask is not None:
        save_image(Volume(prepared.mask.astype(np.uint8), prepared.volume.affine), files.mask)
        sources = identity["Sources"]
        write_json(files.mask_sidecar, {"Type": "Brain", "Sources": sources, "SpatialReference": sources[0]})
        written += [files.mask, files.mask_sidecar]
    if alignment.aligned:
        written.append(files.transform(space_name(settings.atlas)))
        write_itk(alignment.matrix, written[-1])
    if likeness is not None:
        written.append(files.likeness)
    if prepared.description:
        write_description(prepared.description, files.volume)
        written.append(files.volume)
        identity["VolumeDigest"] = file_digest(files.volume)
    if not settings.keypoints_only:
        identity["Likeness"] = likeness and _stored_likeness(likeness, files.likeness)
    if source.suffix == "dwi":
        identity["TensorsTried"] = has_dipy()
    sidecar = identity | image_facts(prepared, likeness) | (more or {})
    sidecar |= {
        "Settings": stored_settings(settings, source.suffix),
        "InputDigest": made_from,
        "KeypointsDigest": file_digest(files.keypoints),
        "View": rounded(view),
        "Files": {path.relative_to(files.participant_dir).as_posix(): path.stat().st_size for path in written},
    }
    files.clear(keep=[files.sidecar, *written])
    write_json(files.sidecar, sidecar | recorded_facts(source, files.participant_dir.parent))


def write_failure(source: Source, files: ScanFiles, message: str) -> None:
    """Record why a scan could not be used, with file names in place of paths."""
    for path in filter(None, (source.path, source.mask.path if source.mask else None, source.bval, source.bvec)):
        message = message.replace(str(path), source.reworded(path.name))
    if source.short_label not in message:  # the fault is in its mask or its gradient files
        message = f"{source.short_label}: {message}"
    files.clear(keep=[files.failure])
    write_json(files.failure, _provenance(source) | {"Error": message})


def write_unchecked(source: Source, files: ScanFiles, reason: Reason, settings: ScanSettings, made_from: str) -> None:
    """Record that an image shows no folds. Unlike a failure, this is not tried again while the input is the same."""
    files.clear(keep=[files.unchecked])
    made = {"Settings": stored_settings(settings, source.suffix), "InputDigest": made_from}
    why = {"Error": f"{source.short_label}: {reason}", "Unchecked": reason.text, "Reason": reason.code}
    write_json(files.unchecked, _provenance(source) | made | why)
