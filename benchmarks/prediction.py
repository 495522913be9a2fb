"""Sex on real scans, with wrong labels, sites and a borrowed cohort; 10,000 simulated participants; and relatives."""

import resource
import time
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

from benchmarks import kinship
from benchmarks.kept import keeping_parser, workshop
from benchmarks.stored import pairs_of
from benchmarks.versions import Versions, as_another_person
from bids_sift.inference.analysis import analyse
from bids_sift.inference.cohort import CohortLabels, Scan
from bids_sift.inference.kinship.closeness import measure_closeness
from bids_sift.inference.kinship.sites import site_factors
from bids_sift.inference.prediction.groups import GroupPrediction, predict_groups, shared_keypoints
from bids_sift.inference.prediction.label_checks import LabelCheck, check_labels, teach_columns
from bids_sift.inference.prediction.label_metrics import MOST_DOUBTFUL
from bids_sift.inference.prediction.model import Model, Teachers
from bids_sift.inference.prediction.portraits import Portrait, read_portraits
from bids_sift.inference.statistics import auc, auc_with_interval
from bids_sift.similarity.search.jaccard import Pairs
from bids_sift.store.stored_scans import StoredScan

WRONG_AT_A_TIME = 5


class Trial:
    """Some scans, one a participant, made ready for any labels as the group level does."""

    def __init__(self, stored_scans: Sequence[StoredScan], sexes: dict[str, str], pairs: Pairs | None = None) -> None:
        stored_scans = sorted(stored_scans, key=lambda stored: stored.scan.participant)
        scans, self.family = [stored.scan for stored in stored_scans], np.arange(len(stored_scans))
        self.names, self.pairs = [scan.participant for scan in scans], pairs or pairs_of(stored_scans)
        self.male, self.size = np.array([sexes[n] == "M" for n in self.names]), np.log([s.size or 1 for s in scans])
        portraits = read_portraits(scans, set(), lambda number: stored_scans[number].likeness(), True)
        self.views, self.factors = portraits.views, site_factors(scans, portraits.looks, CohortLabels())
        self.teachers = Teachers(scans, portraits, self.factors, self.size, self.family)
        self.shared = shared_keypoints(measure_closeness(scans, self.pairs, "geometry", {}, set()), self.family)

    def predict(self, male: np.ndarray, hidden: np.ndarray | bool = False) -> tuple[GroupPrediction, LabelCheck]:
        """With these labels, but for the hidden ones."""
        labels = [label or None for label in np.where(hidden, "", np.where(male, "M", "F")).tolist()]
        prediction = predict_groups(self.shared, labels, self.family, self.size, self.views, self.factors)
        return prediction, check_labels(prediction, labels)

    def show(self, name: str, scores: np.ndarray, among: np.ndarray | bool = True) -> None:
        """Print an AUC with its interval."""
        found = auc_with_interval(scores[self.male & among], scores[~self.male & among])
        print(f"  {name:34} AUC {found['auc']:.3f} ({found['ci95'][0]:.3f} to {found['ci95'][1]:.3f})")

    def report(self, name: str, seeds: int) -> GroupPrediction:
        """True labels, then wrong ones planted."""
        prediction, check = self.predict(self.male)
        self.show(name, prediction.score[:, 1])
        sure, right = np.nanmax(prediction.probability, axis=1), (prediction.probability[:, 1] > 0.5) == self.male
        print(f"    right {right.mean():.0%}, expected {sure.mean():.0%}; {check.mismatch.sum()} mismatches")
        caught = false = listed = 0
        for seed in range(seeds):
            wrong = np.random.default_rng(seed).permutation(len(self.male)) < WRONG_AT_A_TIME
            planted = self.predict(self.male ^ wrong)[1]
            mismatch, listed = planted.mismatch, listed + wrong[np.argsort(-planted.doubt)[:MOST_DOUBTFUL]].sum()
            caught, false = caught + mismatch[wrong].sum(), false + mismatch[~wrong].sum()
        print(
            f"    {WRONG_AT_A_TIME} wrong labels, {seeds} seeds: {caught / seeds / WRONG_AT_A_TIME:.0%} caught "
            f"(a lone one: {check.would_catch:.0%}), {false / seeds:.2f} false mismatches a run; "
            f"{listed} of {seeds * WRONG_AT_A_TIME} among the {MOST_DOUBTFUL} most doubtful"
        )
        return prediction


