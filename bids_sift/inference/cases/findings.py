"""Identity findings: which compared pairs contradict their ids, and which scan is the odd one out."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence

from bids_sift.inference.cases.claims import has_claim
from bids_sift.inference.cases.filing import Filing
from bids_sift.inference.cases.kinds import CONFLICT
from bids_sift.inference.cases.overlaps import overlap_findings
from bids_sift.inference.cases.ownership import Ownership
from bids_sift.inference.cohort import Finding, Scan
from bids_sift.inference.graphs import Pair
from bids_sift.inference.identity.flips import find_flips
from bids_sift.inference.identity.kinds import one_file
from bids_sift.inference.identity.verdicts import (
    DIFFERENT,
    IDENTICAL,
    MIRRORED,
    POSSIBLY_SAME,
    SAME,
    grounds,
)
from bids_sift.similarity.shared_keypoints import Evidence

# The kind of finding and its claim, by the verdict and by whether the scans have one id.
_CLAIMS = {
    (IDENTICAL, True): ("identical_images", "are copies of one image"),
    (IDENTICAL, False): ("identical_images", "are copies of one image"),
    (DIFFERENT, True): ("different_people_same_id", "have one id but show two people"),
    (SAME, False): ("same_person_different_ids", "have different ids but show one person"),
    (MIRRORED, True): ("left_right_flip", "show one person, with left and right exchanged in one of them"),
    (MIRRORED, False): ("left_right_flip", "have different ids but show one person, with left and right exchanged"),
    (POSSIBLY_SAME, False): ("possibly_same_person", "have different ids but may show one person"),
}


def misfiled(scans: Sequence[Scan], ownership: Ownership) -> set[int]:
    """Scans that show somebody else than the person whom the fewest mistakes leave under their id."""
    wrong = _blamed(ownership)
    stays = {scan.participant for number, scan in enumerate(scans) if number not in wrong}
    second_ids = {number for mistake in ownership.mistakes if mistake.kept for number in mistake.scans}
    return {number for number in wrong - second_ids if scans[number].participant in stays}


def _blamed(ownership: Ownership) -> set[int]:
    moves = ((mistake.kind, move) for mistake in ownership.mistakes for move in mistake.moves)
    return {number for kind, move in moves if move.owner or kind == CONFLICT for number in move.visit.scans}


def _ids_of_people(scans: Sequence[Scan], person: Sequence[int], wanted: Collection[int]) -> dict[int, set[str]]:
    ids = defaultdict(set)
    for scan, shown in zip(scans, person, strict=True):
        if shown in wanted:
            ids[shown].add(scan.participant)
    return ids


def _of_single_scans(scans: Sequence[Scan]) -> Iterator[Finding]:
    """What the participant level has found."""
    for number, scan in enumerate(scans):
        if scan.changes_person:
            text = f"{scan.name} shows one person at its start and another later on."
            yield Finding("series_changes_person", number, None, text, 1.0, number)
        if scan.stale:
            text = f"The derivative {scan.stale} does not match {scan.name}, the raw scan that it stands for."
            yield Finding("stale_derivative", number, None, text, 1.0)


def _of_mixed_files(scans: Sequence[Scan], verdicts: Mapping[Pair, str]) -> Iterator[Finding]:
    """Find the files without an id whose channels show two people. Under an id, that is a conflict."""
    pairs = [(a, b) for (a, b), own in verdicts.items() if own == DIFFERENT and scans[a].channel and scans[a].anonymous]
    files = {scans[a].name.rpartition("#")[0]: (a, b) for a, b in pairs[::-1] if one_file(scans[a], scans[b])}
    for name, (a, b) in sorted(files.items()):
        text = f"{name} holds two people, in its channels {scans[a].channel} and {scans[b].channel}."
        yield Finding("series_changes_person", a, b, text, 1.0)


def _contradicts_ids(verdict: str, a: Scan, b: Scan) -> bool:
    """Ids that were made up claim nothing, and one person in two paths is an overlap under any ids."""
    if verdict == IDENTICAL or (verdict == POSSIBLY_SAME and a.found_in != b.found_in):
        return True
    return has_claim(a) and has_claim(b) and (verdict != SAME or a.found_in == b.found_in)


def _against_ids(
    scans: Sequence[Scan],
    evidence: Mapping[Pair, Evidence],
    verdicts: Mapping[Pair, str],
    filing: Filing,
) -> Iterator[Finding]:
    claims = {
        (a, b): entry
        for (a, b), verdict in verdicts.items()
        if (entry := _CLAIMS.get((verdict, scans[a].participant == scans[b].participant)))
        and _contradicts_ids(verdict, scans[a], scans[b])
        and (verdict != SAME or (a, b) not in filing.repeats)
    }
    if not claims:
        return
    ownership = filing.ownership
    blamed, related = _blamed(ownership), filing.records.labels.related
    ids = _ids_of_people(scans, ownership.person, {ownership.person[number] for pair in claims for number in pair})
    flipped = {number for flip in find_flips(scans, verdicts) if flip.decided for number in flip.fewer}
    for pair, (kind, claim) in claims.items():
        (a, b), verdict, found = (scans[i] for i in pair), verdicts[pair], evidence[pair]
        if verdict == POSSIBLY_SAME:
            first, second = (ids[ownership.person[i]] for i in pair)
            if first & second or any((min(x, y), max(x, y)) in related for x in first for y in second):
                continue
        suspects = [i for i in pair if i in (flipped if verdict == MIRRORED else blamed)]
        odd = suspects[0] if len(suspects) == 1 and verdict != POSSIBLY_SAME else None
        text = f"{a.name} and {b.name} {claim}" + (
            "" if verdict == IDENTICAL and not found.volume else f": {grounds(found, a, b)}"
        )
        if odd is not None:
            role = "the flipped one" if verdict == MIRRORED else "the odd one out"
            text += f"; the other scans point to {scans[odd].name} as {role}"
        if verdict == MIRRORED:
            text += "; check the orientation (qform and sform) in the headers"
        strength = max(found.fraction, found.mirror_fraction, abs(found.edge_lead or 0))
        yield Finding(kind, *pair, f"{text}.", -strength if verdict == DIFFERENT else strength, odd)


def _of_repeats(scans: Sequence[Scan], filing: Filing) -> Iterator[Finding]:
    blamed = _blamed(filing.ownership)
    for (a, b), why in filing.repeats.items():
        odd = (a if a in blamed else b) if (a in blamed) != (b in blamed) else None
        text = f"{scans[a].name} and {scans[b].name} are one acquisition: they show one person, and {why}."
        yield Finding("same_acquisition", a, b, text, 1.0, odd)


def identity_findings(
    scans: Sequence[Scan],
    evidence: Mapping[Pair, Evidence],
    verdicts: Mapping[Pair, str],
    filing: Filing,
) -> list[Finding]:
    """One finding for each pair of scans whose verdict contradicts their ids, or joins two paths of ``check``; and
    for each scan that is wrong in itself, acquisition that was uploaded twice, and record that disagrees.
    """
    pairs = [*_against_ids(scans, evidence, verdicts, filing), *overlap_findings(scans, evidence, verdicts)]
    singles = [*_of_single_scans(scans), *_of_mixed_files(scans, verdicts)]
    return [*pairs, *_of_repeats(scans, filing), *singles, *filing.disagreements]
