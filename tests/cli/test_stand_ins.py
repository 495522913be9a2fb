"""Preprocessed images of simulated scans, whose raw scans change or are missing."""

import shutil

import pytest

from bids_sift.files import write_json
from tests import support
from tests.cli.cohorts import run


def preprocessed(bids_dir, participant, session):
    raw = support.scan_path(bids_dir / "derivatives/prep", participant, session)
    return raw.with_name(raw.name.replace("_T1w", "_desc-preproc_T1w"))


@pytest.fixture
def misfiled(tmp_path):
    """The third visit of sub-01 is under sub-02, and was preprocessed there. Returns the arguments of a run."""
    bids_dir, out_dir = support.finished(tmp_path, ["01", "02"])
    for path in (wrong := support.scan_path(bids_dir, "02", "2"), preprocessed(bids_dir, "02", "2")):
        path.parent.mkdir(parents=True)
    support.scan_path(bids_dir, "01", "3").rename(wrong)
    shutil.copyfile(wrong, preprocessed(bids_dir, "02", "2"))
    about = {"Name": "prep", "BIDSVersion": "1.10.0", "DatasetType": "derivative", "GeneratedBy": [{"Name": "prep"}]}
    write_json(bids_dir / "derivatives/prep/dataset_description.json", about)
    return bids_dir, out_dir, "--checks", "identity", "--derivatives", bids_dir / "derivatives/prep"


def test_a_derivative_moves_its_raw_scan_only_until_that_is_replaced(misfiled, capsys):
    bids_dir, out_dir, *options = misfiled
    (row,) = run(*misfiled)["repairs"]
    assert row["old_path"] == "sub-02/ses-2/anat/sub-02_ses-2_T1w.nii.gz"

    shutil.copyfile(support.scan_path(bids_dir, "02"), support.scan_path(bids_dir, "02", "2"))
    assert support.run_here(bids_dir, out_dir, "group", *options) == 0
    assert not support.table(out_dir / "group/repairs.tsv")
    assert "Scans have changed since the participant level" in "".join(capsys.readouterr())


def test_a_derivative_whose_raw_scan_is_not_fetched_moves_nothing(misfiled):
    raw = support.scan_path(misfiled[0], "02", "2")
    raw.unlink()
    raw.symlink_to("not-fetched")
    tables = run(*misfiled)
    (case,) = tables["cases"]
    assert "not known to agree with their raw scans" in case["explanation"] and not tables["repairs"]
