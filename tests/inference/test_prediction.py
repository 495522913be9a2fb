"""Labels from head images, on small simulated ones."""

import functools
import json
from xml.etree import ElementTree

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from bids_sift.errors import BadDataError
from bids_sift.inference.analysis import analyse
from bids_sift.inference.cohort import CohortLabels, Scan
from bids_sift.inference.evaluation import collect_samples, metrics, not_checked
from bids_sift.inference.kinship.sites import alike_looks
from bids_sift.inference.prediction import groups, head_features, head_grid
from bids_sift.inference.prediction.label_metrics import evidence_map
from bids_sift.inference.prediction.model import Model
from bids_sift.inference.prediction.odds import fit_odds
from bids_sift.inference.prediction.portraits import Portrait
from bids_sift.inference.prediction.ridge import PENALTY, LeftOutRidge
from bids_sift.inference.statistics import auc
from bids_sift.reports.figures import save_figures
from bids_sift.reports.pages import render
from bids_sift.similarity.search.jaccard import Pairs
from bids_sift.similarity.shared_keypoints import Evidence
from bids_sift.store.model_file import read_model, write_model

COUNT = 48
MALE = np.arange(COUNT) % 2 == 1
POINTS = head_grid.positions()[head_grid.region()]
BRAIN = np.linalg.norm((POINTS - [0, -18, 8]) / [68, 85, 68], axis=1) < 1
IN_SCALP, IN_BRAIN = (np.linalg.norm(POINTS - centre, axis=1) < 18 for centre in ([0, -18, 88], [30, 0, 10]))
CELLS = np.unique((POINTS // 16).astype(int) @ [1, 100, 10_000], return_inverse=True)[1]


@pytest.fixture(autouse=True)
def _few_folds(monkeypatch):
    monkeypatch.setattr(groups, "MOST_FOLDS", 8)


@functools.cache
def head(person, group, site="main"):
    """The groups differ much in the scalp and less in the brain. The other scanner's scans all look male."""
    own = np.random.default_rng(person).normal(0, 0.04, CELLS.max() + 1)[CELLS]
    image = np.where(BRAIN, 1.0, 0.5) + own + group * (0.3 * IN_SCALP + 0.22 * IN_BRAIN)
    if site == "other":
        image += 0.3 * IN_SCALP + 0.3 * IN_BRAIN + POINTS[:, 1] / 200
    return head_grid.encode(image * BRAIN if site == "stripped" else image, BRAIN)


def analysed(heads, values, column="sex", evidence=None, prefixes=None, **more):
    count = len(heads)
    names = [f"{prefixes[n] if prefixes else ''}sub-{n:02d}" for n in range(count)]
    a, b = np.triu_indices(count, 1)
    pairs = Pairs(count, a, b, np.exp(np.random.default_rng(0).normal(-4, 0.1, (len(a), 3))), np.ones(len(a), bool))
    vectors = np.random.default_rng(1).standard_normal((count, 2, 64), np.float32)
    sizes = np.random.default_rng(count).normal(1, 0.03, count)
    return analyse(
        [Scan(f"{name}_T1w", name, size=size) for name, size in zip(names, sizes, strict=True)],
        {"T1w": pairs},
        evidence or {},
        CohortLabels(targets={column: {name: value for name, value in zip(names, values, strict=True) if value}}),
        "geometry",
        likeness_of=lambda n: None if heads[n] is None else Portrait(vectors[n], heads[n]),
        checks=["labels"],
        **more,
    )


def sexes(male):
    return ["FM"[int(one)] for one in male]


def heads_of(male, sites=None):
    return [head(n, int(one), sites[n] if sites else "main") for n, one in enumerate(male)]


def prediction_of(analysis):
    (prediction,) = analysis.contrasts[0].predictions.values()
    return prediction


def area(analysis, male=MALE):
    score = prediction_of(analysis).score[: len(male), 1]
    return auc(score[male], score[~male])


def accused(analysis):
    return {finding.a for finding in analysis.findings}


def test_left_out_scores_equal_scikit_learns_refitted_without_each_family():
    rng = np.random.default_rng(0)
    features, target, sites = rng.normal(size=(30, 8)), rng.normal(size=30), rng.random((30, 2)) < 0.5
    family, known = rng.integers(0, 14, 30), np.arange(30) < 25
    design, ours = (
        np.c_[features, 10 * np.ones(30), 10 * sites],
        LeftOutRidge(features, sites, known, family).scores(target),
    )
    for row in range(30):
        taught = known & (family != family[row]) if known[row] else known
        weights = Ridge(PENALTY, fit_intercept=False).fit(design[taught], target[taught]).coef_
        assert ours[row] == pytest.approx(features[row] @ weights[:8])


def test_odds_are_calibrated_with_unequal_groups_sites_and_wrong_labels():
    rng = np.random.default_rng(0)
    site = rng.random(6000) < 0.4
    member = rng.random(6000) < np.where(site, 0.05, 0.4)
    said, known = member ^ (rng.random(6000) < 0.02), np.arange(6000) < 2000
    values = 2.5 * member + 3 * site + rng.normal(size=6000)
    odds = fit_odds(values, known & said, known & ~said, 5.0 * np.c_[site, ~site], site.astype(int))
    chance = 1 / (1 + np.exp(-odds.log_ratio - np.log(said[known].mean() / (~said[known]).mean())))
    for low, high in ((0, 0.1), (0.1, 0.5), (0.5, 0.9), (0.9, 1)):
        band = ~known & (low < chance) & (chance <= high)
        assert member[band].mean() == pytest.approx(chance[band].mean(), abs=0.06)
    assert odds.fit[0, member & ~known].mean() == pytest.approx(0.5, abs=0.04)


def test_wrong_labels_are_caught_ranked_drawn_and_reported_as_text(tmp_path):
    labels = [label.replace("M", "<b>M") for label in sexes(MALE ^ np.isin(np.arange(COUNT), [4, 7]))]
    analysis = analysed(heads_of(MALE), labels, "group")
    samples = collect_samples(analysis, analysis.contrasts[0])
    measured = metrics(analysis, [samples])
    result = measured["prediction"]["group"]
    assert accused(analysis) == {4, 7} and result["basis"] == {"head": COUNT} and result["wrong_labels_caught"] > 0.7
    assert {row["participant_id"] for row in result["most_doubtful"][:2]} == {"sub-04", "sub-07"}
    assert result["auc"] > 0.9 and result["thesis"]["auc"] < 0.75
    page = render("labels.html", metrics=measured)
    assert "&lt;b&gt;M" in page and "<b>M" not in page and "no proof" in page
    evidence = evidence_map(analysis.contrasts[0], "group", analysis.labels.targets["group"])
    pattern = evidence.pattern.data[head_grid.region()]
    assert (
        evidence.group == "F"
        and pattern[IN_SCALP].mean() < -0.7
        and np.abs(pattern[~IN_SCALP & ~IN_BRAIN]).mean() < 0.2
    )
    saved = save_figures(analysis, samples, None, {"group": evidence}, tmp_path)
    assert {figure.path.stem for figure in saved} == {"T1w_matrix", "T1w_distances", "T1w_prediction1", "T1w_evidence1"}
    texts = [node.text for node in ElementTree.parse(tmp_path / "T1w_prediction1.svg").iterfind(".//{*}text")]
    assert {"<b>M (24)", "F (24)"} <= set(texts) and sum(
        text.startswith("thesis's classifier 0.") for text in texts
    ) == 1


def test_no_label_touches_the_prediction_of_its_person_under_any_id():
    heads, twice = [*heads_of(MALE), head(0, 0)], {(0, COUNT): Evidence(600, 10, 300, 0.5, False)}
    first, second = (prediction_of(analysed(heads, [*sexes(MALE), label], evidence=twice)) for label in "FM")
    np.testing.assert_array_equal(first.probability[[0, COUNT]], second.probability[[0, COUNT]])
    assert not np.array_equal(first.score, second.score)


@pytest.mark.parametrize("site", ["other", "stripped"])
@pytest.mark.parametrize("mostly", [False, True])
def test_a_site_that_is_mostly_one_sex_misleads_nobody(site, mostly):
    male = np.r_[MALE[:30], (np.arange(18) > 1) == mostly]
    analysis = analysed(heads_of(male, ["main"] * 30 + [site] * 18), sexes(male))
    assert area(analysis, male) > 0.97 and not accused(analysis)
    assert list(prediction_of(analysis).basis[30:]) == ["brain" if site == "stripped" else "head"] * 18


def test_a_scanner_does_not_pass_for_a_sex_but_can_itself_be_predicted():
    there = np.arange(COUNT) >= 24
    heads, male = heads_of(np.zeros(COUNT), ["other" if one else "main" for one in there]), there.copy()
    male[[0, 30]] = True, False
    assert not accused(analysed(heads, sexes(male)))
    assert area(analysed(heads, ["AB"[int(one)] for one in there], "site"), there) == 1


def test_a_pool_lends_its_labels_or_declines():
    prefixes = ["a:"] * 10 + ["b:"] * (COUNT - 10)
    for site, labelled, lent in (("main", 0, True), ("other", 10, True), ("other", 0, False)):
        labels = [None if labelled <= n < 10 else sex for n, sex in enumerate(sexes(MALE))]
        analysis = analysed(heads_of(MALE, [site] * 10 + ["main"] * (COUNT - 10)), labels, prefixes=prefixes)
        guesses = [prediction_of(analysis).predicted(row) for row in range(10)]
        assert guesses == (sexes(MALE[:10]) if lent else [None] * 10) and not accused(analysis)
        assert bool(not_checked(analysis)) != lent


def test_scans_without_an_image_fall_back_to_their_keypoints():
    analysis = analysed([*heads_of(MALE[:40]), *[None] * 7, np.zeros(5, np.uint8)], sexes(MALE))
    assert list(prediction_of(analysis).basis) == ["head"] * 40 + ["keypoints"] * 8 and area(analysis, MALE[:40]) > 0.97


def test_three_groups_and_the_coarse_features_of_large_cohorts(monkeypatch):
    monkeypatch.setattr(head_features, "FINE_UP_TO", 10)
    prediction = prediction_of(analysed([head(n, 2 * (n % 3) - 1) for n in range(COUNT)], "ABC" * 16, "kind"))
    assert np.mean([prediction.predicted(n) == "ABC"[n % 3] for n in range(COUNT)]) > 0.9
    np.testing.assert_allclose(prediction.probability.sum(axis=1), 1)


@pytest.mark.parametrize(("count", "men"), [(10, 5), (12, 4), (16, 11), (40, 8)])
def test_where_anatomy_says_nothing_the_balance_of_the_groups_does_not_decide(count, men):
    made = 0
    for seed in range(3):
        male = np.random.default_rng(seed).permutation(count) < men
        prediction = prediction_of(analysed(heads_of(np.zeros(count)), sexes(male)))
        assert not ((prediction.probability - 0.5) * prediction.score < 0).any()
        made += prediction.sure.sum()
    assert made <= 1


def test_a_label_that_anatomy_bears_out_is_never_the_most_doubtful():
    analysis = analysed([head(n, 0.12 * (n % 2)) for n in range(12)], sexes(MALE[:12]))
    listed = metrics(analysis, [collect_samples(analysis, analysis.contrasts[0])])["prediction"]["sex"]["most_doubtful"]
    own = prediction_of(analysis).score[np.arange(12), MALE[:12].astype(int)]
    against = [own[int(row["participant_id"][4:])] < 0 for row in listed]
    assert any(against) and against == sorted(against, reverse=True)


@pytest.fixture(scope="module")
def model_file(tmp_path_factory):
    """Taught by two scanners, of which one makes everybody look male."""
    sites = ["main"] * 30 + ["other"] * 18
    taught = analysed(heads_of(MALE, sites), sexes(MALE), teaching=True).contrasts[0].taught
    write_model(Model(taught, "atlas"), path := tmp_path_factory.mktemp("model") / "sex.model")
    return path


def test_a_model_speaks_for_new_scans_of_its_scanners_alone(model_file):
    sites, labels = ["main"] * 6 + ["other"] * 4 + ["stripped"] * 2, sexes(MALE[:12] ^ (np.arange(12) == 3))
    heads = [head(100 + n, n % 2, site) for n, site in enumerate(sites)]
    heads[9] = head_grid.encode(head_grid.decode(heads[9])[0] - POINTS[:, 2] / 100, BRAIN)  # a third scanner
    analysis = analysed(heads, labels, model=read_model(model_file))
    assert [prediction_of(analysis).predicted(n) for n in range(12)] == [*sexes(MALE[:9]), None, None, None]
    assert accused(analysis) == {3} and not_checked(analysis) == ["sex of 3 (their scans are unlike the model's)"]
    alone = analysed(heads[1:2], [None], model=read_model(model_file))
    assert prediction_of(alone).predicted(0) == "M"
    assert "another cohort" in render(
        "labels.html", metrics=metrics(alone, [collect_samples(alone, alone.contrasts[0])])
    )


def test_a_model_names_its_cohort_but_holds_nobody(model_file):
    with np.load(model_file, allow_pickle=False) as stored:
        arrays = dict(stored)
    (about,) = json.loads(text := arrays["description"].item())["Classifiers"]
    assert (about["CohortSize"], about["Groups"], about["LeftOutAccuracy"]) == (COUNT, {"F": 24, "M": 24}, 1)
    assert set(arrays) == {"format_version", "description", "mean0", "weights0"} and "sub-" not in text
    own = head_grid.decode(head(0, 0))[0] - head_grid.decode(head(2, 0))[0]
    for image in (arrays["mean0"], arrays["weights0"][0, 0][head_grid.region()]):
        assert abs(np.corrcoef(image, own)[0, 1]) < 0.3


def test_a_model_of_three_groups():
    heads = [head(n, 2 * (n % 3) - 1) for n in range(COUNT)]
    model = Model(analysed(heads[:36], "ABC" * 12, "kind", teaching=True).contrasts[0].taught, "atlas")
    prediction = prediction_of(analysed(heads[36:], [None] * 12, "kind", model=model))
    assert all(prediction.predicted(n) in ("ABC"[n % 3], None) for n in range(12)) and prediction.sure.sum() >= 8


@pytest.mark.parametrize(("change", "cause"), [({"format_version": 2}, "version 2"), ({"mean0": np.ones(3)}, "arrays")])
def test_a_later_or_damaged_model_is_refused(model_file, tmp_path, change, cause):
    with np.load(model_file) as stored:
        np.savez(tmp_path / "bad.npz", **dict(stored) | change)
    with pytest.raises(BadDataError, match=f"bad.npz: is not a usable model.*{cause}"):
        read_model(tmp_path / "bad.npz")


def test_looks_are_split_only_by_clear_gaps():
    looks = np.random.default_rng(0).normal(size=(200, 9))
    assert not alike_looks(looks).any()
    looks[:3, 0] += 14
    looks[3, 1] += 30
    assert sorted(np.bincount(alike_looks(looks))) == [1, 3, 196]
