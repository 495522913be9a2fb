"""Sorting and converting DICOM, on files of a few pixels."""

import io
import shutil
import tarfile
import zipfile
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pydicom
import pytest
from pydicom.uid import RLELossless

from bids_sift.errors import BadDataError
from bids_sift.intake import archives
from bids_sift.intake.conversion import converted
from bids_sift.intake.dicom_headers import UnreadableError, quietly, read_header
from bids_sift.intake.privacy import Redactor
from tests.intake.exports import BORN, NAME, NOISE, found, write_series


def voxels(source, scratch):
    scratch.mkdir(exist_ok=True)
    with converted(replace(source.series, scratch=scratch), source.name) as path:
        data = np.array(nib.as_closest_canonical(nib.load(path)).dataobj)
    assert not any(scratch.iterdir())
    return data


def test_one_flat_folder_is_sorted_by_patient_study_and_series(tmp_path):
    for patient, day, number in [("P1", "20240102", 1), ("P1", "20240102", 2), ("P1", "20240304", 1), ("P/2", "", 1)]:
        write_series(tmp_path / "x", patient=patient, day=day, number=number)
    (tmp_path / "x/README").write_text("no image")
    sources, others, intake = found(tmp_path / "x")
    assert sorted(s.relative for s in sources.values()) == ["x#1", "x#1", "x#1", "x#2"] and not others
    assert {len(s.series.members) for s in sources.values()} == {6}
    assert {s.session for s in sources.values() if s.participant == "sub-P1"} == {"20240102T0930", "20240304T0930"}
    (odd,) = (s for s in sources.values() if s.given_id == "P/2")
    assert "/" not in odd.participant and odd.session and intake.about_ids == "Ids are from DICOM's patient ids."


def test_a_series_may_span_folders_and_a_second_export_is_another_scan(tmp_path):
    (tmp_path / "x/a/rest").mkdir(parents=True)
    for path in write_series(tmp_path / "x/a/start")[3:]:
        path.rename(tmp_path / "x/a/rest" / path.name)
    write_series(tmp_path / "x/b")
    assert {name: len(s.series.members) for name, s in found(tmp_path / "x")[0].items()} == {"x/a#1": 6, "x/b#1": 6}


def test_a_placeholder_is_no_id(tmp_path):
    for day in ("20240102", "20240103"):
        write_series(tmp_path / "x" / day, patient="***", day=day)
    first, second = found(tmp_path / "x")[0].values()
    assert first.given_id == second.given_id == "" and first.participant != second.participant


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({}, "T1w"),
        ({"SeriesDescription": "Ax 5mm"}, "image"),
        ({"Modality": "CT"}, "CT"),
        ({"SeriesDescription": "func-bold_task-fa", "ScanningSequence": "EP"}, "bold"),
        ({"SeriesDescription": "AAHead_Scout"}, "is a localiser"),
        ({"ImageType": ["DERIVED", "PRIMARY", "DIFFUSION", "ADC"]}, "is a map that the scanner computed"),
        ({"Modality": "SEG"}, "is a segmentation (modality SEG)"),
    ],
)
def test_kinds_of_series(tmp_path, fields, expected):
    write_series(tmp_path / "x", **fields)
    write_series(tmp_path / "x", number=2)
    sources, others, _ = found(tmp_path / "x")
    assert (others.get("x#1") or sources["x#1"].suffix) == expected


@pytest.mark.parametrize("form", ["plain", "rle", "zip", "tar", "gztar"])
def test_every_form_gives_the_same_voxels_and_leaves_nothing(tmp_path, form):
    write_series(path := tmp_path / "x", pack=RLELossless if form == "rle" else None)
    if form not in ("plain", "rle"):
        path = tmp_path / shutil.make_archive(str(path), form, path)
    (source,) = found(path)[0].values()
    assert np.array_equal(voxels(source, tmp_path / "scratch"), NOISE)


def test_new_pixels_change_the_fingerprint_and_a_new_place_does_not(tmp_path):
    for name, data in (("a", NOISE), ("b", NOISE), ("c", NOISE + 1)):
        write_series(tmp_path / name, nib.Nifti1Image(data, np.eye(4)))
    a, b, c = (s.series.fingerprint for s in found(*(tmp_path / name for name in "abc"))[0].values())
    assert a == b != c


def test_a_broken_series_or_archive_costs_only_itself(tmp_path):
    write_series(tmp_path / "x/good")
    for path in write_series(tmp_path / "x/cut", number=2):
        path.write_bytes(path.read_bytes()[:-100])
    (tmp_path / "x/cut/noise.dcm").write_bytes(bytes(128) + b"DICM" + bytes(range(200)))
    (tmp_path / "x/half.zip").write_bytes(b"PK\3\4 and no more")
    sources, others, _ = found(tmp_path / "x")
    assert "cannot be read as DICOM (1)" in others["x/cut"] and "archive" in others["x/half.zip"]
    assert np.array_equal(voxels(sources["x/good#1"], tmp_path / "scratch"), NOISE)
    with pytest.raises(BadDataError, match="x/cut#2: dcm2niix made no image"):
        voxels(sources["x/cut#2"], tmp_path / "scratch")


