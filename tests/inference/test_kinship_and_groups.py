from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import roc_auc_score

from bids_sift.inference import statistics
from bids_sift.inference.analysis import analyse
from bids_sift.inference.cohort import CohortLabels, Scan
from bids_sift.inference.evaluation import collect_samples, metrics
from bids_sift.inference.kinship import edge_closeness
from bids_sift.inference.kinship.closeness import measure_closeness
from bids_sift.inference.kinship.family import nearest_participants
from bids_sift.inference.kinship.peers import count_peers
from bids_sift.inference.kinship.sites import LOOK, Factor
from bids_sift.inference.prediction.groups import predict_groups, shared_keypoints
from bids_sift.inference.prediction.portraits import Portrait
from bids_sift.similarity.search.jaccard import Pairs
from bids_sift.similarity.shared_keypoints import Evidence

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
    assert np.mean(result.probability.argmax(axis=1) == groups) > 0.8 and np.isfinite(result.probability).all()
    right = [result.predicted(n) == "ABC"[groups[n]] for n in np.flatnonzero(result.sure)]
    assert np.mean(right) > 0.9 and result.sure[:9].sum() > 4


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


def test_the_p_value_of_the_ks_test_is_near_the_exact_one():
    rng = np.random.default_rng(0)
    for shift in (-0.5, 0, 0.5):
        first, second = np.round(rng.normal(shift, 1, 40), 1), np.round(rng.normal(0, 1, 300), 1)
        ours, theirs = statistics.ks_test(first, second), stats.ks_2samp(first, second)
        assert ours["statistic"] == pytest.approx(theirs.statistic)
        assert np.log(ours["p_value"]) == pytest.approx(np.log(theirs.pvalue), rel=0.1, abs=0.05)


def analysed(matrix, scans=SCANS, labels=None, evidence=None, **more):
    return analyse(scans, {"T1w": as_pairs(matrix)}, evidence or {}, labels or CohortLabels(), "geometry", **more)


def kinds(analysis):
    return {(finding.kind, finding.a, finding.b) for finding in analysis.findings}


@pytest.mark.parametrize("count", [3, 8])
@pytest.mark.parametrize("known_by", ["scanner", "voxel_mm", "column"])
def test_a_few_people_from_another_scanner_are_no_family_but_kin_are_still_found(known_by, count):
    scans, labels = SCANS, CohortLabels(strata={"site": {s.name: "AB"[n < count] for n, s in enumerate(SCANS)}})
    if known_by != "column":
        values = {"scanner": "AB", "voxel_mm": (1.0, 3.0)}[known_by]
        scans, labels = [replace(s, **{known_by: values[n < count]}) for n, s in enumerate(SCANS)], None
    kin = {(0, 1): "MZ", (30, 31): "FS"}
    matrix = distances(0, kin)
    matrix[:count, :count] -= 0.8
    assert len(analysed(matrix).findings) > len(kin)
    assert kinds(analysed(matrix, scans, labels)) == {("unexpected_relatives", *pair) for pair in kin}


def test_a_pair_without_peers_is_ranked_and_raises_no_case():
    scans = [replace(scan, voxel_mm=3.0 if n < 2 else 1.0) for n, scan in enumerate(SCANS)]
    matrix = distances(0, {(0, 1): "FS"})
    assert kinds(analysed(matrix)) == {("unexpected_relatives", 0, 1)}
    analysis = analysed(matrix, scans)
    first = next(nearest_participants(analysis.contrasts[0].closeness, {}))
    assert not analysis.findings and first["excess"] > 6
    assert (first["candidate"], first["peers"], first["predicted_family"]) == (NAMES[1], 0, None)


@pytest.mark.parametrize(("odd_share", "expected"), [(0, set()), (0.5, {(0, 1)}), (-1, {(0, 1)})])
def test_a_shared_asymmetry_needs_no_peers(odd_share, expected):
    scans = [replace(scan, voxel_mm=3.0 if n < 2 else 1.0) for n, scan in enumerate(SCANS)]
    even, odd = np.random.default_rng(0).standard_normal((2, COUNT, 256), np.float32)
    even[1], odd[1] = even[0], odd_share * odd[0] + np.sqrt(1 - odd_share**2) * odd[1]
    vectors = np.stack([even + odd, even - odd], axis=1)
    analysis = analysed(distances(0, {(0, 1): "FS"}), scans, likeness_of=lambda n: Portrait(vectors[n], None))
    assert {(finding.a, finding.b) for finding in analysis.findings} == expected


def test_peers_are_counted_by_the_rarest_thing_that_a_pair_shares():
    looks, column = Factor(LOOK, np.array([0, 0, 0, 0, 1, 1])), Factor("site", np.array([0, 0, 1, 2, 3, 4]))
    a, b = np.array([[0, 1], [2, 3], [3, 4], [4, 5]]).T
    assert count_peers([], 6, a, b).tolist() == [14] * 4
    assert count_peers([column], 6, a, b).tolist() == [0, 14, 14, 14]
    assert count_peers([looks, column], 6, a, b).tolist() == [0, 5, 7, 0]


