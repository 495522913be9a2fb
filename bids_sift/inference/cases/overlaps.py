"""People who are in more than one of the paths that ``check`` was given, such as a training and a test set."""

from collections.abc import Collection, Iterator, Mapping, Sequence

from bids_sift.inference.cases.claims import has_claim
from bids_sift.inference.cohort import Finding, Scan
from bids_sift.inference.graphs import Pair, components, grouped
from bids_sift.inference.identity.links import ONE_PERSON, people_of
from bids_sift.inference.identity.verdicts import DIFFERENT, IDENTICAL, grounds
from bids_sift.similarity.shared_keypoints import Evidence

_KIND = "same_person_in_two_paths"


def path_of(scan: Scan) -> str:
    """What to call the place of a scan. With ``--pool``, that may be a BIDS dataset."""
    return scan.found_in or scan.participant.rpartition(":")[0] or "this dataset"


def _trusted_ids(scans: Sequence[Scan], mixed: Collection[str]) -> list[list[int]]:
    """The scans of each id that was given, unless it holds two people."""
    numbers = (n for n, scan in enumerate(scans) if has_claim(scan) and scan.participant not in mixed)
    return list(grouped(numbers, lambda number: scans[number].participant).values())


def overlap_findings(
    scans: Sequence[Scan], evidence: Mapping[Pair, Evidence], verdicts: Mapping[Pair, str]
) -> Iterator[Finding]:
    """The matches between two paths, and the ids in two paths that neither a match nor a mismatch speaks on."""
    if len({scan.found_in for scan in scans}) < 2:
        return
    mixed = set()
    for pair, verdict in verdicts.items():
        a, b, found = scans[pair[0]], scans[pair[1]], evidence[pair]
        if verdict == DIFFERENT and a.participant == b.participant:
            mixed.add(a.participant)
        elif verdict in ONE_PERSON and a.found_in != b.found_in:
            why = "they are copies of one image" if verdict == IDENTICAL else grounds(found, a, b)
            yield Finding(_KIND, *pair, f"{a.name} and {b.name} show one person: {why}.", abs(found.edge_lead or 0))
    person = people_of(len(scans), verdicts).tolist()
    for numbers in _trusted_ids(scans, mixed):
        first, *others = grouped(numbers, lambda number: scans[number].found_in).values()
        for own in others:
            if {person[n] for n in first}.isdisjoint(person[n] for n in own):
                text = f"{scans[first[0]].name} and {scans[own[0]].name} have one id, which no scan confirms or denies."
                yield Finding(_KIND, first[0], own[0], text, 0.0)


def overlapping(
    scans: Sequence[Scan], person: Sequence[int], findings: Sequence[Finding]
) -> Iterator[tuple[list[int], list[Finding]]]:
    """All the scans of each person who is in several paths, by their matches and their ids, with the findings."""
    if not (across := [finding for finding in findings if finding.kind == _KIND]):
        return
    mixed = {scans[finding.a].participant for finding in findings if finding.kind == "different_people_same_id"}
    links = ((person[own[0]], person[number]) for own in _trusted_ids(scans, mixed) for number in own)
    whom = components(len(scans), links)[list(person)].tolist()
    members = grouped(range(len(scans)), whom.__getitem__)
    for shown, own in grouped(across, lambda finding: whom[finding.a]).items():
        yield members[shown], own
