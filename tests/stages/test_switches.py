"""Both sides of each size at which the program changes its ways, at the real size."""

import json
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest

from bids_sift.inference.cohort import CohortLabels, Scan
from bids_sift.inference.identity.candidates import near_candidates, sketch_candidates
from bids_sift.reports.pages import packed
from bids_sift.settings import SimilaritySettings
from bids_sift.similarity.edges.atlas_edges import LENGTH
from bids_sift.similarity.edges.sketches import Nearest, sketch_of
from bids_sift.similarity.search.jaccard import Pairs
from bids_sift.store.cohort import Cohort
from bids_sift.store.derivatives import ScanFiles
from bids_sift.store.stored_index import not_looked_up, plan_identity_indexes
from bids_sift.store.stored_scans import StoredScan


@pytest.mark.parametrize("count", [200, 201])
def test_beyond_200_scans_the_nearest_by_keypoints_must_stand_out_unless_it_has_no_sketch(count):
    scans = [Scan(f"s{n}", f"sub-{n}", anatomy=None if n == 9 else 1.0) for n in range(count)]
    a, b = np.triu_indices(count, 1)
    jaccard = np.random.default_rng(0).uniform(0.010, 0.011, len(a))
    jaccard[(a == 3) & (b == 7)] = 0.2
    found = near_candidates(scans, Pairs(count, a, b, np.repeat(jaccard[:, None], 3, axis=1), np.ones(len(a), bool)))
    assert (3, 7) in found and any(9 in pair for pair in found)
    if count == 200:
        assert {number for pair in found for number in pair} == set(range(count))
    else:
        assert {pair for pair in found if 9 not in pair} == {(3, 7)}


@pytest.mark.parametrize("count", [200, 201])
def test_beyond_200_scans_the_nearest_sketch_must_stand_out(count):
    nearest = Nearest.empty(count)
    nearest.scans[:] = (np.arange(count)[:, None] + 1 + np.arange(nearest.scans.shape[1])) % count
    nearest.products[:] = 1
    nearest.products[:] *= 0.1 / nearest.scores[0, 0]
    nearest.products[3, 0] *= 6
    found = sketch_candidates(nearest, np.arange(count))
    assert (3, 4) in found and len(found) == (count if count == 200 else 1)


@pytest.mark.parametrize(("count", "bare", "left_out"), [(10_000, 5, 0), (10_001, 5, 5), (10_001, 1001, 0)])
def test_beyond_10_000_scans_a_few_without_a_sketch_get_no_index_and_are_counted(tmp_path, count, bare, left_out):
    where, sketch = ScanFiles(Path(), Path(), "", "T1w"), sketch_of(np.eye(2, LENGTH)).tobytes()
    scans = [
        StoredScan(Scan(f"s{n}", f"sub-{n}"), where, "", n_keypoints=10, sketch=b"" if n < bare else sketch)
        for n in range(count)
    ]
    cohort = Cohort(scans, [], CohortLabels())
    plans = plan_identity_indexes(cohort, tmp_path, SimilaritySettings())
    assert not_looked_up(cohort) == left_out
    assert [len(plan.members) for plan in plans] == ([] if left_out else [count])
    assert any(plan.shards for plan in plans) == (bare > 1000)


@pytest.mark.parametrize("count", [1999, 2000])
def test_from_2000_rows_a_table_is_packed_and_the_page_gets_the_same_rows(browser, count):
    data = {"table": {"rows": [[f"sub-é{n}", n % 300 / 4, None if n % 2 else "ok"] for n in range(count)]}}
    assert ("$columns" in packed(data)["table"]["rows"]) == (count == 2000)
    script = files("bids_sift.reports").joinpath("templates/packing.js").read_text()
    with browser.new_page() as page:
        assert (
            page.evaluate(f"(text) => {{ {script}; return unpacked(JSON.parse(text)); }}", json.dumps(packed(data)))
            == data
        )
