"""The repairs of cases on datasets without images, and the manual's script."""

import json
import os
import re
from dataclasses import replace
from pathlib import Path

import pytest

from bids_sift.dataset.passed_over import PassedOver
from bids_sift.files import write_text
from bids_sift.inference.cohort import CohortLabels
from bids_sift.inference.conclusions import review_of, with_unchecked
from bids_sift.intake.sources import FOLDER
from bids_sift.reasons import FILTERED, NO_HEAD, NOT_PROCESSED, NOT_SELECTED
from bids_sift.repair import proposals as planning
from bids_sift.repair.choosing import requests_for
from bids_sift.repair.offers import Offer, Transfer, Way, write_offers
from bids_sift.repair.planning import make_plan
from bids_sift.repair.scan_times import ScanTimes
from bids_sift.repair.tree import Tree
from bids_sift.store.case_tables import write_case_tables
from bids_sift.store.unchecked import unchecked_image
from tests.filing import OUT, Filed, analysed, cohort_of, parse
from tests.repair.judges import at, build, last_journal, read, snapshot
from tests.support import run, table


def planned(root, filed, *more, reason=NO_HEAD):
    """The one case's repair, with the tables in ``out/group`` beside the dataset. Each file holds its first path.

    The images among ``more`` went unchecked for this reason.
    """
    for path in (*(scan.path for scan in filed), *more):
        if not (root / path).exists():
            write_text(root / path, "{}" if path.endswith(".json") else path)
    analysis, cohort, out_dir = analysed(filed), cohort_of(filed, root), root.parent / "out"
    passed = (PassedOver(path[:5], None, path, reason) for path in more if path.endswith(".nii.gz"))
    cohort = replace(cohort, unchecked=[*map(unchecked_image, passed)])
    review, proposer = review_of(analysis), planning.Proposer(cohort, OUT)
    repairs = proposer.repairs(review.cases)
    write_case_tables(out_dir / "group", cohort, analysis, review, repairs)
    write_offers(out_dir, proposer.offers(review.cases, review.cases))
    (repair,) = repairs.values()
    return repair


def case_in(root):
    (row,) = table(root.parent / "out/group/cases.tsv")
    return row["case"]


@pytest.fixture
def root(tmp_path):
    return tmp_path / "bids"


def test_swapped_sessions_move_with_all_their_files_and_that_is_applied_once(root):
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
    assert "nothing shows whose they are: sub-A_ses-3_dwi." in repair.cautions[0]
    assert ScanTimes(Tree(root)).acq_time(a.format("anat/", "T1w.nii.gz")) == "2020-01-02T03:04:05"

    cautions = {row["old_path"]: row["caution"] for row in table(root.parent / "out/group/repairs.tsv")}
    assert "IntendedFor" in cautions[a.format("dwi/", "dwi.nii.gz")] and cautions[a.format("dwi/", "dwi.bval")] == "n/a"

    for code in (0, 65):
        assert run("repair", root, "--moves", root.parent / "out/group/repairs.tsv", "--apply") == code
        assert all((root / new).read_text() == old for old, new in expected.items() if ".nii" in old or ".bv" in old)
        assert (root / a.format("anat/", "T1w.nii.gz")).read_text() == b.format("anat/", "T1w.nii.gz")
    assert not (root / "sub-A/ses-3/dwi").exists()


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
        ("A1a A3a A2b B1b", "sub-A/ses-2/anat/sub-A_ses-2_T1w", "sub-B/ses-2/anat/sub-B_ses-2_T1w"),
        ("A1a A2b B1b B2b", "sub-A/ses-2/anat/sub-A_ses-2_T1w", "sub-B/ses-3/anat/sub-B_ses-3_T1w"),
        ("A1a A3a A2b B-b", "sub-A/ses-2/anat/sub-A_ses-2_T1w", "sub-B/anat/sub-B_run-2_T1w"),
        ("A1a A2a B1a", "sub-B/ses-1/anat/sub-B_ses-1_T1w", "sub-A/ses-3/anat/sub-A_ses-3_T1w"),
        ("A1a A2a A1b:T2w B1b", "sub-A/ses-1/anat/sub-A_ses-1_T2w", "sub-B/ses-1/anat/sub-B_ses-1_T2w"),
    ],
)
def test_a_rename_never_lands_on_a_file_that_stays(root, filed, old, new):
    assert planned(root, parse(filed)).renames == {f"{old}.nii.gz": f"{new}.nii.gz"}


