"""A run loses none of a user's files, mixes no datasets, and shows its outputs to nobody who cannot see the scans."""

import json
import os
import shutil
import stat

import pytest

from bids_sift.dataset.discovery import discover
from bids_sift.dataset.sources import Discovery, Selection
from bids_sift.files import write_json, write_text
from bids_sift.interfaces.scan import StartOutputs
from bids_sift.permissions import Readers, readers_of
from bids_sift.store import ownership
from bids_sift.store.derivatives import describe_dataset, linked_dataset
from tests.release.holdings import unpacked
from tests.support import dataset, finished, finished_pair, reference, run, run_here, scan_path, sidecar_path, table

IDENTITY = "group", "--checks", "identity"


def content(folder):
    return {path: path.read_bytes() for path in ownership.files_below(folder)}


def unrecognised(out):
    names = (path.name for path in out.glob("sub-*/"))
    known = {*ownership.shared_files(out), *(path for name in names for path in ownership.participant_files(out, name))}
    return set(ownership.files_below(out)) - known


def test_every_output_of_this_release_and_the_last_is_recognised(tmp_path):
    unpacked(tmp_path)
    assert not unrecognised(reference()) | unrecognised(tmp_path / "study/out") | unrecognised(tmp_path / "sets/out")


def test_other_peoples_files_lie_untouched_beside_ours(tmp_path):
    bids, out = finished(tmp_path, ["02", "03"])
    names = ["group/figures/mine.png", "group/figures/T1w_mine.png", "group/notes.tsv", "logs/job.log", "sub-07.html"]
    names += ["group/index/my-notes/a.txt", "group/index/verified-by-me.npz", "group/index/cohort/mine.npz"]
    names += ["sub-02/ses-1/anat/sub-02_ses-1_from-T1w_to-fsnative_mode-image_xfm.txt", "sub-02/qc_finished.txt"]
    for name in names:
        write_text(out / name, "mine")
    scan_path(bids, "02").write_bytes(b"no image")
    shutil.copytree(reference().with_name("bids") / "sub-04", bids / "sub-04")
    shutil.copytree(reference() / "sub-04", out / "sub-04")
    assert run_here(bids, out, "participant", "group") == 65
    assert {(out / name).read_text() for name in names} == {"mine"}


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("group.html", "<title>My group</title>"),
        ("group/scans.tsv", "filename\tacq_time\n"),
        ("group/people.json", '{"participant_id": {"Description": "mine"}}'),
        ("group/metrics.json", "{}"),
        ("group/figures/T1w_matrix.png", "mine"),
        ("group", "mine"),
        ("sub-02.html", "<title>fMRIPrep</title>"),
        ("sub-03/ses-1/anat/sub-03_ses-1_desc-T1wbrain_mask.nii.gz", "mine"),
        ("dataset_description.json", '{"Name": "mine",'),
        ("dataset_description.json", "{}"),
    ],
)
def test_a_needed_name_that_is_somebody_elses_is_refused_before_anything_is_written(tmp_path, capsys, name, text):
    write_text(tmp_path / name, text)
    assert run_here(finished_pair()[0], tmp_path, "participant", "group") == 64
    assert content(tmp_path) == {tmp_path / name: text.encode()} and name in capsys.readouterr().err


def test_check_refuses_such_a_name_too_and_so_does_a_folder_that_is_ours_otherwise(tmp_path):
    bids, out = finished(tmp_path, ["02", "03"])
    for folder in (out, tmp_path / "checked"):
        write_text(folder / "group/cases.tsv", "id\tdiagnosis\n")
    assert run_here(bids, out, "participant") == 0 and run_here(bids, out, "group") == 64
    assert run("check", bids / "sub-02", bids / "sub-03", "--output", tmp_path / "checked") == 64
    assert len(content(tmp_path / "checked")) == 1


def test_extract_and_register_replace_only_what_they_wrote(tmp_path, capsys):
    first, second = (scan_path(reference().with_name("bids"), "01", session) for session in "12")
    keys = [sidecar_path(reference(), "01", session).with_suffix(".npz") for session in "12"]
    other = shutil.copy(second, tmp_path / "other.nii.gz")
    for name in ("mine.txt", "mine.png", "mine.npz", "mine.key"):
        write_text(tmp_path / name, "mine")
    before, new = content(tmp_path), tmp_path / "new.txt"
    for options in (
        [other],
        [tmp_path / "mine.txt"],
        [new, "--resampled", other],
        [new, "--plot", tmp_path / "mine.png"],
    ):
        assert run("register", first, second, "-o", *options) == 64
    assert run("extract", first, tmp_path / "mine.npz") == run("extract", first, tmp_path / "mine.key") == 64
    assert content(tmp_path) == before and "choose another name" in capsys.readouterr().err
    for picture in ("a.png", "a.png", "a.jpg", "a.jpg"):
        assert run("register", *keys, "-o", new, "--plot", tmp_path / picture) == 0


