"""A whole cohort of raw 2 mm heads."""

import json

import numpy as np

from benchmarks.common import volume_of
from tests.cli.cohorts import run


def test_ixi_with_no_masks(data, tmp_path):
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
