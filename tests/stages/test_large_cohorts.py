"""The ways of a large cohort, tried on the demo's scans: they must find what verifying every pair finds."""

import shutil
from dataclasses import replace

import pytest

from bids_sift.demo.cohort import PLANTED, found
from bids_sift.inference.identity import anchors
from bids_sift.inference.identity.limits import LIMITS
from bids_sift.steps import group
from tests.support import run_here, table


def identity(demo_dir, out, monkeypatch, large):
    monkeypatch.setattr(group, "LIMITS", replace(LIMITS, vouching_from=5) if large else LIMITS)
    monkeypatch.setattr(anchors, "LIMITS", replace(LIMITS, copy_cosine=0.995))  # simulated rescans are very alike
    assert run_here(out.with_name("no-dataset"), out, "group", "--checks", "identity") == 0
    by_sketches = [row for row in table(out / "group" / "pairs.tsv") if row["sketch_cosine"] != "n/a"]
    return found(out), {(row["scan_a"], row["scan_b"]) for row in by_sketches}


@pytest.fixture
def out(demo_dir, tmp_path):
    return shutil.copytree(demo_dir / "out", tmp_path / "out")


def refile(out, old, new):
    """File a participant's outputs as the second session of another."""
    for path in [path for path in (out / old / "ses-1").rglob("*") if path.is_file()]:
        moved = out / str(path.relative_to(out)).replace(old, new).replace("ses-1", "ses-2")
        moved.parent.mkdir(parents=True, exist_ok=True)
        if path.rename(moved).suffix == ".json":
            moved.write_text(moved.read_text().replace(old, new).replace("ses-1", "ses-2").replace('"1"', '"2"'))


def test_sketches_confirm_only_where_nothing_is_in_doubt(demo_dir, out, monkeypatch):
    findings, by_sketches = identity(demo_dir, out, monkeypatch, large=True)
    assert findings >= {finding for finding in PLANTED if finding[0] != "unexpected_relatives"}
    assert "confirmed by their sketches alone" in (out / "group.html").read_text()
    assert (findings, set()) == identity(demo_dir, out, monkeypatch, large=False)
    assert by_sketches == {("sub-08_ses-1_T1w", "sub-08_ses-2_T1w")}


def test_a_twin_under_the_other_twins_id_is_verified(demo_dir, out, monkeypatch):
    refile(out, "sub-13", "sub-12")
    identity(demo_dir, out, monkeypatch, large=True)
    (pair,) = [row for row in table(out / "group" / "pairs.tsv") if row["scan_a"][:6] == row["scan_b"][:6] == "sub-12"]
    assert pair["predicted"] != "same" and pair["edge_lead"] != "n/a"
    assert (pair["reason"] != "n/a") == (pair["predicted"] == "undetermined")
