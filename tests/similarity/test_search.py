import numpy as np
import pytest
from scipy.spatial.distance import cdist

from bids_sift.similarity import cells, index, search
from bids_sift.similarity.index import Rows, build_index, open_index
from bids_sift.similarity.neighbours import descent_graph, find_neighbours
from bids_sift.similarity.search import exact_search
from tests.synthetic import random_keypoints


def cohort(folder, scans=40, **options):
    return build_index([(Rows.of(random_keypoints(n, 500)), True) for n in range(scans)], folder, **options)


def recall(built, rows, found):
    owners = built.owners[rows]
    exact = exact_search(built.descriptors[rows], owners, built.descriptors, built.owners, found.shape[1])
    return (found <= exact.squared[:, -1:]).mean()


@pytest.mark.parametrize(("count", "width", "k"), [(1300, 64, 30), (700, 128, 1), (12, 64, 20)])
def test_exact_search_equals_brute_force(count, width, k):
    rng = np.random.default_rng(0)
    data, owners = rng.integers(0, 64, (count, width), np.uint8), rng.integers(0, 5, count)
    data[1::7] = data[0]  # ties, and distances of zero
    squared = np.where(owners[:, None] == owners, np.inf, cdist(data, data, "sqeuclidean"))
    order = np.argsort(squared, axis=1, kind="stable")[:, :k]
    expected = np.take_along_axis(squared, order, axis=1)
    found = exact_search(data, owners, data, owners, k)
    np.testing.assert_array_equal(found.rows[:, :count], np.where(np.isfinite(expected), order, -1))
    np.testing.assert_array_equal(found.squared[found.rows >= 0], expected[np.isfinite(expected)])


@pytest.mark.parametrize("levels", [1, 2])
def test_cells_find_nearly_all_neighbours(tmp_path, monkeypatch, levels):
    if levels == 2:
        monkeypatch.setattr(cells, "_MOST_AT_ONCE", 40)
        monkeypatch.setattr(cells, "_UPPER_CELL_SIZE", 3)
    cohort(tmp_path, cells=True)
    built, rows = open_index(tmp_path), np.arange(0, 20_000, 20)
    assert len(built.router.levels) == levels
    assert recall(built, rows, find_neighbours(built, built.descriptors[rows], built.owners[rows], 30).squared) > 0.9


def test_an_index_read_in_windows_gives_the_same_rows_and_neighbours(tmp_path, monkeypatch):
    whole = cohort(tmp_path / "whole", 10, cells=True)
    queries = Rows.of(random_keypoints(99)).descriptors
    expected = find_neighbours(whole, queries, np.full(len(queries), -1), 10)
    for module in (index, search):
        monkeypatch.setattr(module, "RESIDENT_ROWS", 700)
    windowed = cohort(tmp_path / "windowed", 10, cells=True)
    np.testing.assert_array_equal(windowed.rows(3, 4).descriptors, Rows.of(random_keypoints(3, 500)).descriptors)
    np.testing.assert_array_equal(find_neighbours(windowed, queries, np.full(len(queries), -1), 10).rows, expected.rows)


def test_pynndescent_skips_the_own_scan_even_among_duplicates(tmp_path):
    built = build_index([(Rows.of(random_keypoints(n % 9, 300)), True) for n in range(10)], tmp_path, cells=True)
    graph, owners = descent_graph(built, 10, seed=0), np.repeat(np.arange(10), 300)
    assert ((built.owners[graph.rows] != owners[:, None]) | (graph.rows < 0)).all()
    assert (graph.squared[:300, 0] == 0).mean() > 0.99
    assert recall(built, built.position[:], graph.squared) > 0.9
