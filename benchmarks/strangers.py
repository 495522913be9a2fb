"""False relatives: how often real strangers on mixed protocols get a case, and which relatives are still found."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import span
from benchmarks.kept import keeping_parser, workshop
from benchmarks.simulated import BRAINS_PER_FAMILY
from benchmarks.stored import pairs_of
from benchmarks.studies import stored_scans_of
from benchmarks.versions import FAMILIES, Versions, as_another_person
from bids_sift.inference.analysis import analyse
from bids_sift.inference.cohort import CohortLabels
from bids_sift.store.stored_scans import StoredScan

ALTERED = ("thick", "stripped", "shrunk")
#: The member of a simulated family who is planted beside its first twin.
KIN = {"identical twins": "twin2", "full siblings": "full", "half siblings": "half"}
MIRRORS = "mirror images"
_SMALLEST, _LARGEST = 8, 40
_portrait = cache(StoredScan.portrait)


@dataclass(frozen=True, eq=False)
class Draw:
    """One scan of each of some people. Some are ``altered`` alike, and only the ``planted`` pair are no strangers."""

    stored_scans: list[StoredScan]
    altered: str | None
    planted: frozenset[str]


def _strangers(versions: Versions, rng: np.random.Generator, without: Sequence[str] = ()) -> Draw:
    real = {source: [own[n] for n in own if n not in without] for source, own in versions.of("real").items()}
    size, altered = rng.integers(_SMALLEST, _LARGEST + 1), rng.choice([None, *ALTERED])
    chosen: list[StoredScan] = []
    if altered:  # of one dataset, so that they are as alike as can be
        pools = list(versions.of(altered).values())
        pool = [stored for name, stored in pools[rng.integers(len(pools))].items() if name not in without]
        chosen += list(rng.choice(pool, rng.integers(2, 4), replace=False))
    for source in ("protocols", "tumours"):
        chosen += list(rng.choice(real[source], rng.integers(len(real[source]) + 1), replace=False))
    of_oasis = rng.integers(min(max(size - len(chosen), 0), len(real["oasis"])) + 1)
    chosen += [*rng.choice(real["oasis"], of_oasis, replace=False), *rng.permutation(real["ixi"])]
    people: dict[str, StoredScan] = {}
    for stored in chosen:
        people.setdefault(stored.scan.participant, stored)
    return Draw(list(people.values())[:size], altered, frozenset())


def draws(versions: Versions, seeds: range, planted: str | None = None) -> Iterator[Draw]:
    """Cohorts of strangers, or the same with one pair of a kind in ``KIN``, or ``MIRRORS``, in place of two of them."""
    for seed in seeds:
        rng = np.random.default_rng(seed)
        if planted is None:
            yield _strangers(versions, rng)
            continue
        if planted == MIRRORS:
            mirrors = [(source, *own) for source, people in versions.of("mirrored").items() for own in people.items()]
            source, name, mirror = mirrors[seed % len(mirrors)]
            pair, donors = [versions.of("real")[source][name], as_another_person(mirror)], [name]
        else:
            family = seed % FAMILIES
            members = {stored.scan.participant: stored for stored in stored_scans_of(versions.families() / "out")}
            pair = [members[f"sub-{family}{member}"] for member in ("twin1", KIN[planted])]
            donors = list(versions.of("real")["ixi"])[family * BRAINS_PER_FAMILY :][:BRAINS_PER_FAMILY]
        draw = _strangers(versions, rng, donors)
        yield Draw(
            [*draw.stored_scans[:-2], *pair], draw.altered, frozenset(stored.scan.participant for stored in pair)
        )


def _named_and_near(draw: Draw) -> tuple[set[frozenset[str]], dict[frozenset[str], float]]:
    """The pairs of ids with a case, and those beyond the tail of the cohort's strangers, with their excess.

    The group level gets no labels, no word of the scanners and no verdicts of identity.
    """
    scans = [stored.scan for stored in draw.stored_scans]
    analysis = analyse(
        scans,
        {"T1w": pairs_of(draw.stored_scans)},
        {},
        CohortLabels(),
        "geometry",
        likeness_of=lambda number: _portrait(draw.stored_scans[number]),
        checks=["relatives"],
    )
    pairs = analysis.contrasts[0].closeness
    ids = np.array(pairs.participants)[np.c_[pairs.a, pairs.b][pairs.near]].tolist()
    named = {frozenset(scans[n].participant for n in (f.a, f.b) if n is not None) for f in analysis.findings}
    return named, dict(zip(map(frozenset, ids), pairs.excess[pairs.near].tolist(), strict=True))


def main() -> None:
    """A pair is *near* if it would have a case but for the rule on peers, as in release 0.2.0."""
    parser = keeping_parser(__doc__)
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--planted", type=int, default=18, help="draws with each kind of related pair")
    args = parser.parse_args()
    with threadpool_limits(1), workshop(args.keep) as folder:
        versions = Versions(args.data, folder)
        named, near = zip(*map(_named_and_near, draws(versions, range(args.draws))), strict=True)
        print(
            f"strangers: {sum(map(bool, named))} of {args.draws} draws have a case, {sum(map(bool, near))} a near pair"
        )
        if any(near):
            print(f"  the excess of the near pairs: {span([e for own in near for e in own.values()], 1)}")
        for kind in (MIRRORS, *KIN):
            cohorts = draws(versions, range(args.planted), kind)
            counts = np.sum([[draw.planted in found for found in _named_and_near(draw)] for draw in cohorts], axis=0)
            print(f"{kind}: {counts[0]} of {args.planted} have a case, and {counts[1]} are near")


if __name__ == "__main__":
    main()
