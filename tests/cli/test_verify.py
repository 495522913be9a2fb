"""``verify`` on simulated people. The study has sub-01 twice, and sub-02 and sub-03 once."""

import json
import shutil
import zipfile

import nibabel as nib
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import bids_sift
from bids_sift.keypoints.volume import Volume
from bids_sift.scans.images import load_image, save_image
from bids_sift.steps.verification import Study
from tests.intake.exports import NAME, write_series
from tests.support import dataset, finished, made_once, run, run_here, scan_path, sidecar_path, stamps


def _make(folder):
    bids, out = finished(folder, ["01", "02", "03"])
    shutil.rmtree(out / "sub-01/ses-3")
    shutil.move(bids / "sub-01/ses-3", folder / "ses-3")
    shutil.copy(next(folder.glob("ses-3/anat/*.gz")), folder / "again.nii.gz")
    shutil.copy(scan_path(dataset(folder / "others", ["04"]), "04"), folder / "unknown.nii.gz")
    assert run_here(bids, out, "participant", "group", "--checks", "identity") == 0


@pytest.fixture
def home():
    return made_once("study", _make)


def _blurred(source, target):
    volume = load_image(source).volume
    save_image(Volume(gaussian_filter(volume.data.astype(np.float32), 5 / volume.zooms), volume.affine), target)
    return target


@pytest.mark.parametrize(
    ("files", "claim", "answer", "code", "words"),
    [
        (["ses-3"], None, "confirmed", 0, "This is sub-01, as filed (1 scan agrees)."),
        (["again.nii.gz"], None, "confirmed", 0, "This is sub-01 (1 scan agrees)."),
        (["again.nii.gz"], "2", "other", 3, "Filed as sub-02, but this is sub-01 (1 scan agrees)."),
        (["unknown.nii.gz"], "sub-09", "new", 0, "neither sub-09 nor this person"),
        (["unknown.nii.gz"], "sub-03", "stranger", 3, "Filed as sub-03, but this is somebody else"),
        (["bids/sub-02/ses-1"], None, "duplicate", 3, "has this image already, under sub-02"),
        (["again.nii.gz", "unknown.nii.gz"], "01", "mixed", 3, "two people: again.nii.gz (sub-01) and unknown.nii.gz"),
    ],
)
def test_each_answer_with_its_exit_code_and_nothing_written(home, capsys, files, claim, answer, code, words):
    before, options = stamps(home, "*"), ("--id", claim) if claim else ()
    capsys.readouterr()
    assert run("verify", home / "out", *(home / name for name in files), "--json", *options) == code
    (visit,) = json.loads(capsys.readouterr().out)
    assert visit["answer"] == answer and words in visit["sentence"]
    assert stamps(home, "*") == before


def test_an_archive_is_sorted_into_visits_and_no_name_is_shown(home, tmp_path, capsys):
    export = tmp_path / NAME.replace("^", "_")
    write_series(export / "a", nib.load(home / "again.nii.gz"), patient="01")
    write_series(export / "b", patient="02", SeriesDescription="localizer")
    (export / "c").mkdir()
    (export / "c/1.dcm").write_bytes(b"cut")
    with zipfile.ZipFile(archive := tmp_path / "export.zip", "w") as packed:
        for path in export.glob("*/*"):
            packed.write(path, path.relative_to(tmp_path))
    capsys.readouterr()
    assert run("verify", home / "out", archive, "--report", page := tmp_path / "visits.html") == 4
    said = capsys.readouterr()
    assert "confirmed. This is sub-01, as filed" in said.out and "cannot be read as DICOM" in said.out
    assert page.read_text().count("<img") == 2 and "quixote" not in (said.out + said.err + page.read_text()).lower()
    assert run("query", home / "out", archive, "--nprocs", "1") == 0
    assert capsys.readouterr().out.endswith("This is sub-01 (2 scans match).\n")


def test_a_report_replaces_no_other_file(home):
    assert run("verify", home / "out", home / "again.nii.gz", "--report", home / "out/group.html") == 64


def test_poor_scans_on_either_side_make_no_strong_claim(home, tmp_path):
    poor = _blurred(home / "unknown.nii.gz", tmp_path / "poor.nii.gz")
    (visit,) = bids_sift.verify(home / "out", poor, id="02")
    assert (visit.answer, visit.exit_code) == ("undetermined", 4) and "poor.nii.gz" in visit.reason
    bids, out = finished(tmp_path, ["02", "03"])
    _blurred(scan_path(bids, "03"), scan_path(bids, "03"))
    assert run_here(bids, out, "participant") == 0
    answers = {claim: bids_sift.verify(out, home / "unknown.nii.gz", id=claim)[0] for claim in ("02", "03", "09")}
    assert [own.answer for own in answers.values()] == ["stranger", "undetermined", "undetermined"]
    assert "sub-03" in answers["02"].notes[0] and "sub-03" in answers["09"].reason
    assert "nobody in the study" not in answers["02"].sentence


