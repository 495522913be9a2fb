"""The proposed renames on datasets of empty files, and the manual's scripts."""

import json
from dataclasses import replace

import pytest

from bids_sift.files import write_text
from bids_sift.inference.cohort import CohortLabels
from bids_sift.inference.conclusions import review_of
from bids_sift.store import repairs as planning
from bids_sift.store.case_tables import write_case_tables
from bids_sift.store.raw_files import Mention, RawFiles
from tests import manual
from tests.filing import OUT, Filed, analysed, cohort_of, parse


def planned(root, filed, *more):
    """The one case's repair, with the tables in ``out/group`` beside the dataset. Each file holds its first path."""
    for path in (*(scan.path for scan in filed), *more):
        if not (root / path).exists():
            write_text(root / path, path)
    analysis, cohort = analysed(filed), cohort_of(filed, root)
    review = review_of(analysis)
    repairs = planning.plan_repairs(review.cases, cohort, OUT)
    write_case_tables(root.parent / "out/group", cohort, analysis, review, repairs)
    (repair,) = repairs.values()
    return repair


def contents(root):
    return {path.relative_to(root).as_posix(): path.read_text() for path in root.rglob("*") if path.is_file()}


@pytest.fixture
def root(tmp_path):
    return tmp_path / "bids"


def test_swapped_sessions_move_with_all_their_files_and_the_manual_applies_that_once(root):
    a, b = "sub-A/ses-3/{}sub-A_ses-3_{}", "sub-B/ses-2/{}sub-B_ses-2_{}"
    own = [("anat/", "T1w.json"), ("dwi/", "dwi.nii.gz"), ("dwi/", "dwi.bval"), ("dwi/", "dwi.bvec"), ("", "scans.tsv")]
    field_map = a.format("fmap/", "dir-AP_epi.json")
    intended = ["ses-3/dwi/sub-A_ses-3_dwi.nii.gz", "bids::sub-A/ses-3/anat/sub-A_ses-3_T1w.nii.gz"]
    write_text(root / field_map, json.dumps({"IntendedFor": intended}))
    write_text(
        root / a.format("", "scans.tsv"), "filename\tacq_time\nanat/sub-A_ses-3_T1w.nii.gz\t2020-01-02T03:04:05\n"
    )
    repair = planned(root, parse("A1a A2a A3b B1b B2a"), *(a.format(*file) for file in own), "sub-A/sub-A_sessions.tsv")
    expected = {
        a.format(*file): b.format(*file) for file in [*own, ("anat/", "T1w.nii.gz"), ("fmap/", "dir-AP_epi.json")]
    }
    assert repair.renames == expected | {b.format("anat/", "T1w.nii.gz"): a.format("anat/", "T1w.nii.gz")}
    assert repair.mentions == [
        Mention(a.format("", "scans.tsv"), "filename", "anat/sub-A_ses-3_T1w.nii.gz"),
        *(Mention(field_map, "IntendedFor", entry) for entry in intended),
    ]
    assert "sub-A_ses-3_dwi. Check them first with --modalities all" in repair.cautions[0]
    assert RawFiles(root).acq_time(a.format("anat/", "T1w.nii.gz")) == "2020-01-02T03:04:05"

    before, table = contents(root), root.parent / "out/group/repairs.tsv"
    for code in (0, 1):
        assert manual.apply_repairs(root, table).returncode == code
        assert contents(root) == {repair.renames.get(path, path): text for path, text in before.items()}
    assert not (root / ".repairs").exists() and not (root / "sub-A/ses-3/dwi").exists()


def test_one_run_takes_its_own_files_only_and_a_free_number(root):
    def bold(name, shows, run):
        return Filed(name, None, shows, "bold", entities=f"task-x_run-{run}")

    filed = [*parse("A-a"), bold("sub-A", "b", "01"), bold("sub-A", "a", "02"), *parse("B-b"), bold("sub-B", "b", "01")]
    going = ["bold.json", "events.tsv", "recording-pulse_physio.tsv.gz", "part-phase_bold.nii.gz"]
    old, staying = "sub-A/func/sub-A_task-x_run-01_", "sub-A/func/sub-A_task-x_run-02_events.tsv"
    repair = planned(root, filed, staying, *(old + end for end in going))
    assert repair.renames == {old + end: f"sub-B/func/sub-B_task-x_run-02_{end}" for end in [*going, "bold.nii.gz"]}


@pytest.mark.parametrize(
    ("filed", "old", "new"),
    [
        ("A1a A2b B1b", "sub-A/ses-2/anat/sub-A_ses-2_T1w", "sub-B/ses-2/anat/sub-B_ses-2_T1w"),
        ("A1a A2b B1b B2b", "sub-A/ses-2/anat/sub-A_ses-2_T1w", "sub-B/ses-3/anat/sub-B_ses-3_T1w"),
        ("A1a A2b B-b", "sub-A/ses-2/anat/sub-A_ses-2_T1w", "sub-B/anat/sub-B_run-2_T1w"),
        ("A1a A2a B1a", "sub-B/ses-1/anat/sub-B_ses-1_T1w", "sub-A/ses-3/anat/sub-A_ses-3_T1w"),
        ("A1a A1b:T2w B1b", "sub-A/ses-1/anat/sub-A_ses-1_T2w", "sub-B/ses-1/anat/sub-B_ses-1_T2w"),
    ],
)
def test_a_rename_never_lands_on_a_file_that_stays(root, filed, old, new):
    assert planned(root, parse(filed)).renames == {f"{old}.nii.gz": f"{new}.nii.gz"}


def test_the_manual_changes_nothing_if_a_file_would_be_overwritten(root):
    (new,) = planned(root, parse("A1a A2b B1b")).renames.values()
    write_text(root / new, "arrived since")
    before, done = contents(root), manual.apply_repairs(root, root.parent / "out/group/repairs.tsv")
    assert done.returncode == 1 and "would be overwritten" in done.stderr and contents(root) == before


def test_nothing_is_proposed_for_pooled_or_changed_scans(root, monkeypatch):
    filed = parse("A1a A2b B1b")
    (repair,) = planning.plan_repairs(review_of(analysed(filed)).cases, cohort_of(filed), OUT / "other").values()
    assert not repair.renames and "pooled" in repair.cautions[0]
    monkeypatch.setattr(planning, "has_changed", lambda *_: True)
    repair = planned(root, filed)
    assert not repair.renames and "has changed" in repair.cautions[0]


def test_the_manual_splits_people_without_leakage(tmp_path, monkeypatch, capsys):
    filed = parse("A1a B1b C1c D1d E1e F1f G1a")
    analysis = analysed(filed, labels=CohortLabels(families={"sub-B": "x", "sub-C": "x"}))
    scans = [*analysis.scans[:-1], replace(analysis.scans[-1], participant="train:sub-G")]
    write_case_tables(tmp_path / "out/group", cohort_of(filed), replace(analysis, scans=scans), review_of(analysis), {})
    monkeypatch.chdir(tmp_path)
    exec(manual.FOLDS + manual.LEAKS, {})
    *folds, leaked = capsys.readouterr().out.splitlines()
    assert {"['sub-A', 'train:sub-G']", "['sub-B', 'sub-C']"} < set(folds) and leaked == "['sub-A']"
