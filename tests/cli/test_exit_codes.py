import re
import shutil
import subprocess
import sys

import pytest

from bids_sift import __version__
from bids_sift.cli.parser import app_parser
from tests.support import dataset, finished, run, run_here, scan_path, table


@pytest.fixture
def fails(capsys):
    """Checks that a call ends with this code and one line that says this."""

    def check(code, cause, *arguments):
        assert run(*arguments) == code
        said = capsys.readouterr().err
        assert re.fullmatch(f"error: .*{cause}.*", said.splitlines()[-1])
        assert "Traceback" not in said

    return check


@pytest.fixture
def bids(tmp_path):
    return dataset(tmp_path / "bids", ["02"])


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def test_findings_exit_with_3_only_on_request(tmp_path):
    bids, out = finished(tmp_path, ["02", "03"])
    assert run_here(bids, out, "group", "--fail-on-findings") == 0
    scan_path(bids, "09").parent.mkdir(parents=True)
    shutil.copy(scan_path(bids, "02"), scan_path(bids, "09"))
    assert run_here(bids, out, "group", "participant") == 0
    assert [row["kind"] for row in table(out / "group/findings.tsv")] == ["identical_images"]
    assert run_here(bids, out, "group", "--fail_on_findings") == 3


def test_16_invalid_bids(bids, out, fails, tmp_path):
    fails(16, "is not a BIDS dataset", tmp_path, out, "participant")
    scan = scan_path(bids, "02")
    scan.rename(scan.with_name("sub-03_ses-1_T1w.nii.gz"))
    fails(16, "sub-03_ses-1_T1w.nii.gz: the sub- entity disagrees", bids, out, "participant")
    assert not out.exists()
    assert run_here(bids, out, "participant", "--skip_bids_validator") == 0


def test_17_unknown_level(bids, out, fails):
    fails(17, "'session' is unknown", bids, out, "participant", "session")
    assert not out.exists()


@pytest.mark.parametrize("level", ["participant", "group"])
@pytest.mark.parametrize("option", ["--participant-label=99", "--session-label=9", "--modalities=T2w"])
def test_18_nothing_selected(tmp_path, fails, level, option):
    fails(18, "(has no|none of)", *finished(tmp_path, ["02", "03"]), level, option)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ([], "required"),
        (["participant", "--colour"], "unrecognized arguments: --colour"),
        (["participant", "--nprocs", "0"], "out of range"),
        (["participant", "--mem-gb", "nan"], "out of range"),
        (["group", "--kernel", "soft"], "invalid choice"),
        (["participant", "--mem-gb", "0.3"], r"a scan needs about [0-9.]+ GB of memory, but only 0\.3 GB"),
    ],
)
def test_64_usage(bids, out, fails, options, cause):
    fails(64, cause, bids, out, *options)
    assert not list(out.glob("sub-*"))


def test_64_comes_with_a_hint_for_common_slips(fails):
    fails(64, "did you mean --participant-label", "bids", "out", "participant", "--participant-lable", "01")
    fails(64, "put them first", "--participant-label", "01", "bids", "out", "participant")


def test_64_windows_is_sent_to_wsl_before_anything_else(fails, monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    for arguments in ([], ["demo", "folder"], ["bids", "out", "participant"]):
        fails(64, "Windows.*WSL", *arguments)


def test_64_a_group_that_cannot_fit(tmp_path, fails):
    bids, out = finished(tmp_path)
    fails(64, r"10 scans needs about [0-9.]+ GB of memory, but only 0\.3 GB", bids, out, "group", "--mem-gb", "0.3")
    assert not (out / "group").exists()


def test_64_output_over_a_dataset(bids, fails, tmp_path):
    fails(64, "is the dataset itself", bids, bids / "sub-02" / "..", "participant")
    fails(64, "holds another dataset", bids, dataset(tmp_path / "other", ["03"]), "participant")


def test_65_a_cohort_of_one(tmp_path, fails):
    fails(65, "only one usable scan, sub-02_ses-1_T1w", *finished(tmp_path, ["02"]), "group")


def test_65_a_bad_atlas_is_no_fault_of_the_scans(bids, out, fails, tmp_path):
    (atlas := tmp_path / "atlas.npz").write_text("no archive")
    fails(65, "atlas.npz: is not a usable", bids, out, "participant", "--atlas", atlas)
    assert not out.exists()


def test_66_missing_input(bids, out, fails, tmp_path):
    missing = tmp_path / "missing.json"
    fails(66, "missing.json", missing, out, "participant")
    for option in ("--derivatives", "--atlas", "--bids-filter-file", "--use-plugin"):
        fails(66, "missing.json", bids, out, "participant", option, missing)
    fails(66, "run the participant level first", bids, out, "group")
    for option in ("--labels", "--pool"):
        fails(66, "missing.json", *finished(tmp_path / option, ["02", "03"]), "group", option, missing)
    fails(66, "missing.json: no such file", "extract", missing, tmp_path / "a.npz")


def test_73_cannot_create(bids, out, fails, tmp_path):
    (file := tmp_path / "file").touch()
    fails(73, "file/out.*cannot be written", bids, file / "out", "participant")
    fails(73, "file.*cannot be written", bids, file, "participant")
    fails(73, "file/work: cannot be written", bids, out, "participant", "-w", file / "work")
    (out / "sub-02").touch()
    fails(73, "sub-02/.*cannot be written", bids, out, "participant")


def test_underscores_serve_for_dashes_in_flags_but_not_in_values():
    given = ["a_b", "c_d", "group", "--participant_label", "x_1", "--n_cpus=2", "--work_dir=w_d", "--mem_gb", "3"]
    args = app_parser().parse(given)
    assert (args.participant_label, args.nprocs, args.mem_gb) == (["x_1"], 2, 3)
    assert [path.name for path in (args.bids_dir, args.output_dir, args.work_dir)] == ["a_b", "c_d", "w_d"]


@pytest.mark.parametrize(
    ("arguments", "answer"),
    [(["--help"], "BIDS_DIR"), (["--version"], __version__), (["compare", "--help"], "same person")],
)
def test_help_and_version_import_nothing_heavy(arguments, answer):
    command = [sys.executable, "-X", "importtime", "-m", "bids_sift", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert answer in done.stdout
    assert "argparse" in imported and not imported & {"numpy", "numba", "nipype", "bids"}
