"""``--moves`` on small datasets: what follows a file, and what is refused. Each repair is also undone."""

import json
import os

import pytest

from tests.repair.judges import at, build, facts, last_journal, move, read, repaired, snapshot
from tests.support import run

T1W, BOLD = "anat/T1w.nii.gz", "func/task-x_bold.nii.gz"


@pytest.fixture
def root(tmp_path):
    return tmp_path / "bids"


def files_in(folder):
    return sorted(path.name for path in folder.iterdir())


def test_a_run_takes_its_companions_and_what_it_inherited(root):
    going = ["bold.nii.gz", "events.tsv", "noRF.nii.gz", "part-phase_bold.nii.gz", "recording-a_physio.tsv.gz"]
    files = {at("02", f"func/task-x_{end}"): None for end in going} | {
        "task-x_bold.json": {"TaskName": "x", "EchoTime": 1},
        at("02", "task-x_bold.json"): {"EchoTime": 2},
        at("02", "task-x_physio.json"): {"Columns": ["cardiac"]},
        at("02", "func/task-y_bold.nii.gz"): None,
        at("01", T1W): None,
    }
    with repaired(root, files, (at("02", BOLD), at("01", BOLD))):
        assert {*files_in(root / "sub-01/func")} >= {f"sub-01_task-x_{end}" for end in going}
        assert read(root, at("01", "func/task-x_bold.json")) == {"EchoTime": 2}
        assert files_in(root / "sub-02") == ["func"] and len(files_in(root / "sub-02/func")) == 1


def test_gradients_and_derived_maps_follow_a_diffusion_scan(root):
    files = {at(n, f"dwi.{end}"): None for n in ("01", "02") for end in ("bval", "bvec")}
    files |= {at(ids, "dwi/dwi.nii.gz"): None for ids in ("01/1", "02/1", "02/2")}
    files |= {at("02/2", f"dwi/{kind}.nii.gz"): None for kind in ("ADC", "FA", "trace", "S0map")}
    with repaired(root, files, (at("02/2", "dwi/dwi.nii.gz"), "sub-01/ses-2")):
        assert (root / at("01/2", "dwi/dwi.bvec")).read_text() == at("02", "dwi.bvec")
        assert not (root / "sub-02/ses-2").exists() and len(files_in(root / "sub-01/ses-2/dwi")) == 7


@pytest.mark.parametrize("name", ["task-x_run-2", "task-x_acq-b"])
def test_a_run_that_another_would_inherit_from_gets_a_number(root, name):
    files = {at(n, f"func/task-x_{end}"): None for n in ("01", "02") for end in ("bold.nii.gz", "events.tsv")}
    files |= {at("01", "func/task-x_bold.json"): {"A": 1, "Phase": "j-"}, at("02", "func/task-x_bold.json"): {"A": 2}}
    files |= {at("01", "scans.tsv"): "filename\nfunc/sub-01_task-x_bold.nii.gz\n"}
    with repaired(root, files, (at("02", BOLD), at("01", f"func/{name}_bold.nii.gz"))):
        assert (root / at("01", "func/task-x_run-1_bold.nii.gz")).read_text() == at("01", BOLD)
        assert (root / at("01", "scans.tsv")).read_text() == "filename\nfunc/sub-01_task-x_run-1_bold.nii.gz\n"


@pytest.mark.parametrize("general", [at("01", "task-x_bold.json"), "ses-2_task-x_bold.json"])
def test_what_would_newly_apply_is_written_out_for_its_own_scans(root, general):
    files = {at(ids, BOLD): None for ids in ("01/1", "02/1", "03/2")}
    files |= {general: {"Phase": "j"}, at("01", "task-x_events.tsv"): None, at("02/1", T1W): None}
    with repaired(root, files, (at("02/1", BOLD), at("01/2", BOLD))):
        assert not (root / general).exists() and files_in(root / "sub-01/ses-2/func") == [at("01/2", BOLD)[18:]]


