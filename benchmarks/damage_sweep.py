"""Each fault at rising strengths on real scans: the verdicts against their rescans and against strangers."""

import functools
from collections import Counter, defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from itertools import combinations, repeat
from multiprocessing import get_context
from pathlib import Path

import nibabel as nib
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from benchmarks import faults
from benchmarks.common import scratch
from benchmarks.kept import absolute, keeping_parser
from benchmarks.studies import real_scan
from bids_sift.errors import BadDataError
from bids_sift.execution.resources import allocated_cpus
from bids_sift.inference.cohort import Scan
from bids_sift.inference.identity import verdicts
from bids_sift.inference.identity.judging import judge_all
from bids_sift.inference.identity.limits import LIMITS
from bids_sift.inference.identity.witnesses import Specimen
from bids_sift.settings import ScanSettings
from bids_sift.steps.loose_scans import compare_specimens, load_loose_scan

#: For each of four people, the scan to damage and their other scans. All four are strangers.
PEOPLE = (
    ("clinical/sub-01/ses-2/anat/*_T1w", "clinical/sub-01/ses-1/anat/*_T1w", "protocols/sub-01/ses-1/anat/*_FLAIR"),
    ("protocols/sub-03/ses-2/anat/*_T2w", "protocols/sub-03/ses-1/anat/*_T2w", "protocols/sub-03/ses-1/anat/*_FLAIR"),
    ("oasis/sub-0111/ses-2/anat/*_T1w", "oasis/sub-0111/ses-1/anat/*ses-1_T1w"),
    ("epi/sub-02/ses-1/anat/*_T1w", "epi/sub-02/ses-2/func/*_bold"),
)
#: A second scan of the damaged visit, by person. It gets the same fault, and the two may then match each other.
MATES = {0: "protocols/sub-01/ses-2/anat/*_FLAIR", 1: "protocols/sub-03/ses-2/anat/*_FLAIR"}
_MARKS = {
    verdicts.SAME: ("o", "#1a7f37"),
    verdicts.POSSIBLY_SAME: ("D", "#bf8700"),
    verdicts.UNDETERMINED: ("s", "#8c959f"),
    verdicts.DIFFERENT: ("x", "#0969da"),
    verdicts.MIRRORED: ("<", "#cf222e"),
}


def sweeps(data: Path) -> dict[str, tuple[Callable, tuple[float, ...]]]:
    """Each fault with its strengths, from the mildest."""
    reported = faults.reported_faults(data)
    return {
        "bias field": (reported.bias_field, (3, 8, 20)),
        "wrong voxel size, factor": (lambda image, f: reported.wrong_voxel_size(image, 1, f), (0.87, 0.77, 0.6, 1.5)),
        "motion, mm": (reported.head_motion, (2, 4, 6, 10)),
        "overflow, percentile": (reported.int16_wrap, (97, 75, 40)),
        "defaced into the brain": (lambda image, _: reported.deface_into_brain(image), (1,)),
        "blur, sigma in mm": (faults.blur, (2, 3, 4, 6)),
        "flat and blurred, mm": (faults.flat_and_blurred, (1.5, 3)),
        "large voxels, mm": (faults.large_voxels, (4, 6, 8)),
        "noise": (faults.noise, (0.3, 0.6, 1.2, 2.4)),
        "ghosts": (faults.ghosts, (0.2, 0.5, 1)),
        "lost slices, share": (faults.lost_slices, (0.1, 0.2, 0.4)),
        "blank slices, share": (faults.blank_slices, (0.1, 0.3)),
        "covered from the top, mm": (faults.partly_covered, (100, 70, 45)),
        "small head, factor": (faults.small_head, (0.8, 0.65)),
        "large ventricles, mm": (faults.large_ventricles, (4, 8, 12)),
    }


@dataclass(frozen=True)
class Trial:
    """One comparison of a damaged scan. A scan that was refused has no lead, and is undetermined."""

    fault: str
    strength: float
    one_person: bool
    verdict: str
    lead: float | None
    scans: str


@functools.cache
def _intact(data: Path, pattern: str) -> Specimen:
    return load_loose_scan(real_scan(data, pattern), ScanSettings()).specimen


def _damaged(data: Path, pattern: str, fault: str, strength: float) -> Specimen | None:
    with scratch() as folder:
        path = folder / real_scan(data, pattern).name.removesuffix(".gz")
        sweeps(data)[fault][0](nib.load(real_scan(data, pattern)), strength).to_filename(path)
        try:
            return load_loose_scan(path, ScanSettings()).specimen
        except BadDataError:
            return None