def sex(heads: list[StoredScan], brains: list[StoredScan], sexes: dict[str, str], seeds: int) -> None:
    """Every score is made without the participant's own label."""
    trial = Trial(heads, sexes)
    thesis = trial.report("heads", seeds).thesis
    assert thesis is not None
    trial.show("the thesis's classifier", thesis[:, 1])
    trial.show("brain size alone", trial.size)
    shuffled = [np.random.default_rng(seed).permutation(trial.male) for seed in range(2 * seeds)]
    areas = [auc(score[male], score[~male]) for male in shuffled for score in [trial.predict(male)[0].score[:, 1]]]
    print(f"  {len(areas)} shuffles of the labels: AUC {np.mean(areas):.3f} +- {np.std(areas):.3f}")
    Trial([stored.without_likeness() for stored in heads], sexes, trial.pairs).report("no stored image", seeds)
    Trial(brains, sexes).report("stripped brains", seeds)
    stripped = (np.arange(len(heads)) % 8 == 0) == trial.male
    mixed = [brain if strip else head for head, brain, strip in zip(heads, brains, stripped, strict=True)]
    Trial(mixed, sexes).report(f"{stripped.sum()} stripped, {(stripped & trial.male).sum()} of them male", seeds)


def borrowing(own: list[StoredScan], pool: list[StoredScan], sexes: dict[str, str], name: str) -> None:
    """A small cohort alone, with a pool, and with a pool but no labels of its own."""
    alone, trial = Trial(own, sexes), Trial(own + pool, sexes)
    mine = np.isin(trial.names, alone.names)
    print(f"  {len(own)} of {name}:")
    for title, used, hidden in (("alone", alone, False), ("pooled", trial, False), ("pooled, unlabelled", trial, mine)):
        (prediction, check), among = used.predict(used.male, hidden), np.isin(used.names, alone.names)
        made = among & np.isfinite(prediction.probability).any(axis=1)
        print(f"    {title}: {made.sum()} predicted, {check.mismatch[among].sum()} mismatches")
        if made.any():
            used.show("", prediction.score[:, 1], made)