def test_rows_go_with_all_their_columns_and_tables_keep_their_form(root):
    rows = 'filename\tnote\r\nanat/sub-01_ses-1_T1w.nii.gz\t"Mü\tller"\r\nanat/sub-01_ses-1_T2w.nii.gz\t007\r\n\r\n'
    files = {at("01/1", T1W): None, at("01/1", "anat/T2w.nii.gz"): None, at("02/1", BOLD): None}
    files |= {at("01/1", "scans.tsv"): rows.encode("cp1252"), at("01/1", "scans.json"): {"note": {"Description": "n"}}}
    files |= {
        at("02/1", "scans.tsv"): "\ufefffilename\tacq_time\nfunc/sub-02_ses-1_task-x_bold.nii.gz\t2020".encode(
            "utf-16-be"
        )
    }
    with repaired(root, files, (at("01/1", T1W), at("02/1", T1W))):
        assert (
            root / at("01/1", "scans.tsv")
        ).read_bytes() == b"filename\tnote\r\nanat/sub-01_ses-1_T2w.nii.gz\t007\r\n\r\n"
        assert (root / at("02/1", "scans.tsv")).read_bytes().decode("utf-16-be") == (
            "\ufefffilename\tacq_time\tnote\nfunc/sub-02_ses-1_task-x_bold.nii.gz\t2020\tn/a\n"
            'anat/sub-02_ses-1_T1w.nii.gz\tn/a\t"Mü\tller"'
        )
        assert read(root, at("02/1", "scans.json")) == {"note": {"Description": "n"}}


def test_swapped_sessions_exchange_their_rows_and_cannot_be_swapped_twice(root, capsys):
    files = {at(f"{n}/{s}", T1W): None for n in ("01", "02") for s in "12"}
    files |= {at(n, "sessions.tsv"): f"session_id\tpulse\nses-1\t{n}1\nses-2\t{n}2\n" for n in ("01", "02")}
    files |= {at(f"{n}/1", "scans.tsv"): f"filename\tx{n}\nanat/sub-{n}_ses-1_T1w.nii.gz\t{n}\n" for n in ("01", "02")}
    files |= {"participants.tsv": (people := "participant_id\tage\nsub-01\t1\nsub-02\t2\n")}
    rows = ("sub-01/ses-1", "sub-02/ses-1"), ("sub-02/ses-1/", "./sub-01/ses-1")
    with repaired(root, files, *rows):
        assert (root / at("01", "sessions.tsv")).read_text() == "session_id\tpulse\nses-1\t021\nses-2\t012\n"
        assert (root / at("01/1", "scans.tsv")).read_text() == "filename\tx02\nanat/sub-01_ses-1_T1w.nii.gz\t02\n"
        assert (root / "participants.tsv").read_text() == people
        assert move(root, *rows[::-1]) == 65 and "applied already" in capsys.readouterr().err


