"""The files by which a tracker that only looks for names, such as Nipoppy's, knows what is done."""

from pathlib import Path

from bids_sift.dataset.scan_names import NO_SESSION
from bids_sift.files import remove, write_text

_MARKER = "group/finished.txt"


def mark_session(participant_dir: Path, session: str | None) -> None:
    """Keep a file that exists while no scan of the session has failed.

    Its name has a session even if the dataset has none, as Nipoppy expects.
    """
    folder = participant_dir / f"ses-{session}" if session else participant_dir
    marker = participant_dir / f"{participant_dir.name}_ses-{session or NO_SESSION}_finished.txt"
    if any(folder.glob("*/*_failure.json")):
        remove(marker)
    elif not marker.exists():
        write_text(marker, "The participant level has run on this session, and no scan has failed.\n")


def mark_group_finished(out_dir: Path) -> None:
    """Say that the group level has written all its results."""
    write_text(
        out_dir / _MARKER, "The group level has run, and no scan has been processed since.\n", like=out_dir / "group"
    )


def mark_group_outdated(out_dir: Path) -> None:
    """Take that back before scans are processed. Nipoppy does not run a step again that it takes to be done."""
    remove(out_dir / _MARKER)
