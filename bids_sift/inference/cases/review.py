"""An analysis as a data manager works through it: the status of each scan, the cases, and what was decided."""

from collections.abc import Mapping
from dataclasses import dataclass

from bids_sift.inference.cases.gathering import Case
from bids_sift.inference.cases.status import Status

ACCEPTED, OPEN, REPAIR = "accepted", "open", "repair"


@dataclass(frozen=True)
class Decision:
    """What a reader made of a case. ``choice`` says which of its remedies they picked for a repair."""

    decision: str = OPEN
    note: str = ""
    choice: int | None = None


@dataclass(frozen=True, eq=False)
class Review:
    """``statuses`` go by the number of the scan. ``decisions`` go by case id, and may name cases that are gone."""

    statuses: list[Status]
    cases: list[Case]
    decisions: Mapping[str, Decision]

    def decided(self, case: Case) -> Decision:
        """A case is open until somebody accepts it."""
        return self.decisions.get(case.id, Decision())

    @property
    def open_cases(self) -> list[Case]:
        """Worst first."""
        return [case for case in self.cases if self.decided(case).decision != ACCEPTED]
