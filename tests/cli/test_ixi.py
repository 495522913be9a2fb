"""A whole cohort of raw 2 mm heads."""

import json

import numpy as np
import pytest

from benchmarks.common import volume_of
from benchmarks.studies import stored_scans_of
from bids_sift.cli.main import main
from bids_sift.inference.cohort import CohortLabels
from bids_sift.inference.prediction.seen_sex import seen_sexes
from tests.cli.cohorts import oasis_scan, run
from tests.support import run_here, table


def test_ixi_with_no_masks(data, tmp_path, capsys):
    tables = run(data / "ixi", tmp_path)
    assert {(row["status"], row["mask"]) for row in tables["scans"]} == {("ok", "atlas")}
    assert not {"same", "identical"} & {row["predicted"] for row in tables["pairs"]}
    assert not tables["findings"]
    dice = []
    for given in sorted((data / "ixi/derivatives/masks").glob("sub-*/anat/*.nii.gz")):
        ours = tmp_path / given.parts[-3] / "anat" / given.name.replace("desc-brain", "desc-T1wbrain")
        a, b = (volume_of(path).data > 0 for path in (ours, given))
        dice.append(2 * (a & b).sum() / (a.sum() + b.sum()))
    assert len(dice) == 88 and np.median(dice) >= 0.93 and min(dice) >= 0.88
    area = json.loads((tmp_path / "group" / "metrics.json").read_text())["prediction"]["sex"]["auc"]
    scores = {sex: [float(r["score"]) for r in tables["predictions"] if r["labelled"] == sex] for sex in "FM"}
    assert area >= 0.97 and np.mean(scores["M"]) > 0 > np.mean(scores["F"])
    assert sum(row["predicted"] == row["labelled"] for row in tables["predictions"]) >= 80

    stored = stored_scans_of(tmp_path)
    known = CohortLabels(sexes={row["participant_id"]: row["labelled"] for row in tables["predictions"]})
    seen = seen_sexes([own.scan for own in stored], known, lambda number: stored[number].likeness(), range(0, 88, 6))
    assert len(seen) >= 3 and all(sex == known.sexes[stored[n].scan.participant] for n, sex in seen.items())

    # A model of the others speaks for 12, of whom one has a wrong label, and for one alone.
    ids, model = [row["participant_id"] for row in tables["predictions"]], tmp_path / "sex.model"
    sexes = {row["participant_id"]: row["labelled"] for row in tables["predictions"]}
    group = (data / "ixi", tmp_path, "group", "--checks", "labels", "--participant-label")
    assert run_here(*group, *ids[12:], "--save-model", model) == 0
    (tmp_path / "wrong.tsv").write_text(f"participant_id\tsex\n{ids[5]}\t{'FM'[sexes[ids[5]] == 'F']}\n")
    assert run_here(*group, *ids[:12], "--model", model, "--labels", tmp_path / "wrong.tsv") == 0
    rows = table(tmp_path / "group/predictions.tsv")
    assert sum(row["predicted"] == sexes[row["participant_id"]] for row in rows) >= 11
    assert max(rows, key=lambda row: float(row["doubt"]))["participant_id"] == ids[5]
    assert run_here(*group, ids[5], "--model", model) == 0
    assert [row["score"] for row in table(tmp_path / "group/predictions.tsv")] == [rows[5]["score"]]
    images = [*(data / "ixi" / ids[5]).glob("anat/*.nii.gz"), oasis_scan(data, "0101")]
    capsys.readouterr()
    assert main(["query", str(tmp_path), *map(str, images), "--model", str(model), "--json"]) == 0
    (head,), (stripped,) = (result["predictions"] for result in json.loads(capsys.readouterr().out))
    assert (head["predicted"], head["score"]) == (sexes[ids[5]], pytest.approx(float(rows[5]["score"]), abs=1e-3))
    assert stripped["predicted"] == "undetermined" and "no skull" in stripped["reason"]
