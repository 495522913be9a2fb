"""``check`` and ``compare`` on scans that are no heads."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import bids_sift
from benchmarks.common import volume_of
from bids_sift.keypoints.volume import Volume
from bids_sift.scans.images import save_image
from bids_sift.steps import volume_search
from tests.intake.exports import write_series
from tests.similarity.organs import organ
from tests.support import made_once, run, run_here, stamps, table


def check(folder, *paths):
    given = [folder / path for path in paths or ("train", "test")]
    return run_here("check", *given, "--output", folder / "out", "--fail-on-findings")


def people(folder):
    rows = table(folder / "out/group/scans.tsv")
    return sorted(sorted(r["source"] for r in rows if r["person"] == one) for one in {r["person"] for r in rows})


def _make(folder):
    for name, seed in {"train/a": 1, "train/b": 2, "train/c": 3, "test/d": 4}.items():
        save_image(organ(seed), folder / f"{name}.nii")
    shutil.copy(folder / "train/c.nii", folder / "train/c2.nii")
    save_image(Volume(ndimage.zoom(organ(1).data[56:4:-1], 0.8, order=1), organ(1).affine), folder / "test/a.nii")
    save_image(Volume((organ(1).data > 500).astype(np.uint8), organ(1).affine), folder / "train/e.nii")
    shutil.copy(folder / "train/b.nii", folder / "test/phantom.nii")
    assert check(folder) == 3


@pytest.fixture
def sets(tmp_path):
    return shutil.copytree(made_once("volumes", _make), tmp_path / "sets")


@pytest.fixture
def compared(monkeypatch):
    pairs, compare = [], volume_search.compare_volumes
    monkeypatch.setattr(volume_search, "compare_volumes", lambda a, b: pairs.append(1) or compare(a, b))
    return pairs


def test_copies_share_a_person_and_give_cases_and_a_card(sets):
    group = sets / "out/group"
    assert people(sets) == [
        ["test/a.nii", "train/a.nii"],
        ["test/d.nii"],
        ["train/b.nii"],
        ["train/c.nii", "train/c2.nii"],
    ]
    assert {(row["status"], row["judged_as"]) for row in table(group / "scans.tsv")} == {("ok", "volume")}
    assert sorted(row["kind"] for row in table(group / "cases.tsv")) == ["copy", "copy", "overlap"]
    assert [row["source"] for row in table(group / "leave_out.tsv")] in (["test/a.nii"], ["train/a.nii"])
    assert [row["path"] for row in table(group / "unchecked.tsv")] == ["test/phantom.nii", "train/e.nii"]
    page = (sets / "out/group.html").read_text()
    assert "test/a.nii is cropped, mirrored, 0.8 times the size" in page and "rescans are not ruled out" in page


def test_a_rerun_describes_and_compares_only_what_is_new(sets, compared):
    before = stamps(sets / "out", "*_volume.npz")
    assert check(sets) == 3 and not compared
    np.save(sets / "test/f.npy", organ(2).data.transpose(2, 0, 1))
    assert check(sets) == 3 and 0 < len(compared) <= 6
    assert ["test/f.npy", "train/b.nii"] in people(sets) and ["test/a.nii", "train/a.nii"] in people(sets)
    assert stamps(sets / "out", "*_volume.npz").items() > before.items()


def test_no_copy_is_no_all_clear(sets, capsys):
    for name in ("test/a", "train/c2"):
        (sets / f"{name}.nii").unlink()
    assert check(sets) == 4
    first = capsys.readouterr().out.splitlines()[0]
    assert "no copy was found" in first and "4 volumes" in first and "rescans are not ruled out" in first


def test_a_volume_that_an_earlier_release_called_no_head_is_described(sets):
    sidecar = next(path for path in (sets / "out").rglob("*_keypoints.json") if "test/a.nii" in path.read_text())
    old = json.loads(sidecar.read_text())
    kept = ("Scan", "Participant", "Session", "Modality", "Sources", "FoundIn", "GivenId", "Settings", "InputDigest")
    reason = "no brain was found in it: it is no head, or shows too little of one"
    for path in sidecar.parent.iterdir():
        path.unlink()
    old = {key: old[key] for key in kept} | {"FormatVersion": 1, "Error": f"a.nii: {reason}", "Unchecked": reason}
    sidecar.with_name(sidecar.name.replace("keypoints", "unchecked")).write_text(json.dumps(old))
    shutil.rmtree(sets / "out/group")
    assert check(sets) == 3 and ["test/a.nii", "train/a.nii"] in people(sets)


def test_compare_gives_the_answer_of_check(sets):
    copy = bids_sift.compare(sets / "train/a.nii", sets / "test/a.nii")
    assert copy.verdict == "identical" and "cropped, mirrored, 0.8 times the size" in str(copy)
    assert copy.as_dict()["differences"] == ["cropped", "mirrored", "0.8 times the size"]
    strangers = bids_sift.compare(sets / "train/a.nii", sets / "train/b.nii")
    assert strangers.verdict == "undetermined" and "not ruled out" in strangers.reason


def test_query_finds_the_original_of_a_new_copy(sets, capsys):
    save_image(Volume(organ(4).data[:, 10:60], np.eye(4)), sets / "new.nii")
    capsys.readouterr()
    assert run("query", sets / "out", sets / "new.nii", "--json") == 0
    first, *others = json.loads(capsys.readouterr().out)[0]["matches"]
    assert (first["scan"], first["predicted"]) == ("test/d.nii", "identical")
    assert {row["predicted"] for row in others} == {"undetermined"}


def test_dicom_rescans_and_reconstructions_are_no_copies(tmp_path):
    def export(name, volume, **more):
        write_series(tmp_path / name, nib.Nifti1Image(volume.data.astype(np.int16), volume.affine), **more)

    export("train/1", organ(1, noise=1), patient="A")
    export("test/1", organ(1, noise=2), patient="B")
    export("train/2", organ(2), patient="C")
    export(
        "train/3", Volume(ndimage.gaussian_filter(organ(2).data, (0.6, 0.6, 0)), organ(2).affine), patient="C", number=2
    )
    export("train/4", organ(3), patient="C", number=3)  # another part of the body is not another person
    assert check(tmp_path) == 3
    assert [row["kind"] for row in table(tmp_path / "out/group/cases.tsv")] == ["possible_match"]
    assert sorted(map(len, people(tmp_path))) == [1, 1, 1, 2]


def test_a_crop_and_a_slab_are_held_against_whole_heads(data, tmp_path):
    heads = sorted(data.glob("ixi/sub-*/anat/*_T1w.nii.gz"))[:2]
    for number, path in enumerate(heads):
        save_image(volume_of(path), tmp_path / f"train/{number}.nii")
    first, second = (volume_of(path) for path in heads)
    x, y, z = np.array(first.data.shape) // 2
    save_image(Volume(first.data[x - 25 : x + 10, y - 20 : y + 25, z : z + 30], np.eye(4)), tmp_path / "test/crop.nii")
    z = second.data.shape[2] // 2
    save_image(Volume(second.data[..., z + 8 : z + 20], second.affine), tmp_path / "test/slab.nii")
    assert check(tmp_path) == 3
    assert people(tmp_path) == [["test/crop.nii", "train/0.nii"], ["test/slab.nii", "train/1.nii"]]
