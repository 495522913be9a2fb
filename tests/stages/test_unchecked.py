"""Every image that is found ends in scans.tsv or in unchecked.tsv."""

import shutil

from bids_sift import reasons
from bids_sift.errors import NoBrainError
from bids_sift.steps import scan as step
from tests.support import finished, run_here, scan_path, stamps, table


def test_an_image_without_folds_is_no_failure_and_is_listed_also_without_the_dataset(tmp_path, monkeypatch, capsys):
    bids, out = finished(tmp_path, ["02", "03"])
    phantom, other = scan_path(bids, "02", "2"), scan_path(bids, "03").with_name("sub-03_ses-1_T2w.nii.gz")
    phantom.parent.mkdir(parents=True)
    for path in (phantom, other):
        shutil.copy(scan_path(bids, "02"), path)

    def refuse(path, *_):
        raise NoBrainError(path, reasons.BLANK)

    monkeypatch.setattr(step, "prepare_any", refuse)
    assert run_here(bids, out, "participant", "--modalities", "T1w", "--stop-on-first-crash") == 0
    assert (out / "sub-02/sub-02_ses-2_finished.txt").exists()
    before = stamps(out, "*_desc-T1w_unchecked.json")
    assert run_here(bids, out, "participant", "--modalities", "T1w") == 0
    assert len(before) == 1 and stamps(out, "*_desc-T1w_unchecked.json") == before
    for dataset in (bids, tmp_path / "gone"):
        assert run_here(dataset, out, "group", "--checks", "identity") == 0
        assert "2 not checked" in capsys.readouterr().out
        assert len(table(out / "group/scans.tsv")) == 2
        first, second = table(out / "group/unchecked.tsv")
        assert first == dict.fromkeys(("path", "source"), phantom.relative_to(bids).as_posix()) | {"reason": "is blank"}
        assert second["path"] == other.relative_to(bids).as_posix() and "--modalities all" in second["reason"]
