"""The paths of a dataset's files, and what they become in another place. Paths are relative, with slashes."""

import re
from collections.abc import Iterable, Mapping
from functools import cache, lru_cache

from bids_sift.dataset.scan_names import IMAGE_EXTENSIONS, FileName, comparable, parse_name
from bids_sift.dataset.schema import ENTITIES, FILE_RULES

ASIDE = "sourcedata"
#: The folder in it for the scans that a case sets aside.
SET_ASIDE = "set_aside"
#: The folders whose files a scanner's visit makes, and which go with the person that its scans show.
IMAGING = frozenset({"anat", "dwi", "fmap", "func", "perf", "mrs"})
# Entities that tell the files of one run apart.
_WITHIN_RUN = ("mod", "echo", "flip", "inv", "mt", "part", "recording", "chunk", "split")


@lru_cache(maxsize=1 << 17)
def name_of(path: str) -> FileName:
    """Return the parts of the name of a file in a participant's folder."""
    *folders, name = path.split("/")
    return parse_name(name, tuple(folder for folder in folders if folder.startswith(("sub-", "ses-"))))


def folder_of(path: str) -> str:
    """Return the folder that holds a file; empty at the top."""
    return path.rpartition("/")[0]


def folders_above(paths: Iterable[str]) -> list[str]:
    """Return all folders on the way to these paths, each after the one that holds it."""
    found: set[str] = set()
    for path in paths:
        while (path := folder_of(path)) and path not in found:
            found.add(path)
    return sorted(found)


def participant_of(path: str) -> str:
    """Return the first name of a path."""
    return path.partition("/")[0]


def session_of(path: str) -> str | None:
    """Return the label of the session folder that holds a file."""
    _, *folders, _ = path.split("/")
    return folders[0].removeprefix("ses-") if folders and folders[0].startswith("ses-") else None


def home(participant: str, session: str | None) -> str:
    """Return the folder of a session, or of a participant without sessions."""
    return participant if session is None else f"{participant}/ses-{session}"


def home_of(path: str) -> str:
    """Return the session's folder that holds a file, or else the participant's."""
    return home(participant_of(path), session_of(path))


def datatype_of(path: str) -> str:
    """Return the folder below a file's home, such as anat; empty for a file that lies in its home."""
    return folder_of(path)[len(home_of(path)) + 1 :].partition("/")[0] if "/" in path else ""


def is_aside(path: str) -> bool:
    """Tell whether a path is outside the raw data, in ``sourcedata``."""
    return participant_of(path) == ASIDE


def is_listing(path: str) -> bool:
    """Tell whether a file is a ``*_scans.tsv``, a ``*_sessions.tsv``, or the sidecar of one. macOS's ``._*`` is not."""
    return path.endswith(("_scans.tsv", "_scans.json", "_sessions.tsv", "_sessions.json")) and "/._" not in path


def run_of(path: str) -> tuple[str, frozenset[tuple[str, str]]]:
    """Return a key that the files of one run share."""
    entities = name_of(path).entities.items()
    return folder_of(path), frozenset((k, comparable(k, v)) for k, v in entities if k not in _WITHIN_RUN)


@cache
def allowed_entities(suffix: str, datatype: str) -> frozenset[str]:
    """Return the keys that BIDS allows in such a file's name; all of them if it does not know such files."""
    rules = [rule for rule in FILE_RULES if suffix in rule.suffixes and datatype in rule.datatypes]
    return frozenset(key for rule in rules for key in rule.entities) or frozenset(ENTITIES)


def file_name(path: str, changes: Mapping[str, str | None], ending: str | None = None) -> str:
    """Name a file with other entities, of which None drops one. ``ending`` replaces suffix and extension."""
    name, file = name_of(path), path.rpartition("/")[2]
    if "sub" not in name.entities and ending is None:
        return file
    entities = list(name.entities.items())
    for key, value in changes.items():
        later = ENTITIES[ENTITIES.index(key) :] if key in ENTITIES else (key,)
        places = [i for i, (k, _) in enumerate(entities) if k == key] or [
            i for i, (k, _) in enumerate(entities) if k in later
        ]
        place = places[0] if places else len(entities)
        entities[place : place + (key in name.entities)] = [] if value is None else [(key, value)]
    ending = ending or name.stem.rpartition("_")[2] + file[len(name.stem) :]
    return "_".join([*(f"{key}-{value}" if value else key for key, value in entities), ending])


def renamed(path: str, participant: str, session: str | None, run: int | None = None) -> str:
    """Return the path of a file under another participant and session, and with another run number if one is given."""
    changes: dict[str, str | None] = {"sub": participant.removeprefix("sub-")}
    if session != session_of(path):
        changes["ses"] = session
    if run is not None:
        changes["run"] = f"{run:0{len(name_of(path).entities.get('run', ''))}}"
    return f"{home(participant, session)}{folder_of(path)[len(home_of(path)) :]}/{file_name(path, changes)}"


@cache
def _patterns() -> list[re.Pattern[str]]:
    from bidsschematools.rules import regexify_filename_rules
    from bidsschematools.schema import load_schema

    schema = load_schema()
    return [re.compile(rule["regex"]) for rule in regexify_filename_rules(schema.rules.files.raw, schema, level=2)]


def is_valid(path: str) -> bool:
    """Tell whether BIDS allows a raw file or recording folder of this name in this place."""
    return any(pattern.fullmatch(path) or pattern.fullmatch(f"{path}/") for pattern in _patterns())


def is_understood(path: str) -> bool:
    """Tell whether a file is of a kind that BIDS defines, or else a NIfTI image, a sidecar, gradients or a table."""
    name = name_of(path)
    endings = {name.extension, f"{name.extension}/", ".*"}
    known = (name.suffix in rule.suffixes and not endings.isdisjoint(rule.extensions) for rule in FILE_RULES)
    return name.extension in (*IMAGE_EXTENSIONS, ".json", ".tsv", ".tsv.gz", ".bval", ".bvec") or any(known)
