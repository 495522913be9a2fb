from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import bids_sift
from bids_sift.cache import kernel as compiled
from bids_sift.keypoints.lanes import LANES, load, store
from bids_sift.keypoints.symmetry import signed_descriptors
from bids_sift.settings import KERNELS, SimilaritySettings
from bids_sift.similarity.search import jaccard, shards
from bids_sift.similarity.search.index import Rows, build_index
from bids_sift.similarity.search.jaccard import nearest_rows, symmetrise
from bids_sift.similarity.search.shards import Votes, plan_shards, search_shard
from bids_sift.similarity.search.votes import _decay, _logarithm
from tests.synthetic import random_keypoints


def brute_force(sets, kernel, k, tuned):
    """The thesis's equations, with the corrections and the tuning that docs/method.md lists."""
    owner = np.repeat(np.arange(len(sets)), [len(one) for one in sets])
    a, x, s = (
        np.concatenate(v).astype(float)
        for v in zip(*((signed_descriptors(one), one.location, one.scale) for one in sets), strict=True)
    )
    squared = np.where(owner[:, None] == owner, np.inf, cdist(a, a, "sqeuclidean"))
    position = np.argsort(np.argsort(squared, axis=1, kind="stable"), axis=1)
    alpha = np.sort(np.where(squared > 0, squared, np.inf), axis=1)[:, 9 if tuned else 0, None]
    value = 1.0 * (position < (2 if tuned and kernel != "geometry" else k))
    if kernel != "hard":
        value *= np.exp(-((squared / alpha) ** (2 if tuned else 1)))
    if kernel == "geometry":
        value *= np.exp(
            -cdist(x, x, "sqeuclidean") / ((2 if tuned else 1) * np.outer(s, s)) - np.log(s[:, None] / s) ** 2
        )
    mu, sizes = np.zeros((len(sets),) * 2), np.zeros(len(sets))
    for i, j in np.ndindex(mu.shape):
        best = value[owner == i][:, owner == j].max(axis=1)
        best = best.reshape(-1, 2).max(axis=1) if tuned else best
        mu[i, j], sizes[i] = best.sum(), len(best)
    mu = np.minimum(mu, mu.T)
    return mu / (sizes[:, None] + sizes - mu) + np.eye(len(sets))


@pytest.mark.parametrize("formulas", ["printed", "tuned"])
@pytest.mark.parametrize("kernel", KERNELS)
def test_soft_jaccard_equals_brute_force(kernel, formulas):
    sets = [random_keypoints(seed, 40 + 10 * (seed % 4), rows_per_place=2, spread=8) for seed in (0, 1, 2, 3, 0)]
    found = bids_sift.soft_jaccard(sets, kernel=kernel, neighbors=25, formulas=formulas)
    np.testing.assert_allclose(found, brute_force(sets, kernel, 25, formulas == "tuned"), rtol=1e-4)
    assert found[0, 4] == pytest.approx(1)


def test_the_order_of_the_scans_does_not_matter():
    sets, order = [random_keypoints(seed, spread=10) for seed in range(5)], [3, 0, 4, 2, 1]
    first, second = (bids_sift.soft_jaccard(s, kernel="geometry") for s in (sets, [sets[i] for i in order]))
    np.testing.assert_allclose(first[np.ix_(order, order)], second, rtol=0.02)


def table(built, spans, **options):
    votes = [search_shard(built, span, SimilaritySettings(neighbors=40), **options) for span in spans]
    return symmetrise(Votes.join(votes), np.array(built.places, float), seed=0)


def test_an_unaligned_scan_is_compared_by_appearance(tmp_path):
    first = random_keypoints(0)
    scans = [(first, True), (replace(first, location=first.location + 500), False), (random_keypoints(1), True)]
    pairs = table(build_index([(Rows.of(k), aligned) for k, aligned in scans], tmp_path, cells=False), [(0, 3)])
    assert pairs.jaccard[0].tolist() == [1, 1, 1]
    assert pairs.jaccard[2, 1] == pairs.jaccard[2, 2] and pairs.jaccard[1, 1] > pairs.jaccard[1, 2]


@pytest.fixture
def many(tmp_path):
    """Sixty scans, of which the last repeats the first."""
    scans = [(Rows.of(random_keypoints(n % 59, 80, spread=10)), True) for n in range(60)]
    return build_index(scans, tmp_path, cells=True)


def test_shards_and_blocks_do_not_change_the_result(many):
    whole, parts = table(many, [(0, 60)]), table(many, [(0, 7), (7, 8), (8, 60)], block_rows=200)
    np.testing.assert_array_equal(whole.jaccard, parts.jaccard)


def test_a_large_cohort_keeps_the_nearest_the_labelled_and_a_sample(many, monkeypatch):
    dense = table(many, [(0, 60)])
    for module in (shards, jaccard):
        monkeypatch.setattr(module, "ALL_PAIRS_UP_TO", 10)
    monkeypatch.setattr(shards, "_KEPT", (3, 8))
    monkeypatch.setattr(shards, "_SAMPLED", 2)
    far = int(dense.distance("geometry").argmax())
    a, b = int(dense.a[far]), int(dense.b[far])
    sparse = table(many, [(0, 60)], also={a: [b], b: [a]})
    truth = dense.jaccard[dense.find(sparse.a, sparse.b)]
    assert len(sparse.a) < len(dense.a) / 2 and sparse.sampled.sum() == 120
    assert (sparse.jaccard >= truth * (1 - 1e-6)).all()
    exact = np.r_[sparse.find([0, a], [59, b]), np.flatnonzero(sparse.sampled)]
    assert exact.min() >= 0
    np.testing.assert_array_equal(sparse.jaccard[exact], truth[exact])


@pytest.mark.parametrize("seed", range(5))
def test_shards_cover_every_scan_once(seed):
    counts = np.random.default_rng(seed).integers(1, 30_000, 3 + 40 * seed).tolist()
    assert [scan for span in plan_shards(counts, "auto") for scan in range(*span)] == list(range(len(counts)))


def test_nearest_rows():
    item, rank, row = nearest_rows(np.array([0, 0, 1]), np.array([1, 2, 2]), np.array([3.0, 1, 2]), 1)
    assert (item.tolist(), rank.tolist(), row.tolist()) == ([0, 1, 2], [0, 0, 0], [1, 2, 1])


def test_the_votes_exponential_and_logarithm():
    @compiled
    def both(values, out):
        for at in range(0, len(values), LANES):
            store(out, at, _decay(load(values, at)))
            store(out, len(values) + at, _logarithm(load(values, at)))

    values, out = np.geomspace(1e-6, 1e4, 100 * LANES, dtype=np.float32), np.empty((2, 100 * LANES), np.float32)
    both(values, out)
    np.testing.assert_allclose(out[0], np.exp(-values.astype(float)), rtol=2e-5, atol=1e-34)
    np.testing.assert_allclose(out[1], np.log(values.astype(float)), atol=2e-6)
