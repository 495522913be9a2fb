"""The verdicts on a cohort's pairs, each in the light of the others."""

from collections.abc import Mapping, Sequence

from bids_sift.inference.cohort import Scan
from bids_sift.inference.graphs import Pair
from bids_sift.inference.identity.links import people_of
from bids_sift.inference.identity.verdicts import DIFFERENT, UNDETERMINED, judge
from bids_sift.similarity.verification import Evidence


def judge_all(scans: Sequence[Scan], evidence: Mapping[Pair, Evidence]) -> dict[Pair, str]:
    """The verdicts. Two scans that each match a third are never called different people."""
    verdicts = {(a, b): judge(found, scans[a], scans[b]) for (a, b), found in evidence.items()}
    person = people_of(len(scans), verdicts).tolist()
    return {(a, b): UNDETERMINED if v == DIFFERENT and person[a] == person[b] else v for (a, b), v in verdicts.items()}
