"""Identity on real scans of every contrast: true pairs, misfiled scans, flips, strangers, and the cost of a pair."""

import json
import shutil
import subprocess
import time
from collections import ChainMap, Counter
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import combinations, product, repeat
from multiprocessing import get_context
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

from benchmarks.common import PROGRAM, both_levels, scans_of, scratch, span, table
from benchmarks.faults import reported_faults
from benchmarks.kept import keeping_parser, workshop
from benchmarks.studies import WITH_SIBLINGS, misfile_in_ixi, stored_scans_of
from bids_sift.execution.resources import allocated_cpus
from bids_sift.inference.graphs import Pair, pairs_within
from bids_sift.inference.identity import verdicts
from bids_sift.inference.identity.judging import judge_all
from bids_sift.inference.identity.limits import LIMITS
from bids_sift.inference.identity.witnesses import Specimen, examine
from bids_sift.settings import ECHO_PLANAR, ScanSettings
from bids_sift.similarity.edges.comparison import compare_edges
from bids_sift.similarity.edges.sketches import scores
from bids_sift.similarity.shared_keypoints import Evidence
from bids_sift.steps.loose_scans import compare_specimens, load_loose_scan
from bids_sift.store.stored_nearest import sketch_stack
from bids_sift.store.stored_scans import StoredScan

BIOBANK = 100_000
TAIL = 0.05


def specimen(stored: StoredScan) -> Specimen:
    """A stored scan."""
    return Specimen(stored.scan, stored.keypoints(), stored.to_atlas, stored.likeness())


def true_pairs(data: Path, folder: Path) -> None:
    """Each dataset with its true ids."""
    leads, sketched = [], []
    for name in WITH_SIBLINGS:
        group = both_levels(data / name, folder / name)
        scans, own = table(group / "scans.tsv"), [r for r in table(group / "pairs.tsv") if r["labelled"] == "SM"]
        leads += [float(row["edge_lead"]) for row in own if row["edge_lead"] != "n/a"]
        stored_scans = stored_scans_of(folder / name)
        alike = scores(*[sketch_stack(stored_scans)[:]] * 2)
        people = [stored.scan.participant for stored in stored_scans]
        sketched += [alike[a, b] for a, b in combinations(range(len(people)), 2) if people[a] == people[b]]
        print(
            f"{name}: {dict(Counter(row['identity'] for row in scans))}, pairs "
            f"{dict(Counter(row['predicted'] for row in own))}, "
            f"findings {dict(Counter(row['kind'] for row in table(group / 'findings.tsv')))}; "
            f"anatomy {span([float(row['anatomy']) for row in scans if row['anatomy'] != 'n/a'], 2)}"
        )
    print(f"one person: lead {span(leads)}; sketches {span(sketched, 2)}")


def misfiled(data: Path, folder: Path) -> None:
    """A FLAIR, a DWI and a BOLD run under strangers of ixi, by all checks and by that of identity alone."""
    with scratch() as bids_dir:
        owners, found = misfile_in_ixi(data, bids_dir), []
        for checks in ((), ("--checks", "identity")):
            shutil.rmtree(folder / "misfiled" / "group", ignore_errors=True)
            group = both_levels(bids_dir, folder / "misfiled", *checks)
            found.append([(r["kind"], r["scan_a"], r["scan_b"]) for r in table(group / "findings.tsv")])
    given = {row["scan"]: row["belongs_to"] for row in table(group / "scans.tsv") if row["belongs_to"] != "n/a"}
    print(f"misfiled in ixi: {sum(given.get(name) == owner for name, owner in owners.items())} of {len(owners)} have "
          f"the right belongs_to, {len(given.keys() - owners.keys())} others have one; "
          f"--checks identity gives {'the same' if found[0] == found[1] else 'OTHER'} findings")  # fmt: skip


def flipped(data: Path) -> None:
    """The published pair that agrees only when mirrored."""
    command = [*PROGRAM, "compare", "--json", *sorted(data.glob("volumes/flipped_*"))]
    result = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    print(f"volumes/flipped_*: {result['predicted']}, lead {result['edge_lead']:.3f}")


def _as_one_id(stored_scans: Sequence[StoredScan], pairs: Sequence[Pair]) -> dict[Pair, Evidence]:
    """The evidence after the second look, which gives chance its best chance."""
    with threadpool_limits(1):
        specimens = [specimen(stored) for stored in stored_scans]
        return {(a, b): compare_specimens(specimens[a], specimens[b])[0] for a, b in pairs}


def _with_own_mirror(data: Path, path: Path, stored: StoredScan) -> str:
    with threadpool_limits(1), scratch() as folder:
        reported_faults(data).left_right_flip(nib.load(path)).to_filename(folder / "mirror_T1w.nii")
        mirror = load_loose_scan(folder / "mirror_T1w.nii", ScanSettings())
        return compare_specimens(specimen(stored), mirror.specimen)[1]


