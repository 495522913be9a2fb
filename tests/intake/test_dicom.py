"""Sorting and converting DICOM, on files of a few pixels."""

import gzip
import io
import shutil
import tarfile
import zipfile
from pathlib import Path
from types import SimpleNamespace

import imagecodecs
import nibabel as nib
import numpy as np
import pydicom
import pytest
from pydicom.uid import DeflatedExplicitVRLittleEndian, JPEGExtended12Bit, RLELossless, generate_uid

from bids_sift.dataset.metadata import sidecar_values
from bids_sift.errors import BadDataError
from bids_sift.intake import archives
from bids_sift.intake.conversion import converted
from bids_sift.intake.dicom_headers import UnreadableError, quietly, read_header
from bids_sift.intake.sources import staged
from bids_sift.scans.gradients import sibling_gradients
from bids_sift.scans.images import load_image
from tests.intake.exports import NOISE, found, write_image, write_series


def voxels(source, scratch):
    scratch.mkdir(exist_ok=True)
    with converted(source.series, source.name, scratch) as path:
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


def rewrite(paths, change):
    for index, path in enumerate(paths):
        change(file := pydicom.dcmread(path), index)
        file.save_as(path)


def _deflate(file, index):
    file.file_meta.TransferSyntaxUID = DeflatedExplicitVRLittleEndian


@pytest.mark.parametrize("form", ["plain", "rle", "zip", "tar", "gztar"])
@pytest.mark.parametrize("each", ["as it is", "gzipped", "deflated"])
def test_every_form_gives_the_same_voxels_and_leaves_nothing(tmp_path, form, each):
    files = write_series(path := tmp_path / "x", pack=RLELossless if form == "rle" else None)
    rewrite(files if each == "deflated" and form != "rle" else (), _deflate)
    for file in files if each == "gzipped" else ():
        file.write_bytes(gzip.compress(file.read_bytes()))
    before = [file.read_bytes() for file in files]
    if form not in ("plain", "rle"):
        path = tmp_path / shutil.make_archive(str(path), form, path)
    (source,) = found(path)[0].values()
    assert np.array_equal(voxels(source, tmp_path / "scratch"), NOISE)
    assert before == [file.read_bytes() for file in files]


def test_jpeg_of_12_bits_is_read(tmp_path):
    def pack(file, index):
        frame = imagecodecs.jpeg8_encode(file.pixel_array.astype(np.uint16), 100, bitspersample=12)
        file.file_meta.TransferSyntaxUID, file.PixelData = JPEGExtended12Bit, pydicom.encaps.encapsulate([frame])
        file["PixelData"].VR, file.BitsStored, file.HighBit, file.PixelRepresentation = "OB", 12, 11, 0

    rewrite(write_series(tmp_path / "x", nib.Nifti1Image(NOISE * 4, np.eye(4))), pack)
    (source,) = found(tmp_path / "x")[0].values()
    assert np.abs(voxels(source, tmp_path / "scratch").astype(int) - NOISE * 4).max() <= 2


@pytest.mark.parametrize("spread", [False, True])
def test_slices_with_uids_of_their_own_are_stacked(tmp_path, spread):
    def scramble(file, index):
        file.StudyInstanceUID, file.SeriesInstanceUID = generate_uid(), generate_uid()

    for name, data, number in (("a", NOISE, 1), ("a", NOISE + 1, 2), ("b", NOISE + 2, 2))[: 2 if spread else 3]:
        rewrite(files := write_series(tmp_path / "x" / name, nib.Nifti1Image(data, np.eye(4)), number=number), scramble)
        for index, file in enumerate(files if spread else ()):
            file.with_name(str(index)).mkdir(exist_ok=True)
            file.rename(file.with_name(str(index)) / file.name)
    sources, others, _ = found(tmp_path / "x")
    assert len(sources) == (2 if spread else 3) and not others
    assert sources["x/a#1"].session == sources["x/a#2"].session
    for added, source in enumerate(source for _, source in sorted(sources.items())):
        assert np.array_equal(voxels(source, tmp_path / "scratch"), NOISE + added)


