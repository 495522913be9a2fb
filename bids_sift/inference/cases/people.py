"""Which ids belong together, as one person or as one family: what identity hands to the other checks."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bids_sift.inference.cases.findings import misfiled
from bids_sift.inference.cases.ownership import Ownership
from bids_sift.inference.cohort import CohortLabels, Finding, Scan
from bids_sift.inference.graphs import Pair, components
from bids_sift.inference.identity.kinds import could_be_twins
from bids_sift.inference.identity.verdicts import POSSIBLY_SAME


@dataclass(frozen=True, eq=False)
class People:
    """``odd`` scans would lend their participant someone else's brain; for ``unsure`` ids it is open which do.

    ``person`` numbers the ids by whom they show. Pairs of those numbers that may be one person too are ``alike``,
    or ``twins`` where their scans are so good that close kin would be as alike.
    """

    odd: set[int]
    unsure: set[str]
    person: dict[str, int]
    alike: set[Pair]
    twins: set[Pair]

    def tied(
        self, names: Sequence[str], labels: CohortLabels, links: Iterable[Pair] = (), twins: bool = False
    ) -> np.ndarray:
        """Number the ids by family. Ids that are or may be one person count as family, and so do the linked rows."""
        first: dict[object, int] = {}  # the first row of each family and of each person
        joined = [
            (row, first.setdefault(key, row))
            for row, name in enumerate(names)
            for key in (labels.families.get(name, name), self.person[name])
        ]
        possible = self.alike | self.twins if twins else self.alike
        joined += [(first[a], first[b]) for a, b in possible if a in first and b in first]
        return components(len(names), [*joined, *links])

    def kin_or_one_person(
        self, findings: Sequence[Finding], scans: Sequence[Scan], labels: CohortLabels
    ) -> list[Finding]:
        """Give each pair one finding: ids that are labelled or found to be kin are not also possibly one person."""
        row = {name: number for number, name in enumerate(self.person)}

        def ids(finding: Finding) -> tuple[str, str]:
            return scans[finding.a].participant, scans[finding.a if finding.b is None else finding.b].participant

        found = [ids(finding) for finding in findings if finding.kind == "unexpected_relatives"]
        family = replace(self, alike=set()).tied(list(row), labels, ((row[a], row[b]) for a, b in found))
        kept = []
        for finding in findings:
            a, b = ids(finding)
            pair = self.person[a], self.person[b]
            if finding.kind == "unexpected_relatives" and {pair, pair[::-1]} & self.twins:
                kept.append(replace(finding, explanation=f"{finding.explanation} They may also be one person."))
            elif finding.kind != "possibly_same_person" or family[row[a]] != family[row[b]]:
                kept.append(finding)
        return kept


def people_behind_ids(
    scans: Sequence[Scan], verdicts: Mapping[Pair, str], ownership: Ownership, findings: Sequence[Finding]
) -> People:
    """Ids are joined through any scans, of any contrast and flipped or not. ``findings`` are those of identity."""
    mixed = [finding for finding in findings if finding.kind == "different_people_same_id"]
    odd = misfiled(scans, ownership) | {finding.odd for finding in mixed if finding.odd is not None}
    names, owner = np.unique([scan.participant for scan in scans], return_inverse=True)
    shown = len(names) + np.array(ownership.person)
    links = ((owner[number], shown[number]) for number in range(len(scans)) if number not in odd)
    person = components(len(names) + len(scans), links).tolist()
    possible: dict[bool, set[Pair]] = {False: set(), True: set()}
    for (a, b), verdict in verdicts.items():
        if verdict == POSSIBLY_SAME:
            first, second = sorted((person[shown[a]], person[shown[b]]))
            possible[could_be_twins(scans[a], scans[b])].add((first, second))
    unsure = {scans[finding.a].participant for finding in mixed if not odd & {finding.a, finding.b}}
    by_id = dict(zip(names.tolist(), person, strict=False))
    return People(odd, unsure, by_id, possible[False] - possible[True], possible[True])
