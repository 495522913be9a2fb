"""A file is called by its true name, escaped for the place; and the outputs of check are valid BIDS."""

import json
import os
import shutil

import pytest

from bids_sift.escapes import for_terminal, one_line
from tests.intake.exports import found, write_image
from tests.repair.judges import validator_errors
from tests.support import dataset, run_here, scan_path, table


def test_what_cannot_be_shown_is_escaped():
    assert one_line(os.fsdecode(b" a,\xc3\xa9\n\xff\x1b.nii")) == r"\x20a,é\x0a\xff\x1b.nii"
    assert for_terminal("a\x1b[2J\u202e\r\n\tb") == "a\\x1b[2J\\u202e\\x0d\n\tb"


def test_an_odd_name_keeps_the_made_up_id_that_it_had(tmp_path):
    odd = found(write_image(tmp_path / "a/x/scan,2.nii").parent)[0]["x/scan,2.nii"]
    plain = found(write_image(tmp_path / "b/x/scan_2.nii").parent)[0]["x/scan_2.nii"]
    assert (odd.participant, odd.plain_name) == (plain.participant, plain.name)


@pytest.fixture
def checked(tmp_path, capsys):
    bids = dataset(tmp_path / "bids", ["01", "02"])
    names = {"train/a": "1", "train/\x1b[31mb": "2", "test/scan,2": "3"}
    for name, scan in {
        **{name: ("01", session) for name, session in names.items()},
        "test/scan_2": ("02", "1"),
    }.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        shutil.copy(scan_path(bids, *scan), tmp_path / f"{name}.nii.gz")
    (tmp_path / "test/\x1b[2J.7z").touch()
    capsys.readouterr()
    assert run_here("check", tmp_path / "train", tmp_path / "test", "-o", tmp_path / "out") == 0
    return tmp_path / "out", capsys.readouterr()


def test_names_stay_names_and_the_outputs_are_bids(checked):
    out, said = checked
    assert "leave out test/scan,2.nii.gz." in said.out and "scan_2" not in said.out
    assert "\x1b" not in said.out + said.err and r"train/\x1b[31mb.nii.gz" in said.out
    (case,), scans = table(out / "group/cases.tsv"), table(out / "group/scans.tsv")
    sources = {row["scan"]: row["source"] for row in scans}
    assert (
        "test/scan,2.nii.gz" in case["explanation"]
        and "Leave out test/scan,2.nii.gz" in (out / "group.html").read_text()
    )
    assert [sources[name] for name in case["scans"].split(",")] == [
        "test/scan,2.nii.gz",
        r"train/\x1b[31mb.nii.gz",
        "train/a.nii.gz",
    ]
    assert not [path for path in out.rglob("*.json") if "bids:" in json.dumps(json.loads(path.read_text()))]
    assert not validator_errors(out)
