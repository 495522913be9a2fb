"""Two scans to a verdict with its evidence, for ``compare`` on the command line and in Python."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

from bids_sift.inference.identity import verdicts
from bids_sift.inference.identity.limits import LIMITS
from bids_sift.inference.identity.links import ONE_PERSON
from bids_sift.inference.identity.voxel_sizes import voxel_size_note
from bids_sift.keypoints.formats import is_keypoint_file
from bids_sift.settings import ScanSettings
from bids_sift.similarity.shared_keypoints import Evidence
from bids_sift.steps.loose_scans import LooseScan, compare_loose_scans, load_channels

#: Of several pairs of channels, the one whose verdict comes first speaks for the files.
_MEANING = {
    verdicts.IDENTICAL: "these are copies of one image",
    verdicts.SAME: "these scans show the same person",
    verdicts.MIRRORED: "these scans match only once left and right are exchanged; check their headers",
    verdicts.POSSIBLY_SAME: "these scans are too alike for strangers, and not enough for one person",
    verdicts.UNDETERMINED: "the evidence is too weak to say whether this is the same person",
    verdicts.DIFFERENT: "these scans show different people; whether they are kin takes a cohort to tell",
}


@dataclass(frozen=True)
class Comparison:
    """What two scans show. Printed, it is the answer of ``bids_sift compare``.

    ``verdict`` is ``identical``, ``same``, ``mirrored``, ``possibly_same``, ``different`` or ``undetermined``.
    ``reason`` says why it is not decided, if so. ``anatomy`` is how much of it each scan shows, and ``notes`` say what
    had to be assumed.
    """

    verdict: str
    reason: str | None
    evidence: Evidence
    anatomy: tuple[float | None, float | None]
    notes: tuple[str, ...]
    _grounds: str = ""

    @property
    def predicted(self) -> str:
        """The verdict as in the column of pairs.tsv."""
        return verdicts.predicted(self.verdict)

    def as_dict(self) -> dict[str, object]:
        """What ``bids_sift compare --json`` prints."""
        found = self.evidence
        return {
            "verdict": self.verdict,
            "predicted": self.predicted,
            "shared_fraction": found.fraction,
            "shared_places": found.shared,
            "places": found.places,
            "mirrored_fraction": found.mirror_fraction,
            "residual_mm": found.residual,
            "inverted_contrast": found.inverted,
            "edge_agreement": found.edge_agreement,
            "edge_lead": found.edge_lead,
            "detail_correlation": found.volume and found.volume.correlation,
            "differences": found.volume and list(found.volume.differences),
            "anatomy": list(self.anatomy),
            "explanation": _MEANING[self.verdict],
            "reason": self.reason,
            "notes": list(self.notes),
        }

    def __str__(self) -> str:
        if self.evidence.volume:
            return f"{self.predicted}: {self.reason or _MEANING[self.verdict] + '.'}\nAs volumes, {self._grounds}."
        found, edges = self.evidence, "The keypoints decided alone."
        if found.edge_lead is not None:
            edges = (
                f"The edges agree by {found.edge_agreement:.3f}, a lead of {found.edge_lead:.3f} over one scan "
                f"mirrored (strangers: under {LIMITS.chance_lead})."
            )
        why = self.reason if self.verdict == verdicts.UNDETERMINED else ""
        return (
            f"{self.predicted}: {_MEANING[self.verdict]}. {why}".rstrip()
            + f"\n{found.shared} of {found.places} places agree (shared fraction {found.fraction:.3f}); "
            + f"{found.mirror_shared} with one scan mirrored.\n{edges}"
        )


def _compare(a: LooseScan, b: LooseScan) -> Comparison:
    """Compare two scans. The notes are each scan's, and one on voxel sizes that disagree."""
    evidence, verdict = compare_loose_scans(a, b)
    notes = [f"{loose.scan.name}: {note}" for loose in (a, b) for note in loose.notes]
    if verdict in (verdicts.SAME, verdicts.MIRRORED) and (
        found := voxel_size_note(evidence, (a.scan, b.scan), (a.alignment.matrix, b.alignment.matrix))
    ):
        notes.append(f"{(a, b)[found[0]].scan.name}: {found[1]}")
    is_open = verdict in (verdicts.UNDETERMINED, verdicts.POSSIBLY_SAME)
    reason = verdicts.reason(evidence, a.scan, b.scan) if is_open else None
    if verdict == verdicts.DIFFERENT and (unsure := [own.scan.name for own in (a, b) if own.scan.end]):
        verdict, reason = verdicts.UNDETERMINED, f"They start with two people, but the end of {unsure[0]} is in doubt."
    grounds = verdicts.grounds(evidence, a.scan, b.scan)
    return Comparison(verdict, reason, evidence, (a.scan.anatomy, b.scan.anatomy), tuple(notes), grounds)


def compare_files(paths: Sequence[Path], settings: ScanSettings, arrays: Sequence[str] = ()) -> Comparison:
    """Compare two images or keypoint files, each channel with each. They are ``different`` only if all pairs are."""
    volumes = not any(map(is_keypoint_file, paths))
    first, second = (load_channels(path, settings, arrays, volumes) for path in paths)
    pairs = [(f"{a.scan.name} and {b.scan.name}", _compare(a, b)) for a, b in product(first, second)]
    names, best = min(pairs, key=lambda pair: list(_MEANING).index(pair[1].verdict))
    if len(pairs) > 1:
        best = replace(best, notes=(*best.notes, f"Of {len(pairs)} pairs of channels, the figures are of {names}."))
    if best.verdict in ONE_PERSON and (apart := [own for own, found in pairs if found.verdict == verdicts.DIFFERENT]):
        reason = f"The channels of a file disagree: {names} show one person, but {apart[0]} show two people."
        return replace(best, verdict=verdicts.UNDETERMINED, reason=reason)
    return best
