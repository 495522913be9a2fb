"""The search by sketches against a plain one, in any blocks, and after scans come and go."""

import numpy as np
import pytest

from bids_sift.inference.cohort import Scan
from bids_sift.inference.identity.candidates import sketch_candidates
from bids_sift.similarity.edges import sketch_products, sketches
from bids_sift.similarity.edges.sketches import NEAREST, Nearest, plan_spans, search_span, sketch_of
from bids_sift.store.stored_nearest import plan_sketches, save_nearest, sketch_stack
from bids_sift.store.stored_scans import StoredScan


def random_sketches(count, seed=0):
    return np.array([sketch_of(vector) for vector in np.random.default_rng(seed).normal(size=(count, 2, 1024))])


def plainly(stack, owners):
    products, lists = np.abs(stack.astype(int) @ stack.astype(int).T), []
    for row, owner in zip(products, owners, strict=True):
        best = {}
        for scan in np.argsort(-row, kind="stable"):
            best.setdefault(owners[scan], scan)
        lists.append(([scan for who, scan in best.items() if who != owner] + [-1] * NEAREST)[:NEAREST])
    return lists


@pytest.mark.parametrize(("count", "people"), [(5, 3), (150, 60)])
def test_blocks_and_shards_find_what_a_plain_search_finds(monkeypatch, count, people):
    monkeypatch.setattr(sketches, "_BLOCK", (7, 20))
    stack, rng = random_sketches(count), np.random.default_rng(1)
    stack[3] = stack[1]  # a tie
    owners, order = rng.integers(people, size=count, dtype=np.int32), rng.permutation(count).astype(np.int32)
    found = Nearest.empty(count)
    for span in plan_spans(count, count, 2000):
        found.add(search_span(stack, owners, order, span), owners)
    assert found.scans.tolist() == plainly(stack, owners)


@pytest.mark.parametrize("native", [True, False])
def test_the_products_are_those_of_whole_numbers_on_any_processor(monkeypatch, native):
    if not native:
        monkeypatch.setattr(sketch_products, "_target", lambda: None)
    rows, columns = random_sketches(13), random_sketches(70, 1)
    rows[0] = columns[1] = np.r_[np.full(62, -127), np.zeros(962)]  # all of its length in a few numbers
    found = sketch_products.Multiplier(columns).times(rows)
    assert (found[:13, :70] == rows.astype(int) @ columns.astype(int).T).all()


def test_a_rerun_searches_only_what_has_changed_and_finds_the_same(tmp_path):
    stack = random_sketches(310)
    stored_scans = [
        StoredScan(Scan(f"s{n}", f"p{n // 2}"), None, "", sketch=row.tobytes()) for n, row in enumerate(stack)
    ]

    def searched(stored_scans):
        plan, stack = plan_sketches(stored_scans, tmp_path), sketch_stack(stored_scans)[:]
        for span in plan.spans:
            plan.known.add(search_span(stack, plan.owners, plan.order, span), plan.owners)
        save_nearest(plan, plan.known, tmp_path)
        assert plan.known.scans.tolist() == plainly(stack, plan.owners)
        return plan.new

    assert [searched(stored_scans[10:]), searched(stored_scans[10:]), searched(stored_scans)] == [300, 0, 10]
    assert 0 < searched(stored_scans[:-1]) < 30
    (tmp_path / "nearest.npz").write_bytes(b"damaged")
    assert searched(stored_scans) == 310


def test_only_pairs_that_stand_out_are_candidates_mirrored_or_not():
    stack, owners = random_sketches(600), np.arange(600, dtype=np.int32)
    stack[1], stack[3] = 0.3 * stack[0] + 0.95 * stack[1], -0.3 * stack[2] + 0.95 * stack[3]
    found = sketch_candidates(search_span(stack, owners, owners, (0, 600)), owners)
    assert {(0, 1), (2, 3)} <= found and len(found) < 12
