import numpy as np
import pytest
from scipy.spatial.distance import cdist

import bids_sift
from bids_sift.keypoints.products import nearest_ranks
from bids_sift.similarity.search import cells, index, pools, shards
from bids_sift.similarity.search import nearest as search
from bids_sift.similarity.search.index import Rows, build_index, open_index
from bids_sift.similarity.search.nearest import exact_search
from bids_sift.similarity.search.neighbours import descent_graph, find_neighbours, probes_for
from tests.synthetic import random_keypoints


def cohort(folder, scans=40, **options):
    return build_index([(Rows.of(random_keypoints(n, 500)), True) for n in range(scans)], folder, **options)


def recall(built, rows, found):
    owners = built.owners[rows]
    exact = exact_search(built.descriptors[rows], owners, built.descriptors, built.owners, found.shape[1])
    return (found <= exact.squared[:, -1:]).mean()


@pytest.mark.parametrize(
    ("count", "width", "k", "values"),
    [
        (1300, 64, 30, (0, 64)),
        (700, 128, 1, (0, 64)),
        (12, 64, 20, (0, 64)),
        (900, 64, 200, (0, 64)),
        (400, 128, 9, (62, 64)),  # the largest products of ranks, and distances that mostly tie
        (400, 64, 9, (0, 256)),
        (400, 10, 9, (0, 64)),
    ],
)
def test_exact_search_equals_brute_force(count, width, k, values):
    rng = np.random.default_rng(0)
    data, owners = rng.integers(*values, (count, width), np.uint8), rng.integers(0, 5, count)
    data[1::7] = data[0]  # ties, and distances of zero
    squared = np.where(owners[:, None] == owners, np.inf, cdist(data, data, "sqeuclidean"))
    order = np.argsort(squared, axis=1, kind="stable")[:, :k]
    expected = np.take_along_axis(squared, order, axis=1)
    found = exact_search(data, owners, data, owners, k)
    np.testing.assert_array_equal(found.rows[:, :count], np.where(np.isfinite(expected), order, -1))
    np.testing.assert_array_equal(found.squared[found.rows >= 0], expected[np.isfinite(expected)])


@pytest.mark.parametrize("stray", [64, 128, 255])
@pytest.mark.parametrize("column", [0, 63])
def test_one_member_that_is_not_ranks_is_compared_exactly(stray, column):
    data = np.random.default_rng(0).integers(60, 64, (700, 64), np.uint8)
    data[500, column] = stray
    found = exact_search(data[:5], np.full(5, -1), data, np.zeros(700), 700)
    np.testing.assert_array_equal(found.squared, np.sort(cdist(data[:5], data, "sqeuclidean"), axis=1))


@pytest.mark.parametrize(("count", "width"), [(1, 64), (65, 128), (1000, 64)])
def test_the_nearest_of_ranks_is_the_first_of_equals(count, width):
    rng = np.random.default_rng(count)
    queries, targets = (rng.integers(0, 64, (n, width), np.uint8) for n in (200, count))
    targets[count // 2 :] = targets[: count - count // 2].copy()
    np.testing.assert_array_equal(
        nearest_ranks(queries, targets), cdist(queries, targets, "sqeuclidean").argmin(axis=1)
    )


@pytest.mark.parametrize("distances", [1, 5, 80_000])
def test_a_pool_is_cut_back_to_its_smallest_keys(distances):
    rng = np.random.default_rng(0)
    keys = (rng.integers(0, distances, 408) << pools.ROW_BITS) + rng.permutation(408)
    pool = np.r_[7, keys]
    kept, bound = pools.cut_back(pool, 1, 408, 200, 225)
    assert 200 <= kept <= 225 and pool[0] == 7
    assert sorted(pool[1 : 1 + kept]) == sorted(keys)[:kept] == sorted(keys[keys <= bound])


def test_the_passes_over_an_index_are_limited_and_probes_grow_with_the_logarithm():
    for scans in (10_000, 100_000, 1_000_000):
        rows, spans = 1350 * scans, shards.plan_shards([1350] * scans, "auto")
        assert len(spans) <= 129 and rows / shards.best_block_rows(rows) < 129
    probes = [probes_for(200, 500_000 * 16**power) for power in range(4)]
    assert probes[0] == probes_for(200) and np.ptp(np.diff(probes)) <= 1 < probes[1] - probes[0]


@pytest.mark.parametrize("levels", [1, 2])
def test_cells_find_nearly_all_neighbours(tmp_path, monkeypatch, levels):
    if levels == 2:
        monkeypatch.setattr(cells, "_MOST_AT_ONCE", 40)
        monkeypatch.setattr(cells, "_UPPER_CELL_SIZE", 3)
    cohort(tmp_path, cells=True)
    built, rows = open_index(tmp_path), np.arange(0, 20_000, 20)
    assert len(built.router.levels) == levels
    assert recall(built, rows, find_neighbours(built, built.descriptors[rows], built.owners[rows], 30).squared) > 0.9


@pytest.mark.parametrize("most_at_once", [2048, 10])
def test_an_index_is_the_same_on_any_number_of_threads(tmp_path, monkeypatch, most_at_once):
    monkeypatch.setattr(cells, "_MOST_AT_ONCE", most_at_once)
    monkeypatch.setattr(cells, "_UPPER_CELL_SIZE", 3)
    files = []
    for threads in (1, 3):
        cohort(folder := tmp_path / str(threads), 10, cells=True, threads=threads)
        files.append({path.name: path.read_bytes() for path in folder.iterdir()})
    assert files[0] == files[1] and "centres0.bin" in files[0]


def test_a_first_tile_full_of_the_own_scan_does_not_hide_the_others():
    data = np.random.default_rng(0).integers(0, 64, (700, 64), np.uint8)
    data[:300], owners = data[0], np.arange(700) >= 300
    found = exact_search(data[:1], np.zeros(1), data, owners, 30)
    np.testing.assert_array_equal(found.squared, np.sort(cdist(data[:1], data[300:], "sqeuclidean"))[:, :30])


def test_an_index_read_in_windows_gives_the_same_rows_and_neighbours(tmp_path, monkeypatch):
    whole = cohort(tmp_path / "whole", 10, cells=True)
    queries = Rows.of(random_keypoints(99)).descriptors
    expected = find_neighbours(whole, queries, np.full(len(queries), -1), 10)
    for module in (index, search):
        monkeypatch.setattr(module, "RESIDENT_ROWS", 700)
    windowed = cohort(tmp_path / "windowed", 10, cells=True)
    np.testing.assert_array_equal(windowed.rows(3, 4).descriptors, Rows.of(random_keypoints(3, 500)).descriptors)
    np.testing.assert_array_equal(find_neighbours(windowed, queries, np.full(len(queries), -1), 10).rows, expected.rows)


def test_pynndescent_skips_the_own_scan_even_among_duplicates(tmp_path, data):
    real = Rows.of(bids_sift.extract(data / "volumes/head_T1w.nii.gz", dense=True))
    parts = [slice(n % 9 * 300, n % 9 * 300 + 300) for n in range(10)]
    scans = [(Rows(real.descriptors[part], real.geometry[part], real.opens_place[part]), True) for part in parts]
    built = build_index(scans, tmp_path, cells=True)
    graph, owners = descent_graph(built, 10, seed=0), np.repeat(np.arange(10), 300)
    assert ((built.owners[graph.rows] != owners[:, None]) | (graph.rows < 0)).all()
    assert (graph.squared[:300, 0] == 0).mean() > 0.99
    assert recall(built, built.position[:], graph.squared) > 0.9
