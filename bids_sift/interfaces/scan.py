"""The interfaces of the participant level."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import Directory, File, TraitedSpec, traits

from bids_sift.dataset.sources import Source
from bids_sift.interfaces.base import Job, JobInputs
from bids_sift.reports.participant import write_participant_report
from bids_sift.settings import ScanSettings
from bids_sift.steps.scan import process_scan
from bids_sift.store.protection import protected
from bids_sift.store.stored_scans import files_of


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
        with protected(source, out_dir):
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
