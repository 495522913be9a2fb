"""What the group level leaves in ``remedies.json``: the ways to close each case, and marks of the files they move."""

import hashlib
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from bids_sift.dataset.notes import some
from bids_sift.errors import BidsSiftError, MissingInputError, UsageError
from bids_sift.files import digest, read_json, remove, write_json
from bids_sift.intake.sources import FOLDER
from bids_sift.repair.tree import RefusedError, Tree
from bids_sift.store.freshness import has_changed
from bids_sift.store.stamps import take_stamp
from bids_sift.store.stored_index import index_root
from bids_sift.store.stored_scans import read_stored_scan, sidecars

_NAME = "samples.json"
_SAMPLE = 1 << 14  # bytes from the middle of each file; the participant level has hashed the scans whole
_FILE, _FORMAT_VERSION = "group/remedies.json", 2


def sample_of(root: Path | None, item: str) -> str:
    """Return a file's size and a hash of its middle. A link, as to annexed content, counts by its target's name."""
    path = f"{root}/{item}"
    try:
        if os.path.islink(path):  # noqa: PTH114
            return os.readlink(path)  # noqa: PTH115
        with open(path, "rb") as stream:  # noqa: PTH123
            size = stream.seek(0, os.SEEK_END)
            stream.seek(max(size - _SAMPLE, 0) // 2)
            return f"{size} {hashlib.sha256(stream.read(_SAMPLE)).hexdigest()}"
    except OSError:
        return ""


class KeptSamples:
    """Those of the last group level, by each file's name, size and times. A damaged store only costs the reading."""

    def __init__(self, out_dir: Path) -> None:
        self._path, self._earlier, self._used = index_root(out_dir) / _NAME, dict[str, str](), dict[str, str]()
        with suppress(BidsSiftError, TypeError, ValueError):
            self._earlier.update(read_json(self._path))

    def sample_of(self, root: Path | None, item: str) -> str:
        """Return what the function of this name does, without opening a file that has not changed."""
        stamp = take_stamp(root, item, ()).value
        if not stamp or os.path.islink(f"{root}/{item}"):  # noqa: PTH114 (a stamp is that of a link's target)
            return sample_of(root, item)
        if found := self._earlier.get(key := digest([stamp, item])) or sample_of(root, item):
            self._used[key] = found
        return found

    def save(self) -> None:
        """Keep just those that were asked for."""
        if self._used:
            write_json(self._path, self._used)
        else:
            remove(self._path)


@dataclass(frozen=True)
class Transfer:
    """The ``images`` of one visit go to ``owner``, if possible as the session ``label``.

    If it is ``whole``, nobody else was seen in its session. If it ``merges``, its id is the owner's second one.
    """

    images: Sequence[str]
    owner: str
    label: str | None
    whole: bool
    merges: bool


@dataclass(frozen=True)
class Way:
    """One way to close a case, unless an ``obstacle`` stands in it. ``unsure`` images stay where they are."""

    text: str
    transfers: Sequence[Transfer] = ()
    aside: Sequence[str] = ()
    unsure: Sequence[str] = ()
    obstacle: str = ""


@dataclass(frozen=True)
class Offer:
    """The ways for one case, of which the first is preferred if it is ``decided``.

    They rest on the ``checked`` images of each participant, and on the ``fingerprints`` of their folders. The
    ``unjudged`` images are those that no run could check, and the only others that may go along.
    """

    case: str
    explanation: str
    decided: bool
    accepted: bool
    ways: Sequence[Way]
    checked: Mapping[str, Sequence[str]]
    fingerprints: Mapping[str, str]
    unjudged: Sequence[str] = ()


def fingerprint(tree: Tree, participant: str, sample: Callable[[Path | None, str], str] = sample_of) -> str:
    """Changes when a participant's files do, and not when the dataset is copied."""
    return digest({item: sample(tree.root, item) for item in tree.items(participant) if "/." not in item})


def write_offers(out_dir: Path, offers: Iterable[Offer]) -> None:
    """Store the offers of all cases."""
    write_json(out_dir / _FILE, {"FormatVersion": _FORMAT_VERSION, "Cases": [asdict(offer) for offer in offers]})


def _was_guessed(ways: Sequence[Way]) -> bool:
    """Format 1 preferred a misfiled visit to a swap of two sessions, or of two scans, that fits as well."""
    if len(ways) < 2 or len(ways[0].transfers) != 1 or len(swap := ways[-1].transfers) != 2:
        return False
    return not swap[0].merges and (all(own.whole for own in swap) or all(len(own.images) == 1 for own in swap))


def read_offers(out_dir: Path) -> dict[str, Offer]:
    """The offers by case id."""
    if next(out_dir.glob(f"sub-*/{FOLDER}"), None) or next(out_dir.glob(f"sub-*/ses-*/{FOLDER}"), None):
        raise UsageError(
            f"{out_dir}: holds the outputs of bids_sift check, and repair is for BIDS datasets only; "
            "the cards of its report say what to correct"
        )
    if not (path := out_dir / _FILE).is_file():
        raise MissingInputError(f"{out_dir}: has no {_FILE}; run the group level of this release first")
    stored = read_json(path)
    try:
        if stored["FormatVersion"] not in (1, _FORMAT_VERSION):
            raise ValueError("its format version is not known")
        offers = {}
        for case in stored["Cases"]:
            ways = [Way(**way | {"transfers": [Transfer(**t) for t in way["transfers"]]}) for way in case["ways"]]
            offers[case["case"]] = Offer(**case | {"ways": ways})
            if stored["FormatVersion"] == 1 and _was_guessed(ways):
                offers[case["case"]] = replace(offers[case["case"]], decided=False)
    except (LookupError, TypeError, ValueError) as error:
        raise RefusedError(f"{path}: cannot be read ({error}); run the group level again") from error
    return offers


def require_unchanged(offer: Offer, tree: Tree, out_dir: Path) -> None:
    """Raise unless the participants of a case are as the group level saw them."""

    def has_new_scans(name: str) -> bool:
        stored_scans = (read_stored_scan(path, out_dir / name) for path in sidecars(out_dir / name))
        return any(tree.root and not r.error and has_changed(r, tree.root, out_dir) for r in stored_scans)

    if changed := [n for n, mark in offer.fingerprints.items() if fingerprint(tree, n) != mark or has_new_scans(n)]:
        raise RefusedError(f"the dataset has changed since the run, in {some(changed)}; run both levels again")
