"""Whole runs of check, on simulated heads unless they take ``data``."""

import gzip
import json
import re
import shutil
import subprocess
import sys

import nibabel as nib
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from nibabel.processing import resample_from_to

import bids_sift
from benchmarks import check as benchmark
from benchmarks.common import table, volume_of
from bids_sift.errors import BadDataError
from bids_sift.intake.unknown_images import prepare_head
from bids_sift.settings import ScanSettings
from bids_sift.steps.scan import prepare_source
from tests import support
from tests.intake.exports import BORN, found, write_image, write_series
from tests.scans import modalities

OVERLAP = "1 person is in both test and train: leave out test/P1_3.nii.gz."


def head(participant, session="1"):
    return support.scan_path(support.made_once("check-heads", support.dataset), participant, session)


def _split(folder):
    """The first person is in both sets, twice in one. The second is in a 4D file, after a mask."""
    (folder / "train/batch 1").mkdir(parents=True)
    (folder / "test").mkdir()
    for name, session in (("train/P1_1", "1"), ("train/batch 1/P1_2", "2"), ("test/P1_3", "3")):
        shutil.copy(head("01", session), folder / f"{name}.nii.gz")
    second = nib.load(head("02"))
    channels = np.stack([second.get_fdata() > 0, second.get_fdata()], -1).astype(np.float32)
    nib.save(nib.Nifti1Image(channels, second.affine), folder / "test/P2_1.nii")
    write_image(folder / "test/outline.nii", channels[..., 0])
    assert support.run("check", folder / "train", folder / "test", "--output", folder / "out") == 0


