"""Matching brain masks and preprocessed images to the one scan that each was made from."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from bids_sift.dataset.notes import Notes
from bids_sift.dataset.scan_checks import is_average
from bids_sift.dataset.scan_names import IMAGE_EXTENSIONS, MODALITIES, parse_name
from bids_sift.dataset.scan_tree import Entry, list_root
from bids_sift.errors import BidsSiftError
from bids_sift.files import read_json
from bids_sift.settings import ECHO_PLANAR


@dataclass
class Matches:
    """For each scan, the image that stands in for it and the mask; and images that have no raw scan."""

    stand_ins: dict[Entry, Entry] = field(default_factory=dict)
    masks: dict[Entry, Entry] = field(default_factory=dict)
    orphans: list[Entry] = field(default_factory=list)


def derivative_roots(folders: Sequence[Path], notes: Notes) -> dict[str, tuple[Path, set[str]]]:
    """Each dataset's link name, root and participants. A folder of pipelines stands for all of them."""
    roots: dict[Path, set[str]] = {}
    for folder in folders:
        found = {folder: list_root(folder, "")[0]}
        if not found[folder]:
            inner = [path for path in sorted(folder.iterdir()) if path.is_dir() and path.name[0] != "."]
            found = {path: names for path in inner if (names := list_root(path, "")[0])}
        if not found:
            notes.add("Derivatives folders hold no participants", str(folder))
        roots |= found
    named: dict[str, tuple[Path, set[str]]] = {}
    for root, participants in roots.items():
        base = re.sub(r"[^A-Za-z0-9_.-]+", "", root.name) or "derivatives"
        name, number = base, 1
        while name == "raw" or name in named:
            number += 1
            name = f"{base}{number}"
        named[name] = root, participants
    return named


def match_derivatives(scans: Sequence[Entry], datasets: Sequence[Sequence[Entry]], notes: Notes) -> Matches:
    """Match one participant's files of each dataset to all their ``scans``; earlier datasets win."""
    matches = Matches()
    for entries in datasets:
        usable = [e for e in entries if e.is_image and e.below_session in (("anat",), ("dwi",))]
        native = [entry for entry in usable if entry.is_native]
        images = [e for e in native if e.entities.get("desc") == "preproc" and e.name.suffix == "T1w"]
        for image in images:
            if image.dataset != "raw" and not is_average(image, images):
                _match_image(image, scans, native, matches, notes)
        for mask in filter(_is_brain_mask, native):
            _match_mask(mask, [*scans, *matches.orphans], native, matches, notes)
    return matches


def _is_brain_mask(entry: Entry) -> bool:
    described = entry.entities.get("desc", "")
    named = described.endswith("brain") and described.removesuffix("brain") in ("", *MODALITIES)
    return entry.name.suffix == "mask" and named


def _match_image(image: Entry, scans: Sequence[Entry], beside: Sequence[Entry], matches: Matches, notes: Notes) -> None:
    alike = [scan for scan in (*scans, *matches.orphans) if scan.name.suffix == "T1w"]
    scan = _origin(image, alike, beside)
    if scan is None:
        mine = image.acquisition
        several = len(_raw_sources(image, "T1w", beside)) > 1
        if several or any(mine <= other.acquisition or other.acquisition <= mine for other in alike):
            notes.add("Preprocessed images that belong to no single scan were not used", image.relative)
        else:
            matches.orphans.append(image)
    elif scan in matches.orphans or scan in matches.stand_ins:
        return
    elif image.path.exists() or not scan.path.exists():
        matches.stand_ins[scan] = image
    else:
        notes.add("Preprocessed images that are dangling links gave way to the raw scan", image.relative)


