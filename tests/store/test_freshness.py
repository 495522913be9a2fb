"""Stored outputs against the dataset. Only names matter here, so the images are empty and have all failed."""

import json
import os

import pytest

from bids_sift.dataset.discovery import discover
from bids_sift.dataset.sources import Selection
from bids_sift.stages.participant import ParticipantOutcome
from bids_sift.store.freshness import pair_with_dataset, still_standing, survey_of, why_left_out
from bids_sift.store.origins import Origin, selected_stored_scans
from bids_sift.store.scan_outputs import write_failure
from bids_sift.store.stored_scans import files_of
from tests.dataset.test_discovery import PREPROC, T1, touch

RAW = "sub-01/ses-1/anat/sub-01_ses-1_part-mag_T1w.nii"
OTHER = T1.replace("01", "02")


def store(root, *derivatives):
    for source in discover(root, Selection(), derivatives).sources:
        write_failure(source, files := files_of(source, root / "out"), "is empty")
    return Origin(root / "out", "", root), files


def left(origin, selection=Selection(modalities=())):  # noqa: B008 (frozen)
    stored_scans = selected_stored_scans(origin, selection)
    names = [stored.scan.name for stored in stored_scans]
    return [names[number] for number in still_standing(stored_scans, why_left_out(stored_scans, origin.bids_dir), [])]


def survey(bids_dir, out_dir, stored_scans, selection, prefix=""):
    unprocessed = pair_with_dataset(bids_dir, stored_scans, selection).unprocessed
    return survey_of(unprocessed, [], (stored.scan.contrast for stored in stored_scans), selection, prefix)


def unchecked_scans(*given):
    return survey(*given)[0]


def stale_outputs(*given):
    return survey(*given)[1]


def test_scans_without_outputs_are_listed_and_only_expected_ones_are_a_gap(tmp_path):
    origin, _ = store(touch(tmp_path, T1))
    touch(tmp_path, OTHER, "sub-01/func/sub-01_task-a_bold.nii", "sub-01/func/sub-01_task-a_part-phase_bold.nii")
    given = tmp_path, origin.out_dir, selected_stored_scans(origin, Selection())
    scans = unchecked_scans(*given, Selection(modalities=()), "old:")
    assert [(scan.name, scan.participant, scan.contrast) for scan in scans] == [
        ("old:sub-01_task-a_bold", "old:sub-01", "bold"),
        ("old:sub-02_T1w", "old:sub-02", "T1w"),
    ]
    assert len(unchecked_scans(*given, Selection(("01", "77")))) == 1
    assert "unchecked: sub-02_T1w." in stale_outputs(*given, Selection(modalities=("T1w",)))[0]
    assert "unchecked: sub-01_task-a_bold, sub-02_T1w." in stale_outputs(*given, Selection(modalities=()))[0]
    assert unchecked_scans(tmp_path / "gone", *given[1:], Selection()) == []


def test_the_participant_level_says_what_went_unchecked():
    line = ParticipantOutcome([], 0, ("dwi", "bold", "bold")).summary()[-1]
    assert "3 other scans went unchecked (2 bold, 1 dwi)" in line and "--modalities all" in line


@pytest.mark.parametrize("released", [False, True])
@pytest.mark.parametrize("section", [{"part": "mag"}, {"session": "1", "desc": None}, {"extension": ".nii"}])
def test_filters_apply_to_the_raw_scan_behind_a_preprocessed_image(tmp_path, section, released):
    origin, files = store(touch(tmp_path, RAW), touch(tmp_path / "prep", PREPROC))
    if released:
        stored = json.loads(files.failure.read_text())
        files.failure.write_text(json.dumps({key: value for key, value in stored.items() if key != "RawSource"}))
    (path := tmp_path / "filter.json").write_text(json.dumps({"t1w": section}))
    assert left(origin, Selection(filter_file=path)) == ["sub-01_desc-preproc_T1w"]
    assert not unchecked_scans(tmp_path, origin.out_dir, selected_stored_scans(origin, Selection()), Selection())
    path.write_text(json.dumps({"t1w": {"session": "2"} if released else {"part": None}}))
    assert not left(origin, Selection(filter_file=path))


def test_the_group_level_takes_nipoppys_name_for_no_session(tmp_path):
    origin, _ = store(touch(tmp_path, RAW, OTHER))
    assert left(origin, Selection(sessions=("unnamed",))) == ["sub-02_T1w"]


def test_outputs_count_once_and_only_while_their_raw_scan_does(tmp_path):
    store(touch(tmp_path, RAW, OTHER))
    for path in tmp_path.glob("out/**/*.json"):
        os.utime(path, (0, 0))
    origin, _ = store(tmp_path, touch(tmp_path / "prep", PREPROC))
    assert left(origin) == ["sub-01_desc-preproc_T1w", "sub-02_T1w"]
    (tmp_path / RAW).unlink()
    assert left(origin) == ["sub-02_T1w"]
    (touch(tmp_path, RAW) / ".bidsignore").write_text("sub-02")
    assert left(origin) == ["sub-01_desc-preproc_T1w"]
