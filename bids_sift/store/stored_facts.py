"""The fields of a sidecar that come from around the image, and follow their source without a scan being described.

When a date is scrubbed from the dataset, the next run takes it out of the sidecar too. A scan that has left the
dataset keeps no facts, and gets a mark by which any copy of the output folder leaves it out.
"""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from bids_sift.dataset.sources import Source
from bids_sift.files import write_json
from bids_sift.store.derivatives import ScanFiles
from bids_sift.store.records import stored_records
from bids_sift.store.stored_scans import DAMAGE
from bids_sift.store.versions import Sidecar, read_sidecar

#: Every key that ``recorded_facts`` can return, and the mark.
_FACTS = ("Scanner", "AcquisitionTime", "Derived", "Records", "LeftDataset")


def recorded_facts(source: Source, out_dir: Path, *, read_only: bool = False) -> dict[str, Any]:
    """Read what is recorded of a scan today, as plain JSON values. What is not known has no key.

    Unless it is ``read_only``, the output folder gets a key for patient ids when the first is met.
    """
    values = source.header_values()
    records = stored_records(values, (source.raw or source).path, out_dir, read_only)
    return source.recorded(values) | ({"Records": records} if records else {})


def without_facts(sidecar: Sidecar) -> Sidecar:
    """Keep the fields that the image and the settings decide."""
    return {key: value for key, value in sidecar.items() if key not in _FACTS}


def _with_facts(sidecar: Sidecar, facts: dict[str, Any]) -> Sidecar:
    """Put these facts in place of a sidecar's own. That of an image which is not compared takes only the mark."""
    return without_facts(sidecar) | {
        key: own for key, own in facts.items() if key == "LeftDataset" or "Error" not in sidecar
    }


def has_other_facts(sidecar: Sidecar, source: Source, out_dir: Path) -> bool:
    """Tell whether what is recorded of a scan has changed since its sidecar was written."""
    return _with_facts(sidecar, recorded_facts(source, out_dir)) != sidecar


def set_facts(path: Path, facts: dict[str, Any]) -> None:
    """Give a sidecar just these facts. A damaged one stays as it is.

    It keeps its time, which says when the scan was described, and so on which side of a repair.
    """
    try:
        status, old = path.stat(), read_sidecar(path)
    except (OSError, *DAMAGE):
        return
    if (new := _with_facts(old, facts)) != old:
        write_json(path, new, like=path)
        with suppress(OSError):
            os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def refresh_facts(source: Source, files: ScanFiles) -> None:
    """Bring a stored scan's facts up to date."""
    if (path := files.any_sidecar).exists():
        set_facts(path, recorded_facts(source, files.participant_dir.parent))


def mark_as_left(files: ScanFiles) -> None:
    """Record that a scan is no longer part of its dataset. ``refresh_facts`` takes that back when it returns."""
    set_facts(files.any_sidecar, {"LeftDataset": True})
