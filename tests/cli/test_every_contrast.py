"""Real scans of every contrast: confirmed under their own ids, and traced to their owners under others."""

import json
import shutil

import nibabel as nib
import pytest

from benchmarks.faults import reported_faults
from benchmarks.studies import MISFILED, WITH_SIBLINGS, link_scans, real_scan
from tests import support
from tests.cli.cohorts import run


@pytest.mark.parametrize("name", WITH_SIBLINGS)
def test_with_true_ids_every_scan_with_a_sibling_is_confirmed(data, name, tmp_path, request):
    if name == "oasis":
        shutil.copytree(request.getfixturevalue("oasis_out"), tmp_path, dirs_exist_ok=True)
    tables = run(data / name, tmp_path, "--modalities", "all", "--checks", "identity")
    people = [row["participant_id"] for row in tables["scans"]]
    assert [(row["status"], row["identity"]) for row in tables["scans"]] == [
        ("ok", "confirmed" if people.count(who) > 1 else "alone") for who in people
    ]
    assert len({row["person"] for row in tables["scans"]}) == len(set(people)) and not tables["findings"]
    assert not any(word in row["notes"] for row in tables["scans"] for word in ("voxel size", "suffix", "overflow"))
    assert max(path.stat().st_size for path in tmp_path.rglob("*_likeness.npz")) < 400_000


def test_a_flair_a_dwi_and_a_bold_run_under_strangers_are_traced_to_their_owners(data, tmp_path):
    heads = sorted(data.glob("ixi/sub-*/anat/*_T1w.nii.gz"))[:14]
    scans, owners = {f"sub-{n}/anat/sub-{n}_T1w": head for n, head in enumerate(heads)}, {}
    for n, (name, scan, owner, own) in enumerate(MISFILED):
        scans[f"sub-{n}/{name.format(f'sub-{n}')}"] = real_scan(data, scan)
        scans[f"{owner}/anat/{owner}_T1w"] = real_scan(data, own)
        owners[name.format(f"sub-{n}").partition("/")[2]] = owner
    bids_dir = link_scans(tmp_path / "bids", scans)
    alone = run(bids_dir, tmp_path / "out", "--modalities", "all", "--checks", "identity")
    assert {row["scan"]: row["belongs_to"] for row in alone["scans"] if row["belongs_to"] != "n/a"} == owners
    assert {row["identity"] for row in alone["scans"] if row["scan"] in owners} == {"contradicted"}
    assert run(bids_dir, tmp_path / "out", "--modalities", "all")["findings"] == alone["findings"]
    bare = run(bids_dir, tmp_path / "out", "--modalities", "all", "--keypoints-only")
    assert "different_people_same_id" not in {row["kind"] for row in bare["findings"]}


def test_scans_with_tumours_contradict_strangers_and_each_doubt_has_its_reason(data, tmp_path):
    paths = [*sorted(data.glob("tumours/sub-*/anat/*.nii.gz")), *sorted(data.glob("ixi/sub-*/anat/*.nii.gz"))[:4]]
    scans = {f"{path.parts[-3]}/anat/{path.name.removesuffix('.nii.gz')}": path for path in paths}
    tables = run(link_scans(tmp_path / "bids", scans), tmp_path / "out", "--modalities", "all", "--checks", "identity")
    across = [row["predicted"] for row in tables["pairs"] if ("IXI" in row["scan_a"]) != ("IXI" in row["scan_b"])]
    assert len(across) == 24 and across.count("unrelated") >= 0.9 * len(across) and not tables["cases"]
    assert all((row["reason"] != "n/a") == (row["predicted"] == "undetermined") for row in tables["pairs"])


def test_the_published_flipped_pair_is_mirrored(data, capsys):
    assert support.run("compare", "--json", *sorted(data.glob("volumes/flipped_*"))) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["predicted"] == "mirrored" and result["edge_lead"] < -0.2


def test_a_flipped_scan_is_named_under_its_own_id_and_under_another(data, tmp_path):
    scans = {
        f"sub-a/anat/sub-a_{suffix}": real_scan(data, f"protocols/sub-04/ses-1/anat/*_{suffix}")
        for suffix in ("T1w", "T2w", "FLAIR")
    }
    scans |= {"sub-b/anat/sub-b_T1w": real_scan(data, "contrasts/sub-07/anat/*_T1w")}
    scans |= {"sub-c/anat/sub-c_T2w": real_scan(data, "contrasts/sub-07/anat/*_T2w")}
    for name in ("sub-a/anat/sub-a_FLAIR", "sub-c/anat/sub-c_T2w"):
        flipped = tmp_path / f"{name[:5]}.nii.gz"
        reported_faults(data).left_right_flip(nib.load(scans[name])).to_filename(flipped)
        scans[name] = flipped
    tables = run(link_scans(tmp_path / "bids", scans), tmp_path / "out", "--modalities", "all")
    assert sorted((r["kind"], r["scan_a"], r["scan_b"], r["odd_scan"]) for r in tables["findings"]) == [
        ("left_right_flip", "sub-a_FLAIR", "sub-a_T1w", "sub-a_FLAIR"),
        ("left_right_flip", "sub-a_FLAIR", "sub-a_T2w", "sub-a_FLAIR"),
        ("left_right_flip", "sub-b_T1w", "sub-c_T2w", "n/a"),
    ]
    assert sum(row["predicted"] == "mirrored" for row in tables["pairs"]) == 3
