"""Which of a participant's files are scans, what is wrong with them, and a unique name for each."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence

from bids_sift.dataset.notes import Notes
from bids_sift.dataset.scan_names import FOLDERS, VERSION_KEYS
from bids_sift.dataset.scan_tree import Entry
from bids_sift.dataset.schema import ENTITIES, suffix_title

# Rigidly moved images keep their anatomy, unlike those warped to a template.
_OWN_SPACES = ("T1w", "T2w", "anat", "ACPC", "individual", "scanner")


def candidates(entries: Sequence[Entry], modalities: Collection[str], notes: Notes) -> Iterator[Entry]:
    """The magnitude images of the wanted modalities, with a note on look-alikes that are passed over."""
    for entry in entries:
        name = entry.name
        if not entry.is_image or is_diffusion_map(entry):
            continue
        if name.suffix not in modalities:
            unknown = name.suffix not in FOLDERS and not suffix_title(name.suffix)
            if unknown and any(f"_{s.lower()}" in name.stem.lower() for s in modalities):
                notes.add("Images whose names do not end in a BIDS suffix were not used", entry.relative)
        elif is_phase(entry):
            notes.add("Phase, real and imaginary images were not used", entry.relative)
        elif is_misfiled(entry):
            notes.add("Images in folders that BIDS does not have for them were not used", entry.relative)
        else:
            yield entry


def is_phase(image: Entry) -> bool:
    """Whether an image holds another part of the complex signal than its magnitude."""
    return image.entities.get("part") in ("phase", "real", "imag") or image.entities.get("rec") == "phase"


def is_diffusion_map(image: Entry) -> bool:
    """Whether the scanner computed it from a diffusion series. An S0map there is distorted, unlike one in anat."""
    return image.datatype == "dwi" and image.name.suffix not in ("dwi", "sbref")


def is_misfiled(image: Entry) -> bool:
    """Whether an image lies in a folder that is neither its datatype's nor its session's."""
    return [folder.lower() for folder in image.below_session] not in ([], [image.datatype])


def is_warped(image: Entry) -> bool:
    """Whether an image is in a template's space."""
    return not image.is_native and image.entities["space"] not in _OWN_SPACES


def one_version_each(scans: Sequence[Entry], notes: Notes) -> dict[Entry, list[Entry]]:
    """The best file of each acquisition, with the copies of it that differ only in extension."""
    versions = defaultdict(list)
    for scan in scans:
        own = frozenset(pair for pair in scan.name.entities.items() if pair[0] not in VERSION_KEYS)
        versions[scan.folders, own, scan.name.suffix].append(scan)
    chosen = {}
    for files in versions.values():
        best, *others = sorted(files, key=_preference) if len(files) > 1 else files
        if is_warped(best):
            notes.add("Images that exist only in a template's space were not used", best.relative)
            continue
        chosen[best] = [other for other in others if other.name.stem == best.name.stem]
        for other in others:
            if other.is_native and other not in chosen[best]:
                notes.add("Further versions of a scan were not used", other.relative)
    averages = [scan for scan in chosen if "desc" in scan.entities and is_average(scan, list(chosen))]
    for scan in averages:
        notes.add("Images made from several sessions were not used beside the sessions' own", scan.relative)
    return {scan: copies for scan, copies in chosen.items() if scan not in averages}


def is_average(scan: Entry, others: Sequence[Entry]) -> bool:
    """Whether a preprocessed image without a session stands beside images that have one."""
    return (
        scan.entities.get("desc") == "preproc"
        and "ses" not in scan.entities
        and any("ses" in other.entities and other.name.suffix == scan.name.suffix for other in others)
    )


def serious_problems(scan: Entry, copies: Sequence[Entry]) -> Iterator[tuple[str, str]]:
    """What could make the result wrong, and what is done about it when validation is off."""
    for key in ("sub", "ses"):
        if key in scan.name.entities and scan.name.entities[key] != scan.entities[key]:
            yield f"the {key}- entity disagrees with the folder", "the folder was believed"
    if copies:
        yield "the scan is there as both .nii and .nii.gz", "only one was used"


def note_oddities(scan: Entry, notes: Notes) -> None:
    """Remark on what breaks BIDS without harm."""
    unknown = any(key not in ENTITIES for key in scan.entities)
    if unknown or not all(value.replace("+", "").isalnum() for value in scan.entities.values()):
        notes.add("Scans with entities that BIDS does not allow were used all the same", scan.relative)
    if len(scan.entities) > len(scan.name.entities):
        notes.add("Scans whose names lack sub- or ses- took it from their folder", scan.relative)
    misplaced = "ses" in scan.entities and f"ses-{scan.entities['ses']}" not in scan.folders
    if misplaced or scan.below_session != (scan.datatype,):
        notes.add("Scans outside their BIDS folder were used all the same", scan.relative)


def unique_names(scans: Sequence[Entry]) -> dict[Entry, str]:
    """File names without extension, but with the folder's sub and ses where the file has others or none.

    Every name starts with its participant, so that separate jobs cannot come up with the same one.
    """
    names: dict[Entry, str] = {}
    taken: set[str] = set()
    for scan in sorted(scans, key=lambda scan: (scan.entities != scan.name.entities, -len(scan.folders))):
        name, number = scan.name.stem, 1
        if scan.entities != scan.name.entities:
            name = _spell(scan, {})
        while name in taken:
            number += 1
            name = _spell(scan, {"file": str(number)})
        names[scan] = name
        taken.add(name)
    return names


def _spell(scan: Entry, extra: dict[str, str]) -> str:
    entities = {key: scan.entities[key] for key in ("sub", "ses") if key in scan.entities} | scan.entities
    parts = (f"{key}-{value}" if value else key for key, value in (entities | extra).items())
    return "_".join((*parts, scan.name.suffix))


def _preference(scan: Entry) -> tuple[bool, bool, int, bool, bool]:
    return (
        not scan.is_native,
        scan.entities.get("space") not in _OWN_SPACES,
        {None: 0, "preproc": 1}.get(scan.entities.get("desc"), 2),
        not scan.path.exists(),
        scan.name.extension != ".nii.gz",
    )
