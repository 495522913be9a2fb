"""The right answers on real scans, through the command line."""

import json
import shutil
from itertools import combinations

import nibabel as nib
import numpy as np
import pytest

from benchmarks.common import MIRROR, add_scan, scans_of, table, volume_of
from benchmarks.simulated import simulate_families, write_participants
from bids_sift.cli.main import main
from bids_sift.keypoints.volume import Volume, isotropic

IDENTITY = ("identical_images", "same_person_different_ids", "different_people_same_id")


def run(bids_dir, out_dir, *options):
    assert main([str(bids_dir), str(out_dir), "participant", "group", *map(str, options)]) == 0
    return {path.stem: table(path) for path in (out_dir / "group").glob("*.tsv")}


def identity_findings(tables):
    return {(r["kind"], r["scan_a"], r["scan_b"], r["odd_scan"]) for r in tables["findings"] if r["kind"] in IDENTITY}


def oasis_scan(data, person, session="1", rec=""):
    return data / f"oasis/sub-{person}/ses-{session}/anat/sub-{person}_ses-{session}{rec}_T1w.nii.gz"


def test_oasis_has_exactly_its_same_person_pairs(oasis_out):
    pairs = table(oasis_out / "group" / "pairs.tsv")
    assert len(pairs) == 29 * 28 // 2 and sum(row["labelled"] == "SM" for row in pairs) == 12
    assert all((row["predicted"] == "same") == (row["labelled"] == "SM") for row in pairs)
    assert all(float(row["distance"]) == pytest.approx(-np.log(float(row["jaccard"])), abs=1e-4) for row in pairs)
    assert {(row["status"], row["mask"]) for row in table(oasis_out / "group" / "scans.tsv")} == {("ok", "stripped")}


def test_oasis_metrics(oasis_out):
    metrics = json.loads((oasis_out / "group" / "metrics.json").read_text())
    assert metrics["distance"]["SM"]["max"] < metrics["distance"]["UR"]["min"]
    assert metrics["relationship"]["SM"]["geometry"]["auc"] == 1 and metrics["ks"]["SM-UR"]["statistic"] == 1
    strata = metrics["strata"]["sex"]["distance"]
    assert strata["same"]["n"] + strata["different"]["n"] == metrics["distance"]["UR"]["n"]
    assert (
        metrics["prediction"]["sex"]["counts"] == {"F": 14, "M": 6} and metrics["trend"]["age_difference"]["slope"] > 0
    )


def test_swapped_split_and_duplicated_ids_are_found_exactly(data, oasis_out, tmp_path):
    bids_dir, out_dir = shutil.copytree(data / "oasis", tmp_path / "bids"), shutil.copytree(oasis_out, tmp_path / "out")
    for path in (bids_dir, *bids_dir.rglob("*")):
        path.chmod(0o755)
    first, second, split = (oasis_scan(tmp_path, person, "2") for person in ("0101", "0111", "0379"))
    first, second, split = (bids_dir / path.relative_to(tmp_path / "oasis") for path in (first, second, split))
    shutil.copyfile(oasis_scan(data, "0111", "2"), first)
    shutil.copyfile(oasis_scan(data, "0101", "2"), second)
    split.unlink()
    add_scan(bids_dir, "sub-split", oasis_scan(data, "0379", "2"))
    turned = nib.load(oasis_scan(data, "0040")).as_reoriented(np.array([[1, -1], [2, 1], [0, 1]]))
    add_scan(bids_dir, "sub-copy", Volume((turned.get_fdata() / 3).astype(np.float32), turned.affine))

    def firsts(person):
        return [f"sub-{person}_ses-1{rec}_T1w" for rec in ("", "_rec-mindboggle")]

    expected = {("identical_images", "sub-0040_ses-1_T1w", "sub-copy_ses-1_T1w", "n/a")}
    expected |= {("same_person_different_ids", name, *["sub-split_ses-1_T1w"] * 2) for name in firsts("0379")}
    for own, other in (("0101", "0111"), ("0111", "0101")):
        odd = f"sub-{own}_ses-2_T1w"
        expected |= {("different_people_same_id", name, odd, odd) for name in firsts(own)}
        expected |= {("same_person_different_ids", *sorted([name, odd]), odd) for name in firsts(other)}
    tables = run(bids_dir, out_dir)
    assert identity_findings(tables) == expected and len(tables["findings"]) == len(expected)
    assert main([str(bids_dir), str(out_dir), "group", "--fail-on-findings"]) == 3


