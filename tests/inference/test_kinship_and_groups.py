import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from bids_sift.inference import statistics
from bids_sift.inference.analysis import analyse
from bids_sift.inference.closeness import measure_closeness
from bids_sift.inference.cohort import CohortLabels, Scan
from bids_sift.inference.family import nearest_participants
from bids_sift.inference.groups import predict_groups, shared_keypoints
from bids_sift.similarity.jaccard import Pairs

COUNT = 60
NAMES = [f"sub-{n:02d}" for n in range(COUNT)]
SCANS = [Scan(f"{name}_T1w", name) for name in NAMES]
TWINS = {(n, n + 1): "MZ" for n in range(0, 12, 2)} | {(n, n + 1): "FS" for n in range(12, 24, 2)}


def distances(seed, kin=(), groups=None):
    """Strangers at 4 +- 0.1, each scan with an offset of its own, and kin nearer."""
    rng = np.random.default_rng(seed)
    offset = rng.normal(0, 0.05, COUNT)
    matrix = 4 + offset[:, None] + offset + rng.normal(0, 0.1, (COUNT, COUNT))
    for pair, kind in dict(kin).items():
        matrix[pair] -= {"MZ": 1.8, "FS": 0.9}[kind]
    return matrix - (0 if groups is None else 0.06 * (groups[:, None] == groups))


def as_pairs(matrix):
    a, b = np.triu_indices(COUNT, 1)
    return Pairs(COUNT, a, b, np.repeat(np.exp(-matrix[a, b])[:, None], 3, axis=1), np.ones(len(a), bool))


def labels_of(kin, **more):
    families = {NAMES[n]: f"family{a}" for a, b in kin for n in (a, b)}
    return CohortLabels({(NAMES[a], NAMES[b]): kind for (a, b), kind in kin.items()}, families, **more)


def findings(matrix, labels):
    return {(f.kind, f.a, f.b) for f in analyse(SCANS, {"T1w": as_pairs(matrix)}, {}, labels, "geometry").findings}


def test_false_alarms_are_rare_over_all_pairs():
    assert sum(len(findings(distances(seed), CohortLabels())) for seed in range(40)) <= 3


def test_a_scan_near_to_everything_is_no_ones_relative():
    matrix = distances(0)
    matrix[7] -= 1
    matrix[:, 7] -= 1
    assert findings(matrix, CohortLabels()) == set()


def test_scans_that_are_unusual_in_one_way_are_no_relatives():
    matrix = distances(0)
    matrix[:3, 3:] += 1
    assert findings(matrix, CohortLabels()) == set()


def test_relatives_are_found_with_no_labels_and_accepted_with_them():
    assert findings(distances(0, TWINS), CohortLabels()) == {("unexpected_relatives", *pair) for pair in TWINS}
    assert findings(distances(0, TWINS), labels_of(TWINS)) == set()


@pytest.mark.parametrize("others", [TWINS, {}])
def test_strangers_labelled_as_twins_are_found(others):
    matrix = distances(1, others)
    matrix[40, 41] = 4.1
    assert findings(matrix, labels_of(others | {(40, 41): "MZ"})) == {("unexpectedly_distant_relatives", 40, 41)}


def test_a_stranger_filed_in_a_family_is_found():
    labels = labels_of(TWINS | {(12, 50): "FS", (13, 50): "FS"})
    labels.families.update(dict.fromkeys([NAMES[12], NAMES[13], NAMES[50]], "one"))
    assert findings(distances(2, TWINS), labels) == {("unexpectedly_distant_relatives", n, 50) for n in (12, 13)}


def test_siblings_who_are_only_a_little_nearer_raise_no_alarm():
    siblings, alarms = {(n, n + 1): "FS" for n in range(0, COUNT, 2)}, 0
    for seed in range(20):
        matrix = distances(seed)
        matrix[tuple(np.transpose(list(siblings)))] -= 0.18  # an AUC of 0.9, as the thesis has it
        alarms += len(findings(matrix, labels_of(siblings)))
    assert alarms <= 2


def nearest(labels):
    closeness = measure_closeness(SCANS, as_pairs(distances(0, TWINS)), "geometry", labels.related, set())
    return [row for row in nearest_participants(closeness, labels.families) if row["rank"] == 1]