@pytest.mark.parametrize(
    ("folder", "shift", "fields"),
    [("b", 0, {}), ("a", 5, {}), ("a", 0, {"SeriesTime": "1000"}), ("a", 0, {"AcquisitionNumber": 2}), ("a", 0, {})],
)
def test_two_series_with_the_same_uids_never_make_one_image(tmp_path, folder, shift, fields):
    for file in write_series(tmp_path / "x/a"):
        file.rename(file.with_name(f"first-{file.name}"))
    moved = nib.affines.from_matvec(np.eye(3), [shift, 0, shift / 10])
    write_series(tmp_path / "x" / folder, nib.Nifti1Image(NOISE + 1, moved), **fields)
    write_image(tmp_path / "x/other.nii")
    sources, others, _ = found(tmp_path / "x")
    images = [voxels(source, tmp_path / "scratch") for name, source in sources.items() if "#" in name]
    if (folder, shift, fields) == ("a", 0, {}):
        assert not images and "mixes series" in others["x/a#1"]
    else:
        assert sorted(np.unique(image - NOISE).item() for image in images) == [0, 1]


@pytest.mark.parametrize(("kept", "resumed"), [(4, 3), (3, 0)])
def test_an_export_that_was_resumed_or_begun_again_is_one_scan(tmp_path, kept, resumed):
    for file in write_series(tmp_path / "x/a")[kept:] + write_series(tmp_path / "x/b")[:resumed]:
        file.unlink()
    (source,) = found(tmp_path / "x")[0].values()
    assert np.array_equal(voxels(source, tmp_path / "scratch"), NOISE)


def test_an_id_is_unique_only_with_its_issuer(tmp_path):
    for name, patient, issuer in (("a", "1", "North"), ("b", "1", "South"), ("c", "2", "North"), ("d", "2", "")):
        write_series(tmp_path / name, patient=patient, IssuerOfPatientID=issuer)
    sources = found(*(tmp_path / name for name in "abcd"))[0]
    assert [sources[f"{name}#1"].given_id for name in "abcd"] == ["NORTH-1", "SOUTH-1", "2", "2"]


@pytest.mark.parametrize(
    "kind", ["1.2.840.10008.5.1.4.1.1.66", "1.3.46.670589.11.0.0.12.2", "1.3.46.670589.11.0.0.12.4"]
)
def test_raw_data_and_exam_cards_hide_no_series_and_are_no_failure(tmp_path, kind):
    file = pydicom.dcmread(write_series(tmp_path / "x")[0], stop_before_pixels=True)
    file.SOPClassUID = kind
    file.save_as(tmp_path / "x/0")
    file.SeriesNumber = 0
    file.save_as(tmp_path / "x/00")
    sources, others, _ = found(tmp_path / "x")
    assert len(sources["x#1"].series.members) == 6 and others == {"x#0": "holds raw data or spectra, and no image"}


def write_volumes(folder, facts, **fields):
    """A classic series with a volume for each entry of ``facts``."""
    for volume, own in enumerate(facts):

        def change(file, index, volume=volume):
            file.InstanceNumber, file.SOPInstanceUID = 1 + 6 * volume + index, generate_uid()

        rewrite(write_series(folder / str(volume), **fields, **own), change)


@pytest.mark.parametrize(
    ("facts", "description", "expected"),
    [
        ([{"DiffusionBValue": b} for b in (0, 1000)], "b1k", "dwi"),
        ([{}] * 2, "fcMRI", "bold"),
        ([{}] * 9, "rest", "epi"),
    ],
)
def test_series_that_do_not_call_themselves_echo_planar(tmp_path, facts, description, expected):
    write_volumes(tmp_path / "x", facts, SeriesDescription=description, ScanningSequence="SE")
    assert [source.suffix for source in found(tmp_path / "x")[0].values()] == [expected]


def test_missing_slices_are_told(tmp_path):
    write_series(tmp_path / "x")
    write_series(tmp_path / "x", number=2)[2].unlink()
    for name, source in found(tmp_path / "x")[0].items():
        with source.opened() as image:
            assert ["missing" in note for note in source.remarks(image)] == [True] * (name == "x#2")