@pytest.fixture
def split(tmp_path, monkeypatch, capsys):
    """A copy of two folders and their finished check, as the current folder."""
    shutil.copytree(support.made_once("check-split", _split), tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    capsys.readouterr()
    return tmp_path


def again(capsys, *arguments, code=0):
    capsys.readouterr()
    assert support.run_here("check", *arguments, "--output", "out") == code
    return capsys.readouterr().out.splitlines()


def test_the_first_line_says_whom_to_leave_out_and_a_rerun_does_nothing_again(split, capsys):
    before = support.stamps(split, "*.nii*") | support.stamps(split / "out", "*_keypoints.npz")
    assert again(capsys, "train", "test", "--fail-on-findings", code=3)[0] == OVERLAP
    assert before == support.stamps(split, "*.nii*") | support.stamps(split / "out", "*_keypoints.npz")
    assert [row["kind"] for row in table(split / "out/group/cases.tsv")] == ["overlap"]
    assert [row["source"] for row in table(split / "out/group/leave_out.tsv")] == ["test/P1_3.nii.gz"]
    assert table(split / "out/group/unchecked.tsv") == [
        {"path": "test/P2_1.nii#1", "reason": "is a mask or a label map", "source": "test/P2_1.nii"},
        {"path": "test/outline.nii", "reason": "is a mask or a label map", "source": "test/outline.nii"},
    ]
    page = (split / "out/group.html").read_text()
    assert f"<h1>{OVERLAP[:-1]}</h1>" in page and "People and their files" in page and "bids_sift repair" not in page
    (split / "test/P1_3.nii.gz").unlink()
    assert again(capsys, "train", "test", "--fail-on-findings")[0] == "Nobody was found in both test and train."


def test_without_ids_the_answer_is_the_people_and_only_a_copy_is_a_case(split, capsys):
    (split / "test").rename(split / "train/more")
    shutil.copy(split / "train/more/P2_1.nii", split / "train/twin.nii")
    lines = again(capsys, "train")
    assert lines[0] == "5 scans show 2 people, with 1 case to check." and lines[1].startswith("  copy-")
    assert lines[2].endswith("train/P1_1.nii.gz, train/batch 1/P1_2.nii.gz and train/more/P1_3.nii.gz")
    assert "4 images needed no processing again." in lines[-2]


def test_new_ids_cost_no_processing_and_a_manifest_brings_labels(split, capsys):
    lines = again(capsys, "train", "test", "--id-pattern", r"(?P<id>P\d+)_(?P<session>\d+)")
    assert lines[0] == OVERLAP and "3 confirmed" in lines[1] and "5 images needed no processing again." in lines[-2]
    rows = [
        "path,id,session,sex",
        "train,A,1,F",
        "train/batch 1,A,2,F",
        "test/P2_1.nii,A,3,F",
        "test/P1_3.nii.gz,A,4,F",
    ]
    (split / "m.csv").write_text("\n".join(rows))
    assert "  Ids are from the manifest" in "\n".join(again(capsys, "train", "test", "--manifest", "m.csv"))
    assert {row["kind"] for row in table(split / "out/group/cases.tsv")} == {"overlap", "conflict"}
    assert "or their rows in the manifest" in (split / "out/group.html").read_text()
    assert "sex" in (split / "out/group/metrics.json").read_text()


def test_query_takes_a_chosen_array_and_dicom_and_refuses_a_mask(split, capsys):
    image = nib.load(head("01"))
    data = image.get_fdata(dtype=np.float32)
    np.savez("two.npz", first=data, other=data[::-1])
    np.save("outline.npy", data > 0)
    write_series(split / "Quixote", nib.Nifti1Image(data, image.affine))
    assert support.run("query", "out", "two.npz", "Quixote", "outline.npy", "--array", "first", "--json") == 65
    array, dicom, mask = json.loads(capsys.readouterr().out)
    assert array["owner"] and dicom["owner"] and dicom["image"].startswith("NAME-") and "mask" in mask["error"]


@pytest.mark.parametrize("form", ["echoes", "repeats", "other size"])
@pytest.mark.parametrize(("second", "is_two"), [("01/ses-1/anat/*T2w", False), ("04/*/anat/*FLAIR", True)])
def test_every_image_of_a_dicom_series_is_held_against_the_first(tmp_path, data, form, second, is_two):
    patterns = "01/ses-1/anat/*FLAIR", second
    first, other = (nib.load(min(data.glob(f"protocols/sub-{own}.nii.gz"))) for own in patterns)
    first = first.slicer[::2, ::2]
    other = resample_from_to(other, first.slicer[4:] if form == "other size" else first, order=1)
    write_series(tmp_path / "x/a", first, EchoNumbers=1, EchoTime=10)
    echo = 1 + (form == "echoes")
    for path in write_series(tmp_path / "b", other, EchoNumbers=echo, EchoTime=10 * echo):
        file = pydicom.dcmread(path)
        file.InstanceNumber, file.SOPInstanceUID = file.InstanceNumber + first.shape[2], pydicom.uid.generate_uid()
        file.save_as(tmp_path / f"x/a/second-{path.name}")
    (source,) = found(tmp_path / "x")[0].values()
    prepared = prepare_source(source, ScanSettings())
    assert (prepared.changes_person, prepared.end_unclear) == (is_two, False)


def test_the_output_serves_query_and_pool(split, capsys):
    assert support.run("query", "out", head("02"), "--json") == 0
    assert json.loads(capsys.readouterr().out)[0]["matches"][0]["scan"] == "test/P2_1.nii#2"
    bids, out = support.finished(split / "study", ["02", "03"])
    assert again(capsys, "test", "--pool", f"study={out}")[0].startswith("1 person is in both study and test")
    assert support.run_here(bids, out, "group", "--pool", "old=out") == 0
    (case,) = (row for row in table(out / "group/cases.tsv") if row["kind"] == "overlap")
    assert set(case["scans"].split(",")) == {"old:test/P2_1.nii#2", "sub-02_ses-1_T1w"}
    assert "1 person is in both old:test and this dataset" in capsys.readouterr().out


def test_a_path_without_scans_is_not_passed_over_in_silence(split, capsys):
    (split / "empty").mkdir()
    assert "  Of the 2 paths, only train had scans to compare." in again(capsys, "train", "empty")


def test_the_outputs_of_a_bids_dataset_are_not_taken_over(split, capsys):
    _, out = support.finished(split / "study", ["02", "03"])
    assert support.run("check", "train", "--output", out) == 64 and "--pool" in capsys.readouterr().err


def test_a_pointer_fails_alone_and_is_to_be_fetched(split, capsys):
    (split / "test/far.nii.gz").write_text("/annex/objects/MD5E-s1--0.nii.gz\n")
    lines = again(capsys, "train", "test", code=65)
    assert lines[0].startswith(f"{OVERLAP} 1 scan could not be judged (test/far.nii.gz: ")
    assert "Failed: test/far.nii.gz: is a pointer, not an image; fetch" in lines[-2]


def test_a_pointer_in_a_dataset_is_to_be_fetched(mishaps, tmp_path, capsys):
    mishaps.unfetched_pointer(tmp_path / "bids")
    assert support.run_here(tmp_path / "bids", tmp_path / "out", "participant", "--participant-label", "02") == 65
    assert "sub-02_ses-1_T1w.nii.gz: is a pointer, not an image; fetch its content" in capsys.readouterr().out


def test_a_script_without_a_guard_gets_data_frames(split):
    (split / "script.py").write_text(
        "import bids_sift\nprint('once')\ntables = bids_sift.check(['train', 'test'], 'out', nprocs=1)\n"
        "print(*tables.leave_out.source, len(tables['scans']), tables.scans.n_keypoints.dtype, tables.report)\n"
        "print(tables)"
    )
    done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines()[:3] == ["once", "test/P1_3.nii.gz 4 int64 out/group.html", OVERLAP]


def test_compare_takes_paths_and_images(split):
    loaded = nib.load(head("01", "2"))
    image = nib.Nifti1Image(loaded.get_fdata(), loaded.affine)
    result = bids_sift.compare(str(head("01")), image)
    assert result.verdict == "same" and result.evidence.edge_lead > 0.3 and str(result).startswith("same: ")
    assert image.get_filename() is None
    assert bids_sift.compare(loaded, nib.load(split / "test/P2_1.nii")).verdict in ("different", "undetermined")
    with pytest.raises(BadDataError, match=r"^a\.nii: is 2D"):
        bids_sift.compare(image.slicer[..., :1], image)


def test_a_check_of_other_files_says_that_the_earlier_ones_are_left_out(tmp_path, capsys):
    for name, person in (("a", "01"), ("b", "02"), ("c", "03")):
        shutil.copy(head(person), tmp_path / f"{name}.nii.gz")
    for other, warned in (("b", False), ("c", True)):
        assert (
            support.run_here("check", tmp_path / "a.nii.gz", tmp_path / f"{other}.nii.gz", "-o", tmp_path / "out") == 0
        )
        assert ("leave out 1 image of the last run" in capsys.readouterr().err) == warned


def test_dicom_with_two_people_under_one_id_is_a_case_and_names_nobody(tmp_path, capsys):
    export = tmp_path / "export" / f"QUIXOTE_DULCINEA_{BORN}"
    for number, scan in enumerate([head("01", "1"), head("01", "2"), head("02")], 1):
        write_series(export, nib.load(scan), day=f"2024010{number}", number=number, SeriesDescription="t1 Quixote")
    for path in write_series(export, number=9):
        path.write_bytes(path.read_bytes()[:-100])
    out, work = tmp_path / "out", ("--work-dir", tmp_path / "work", "-vv")
    assert support.run_here("check", export.parent, "--output", out, *work) == 65
    (case,) = table(out / "group/cases.tsv")
    assert case["kind"] == "conflict" and re.fullmatch("export/NAME-[0-9a-f]{10}#3", case["scans"])
    assert [row["status"] for row in table(out / "group/scans.tsv")] == ["ok", "ok", "ok", "failed"]
    page = (out / "group.html").read_text()
    assert '"3 t1 NAME"' in page and "2024-01-03" in page
    assert "have the patient id of these series corrected" in page
    files = [path for path in out.rglob("*") if path.is_file()]
    texts = [*capsys.readouterr(), *map(str, files), *(_content(path).decode("latin-1") for path in files)]
    assert not any(secret in text.lower() for text in texts for secret in ("quixote", "dulcinea", BORN))
    assert not [path for path in tmp_path.rglob("*.nii*") if "_mask" not in path.name]


def _content(path):
    return gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()


def test_every_format_of_one_picture_is_a_copy(tmp_path):
    """Analyze has no orientation, so its voxels are stored as it assumes: with x from right to left."""
    image = nib.as_closest_canonical(nib.load(head("02"))).slicer[::-1]
    data = image.get_fdata(dtype=np.float32)
    (root := tmp_path / "x").mkdir()
    nib.save(nib.MGHImage(data, image.affine), root / "1.mgz")
    nib.save(nib.AnalyzeImage(data, image.affine), root / "2.hdr")
    sitk.WriteImage(sitk.ReadImage(head("02")), root / "3.nhdr")
    assert support.run_here("check", root, "--output", tmp_path / "out") == 0
    (case,) = table(tmp_path / "out/group/cases.tsv")
    assert (case["kind"], case["scans"]) == ("copy", "x/1.mgz,x/2.hdr,x/3.nhdr")


def test_real_dicom_of_two_makers(data, tmp_path):
    tables = bids_sift.check(data / "dicom", tmp_path)
    assert list(tables.scans.identity) == ["confirmed"] * 8 and tables.scans.person.nunique() == 2
    assert set(tables.scans.modality) == {"T1w", "bold", "dwi", "asl", "magnitude"}
    assert "dicom/siemens.tar.xz/siemens/5_anat-T1w_acq-tfl#5" in set(tables.scans.source)
    assert not tables.scans.notes.str.contains("series.bvec", na=False).any()
    assert tables.cases.empty and len(tables.unchecked) == 5


def test_real_scans_under_numbers_give_the_true_people_and_overlaps(data, tmp_path):
    """Of the benchmark's four datasets, the two small ones: tumours, thick slices, diffusion and BOLD."""
    names = benchmark.deal(data, tmp_path, ["tumours", "epi"])
    out = tmp_path / "out"
    assert support.run("check", tmp_path / "train", tmp_path / "test", "--output", out) == 0
    assert benchmark.found_people(out) == benchmark.true_people(names)
    assert benchmark.found_overlaps(out) == benchmark.true_overlaps(names) != set()


@pytest.mark.parametrize("form", ["hounsfield", "offset", "windowed"])
def test_a_ct_needs_no_name(data, tmp_path, form):
    """Simulated from a real head."""
    scan = modalities.ct(modalities.tissues(volume_of(next(data.glob("oasis/sub-0101/ses-1/anat/*1_T1w.nii.gz")))))
    values = {"hounsfield": scan.data, "offset": scan.data + 1024, "windowed": modalities.windowed(scan).data}[form]
    nib.save(nib.Nifti1Image(values, scan.affine), tmp_path / "1.nii")
    prepared = prepare_head(tmp_path / "1.nii", "image", ScanSettings())
    assert (prepared.recognised, prepared.mask_source) == ("CT", "skull")


def test_arrays_are_found_in_both_sets_and_compared(tmp_path):
    (train := tmp_path / "train").mkdir()
    (test := tmp_path / "test").mkdir()
    shutil.copy(head("01"), train / "a.nii.gz")
    again, stranger = (nib.load(path).get_fdata(dtype=np.float32).T for path in (head("01", "2"), head("02")))
    np.savez(test / "b.npz", again[None], again > 0)
    np.savez(test / "c.npz", first=stranger, second=again)
    assert support.run_here("check", train, test, "--output", tmp_path / "out", "--fail-on-findings") == 3
    (case,), (unchecked,) = (table(tmp_path / f"out/group/{name}.tsv") for name in ("cases", "unchecked"))
    assert case["kind"] == "overlap" and "test/b.npz" in case["scans"] and "--array" in unchecked["reason"]
    assert bids_sift.compare(train / "a.nii.gz", test / "c.npz", array="second").verdict == "same"