def test_pointers_are_to_be_fetched(tmp_path):
    write_series(tmp_path / "x/good")
    for name in ("x/annexed/0001", "x/lfs/1.dcm", "x/visit.zip"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / "x/annexed/0001").symlink_to(tmp_path / "gone")
    for name in ("x/lfs/1.dcm", "x/visit.zip"):
        (tmp_path / name).write_text("version https://git-lfs.github.com/spec/v1\n")
    others = found(tmp_path / "x")[1]
    assert others.keys() == {"x/annexed", "x/lfs", "x/visit.zip"} and all("fetch" in why for why in others.values())


def test_names_and_links_in_an_archive_are_never_followed(tmp_path):
    files, before = write_series(tmp_path / "x"), tmp_path / "kept"
    before.write_text("as it was")
    with tarfile.open(tmp_path / "a.tar", "w") as archive:
        link = tarfile.TarInfo("link")
        link.type, link.linkname = tarfile.SYMTYPE, str(before)
        archive.addfile(link)
        for name, file in zip(["link", "../../../up", str(tmp_path / "absolute"), *"abc"], files, strict=True):
            entry = tarfile.TarInfo(name)
            entry.size = file.stat().st_size
            archive.addfile(entry, io.BytesIO(file.read_bytes()))
    (source,) = found(tmp_path / "a.tar")[0].values()
    assert np.array_equal(voxels(source, tmp_path / "scratch"), NOISE)
    assert {p.name for p in tmp_path.iterdir()} == {
        "x",
        "kept",
        "a.tar",
        "scratch",
    } and before.read_text() == "as it was"


def test_an_archive_cannot_fill_the_disk(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("swollen", write_series(tmp_path / "x")[0].read_bytes() + bytes(65 << 20))
    swollen, plain = found(tmp_path / "a.zip", tmp_path / "x")[0].values()
    with pytest.raises(BadDataError, match="over 100 times its archive"):
        voxels(swollen, tmp_path / "scratch")
    monkeypatch.setattr(archives.shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(BadDataError, match="too much for the space"):
        voxels(plain, tmp_path / "scratch")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("QUIXOTE_DULCINEA_19470329/t1", "NAME_BORN/t1"),
        ("dulcinea quixote 29.03.1947", "NAME BORN"),
        ("Quixote/Dulcinea/Quixote_D", "NAME/NAME/NAME_D"),
        ("test/P1_20240102_quixotes", "test/P1_20240102_quixotes"),
    ],
)
def test_names_and_birth_dates_are_taken_out_of_text(text, expected):
    redact = Redactor()
    redact.learn(NAME, BORN, "P1", "20240102")
    redact.learn("Test^Phantom", "20240102", "P2", "20240102")
    assert redact(text) == expected


def test_headers_are_what_pydicom_reads_from_its_own_samples():
    """They have every encoding and character set, nested and open-ended sequences, and files that break the rules."""
    keywords, compared = ("SOPInstanceUID", "PatientName", "PatientID", "SeriesInstanceUID", "SeriesNumber"), 0
    for path in sorted(Path(pydicom.__file__).parent.glob("data/*_files/*.dcm")):
        with quietly(), path.open("rb") as stream:
            file = pydicom.dcmread(path, stop_before_pixels=True, force=True)
            if file.get("SeriesInstanceUID") and path.name not in ("image_dfl.dcm", "ExplVR_BigEndNoMeta.dcm"):
                header = read_header(stream, path.stat().st_size)
                expected = ["" if file.get(key) is None else str(file.get(key)) for key in keywords]
                assert list(map(header.text, keywords)) == expected, path
                compared += 1
    assert compared > 70


def test_a_damaged_header_raises_nothing_but_its_own_error(tmp_path):
    whole, chance, outcomes = write_series(tmp_path)[0].read_bytes(), np.random.default_rng(0), set()
    for _ in range(300):
        content = np.frombuffer(whole, np.uint8)[: chance.integers(140, 2 * len(whole))].copy()
        content[chance.integers(132, len(content), 3)] = chance.choice([0, 255, 83], 3)
        with quietly():
            try:
                outcomes.add(type(read_header(io.BytesIO(content.tobytes()), len(content)).text("PatientID")))
            except UnreadableError:
                outcomes.add(UnreadableError)
    assert outcomes == {str, UnreadableError}