def _match_mask(mask: Entry, scans: Sequence[Entry], beside: Sequence[Entry], matches: Matches, notes: Notes) -> None:
    suffix = _contrast(mask, scans, beside)
    alike = [scan for scan in scans if scan.name.suffix == suffix]
    # A mask lies on the grid of the preprocessed image next to it, even if that is an average.
    partners = [scan for scan in alike if scan in beside and "desc" in scan.entities]
    partner = next((scan for scan in partners if scan.acquisition == mask.acquisition), None)
    if scan := partner or _origin(mask, alike, beside):
        if scan.is_native:
            matches.masks.setdefault(scan, mask)
    elif any(mask.acquisition <= scan.acquisition for scan in alike):
        cause = "Masks that may be of an average of scans are in no single scan's space and were not used"
        notes.add(cause, mask.relative)


def _contrast(mask: Entry, scans: Sequence[Entry], beside: Sequence[Entry]) -> str:
    """The suffix that a mask was made for: T1w, as in sMRIPrep, unless something says otherwise."""
    if mask.below_session == ("dwi",):
        return "dwi"
    if named := mask.entities["desc"].removesuffix("brain"):
        return named
    if all(scan.name.suffix == "T1w" for scan in scans):
        return "T1w"
    suffixes = {parse_name(name).suffix for name in _recorded_sources(mask)} or {
        entry.name.suffix for entry in beside if entry.acquisition == mask.acquisition
    }
    suffixes &= set(MODALITIES) - set(ECHO_PLANAR)
    return suffixes.pop() if len(suffixes) == 1 else "T1w"


def _origin(derived: Entry, scans: Sequence[Entry], beside: Sequence[Entry]) -> Entry | None:
    """The only scan behind a derived file, if there is only one.

    sMRIPrep averages a participant's T1w scans and drops the entities in which they differ, so a file
    may come from any scans that have all of its entities. Its sidecar, where there is one, says which.
    """
    mine = derived.acquisition
    fits = [scan for scan in scans if mine <= scan.acquisition]
    exact = [scan for scan in fits if scan.acquisition == mine]
    if not fits:
        return None
    if len(fits) == 1 and exact and "desc" in fits[0].entities:  # itself a preprocessed image
        return fits[0]
    if stems := _raw_sources(derived, fits[0].name.suffix, beside):
        return next((scan for scan in fits if {scan.name.stem} == stems), None)
    if len(fits) == 1 and exact:
        return fits[0]
    family = [entry for entry in beside if entry.acquisition == mine]
    own_files = {entry.acquisition for entry in beside if entry.name.suffix == derived.name.suffix} - {mine}
    rest = [scan for scan in fits if scan.acquisition not in own_files]
    if len(rest) == 1 and (exact or len(fits) == 1):
        return rest[0]
    may_be_average = any(entry.entities.get("desc") == "preproc" for entry in family)
    return exact[0] if len(exact) == 1 and not may_be_average else None


def _raw_sources(derived: Entry, suffix: str, beside: Sequence[Entry]) -> set[str]:
    """The raw scans of one suffix that the sidecars of a derived file and its companions name, without extension."""
    family = [entry for entry in beside if entry.acquisition == derived.acquisition]
    listed = [parse_name(name) for entry in family for name in _recorded_sources(entry)]
    raw = [name for name in listed if name.suffix == suffix and name.extension in IMAGE_EXTENSIONS]
    return {n.stem for n in raw if n.entities.keys().isdisjoint(("desc", "tpl")) and n.entities.get("part") != "phase"}


def _recorded_sources(entry: Entry) -> list[str]:
    """The file names under RawSources and Sources in a file's sidecar; none if that is absent or broken."""
    try:
        sidecar = read_json(entry.path.with_name(f"{entry.name.stem}.json"))
    except BidsSiftError:
        return []
    lists = [sidecar.get(key) for key in ("RawSources", "Sources")] if isinstance(sidecar, dict) else []
    items = [item for found in lists for item in (found if isinstance(found, list) else [found])]
    return [re.split(r"[/\\:]", item)[-1] for item in items if isinstance(item, str)]
