"""The share of real repeats that is found among simulated strangers, each scan under an id of its own.

Only the real scans' sketches are searched for, so a size takes seconds. They get the candidates and the verdicts that
the whole command gives them. *Alone* hides one pair at a time, so that no third scan can join the two.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from benchmarks.biobank_cohort import LOADINGS, SketchSimulator, real_records, real_repeats
from benchmarks.kept import keeping_parser, workshop
from bids_sift.inference.cohort import CohortLabels, Scan
from bids_sift.inference.graphs import Pair
from bids_sift.inference.identity.candidates import sketch_candidates
from bids_sift.inference.identity.judging import judge_all
from bids_sift.inference.identity.links import people_of
from bids_sift.similarity.edges.sketches import Nearest, scores, search_span
from bids_sift.steps.pair_checks import PairComparer
from bids_sift.store.cohort import Cohort
from bids_sift.store.stored_nearest import sketch_stack


def _strangers(simulator: SketchSimulator, count: int) -> np.ndarray:
    people = (simulator.person() for _ in range(count // len(LOADINGS)))
    return np.array([simulator.sketch(person, contrast) for person in people for contrast in LOADINGS])


def _chosen(strangers: Nearest, real: np.ndarray, pairs: list[Pair], owners: np.ndarray) -> set[Pair]:
    """Those of the ``pairs`` that are candidates, once they join the real scans' lists of nearest strangers."""
    nearest, offered = Nearest.empty(len(owners)), Nearest.empty(len(real))
    nearest.add(strangers, owners)
    for a, b in pairs:
        offered.scans[:], offered.scans[[a, b], 0] = -1, (b, a)
        offered.products[[a, b], 0] = 1e6 * scores(real[[a]], real[[b]]).item()
        nearest.add(offered, owners)
    return sketch_candidates(nearest, owners) & {*pairs}


def main() -> None:
    """The smaller cohorts are the first scans of the largest."""
    parser = keeping_parser(__doc__)
    parser.add_argument("--scans", type=int, nargs="+", default=[7500, 100_000, 500_000])
    args = parser.parse_args()
    with workshop(args.keep) as folder:
        hidden, heads = real_repeats(args.data, folder), real_records(args.data, folder, "ixi")
        stored_scans = [replace(own, scan=replace(own.scan, participant=f"sub-{n}")) for n, own in enumerate(hidden)]
        real, people = sketch_stack(stored_scans)[:], list(hidden.values())
        true = [(a, b) for a, b in combinations(range(len(real)), 2) if people[a] == people[b]]
        (comparer := PairComparer(Cohort(stored_scans, [], CohortLabels()), {})).check(true)
        stack = np.r_[real, _strangers(SketchSimulator(sketch_stack(heads)[:], 0), max(args.scans))]
    print(f"{len(true)} pairs among {len(real)} real scans of {len(set(people))} people")
    for count in args.scans:
        order, scans = np.arange(count, dtype=np.int32), [stored.scan for stored in stored_scans]
        owners = np.where(order < len(real), order, len(real) + (order - len(real)) // len(LOADINGS))
        found = search_span(stack, np.where(order < len(real), 0, owners), order, (0, len(real)))
        strangers = Nearest(found.scans[: len(real)], found.products[: len(real)])
        scans += [Scan("stranger")] * (count - len(scans))

        def joined(pairs: list[Pair]) -> list[Pair]:
            evidence = {pair: comparer.evidence[pair] for pair in _chosen(strangers, real, pairs, owners)}  # noqa: B023
            person = people_of(len(real), judge_all(scans, evidence))  # noqa: B023
            return [(a, b) for a, b in pairs if person[a] == person[b]]

        missed = [pair for pair in true if not joined([pair])]
        print(
            f"{count:,} scans: {len(joined(true))} found, and {len(true) - len(missed)} alone; "
            f"the real scans' nearest strangers reach {strangers.scores.max():.2f}",
            flush=True,
        )
        for a, b in missed:
            cosine, lead = scores(real[[a]], real[[b]]).item(), comparer.evidence[a, b].edge_lead
            print(f"  missed alone: {scans[a].name} and {scans[b].name}, cosine {cosine:.2f}, lead {lead:.2f}")


if __name__ == "__main__":
    main()