def test_nothing_changes_if_a_file_has_arrived_since_the_run(root, capsys):
    (new,) = planned(root, parse("A1a A3a A2b B1b")).renames.values()
    write_text(root / new, "arrived since")
    before, out_dir = snapshot(root), root.parent / "out"
    assert run("repair", root, "--moves", out_dir / "group/repairs.tsv", "--apply") == 65
    assert "collides" in capsys.readouterr().err
    assert run("repair", root, out_dir, "--case", case_in(root), "--apply") == 65
    assert "has changed since the run, in sub-B" in capsys.readouterr().err and snapshot(root) == before


def test_a_visit_moves_its_mri_only_and_the_plan_names_what_stays(root, capsys):
    others = [at("A/2", end) for end in ("eeg/task-x_eeg.edf", "beh/task-x_beh.tsv", "pet/pet.nii.gz")]
    rows = "filename\nanat/sub-A_ses-2_T1w.nii.gz\neeg/sub-A_ses-2_task-x_eeg.edf\n"
    build(root, {at("A/2", "scans.tsv"): rows, at("A/2", "T1w.json"): {"A": 1}, at("B/2", "beh/task-x_beh.tsv"): None})
    planned(root, parse("A1a A3a A2b B1b"), at("A/2", "dwi/dwi.nii.gz"), *others)
    assert run("repair", root, root.parent / "out", "--case", case_in(root), "--apply") == 0
    assert "stay: sub-A/ses-2/beh, sub-A/ses-2/eeg, sub-A/ses-2/pet." in capsys.readouterr().out
    assert {*last_journal(root)["Moves"].values()} == {at("B/2", "anat/T1w.nii.gz"), at("B/2", "dwi/dwi.nii.gz")}
    assert read(root, at("B/2", "anat/T1w.json")) == {"A": 1}
    assert (root / at("A/2", "scans.tsv")).read_text() == "filename\neeg/sub-A_ses-2_task-x_eeg.edf\n"


@pytest.mark.parametrize("through_table", [False, True])
def test_a_merge_moves_everything_as_a_case_and_as_its_table(root, through_table):
    ds, out_dir = at("B/2", "meg/task-x_meg.ds"), root.parent / "out"
    files = {"participants.tsv": "participant_id\nsub-A\nsub-B\n", f"{ds}/sub-B_ses-2_task-x_meg.res4": None}
    files |= {at(n, "sessions.tsv"): f"session_id\tx\nses-1\t{n}1\nses-2\t{n}2\n" for n in "AB"}
    build(root, files | {at(n, "T1w.json"): {n: 1} for n in "AB"})
    planned(root, parse("A1a A2a B1a"))
    flags = ["--moves", out_dir / "group/repairs.tsv"] if through_table else [out_dir, "--case", case_in(root)]
    assert run("repair", root, *flags, "--apply") == 0
    assert not (root / "sub-B").exists() and (root / "participants.tsv").read_text() == "participant_id\nsub-A\n"
    assert (root / at("A/4", "meg/task-x_meg.ds") / "sub-A_ses-4_task-x_meg.res4").exists()
    assert [row["x"] for row in table(root / at("A", "sessions.tsv"))] == ["A1", "A2", "B1", "B2"]
    assert [read(root, at(f"A/{n}", "anat/T1w.json")) for n in "13"] == [{"A": 1}, {"B": 1}]


def test_an_id_whose_only_scan_was_misfiled_is_not_merged(root):
    people = "participant_id\tage\nsub-A\tn/a\nsub-B\t30\n"
    scan = at("B/1", "anat/T1w.nii.gz")
    tree = Tree(build(root, {"participants.tsv": people, scan: None, at("A/2", "anat/T1w.nii.gz"): None}))
    for merges in (False, True):
        way = Way("", [Transfer([scan], "sub-A", "1", True, merges)])
        offer = Offer("case", "", True, False, [way], {"sub-A": [], "sub-B": [scan]}, {})
        assert ("participants.tsv" in make_plan(tree, requests_for(tree, [(offer, way)])).draft.written) == merges


def test_a_folder_that_cannot_be_read_stops_a_repair_but_no_report(root, monkeypatch, capsys):
    scandir = os.scandir

    def guarded(folder):
        if str(folder).endswith("sub-A/ses-2/dwi"):
            raise PermissionError(13, "Permission denied")
        return scandir(folder)

    monkeypatch.setattr(os, "scandir", guarded)
    assert planned(root, parse("A1a A3a A2b B1b"), at("A/2", "dwi/dwi.nii.gz")).renames
    assert run("repair", root, root.parent / "out", "--case", case_in(root), "--apply") == 65
    assert "dwi: cannot be listed" in capsys.readouterr().err


