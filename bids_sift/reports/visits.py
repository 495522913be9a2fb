"""The page of ``verify``: each visit's answer, with its scans above the study's that they were held against."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from bids_sift.files import write_text
from bids_sift.inference.identity.verdicts import MIRRORED
from bids_sift.inference.identity.visit_answers import EXIT_CODES
from bids_sift.reports.pages import render
from bids_sift.reports.stacks import Album, Detail
from bids_sift.reports.summary import VERDICTS
from bids_sift.store.stored_scans import StoredScan

_DETAIL = Detail(6, 208, 80)
_TONES = {0: "good", 3: "bad", 4: "doubt"}


class Shown(NamedTuple):
    """Two scans to look at with their verdict and edge lead, or one that was held against none."""

    scans: tuple[StoredScan, ...]
    verdict: str | None = None
    lead: float | None = None


def _figure(shown: Shown) -> dict[str, Any]:
    album = Album(shown.scans, _DETAIL)
    stacks = album.stacks(0, [(1, shown.verdict == MIRRORED)] if shown.verdict else [])
    pictures = (None if number is None else album.pictures[number] for number in stacks.pictures)
    rows = [(stored.scan.name, picture) for stored, picture in zip(shown.scans, pictures, strict=True)]
    return {"title": VERDICTS.get(shown.verdict or ""), "lead": shown.lead, "rows": rows}


def write_visits_report(path: Path, visits: Sequence[tuple[Mapping[str, Any], Sequence[Shown]]]) -> None:
    """Write one page for these answers, each given by its fields and with what to show of it."""
    cards = [
        {**fields, "tone": _TONES[EXIT_CODES[fields["answer"]]], "figures": list(map(_figure, shown))}
        for fields, shown in visits
    ]
    write_text(path, render("visits.html", visits=cards))
