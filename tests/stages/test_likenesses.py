"""Whole runs with and without likenesses, and the check of identity alone."""

import json
import shutil

import numpy as np
import pytest

from bids_sift.errors import BadDataError
from bids_sift.keypoints.npz import write_arrays
from bids_sift.store.likeness_file import read_likeness
from tests.support import finished, reference, run, run_here, scan_path, sidecar_path, stamps, table

FEW = ("01", "02", "03")


def likeness_path(out, participant, session="1"):
    sidecar = sidecar_path(out, participant, session)
    return sidecar.with_name(sidecar.name.replace("keypoints.json", "likeness.npz"))


def own_pairs(out):
    return [(r["predicted"], r["edge_lead"] != "n/a") for r in table(out / "group/pairs.tsv") if r["labelled"] == "SM"]


def misfile(bids, out):
    """Give sub-01's third session to sub-02, outputs and all."""
    for root in (bids, out):
        for path in list((root / "sub-01/ses-3").rglob("*.*")):
            new = root / "sub-02/ses-3/anat" / path.name.replace("sub-01", "sub-02")
            new.parent.mkdir(parents=True, exist_ok=True)
            path.rename(new)
            if new.suffix == ".json":
                new.write_text(new.read_text().replace("sub-01", "sub-02"))


def test_a_likeness_is_small_and_a_later_format_is_refused(tmp_path):
    path = likeness_path(reference(), "01")
    assert path.stat().st_size < 400_000 and read_likeness(path).anatomy > 0.5
    write_arrays(dict(np.load(path)) | {"format_version": 2}, tmp_path / "later.npz")
    with pytest.raises(BadDataError, match=r"later\.npz.*version 2"):
        read_likeness(tmp_path / "later.npz")


def test_keypoints_only_stores_none_and_a_rerun_adds_it(tmp_path):
    bids, out = finished(tmp_path, ("01",))
    assert run_here(bids, out, "participant", "group", "--keypoints-only") == 0
    assert not list(out.rglob("*_likeness.npz")) and own_pairs(out) == [("same", False)] * 3
    assert "keypoints decided alone" in (out / "group.html").read_text().lower()
    assert run_here(bids, out, "participant", "group") == 0
    assert len(list(out.rglob("*_likeness.npz"))) == 3 and own_pairs(out) == [("same", True)] * 3


def test_a_damaged_likeness_leaves_the_keypoints_to_decide_until_it_is_made_again(tmp_path):
    bids, out = finished(tmp_path, ("01",))
    likeness_path(out, "01", "1").unlink()
    spoilt = likeness_path(out, "01", "2")
    spoilt.write_bytes(bytes(spoilt.stat().st_size))
    assert run_here(bids, out, "group") == 0 and own_pairs(out) == [("same", False)] * 3
    assert "is missing or damaged" in table(out / "group/scans.tsv")[0]["notes"]
    assert run_here(bids, out, "participant", "group") == 0 and own_pairs(out) == [("same", True)] * 3


@pytest.mark.parametrize("bare", [(), ("02",), ("01", "02", "03")])
def test_identity_alone_finds_what_all_checks_find_also_in_scans_without_a_likeness(tmp_path, bare):
    bids, out = finished(tmp_path)
    misfile(bids, out)
    for path in (path for label in bare for path in out.glob(f"sub-{label}/*/*/*_keypoints.json")):
        path.write_text(json.dumps({k: v for k, v in json.loads(path.read_text()).items() if k != "Likeness"}))
    assert run_here(bids, out, "group", "--checks", "identity") == 0
    alone = [table(out / f"group/{name}.tsv") for name in ("findings", "cases")]
    assert bool(list(out.glob("group/index/T1w-*"))) == bool(bare)
    assert [row["belongs_to"] for row in table(out / "group/scans.tsv") if row["belongs_to"] != "n/a"] == ["sub-01"]
    shutil.rmtree(out / "group")
    assert run_here(bids, out, "group") == 0
    assert alone == [table(out / f"group/{name}.tsv") for name in ("findings", "cases")]


def test_identity_alone_reuses_its_work_keeps_the_index_and_serves_queries(tmp_path, monkeypatch, capsys):
    bids, out = finished(tmp_path, FEW)
    misfile(bids, out)
    assert run_here(bids, out, "group") == 0
    votes = stamps(out / "group", "votes-*")
    monkeypatch.setattr("bids_sift.steps.pair_checks.examine", None)
    monkeypatch.setattr("bids_sift.steps.group.search_span", None)
    monkeypatch.setattr("bids_sift.reports.stacks.compare_edges", None)
    assert run_here(bids, out, "group", "--checks", "identity") == 0
    assert votes and stamps(out / "group", "votes-*") == votes
    for indexed in (True, False):
        capsys.readouterr()
        assert run("query", out, scan_path(bids, "02"), "--json") == 0
        best = json.loads(capsys.readouterr().out)[0]["matches"][0]
        assert (best["participant_id"], best["predicted"]) == ("sub-02", "identical") and best["edge_lead"] > 0.5
        assert (best["distance"] is not None) == indexed
        if indexed:
            shutil.rmtree(next(out.glob("group/index/T1w-*")))
            assert run_here(bids, out, "group", "--checks", "identity") == 0
