"""The output folders of a run, and which of their stored scans take part."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from bids_sift.dataset.discovery import Selection
from bids_sift.dataset.notes import Notes, some
from bids_sift.dataset.scan_filters import passes, read_filters
from bids_sift.dataset.scan_names import modality, parse_name
from bids_sift.errors import MissingInputError, UsageError
from bids_sift.store.derivatives import linked_dataset, split_uri
from bids_sift.store.records import Record, read_record, sidecars


@dataclass(frozen=True)
class Origin:
    """One output folder. ``name`` goes before its ids when it is pooled; ``bids_dir`` may hold its labels."""

    out_dir: Path
    name: str = ""
    bids_dir: Path | None = None
    labels_file: Path | None = None

    @property
    def prefix(self) -> str:
        """What its scans and participants are prefixed with."""
        return f"{self.name}:" if self.name else ""


def origins(bids_dir: Path | None, out_dir: Path, labels_file: Path | None, pool: Sequence[str]) -> list[Origin]:
    """The output folder itself, and those of ``--pool [NAME=]OUT_DIR``."""
    own, pooled = Origin(out_dir, "", bids_dir, labels_file), []
    for item in pool:
        name, equals, place = item.partition("=")
        if not equals or Path(item).is_dir():
            name, place = "", item
        folder = Path(place).resolve()
        if not folder.is_dir():
            raise MissingInputError(f"--pool {item}: no such folder")
        if folder == out_dir.resolve():
            own = replace(own, name=name or folder.name)
        else:
            pooled.append(Origin(folder, name or folder.name, linked_dataset(folder, "raw")))
    for what, values in (("name", [o.name for o in (own, *pooled)]), ("folder", [o.out_dir for o in pooled])):
        if repeated := [str(value) for value, count in Counter(values).items() if count > 1]:
            raise UsageError(f"--pool: the {what} {repeated[0]} is given twice; use NAME=OUT_DIR, once for each folder")
    return [own, *pooled]


def selected_records(origin: Origin, selection: Selection) -> list[Record]:
    """No modalities stands for all that the participant level has stored."""
    wanted = selection.participant_ids
    sessions = {label.removeprefix("ses-") for label in selection.sessions}
    modalities = set(map(modality, selection.modalities))
    found = sorted(origin.out_dir.absolute().glob("sub-*"))  # Nipype runs each step in a folder of its own
    folders = [folder for folder in found if folder.is_dir() and (not wanted or folder.name in wanted)]
    records = [read_record(path, folder, origin.prefix) for folder in folders for path in sidecars(folder)]
    filters = read_filters(selection.filter_file, sorted({r.scan.contrast for r in records}), Notes())

    def is_selected(record: Record) -> bool:
        scan, files = record.scan, record.files
        if (sessions and scan.session not in sessions) or (modalities and scan.contrast not in modalities):
            return False
        name = parse_name(Path(record.source).name or f"{files.entities}_{files.suffix}.nii.gz")
        rest = {"suffix": scan.contrast, "datatype": files.folder.name, "extension": name.extension}
        return passes(name.entities | rest, filters.get(scan.contrast, {}))

    return list(filter(is_selected, records))


def still_there(records: list[Record], origin: Origin, notes: list[str]) -> list[Record]:
    """Drop outputs of scans that were renamed or deleted, which would come back as duplicates of themselves.

    A dataset folder that has none of the images says nothing about them.
    """
    raw = {record: path for record in records for link, path in [split_uri(record.source)] if link == "raw"}
    gone = {r for r, path in raw.items() if origin.bids_dir and not os.path.lexists(origin.bids_dir / path)}
    if not gone or len(gone) == len(raw):
        return records
    notes.append(
        f"Outputs whose scan is no longer in the dataset were left out: {some(sorted(r.scan.name for r in gone))}."
    )
    return [record for record in records if record not in gone]
