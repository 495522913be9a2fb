"""Cohorts that exist only as evidence: who each scan shows is known, and the verified pairs follow from that."""

from dataclasses import dataclass, replace
from pathlib import Path

from bids_sift.inference.analysis import Analysis
from bids_sift.inference.cases.filing import explain_filing
from bids_sift.inference.cases.findings import identity_findings
from bids_sift.inference.cases.kinds import worst_first
from bids_sift.inference.cohort import CohortLabels, Scan
from bids_sift.inference.conclusions import review_of
from bids_sift.inference.graphs import grouped
from bids_sift.inference.identity.judging import judge_all
from bids_sift.inference.identity.links import people_of
from bids_sift.inference.identity.verdicts import DIFFERENT, UNDETERMINED
from bids_sift.repair.names import name_of
from bids_sift.similarity.shared_keypoints import Evidence
from bids_sift.store.cohort import Cohort
from bids_sift.store.derivatives import ScanFiles
from bids_sift.store.stored_scans import StoredScan

MATCH = Evidence(600, 300, 10, 0.5, False, 0.7, 0.45)
MIRROR = Evidence(600, 10, 300, 0.5, False, 0.25, -0.45)
STRANGERS = Evidence(600, 5, 5, 1.5, False, 0.2, 0.0)
OUT = Path("/out")


@dataclass(frozen=True)
class Filed:
    """A scan of the person ``shows``. Equal ``image``s are copies."""

    participant: str
    session: str | None
    shows: str
    suffix: str = "T1w"
    image: str = ""
    entities: str = ""
    flipped: bool = False

    @property
    def path(self):
        folders = [self.participant, *([f"ses-{self.session}"] if self.session else [])]
        name = "_".join(filter(None, [*folders, self.entities, self.suffix]))
        return "/".join([*folders, "func" if self.suffix == "bold" else "anat", f"{name}.nii.gz"])

    @property
    def scan(self):
        name = name_of(self.path).stem
        return Scan(name, self.participant, self.session, self.suffix, True, 1.0, 1.0, 1.0, self.image or name, 0.8)

    def moved_to(self, path):
        entities = dict(name_of(path).entities)
        participant, session = f"sub-{entities.pop('sub')}", entities.pop("ses", None)
        rest = "_".join(f"{key}-{value}" for key, value in entities.items())
        return replace(self, participant=participant, session=session, entities=rest)


def parse(text):
    """``A1a`` is a T1w of person a in session 1 of sub-A, ``A-a`` has no session, and ``A1a:T2w`` is a T2w."""
    filed = []
    for word, _, suffix in (word.partition(":") for word in text.split()):
        scan = Filed(f"sub-{word[0]}", word[1].strip("-") or None, word[2], suffix or "T1w", flipped=word.endswith("~"))
        run = sum(
            replace(other, entities="", shows="", flipped=False) == replace(scan, shows="", flipped=False)
            for other in filed
        )
        filed.append(replace(scan, entities=f"run-{run + 1}" if run else ""))
    return filed


def verified(filed):
    """A sparse graph: each scan against the first scan of each person in its id, and of its person in each id."""
    numbers = range(len(filed))
    firsts = [own[0] for own in grouped(numbers, lambda n: (filed[n].participant, filed[n].shows)).values()]
    by_id, by_person = grouped(firsts, lambda n: filed[n].participant), grouped(firsts, lambda n: filed[n].shows)
    by_image = grouped(numbers, lambda n: filed[n].image or n)
    evidence = {}
    for a, scan in enumerate(filed):
        for b in {*by_id[scan.participant], *by_person[scan.shows], *by_image[scan.image or a]} - {a}:
            found = STRANGERS if scan.shows != filed[b].shows else MIRROR if scan.flipped != filed[b].flipped else MATCH
            evidence[min(a, b), max(a, b)] = found
    return dict(sorted(evidence.items()))


def from_verdicts(scans, verdicts, evidence=None, labels=None, more=(), seen=None):
    """As in a real run, two scans that each match a third are not two people."""
    person, labels = people_of(len(scans), verdicts), labels or CohortLabels()
    verdicts = {
        (a, b): UNDETERMINED if v == DIFFERENT and person[a] == person[b] else v for (a, b), v in verdicts.items()
    }
    evidence = dict.fromkeys(verdicts, STRANGERS) | (evidence or {})
    filing = explain_filing(scans, verdicts, labels, lambda numbers: seen or {})
    findings = worst_first([*identity_findings(scans, evidence, verdicts, filing), *more])
    return Analysis(scans, labels, "geometry", evidence, verdicts, filing, [], findings)


def analysed(filed, overrides=(), labels=None, more=(), changes=None, seen=None):
    """``overrides`` replaces verdicts, ``changes`` fields of scans by their number, and ``more`` are other findings."""
    scans = [replace(one.scan, **(changes or {}).get(number, {})) for number, one in enumerate(filed)]
    evidence = verified(filed)
    return from_verdicts(scans, judge_all(scans, evidence) | dict(overrides), evidence, labels, more, seen)


def reviewed(text, overrides=(), **options):
    return review_of(analysed(parse(text), overrides, **options))


def cohort_of(filed, bids_dir=None):
    """Records without stored outputs in the folder ``OUT``."""
    stored_scans = [
        StoredScan(
            scan,
            ScanFiles.of(OUT, scan.name, scan.participant, scan.session, "anat", scan.contrast),
            f"bids:raw:{one.path}",
        )
        for one in filed
        for scan in [one.scan]
    ]
    return Cohort(stored_scans, [], CohortLabels(), bids_dir=bids_dir)
