"""Random mistakes in cohorts with undetermined pairs: what is proposed joins no two people and robs no owner."""

import random
from collections import Counter
from dataclasses import replace
from itertools import combinations

import pytest

from benchmarks.planting import Entry, Study, owner_of
from bids_sift.inference.conclusions import review_of
from bids_sift.inference.identity.verdicts import DIFFERENT, IDENTICAL, MIRRORED, SAME, UNDETERMINED
from tests.filing import Filed, from_verdicts, reviewed


def planted_study(seed, apart):
    """Twelve people. Studies are drawn until each id's owner has at least as much of it as anybody else."""
    draw = random.Random(seed)
    entries = [
        Entry(f"sub-{person}", str(session), f"sub-{person}", contrast, f"{person}/{session}/{contrast}")
        for person in range(12)
        for session in range(1, draw.randint(1, 3) + 1)
        for contrast in ("T1w", "FLAIR", "bold")[: draw.randint(1, 3)]
    ]
    while True:
        study = Study(entries, draw.getrandbits(32), {entry.image for entry in entries})
        study.plant(draw.randint(1, 4), apart)
        if not any(study.outvoted()):
            return study


def reviewed_in_doubt(study, doubt):
    """Of the images, the share ``doubt`` is poor and seldom gives a verdict. So many other pairs give none either."""
    draw, entries = study.random, study.entries
    poor = {entry.image for entry in entries if draw.random() < doubt}
    verdicts = {}
    for (a, first), (b, second) in combinations(enumerate(entries), 2):
        if (first.image, first.flipped) == (second.image, second.flipped):
            verdicts[a, b] = IDENTICAL
        elif first.participant == second.participant or first.shows == second.shows:
            clear = DIFFERENT if first.shows != second.shows else SAME if first.flipped == second.flipped else MIRRORED
            verdicts[a, b] = (
                UNDETERMINED if draw.random() < (0.8 if poor & {first.image, second.image} else doubt) else clear
            )
    filed = [
        Filed(e.participant, e.session, e.shows, e.contrast, f"{e.image}{e.flipped}", f"run-{number}")
        for number, e in enumerate(entries)
    ]
    scans = [replace(one.scan, anatomy=0.3 if e.image in poor else 0.8) for one, e in zip(filed, entries, strict=True)]
    analysis = from_verdicts(scans, verdicts)
    cases = review_of(analysis).cases
    assert Counter(finding for case in cases for finding in case.findings) == Counter(analysis.findings)
    return cases


def harms(study, case):
    """The scans that a case would take from their owner, or put with a person whom they were not with before."""
    for move in case.moves:
        source, target = owner_of(move.visit.participant), owner_of(move.owner)
        for number in move.visit.scans:
            if source != target != study.entries[number].shows:
                yield number


@pytest.mark.parametrize("doubt", [0.1, 0.3])
def test_no_proposal_joins_two_people_or_moves_a_scan_from_its_owner(doubt):
    proposed = Counter()
    for seed in range(150):
        study = planted_study(seed, apart=True)
        for case in reviewed_in_doubt(study, doubt):
            assert not list(harms(study, case)), (seed, case.explanation)
            proposed[case.kind] += bool(case.moves)
    assert min(proposed[kind] for kind in ("swap", "misfiled", "enrolled_twice")) >= 5


def test_a_session_whose_scans_do_not_all_match_is_still_one_visit():
    doubt = {(0, 2): UNDETERMINED, (1, 2): UNDETERMINED, (0, 5): UNDETERMINED}
    (case,) = reviewed("A1b A1b:FLAIR A1b:bold A2a A2a:FLAIR B1b B1b:FLAIR B2a", doubt | {(2, 5): SAME}).cases
    assert not case.moves


def test_without_doubt_every_mistake_is_one_case_that_is_true():
    for seed in range(60):
        study = planted_study(seed, apart=True)
        cases = reviewed_in_doubt(study, 0)
        assert len(cases) == len(study.planted) and not any(map(study.is_wrong, cases)), seed
