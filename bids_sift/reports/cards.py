"""What the report shows of each case: the scans worth comparing, their metadata, and the repair."""

import functools
import os
import shlex
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from bids_sift.inference.analysis import Analysis
from bids_sift.inference.cases.gathering import Case
from bids_sift.inference.cases.kinds import FLIP, KINDS, MISFILED, OVERLAP, POSSIBLE_MATCH, SWAP
from bids_sift.inference.cases.overlaps import path_of
from bids_sift.inference.cases.review import Review
from bids_sift.inference.graphs import Pair
from bids_sift.inference.identity.links import ONE_PERSON
from bids_sift.inference.identity.verdicts import (
    DIFFERENT,
    IDENTICAL,
    MIRRORED,
    POSSIBLY_SAME,
    SAME,
    UNDETERMINED,
    grounds,
)
from bids_sift.repair.proposals import Repair, own_raw_path
from bids_sift.repair.scan_times import ScanTimes
from bids_sift.repair.tree import Tree
from bids_sift.reports.records import record_lines, timeline
from bids_sift.reports.stacks import Album
from bids_sift.reports.summary import VERDICTS
from bids_sift.settings import ECHO_PLANAR
from bids_sift.store.cohort import Cohort

_CORRECT_DICOM = (
    "have the patient id of these series corrected where they are kept, such as in the PACS, export them again"
)
_CORRECT_FILES = "correct the names of these files, or their rows in the manifest"
_TONES = {SAME: "match", IDENTICAL: "match", MIRRORED: "match", DIFFERENT: "differ", POSSIBLY_SAME: "doubt"}


@dataclass(frozen=True)
class _View:
    """A scan, and those to show beside it."""

    subject: int
    others: tuple[int, ...]


def _pair(a: int, b: int) -> Pair:
    return min(a, b), max(a, b)


def _title(case: Case) -> str:
    """The tag of a case that may be a swap or a misfiling names neither alone."""
    kinds = {mistake.kind for remedy in case.remedies for mistake in remedy.mistakes}
    is_either = not case.decided and {case.kind} < {SWAP, MISFILED} <= kinds
    return "Swapped or misfiled" if is_either else KINDS[case.kind].title


