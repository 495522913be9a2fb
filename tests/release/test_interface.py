"""Programs and command lines that follow the manual of an earlier release keep working."""

import json
import re
import runpy
import shutil
from pathlib import Path

import pytest

from bids_sift.cli.main import main
from bids_sift.demo.cohort import found
from tests.release.holdings import unpacked
from tests.release.make_pins import flags

HERE = Path(__file__).parent
FLAGS = {path.name.split("-")[0]: json.loads(path.read_text()) for path in sorted(HERE.glob("*-flags.json"))}
KEYPOINTS, VERDICTS, SPLITS = re.findall(r"(?s)```python\n(.*?)```", (HERE / "0.3.0-examples.md").read_text())


@pytest.mark.parametrize(("release", "command"), [(release, name) for release in FLAGS for name in FLAGS[release]])
def test_every_flag_takes_its_old_values(release, command):
    now = flags()[command]
    for flag, (count, choices) in FLAGS[release][command].items():
        assert now[flag][0] == count and set(choices) <= set(now[flag][1]), flag


@pytest.fixture
def held(tmp_path, monkeypatch):
    monkeypatch.chdir(unpacked(tmp_path))
    return tmp_path


def test_the_example_of_keypoints(held):
    for session in "12":
        target = Path(f"demo/bids/sub-08/ses-{session}/anat/sub-08_ses-{session}_T1w.nii.gz")
        target.parent.mkdir(parents=True)
        shutil.copy(f"study/bids/sub-01/ses-{session}/anat/sub-01_ses-{session}_T1w.nii.gz", target)
    assert main(["extract", str(target), "demo/a.key"]) == 0
    exec(KEYPOINTS, names := {})
    assert names["result"].matrix.shape == (4, 4) and names["a"].descriptor.shape == (len(names["a"]), 64)
    with pytest.raises(names["bids_sift"].errors.BidsSiftError):
        names["bids_sift"].extract("missing.nii.gz")


def test_the_example_of_verdicts(held):
    shutil.copy("sets/train/a.nii.gz", "a.nii.gz")
    shutil.copy("sets/test/c.nii.gz", "b.nii.gz")
    Path("sets/train").rename("imagesTr")
    Path("sets/test").rename("imagesTs")
    exec(VERDICTS, names := {})
    assert names["result"].verdict == "same" and names["result"].evidence.edge_lead > 0.25
    assert list(names["tables"].cases["kind"]) == ["overlap"] and len(names["tables"].leave_out) == 1


def test_the_example_of_splits(demo_dir, monkeypatch, capsys):
    monkeypatch.chdir(demo_dir)
    capsys.readouterr()
    exec(SPLITS, {})
    folds = capsys.readouterr().out.splitlines()
    assert len(folds) == 5 and any("sub-12" in fold and "sub-13" in fold for fold in folds)


def test_the_workflow_of_ones_own(held):
    runpy.run_path(str(HERE / "embed_0_3_0.py"))["run"](held / "study/bids", held / "mine", held / "work")
    assert found(held / "mine") == found(held / "study/out") != set()
    assert (held / "work/note.txt").read_text().startswith("findings: 2\n")
