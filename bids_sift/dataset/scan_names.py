"""BIDS file names, read leniently so that an odd name gives a remark and not a lost scan."""

import re
from dataclasses import dataclass
from functools import cache

from bids_sift.errors import UsageError
from bids_sift.settings import ECHO_PLANAR

IMAGE_EXTENSIONS = (".nii.gz", ".nii")
MODALITIES = (
    *("T1w", "T2w", "FLAIR", "PDw", "PDT2", "T2starw", "UNIT1", "angio", "inplaneT1", "inplaneT2"),
    *("T1map", "T2map", "T2starmap", "R1map", "R2map", "R2starmap", "PDmap", "MTRmap", "MTsat", "MTVmap"),
    *("T1rho", "MWFmap", "Chimap", "S0map", "M0map", "MP2RAGE", "MEGRE", "MESE", "VFA", "IRT1", "MPM"),
    *("MTS", "MTR", "FLASH", "PD", "T2star", *ECHO_PLANAR),
)
#: The folders in which BIDS keeps each kind of scan, the usual one first. All others are in anat.
FOLDERS = {
    "bold": ("func",),
    "sbref": ("func", "dwi"),
    "dwi": ("dwi",),
    "epi": ("fmap",),
    "asl": ("perf",),
    "m0scan": ("perf", "fmap"),
}
#: The entities of raw scans, in the order that BIDS gives them.
RAW_KEYS = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "echo", "flip", "inv", "mt", "part", "chunk")
#: What Nipoppy calls the session of a dataset that has none.
NO_SESSION = "unnamed"
_BY_LOWER_CASE = {suffix.lower(): suffix for suffix in MODALITIES}
# These tell the versions of one acquisition apart; the other entities tell acquisitions apart.
VERSION_KEYS = frozenset({"desc", "space", "res", "den", "cohort"})
_INDEX_KEYS = frozenset({"run", "echo", "flip", "inv", "chunk"})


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
    dot = name.rfind(".", 0, -3 if name.lower().endswith(".gz") else None)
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


def comparable(key: str, value: str) -> str:
    """An entity's value as BIDS compares it: run-01 is run-1."""
    return value.lstrip("0") or "0" if key in _INDEX_KEYS and value.isdigit() else value


@cache
def entity_keys() -> dict[str, str]:
    """The key in file names (acq) of each entity name (acquisition) that pybids defines.

    Only its definitions are used: a BIDSLayout takes minutes to index a large cohort, and drops
    misnamed files without a word.
    """
    from bids.layout.models import Config

    keys = {}
    for config in ("bids", "derivatives"):
        for name, entity in Config.load(config).entities.items():
            if found := re.search(r"([a-z]+)-\(", entity.pattern):
                keys[name] = found[1]
    return keys
