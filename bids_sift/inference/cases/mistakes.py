"""Mistakes of filing, and the explanations that are made of them."""

from dataclasses import dataclass

from bids_sift.inference.cases.claims import Visit
from bids_sift.inference.cases.kinds import CONFLICT, MISFILED, SWAP


@dataclass(frozen=True)
class Move:
    """A visit that is under the wrong id. ``owner`` is the right one, if it is known."""

    visit: Visit
    owner: str | None


@dataclass(frozen=True)
class Mistake:
    """What one slip did. ``kept`` are the visits that stay, of a person who is enrolled twice."""

    kind: str
    moves: tuple[Move, ...]
    kept: tuple[Visit, ...] = ()

    @property
    def scans(self) -> list[int]:
        """The numbers of the scans that are in the wrong place."""
        return [number for move in self.moves for number in move.visit.scans]

    @property
    def ids(self) -> set[str]:
        """The ids that scans would leave, or be merged into."""
        return {visit.participant for visit in (*self.kept, *(move.visit for move in self.moves))}

    @property
    def slips(self) -> int:
        """How often somebody must have erred. A session is misfiled at one stroke, and so is a single scan."""
        visits = [move.visit for move in self.moves]
        if self.kind == CONFLICT:
            return sum(1 if visit.fills_session else visit.weight for visit in visits)
        if self.kind in (SWAP, MISFILED) and not all(visit.fills_session for visit in visits):
            return max(visit.weight for visit in visits)
        return 1


Explanation = tuple[Mistake, ...]