def test_the_frame_times_of_pet_reach_its_sidecar(tmp_path):
    frames = [
        {"AcquisitionTime": time, "ActualFrameDuration": ms, "FrameReferenceTime": start}
        for time, ms, start in (("100000", 60000, 0), ("100100", 120000, 60000), ("100300", 300000, 180000))
    ]
    pet = {
        "Modality": "PT",
        "SOPClassUID": "1.2.840.10008.5.1.4.1.1.128",
        "SeriesTime": "100000",
        "AcquisitionDate": "20240102",
    }
    write_volumes(tmp_path / "x", frames, **pet)
    (source,) = found(tmp_path / "x")[0].values()
    with source.opened() as image:
        sidecar = sidecar_values(image, "pet")
    assert (sidecar["FrameDuration"], sidecar["FrameTimesStart"]) == ([60, 120, 300], [0, 60, 180])
    assert "PatientName" not in sidecar and source.series.header_values["AcquisitionTime"] == "100000"


@pytest.mark.parametrize("damage", ["none", "bit", "cut between files", "cut in a file"])
def test_a_damaged_tar_is_named_and_read_as_far_as_it_can_be(tmp_path, damage):
    for name in "abc":
        write_series(tmp_path / "x" / name, patient=name)
    path = Path(shutil.make_archive(str(tmp_path / "x"), "tar", tmp_path / "x"))
    with tarfile.open(path) as archive:
        at = archive.getmember("./b").offset
    content = bytearray(path.read_bytes())
    content[at + 3] ^= damage == "bit"
    path.write_bytes(content[: {"cut between files": at, "cut in a file": at + 2600}.get(damage)])
    sources, others, _ = found(path)
    assert ("x.tar" in others) == (damage != "none") and "x.tar/a#1" in sources
    assert ("x.tar/c#1" in sources) == ("cut" not in damage)


def test_a_series_is_read_from_a_zip_without_its_directory(tmp_path):
    """Or each of N series would parse N entries."""
    write_series(tmp_path / "x")
    path = Path(shutil.make_archive(str(tmp_path / "x"), "zip", tmp_path / "x"))
    (source,) = found(path)[0].values()
    path.write_bytes(content := path.read_bytes().partition(b"PK\1\2")[0])
    assert np.array_equal(voxels(source, tmp_path / "scratch"), NOISE)
    path.write_bytes(content[:-20] + bytes(20))
    with pytest.raises(BadDataError, match="damaged"):
        voxels(source, tmp_path / "scratch")


@pytest.mark.parametrize("form", ["zip", "gztar"])
def test_images_in_an_archive_are_read_with_the_files_beside_them(tmp_path, form):
    write_image(tmp_path / "x/sub-1_T1w.nii.gz")
    write_image(tmp_path / "x/b/d.nii", np.stack([NOISE] * 3, 3))
    nib.save(nib.AnalyzeImage(NOISE, np.eye(4)), tmp_path / "x/old.hdr")
    for name in ("b/d.bval", "b/d.bvec", "lone.img", "v.npy"):
        (tmp_path / "x" / name).write_text("0")
    path = Path(shutil.make_archive(str(tmp_path / "x"), form, tmp_path / "x"))
    sources, others, _ = found(path)
    facts = {name.partition("/")[2]: (own.suffix, own.given_id, own.part.volumes) for name, own in sources.items()}
    assert facts == {"sub-1_T1w.nii.gz": ("T1w", "1", 1), "b/d.nii": ("dwi", "", 3), "old.hdr": ("image", "", 1)}
    assert others.keys() == {f"{path.name}/lone.img", f"{path.name}/v.npy"}
    (tmp_path / "scratch").mkdir()
    for source in staged(list(sources.values()), tmp_path / "scratch", lambda _: True):
        with source.opened() as image:
            assert np.array_equal(load_image(image, series=True).volume.data[..., 0], NOISE)
            assert all(sibling_gradients(image)) == (source.suffix == "dwi") and image.is_relative_to(tmp_path)


def test_a_damaged_image_in_a_zip_costs_only_itself(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "x.zip", "w") as archive:
        for name in ("a.nii", "b.nii"):
            archive.write(write_image(tmp_path / name), name)
    path.write_bytes(path.read_bytes().replace(b"n+1", b"n+0", 1))
    sources, others, _ = found(path)
    assert sources.keys() == {"x.zip/b.nii"} and "damaged" in others["x.zip"]


