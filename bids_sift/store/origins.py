"""The output folders of a run, and which of their stored scans take part."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from pathlib import Path

from bids_sift.dataset.notes import Notes
from bids_sift.dataset.scan_filters import read_filters
from bids_sift.dataset.scan_names import modality
from bids_sift.dataset.sources import Selection, dataset_root
from bids_sift.errors import MissingInputError, UsageError
from bids_sift.store.derivatives import linked_dataset
from bids_sift.store.freshness import passes_filters
from bids_sift.store.stamps import map_patiently
from bids_sift.store.stored_scans import StoredScan, read_with_sidecar, sidecars
from bids_sift.store.versions import Sidecar

PACK_LIST, PACK_SCANS = "pack.json", "scans"


@dataclass(frozen=True)
class Origin:
    """One output folder. ``name`` goes before its ids when it is pooled; ``bids_dir`` may hold its labels.

    Only a folder that ``is_kept_current`` is written to: its sidecars follow the dataset, and its table is added to.
    ``unchanged`` has, for pieces of its table, the participants whose folders were looked at a moment ago.
    """

    out_dir: Path
    name: str = ""
    bids_dir: Path | None = None
    labels_file: Path | None = None
    is_kept_current: bool = False
    unchanged: Mapping[Path, Set[str]] = field(default_factory=dict, compare=False, repr=False)

    @property
    def prefix(self) -> str:
        """What its scans and participants are prefixed with."""
        return f"{self.name}:" if self.name else ""


def origins(bids_dir: Path | None, out_dir: Path, labels_file: Path | None, pool: Sequence[str]) -> list[Origin]:
    """List the output folders whose scans are compared.

    Parameters
    ----------
    bids_dir : Path or BIDSLayout, or None
        The dataset of ``out_dir``, for its labels and to notice changed scans.
    out_dir : Path
    labels_file : Path or None
        As for ``--labels``.
    pool : sequence of str
        Further output folders or packs, each as ``[NAME=]FOLDER``.

    Returns
    -------
    list of Origin
        For ``load_cohort``, with ``out_dir`` first.

    Raises
    ------
    MissingInputError, UsageError
        If a pooled folder does not exist, or a name or folder is given twice.
    """
    own, pooled = Origin(out_dir, "", bids_dir and dataset_root(bids_dir), labels_file), []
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


def is_pack(folder: Path) -> bool:
    """Tell whether a folder is a pack that ``export`` wrote, or what is left of one."""
    return os.path.lexists(folder / PACK_LIST) or any(folder.glob(f"{PACK_SCANS}/sub-*_keypoints.npz"))


def participant_folders(out_dir: Path) -> set[str]:
    """List the names of the participants' folders."""
    try:
        with os.scandir(out_dir) as entries:
            return {entry.name for entry in entries if entry.name.startswith("sub-") and entry.is_dir()}
    except OSError:
        return set()


def reported_participants(out_dir: Path) -> set[str]:
    """List the participants who have a report."""
    names = os.listdir(out_dir)  # noqa: PTH208 (a Path for each takes longer than the listing)
    return {name.removesuffix(".html") for name in names if name.startswith("sub-") and name.endswith(".html")}


def selected_stored_scans(origin: Origin, selection: Selection) -> list[StoredScan]:
    """Read the selected scans. A selection without modalities takes all."""
    return list(selected_sidecars(origin, selection))


def selected_sidecars(origin: Origin, selection: Selection) -> dict[StoredScan, Sidecar | None]:
    """Read the selected scans, each with the fields of its sidecar unless that is damaged."""
    modalities, root = set(map(modality, selection.modalities)), origin.out_dir.absolute()  # steps run elsewhere

    def stored_in(folder: Path) -> list[tuple[StoredScan, Sidecar | None]]:
        return [read_with_sidecar(path, folder, origin.prefix) for path in sidecars(folder)]

    folders = [root / name for name in sorted(selection.participant_ids or participant_folders(root))]
    stored_scans = dict(pair for own in map_patiently(stored_in, folders) for pair in own)
    filters = read_filters(selection.filter_file, sorted({r.scan.contrast for r in stored_scans}), Notes())
    return {
        stored: sidecar
        for stored, sidecar in stored_scans.items()
        if selection.takes_session(stored.scan.session)
        and (not modalities or stored.scan.contrast in modalities)
        and passes_filters(stored, filters)
    }
