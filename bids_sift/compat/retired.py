"""Names of earlier releases that nothing here uses any more, on top of what has replaced them."""

from collections.abc import Sequence
from pathlib import Path

from bids_sift.dataset import schema
from bids_sift.dataset.discovery import Selection
from bids_sift.inference.cases.gathering import Case
from bids_sift.inference.cohort import Scan
from bids_sift.inference.graphs import Pair, pairs_within
from bids_sift.inference.identity.candidates import copy_candidates
from bids_sift.inference.identity.witnesses import Specimen
from bids_sift.inference.prediction.odds import WRONG_LABEL_RATE
from bids_sift.keypoints.model import Keypoints
from bids_sift.labels.sex_codes import sex_of_code
from bids_sift.repair.proposals import Proposer, Repair
from bids_sift.settings import ScanSettings
from bids_sift.similarity.verification import Evidence
from bids_sift.steps.loose_scans import compare_specimens
from bids_sift.store.cohort import Cohort
from bids_sift.store.freshness import Survey, hold_against, still_standing, survey_of, why_left_out
from bids_sift.store.origins import Origin
from bids_sift.store.records import Record
from bids_sift.store.settled import find_settled

#: The entities of raw scans, in the order that BIDS gives them.
RAW_KEYS = tuple(key for key in schema.ENTITIES if any(key in rule.entities for rule in schema.IMAGE_RULES))


CONFIDENT = 1 - WRONG_LABEL_RATE  # of the other groups, at which a label is as likely wrong as right


def read_sex(text: str) -> str | None:
    """F, M or O. Numbers are never read, because 1 is male in some studies and female in others."""
    return sex_of_code(text)


def labelled_candidates(scans: Sequence[Scan]) -> set[Pair]:
    """``copy_candidates``, and all pairs with one id."""
    return copy_candidates(scans).union(pairs_within(scan.participant for scan in scans))


def current_records(records: Sequence[Record], bids_dir: Path | None, notes: list[str]) -> list[Record]:
    """Drop outputs that would come back as duplicates of themselves, or that the dataset no longer stands for.

    Their scan was renamed, deleted or ignored, or has later outputs from another version of its image.
    """
    names = [record.scan.name for record in records]
    return [records[number] for number in still_standing(names, why_left_out(records, bids_dir), notes)]


def survey(bids_dir: Path, out_dir: Path, records: Sequence[Record], selection: Selection, prefix: str = "") -> Survey:
    """Hold the dataset against its ``records``, failed ones too, in one walk. ``prefix`` goes before names."""
    raw = hold_against(bids_dir, out_dir, records, selection)
    changed = [raw.sources[record].name for record in raw.changed]
    return survey_of(raw.unprocessed, changed, (record.scan.contrast for record in records), selection, prefix)


def unchecked_scans(
    bids_dir: Path, out_dir: Path, records: Sequence[Record], selection: Selection, prefix: str = ""
) -> list[Scan]:
    """The raw scans of the selected participants and sessions that are not among ``records``."""
    return list(survey(bids_dir, out_dir, records, selection, prefix).unchecked)


def stale_outputs(bids_dir: Path, out_dir: Path, records: Sequence[Record], selection: Selection) -> list[str]:
    """Sentences on the selected scans of the dataset that have no outputs, or have changed since."""
    return survey(bids_dir, out_dir, records, selection).gaps


def still_there(records: list[Record], origin: Origin, notes: list[str]) -> list[Record]:
    """Drop the outputs that the origin's dataset no longer stands for."""
    return current_records(records, origin.bids_dir, notes)


def without_settled(
    bids_dir: Path, out_dir: Path, selection: Selection, settings: ScanSettings
) -> tuple[Selection, int]:
    """The selection of those who need a look, and the number of scans that this spares."""
    found = find_settled(bids_dir, out_dir, selection, settings)
    return found.selection, found.scans


def plan_repairs(cases: Sequence[Case], cohort: Cohort, out_dir: Path) -> dict[str, Repair]:
    """The repair of each case whose mistake the scans decide, by its id. They hold only if all are made at once."""
    return Proposer(cohort, out_dir).repairs([case for case in cases if case.moves])


def compare_scans(first: Keypoints, second: Keypoints, a: Scan, b: Scan) -> tuple[Evidence, str]:
    """``compare_specimens`` by keypoints alone."""
    return compare_specimens(Specimen(a, first), Specimen(b, second))
