"""The file by which a tracker that only looks for names, such as Nipoppy's, knows that the group level is done."""

from pathlib import Path

from bids_sift.files import remove, write_text

_MARKER = "group/finished.txt"


def mark_group_finished(out_dir: Path) -> None:
    """To be called when the group level has written all its results."""
    write_text(out_dir / _MARKER, "The group level has run, and no scan has been processed since.\n")


def mark_group_outdated(out_dir: Path) -> None:
    """To be called before scans are processed. Nipoppy does not run a step again that it takes to be done."""
    remove(out_dir / _MARKER)
