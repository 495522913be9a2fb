"""Erasing participants from an output folder, while everybody else's results stay.

What tells who they are goes last: their sidecars, and before those the tables of scans and cases. So a run that is
killed at any point can be repeated.
"""

import base64
import os
import re
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from bids_sift.errors import CannotCreateError, MissingInputError, UsageError
from bids_sift.escapes import list_item, one_line
from bids_sift.files import PARTIAL_PREFIX, remove, write_text
from bids_sift.intake.finding import participant_of_file
from bids_sift.intake.ids import label_of
from bids_sift.intake.privacy import pseudonym
from bids_sift.intake.sources import FOLDER
from bids_sift.permissions import readers_of
from bids_sift.reports.pages import render
from bids_sift.similarity.edges.sketches import scores
from bids_sift.store import ownership
from bids_sift.store.catalogue import read_catalogue
from bids_sift.store.cohort_table import drop_from_table
from bids_sift.store.derivatives import is_described, linked_dataset, split_uri
from bids_sift.store.mentions import Mentions, is_about, scrub_json, scrub_log, scrub_table, table_rows
from bids_sift.store.origins import is_pack, participant_folders
from bids_sift.store.protection import protect_shared
from bids_sift.store.spares import SPARES, spare_sidecars
from bids_sift.store.stored_index import index_folders
from bids_sift.store.stored_scans import DAMAGE, StoredScan, read_stored_scan, sidecars
from bids_sift.store.trackers import mark_group_outdated
from bids_sift.store.unchecked import passed_over_in
from bids_sift.store.versions import read_sidecar

#: Caches that hold nothing of a person: settings, and under hashes the measures of pairs and the marks of repairs.
_HARMLESS = re.compile(r"(catalogue|repaired)\.json|(nearest|volumes|verified(-.*)?)\.npz")
_WORK_FOLDER = re.compile(r"\.?bids_sift-work-[\w-]+")
_LOGS = (".log", ".out", ".err")
#: Files that a search of their bytes does not see into. A copy of a report has its data packed, and so has a model.
_PACKED = (".zip", ".tar", ".tgz", ".gz", ".xz", ".bz2", ".zst", ".7z", ".xlsx", ".ods", ".npz", ".html", ".pdf")
_DECISIONS = r"\W*case\W[^\n]*\bdecision\b"
_MAY_BE_THEIRS = 0.2  # cosine of sketches; a spare that is deleted in vain costs only its processing
_TELLING_LABEL = 5  # characters; a shorter label without its sub- may mean anything
_MOST_SHOWN = 2000  # rows of a table in the report


@dataclass(frozen=True)
class Forgotten:
    """What ``forget`` did, and what it leaves to the user.

    ``erased`` and ``unknown`` divide the ids by whether the folder had anything of them. ``matched`` are other ids
    that the last group level found to be the same people, and ``codes`` are theirs in packs. ``in_dataset`` are the
    folders that the dataset still has of them, and ``left`` the files that still name them or could not be searched.
    """

    erased: list[str]
    unknown: list[str]
    matched: list[str]
    codes: list[str]
    in_dataset: list[Path]
    left: list[Path]


def _participant(given: str, out_dir: Path, stored: set[str], scans: Sequence[dict[str, str]]) -> str:
    """Name the participant of an id, with or without sub-, or of a scan that ``check`` found without an id.

    ``stored`` has the participants' folders, and the owners of spare outputs as those name them.
    """
    if not (label := given.rstrip("/").removeprefix("sub-")):
        raise UsageError(f"{given!r} is no id")
    for name in (f"sub-{label}", f"sub-{pseudonym(label)}", participant_of_file(given)):
        if name in stored or pseudonym(name[4:]) in stored:
            return name
    known = (row["participant_id"] for row in scans if given in (row["scan"], row["participant_id"], row.get("source")))
    pool, colon, inner = given.rpartition(":")
    if colon and pool in (origin.name for origin in read_catalogue(out_dir)[1]):
        return f"{pool}:sub-{inner.removeprefix('sub-')}"
    return next(known, f"sub-{label_of(label)}")


def _spare_owners(out_dir: Path) -> set[str]:
    owners = set()
    for path in spare_sidecars(out_dir):
        with suppress(*DAMAGE):
            owners.add(read_sidecar(path)["PutAsideFrom"])
    return owners


