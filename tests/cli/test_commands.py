"""demo, extract, register, compare, query and --pool, on simulated scans unless they take ``data``."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from nitransforms.linear import load as load_transform
from nitransforms.resampling import apply as resample
from PIL import Image

import bids_sift
from benchmarks.common import add_scan, table, volume_of
from benchmarks.registration import moved, point_error, points_in, random_motion
from bids_sift.cli.main import main
from bids_sift.demo.cohort import PLANTED, found
from bids_sift.scans.images import save_image
from tests.support import run_here


def scan(demo_dir, person, session=1):
    return demo_dir / f"bids/sub-{person:02d}/ses-{session}/anat/sub-{person:02d}_ses-{session}_T1w.nii.gz"


@pytest.fixture
def call(capsys):
    def as_json(*words, code=0):
        capsys.readouterr()
        assert main([*map(str, words), "--json"]) == code
        return json.loads(capsys.readouterr().out)

    return as_json


def test_the_demo_finds_what_it_planted_and_nothing_else(demo_dir):
    assert found(demo_dir / "out") == PLANTED
    assert "simulated" in (demo_dir / "bids" / "dataset_description.json").read_text()


def test_the_demo_leaves_other_data_alone(tmp_path, capsys):
    (tmp_path / "bids" / "sub-01").mkdir(parents=True)
    assert main(["demo", str(tmp_path)]) == 73
    assert "holds other files" in capsys.readouterr().err and not (tmp_path / "bids" / "README").exists()


def test_the_demo_does_not_plant_its_mistakes_over_their_repair(demo_dir, tmp_path, capsys):
    (tmp_path / "bids/sub-07/ses-1/func").mkdir(parents=True)
    (tmp_path / "bids/sub-07/ses-1/func/sub-07_ses-1_task-rest_bold.nii.gz").touch()
    shutil.copy(demo_dir / "bids/dataset_description.json", tmp_path / "bids")
    assert main(["demo", str(tmp_path)]) == 73 and "from a repair" in capsys.readouterr().err


def test_extract_writes_both_formats(demo_dir, tmp_path, call):
    for name in ("a.npz", "a.key"):
        assert main(["extract", str(scan(demo_dir, 8)), str(tmp_path / name)]) == 0
        stored = bids_sift.load_keypoints(tmp_path / name)
        np.testing.assert_array_equal(stored.descriptor, bids_sift.extract(scan(demo_dir, 8)).descriptor)
    assert call("compare", tmp_path / "a.key", scan(demo_dir, 8, 2))["predicted"] == "same"
    assert main(["extract", str(scan(demo_dir, 8)), str(tmp_path / "a.txt")]) == 64


@pytest.mark.parametrize(("other", "expected"), [((14, 1), "identical"), ((1, 1), "unrelated")])
def test_compare(demo_dir, call, other, expected):
    result = call("compare", scan(demo_dir, 11), scan(demo_dir, *other))
    assert result["predicted"] == expected and (result["shared_fraction"] > 0.9) == (expected == "identical")


def test_compare_sees_inverted_contrast_whatever_the_names(data, tmp_path, call):
    for name, (person, suffix) in {"a": ("19", "T1w"), "b": ("19", "T2w"), "c": ("07", "T2w")}.items():
        shutil.copyfile(data / f"contrasts/sub-{person}/anat/sub-{person}_{suffix}.nii.gz", tmp_path / f"{name}.nii.gz")
    assert call("compare", tmp_path / "a.nii.gz", tmp_path / "b.nii.gz")["predicted"] == "same"
    assert call("compare", tmp_path / "a.nii.gz", tmp_path / "c.nii.gz")["predicted"] in ("unrelated", "undetermined")


def test_register_writes_a_transform_that_other_tools_apply_alike(demo_dir, tmp_path, call):
    fixed, moving = scan(demo_dir, 8), scan(demo_dir, 8, 2)
    outputs = ["-o", tmp_path / "x.txt", "--resampled", tmp_path / "r.nii.gz", "--plot", tmp_path / "m.png"]
    result = call("register", fixed, moving, *outputs)
    assert sum(result["state_transitions"]) == result["inliers"] > 300
    theirs = resample(load_transform(tmp_path / "x.txt", fmt="itk"), nib.load(moving), nib.load(fixed), order=1)
    for other, least in ((theirs, 0.999), (nib.load(fixed), 0.98)):
        assert np.corrcoef(nib.load(tmp_path / "r.nii.gz").get_fdata().ravel(), other.get_fdata().ravel())[0, 1] > least
    assert np.ptp(np.asarray(Image.open(tmp_path / "m.png")), axis=2).max() > 100  # coloured matches


@pytest.mark.parametrize("person", ["07", "19"])
def test_t1w_registers_to_a_moved_t2w_within_a_millimetre(data, tmp_path, person):
    t1, t2 = (data / f"contrasts/sub-{person}/anat/sub-{person}_{suffix}.nii.gz" for suffix in ("T1w", "T2w"))
    points = points_in(volume_of(t1))
    motion = random_motion(np.random.default_rng(7), points.mean(axis=0))
    save_image(moved(volume_of(t2), motion), tmp_path / "moved.nii")
    result = bids_sift.register(t1, tmp_path / "moved.nii")
    assert point_error(result.matrix @ motion, np.eye(4), points) < 1 and result.inverted > result.inliers / 2


def test_a_brain_and_a_chest_are_refused(data, tmp_path, capsys):
    images = [str(data / "volumes" / name) for name in ("stroke_T2w.nii.gz", "chest_b_ct.nii.gz")]
    assert main(["register", *images, "-o", str(tmp_path / "x.txt")]) == 65
    assert "chest_b_ct.nii.gz: too little in common" in capsys.readouterr().err and not (tmp_path / "x.txt").exists()


def test_query_lists_the_nearest_and_goes_on_after_a_bad_image(demo_dir, tmp_path, call):
    (tmp_path / "bad.nii.gz").write_bytes(b"")
    before = {path: path.stat().st_mtime_ns for path in (demo_dir / "out").rglob("*")}
    bad, good = call("query", demo_dir / "out", tmp_path / "bad.nii.gz", scan(demo_dir, 8), code=65)
    assert "is empty" in bad["error"] and good["image"] == str(scan(demo_dir, 8))
    assert [(m["scan"], m["predicted"]) for m in good["matches"][:2]] == [
        ("sub-08_ses-1_T1w", "identical"),
        ("sub-08_ses-2_T1w", "same"),
    ]
    distances = [match["distance"] for match in good["matches"]]
    assert distances == sorted(distances) and {match["predicted"] for match in good["matches"][2:]} <= {
        "unrelated",
        "undetermined",
    }
    assert before == {path: path.stat().st_mtime_ns for path in (demo_dir / "out").rglob("*")}
    assert main(["query", str(tmp_path), str(scan(demo_dir, 8))]) == 66


def test_pooling_finds_people_in_two_datasets_and_trusts_no_label(demo_dir, tmp_path):
    add_scan(tmp_path / "bids", "sub-01", scan(demo_dir, 8, 2))  # another person than the demo's sub-01
    others = shutil.ignore_patterns("sub-0[3-79]*", "sub-1*", "group*")
    old = shutil.copytree(demo_dir, tmp_path / "old", ignore=others) / "out"
    pool = ["--pool", f"old={old}", "--stratify-by", "dataset"]
    assert run_here(tmp_path / "bids", tmp_path / "out", "participant", "group", *pool) == 0
    assert {finding for finding in found(tmp_path / "out") if finding[2].startswith("sub-")} == {
        ("same_person_different_ids", "old:sub-08_ses-1_T1w", "sub-01_ses-1_T1w"),
        ("identical_images", "old:sub-08_ses-2_T1w", "sub-01_ses-1_T1w"),
    }
    labelled = {(row["scan_a"], row["scan_b"]): row["labelled"] for row in table(tmp_path / "out/group/pairs.tsv")}
    assert labelled["old:sub-01_ses-1_T1w", "sub-01_ses-1_T1w"] == "UR"
    assert labelled["old:sub-01_ses-1_T1w", "old:sub-02_ses-1_T1w"] == "MZ"


def test_results_do_not_depend_on_workers_and_added_scans_reuse_the_rest(demo_dir, tmp_path, monkeypatch):
    from bids_sift.similarity.search import index
    from bids_sift.steps import pair_checks

    out_dir = shutil.copytree(demo_dir / "out", tmp_path / "out", ignore=shutil.ignore_patterns("group"))
    group = [str(demo_dir / "bids"), str(out_dir), "group"]
    assert main([*group, "--nprocs", "1"]) == 0
    for path in (demo_dir / "out" / "group").glob("*.*"):
        assert path.read_bytes() == (out_dir / "group" / path.name).read_bytes(), path.name

    (tmp_path / "linear.yml").write_text("plugin: Linear")
    group += ["--search", "cells", "--use-plugin", str(tmp_path / "linear.yml")]
    assert main([*group, "--participant-label", *(f"{n:02d}" for n in range(1, 14))]) == 0
    verified, examine = [], pair_checks.examine
    monkeypatch.setattr(pair_checks, "examine", lambda *pair: verified.append(pair) or examine(*pair))
    monkeypatch.setattr(index, "train_centres", None)  # the cells must not be learned again
    assert main(group) == 0
    total = json.loads((out_dir / "group" / "metrics.json").read_text())["counts"]["verified_pairs"]
    assert found(out_dir) == PLANTED and 0 < len(verified) < total / 2
