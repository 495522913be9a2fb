"""Up to five mistakes among 50 participants with 1 to 4 sessions, found from sparse evidence and repaired."""

import random
from collections import Counter
from dataclasses import replace

import pytest

from bids_sift.inference.conclusions import review_of
from bids_sift.inference.identity.verdicts import MIRRORED, POSSIBLY_SAME, SAME, UNDETERMINED
from bids_sift.repair.proposals import Proposer
from tests.filing import OUT, Filed, analysed, cohort_of


def proposed(cases, filed):
    return Proposer(cohort_of(filed), OUT).repairs([case for case in cases if case.moves])


class Study:
    """Each way of planting returns the kind of case, its images, and whether what is left must decide it."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.sessions = {f"sub-{n:02d}": self.random.randint(1, 4) for n in range(50)}
        self.filed = [
            Filed(name, str(session), name, suffix, f"{name}/{session}/{suffix}")
            for name, count in self.sessions.items()
            for session in range(1, count + 1)
            for suffix in ("T1w", "T2w", "bold")[: self.random.randint(1, 3)]
        ]
        self.untouched = self.random.sample(sorted(self.sessions), 50)

    def pick(self, sessions=1):
        name = next(name for name in self.untouched if self.sessions[name] >= sessions)
        self.untouched.remove(name)
        return name, str(self.random.randint(1, self.sessions[name]))

    def refile(self, places, suffixes=("T1w", "T2w", "bold"), **changes):
        moved = set()
        for number, scan in enumerate(self.filed):
            if scan.suffix in suffixes and (to := places.get((scan.participant, scan.session))):
                self.filed[number] = replace(scan, participant=to[0], session=to[1], **changes)
                moved.add(scan.image)
        return moved

    def swap(self):
        first, second = self.pick(2), self.pick()  # two single visits could change places unnoticed
        return (
            "swap",
            self.refile({first: second, second: first}),
            self.sessions[first[0]] + self.sessions[second[0]] > 4,
        )

    def misfiled_session(self):
        source, (target, _) = self.pick(2), self.pick()
        return "misfiled", self.refile({source: (target, "9")}), self.sessions[source[0]] + self.sessions[target] > 3

    def misfiled_scan(self):
        source, target = self.pick(2), self.pick()  # with fewer sessions, a swap of the others fits as well
        decides = self.sessions[source[0]] + self.sessions[target[0]] > 3
        return "misfiled", self.refile({source: target}, ["T1w"], entities="acq-other"), decides

    def shift(self):
        names = [self.pick(2)[0] for _ in range(self.random.randint(3, 6))]
        places = {(name, "2"): (after, "2") for name, after in zip(names, names[1:] + names[:1], strict=True)}
        return "misfiled", self.refile(places), any(self.sessions[name] > 2 for name in names)

    def enrolled_twice(self):
        name, session = self.pick(2)
        self.refile({(name, session): (f"{name}b", "1")})
        return "enrolled_twice", {scan.image for scan in self.filed if scan.shows == name}, self.sessions[name] > 2

    def copy(self):
        (name, session), (target, _) = self.pick(), self.pick()
        self.filed.append(Filed(target, "9", name, image=f"{name}/{session}/T1w"))
        return "copy", {self.filed[-1].image}, True

    def flip(self):
        place = self.pick(3)
        return "flip", self.refile({place: place}, ["T1w"], flipped=True), True

    def plant(self):
        ways = (
            self.swap,
            self.misfiled_session,
            self.misfiled_scan,
            self.shift,
            self.enrolled_twice,
            self.copy,
            self.flip,
        )
        planted = [way() for way in self.random.choices(ways, k=self.random.randint(0, 5))]
        self.filed.sort(key=lambda scan: scan.path)
        return planted


@pytest.mark.parametrize("seeds", [range(30), range(30, 60)])
def test_the_cases_are_the_planted_mistakes_and_the_repairs_leave_none(seeds):
    decided = Counter()
    for seed in seeds:
        study = Study(seed)
        planted, filed = study.plant(), study.filed
        analysis = analysed(filed)
        cases = review_of(analysis).cases
        found = [(case.kind, {filed[number].image for number in case.scans}) for case in cases]
        assert len(cases) == len(planted), seed
        assert Counter(finding for case in cases for finding in case.findings) == Counter(analysis.findings), seed
        for kind, images, decides in planted:
            assert (kind, images) in found or not decides, seed
            decided[kind] += decides

        renames = {old: new for repair in proposed(cases, filed).values() for old, new in repair.renames.items()}
        after = [scan.moved_to(renames.get(scan.path, scan.path)) for scan in filed]
        assert len({scan.path for scan in after}) == len(filed), seed
        assert {case.id for case in review_of(analysed(after)).cases} == {
            case.id for case in cases if not case.moves
        }, seed
        mended = {
            image for kind, images, decides in planted if decides and kind not in ("copy", "flip") for image in images
        }
        assert all(scan.participant == scan.shows for scan in after if scan.image in mended), seed
    assert len(decided) == 5 and min(decided.values()) >= 3


def tangle(seed):
    """A few ids and people mixed at random, with copies, flips, and verdicts that are missing or wrong."""
    draw = random.Random(seed)
    filed = []
    for run in range(draw.randint(2, 12)):
        shows, suffix = draw.choice("abcd"), draw.choice(["T1w", "T1w", "bold"])
        name, image = f"sub-{draw.choice('ABCD')}", draw.choice(["", "", "", shows])
        filed.append(Filed(name, draw.choice("123"), shows, suffix, image, f"run-{run}", draw.random() < 0.1))
    filed.sort(key=lambda scan: scan.path)
    pairs = [tuple(sorted(draw.sample(range(len(filed)), 2))) for _ in range(draw.randint(0, 6))]
    return filed, {pair: draw.choice([UNDETERMINED, UNDETERMINED, POSSIBLY_SAME, SAME, MIRRORED]) for pair in pairs}


def test_any_tangle_has_each_finding_in_one_case_and_repairs_that_lose_no_file():
    for seed in range(150):
        filed, overrides = tangle(seed)
        analysis = analysed(filed, overrides)
        cases = review_of(analysis).cases
        assert Counter(finding for case in cases for finding in case.findings) == Counter(analysis.findings), seed
        assert len({case.id for case in cases}) == len(cases), seed
        renames = [pair for repair in proposed(cases, filed).values() for pair in repair.renames.items()]
        assert len(dict(renames)) == len(renames), seed
        assert len({dict(renames).get(scan.path, scan.path) for scan in filed}) == len(filed), seed