@pytest.mark.parametrize("reason", [NOT_SELECTED, FILTERED, NOT_PROCESSED])
@pytest.mark.parametrize(
    ("filed", "left_out"),
    [("A-a B-a", "AB"), ("A1a A2a B1a", ["B/2"]), ("A1a A2a B1a", ["A/2"]), ("A1a A3a A2b B1b", ["A/2"])],
)
def test_no_repair_moves_a_scan_that_could_have_been_checked(root, filed, left_out, reason, capsys):
    repair = planned(root, parse(filed), *(at(ids, "anat/FLAIR.nii.gz") for ids in left_out), reason=reason)
    assert not repair.renames and not repair.ways[0].possible and "--modalities all" in repair.ways[0].cautions[0]
    before = snapshot(root)
    assert run("repair", root, root.parent / "out", "--case", f"{case_in(root)}:1", "--apply") == 65
    assert "_FLAIR" in capsys.readouterr().err and snapshot(root) == before


def test_ids_with_unchecked_scans_are_not_called_one_person():
    analysis = analysed(parse("A1a A2a B1a"))
    (before,) = (review := review_of(analysis)).cases
    (case,) = with_unchecked(review, analysis.scans, {"sub-B": ["sub-B_ses-1_FLAIR"]}).cases
    assert case.id == before.id and before.decided and not (case.decided or case.moves)
    assert "are one person" not in case.explanation and "sub-B_ses-1_FLAIR went unchecked" in case.explanation
    assert with_unchecked(review, analysis.scans, {"sub-C": ["sub-C_FLAIR"]}).cases == [before]


def test_a_single_scan_moves_beside_others_that_were_not_checked(root):
    filed = parse("A1a A2a A1b:T2w B1b")
    assert len(planned(root, filed, at("A/1", "anat/FLAIR.nii.gz"), reason=NOT_SELECTED).renames) == 1


def test_a_swap_with_an_only_session_has_no_preferred_way_even_in_the_offers_of_format_1(root, capsys):
    assert not planned(root, parse("A1a A2b B1b")).renames and not table(root.parent / "out/group/repairs.tsv")
    path = root.parent / "out/group/remedies.json"
    (offer,) = json.loads(path.read_text())["Cases"]
    for version, decided in ((2, False), (1, True)):
        stored = offer | {"decided": decided, "ways": offer["ways"][:2]}
        path.write_text(json.dumps({"FormatVersion": version, "Cases": [stored]}))
        assert run("repair", root, root.parent / "out", "--case", case_in(root), "--apply") == 65
        assert "no way is preferred" in capsys.readouterr().err
    assert run("repair", root, root.parent / "out", "--case", f"{case_in(root)}:2", "--apply") == 0


def test_the_user_picks_one_of_two_explanations(root, tmp_path, capsys):
    planned(root, parse("A1a A2b"))
    out_dir, case = root.parent / "out", case_in(root)
    assert run("repair", root, out_dir) == 0 and f"--case {case}:2  Set aside" in capsys.readouterr().out
    assert run("repair", root, out_dir, "--apply") == 64
    for word, message in ((case, "choose by your records"), (f"{case}:3", "no way 3"), ("swap-0", "no case swap-0")):
        assert run("repair", root, out_dir, "--case", word, "--apply") == 65 and message in capsys.readouterr().err
    write_text(reviewed := tmp_path / "reviewed.csv", f"Case;Decision;Choice\n{case};Repair;2.0\nswap-0;repair;\n")
    set_aside = []
    for flags in (["--case", f"{case}:1"], ["--reviewed", reviewed]):
        assert run("repair", root, out_dir, *flags, "--apply") == 0
        set_aside += last_journal(root)["Moves"].values()
        assert run("repair", root, out_dir, *flags, "--apply") == 65 and "applied already" in capsys.readouterr().err
        assert run("repair", root, "--undo") == 0
    assert sorted(set_aside) == [f"sourcedata/set_aside/{at(ids, 'anat/T1w.nii.gz')}" for ids in ("A/1", "A/2")]


def test_the_outputs_of_check_are_refused(root, tmp_path, capsys):
    write_text(tmp_path / "out/sub-1" / FOLDER / "x", "")
    assert run("repair", build(root, {}), tmp_path / "out") == 64 and "bids_sift check" in capsys.readouterr().err
    assert run("repair", root, tmp_path) == 66 and "run the group level" in capsys.readouterr().err


def test_nothing_is_proposed_for_pooled_or_changed_scans(root, monkeypatch):
    filed = parse("A1a A3a A2b B1b")
    (repair,) = planning.Proposer(cohort_of(filed), OUT / "other").repairs(review_of(analysed(filed)).cases).values()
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
    (script,) = re.findall(
        r"(?s)```python\n(.*?)```", (Path(__file__).parents[2] / "docs/repairs.md").read_text("utf-8")
    )
    exec(script, {})
    folds = capsys.readouterr().out.splitlines()
    assert {"['sub-A', 'train:sub-G']", "['sub-B', 'sub-C']"} < set(folds)
