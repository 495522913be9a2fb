"""What a repair means for the rest of a dataset: its ``CHANGES``, its ``.bidsignore``, and what was derived from it."""

import datetime
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from bids_sift.dataset.ignored import read_ignored
from bids_sift.dataset.notes import Notes
from bids_sift.files import PARTIAL_PREFIX
from bids_sift.inference.graphs import grouped
from bids_sift.repair.draft import Draft
from bids_sift.repair.names import ASIDE, is_aside, participant_of, session_of
from bids_sift.repair.verbatim import decoded, line_end

SET_ASIDE = "set_aside"
_RELEASE = re.compile(r"(?m)(?:^|(?<=\ufeff))v?(\d+(?:\.\d+)+)\b")
_DEEPEST = 4  # folders from derivatives down to a participant's


def _text(draft: Draft, path: str) -> tuple[str, str]:
    return decoded(draft.tree.read(path) if draft.tree.has(path) else b"")


def _ended(text: str) -> str:
    return text + line_end(text) if text and text[-1] not in "\r\n" else text


def note_changes(draft: Draft, lines: Sequence[str]) -> None:
    """Add a release to ``CHANGES``, at the end at which it has its latest."""
    path = next(
        (name for name in ("CHANGES", "CHANGES.md", "CHANGES.txt", "CHANGES.rst") if draft.tree.has(name)), "CHANGES"
    )
    text, encoding = _text(draft, path)
    releases, end = list(_RELEASE.finditer(text)), line_end(text)
    numbers = [tuple(map(int, release[1].split("."))) for release in releases]
    *major, minor = max(numbers, default=(1, 0, 0))
    title = f"{'.'.join(map(str, [*major, minor + 1]))} {datetime.date.today().isoformat()}"
    entry = end.join([title, *(f"  - bids_sift repair: {line}" for line in lines), ""])
    if not releases or numbers[0] < numbers[-1]:
        text = _ended(text) + (end if text else "") + entry
    else:
        text = text[: releases[0].start()] + entry + end + text[releases[0].start() :]
    draft.write(path, text.encode(encoding, "replace"), "gains an entry")


def keep_ignored(draft: Draft) -> None:
    """What the validator passed over, it still does."""
    if draft.tree.root is None:
        return
    ignored = read_ignored(draft.tree.root, Notes())
    slash = {old: "/" if old in draft.tree.bundles else "" for old in draft.renames}
    pairs = [(old + slash[old], new + slash[old]) for old, new in draft.renames.items()]
    pairs += [(old, new) for new, old in draft.written_for.items() if not draft.tree.has(new)]
    pairs = [(old, new) for old, new in pairs if not is_aside(new)]
    if hidden := [new for old, new in pairs if new in ignored and old not in ignored]:
        draft.caution(".bidsignore covers these new names, and did not cover the old ones", *hidden)
    if paths := sorted({new for old, new in pairs if old in ignored and new not in ignored}):
        text, encoding = _text(draft, ".bidsignore")
        patterns = ("/" + re.sub(r"([][*?\\ ])", r"\\\1", path) + line_end(text) for path in paths)
        draft.write(".bidsignore", (_ended(text) + "".join(patterns)).encode(encoding, "replace"), "follows the moves")


def _named_after(root: Path, folder: str, sessions: dict[str, set[str | None]], depth: int) -> Iterator[str]:
    try:
        entries = sorted(os.scandir(root / folder), key=lambda entry: entry.name)
    except OSError:
        return
    if any(entry.name == "group.html" for entry in entries) and (root / folder / "group/cases.tsv").exists():
        return  # the next run brings bids_sift's own outputs up to date
    for entry in entries:
        path, (first, *rest) = f"{folder}/{entry.name}", re.split(r"[_.]", entry.name)
        if labels := sessions.get(first) or sessions.get(entry.name) or sessions.get(f"sub-{entry.name}"):
            inner = [f"{path}/ses-{label}" for label in sorted(filter(None, labels))]
            if rest and rest[0].startswith("ses-") and rest[0][4:] not in labels:
                continue
            only_sessions = entry.is_dir() and all(p.name.startswith(("ses-", ".")) for p in (root / path).iterdir())
            yield from [p for p in inner if (root / p).exists()] if only_sessions and None not in labels else [path]
        elif depth and entry.is_dir() and not entry.name.startswith(("sub-", ".", PARTIAL_PREFIX, SET_ASIDE)):
            yield from _named_after(root, path, sessions, depth - 1)


def list_stale(draft: Draft) -> None:
    """Name the derivatives and source data under the ids from which something moves."""
    if (root := draft.tree.root) is None:
        return
    sessions = {name: set(map(session_of, own)) for name, own in grouped(draft.renames, participant_of).items()}
    if stale := [path for top in ("derivatives", ASIDE) for path in _named_after(root, top, sessions, _DEEPEST)]:
        draft.caution("Derivatives and source data under the old ids are not moved, and are now stale", *stale)