def test_a_merge_leaves_one_row_and_says_where_two_disagree(root, capsys):
    files = {at("01/1", T1W): None, at("02", T1W): None, at("02", "beh/task-y_beh.tsv"): None}
    files |= {at(n, "T1w.json"): {"A": n} for n in ("01", "02")} | {"CHANGES": "1.2.9 2020-01-01\r\n - First\r\n"}
    files |= {
        "participants.tsv": "participant_id\tsex\tage\thand\nsub-01\tF\tn/a\t1\nsub-02\tM\t30\t1.0\nsub-03\tM\t9\t2\n"
    }
    files |= {"phenotype/a.tsv": "participant_id\tq\nsub-02\t5\n", "derivatives/prep/sub-02/x": None}
    with repaired(root, files, ("sub-02", "sub-01")):
        assert (root / "participants.tsv").read_text().splitlines()[1:] == ["sub-01\tF\t30\t1", "sub-03\tM\t9\t2"]
        assert (root / "phenotype/a.tsv").read_text() == "participant_id\tq\nsub-01\t5\n"
        assert not (root / "sub-02").exists() and files_in(root / "sub-01/ses-2")[:2] == ["anat", "beh"]
        cautions = capsys.readouterr().out.rpartition("Cautions:")[2]
        assert "sex stays F, not M." in cautions and "stale: derivatives/prep/sub-02." in cautions
        assert last_journal(root)["MergedRows"][0]["Dropped"] == {"sex": "M"}
        changes = (root / "CHANGES").read_bytes()
        assert changes.startswith(b"1.2.10 ") and changes.endswith(b"\r\n\r\n1.2.9 2020-01-01\r\n - First\r\n")


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([("sub-01", "sub-09")], "sub-09\t1\nsub-02\t2\n"),
        ([("sub-01", "sub-02"), ("sub-02", "sub-03")], "sub-02\t1\nsub-03\t2\n"),
        ([("sub-01", "sub-02"), ("sub-02", "sub-01")], "sub-01\t1\nsub-02\t2\n"),
        ([("sub-01/ses-2", "sub-09/ses-1")], "sub-01\t1\nsub-02\t2\nsub-09\tn/a\n"),
    ],
)
def test_a_row_follows_a_new_name_but_not_data_that_was_under_the_wrong_person(root, rows, expected):
    files = {at(ids, T1W): None for ids in ("01/1", "01/2", "02/1")}
    with repaired(
        root, files | {"participants.tsv": "participant_id\tage\nsub-01\t1\nsub-02\t2\n"}, *rows, judged=False
    ):
        assert (root / "participants.tsv").read_text() == "participant_id\tage\n" + expected


def test_references_follow_and_links_between_two_people_are_cut(root, capsys):
    other = "func/task-y_bold.nii.gz"
    text = '\ufeff{ "Z":1.50,\r\n\t"IntendedFor" : [\r\n\t\t"%s",\r\n\t\t"bids::%s"\r\n\t], "é": "\\u00e9" }'
    files = {at("01/1", end): None for end in (BOLD, other, "fmap/dir-AP_epi.nii.gz")} | {at("02/1", T1W): None}
    files |= {at("01/1", "fmap/dir-AP_epi.json"): text % (at("01/1", BOLD)[7:], at("01/1", other))}
    files |= {at("03", T1W): None, at("03", "anat/T1w.json"): {"Sources": [at("01/1", other), "bids:x:sub-01/a.b"]}}
    with repaired(root, files, ("sub-01/ses-1", "sub-02/ses-2"), judged=False):
        expected = text % (at("02/2", BOLD)[7:], at("02/2", other))
        assert (root / at("02/2", "fmap/dir-AP_epi.json")).read_bytes() == expected.encode()
        assert read(root, at("03", "anat/T1w.json"))["Sources"] == [at("02/2", other), "bids:x:sub-01/a.b"]
    assert move(root, (at("01/1", BOLD), at("02/1", BOLD))) == 0
    assert read(root, at("01/1", "fmap/dir-AP_epi.json"))["IntendedFor"] == [f"bids::{at('01/1', other)}"]
    assert "Links in IntendedFor are cut" in capsys.readouterr().out


def test_a_run_never_takes_another_field_map_of_the_same_name(root):
    files = {at(f"{n}/1", end): None for n in ("01", "02") for end in (BOLD, "fmap/fieldmap.nii.gz")}
    files |= {"task-x_bold.json": {"B0FieldSource": "b0"}}
    files |= {at(f"{n}/1", "fmap/fieldmap.json"): {"B0FieldIdentifier": "b0"} for n in ("01", "02")}
    keys = "B0FieldSource", "B0FieldIdentifier"
    with repaired(root, files, ("sub-02/ses-1", "sub-01/ses-2"), but=keys):
        labels = {path[:12]: set() for path in facts(root)}
        for path, (sidecar, _) in facts(root).items():
            labels[path[:12]].update(sidecar.values())
        assert labels == {"sub-01/ses-1": {"b0"}, "sub-01/ses-2": {"b0_2"}}
    assert move(root, (at("02/1", BOLD), second := at("01/1", "func/task-x_run-2_bold.nii.gz"))) == 0
    assert facts(root)[second][0] == {"B0FieldSource": []}


