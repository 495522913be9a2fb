"""The step of the participant level: one scan from its file to its stored outputs."""

import logging
import traceback
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bids_sift.dataset.sources import Source
from bids_sift.errors import BadDataError, BidsSiftError, MissingInputError, NoBrainError
from bids_sift.inference.cohort import AS_VOLUME, Scan
from bids_sift.intake.unknown_images import prepare_head
from bids_sift.reports.pictures import draw_scan
from bids_sift.reports.slices import free_view
from bids_sift.reports.volume_slices import draw_volume
from bids_sift.scans.any_scan import prepare_any
from bids_sift.scans.atlases import load_atlas
from bids_sift.scans.large_images import within_memory
from bids_sift.scans.likeness import likeness_of
from bids_sift.scans.preparation import PreparedScan
from bids_sift.scans.series_ends import with_images_checked
from bids_sift.scans.volumes import head_or_volume, with_description
from bids_sift.settings import ScanSettings
from bids_sift.steps.stand_ins import prepare_with_stand_in
from bids_sift.store.derivatives import ScanFiles
from bids_sift.store.finished import input_digest, is_finished
from bids_sift.store.scan_outputs import write_failure, write_scan, write_unchecked
from bids_sift.store.stored_scans import files_of
from bids_sift.store.unchecked import is_named_phantom
from bids_sift.threads import steady_threads

log = logging.getLogger(__name__)


def _prepare_image(source: Source, settings: ScanSettings, image: Path) -> PreparedScan:
    if source.is_declared:
        mask = source.mask.path if source.mask else None
        prepared = prepare_any(image, source.suffix, settings, mask, source.bval, source.bvec)
    else:
        as_head = partial(prepare_head, image, source.suffix, settings, (source.bval, source.bvec))
        named = Scan(source.name, source.participant, series=source.origin().get("Series", ""))
        prepared = as_head() if is_named_phantom(named) else head_or_volume(image, as_head)
    return with_description(prepared, image, source.suffix, settings)


def prepare_source(source: Source, settings: ScanSettings) -> PreparedScan:
    """Open a source of any kind, and mask, describe and align it."""
    with source.opened() as image:
        prepared = within_memory(image, source.suffix, partial(_prepare_image, source, settings))
        prepared = with_images_checked(prepared, source.images_of(image), source.suffix)
        notes = (*source.remarks(image), *prepared.notes)
    return replace(prepared, notes=tuple(map(source.reworded, notes)))


def _draw(prepared: PreparedScan, files: ScanFiles, settings: ScanSettings) -> tuple[np.ndarray, list[Path]]:
    """Write a scan's pictures. Return their view, and the files."""
    paths = {kind: files.figure(kind) for kind in ("slices", "outlines", "blobs")}
    if prepared.description and prepared.described == AS_VOLUME:
        return draw_volume(prepared.description, prepared.keypoints, paths)
    atlas, alignment, template = load_atlas(settings.atlas, settings.orientation), prepared.alignment, None
    view: np.ndarray
    if not alignment.aligned:
        view = free_view(prepared.keypoints.location)
    elif settings.atlas:
        view = free_view(atlas.keypoints.location, alignment.matrix)
    else:
        view, template = alignment.matrix, atlas.template
    return view, draw_scan(prepared.volume, prepared.mask, prepared.keypoints, view, template, paths)


def _store(
    source: Source,
    files: ScanFiles,
    prepared: PreparedScan,
    settings: ScanSettings,
    made_from: str,
    more: dict[str, Any],
) -> None:
    view, pictures = _draw(prepared, files, settings)
    likeness = likeness_of(prepared, source.suffix, settings)
    write_scan(source, files, prepared, settings, view, pictures, made_from, likeness, more=more)


def process_scan(source: Source, out_dir: Path, settings: ScanSettings) -> str:
    """Make and store all of one scan's outputs. Returns why the scan cannot be used, or an empty string."""
    files = files_of(source, out_dir)
    load_atlas(settings.atlas, settings.orientation)  # a bad atlas is no fault of the scan, and ends the run
    try:
        made_from = input_digest(source)
        with steady_threads():
            used, prepared, more = prepare_with_stand_in(
                source, lambda image: prepare_source(image, settings), settings
            )
            if files.sidecar.exists() and not is_finished(source, out_dir, settings):
                files.withdraw()  # it must not stand for a mixture of old and new files
            _store(used, files, prepared, settings, made_from if used is source else input_digest(used), more)
    except NoBrainError as error:
        write_unchecked(source, files, error.reason, settings, made_from)
        return source.reworded(str(error))
    except (BadDataError, MissingInputError) as error:
        problem = str(error)
    except BidsSiftError:
        raise
    except Exception as error:  # whatever one scan does to the code, the others go on
        log.debug("Traceback for %s:\n%s", source.name, source.reworded(traceback.format_exc()))
        problem = f"{source.label}: could not be processed ({type(error).__name__}: {error})"
    else:
        return ""
    write_failure(source, files, problem := source.reworded(problem))
    return problem
