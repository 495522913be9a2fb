"""Telling the dataset that an output folder was made from, wherever it lies now, from any other.

No path can say so: a dataset may move, and two may be mounted at one place in turn. The content of a few scans does.
"""

import os
from collections import Counter
from collections.abc import Container
from dataclasses import replace
from pathlib import Path

from bids_sift.dataset.sources import Selection
from bids_sift.errors import UsageError
from bids_sift.intake.sources import FOLDER
from bids_sift.store.cohort_table import Dataset
from bids_sift.store.derivatives import dataset_name, linked_dataset, source_name
from bids_sift.store.freshness import has_changed, raw_path
from bids_sift.store.origins import Origin, participant_folders
from bids_sift.store.stored_scans import read_stored_scan, sidecars

_MOST_ASKED = 20  # participants, of whom one scan each is hashed
_ENOUGH = 3  # more that agree than differ


def _witness(out_dir: Path, name: str, bids_dir: Path, moved: Container[str]) -> str:
    """Say what a participant's stored scans make of a dataset: ``same``, ``other``, or nothing."""
    answer = ""
    for stored in (read_stored_scan(path, out_dir / name) for path in sidecars(out_dir / name)):
        if (raw := raw_path(stored)) in moved:
            return "same"  # its own journal names the scan
        if raw and not stored.error and (bids_dir / raw).is_file():
            if not has_changed(stored, bids_dir, out_dir):
                return "same"
            answer = "other"
    return answer


def require_same_dataset(bids_dir: Path, out_dir: Path, selection: Selection, moved: Container[str]) -> bool:
    """Refuse a folder with the outputs of another dataset, and tell whether any scan shows that it is this one's.

    ``moved`` are the paths that the dataset's repairs have moved. A job that names its participants may see only those.
    """
    stored, present = participant_folders(out_dir), Dataset.at(bids_dir).participants
    if not stored or not present:
        return False
    if any(path.parent.name == FOLDER for path in sidecars(out_dir / min(stored))):
        raise UsageError(f"{out_dir}: holds the outputs of check; choose another folder, and --pool this one")
    common, votes = sorted(stored & present), Counter[str]()
    for name in common[:: len(common) // _MOST_ASKED + 1]:
        votes[_witness(out_dir, name, bids_dir, moved)] += 1
        if votes["same"] >= votes["other"] + _ENOUGH:
            break
    same, other, linked = votes["same"], votes["other"], linked_dataset(out_dir, "raw")
    before, now = source_name(out_dir) or dataset_name(linked), dataset_name(bids_dir)
    is_renamed, is_in_place = bool(before and now and before != now), linked is not None and linked.samefile(bids_dir)
    has_rival = linked is not None and not is_in_place and not stored.isdisjoint(Dataset.at(linked).participants)
    if same > other:
        return True
    if same:  # many scans were replaced, or two datasets have some in common
        is_another = is_renamed or has_rival
    elif other:  # all were replaced, which is believed only of the same participants, in the same place
        is_another = is_renamed or not is_in_place or bool(stored - present and present - stored)
    else:  # no scan is in both
        is_another = (is_renamed and not (is_in_place and common)) or (
            has_rival and not selection.participants and not common
        )
    if is_another:
        where = "" if linked is None or is_in_place else os.path.normpath(linked)
        which = ", ".join(filter(None, (before if is_renamed else "", where))) or "its scans are not these"
        raise UsageError(
            f"{out_dir}: holds the outputs of another dataset ({which}). Give each dataset its own output folder, "
            "and compare them with --pool. If it is this one, with scans replaced, first delete the outputs of those"
        )
    return bool(same)


def without_false_link(pooled: Origin, own: Origin) -> Origin:
    """Drop a pooled folder's link if it leads to another dataset, as a relative one can once the folder is copied."""
    if (linked := pooled.bids_dir) is None:
        return pooled
    stored, present = participant_folders(pooled.out_dir), Dataset.at(linked).participants
    common, answers = sorted(stored & present), set[str]()
    for name in common[:: len(common) // _MOST_ASKED + 1]:
        answers.add(_witness(pooled.out_dir, name, linked, ()))
        if "same" in answers:
            return pooled
    is_renamed = source_name(pooled.out_dir) not in ("", dataset_name(linked))
    is_own = own.bids_dir is not None and own.bids_dir.resolve() == linked.resolve()
    is_another = is_renamed or (present and not common) or ("other" in answers and (is_own or stored != present))
    return replace(pooled, bids_dir=None) if is_another else pooled