def test_the_demo_leaves_a_real_studys_outputs_alone(tmp_path):
    shutil.copytree(finished_pair()[1], tmp_path / "out")
    before = content(tmp_path)
    assert run("demo", tmp_path) == 73 and content(tmp_path) == before


def study(folder, scans, name="simulated"):
    """A dataset that has, under each label, the scan of somebody in the simulated one."""
    write_json(folder / "dataset_description.json", {"Name": name, "BIDSVersion": "1.10.0"})
    for label, person in scans.items():
        scan_path(folder, label).parent.mkdir(parents=True)
        shutil.copy(scan_path(reference().with_name("bids"), person), scan_path(folder, label))
    return folder


@pytest.mark.parametrize(
    ("scans", "name", "in_place"),
    [
        ({"02": "05", "07": "07"}, "simulated", False),
        ({"02": "03", "03": "02"}, "simulated", False),
        ({"07": "07", "08": "08"}, "simulated", False),
        ({"02": "02", "03": "05"}, "simulated", False),
        ({"02": "05", "07": "07"}, "simulated", True),
        ({"02": "05", "03": "06"}, "another", True),
        ({"07": "07", "08": "08"}, "another", True),
    ],
)
def test_another_dataset_is_refused_at_both_levels(tmp_path, capsys, scans, name, in_place):
    bids, out = finished(tmp_path, ["02", "03"])
    if in_place:
        shutil.rmtree(bids)
    other, before = study(bids if in_place else tmp_path / "other", scans, name), content(out)
    assert run_here(other, out, "participant") == run_here(other, out, "group") == 64
    assert content(out) == before and "outputs of another dataset" in capsys.readouterr().err


def test_a_workflow_of_ones_own_refuses_another_dataset_and_follows_a_moved_one(tmp_path):
    bids, out = finished(tmp_path, ["02", "03"])

    def start(root):
        discovery = discover(root, Selection())
        describe_dataset(out, discovery.links)
        StartOutputs(discovery=Discovery(discovery.sources), out_dir=out).run(cwd=tmp_path)

    start(moved := bids.rename(tmp_path / "moved"))
    assert linked_dataset(out, "raw").samefile(moved)
    before = content(out)
    with pytest.raises(RuntimeError, match="outputs of another dataset"):
        start(study(tmp_path / "other", {"02": "05", "03": "06"}, "simulated"))
    assert content(out) == before


def test_a_dataset_that_was_moved_and_renamed_goes_on_as_do_jobs_that_see_a_part_of_it(tmp_path, capsys):
    bids, out = finished(tmp_path, ["02", "03"])
    assert run_here(dataset(tmp_path / "job", ["04"]), out, "participant", "--participant-label", "04") == 0
    shutil.copytree(tmp_path / "job/sub-04", bids / "sub-04")
    moved = bids.rename(tmp_path / "moved")
    write_json(moved / "dataset_description.json", {"Name": "Renamed", "BIDSVersion": "1.10.0"})
    assert run_here(moved, out, *IDENTITY, "--fail-on-findings") == 0
    assert json.loads((out / "dataset_description.json").read_text())["DatasetLinks"]["raw"] == "../moved"
    assert run_here(moved, out, "participant") == 0 and "3 scans skipped" in capsys.readouterr().out


def test_a_replaced_scan_bars_the_all_clear_though_its_outputs_are_newer(tmp_path, capsys):
    bids, out = finished(tmp_path, ["02", "03"])
    shutil.copy(scan_path(reference().with_name("bids"), "05"), scan_path(bids, "02"))
    os.utime(scan_path(bids, "02"), (0, 0))
    copy = shutil.copytree(out, tmp_path / "copy", copy_function=shutil.copyfile)
    assert run_here(bids, copy, *IDENTITY, "--fail-on-findings") == 4
    said = capsys.readouterr().out
    assert "changed since the participant level" in said and "No problems" not in said