def strangers(
    pool: ProcessPoolExecutor, name: str, stored_scans: Sequence[StoredScan], others: Sequence[StoredScan] = ()
) -> np.ndarray:
    """Every pair of two people, filed under one id: within ``stored_scans``, or from them to ``others``.

    Each person's own pairs are verified as well, since a scan that has matched has shown that it can.
    """
    first, stored_scans = range(len(stored_scans)), [*stored_scans, *others]
    own = list(pairs_within(stored.scan.participant for stored in stored_scans))
    pairs = product(first, range(len(first), len(stored_scans))) if others else combinations(first, 2)
    pairs = [pair for pair in pairs if pair not in own]
    shares = [(own + pairs)[n :: allocated_cpus()] for n in range(allocated_cpus())]
    evidence = dict(ChainMap(*pool.map(_as_one_id, repeat(stored_scans), shares)))
    judged = judge_all([replace(stored.scan, participant="") for stored in stored_scans], evidence)
    leads, said = [evidence[pair].edge_lead for pair in pairs], [judged[pair] for pair in pairs]
    print(
        f"strangers of {name}: {said.count(verdicts.DIFFERENT) / len(said):.1%} found, {dict(Counter(said))}; "
        f"lead {span(leads)}, mean {np.mean(leads):.4f}, SD {np.std(leads):.4f}",
        flush=True,
    )
    return np.array(leads)


def false_matches(leads: np.ndarray) -> None:
    """Among all the pairs of a biobank, by a normal tail and by the heavier exponential one of the top leads."""
    pairs, sizes = BIOBANK * (BIOBANK - 1) / 2, np.abs(leads)
    start = np.quantile(sizes, 1 - TAIL)
    scale = (sizes[sizes > start] - start).mean()
    print(f"  quantiles 50, 95, 99 and 99.9% of |lead|: {np.quantile(sizes, [0.5, 0.95, 0.99, 0.999]).round(3)}")
    print(f"  exponential tail: {TAIL * np.exp((start - LIMITS.possible_lead) / scale):.1g} beyond "
          f"{LIMITS.possible_lead}, falling by e over {scale:.5f}")  # fmt: skip
    for limit in (LIMITS.possible_lead, LIMITS.for_cohort(BIOBANK).possible_lead, LIMITS.same_lead_alike):
        normal = stats.norm.sf(limit, leads.mean(), leads.std()) + stats.norm.cdf(-limit, leads.mean(), leads.std())
        exponential = TAIL * np.exp((start - limit) / scale)
        print(
            f"  pairs of {BIOBANK:,} scans beyond {limit:.3f}: {pairs * normal:.1g} by a normal tail, "
            f"{pairs * exponential:.1g} by an exponential one"
        )


def pair_cost(stored_scans: Sequence[StoredScan]) -> None:
    """On one thread, mirror included."""
    with threadpool_limits(1):
        specimens = [specimen(stored) for stored in stored_scans[:20]]
        specimens = [replace(s, scan=replace(s.scan, participant=str(n))) for n, s in enumerate(specimens)]
        steps = {
            "the fields of one scan": (lambda s: (s.likeness.fine, s.likeness.coarse), [(s,) for s in specimens]),
            "edges of a pair": (lambda a, b: compare_edges(a.likeness, b.likeness), list(combinations(specimens, 2))),
            "both witnesses": (examine, list(combinations(specimens[:10], 2))),
        }
        for name, (step, cases) in steps.items():
            seconds = []
            for case in cases:
                start = time.perf_counter()
                step(*case)
                seconds.append(time.perf_counter() - start)
            print(f"{name}: {1000 * np.median(seconds):.1f} ms")


def main() -> None:
    """Runs the program itself wherever it can."""
    args = keeping_parser(__doc__).parse_args()
    with workshop(args.keep) as folder:
        true_pairs(args.data, folder)
        misfiled(args.data, folder)
        flipped(args.data)
        ixi = [
            r for r in stored_scans_of(folder / "misfiled") if r.scan.contrast == "T1w" and "owner" not in r.scan.name
        ]
        pair_cost(ixi)
        with ProcessPoolExecutor(allocated_cpus(), get_context("spawn")) as pool:
            for name in ("oasis", "protocols"):
                strangers(pool, name, stored_scans_of(folder / name))
            several = [stored for name in ("epi", "diffusion") for stored in stored_scans_of(folder / name)]
            series = [stored for stored in several if stored.scan.contrast in ECHO_PLANAR]
            strangers(pool, "ixi and echo-planar scans", series, ixi[:25])
            strangers(pool, "ixi and tumours", stored_scans_of(folder / "tumours"), ixi[:25])
            false_matches(strangers(pool, "ixi", ixi))
            mirrors = pool.map(_with_own_mirror, repeat(args.data), scans_of(args.data / "ixi"), ixi)
            print(f"each brain of ixi with its own mirror image: {dict(Counter(mirrors))}")
        sizes = [path.stat().st_size / 1000 for path in folder.glob("*/sub-*/**/*_likeness.npz")]
        print(f"a likeness takes {span(sizes, 0)} kB")


if __name__ == "__main__":
    main()