def test_recordings_in_a_folder_that_moves_stay_readable(root):
    ds, header = at("02/1", "meg/task-x_meg.ds"), "[Common Infos]\r\nDataFile={0}.eeg\r\nMarkerFile={0}.vmrk\r\n"
    files = {f"{ds}/{name}": None for name in ("sub-02_ses-1_task-x_meg.meg4", "BadChannels", "hz.ds/hz.meg4")}
    files |= {
        at("02/1", f"eeg/task-x_eeg.{end}"): header.format("sub-02_ses-1_task-x_eeg") for end in ("vhdr", "vmrk", "eeg")
    }
    with repaired(root, files | {at("01/1", T1W): None}, ("sub-02/ses-1", "sub-01/ses-2"), judged=False):
        assert files_in(root / at("01/2", "meg/task-x_meg.ds")) == [
            "BadChannels",
            "hz.ds",
            "sub-01_ses-2_task-x_meg.meg4",
        ]
        for end in ("vhdr", "vmrk"):
            assert (root / at("01/2", f"eeg/task-x_eeg.{end}")).read_bytes() == header.format(
                "sub-01_ses-2_task-x_eeg"
            ).encode()


@pytest.mark.parametrize("new", ["sourcedata", f"sourcedata/{at('01', BOLD)}"])
def test_a_scan_that_is_set_aside_keeps_its_facts(root, new):
    files = {at("01", BOLD): None, at("01", T1W): None, at("02", BOLD): None, "task-x_events.tsv": None}
    files |= {"task-x_bold.json": {"A": 1}, at("01", "scans.tsv"): "filename\tt\nfunc/sub-01_task-x_bold.nii.gz\t5\n"}
    with repaired(root, files, (at("01", BOLD), new)):
        assert read(root / "sourcedata", at("01", "func/task-x_bold.json")) == {"A": 1}
        assert (root / "sourcedata" / at("01", "func/task-x_events.tsv")).read_text() == "task-x_events.tsv"
        assert (root / "sourcedata" / at("01", "scans.tsv")).read_text() == files[at("01", "scans.tsv")]
        assert files_in(root / "sub-01") == ["anat"]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(at("01/1", T1W), "../outside.nii.gz")], "line 2: ../outside.nii.gz: leaves the dataset"),
        ([(at("01/1", T1W), "/elsewhere/a.nii.gz")], "leaves the dataset"),
        ([("sub-01/.git", "sub-02/.git")], "leads into a .git"),
        ([("sub-01", "sub-linked")], "is a file or a link"),
        ([(at("01/1", T1W), at("02/1", T1W))], "collides with sub-02/ses-1/anat/sub-02_ses-1_T1w.nii, which stays"),
        ([("sub-01/ses-1", "sub-03/ses-1"), ("sub-01/ses-2", "sub-03/ses-1")], "which moves there too"),
        ([("sub-01/ses-1", "sub-03"), ("sub-01/ses-1", "sub-04")], "line 3: sub-01/ses-1: goes to sub-03"),
        ([("sub-07", "sub-08")], "sub-07: is not in the dataset"),
        ([("sub-01", "sub-a_b")], "may have only letters"),
        ([("sub-01", "sub-02/ses-5")], "has several sessions"),
        ([("sub-01", "derivatives/sub-01")], "cannot become"),
        ([("sub-01", "sub-01")], "nothing would move"),
        ([("sub-01", "")], "line 2: needs both"),
        ([(at("01/1", T1W), at("02/2", "anat/T1w.nii"))], "must end in .nii.gz"),
        ([(at("01/1", T1W), "sub-02/ses-2/anat/sub-01_ses-1_T1w.nii.gz")], "disagree"),
        ([(at("01/1", T1W), at("02/2", "func/T1w.nii.gz"))], "no valid name"),
        ([(at("01/1", "anat/T1w.json"), at("02/2", "anat/T1w.json"))], "which stays; move that"),
    ],
)
def test_a_bad_table_is_refused_before_anything_changes(root, tmp_path, capsys, rows, message):
    files = {at("01/1", T1W): None, at("01/1", "anat/T1w.json"): {}, at("01/2", T1W): None}
    build(root, files | {at("02/1", "anat/T1w.nii"): None})
    (tmp_path / "outside").mkdir()
    (root / "sub-linked").symlink_to(tmp_path / "outside")
    before = snapshot(root, ())
    assert move(root, *rows) == 65 and message in capsys.readouterr().err
    assert snapshot(root, ()) == before and not (root / "code").exists() and not any((tmp_path / "outside").iterdir())