def test_decisions_hold_in_a_pool_and_a_plain_run_leaves_nothing_of_one(tmp_path):
    bids, out, reviewed = (unpacked(tmp_path / "a") / "study" / name for name in ("bids", "out", "reviewed.tsv"))
    mine, accepted = shutil.copytree(finished_pair()[1], tmp_path / "mine"), "enrolled-twice-2b79535c17"

    def decided(folder):
        return [(row["case"], row["decision"]) for row in table(folder / "group/cases.tsv") if "twice" in row["case"]]

    for label in ("02", "03"):  # the same simulated people
        shutil.rmtree(mine / f"sub-{label}")
    for label in ("07", "08"):
        shutil.copytree(reference() / f"sub-{label}", mine / f"sub-{label}")
    for pools in ([f"other={mine}"], [f"other={mine}", f"own={out}"]):
        assert run_here(bids, out, *IDENTITY, "--reviewed", reviewed, "--pool", *pools) == 0
        assert decided(out) == [(accepted, "accepted")]
    assert run_here(tmp_path / "none", mine, *IDENTITY, "--pool", f"study={out}") == 0
    assert [decision for _, decision in decided(mine)] == ["accepted"]
    assert run_here(tmp_path / "none", mine, *IDENTITY, "--pool", f"sets={tmp_path / 'a/sets/out'}") == 0
    assert (mine / "group/leave_out.tsv").exists()
    assert run_here(tmp_path / "none", mine, *IDENTITY) == 0 and not list(mine.glob("group/leave_out.*"))


def close(folder, files=0o640, folders=0o750):
    for path in (folder, *folder.rglob("*")):
        path.chmod(folders if path.is_dir() else files)


def open_to(folder, bits):
    return [path.name for path in (folder, *folder.rglob("*")) if path.stat().st_mode & bits]


@pytest.mark.parametrize(("files", "folders", "bits"), [(0o640, 0o750, 0o007), (0o600, 0o755, 0o077)])
def test_new_outputs_and_those_of_earlier_runs_are_as_closed_as_the_dataset(tmp_path, files, folders, bits):
    bids, out = finished(tmp_path, ["02", "03"])
    shutil.rmtree(out / "sub-03")
    close(bids, files, folders)
    assert run_here(bids, out, "participant", "group") == 0
    assert open_to(out, bits) == [] and bool(open_to(out, stat.S_IRGRP)) == (files == 0o640)


@pytest.mark.parametrize("level", [("participant",), IDENTITY])
def test_either_level_narrows_the_folder_of_an_earlier_release_and_nobody_elses_file(tmp_path, level):
    bids, out = unpacked(tmp_path) / "study/bids", tmp_path / "study/out"
    write_text(out / "job.log", "mine")
    close(out, 0o644, 0o755)
    bids.chmod(0o750)
    assert run_here(bids, out, *level) == 0
    assert open_to(out, 0o007) == ["out", "job.log"]


def test_one_closed_scan_closes_its_participant_and_the_group_also_where_the_dataset_is_not_at_hand(tmp_path):
    bids, out = finished(tmp_path, ["02", "03"])
    close(bids, 0o644, 0o755)
    close(out, 0o644, 0o755)
    scan_path(bids, "02").chmod(0o640)
    assert run_here(bids, out, "participant") == 0 and run_here(tmp_path / "none", out, *IDENTITY) == 0
    assert {name[:6] for name in open_to(out, 0o007)} == {"sub-03", "ses-1", "anat", "figure"}
    assert not open_to(out / "group", 0o007) and not open_to(out / "sub-02", 0o007)


def test_check_is_as_closed_as_its_images(tmp_path):
    sets = unpacked(tmp_path) / "sets"
    close(sets / "test")
    assert run("check", sets / "train", sets / "test", "--output", sets / "out", "--nprocs", 1) == 0
    assert open_to(sets / "out", 0o007) == []


def test_only_the_group_of_the_inputs_keeps_its_access(tmp_path):
    write_text(scan := tmp_path / "project/data/scan", "")
    write_text(output := tmp_path / "out/result", "")
    close(tmp_path / "project", 0o644, 0o755)
    assert readers_of([scan], output) == Readers()
    (tmp_path / "project").chmod(0o750)
    (tmp_path / "link").symlink_to(scan)
    group = scan.stat().st_gid
    assert readers_of([scan], output) == readers_of([tmp_path / "link"], output) == Readers(False, group)
    assert readers_of([scan], tmp_path / "project/out") == Readers()
    assert Readers(False, group) & Readers(False, group + 1) == Readers(False)
    output.chmod(0o644)
    Readers(False, group + 54321).narrow(output)  # only the superuser may give any group
    assert (stat.S_IMODE(output.stat().st_mode), output.stat().st_gid) in ((0o640, group + 54321), (0o600, group))
