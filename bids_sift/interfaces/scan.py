"""The interfaces of the participant level."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from nipype.interfaces.base import Directory, File, TraitedSpec, traits

from bids_sift.dataset.sources import Discovery, Selection, Source
from bids_sift.interfaces.base import Job, JobInputs
from bids_sift.repair.reruns import moved_paths
from bids_sift.reports.participant import write_participant_report
from bids_sift.settings import ScanSettings
from bids_sift.steps.participant import finish_outputs, start_outputs, stored_scan_of
from bids_sift.steps.scan import process_scan
from bids_sift.store.derivatives import describe_dataset
from bids_sift.store.finished import is_finished
from bids_sift.store.protection import protected
from bids_sift.store.same_dataset import require_same_dataset
from bids_sift.store.trackers import mark_group_outdated
from bids_sift.store.unchecked import store_passed_over


class _FolderInputs(JobInputs):
    out_dir = Directory(resolve=True, mandatory=True, desc="the derivatives folder")


class _SettingsInputs(_FolderInputs):
    settings = traits.Instance(ScanSettings, args=(), usedefault=True, desc="how to process the scans")


class _StartInputs(_SettingsInputs):
    discovery = traits.Instance(Discovery, mandatory=True, desc="all the scans")


class _StartOutputs(TraitedSpec):
    out_dir = Directory(desc="the derivatives folder")
    started = traits.Any(desc="what FinishOutputs needs to know")


def _raw_dataset(discovery: Discovery) -> Path | None:
    """Find the dataset of the scans, also of a bare list of sources."""
    images = (source.raw or source for source in discovery.sources)
    roots = (image.path.parents[image.relative.count("/")] for image in images if image.dataset == "raw")
    return discovery.links.get("raw") or next(roots, None)


class StartOutputs(Job):
    """Make an output folder ready for these scans."""

    input_spec, output_spec = _StartInputs, _StartOutputs

    def _work(self) -> dict[str, Any]:
        discovery, out_dir = self.inputs.discovery, Path(self.inputs.out_dir)
        if root := _raw_dataset(discovery):
            require_same_dataset(root, out_dir, Selection(), moved_paths(root))
        started = start_outputs(discovery, out_dir, self.inputs.settings)
        if root and not discovery.links:
            describe_dataset(out_dir, {"raw": root}, is_checked=True)
        return {"out_dir": out_dir, "started": started}


class _ScanInputs(_SettingsInputs):
    source = traits.Instance(Source, mandatory=True, desc="the scan, as bids_sift.dataset.discovery finds it")


class _ScanOutputs(TraitedSpec):
    keypoints = File(desc="the .npz file; undefined if the scan failed")
    error = traits.Str(desc="why the scan could not be used, or an empty string")


class ProcessScan(Job):
    """Mask, describe and align one scan, unless that is finished. A bad scan is recorded, not raised."""

    input_spec, output_spec = _ScanInputs, _ScanOutputs

    def _work(self) -> dict[str, Any]:
        source, out_dir, settings = self.inputs.source, Path(self.inputs.out_dir), self.inputs.settings
        if not is_finished(source, out_dir, settings):
            mark_group_outdated(out_dir)
            with protected(source, out_dir):
                process_scan(source, out_dir, settings)
        stored = stored_scan_of(source, out_dir)
        return {"error": stored.error} if stored.error else {"error": "", "keypoints": stored.files.keypoints}


class _ReportInputs(_FolderInputs):
    participant = traits.Str(mandatory=True, desc="the name of their folder")


class _ReportOutputs(TraitedSpec):
    report = File(desc="sub-X.html")


class ParticipantReport(Job):
    """Write a participant's report from whatever is stored for them."""

    input_spec, output_spec = _ReportInputs, _ReportOutputs

    def _work(self) -> dict[str, Any]:
        return {"report": write_participant_report(Path(self.inputs.out_dir, self.inputs.participant))}


class _FinishInputs(_FolderInputs):
    discovery = traits.Instance(Discovery, mandatory=True, desc="all the scans")
    started = traits.Any(mandatory=True, desc="from StartOutputs")


class _FinishOutputs(TraitedSpec):
    out_dir = Directory(desc="the derivatives folder")
    names = traits.List(traits.Str, desc="of the usable scans")
    keypoints = traits.List(File, desc="each one's keypoints, in its own world")
    masks = traits.List(desc="each one's brain mask, or None")
    transforms = traits.List(desc="each one's ITK transform to the atlas, or None")
    reports = traits.List(File, desc="each participant's report")
    errors = traits.List(traits.Str, desc="why the other scans could not be used")


class FinishOutputs(Job):
    """Finish an output folder whose scans are processed, and list its derivatives."""

    input_spec, output_spec = _FinishInputs, _FinishOutputs

    def _work(self) -> dict[str, Any]:
        discovery, out_dir = self.inputs.discovery, Path(self.inputs.out_dir)
        bereft, readers = self.inputs.started
        for participant in bereft:
            write_participant_report(out_dir / participant)
        if discovery.links:  # a bare list of sources does not tell what was passed over
            store_passed_over(discovery, out_dir)
        finish_outputs(discovery, out_dir, bereft, readers)
        stored_scans = [stored_scan_of(source, out_dir) for source in discovery.sources]
        usable = [stored for stored in stored_scans if not stored.error]

        def existing(paths: Iterable[Path]) -> list[str | None]:
            return [str(path) if path.exists() else None for path in paths]

        return {
            "out_dir": out_dir,
            "names": [stored.scan.name for stored in usable],
            "keypoints": [str(stored.files.keypoints) for stored in usable],
            "masks": existing(stored.files.mask for stored in usable),
            "transforms": existing(stored.files.transform((stored.settings or {})["Atlas"]) for stored in usable),
            "reports": sorted({f"{out_dir / source.participant}.html" for source in discovery.sources}),
            "errors": [stored.error for stored in stored_scans if stored.error],
        }