def test_a_folder_that_cannot_be_written_is_refused(root, monkeypatch, capsys):
    before = snapshot(build(root, {at("01", T1W): None, at("02", BOLD): None}))
    monkeypatch.setattr(os, "access", lambda path, mode: not str(path).endswith("sub-02"))  # root may write anywhere
    assert move(root, ("sub-01", "sub-02")) == 73 and "cannot be written: sub-02" in capsys.readouterr().err
    assert snapshot(root) == before


def test_a_table_as_people_save_it(root, tmp_path):
    build(root, {at("01/1", T1W): None})
    text = f"Our moves\r\n\r\nWhy;NEW PATH;Old_Path\r\nTypo; sub\u201302\\ses-1\\ ;{root}/sub-01/ses-1\r\n;;\r\n"
    (table := tmp_path / "moves.csv").write_bytes(text.encode("utf-16"))
    assert run("repair", root, "--moves", table, "--apply") == 0
    assert last_journal(root)["Moves"] == {at("01/1", T1W): at("02/1", T1W)}


def test_repairs_are_undone_in_turn_unless_a_file_has_changed(root, capsys):
    states = [snapshot(build(root, {at("01", T1W): bytes(300_000), at("01", "anat/T1w.json"): {"A": 1}}))]
    for old, new in (("sub-01", "sub-02"), ("sub-02", "sub-03")):
        assert move(root, (old, new)) == 0
        states.append(snapshot(root))
    for path in (root / at("03", T1W), root / at("03", "anat/T1w.json"), root / "CHANGES"):
        content, status = path.read_bytes(), path.stat()
        path.write_bytes(b"x" + content[1:])
        assert run("repair", root, "--undo") == 65 and path.name in capsys.readouterr().err
        path.write_bytes(content)
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    for state in states[-2::-1]:
        assert run("repair", root, "--undo") == 0 and snapshot(root) == state
    assert run("repair", root, "--undo") == 65 and "no repair to undo" in capsys.readouterr().err
    assert all(str(root) not in json.dumps(read(root, path)) for path in root.glob("code/bids_sift/*"))


def test_what_macos_puts_beside_a_table_is_no_table(root, capsys):
    double = b"\0\5\26\7\0\2\0\0Mac OS X".ljust(4096, b"\0")
    files = {at(ids, T1W): None for ids in ("01/1", "01/2", "02/1")}
    files |= {at("01/2", "scans.tsv"): "filename\tacq_time\nanat/sub-01_ses-2_T1w.nii.gz\t2020-01-01\n"}
    names = (
        "sub-01/ses-2/._sub-01_ses-2_scans.tsv",
        "sub-01/ses-2/._sub-01_ses-2_scans.json",
        "sub-02/._sub-02_sessions.tsv",
    )
    build(root, files | dict.fromkeys(names, double))
    assert (
        move(root, ("sub-01/ses-2", "sub-02/ses-2")) == 0
        and "sub-02_ses-2_T1w" in (root / at("02/2", "scans.tsv")).read_text()
    )
    assert [path.read_bytes() for path in root.glob("sub-*/**/._*")] == [
        double
    ] * 3 and "._" not in capsys.readouterr().err
