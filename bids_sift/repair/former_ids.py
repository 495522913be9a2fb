"""Which scans repairs have given to another id. The outputs remember that, as the journals may be dropped.

They keep only hashes of the scans' present names and pictures, and no former id.
"""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from bids_sift.errors import BidsSiftError
from bids_sift.files import digest, read_json, remove, write_json
from bids_sift.inference.cohort import Scan
from bids_sift.repair.journal import former_paths
from bids_sift.repair.names import participant_of
from bids_sift.repair.proposals import own_raw_path
from bids_sift.store.cohort import Cohort
from bids_sift.store.stored_index import index_root

_NAME = "repaired.json"


def _by_journals(cohort: Cohort, scans: Sequence[Scan], out_dir: Path) -> dict[int, str]:
    paths = former_paths(cohort.bids_dir) if cohort.bids_dir else {}
    moved = {new: participant_of(old) for new, old in paths.items() if participant_of(new) != participant_of(old)}
    hosts = set(map(participant_of, moved))
    numbers = (number for number, scan in enumerate(scans) if scan.participant in hosts)
    return {n: moved[path] for n in numbers if (path := own_raw_path(cohort.stored_scans[n], out_dir)) in moved}


def _mark(scan: Scan) -> str:
    return digest([scan.name, scan.digest])


def former_ids(cohort: Cohort, scans: Sequence[Scan], out_dir: Path) -> dict[int, str]:
    """Find these scans by their numbers, with one value for those that came from one id, and store them."""
    path, kept, stand_ins = index_root(out_dir) / _NAME, dict[str, str](), dict[str, str]()
    with suppress(BidsSiftError, TypeError, ValueError):
        kept.update(read_json(path))
    found = {number: kept[mark] for number, mark in enumerate(map(_mark, scans if kept else ())) if mark in kept}
    for number, name in _by_journals(cohort, scans, out_dir).items():
        found[number] = stand_ins.setdefault(name, _mark(scans[number]))
    if found:
        write_json(path, {_mark(scans[number]): origin for number, origin in found.items()})
    else:
        remove(path)
    return found