@pytest.mark.parametrize(
    ("filed", "kinds"),
    [
        ("a:0101:1 a:0101:2", []),
        ("a:0101:1 b:0111:1", []),
        ("a:0101:1 b:0101:2", ["same_person_different_ids"]),
        ("a:0101:1 a:0111:2", ["different_people_same_id"]),
        ("a:0101:1 a:0101:2 b:0111:1 b:0379:2 c:0379:1", ["different_people_same_id", "same_person_different_ids"]),
    ],
)
def test_tiny_cohorts(data, tmp_path, filed, kinds):
    for name, person, session in (word.split(":") for word in filed.split()):
        add_scan(tmp_path / "bids", f"sub-{name}", oasis_scan(data, person, session), session)
    assert [row["kind"] for row in run(tmp_path / "bids", tmp_path / "out")["findings"]] == kinds


def test_a_cohort_of_one_ends_with_a_clear_message(data, oasis_out, capsys):
    assert main([str(data / "oasis"), str(oasis_out), "group", "--participant-label", "0040"]) == 65
    assert "only one usable scan" in capsys.readouterr().err


def test_a_copy_saved_in_eight_bits_is_identical(data, tmp_path):
    volume = volume_of(oasis_scan(data, "0040"))
    add_scan(tmp_path / "bids", "sub-a", volume)
    add_scan(
        tmp_path / "bids", "sub-b", Volume(np.rint(volume.data / volume.data.max() * 255).astype("u1"), volume.affine)
    )
    assert [row["kind"] for row in run(tmp_path / "bids", tmp_path / "out")["findings"]] == ["identical_images"]


def test_ixi_with_no_masks(data, tmp_path):
    tables = run(data / "ixi", tmp_path)
    assert {(row["status"], row["mask"]) for row in tables["scans"]} == {("ok", "atlas")}
    assert not identity_findings(tables) and not {"same", "identical"} & {row["predicted"] for row in tables["pairs"]}
    assert sum(row["kind"] == "unexpected_relatives" for row in tables["findings"]) <= 1
    dice = []
    for given in sorted((data / "ixi/derivatives/masks").glob("sub-*/anat/*.nii.gz")):
        ours = tmp_path / given.parts[-3] / "anat" / given.name.replace("desc-brain", "desc-T1wbrain")
        a, b = (volume_of(path).data > 0 for path in (ours, given))
        dice.append(2 * (a & b).sum() / (a.sum() + b.sum()))
    assert len(dice) == 88 and np.median(dice) >= 0.93 and min(dice) >= 0.88
    area = json.loads((tmp_path / "group" / "metrics.json").read_text())["prediction"]["sex"]["auc"]
    scores = {sex: [float(r["score"]) for r in tables["predictions"] if r["labelled"] == sex] for sex in "FM"}
    assert area >= 0.85 and np.mean(scores["M"]) > 0 > np.mean(scores["F"])


@pytest.mark.parametrize("masks", [False, True])
def test_thick_slices(data, tmp_path, masks):
    tables = run(
        data / "clinical", tmp_path, *(["--derivatives", data / "clinical/derivatives/masks"] if masks else [])
    )
    assert {(row["status"], row["mask"]) for row in tables["scans"]} == {("ok", "derivatives" if masks else "atlas")}
    assert [row["predicted"] == "same" for row in tables["pairs"]] == [True] + [False] * 5