def _mentions(
    out_dir: Path,
    names: set[str],
    words: set[str],
    stored_scans: Sequence[StoredScan],
    others: Sequence[dict[str, str]],
) -> Mentions:
    """Gather what they are called by: their ids, also without sub- and as those were given, and their images' paths.

    ``words`` are the names of scans that are known already, and ``others`` everybody else's rows of scans.tsv.
    """
    pooled = [origin.name for origin in read_catalogue(out_dir)[1][1:]]
    labels = {name[4:] for name in names if name.startswith("sub-") and len(name[4:]) >= _TELLING_LABEL}
    ids = names | (labels - {row.get(column) for row in others for column in ("session", "modality")})
    for stored in (stored for stored in stored_scans if stored.files.folder.name == FOLDER):
        words |= {stored.scan.name, split_uri(stored.source)[1]}
        with suppress(*DAMAGE):
            ids.add(read_sidecar(stored.files.any_sidecar)["GivenId"])
    for name in names:
        with suppress(*DAMAGE):
            words.update(image.path for image in passed_over_in(out_dir / name))
    spellings = {spelled for word in words for spelled in (word, one_line(word), list_item(word))}
    pooled = [pool for pool in pooled if not any(name.startswith(f"{pool}:") for name in names)]
    theirs = {row.get(column, "") for row in others for column in ("scan", "participant_id")}
    theirs |= {row.get("source", "") for row in others if ":" not in row["participant_id"]}
    theirs |= participant_folders(out_dir)
    return Mentions(ids, spellings, pooled, theirs | {name.removeprefix("sub-") for name in theirs})


def _spares(out_dir: Path, names: set[str], stored_scans: Sequence[StoredScan]) -> dict[Path, str]:
    """Find the spare outputs that were theirs or look like theirs, or of which no owner is known, with their owners."""
    sketches = np.array([np.frombuffer(stored.sketch, np.int8) for stored in stored_scans if stored.sketch])
    digests, found = {stored.scan.digest for stored in stored_scans}, {}
    owners = {own: name for name in names for own in (name[4:], pseudonym(name[4:]))}  # without sub-
    for folder in (out_dir / SPARES).glob("[0-9a-f]" * 24):
        found[folder] = ""
        with suppress(StopIteration, *DAMAGE):
            sidecar = read_sidecar(next(folder.glob("*_keypoints.json")))
            sketch = np.frombuffer(base64.b64decode((sidecar.get("Likeness") or {}).get("Sketch", "")), np.int8)
            is_alike = sketch.size and sketches.size and scores(sketch[None], sketches).max() >= _MAY_BE_THEIRS
            found[folder] = owners.get(sidecar["PutAsideFrom"], "")
            if not (found[folder] or is_alike or sidecar["ImageDigest"] in digests):
                del found[folder]
    return found


def _erase_caches(out_dir: Path, names: set[str], mentions: Mentions) -> None:
    """Remove what holds everybody's keypoints or pictures at once, and what killed runs have left."""
    for folder in index_folders(out_dir):
        shutil.rmtree(folder)
    for path in ownership.index_files(out_dir):
        lists_them = path.name == "catalogue.json" and mentions.are_in_file(path)  # as it did up to 0.2.0
        if lists_them or not (path.parent.name == "cohort" or _HARMLESS.fullmatch(path.name)):
            remove(path)
    drop_from_table(out_dir, names)
    for parent, folders, files in os.walk(out_dir):
        for name in [name for name in folders if _WORK_FOLDER.fullmatch(name)]:
            shutil.rmtree(Path(parent, name))
            folders.remove(name)
        for name in (name for name in files if name.startswith(PARTIAL_PREFIX)):
            remove(Path(parent, name))


def _loose_files(out_dir: Path) -> list[Path]:
    """List the files that are neither results of the group level, nor any participant's outputs."""
    known = set(ownership.shared_files(out_dir))
    known.update(path for name in participant_folders(out_dir) for path in ownership.participant_files(out_dir, name))
    paths = (path for path in ownership.files_below(out_dir) if path not in known)
    return [path for path in paths if ".git" not in path.relative_to(out_dir).parts]


def _scrub_results(out_dir: Path, mentions: Mentions, cases: set[str]) -> None:
    """Take them out of the tables, and put a plain page in place of the report, whose pictures may show them."""
    results, report = ownership.result_files(out_dir), out_dir / "group.html"
    mark_group_outdated(out_dir)
    for path in ownership.figure_files(out_dir):
        remove(path)
    if report in results:
        tables = {}
        for name in ("cases", "scans"):
            rows = (row for row in table_rows(out_dir / f"group/{name}.tsv") if not is_about(row, mentions))
            tables[name] = [
                {key: mentions.hidden(cell) for key, cell in row.items()} for row in islice(rows, _MOST_SHOWN)
            ]
        write_text(report, render("forgotten.html", tables=tables), like=report)
    for path in sorted(results, key=lambda path: (path.name == "scans.tsv", path.name == "cases.tsv")):
        if path.suffix == ".tsv":
            scrub_table(path, mentions, cases)
        elif path.suffix == ".json":
            scrub_json(path, mentions)


