"""Sex on ixi beside the thesis's classifier and brain size, and relationships in simulated families."""

import json
from pathlib import Path

import numpy as np

from benchmarks.common import PROGRAM, arguments, both_levels, run, scans_of, scratch, table
from benchmarks.simulated import BRAINS_PER_FAMILY, simulate_families, write_participants
from bids_sift.dataset.discovery import Selection
from bids_sift.inference.closeness import measure_closeness
from bids_sift.inference.groups import predict_groups, shared_keypoints
from bids_sift.inference.statistics import auc, auc_interval
from bids_sift.labels.loading import LabelColumns
from bids_sift.settings import GroupSettings, SimilaritySettings
from bids_sift.similarity.index import Index, open_index
from bids_sift.similarity.jaccard import symmetrise
from bids_sift.similarity.neighbours import find_neighbours
from bids_sift.similarity.shards import Votes
from bids_sift.similarity.votes import FORMULAS, set_sizes
from bids_sift.store.cohort import Cohort, Origin, load_cohort
from bids_sift.store.stored_index import plan_indexes


def thesis_scores(index: Index, male: np.ndarray, k: int) -> np.ndarray:
    """d(A, F) - d(A, M) with the printed kernel, each descriptor taking its best match in each pool.

    Both pools count as equally large. With their true sizes the score would give away which one A had left.
    """
    scores = []
    for scan in range(index.n_scans):
        rows = index.rows(scan, scan + 1)
        found = find_neighbours(index, rows.descriptors, np.full(len(rows.descriptors), scan), k)
        own, other = rows.geometry[:, None], index.geometry[found.rows]
        exponent = found.squared / np.maximum(found.squared[:, :1], 1) + np.log(own[..., 3] / other[..., 3]) ** 2
        exponent += ((own[..., :3] - other[..., :3]) ** 2).sum(axis=2) / (own[..., 3] * other[..., 3])
        votes, in_male = np.exp(-exponent), male[index.owners[found.rows]]
        scores.append(np.log((votes * in_male).max(axis=1).sum() / (votes * ~in_male).max(axis=1).sum()))
    return np.array(scores)


def show(name: str, scores: np.ndarray, male: np.ndarray) -> None:
    """Print an AUC with its interval."""
    value = auc(scores[male], scores[~male])
    low, high = auc_interval(value, int(male.sum()), int((~male).sum()))
    print(f"  {name:28} AUC {value:.3f} ({low:.3f} to {high:.3f})")


def sex(cohort: Cohort, out_dir: Path) -> None:
    """Every score is made without the participant's own label."""
    settings, scans = SimilaritySettings(), cohort.scans
    (plan,) = plan_indexes(cohort, out_dir, settings)
    index, votes = (
        open_index(plan.folder),
        Votes.join([Votes.load(plan.votes_file(n)) for n in range(len(plan.shards))]),
    )
    pairs, family = symmetrise(votes, set_sizes(index, FORMULAS["tuned"]), 0), np.arange(len(scans))
    shared = shared_keypoints(measure_closeness(scans, pairs, "geometry", {}, set()), family)
    labels = [cohort.labels.targets["sex"][scan.participant] for scan in scans]
    male, size = np.array(labels) == "M", np.log([scan.size for scan in scans])
    show("bids_sift", np.array([float(row["score"]) for row in table(out_dir / "group" / "predictions.tsv")]), male)
    show("its keypoints alone", predict_groups(shared, labels, family, None).score[:, 1], male)
    show("the thesis's classifier", thesis_scores(index, male, settings.neighbors), male)
    show("brain size alone", size, male)
    rng, shuffled = np.random.default_rng(0), []
    for _ in range(50):
        order = rng.permutation(len(labels))
        score = predict_groups(shared, [labels[i] for i in order], family, size).score[:, 1]
        shuffled.append(auc(score[male[order]], score[~male[order]]))
    print(f"  50 shuffles of the labels:   AUC {np.mean(shuffled):.3f} +- {np.std(shuffled):.3f}")


def families(brains: list[Path], folder: Path) -> None:
    """With true labels first, then with one full sibling filed under another family."""
    bids_dir, out_dir = folder / "families", folder / "families-out"
    rows = simulate_families(bids_dir, brains)
    write_participants(bids_dir, rows)
    group = both_levels(bids_dir, out_dir)
    metrics = json.loads((group / "metrics.json").read_text())
    for label, distance in metrics["distance"].items():
        area = metrics["relationship"].get(label, {}).get("geometry", {}).get("auc", np.nan)
        print(f"  {label}: distance {distance['mean']:.2f} +- {distance['sd']:.2f}, n={distance['n']}, AUC {area:.3f}")
    kin = [row for row in table(group / "relatives.tsv") if row["labelled"] != "UR"]
    print(f"  kind right for {sum(row['labelled'] == row['predicted_relationship'] for row in kin)} of {len(kin)}")
    print(f"  findings with true labels: {len(table(group / 'findings.tsv'))}")
    rows[2] |= {key: rows[6][key] for key in ("family_id", "mother_id", "father_id")}
    write_participants(bids_dir, rows)
    run([*PROGRAM, bids_dir, out_dir, "group"])
    print(f"  with {rows[2]['participant_id']} filed under {rows[2]['family_id']}:")
    for row in table(group / "findings.tsv"):
        print(f"    {row['kind']}: {row['participant_a']}, {row['participant_b']}")


def main() -> None:
    """Sex is measured with the built-in masks, as a user with raw scans would have it."""
    args = arguments(__doc__, families=8)
    ixi = args.data / "ixi"
    with scratch() as folder:
        print("Simulated families")
        families(scans_of(ixi)[: args.families * BRAINS_PER_FAMILY], folder)
        print("Sex on ixi")
        out_dir = both_levels(ixi, folder / "ixi").parent
        sex(load_cohort([Origin(out_dir, bids_dir=ixi)], Selection(), GroupSettings(), LabelColumns()), out_dir)


if __name__ == "__main__":
    main()