def test_a_head_is_its_stripped_self_at_any_resolution(data, tmp_path):
    head = volume_of(data / "volumes/head_T1w.nii.gz")
    versions = [head.masked(volume_of(data / "volumes/head_mask.nii.gz").data > 0), head, isotropic(head, 2.0)]
    for session, volume in enumerate(versions):
        add_scan(tmp_path / "bids", "sub-a", volume, str(session))
    assert [row["predicted"] for row in run(tmp_path / "bids", tmp_path / "out")["pairs"]] == ["same"] * 3


def test_mirror_twins_are_nearest_and_never_the_same(data, tmp_path):
    paths = scans_of(data / "ixi")[:4] + [oasis_scan(data, person) for person in ("0040", "0101", "0220", "0379")]
    for number, path in enumerate(paths):
        volume = volume_of(path)
        add_scan(tmp_path / "bids", f"sub-{number}", path)
        add_scan(tmp_path / "bids", f"sub-{number}m", Volume(volume.data, MIRROR @ volume.affine))
    tables = run(tmp_path / "bids", tmp_path / "out")
    nearest = [row for row in tables["relatives"] if row["rank"] == "1"]
    assert len(nearest) == 16 and all(row["participant_id"][4] == row["candidate"][4] for row in nearest)
    assert not {"same", "identical"} & {row["predicted"] for row in tables["pairs"]}


def test_contrasts_are_verified_against_each_other(data, tmp_path):
    tables = run(data / "contrasts", tmp_path, "--modalities", "T1w", "T2w")
    assert not tables["findings"] and len(tables["pairs"]) == 6
    assert all((row["predicted"] == "same") == (row["labelled"] == "SM") for row in tables["pairs"])
    assert sum(row["distance"] != "n/a" for row in tables["pairs"]) == 2


def test_a_t2w_under_the_wrong_person_is_traced_to_its_owner(data, oasis_out, tmp_path):
    """Among enough scans that not every pair is verified."""
    for person, other in (("07", "19"), ("19", "07")):
        add_scan(tmp_path / "bids", f"sub-{person}", data / f"contrasts/sub-{person}/anat/sub-{person}_T1w.nii.gz")
        add_scan(
            tmp_path / "bids",
            f"sub-{person}",
            data / f"contrasts/sub-{other}/anat/sub-{other}_T2w.nii.gz",
            suffix="T2w",
        )
    tables = run(tmp_path / "bids", tmp_path / "out", "--modalities", "T1w", "T2w", "--pool", f"oasis={oasis_out}")
    names = [f"sub-{person}_ses-1_{suffix}" for person in ("07", "19") for suffix in ("T1w", "T2w")]
    expected = {
        (IDENTITY[2] if a[:6] == b[:6] else IDENTITY[1], a, b) for a, b in combinations(names, 2) if a[-3:] != b[-3:]
    }
    assert {finding[:3] for finding in identity_findings(tables)} == expected


def test_diffusion_scans_flow_through_both_levels(data, tmp_path):
    tables = run(data / "diffusion", tmp_path, "--modalities", "dwi")
    assert not tables["findings"] and all(
        (r["predicted"] == "same") == (r["labelled"] == "SM") for r in tables["pairs"]
    )
    assert [row["labelled"] for row in sorted(tables["pairs"], key=lambda r: float(r["distance"]))[:2]] == ["SM", "SM"]


def test_simulated_families_are_ordered_and_a_wrong_family_id_is_found(data, tmp_path):
    rows = simulate_families(tmp_path / "bids", scans_of(data / "ixi")[30:42])
    rows[1] |= {"family_id": "other", "mother_id": "", "father_id": "", "zygosity": ""}
    write_participants(tmp_path / "bids", rows)
    found = run(tmp_path / "bids", tmp_path / "out")["findings"]
    assert found and all(r["kind"] == "unexpected_relatives" and "sub-0twin2" in r["explanation"] for r in found)
    distance = json.loads((tmp_path / "out/group/metrics.json").read_text())["distance"]
    assert list(np.argsort([distance[label]["mean"] for label in ("SM", "MZ", "FS", "HS", "UR")])) == [0, 1, 2, 3, 4]
