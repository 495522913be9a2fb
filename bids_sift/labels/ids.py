"""Matching the ids typed in a table to the participants of a dataset."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable

from bids_sift.dataset.notes import Notes
from bids_sift.labels.values import plain_digits


def bare(text: str, prefix: str = "sub") -> str:
    """An id without its ``sub-`` or ``ses-``, and without the formatting that spreadsheets give numbers."""
    return plain_digits(re.sub(rf"(?i)^{prefix}[-\u2010-\u2013]\s*", "", text))


def match_ids(ids: Iterable[str], known: Collection[str], source: str, notes: Notes) -> dict[str, str]:
    """The participant that each id names. An id that names none of ``known`` is a participant of its own.

    A loose match (letter case, lost leading zeros) holds only if it fits one participant. Where the
    table also names that participant exactly, the loose id is somebody else.
    """
    exact = {bare(name): name for name in known}
    loose = defaultdict(list)
    for label, name in exact.items():
        loose[label.casefold()].append(name)
        if re.fullmatch("0[0-9]+", label):
            loose[label.lstrip("0") or "0"].append(name)
    matches = {text: exact.get(bare(text), f"sub-{bare(text)}") for text in ids}
    taken = set(matches.values())
    for text in matches:
        label = bare(text)
        fits = loose.get(label.casefold(), [])
        # A spreadsheet does not drop the zeros of sub-01, so sub-1 is another name.
        if label in exact or (label.isdigit() and not text[0].isdigit()):
            continue
        if len(fits) > 1:
            notes.add(f"{source}: ids that fit several participants were not used", text)
        elif fits and fits[0] not in taken:
            matches[text] = fits[0]
            if label.isdigit():
                notes.add(f"{source}: ids that lost their leading zeros were matched", f"{text} to {fits[0]}")
    return matches
