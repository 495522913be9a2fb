"""From a case to a clean rerun: in a simulated dataset, and in the mishaps that are built from real scans."""

import os

import pytest

from bids_sift.files import read_json, write_json, write_text
from bids_sift.stages import participant
from tests.repair.judges import assert_same_facts, at, facts, last_journal, move, snapshot, validator_errors
from tests.support import finished, run, run_here, scan_path, sidecar_path, table

BOTH = "participant", "group", "--modalities", "all", "--checks", "identity"


def forbid_processing(monkeypatch):
    monkeypatch.setattr(participant, "_process", lambda todo, *_: pytest.fail(f"processed again: {todo[0].name}"))


@pytest.mark.parametrize("fetched", [True, False])
def test_outputs_follow_a_swap_job_by_job_and_also_without_the_content(tmp_path, monkeypatch, fetched):
    bids_dir, out_dir = finished(tmp_path, ["02", "03"])
    keypoints = {label: sidecar_path(out_dir, label).with_suffix(".npz") for label in ("02", "03")}
    before = [path.read_bytes() for path in keypoints.values()]
    for label in () if fetched else keypoints:
        scan_path(bids_dir, label).unlink()
        scan_path(bids_dir, label).symlink_to(f"../../../.git/annex/objects/{label}")
    forbid_processing(monkeypatch)
    assert move(bids_dir, ("sub-02", "sub-03"), ("sub-03", "sub-02")) == 0
    for labels in [["02"], ["03"]] if fetched else [["02", "03"]]:
        assert run_here(bids_dir, out_dir, "participant", "--participant-label", *labels) == 0
    assert [path.read_bytes() for path in keypoints.values()] == before[::-1]


@pytest.mark.parametrize(
    ("name", "caution"),
    [
        ("inherited_gradients", "sub-02_dwi.bvec"),
        ("run_beside_unnumbered", "which is not its own"),
        ("misfiled_run_with_norf", "sub-02_task-oneback_bold.json"),
        ("session_with_meg", ""),
        ("annexed_merge", "dangles"),
        ("subject_subdatasets", "crosses repositories"),
    ],
)
def test_a_mishap_ends_in_a_valid_dataset_with_all_its_facts(mishaps, tmp_path, monkeypatch, capsys, name, caution):
    root, out_dir = tmp_path / "bids", tmp_path / "out"
    getattr(mishaps, name)(root)
    if name == "misfiled_run_with_norf":  # the images also fit a swap of the two T1w
        write_text(root / "participants.tsv", "participant_id\tsex\nsub-01\tF\nsub-02\tM\n")
        write_json(root / at("02", "anat/T1w.json"), {"PatientSex": "M"})
        inherited = root / "sub-02/sub-02_task-oneback_bold.json"
        write_json(inherited, read_json(inherited) | {"PatientSex": "F"})
    assert run_here(root, out_dir, *BOTH) == 0
    (case,), rows = table(out_dir / "group/cases.tsv"), table(out_dir / "group/repairs.tsv")
    assert any(caution in row["caution"] for row in rows)
    before, known, errors = snapshot(root), facts(root), validator_errors(root)
    images = {path.relative_to(root).as_posix(): path.read_bytes() for path in root.glob("sub-*/**/sub-*.nii.gz")}

    assert run("repair", root, out_dir, "--case", case["case"], "--apply") == 0
    assert_same_facts(known, root)
    assert not validator_errors(root) - errors
    moves, after = last_journal(root)["Moves"], snapshot(root)
    assert all((root / moves.get(path, path)).read_bytes() == images[path] for path in images)
    assert all(after[path] == own for path, own in before.items() if ".git" in path or "/meg" in path or "/eeg" in path)
    if name == "session_with_meg":
        assert "stay: sub-02/ses-3/beh, sub-02/ses-3/eeg, sub-02/ses-3/meg." in capsys.readouterr().out
    if name == "run_beside_unnumbered":
        assert all(os.path.lexists(root / at("01", f"func/task-oneback_run-{n}_events.tsv")) for n in (1, 2))

    forbid_processing(monkeypatch)
    assert run_here(root, out_dir, *BOTH, "--fail-on-findings") == 0
    assert run("repair", root, "--undo") == 0 and snapshot(root) == before
