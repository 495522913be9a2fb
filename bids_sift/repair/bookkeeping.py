"""What a repair means for the rest of a dataset: its ``CHANGES`` and its ``.bidsignore``."""

import datetime
import re
from collections.abc import Sequence

from bids_sift.dataset.ignored import read_ignored
from bids_sift.dataset.notes import Notes
from bids_sift.repair.draft import Draft
from bids_sift.repair.names import is_aside
from bids_sift.repair.verbatim import decoded, line_end

_RELEASE = re.compile(r"(?m)(?:^|(?<=\ufeff))v?(\d+(?:\.\d+)+)\b")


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