def test_a_misfiled_scan_confirms_nobody_and_its_case_is_named(home, tmp_path):
    bids, out = finished(tmp_path, ["01", "02"])
    shutil.rmtree(bids / "sub-01/ses-3")
    scan_path(bids, "02", "2").parent.mkdir(parents=True)
    scan_path(bids, "01", "2").rename(scan_path(bids, "02", "2"))
    assert run_here(bids, out, "participant", "group", "--checks", "identity") == 0
    (visit,) = bids_sift.verify(out, home / "again.nii.gz", id="02")
    assert (visit.answer, visit.participant_id) == ("other", "sub-01")
    assert any(note.startswith("sub-02 has an open case") for note in visit.notes)


def test_records_are_notes_and_show_a_second_upload(home, tmp_path):
    bids, out = finished(tmp_path, ["01", "02"])
    shutil.rmtree(bids / "sub-01/ses-3")
    (bids / "participants.tsv").write_text("participant_id\tsex\nsub-01\tF\nsub-02\tM\n")
    scan_path(bids, "01").with_suffix("").with_suffix(".json").write_text('{"SeriesInstanceUID": "1.2.3"}')
    assert run_here(bids, out, "participant") == 0
    image = shutil.copy(home / "again.nii.gz", tmp_path)
    (tmp_path / "again.json").write_text('{"PatientSex": "M"}')
    (visit,) = bids_sift.verify(out, image, id="01")
    assert visit.answer == "confirmed" and "recorded the sex M" in visit.notes[0]
    (tmp_path / "again.json").write_text('{"SeriesInstanceUID": "1.2.3"}')
    assert bids_sift.verify(out, image, id="01")[0].answer == "duplicate"


def test_a_pack_answers_with_codes(home, tmp_path):
    pack, key = tmp_path / "pack", tmp_path / "key.tsv"
    assert run("export", home / "out", pack, "--key", key) == 0
    (visit,) = bids_sift.verify(pack, home / "again.nii.gz", report=tmp_path / "visit.html")
    (row,) = (line for line in key.read_text().splitlines() if "sub-01_ses-1" in line)
    assert visit.answer == "confirmed" and visit.participant_id in row and "sub-01" not in str(visit)


def test_check_and_compare_speak_json(home, tmp_path, capsys):
    paths = home / "again.nii.gz", home / "unknown.nii.gz"
    capsys.readouterr()
    assert run("compare", *paths, "--json") == 0
    assert json.loads(capsys.readouterr().out)["verdict"] == "different"
    assert run_here("check", *paths, "-o", tmp_path, "--json") == 0
    result = json.loads(capsys.readouterr().out)
    assert (
        result["all_clear"]
        and result["cases"] == []
        and [row["source"] for row in result["scans"]] == [p.name for p in paths]
    )


def test_compare_and_query_judge_every_channel(home, tmp_path, capsys):
    known, stranger = scan_path(home / "bids", "01"), load_image(home / "unknown.nii.gz").volume
    again = load_image(home / "again.nii.gz").volume.data
    common = tuple(map(slice, np.minimum(again.shape, stranger.data.shape)))
    channels = np.stack([0 * again[common], stranger.data[common], again[common]], axis=-1)
    save_image(Volume(channels, stranger.affine), both := tmp_path / "b.nii")
    found = bids_sift.compare(known, both)
    assert found.verdict == "undetermined" and "b.nii#3 show one person" in found.reason and "b.nii#2" in found.reason
    capsys.readouterr()
    assert run("query", home / "out", both, "--json") == 0
    owners = {row["image"]: row["owner"] for row in json.loads(capsys.readouterr().out)}
    assert owners == {"b.nii#2": None, "b.nii#3": "sub-01"}


def test_a_mask_in_the_study_hides_nobody_but_a_scan_that_is_being_written_may(home, tmp_path):
    bids, out = finished(tmp_path, ["02", "03"])
    mask = load_image(scan_path(bids, "02")).volume
    save_image(Volume((mask.data > 0).astype(np.uint8), mask.affine), scan_path(bids, "07"))
    run_here(bids, out, "participant")
    assert bids_sift.verify(out, home / "unknown.nii.gz", id="09")[0].answer == "new"
    sidecar_path(out, "03").unlink()
    (visit,) = bids_sift.verify(out, home / "unknown.nii.gz", id="09")
    assert visit.answer == "undetermined" and "sub-03" in visit.reason


def test_a_match_that_is_withdrawn_during_the_comparison_leaves_the_answer_open(home, tmp_path, monkeypatch):
    out, verify = finished(tmp_path, ["01", "02"])[1], Study.verify

    def during_an_update(*arguments):
        sidecar_path(out, "01").unlink()
        return verify(*arguments)

    monkeypatch.setattr(Study, "verify", during_an_update)
    (visit,) = bids_sift.verify(out, home / "again.nii.gz", id="01")
    assert visit.answer == "undetermined" and "being updated" in visit.reason
