"""Stripped real scans, with true and with wrong ids."""

import json
import shutil
from itertools import combinations

import nibabel as nib
import numpy as np
import pytest

from benchmarks.common import add_scan, table, volume_of
from bids_sift.cli.main import main
from bids_sift.keypoints.volume import Volume
from tests.cli.cohorts import IDENTITY, identity_findings, oasis_scan, run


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
    for person in ("0101", "0111"):  # only a third session tells which of the two was swapped
        (again,) = bids_dir.glob(f"sub-{person}/ses-1/anat/*_rec-mindboggle_T1w.nii.gz")
        add_scan(bids_dir, f"sub-{person}", data / "oasis" / again.relative_to(bids_dir), "3")
        again.unlink()
    turned = nib.load(oasis_scan(data, "0040")).as_reoriented(np.array([[1, -1], [2, 1], [0, 1]]))
    add_scan(bids_dir, "sub-copy", Volume((turned.get_fdata() / 3).astype(np.float32), turned.affine))

    def firsts(person):
        return [f"sub-{person}_ses-{end}_T1w" for end in ("1", "1_rec-mindboggle" if person == "0379" else "3")]

    expected = {("identical_images", "sub-0040_ses-1_T1w", "sub-copy_ses-1_T1w", "n/a")}
    expected |= {("same_person_different_ids", name, *["sub-split_ses-1_T1w"] * 2) for name in firsts("0379")}
    for own, other in (("0101", "0111"), ("0111", "0101")):
        odd = f"sub-{own}_ses-2_T1w"
        expected |= {("different_people_same_id", *sorted([name, odd]), odd) for name in firsts(own)}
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