def _erase_participant(out_dir: Path, name: str) -> None:
    """Remove their outputs, the sidecars last. A folder that is a link to another output folder is only unlinked."""
    if (home := out_dir / name).is_symlink():
        remove(home)
    for path in sorted(ownership.participant_files(out_dir, name), key=lambda path: path.suffix == ".json"):
        remove(path)
    for folder, _, _ in os.walk(home, topdown=False):
        with suppress(OSError):  # it holds somebody else's file
            Path(folder).rmdir()


def _closed_folders(top: Path) -> list[Path]:
    """List the folders that this user cannot look into, which a walk passes over in silence."""
    errors: list[OSError] = []
    for _ in os.walk(top, onerror=errors.append):
        pass
    return [Path(error.filename) for error in errors if isinstance(error, PermissionError)]


def _require_access(out_dir: Path, names: set[str]) -> None:
    """Refuse before anything is erased, if some of their outputs cannot be seen."""
    closed = [path for top in (*sorted(names), "group", SPARES, "pack-keys") for path in _closed_folders(out_dir / top)]
    if closed:
        raise CannotCreateError(f"{closed[0]}: permission denied; its owner must run forget, or open it to you")


def _still_naming(out_dir: Path, mentions: Mentions) -> list[Path]:
    """List the user's files and other participants' sidecars that name them, and what cannot be searched."""
    loose = _loose_files(out_dir)
    paths = [*loose, *(path for name in participant_folders(out_dir) for path in sidecars(out_dir / name))]
    named = (p for p in paths if mentions.are_in(str(p.relative_to(out_dir))) or mentions.are_in_file(p))
    unsearched = (path for path in loose if path.suffix.lower() in _PACKED or not os.access(path, os.R_OK))
    return sorted({*named, *unsearched, *_closed_folders(out_dir), *out_dir.glob(".git")})


def forget(out_dir: Path, given: Sequence[str]) -> Forgotten:
    """Erase these participants from all that this program has written below an output folder, and from its logs."""
    stored, scans = participant_folders(out_dir), table_rows(out_dir / "group/scans.tsv")
    if is_pack(out_dir):
        raise UsageError(f"{out_dir}: is a pack; forget the participant in its output folder, and export that again")
    if not is_described(out_dir) and not any(sidecars(out_dir / name) for name in stored):
        raise MissingInputError(f"{out_dir}: is no output folder of bids_sift")
    own = f"{read_catalogue(out_dir)[1][0].name}:"
    known = stored | _spare_owners(out_dir)
    names = {_participant(word, out_dir, known, scans).removeprefix(own) for word in given}
    _require_access(out_dir, names)
    stored_scans = [read_stored_scan(path, out_dir / name) for name in names for path in sidecars(out_dir / name)]
    rows = [row for row in scans if row["participant_id"].removeprefix(own) in names]
    others = [row for row in scans if row["participant_id"].removeprefix(own) not in names]
    words = {row["scan"] for row in rows} | {word for word in given if participant_of_file(word) in names}
    mentions, spares = _mentions(out_dir, names, words, stored_scans, others), _spares(out_dir, names, stored_scans)
    people = {row.get("person", "n/a") for row in rows} - {"n/a"}
    matched = {row["participant_id"] for row in others if row.get("person") in people}
    cases = {row["case"] for row in table_rows(out_dir / "group/cases.tsv") if is_about(row, mentions)}
    tables = [path for path in _loose_files(out_dir) if path.suffix == ".tsv"]
    keys = ownership.key_files(out_dir) + [path for path in tables if ownership.begins_as(path, ownership.KEY_TEXT)]
    codes = {row["code"] for path in keys for row in table_rows(path) if is_about(row, mentions)}
    erased = names & {*stored, *spares.values(), *(row["participant_id"].removeprefix(own) for row in rows)}
    # Without the table, nothing tells whom the report has in its packed data.
    is_in_results = (erased and not scans) or any(map(mentions.are_in_file, ownership.result_files(out_dir)))

    _erase_caches(out_dir, names, mentions)
    for path in _loose_files(out_dir):
        if path.suffix == ".tsv" and ownership.begins_as(path, _DECISIONS):
            scrub_table(path, mentions, cases)
        elif path.suffix in _LOGS and not path.is_symlink():
            scrub_log(path, mentions)
    for path in keys:
        scrub_table(path, mentions, ())
    if (path := out_dir / "unchecked.json").is_file():
        scrub_json(path, mentions)
    if is_in_results:
        _scrub_results(out_dir, mentions, cases)
    for folder in spares:
        shutil.rmtree(folder)
    for name in names:
        _erase_participant(out_dir, name)
    protect_shared(out_dir, readers_of([out_dir / "group"], out_dir))
    dataset = linked_dataset(out_dir, "raw")
    homes = [Path(os.path.normpath(dataset / name)) for name in sorted(names) if dataset and (dataset / name).exists()]
    left = _still_naming(out_dir, mentions)
    return Forgotten(sorted(erased), sorted(names - erased), sorted(matched), sorted(codes), homes, left)
