"""Thick slices, mirror images, other contrasts and simulated families, all from real scans."""

import json

import numpy as np
import pytest

from benchmarks.common import add_scan, scans_of, volume_of
from benchmarks.simulated import simulate_families, write_participants
from bids_sift.keypoints.volume import Volume, isotropic
from bids_sift.similarity.edges.comparison import MIRROR
from tests.cli.cohorts import oasis_scan, run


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
