"""Family prediction: each participant's nearest others, the kind of relationship, and what contradicts the labels."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import astuple, dataclass

import numpy as np
import scipy

from bids_sift.inference.cohort import Finding
from bids_sift.inference.graphs import components
from bids_sift.inference.kinship.closeness import Closeness
from bids_sift.similarity.search.jaccard import Pairs, nearest_rows

RELATIONSHIPS = {
    "MZ": "identical twins",
    "DZ": "fraternal twins",
    "FS": "full siblings",
    "HS": "half siblings",
    "SIB": "members of one family",
}
CANDIDATES = 5
MIN_FAMILIES = 3  # other families with a kind of pair, before that kind is predicted
_MANY_FAMILIES = 100  # beyond which two more or fewer do not move a median
_STRANGER_ODDS = 100  # or the number of participants with kin, if that is larger
_DISTANT_TWINS = 1.0  # an excess too low for identical twins, even with no others to compare with


@dataclass(frozen=True)
class _Typical:
    """The excess of one kind of pair: how many pairs it is known from, their mean and their spread."""

    count: int
    mean: float
    spread: float


class Calibration:
    """What each kind of labelled pair looks like in this cohort, without the families in question."""

    def __init__(self, closeness: Closeness, families: Mapping[str, str]) -> None:
        self.family = np.unique([families.get(p, p) for p in closeness.participants], return_inverse=True)[1]
        self._closeness = closeness
        known = np.isfinite(closeness.excess)
        kin = np.flatnonzero(known & (closeness.labelled != "UR"))
        self._rows = {kind: kin[closeness.labelled[kin] == kind] for kind in RELATIONSHIPS}
        self._families = {kind: set(self.family[closeness.a[rows]].tolist()) for kind, rows in self._rows.items()}
        self._typical = functools.cache(self._without)

    def typical(self, kind: str, row: int) -> _Typical | None:
        """Median and robust spread, since some of the labels may be wrong; None without enough families."""
        pairs, families = self._closeness, self._families[kind]
        if not MIN_FAMILIES <= len(families) <= _MANY_FAMILIES:
            return self._typical(kind, frozenset())
        return self._typical(kind, frozenset(families & {self.family[pairs.a[row]], self.family[pairs.b[row]]}))

    def _without(self, kind: str, families: frozenset[int]) -> _Typical | None:
        if len(self._families[kind] - families) < MIN_FAMILIES:
            return None
        pairs, rows = self._closeness, self._rows[kind]
        excess = pairs.excess[rows[~np.isin(self.family[pairs.a[rows]], list(families))]]
        middle = float(np.median(excess))
        return _Typical(len(excess), middle, max(1.4826 * float(np.median(np.abs(excess - middle))), 1.0))

    def relationship(self, row: int) -> str | None:
        """The most probable kind, given how rare each is. None where no kind can be calibrated."""
        pairs = self._closeness
        kinds = {kind: typical for kind in RELATIONSHIPS if (typical := self.typical(kind, row))}
        if not kinds or np.isnan(excess := pairs.excess[row]):
            return None
        if not pairs.related[row]:
            kinds["UR"] = _Typical(pairs.n_pairs, 0.0, 1.0)
        excess = min(excess, max(typical.mean for typical in kinds.values()))  # or the widest kind would win
        return max(
            kinds,
            key=lambda k: (
                np.log(kinds[k].count / kinds[k].spread) - ((excess - kinds[k].mean) / kinds[k].spread) ** 2 / 2
            ),
        )


def nearest_participants(closeness: Closeness, families: Mapping[str, str]) -> Iterator[dict[str, object]]:
    """The rows of relatives.tsv. Participants that did not align rank after those that did."""
    names, calibration, related = closeness.participants, Calibration(closeness, families), closeness.related
    cluster = components(len(names), zip(closeness.a[related], closeness.b[related], strict=True))
    founder = np.unique(cluster, return_index=True)[1]
    order = closeness.distance + 100 * ~closeness.comparable
    predicted_family = None
    for item, rank, row in zip(*nearest_rows(closeness.a, closeness.b, order, CANDIDATES), strict=True):
        other = names[closeness.a[row] + closeness.b[row] - item]
        if rank == 0:
            # Less than a finding needs: nearer than this participant's nearest stranger would usually be.
            predicted_family = families.get(other) if closeness.p[row] * (len(names) - 1) < 0.5 else None
            if predicted_family is None and related[row]:
                predicted_family = f"with-{names[founder[cluster[item]]]}"
        yield {
            "participant_id": names[item],
            "rank": int(rank) + 1,
            "candidate": other,
            "distance": closeness.distance[row],
            "excess": closeness.excess[row],
            "p_value": closeness.p[row],
            "peers": int(closeness.peers[row]),
            "labelled": str(closeness.labelled[row]),
            "predicted_relationship": calibration.relationship(row),
            "family": families.get(names[item]),
            "candidate_family": families.get(other),
            "predicted_family": predicted_family,
        }


def _too_distant(closeness: Closeness, calibration: Calibration, rows: np.ndarray) -> np.ndarray:
    """Which of these labelled pairs belong to a participant who looks like a stranger to their family.

    Most siblings are as far apart as some strangers, so their kind must show that they should not be. A
    participant's pairs add their evidence, at a discount since they share one scan.
    """
    excess, odds = closeness.excess[rows], np.zeros(len(rows))
    kinds = [calibration.typical(str(closeness.labelled[row]), row) for row in rows.tolist()]
    if known := [n for n, typical in enumerate(kinds) if typical]:
        count, mean, spread = np.transpose([astuple(typical) for typical in kinds if typical])
        as_kin = scipy.stats.t.logpdf(np.minimum(excess[known], mean), count, mean, spread)
        odds[known] = np.maximum(scipy.stats.t.logpdf(excess[known], 30) - as_kin, -3.0)
    people = np.r_[closeness.a[rows], closeness.b[rows]]
    count = np.bincount(people)
    total = np.bincount(people, np.tile(odds, 2)) / np.sqrt(np.maximum(count, 1))
    stranger = total > np.log(max(_STRANGER_ODDS, int((count > 0).sum())))
    twins = (closeness.labelled[rows] == "MZ") & (excess < _DISTANT_TWINS)
    return rows[twins | ((odds > 0) & (stranger[closeness.a[rows]] | stranger[closeness.b[rows]]))]


def family_findings(
    closeness: Closeness, pairs: Pairs, members: np.ndarray, families: Mapping[str, str], explained: np.ndarray
) -> list[Finding]:
    """Find the pairs that are nearer or further than their labels allow.

    ``members`` numbers the scans of ``pairs`` in the cohort. ``explained`` marks the rows that an identity finding
    covers, which are no relatives.
    """
    calibration, labelled, excess = Calibration(closeness, families), closeness.labelled, closeness.excess
    findings = []

    def add(kind: str, row: int, claim: str, strength: float) -> None:
        who = " and ".join(closeness.participants[i] for i in (closeness.a[row], closeness.b[row]))
        scans = closeness.scan_row[row]
        findings.append(
            Finding(kind, int(members[pairs.a[scans]]), int(members[pairs.b[scans]]), f"{who} {claim}.", strength)
        )

    for row in np.flatnonzero(closeness.related & (labelled == "UR") & ~explained).tolist():
        kind = calibration.relationship(row)
        claim = f"are not labelled as relatives, but are {excess[row]:.1f} standard deviations nearer than strangers"
        claim += f", as {RELATIONSHIPS[kind]} are here" if kind in RELATIONSHIPS else ""
        add("unexpected_relatives", row, claim, float(excess[row]))
    kin = np.flatnonzero((labelled != "UR") & np.isfinite(excess) & ~explained)
    for row in _too_distant(closeness, calibration, kin).tolist():
        claim = f"are labelled as {RELATIONSHIPS[str(labelled[row])]}, but are no nearer than strangers often are"
        add("unexpectedly_distant_relatives", row, claim, -float(excess[row]))
    return findings