def test_family_and_kind_are_predicted():
    rows = nearest(labels_of(TWINS))
    assert [row["predicted_relationship"] for row in rows] == ["MZ"] * 12 + ["FS"] * 12 + ["UR"] * 36
    assert all(row["predicted_family"] == row["family"] for row in rows[:24])


def test_no_kind_is_predicted_from_the_own_family():
    rows = nearest(labels_of(dict(list(TWINS.items())[:3])))
    assert rows[0]["predicted_relationship"] is None and rows[6]["predicted_relationship"] == "MZ"
    assert rows[6]["predicted_family"] == rows[7]["predicted_family"] == "with-sub-06"


def predicted(matrix, labels, family=None, size=None):
    family = np.arange(COUNT) if family is None else family
    shared = shared_keypoints(measure_closeness(SCANS, as_pairs(matrix), "geometry", {}, set()), family)
    return predict_groups(shared, labels, family, size)


@pytest.mark.parametrize("n_groups", [2, 3])
def test_groups_are_predicted_for_the_unlabelled_too(n_groups):
    groups = np.arange(COUNT) % n_groups
    result = predicted(distances(0, groups=groups), [None if n < 9 else "ABC"[g] for n, g in enumerate(groups)])
    assert np.mean([result.predicted(n) == "ABC"[g] for n, g in enumerate(groups)]) > 0.8
    assert all(result.predicted(n) for n in range(9))


def test_a_familys_labels_do_not_touch_its_scores():
    groups, family = np.arange(COUNT) % 2, np.arange(COUNT) // 3
    size = groups + np.random.default_rng(0).normal(0, 0.7, COUNT)
    labels = ["FM"[g] for g in groups]
    first, second = (
        predicted(distances(0, groups=groups), ls, family, size) for ls in (labels, ["M", None, "M", *labels[3:]])
    )
    np.testing.assert_array_equal(first.score[:3], second.score[:3])
    assert not np.array_equal(first.score[3:], second.score[3:])


def test_meaningless_labels_give_chance():
    rng, areas = np.random.default_rng(0), []
    for seed in range(30):
        male = rng.permutation(COUNT) < 24
        score = predicted(distances(seed), ["FM"[int(m)] for m in male], size=rng.normal(size=COUNT)).score[:, 1]
        areas.append(statistics.auc(score[male], score[~male]))
    assert np.mean(areas) == pytest.approx(0.5, abs=0.05)


def test_only_a_confident_disagreement_is_a_finding():
    groups = np.arange(COUNT) % 2
    matrix, sexes = distances(0) - 0.15 * (groups[:, None] == groups), {NAMES[n]: "FM"[g] for n, g in enumerate(groups)}
    assert findings(matrix, CohortLabels(targets={"sex": sexes})) == set()
    assert findings(matrix, CohortLabels(targets={"sex": sexes | {"sub-05": "F"}})) == {("label_mismatch", 5, None)}


def test_too_few_labels_give_no_prediction():
    assert predicted(distances(0), ["F", "M", "F", *[None] * (COUNT - 3)]).predicted(5) is None


def test_auc_equals_scikit_learns_and_its_interval_covers():
    rng, covered = np.random.default_rng(0), 0
    for _ in range(200):
        positive, negative = np.round(rng.normal(1.2, 1, 30), 1), np.round(rng.normal(0, 1, 40), 1)
        value = statistics.auc(positive, negative)
        low, high = statistics.auc_interval(value, 30, 40)
        covered += low < 0.802 < high
    assert value == pytest.approx(roc_auc_score([1] * 30 + [0] * 40, np.r_[positive, negative]))
    assert 180 <= covered < 200 and statistics.auc_interval(1.0, 5, 20)[0] < 0.9


def test_a_small_pooled_dataset_is_no_family_but_its_twins_are_found():
    scans = [Scan(f"{name}_T1w", f"{'a' if n < 5 else 'b'}:{name}") for n, name in enumerate(NAMES)]
    for kin in ({}, {(0, 1): "MZ"}):
        matrix = distances(0, kin)
        matrix[:5, :5] -= 0.8
        found = analyse(scans, {"T1w": as_pairs(matrix)}, {}, CohortLabels(), "geometry").findings
        assert {(finding.a, finding.b) for finding in found} == set(kin)