def test_a_like_age_is_allowed_for():
    ages = np.r_[np.linspace(20, 60, COUNT - 3), 4, 4, 4]
    matrix = distances(0) - 0.4 * np.exp(-np.abs(np.log1p(ages)[:, None] - np.log1p(ages)) / 0.25)
    labels = CohortLabels(ages={scan.name: age for scan, age in zip(SCANS, ages, strict=True)})
    blind, aware = (analysed(matrix, labels=given).contrasts[0].closeness for given in (None, labels))
    gap = np.abs(ages[blind.a] - ages[blind.b])
    assert np.corrcoef(gap, blind.excess)[0, 1] < -0.4 and abs(np.corrcoef(gap, aware.excess)[0, 1]) < 0.2


SAME, FLIPPED = Evidence(600, 300, 10, 0.5, False), Evidence(600, 10, 300, 0.5, False)
ALIKE = Evidence(600, 20, 10, 0.5, False, 0.4, 0.12)


@pytest.mark.parametrize("evidence", [{(3, 9): SAME}, {(3, 9): FLIPPED}, {(3, COUNT): FLIPPED, (9, COUNT): SAME}])
def test_one_person_is_never_their_own_relative(evidence):
    scans = [*SCANS, Scan("sub-99_T2w", "sub-99", contrast="T2w")]
    analysis = analysed(distances(0, {(3, 9): "MZ"}), scans, evidence=evidence)
    closeness = analysis.contrasts[0].closeness
    assert analysis.findings and "unexpected_relatives" not in {finding.kind for finding in analysis.findings}
    assert np.isnan(closeness.excess[(closeness.a == 3) & (closeness.b == 9)]).all()


@pytest.mark.parametrize(
    ("anatomy", "kin", "expected"),
    [
        (1.0, {(3, 9): "MZ"}, "unexpected_relatives"),
        (1.0, {}, "possibly_same_person"),
        (0.0, {(3, 9): "MZ"}, "possibly_same_person"),
    ],
)
def test_a_pair_that_may_be_one_person_gets_one_finding(anatomy, kin, expected):
    scans = [replace(scan, anatomy=anatomy if n == 9 else 1.0) for n, scan in enumerate(SCANS)]
    assert kinds(analysed(distances(0, kin), scans, evidence={(3, 9): ALIKE})) == {(expected, 3, 9)}


def edge_vectors(kin, share):
    even, odd = np.random.default_rng(5).standard_normal((2, COUNT, 256), np.float32)
    for a, b in kin:
        for part in (even, odd):
            part[b] = share * part[a] + np.sqrt(1 - share**2) * part[b]
    return np.stack([even + odd, even - odd], axis=1) + 3


def test_edges_have_their_own_auc_and_help_to_find_relatives():
    siblings = {(n, n + 1): "FS" for n in range(0, 24, 2)}
    matrix, vectors = distances(0), edge_vectors(siblings, 0.25)
    matrix[tuple(np.transpose(list(siblings)))] -= 0.35

    def likeness_of(number):
        return Portrait(vectors[number], None) if number < COUNT - 1 else None

    alone, joined = analysed(matrix), analysed(matrix, likeness_of=likeness_of)
    assert alone.contrasts[0].closeness.near.sum() < 4 and joined.contrasts[0].closeness.near.sum() > 8
    assert not alone.findings and len(joined.findings) >= 8 and {(a, b) for _, a, b in kinds(joined)} <= set(siblings)
    analysis = analysed(matrix, labels=labels_of(siblings), likeness_of=likeness_of)
    areas = metrics(analysis, [collect_samples(analysis, analysis.contrasts[0])])["relationship"]["FS"]
    assert min(areas[name]["auc"] for name in ("geometry", "edges", "excess")) > 0.95


def test_edge_cosines_equal_numpys():
    vectors, pairs = edge_vectors({}, 0), as_pairs(distances(0))
    centred = vectors[:, 0] - vectors[:, 0].mean(axis=0)
    centred /= np.linalg.norm(centred, axis=1, keepdims=True)
    expected = np.sum(centred[pairs.a] * centred[pairs.b], axis=1)
    np.testing.assert_allclose(edge_closeness.measure_edges(vectors, pairs).cosine, expected, atol=1e-5)


def test_no_curve_or_test_comes_from_a_handful_of_pairs():
    kin = {(0, 1): "MZ"} | {(n, n + 1): "FS" for n in range(2, 24, 2)}
    analysis = analysed(distances(0, kin), labels=labels_of(kin))
    measured = metrics(analysis, [collect_samples(analysis, analysis.contrasts[0])])
    assert measured["enough_pairs"] == ["FS"] and list(measured["ks"]) == ["FS-UR"]


@pytest.mark.parametrize(
    ("check", "kind"),
    [("identity", "same_person_different_ids"), ("relatives", "unexpected_relatives"), ("labels", "label_mismatch")],
)
def test_only_the_checks_that_were_asked_for_give_findings(check, kind):
    groups = np.arange(COUNT) % 2
    matrix = distances(0, {(10, 12): "MZ"}) - 0.15 * (groups[:, None] == groups)
    labels = CohortLabels(targets={"sex": {NAMES[n]: "FM"[g] for n, g in enumerate(groups)} | {"sub-05": "F"}})
    found = analysed(matrix, labels=labels, evidence={(20, 22): SAME}, checks=[check]).findings
    assert [finding.kind for finding in found] == [kind]
