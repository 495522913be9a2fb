"""``sub-X.html``: the mask, the alignment and the keypoints of each of a participant's scans."""

from pathlib import Path

from bids_sift.files import write_text
from bids_sift.reports.pages import embedded, render, shown_names
from bids_sift.store.stored_scans import read_stored_scan, sidecars

MASKS = {
    "derivatives": "from --derivatives",
    "stripped": "none needed: the scan is stripped already",
    "atlas": "the template's, refined on the image",
    "deepbet": "by deepbet",
    "none": "none: the whole image was used",
}


def _page(participant_dir: Path) -> str:
    stored_scans = [read_stored_scan(path, participant_dir) for path in sidecars(participant_dir)]
    scans = [(r, {kind: embedded(r.files.figure(kind)) for kind in ("outlines", "blobs")}) for r in stored_scans]
    name = participant_dir.name
    title = shown_names([stored.scan for stored in stored_scans]).get(name, name)
    return render("participant.html", participant=name, title=title, scans=scans, masks=MASKS)


def report_path(participant_dir: Path) -> Path:
    """Return where a participant's report goes: beside their folder."""
    return participant_dir.with_name(f"{participant_dir.name}.html")


def write_participant_report(participant_dir: Path) -> Path:
    """Report on every stored scan, also those of other jobs.

    Jobs for different sessions may write at once. Each looks again after writing, so the last leaves it whole.
    """
    path, written = report_path(participant_dir), None
    while (page := _page(participant_dir)) != written:
        write_text(path, written := page, like=participant_dir)
    return path