class Cards:
    """Makes the cards of one report."""

    def __init__(self, out_dir: Path, cohort: Cohort, analysis: Analysis, review: Review, album: Album) -> None:
        self.out_dir, self.cohort, self.analysis, self.review, self.album = out_dir, cohort, analysis, review, album
        self.scans, self.raw = analysis.scans, ScanTimes(Tree(cohort.bids_dir, strict=False))
        self.suspects = {number for case in review.cases for number in case.scans}
        self.compared: dict[int, list[int]] = defaultdict(list)
        for a, b in analysis.verdicts if self.suspects else ():
            for one, other in ((a, b), (b, a)):
                if one in self.suspects:
                    self.compared[one].append(other)

    @functools.cached_property
    def _command(self) -> str:
        """A report names no absolute path, so the folders count from the one that holds both."""
        if self.cohort.bids_dir is None:
            return "bids_sift repair BIDS_DIR OUT_DIR"
        folders = [os.path.abspath(folder) for folder in (self.cohort.bids_dir, self.out_dir)]  # noqa: PTH100
        start = os.path.commonpath(folders)
        names = [os.path.relpath(folder, start) for folder in folders]
        if start == os.sep or any(name.count(os.sep) > 2 for name in names):
            return "bids_sift repair BIDS_DIR OUT_DIR"
        return shlex.join(["bids_sift", "repair", *(f"./{name}" if name[0] == "-" else name for name in names)])

    def _clarity(self, number: int) -> tuple[object, ...]:
        scan = self.scans[number]
        return scan.aligned, scan.contrast not in ECHO_PLANAR, scan.contrast == "T1w", -number

    def _witnesses(self, subject: int) -> tuple[int, ...]:
        """The best scan of the claimed owner that does not match, and the best of another id that does."""
        own, statuses, claimed, matching = self.scans[subject], self.review.statuses, [], []
        for other in self.compared[subject]:
            verdict, scan = self.analysis.verdicts[_pair(subject, other)], self.scans[other]
            rank = (
                other not in self.suspects,
                verdict != UNDETERMINED,
                scan.contrast == own.contrast,
                self._clarity(other),
            )
            if scan.participant == own.participant and statuses[other].person != statuses[subject].person:
                claimed.append((rank, other))
            elif scan.participant != own.participant and verdict in ONE_PERSON:
                matching.append(((scan.participant == statuses[subject].belongs_to, *rank), other))
        return tuple(max(found)[1] for found in (claimed, matching) if found)

    def _views(self, case: Case) -> Iterator[_View]:
        if KINDS[case.kind].about_owner:
            seen = set()
            for subject in sorted(case.scans, key=self._clarity, reverse=True):
                visit = self.scans[subject].participant, self.review.statuses[subject].person
                if visit not in seen and (others := self._witnesses(subject)):
                    seen.add(visit)
                    yield _View(subject, others)
            return
        shown = set()
        for finding in case.findings:
            first = finding.a if finding.odd is None else finding.odd
            others = tuple(n for n in (finding.a, finding.b) if n is not None and n != first)
            if (key := (first, *(self.scans[n].participant for n in others))) not in shown:
                shown.add(key)
                yield _View(first, others)

    def _records(self, number: int, first: int) -> list[dict[str, Any]]:
        stored = self.cohort.stored_scans[number]
        listed = self.raw.acq_time(path) if (path := own_raw_path(stored, self.out_dir)) else None
        return record_lines(self.analysis.filing, number, first, listed or stored.acquired)

    def _timeline(self, case: Case) -> dict[str, Any] | None:
        owners = (move.owner for remedy in case.remedies for move in remedy.moves if move.owner)
        ids = sorted({*owners, *(self.scans[number].participant for number in case.scans)})
        return timeline(self.analysis.filing, case.scans, ids)

    def _role(self, case: Case, subject: int, other: int) -> str:
        name = self.scans[other].participant
        if case.kind == OVERLAP:  # none of its scans is at fault
            return f"In {path_of(self.scans[other])}"
        if other == subject:
            return "The scan in question"
        if not KINDS[case.kind].about_owner:
            return f"In {path_of(self.scans[other])}" if self.scans[other].anonymous else f"Filed under {name}"
        if name == self.scans[subject].participant:
            return f"Claimed owner: {name}"
        return f"Proposed owner: {name}" if case.moves else f"Also under {name}"

    def _shown(self, case: Case, view: _View) -> dict[str, Any]:
        """A mirror image is shown twice: as it is stored, and turned back."""
        subject, others = view.subject, []
        panels: list[dict[str, Any]] = [{"role": self._role(case, subject, subject), "number": subject}]
        for other in view.others:
            pair = _pair(subject, other)
            verdict, evidence = self.analysis.verdicts.get(pair), self.analysis.evidence.get(pair)
            panel: dict[str, Any] = {"role": self._role(case, subject, other), "number": other}
            if verdict == MIRRORED and case.kind == FLIP:
                panels.append(panel | {"role": f"{panel['role']}, as stored"})
                others.append((other, False))
            if verdict and evidence:
                panel |= {"verdict": VERDICTS[verdict], "tone": _TONES.get(verdict, "doubt")}
                panel["grounds"] = grounds(evidence, *(self.scans[n] for n in pair))
            mirrored = verdict == MIRRORED or bool(evidence and evidence.turned and verdict != DIFFERENT)
            panels.append(panel | ({"role": f"{panel['role']}, mirrored", "mirror": True} if mirrored else {}))
            others.append((other, mirrored))
        stacks = self.album.stacks(subject, others)
        for panel, picture in zip(panels, stacks.pictures, strict=True):
            number = panel.pop("number")
            panel |= {"scan": self.scans[number].name, "picture": picture, "records": self._records(number, subject)}
        return {"panels": panels, "frames": stacks.frames, "registered": stacks.registered}

    def _advice(self, case: Case) -> str:
        """``repair`` is for BIDS, so elsewhere a card says what to correct."""
        kind, scans = KINDS[case.kind], [self.scans[number] for number in case.scans]
        if not any(scan.found_in for scan in scans):
            return kind.advice
        if case.kind == OVERLAP:
            return f"{case.remedies[0].text} {kind.advice}"
        if case.kind == POSSIBLE_MATCH and len({scan.found_in for scan in scans}) > 1:
            return f"{kind.advice} If it stays open, keep both on one side of a split."
        correct = _CORRECT_DICOM if any(scan.series for scan in scans) else _CORRECT_FILES
        return kind.advice_for_files.format(correct=correct) or kind.advice

    def card(self, case: Case, repairs: Mapping[str, Repair], most_views: int) -> dict[str, Any]:
        """With no views, the card has no pictures."""
        views = [view for _, view in zip(range(most_views), self._views(case), strict=False)]
        return {
            "case": case,
            "title": _title(case),
            "mild": KINDS[case.kind].mild,
            "advice": self._advice(case),
            "repair": None if any(self.scans[n].found_in for n in case.scans) else repairs.get(case.id),
            "command": self._command,
            "timeline": self._timeline(case) if most_views else None,
            "views": [self._shown(case, view) for view in views],
            **asdict(self.review.decided(case)),
        }