def _trials(data: Path, fault: str, strength: float) -> list[Trial]:
    """Against everyone's intact scans, and against the others with the same fault, all judged as one cohort."""
    with threadpool_limits(1):
        harmed = [*((n, person[0]) for n, person in enumerate(PEOPLE)), *MATES.items()]
        whole = [(n, pattern) for n, person in enumerate(PEOPLE) for pattern in person[1:]]
        specimens = [_damaged(data, pattern, fault, strength) for _, pattern in harmed]
        specimens += [_intact(data, pattern) for _, pattern in whole]
        who, mates = [n for n, _ in harmed + whole], range(len(PEOPLE), len(harmed))
        pairs = [
            (a, b)
            for a, b in combinations(range(len(who)), 2)
            if who[a] == who[b] or (a < len(PEOPLE) and b not in mates)
        ]
        found = {
            (a, b): compare_specimens(specimens[a], specimens[b])[0] for a, b in pairs if specimens[a] and specimens[b]
        }
    scans = [specimen.scan if specimen else Scan("a refused scan") for specimen in specimens]
    judged, trials = judge_all(scans, found), []
    for a, b in pairs:
        if a < len(harmed):
            lead = found[a, b].edge_lead if (a, b) in found else None
            names = " and ".join(f"{scans[n].name} (anatomy {scans[n].anatomy or 0:.2f})" for n in (a, b))
            verdict = judged.get((a, b), verdicts.UNDETERMINED)
            trials.append(Trial(fault, strength, who[a] == who[b], verdict, lead, names))
    return trials


def plot(trials: list[Trial], path: Path) -> None:
    """For each fault, the leads of one person on the left of each strength and those of strangers on its right."""
    by_fault = defaultdict(list)
    for trial in trials:
        by_fault[trial.fault].append(trial)
    figure = Figure(figsize=(12, 7), layout="constrained")
    for axes, (fault, own) in zip(figure.subplots(3, 5, sharey=True).flat, by_fault.items(), strict=True):
        strengths = list(dict.fromkeys(trial.strength for trial in own))
        for verdict, (marker, colour) in _MARKS.items():
            shown = [trial for trial in own if trial.verdict == verdict]
            places = [strengths.index(trial.strength) + (-0.15 if trial.one_person else 0.15) for trial in shown]
            leads = [-0.1 if trial.lead is None else trial.lead for trial in shown]
            axes.scatter(places, leads, s=14, c=colour, marker=marker, label=verdict.replace("_", " "))
        axes.axhline(LIMITS.same_lead, color="black", linewidth=0.5)
        axes.set(title=fault, xticks=range(len(strengths)), xticklabels=strengths, xlim=(-0.5, len(strengths) - 0.5))
    figure.supylabel("edge lead (-0.1: no likeness)")
    figure.supxlabel("strength of the fault; at each, one person on the left and strangers on the right")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=len(_MARKS))
    figure.savefig(path, dpi=80)


def main() -> None:
    """Every pair is judged as if it were filed under one id."""
    parser = keeping_parser(__doc__)
    parser.add_argument("--plot", type=absolute, default="damage.png", help="where the picture goes")
    args = parser.parse_args()
    steps = [(fault, strength) for fault, (_, strengths) in sweeps(args.data).items() for strength in strengths]
    with ProcessPoolExecutor(allocated_cpus(), get_context("spawn")) as pool:
        results = list(pool.map(_trials, repeat(args.data), *zip(*steps, strict=True)))
    for (fault, strength), own in zip(steps, results, strict=True):
        same, other = (dict(Counter(t.verdict for t in own if t.one_person == wanted)) for wanted in (True, False))
        print(f"{fault} {strength}: one person {same}; strangers {other}")
    trials = [trial for own in results for trial in own]
    for one_person, name in ((True, "one person"), (False, "strangers")):
        print(f"{name}: {dict(Counter(t.verdict for t in trials if t.one_person == one_person))}")
    for t in trials:
        if t.verdict not in (
            verdicts.UNDETERMINED,
            *((verdicts.SAME, verdicts.POSSIBLY_SAME) if t.one_person else (verdicts.DIFFERENT,)),
        ):
            print(f"WRONG: {t}")
    plot(trials, args.plot)


if __name__ == "__main__":
    main()
