"""Listing one participant's files. Only names are read, so broken links and sidecars do no harm."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from bids_sift.dataset.inheritance import Inheritance
from bids_sift.dataset.notes import Notes
from bids_sift.dataset.scan_names import FOLDERS, IMAGE_EXTENSIONS, VERSION_KEYS, FileName, comparable, parse_name
from bids_sift.dataset.schema import DATATYPES
from bids_sift.errors import MissingInputError

# Images that BIDS does not allow or that cannot be read, which are found only to be accounted for.
_OTHER_IMAGES = (
    *(".nii.bz2", ".nii.zst", ".mgz", ".mgh", ".img", ".img.gz", ".mnc", ".mnc.gz", ".nrrd", ".nhdr", ".mha", ".mhd"),
    *(".zarr", ".npy", ".npz", ".dcm", ".ima", ".rec", ".brik", ".brik.gz"),
)
_EXTENSIONS = (*IMAGE_EXTENSIONS, *_OTHER_IMAGES, ".bval", ".bvec")
_NOT_SEARCHED = frozenset({"figures", "log", "derivatives", "sourcedata"})
DEEPEST = 100  # folders


@dataclass(frozen=True)
class Located:
    """A file, and the parts of its BIDS URI ``bids:<dataset>:<relative>``."""

    path: Path
    dataset: str
    relative: str


@dataclass(frozen=True, slots=True, eq=False)
class Entry:
    """A file in a dataset. In ``entities``, the folders' sub and ses overrule those of the name.

    With an ``obstacle``, it is a folder that could not be listed.
    """

    root: Path
    dataset: str
    folders: tuple[str, ...]
    file: str
    name: FileName
    entities: dict[str, str]
    obstacle: str = ""

    @property
    def relative(self) -> str:
        return "/".join((*self.folders, self.file))

    @property
    def path(self) -> Path:
        return self.root / self.relative

    @property
    def is_image(self) -> bool:
        return self.name.extension in IMAGE_EXTENSIONS

    @property
    def is_any_image(self) -> bool:
        """Whether it is an image, be it in another format than NIfTI."""
        return self.is_image or self.file.lower().endswith(_OTHER_IMAGES)

    @property
    def below_session(self) -> tuple[str, ...]:
        """The folders under the participant's or session's own: ("anat",) where all is well."""
        inner = self.folders[1:]
        return inner[1:] if inner and inner[0].startswith("ses-") else inner

    @property
    def datatype(self) -> str:
        """The folder that BIDS has for it; of several, the one that it lies in."""
        allowed = FOLDERS.get(self.name.suffix, ("anat",))
        return folder if self.folders and (folder := self.folders[-1].lower()) in allowed else allowed[0]

    @property
    def acquisition(self) -> frozenset[tuple[str, str]]:
        """The entities that a scan shares with what is derived from it."""
        pairs = ((key, comparable(key, value)) for key, value in self.entities.items())
        return frozenset(pair for pair in pairs if pair[0] not in VERSION_KEYS and pair != ("part", "mag"))

    @property
    def is_native(self) -> bool:
        return self.entities.get("space", "orig") in ("orig", "native")

    def located(self) -> Located:
        return Located(self.path, self.dataset, self.relative)


def list_root(root: Path, dataset: str) -> tuple[set[str], list[Entry]]:
    """The participant folders of a dataset, and the files at its top that scans may inherit."""
    try:
        with os.scandir(root) as listing:
            items = list(listing)
    except OSError as error:
        raise MissingInputError(f"{root}: cannot be opened as a folder: {error.strerror}") from error
    folders = {item.name for item in items if item.name.startswith("sub-") and _may_be_folder(item)}
    return folders, [make_entry(root, dataset, (), item.name) for item in items if _wanted(item.name)]


def list_participant(root: Path, dataset: str, participant: str, notes: Notes) -> list[Entry]:
    """The images and gradient files of one participant, in a fixed order."""
    return list(_walk(root, dataset, (participant,), notes))


def list_sessions(root: Path, participant: str) -> dict[str | None, set[str]]:
    """The datatypes that have a folder in each of a participant's sessions."""
    homes: dict[str | None, Path] = {None: root / participant}
    homes.update((folder.name[4:], folder) for folder in sorted((root / participant).glob("ses-*")))
    return {label: {name for name in DATATYPES if (home / name).is_dir()} for label, home in homes.items()}


def inherited(scan: Entry, extension: str, entries: Sequence[Entry]) -> Path | None:
    """The file that applies to ``scan`` by the inheritance principle: the nearest and most specific."""
    if not (fits := {entry.relative: entry for entry in entries if entry.name.extension == extension}):
        return None
    found = Inheritance.of_names(fits).inherited(scan.relative, extension)
    return fits[found[-1]].path if found else None


def _wanted(name: str) -> bool:
    return name.lower().endswith(_EXTENSIONS) and not name.startswith(".")


def _may_be_folder(item: os.DirEntry[str]) -> bool:
    """Also true for a broken link named like a folder, so that it is reported when it is opened."""
    try:
        return item.is_dir() or (item.is_symlink() and "." not in item.name and not item.is_file())
    except OSError:
        return "." not in item.name


def _leads_back(link: str, depth: int) -> bool:
    """Tell whether a link leads to a folder on the way to it, which is being listed already."""
    return os.path.realpath(link) in map(os.path.realpath, Path(link).parents[: depth + 1])


def _walk(root: Path, dataset: str, folders: tuple[str, ...], notes: Notes) -> Iterator[Entry]:
    folder = "/".join((str(root), *folders))
    try:
        if len(folders) > DEEPEST:
            raise OSError(0, f"it lies over {DEEPEST} folders deep, which is the limit")
        with os.scandir(folder) as listing:
            items = sorted(listing, key=lambda item: item.name)
    except OSError as error:
        notes.add("Folders that cannot be opened were passed over", f"{folder} ({error.strerror})")
        yield replace(make_entry(root, dataset, folders[:-1], folders[-1]), obstacle=error.strerror or "unknown")
        return
    for item in items:
        if _wanted(item.name):
            yield make_entry(root, dataset, folders, item.name)
        elif item.name in _NOT_SEARCHED or item.name.startswith(".") or item.name.endswith((".json", ".tsv")):
            continue
        elif _may_be_folder(item) and not (item.is_symlink() and _leads_back(item.path, len(folders))):
            yield from _walk(root, dataset, (*folders, item.name), notes)


def make_entry(root: Path, dataset: str, folders: tuple[str, ...], file: str) -> Entry:
    """A file by its place in a dataset."""
    labelled = folders[:2] if folders[1:] and folders[1].startswith("ses-") else folders[:1]
    name = parse_name(file, labelled)
    return Entry(root, dataset, folders, file, name, name.entities | {f[:3]: f[4:] for f in labelled})
