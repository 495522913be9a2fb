"""The interfaces of the participant level."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import Directory, File, TraitedSpec, traits

from bids_sift.dataset.atlases import load_atlas
from bids_sift.dataset.derivatives import ScanFiles
from bids_sift.dataset.discovery import Source
from bids_sift.dataset.preparation import PreparedScan, prepare
from bids_sift.dataset.records import files_of, input_digest, is_finished, write_failure, write_scan
from bids_sift.errors import BadDataError, BidsSiftError, MissingInputError
from bids_sift.files import remove
from bids_sift.interfaces.base import Job, JobInputs
from bids_sift.reports.participant import write_participant_report
from bids_sift.reports.pictures import draw_scan
from bids_sift.reports.slices import free_view
from bids_sift.settings import ScanSettings

log = logging.getLogger(__name__)


def _prepare(source: Source, settings: ScanSettings) -> PreparedScan:
    mask = source.mask.path if source.mask else None
    if source.suffix == "dwi":
        from bids_sift.dataset.diffusion import prepare_diffusion

        return prepare_diffusion(source.path, settings, source.bval, source.bvec, mask)
    return prepare(source.path, settings, mask)


def _store(source: Source, files: ScanFiles, prepared: PreparedScan, settings: ScanSettings, made_from: str) -> None:
    atlas, alignment, template = load_atlas(settings.atlas, settings.orientation), prepared.alignment, None
    view: np.ndarray
    if not alignment.aligned:
        view = free_view(prepared.keypoints.location)
    elif settings.atlas:
        view = free_view(atlas.keypoints.location, alignment.matrix)
    else:
        view, template = alignment.matrix, atlas.template
    paths = {kind: files.figure(kind) for kind in ("slices", "outlines", "blobs")}
    pictures = draw_scan(prepared.volume, prepared.mask, prepared.keypoints, view, template, paths)
    write_scan(source, files, prepared, settings, view, pictures, made_from)


def process_scan(source: Source, out_dir: Path, settings: ScanSettings) -> str:
    """Make and store all of one scan's outputs. Returns why the scan cannot be used, or an empty string."""
    files = files_of(source, out_dir)
    load_atlas(settings.atlas, settings.orientation)  # a bad atlas is no fault of the scan, and ends the run
    try:
        made_from = input_digest(source)
        prepared = _prepare(source, settings)
        if files.sidecar.exists() and not is_finished(source, out_dir, settings):
            remove(files.sidecar)  # it must not vouch for a mixture of old and new files
        _store(source, files, prepared, settings, made_from)
    except (BadDataError, MissingInputError) as error:
        problem = str(error)
    except BidsSiftError:
        raise
    except Exception as error:  # whatever one scan does to the code, the others go on
        log.debug("Traceback for %s", source.name, exc_info=True)
        problem = f"{source.path}: could not be processed ({type(error).__name__}: {error})"
    else:
        return ""
    write_failure(source, files, problem)
    return problem


class _ScanInputs(JobInputs):
    source = traits.Instance(Source, mandatory=True, desc="the scan, as bids_sift.dataset.discovery finds it")
    out_dir = Directory(mandatory=True, desc="the derivatives folder")
    settings = traits.Instance(ScanSettings, args=(), usedefault=True, desc="how to process it")


class _ScanOutputs(TraitedSpec):
    keypoints = File(desc="the .npz file; undefined if the scan failed")
    error = traits.Str(desc="why the scan could not be used, or an empty string")


class ProcessScan(Job):
    """Mask, describe and align one scan, and write its derivatives. A bad scan is recorded, not raised."""

    input_spec, output_spec = _ScanInputs, _ScanOutputs

    def _work(self) -> dict[str, Any]:
        source, out_dir = self.inputs.source, Path(self.inputs.out_dir)
        error = process_scan(source, out_dir, self.inputs.settings)
        return {"error": error} | ({} if error else {"keypoints": str(files_of(source, out_dir).keypoints)})


class _ReportInputs(JobInputs):
    participant_dir = Directory(mandatory=True, desc="the participant's folder of derivatives")


class _ReportOutputs(TraitedSpec):
    report = File(desc="sub-X.html")


class ParticipantReport(Job):
    """Write a participant's report from whatever is stored for them."""

    input_spec, output_spec = _ReportInputs, _ReportOutputs

    def _work(self) -> dict[str, Any]:
        return {"report": str(write_participant_report(Path(self.inputs.participant_dir)))}
