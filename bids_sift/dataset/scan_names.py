"""BIDS file names, read leniently so that an odd name gives a remark and not a lost scan."""

from collections.abc import Sequence
from dataclasses import dataclass

from bids_sift.dataset import schema
from bids_sift.errors import UsageError
from bids_sift.settings import ECHO_PLANAR, MAGNITUDES

IMAGE_EXTENSIONS = (".nii.gz", ".nii")
#: The folders in which each kind of image is kept, the usual one first. BIDS has no CT yet; this is how people file it.
FOLDERS = schema.IMAGE_FOLDERS | {"CT": ("anat", "ct")}
#: The suffixes of anatomical MRI.
ANATOMICAL = tuple(s for s, folders in schema.IMAGE_FOLDERS.items() if "anat" in folders and s != "defacemask")
#: The suffixes that can be selected.
MODALITIES = tuple(dict.fromkeys((*ANATOMICAL, *ECHO_PLANAR, *MAGNITUDES, "pet", "CT")))
#: What Nipoppy calls the session of a dataset that has none.
NO_SESSION = "unnamed"
_TWO_DOTS = (".gz", *{e.rstrip("/") for rule in schema.FILE_RULES for e in rule.extensions if e.count(".") > 1})
_BY_LOWER_CASE = {suffix.lower(): suffix for suffix in MODALITIES}
# These tell the versions of one acquisition apart; the other entities tell acquisitions apart.
VERSION_KEYS = frozenset({"desc", "space", "res", "den", "cohort"})


@dataclass(frozen=True, slots=True)
class FileName:
    """A name in parts. ``entities`` has the short keys (acq); a part without a value maps to ""."""

    stem: str
    entities: dict[str, str]
    suffix: str
    extension: str


def modality(text: str) -> str:
    """The BIDS spelling of a suffix given in any letter case."""
    if text.lower() not in _BY_LOWER_CASE:
        raise UsageError(f"--modalities: {text!r} is not one of {', '.join(MODALITIES)}, or all")
    return _BY_LOWER_CASE[text.lower()]


def parse_name(name: str, folders: tuple[str, ...] = ()) -> FileName:
    """Split a file name. The ``folders`` it lies in (sub-01, ses-1) may have underscores in their labels."""
    dot = name.rfind(".", 0, name.rfind(".") if name.lower().endswith(_TWO_DOTS) else None)
    stem, extension = (name[:dot], name[dot:].lower()) if dot > 0 else (name, "")
    entities, rest = {}, stem
    for folder in folders:
        if rest.startswith(f"{folder}_"):
            entities[folder[:3]], rest = folder[4:], rest[len(folder) + 1 :]
    *parts, suffix = rest.split("_")
    for part in parts:
        key, _, value = part.partition("-")
        entities.setdefault(key, value)
    return FileName(stem, entities, _BY_LOWER_CASE.get(suffix.lower(), suffix), extension)


def name_in(folders: Sequence[str], file: str) -> FileName:
    """Split the name of a file that lies in these folders of a dataset."""
    return parse_name(file, tuple(folder for folder in folders[:2] if folder.startswith(("sub-", "ses-"))))


def comparable(key: str, value: str) -> str:
    """An entity's value as BIDS compares it: run-01 is run-1."""
    return value.lstrip("0") or "0" if key in schema.INDEX_KEYS and value.isdigit() else value