def small_studies(heads: list[StoredScan], sexes: dict[str, str], people: int) -> None:
    """Draw studies of each size until they hold about so many people. Their distances are those within all heads."""
    pairs, distance = pairs_of(heads), np.zeros((len(heads), len(heads)))
    distance[pairs.a, pairs.b] = distance[pairs.b, pairs.a] = pairs.distance("geometry")
    for size in (8, 10, 12, 16, 20, 30, 44, 60, 88):
        draws, counts = 1 if size == len(heads) else max(people // size, 1), np.zeros(3, int)
        for seed in range(draws):
            rows = np.sort(np.random.default_rng([size, seed]).permutation(len(heads))[:size])
            trial = Trial([heads[row] for row in rows], sexes, Pairs.of_distances(distance[np.ix_(rows, rows)]))
            prediction, check = trial.predict(trial.male)
            wrong = [prediction.predicted(row) == "MF"[int(male)] for row, male in enumerate(trial.male)]
            counts += prediction.sure.sum(), sum(wrong), check.mismatch.sum()
        print(
            f"  {draws} of {size}: {counts[0]} of {draws * size} predicted, {counts[1]} wrong, {counts[2]} mismatches"
        )


def borrowed_model(heads: list[StoredScan], others: list[StoredScan], sexes: dict[str, str], draws: int) -> None:
    """Let all but 12 heads teach a model for those 12, of whom each in turn gets the wrong label."""
    counts = Counter[str]()
    for seed in range(draws):
        order = np.random.default_rng(seed).permutation(len(heads))
        study, rest = [heads[row] for row in order[:12]], [heads[row] for row in order[12:]]
        teachers = Trial(rest, sexes, Pairs.of_distances(np.ones((len(rest),) * 2))).teachers
        model = Model(list(teach_columns(teachers, CohortLabels(targets={"sex": sexes}))), "")
        prediction, foreign = (
            model.predict("sex", ((stored.scan, found.head) for stored in own if (found := stored.portrait())))
            for own in (study, others)
        )
        true = [sexes[stored.scan.participant] for stored in study]
        counts["false mismatches"] += int(check_labels(prediction, true).mismatch.sum())
        counts["of other scanners predicted"] += int(foreign.sure.sum())
        for row, sex in enumerate(true):
            planted = check_labels(prediction, [*true[:row], "MF"[sex == "M"], *true[row + 1 :]])
            counts[{sex: "right", None: "undetermined"}.get(prediction.predicted(row), "wrong")] += 1
            counts["wrong labels first"] += int(planted.doubt.argmax() == row)
            counts["wrong labels with a case"] += int(planted.mismatch[row])
    print(f"  {draws} studies of 12, and {len(others)} other scans each time: {dict(counts)}")


def _many(real: list[StoredScan], sexes: dict[str, str], count: int) -> str:
    """Each head is eight slabs of real heads of one sex, which shows the cost and nothing of the accuracy."""
    rng, likenesses = np.random.default_rng(0), [found for stored in real if (found := stored.likeness())]
    male = np.array([sexes[stored.scan.participant] == "M" for stored in real])
    slabs = [np.array_split(np.asarray(likeness.head), 8) for likeness in likenesses]

    def likeness_of(number: int) -> Portrait:
        donors = rng.choice(np.flatnonzero(male == number % 2), 8)
        real[donors[0]].portrait()  # as much reading as a stored scan takes
        head = np.concatenate([slabs[donor][part] for part, donor in enumerate(donors)])
        return Portrait(rng.standard_normal(likenesses[0].vector.shape, np.float32), head)

    scans = [Scan(f"sub-{n:06}_T1w", f"sub-{n:06}", size=rng.normal(0.87 + 0.04 * (n % 2), 0.03)) for n in range(count)]
    ends = np.sort([np.arange(count).repeat(150), rng.integers(0, count, 150 * count)], axis=0)
    a, b = np.divmod(np.unique((ends[0] * count + ends[1])[ends[0] < ends[1]]), count)
    pairs = Pairs(count, a, b, np.exp(rng.normal(-4, 0.1, (len(a), 3))).astype(np.float32), np.ones(len(a), bool))
    labels = CohortLabels(targets={"sex": {scan.participant: "FM"[n % 2] for n, scan in enumerate(scans)}})
    start, busy = time.perf_counter(), time.process_time()
    analysis = analyse(scans, {"T1w": pairs}, {}, labels, "geometry", likeness_of=likeness_of, checks=["labels"])
    seconds, busy = time.perf_counter() - start, time.process_time() - busy
    made = np.isfinite(analysis.contrasts[0].predictions["sex"].probability[:, 1]).sum()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return f"  {made:,} predicted in {seconds:.0f} s ({busy:.0f} s of one core) and {peak:.1f} GB"


def main() -> None:
    """Heads get the built-in masks, as a user with raw scans would have it; stripped brains the dataset's."""
    parser = keeping_parser(__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--people", type=int, default=240, help="in the small studies of each size")
    parser.add_argument("--participants", type=int, default=10_000)
    args = parser.parse_args()
    with workshop(args.keep) as folder:
        versions = Versions(args.data, folder)
        real, sexes = versions.of("real"), versions.sexes()
        heads = list(real["ixi"].values())
        print("Simulated families")
        kinship.families(versions.families())
        print("Mirror images, taken for twins")
        mirrors = {name: as_another_person(stored) for name, stored in versions.of("mirrored")["ixi"].items()}
        others = [stored for name, stored in real["ixi"].items() if name not in mirrors][:24]
        twins = {(name, mirror.scan.participant): "MZ" for name, mirror in mirrors.items()}
        kinship.joining([*others, *(real["ixi"][name] for name in mirrors), *mirrors.values()], twins)
        print("Sex on ixi")
        sex(heads, list(versions.of("stripped")["ixi"].values()), sexes, args.seeds)
        print("Small studies")
        small_studies(sorted(heads, key=lambda stored: stored.scan.participant), sexes, args.people)
        print("A model of the rest of ixi")
        borrowed_model(heads, [*real["oasis"].values(), *real["protocols"].values()], sexes, args.seeds)
        print("Borrowing from the rest of ixi")
        borrowing(heads[::8], [head for head in heads if head not in heads[::8]], sexes, "ixi")
        for name in ("oasis", "protocols"):
            borrowing(list(real[name].values()), heads, sexes, name)
        print("Simulated participants")
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            print(pool.submit(_many, heads, sexes, args.participants).result())


if __name__ == "__main__":
    main()