def test_headers_and_their_values_are_one_image(tmp_path):
    write_image(tmp_path / "x/a.nii.gz")
    header = "NRRD0004\ntype: short\ndimension: 3\nsizes: 8 8 6\nencoding: gzip\nbyteskip: -1\ndata file: a.nii.gz\n"
    (tmp_path / "x/a.nhdr").write_text(header)
    for name, kind in (("analyze", nib.AnalyzeImage), ("pair", nib.Nifti1Pair)):
        nib.save(kind(NOISE, np.eye(4)), values := tmp_path / f"x/{name}.img")
        values.with_suffix(".img.gz").write_bytes(gzip.compress(values.read_bytes()))
        values.unlink()
    sources, others, _ = found(tmp_path / "x")
    assert sources.keys() == {"x/a.nii.gz", "x/analyze.hdr", "x/pair.hdr"} and not others
    for name, source in sources.items():
        loaded = load_image(source.path)
        assert np.array_equal(loaded.volume.data, NOISE) and ("handedness" in str(loaded.notes)) == ("analyze" in name)


def test_two_visits_of_brats_reg_are_one_id(tmp_path):
    for name in (
        "BraTSReg_001_00_0000_t1",
        "BraTSReg_001_01_0106_t1ce",
        "BraTS-GLI-00002-001-t2f",
        "BraTS20_Training_003_t2",
    ):
        write_image(tmp_path / f"x/{name}.nii")
    assert {(own.given_id, own.session) for own in found(tmp_path / "x")[0].values()} == {
        *(("BraTSReg_001", "00"), ("BraTSReg_001", "01"), ("BraTS-GLI-00002", "001"), ("BraTS20_Training_003", None))
    }


def test_folders_past_the_limit_on_depth_are_named(tmp_path):
    write_image(tmp_path / "x/a.nii")
    (tmp_path / "x" / ("d/" * 120)).mkdir(parents=True)
    assert list(found(tmp_path / "x")[1].values()) == [
        "lies over 100 folders deep, which is the limit; give it as a PATH"
    ]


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
    (tmp_path / "packed.gz").write_bytes(gzip.compress(write_series(tmp_path / "x")[0].read_bytes() + bytes(65 << 20)))
    with pytest.raises(BadDataError, match="over 100 times its archive"):
        voxels(*found(tmp_path / "packed.gz")[0].values(), tmp_path / "scratch")
    monkeypatch.setattr(archives.shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(BadDataError, match="too much for the space"):
        voxels(plain, tmp_path / "scratch")


def test_headers_are_what_pydicom_reads_from_its_own_samples():
    """They have every encoding and character set, nested and open-ended sequences, and files that break the rules."""
    keywords, compared = ("SOPInstanceUID", "PatientName", "PatientID", "SeriesInstanceUID", "SeriesNumber"), 0
    gaps = {}
    for path in sorted(Path(pydicom.__file__).parent.glob("data/*_files/*.dcm")):
        with quietly(), path.open("rb") as stream:
            file = pydicom.dcmread(path, stop_before_pixels=True, force=True)
            if file.get("SeriesInstanceUID") and path.name != "ExplVR_BigEndNoMeta.dcm":
                header = read_header(stream, path.stat().st_size, gaps)
                expected = ["" if file.get(key) is None else str(file.get(key)) for key in keywords]
                assert list(map(header.text, keywords)) == expected, path
                assert header.raw("SeriesInstanceUID", "SOPInstanceUID") == (expected[3].encode(), expected[0].encode())
                compared += 1
    assert compared > 70


def test_a_damaged_header_raises_nothing_but_its_own_error(tmp_path):
    whole, chance, outcomes = write_series(tmp_path)[0].read_bytes(), np.random.default_rng(0), set()
    for _ in range(300):
        content = np.frombuffer(whole, np.uint8)[: chance.integers(140, 2 * len(whole))].copy()
        content[chance.integers(132, len(content), 3)] = chance.choice([0, 255, 83], 3)
        with quietly():
            try:
                outcomes.add(type(read_header(io.BytesIO(content.tobytes()), len(content), {}).text("PatientID")))
            except UnreadableError:
                outcomes.add(UnreadableError)
    assert outcomes == {str, UnreadableError}
