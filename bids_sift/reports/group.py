"""``group.html``: what was covered, the cases with their evidence, the figures and the scans."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from bids_sift.files import write_text
from bids_sift.inference.analysis import Analysis
from bids_sift.inference.cases.review import ACCEPTED, Review
from bids_sift.repair.proposals import Repair
from bids_sift.reports import overview
from bids_sift.reports.cards import Cards
from bids_sift.reports.figures import SavedFigure
from bids_sift.reports.pages import embedded, render
from bids_sift.reports.slices import HEIGHT
from bids_sift.reports.stacks import FRAME_WIDTH, STORED_FRAMES, Album, detail_for
from bids_sift.reports.summary import Summary, is_outside_bids
from bids_sift.settings import SimilaritySettings
from bids_sift.store.cohort import Cohort
from bids_sift.store.evidence import load_pictures, save_pictures
from bids_sift.store.origins import reported_participants
from bids_sift.store.tsv import Row

MOST_PICTURED = 300  # cases, the open ones first
_MOST_CARDS = 1000  # cases.tsv has them all
_PICTURE_BYTES = 16e6
_ALL_PICTURED_UP_TO = 120  # scans; then any pair of the plot can be looked at


def _cards(cards: Cards, review: Review, repairs: Mapping[str, Repair]) -> list[dict[str, Any]]:
    cases = sorted(review.cases, key=lambda case: review.decided(case).decision == ACCEPTED)[:_MOST_CARDS]
    views = 4 if len(cases) <= 12 else 2 if len(cases) <= 60 else 1
    return [
        cards.card(case, repairs, views if place < MOST_PICTURED and cards.album.size < _PICTURE_BYTES else 0)
        for place, case in enumerate(cases)
    ]


def write_group_report(
    out_dir: Path,
    cohort: Cohort,
    analysis: Analysis,
    settings: SimilaritySettings,
    metrics: dict[str, Any],
    figures: Sequence[SavedFigure],
    review: Review,
    repairs: Mapping[str, Repair],
    rows: Sequence[Row],
    summary: Summary,
) -> None:
    """Write the report, with the ``rows`` of ``scans.tsv``.

    Long tables, the grid and the pictures go in as data, of which the page draws only what is in view.
    """
    by_edges = any(found.edge_lead is not None for found in analysis.evidence.values())
    album = Album(cohort.stored_scans, detail_for(len(review.cases)), by_edges, load_pictures(out_dir))
    cards = _cards(Cards(out_dir, cohort, analysis, review, album), review, repairs)
    save_pictures(out_dir, album.drawn)
    pictured = range(len(cohort.stored_scans) if len(cohort.stored_scans) <= _ALL_PICTURED_UP_TO else 0)
    data: dict[str, Any] = {
        "tables": {"undecided": overview.undecided_table(analysis)},
        "scans": overview.scans_table(cohort, review, rows),
        "reports": sorted(reported_participants(out_dir)),
        "pairs": overview.pair_points(analysis, review),
        "views": {card["case"].id: card["views"] for card in cards},
        "stored": {"pictures": [album.stored(number) for number in pictured], "frames": STORED_FRAMES},
        "aspect": FRAME_WIDTH / HEIGHT,
        "pictures": album.pictures,
        "decisions": [[case, own.decision, own.note, own.choice] for case, own in review.decisions.items()],
        "command": next((card["command"] for card in cards if card["repair"]), ""),
        "title": cohort.title or "this study",
        "hasIds": summary.has_ids,
    }
    if is_outside_bids(analysis):
        unchecked = sorted([image.path, image.reason.text] for image in cohort.unchecked)
        data["tables"]["people"] = overview.people_table(analysis, review)
        data["tables"]["unchecked"] = {"columns": ("path", "reason"), "rows": unchecked}
    is_doubtful = summary.coverage["unconfirmed"] or not summary.all_clear
    page = render(
        "group.html",
        summary=summary,
        tone="bad" if review.open_cases else "doubt" if is_doubtful else "good",
        datasets=cohort.title,
        cards=cards,
        n_cases=len(review.cases),
        data=data,
        figures=[(figure, embedded(figure.path)) for figure in figures],
        notes=cohort.notes,
        metrics=metrics,
        settings=settings,
        by_edges=by_edges,
        searched=bool(analysis.contrasts),
        atlas=(cohort.stored_scans[0].settings or {}).get("Atlas"),
        has_dwi=any(scan.contrast == "dwi" for scan in analysis.scans),
    )
    write_text(out_dir / "group.html", page, like=out_dir / "group")
