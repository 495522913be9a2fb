import gzip
import tracemalloc
import zlib

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk

from bids_sift.errors import BadDataError
from bids_sift.scans.images import load_image
from bids_sift.scans.itk_formats import detached_data


@pytest.fixture
def oblique(tmp_path):
    """A NIfTI file of 3 volumes with unequal sides, turned and moved, and one of its first volume."""
    data = np.random.default_rng(0).integers(-50, 900, (9, 7, 6, 3)).astype(np.int16)
    affine = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.3, -0.2, 0.1) * [-1.0, 2.0, 3.0], [10, -20, 30])
    for name, values in (("3d", data[..., 0]), ("4d", data)):
        nib.save(nib.Nifti1Image(values, affine), tmp_path / f"{name}.nii")
    return data, affine


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("extension", ["nrrd", "nhdr", "mha", "mhd"])
def test_what_itk_writes_has_the_values_and_place_of_the_nifti(tmp_path, oblique, extension, compressed):
    data, affine = oblique
    series = sitk.ReadImage(tmp_path / "4d.nii")
    channels = sitk.Compose([series[:, :, :, n] for n in range(3)])
    for image, values in ((sitk.ReadImage(tmp_path / "3d.nii"), data[..., :1]), (series, data), (channels, data)):
        sitk.WriteImage(image, path := tmp_path / f"a b.{extension}", compressed)
        loaded = load_image(path, series=True)
        assert np.array_equal(loaded.volume.data, values)
        assert np.allclose(loaded.volume.affine, affine, atol=1e-4)
        assert not loaded.notes
        assert (detached_data(path) is not None) == (extension in ("nhdr", "mhd"))


def test_a_nrrd_of_text_in_ras_and_one_without_directions(tmp_path):
    head, values = (
        "NRRD0004\ndimension: 3\ntype: unsigned short int\nsizes: 4 4 4\nencoding: ascii\n",
        " ".join(map(str, range(64))),
    )
    placed = "space: right-anterior-superior\nspace directions: (2,0,0) (0,3,0) (0,0,4)\nspace origin: (1,2,3)\n"
    (path := tmp_path / "a.nrrd").write_text(f"{head}{placed}\n{values}")
    volume = load_image(path).volume
    assert volume.data[1, 2, 3] == 1 + 8 + 48
    assert np.array_equal(volume.affine, nib.affines.from_matvec(np.diag([2, 3, 4]), [1, 2, 3]))
    path.write_text(f"{head}spacings: 2 3 4\n\n{values}")
    assert "left and right are a guess" in load_image(path).notes[0]


VALUES = np.arange(4 * 5 * 6, dtype="<i2")
NRRD = "NRRD0004\ndimension: 3\ntype: short\nsizes: 4 5 6\nspace: right-anterior-superior\n"
NRRD += "space directions: (2,0,0) (0,3,0) (0,0,4)\nspace origin: (1,2,3)\n"
META = "NDims = 3\nDimSize = 4 5 6\nElementType = MET_SHORT\nTransformMatrix = 0 1 0 1 0 0 0 0 -1\n"
LITTLE, BIG = VALUES.tobytes(), VALUES.byteswap().tobytes()


@pytest.mark.parametrize(
    ("name", "header", "content"),
    [
        ("a.nhdr", f"{NRRD}encoding: raw\nendian: big\nSpace:=native\nspace origin:=(9,9,9)\n", BIG),
        ("a.nhdr", f"{NRRD}encoding: gzip\nendian: little\nbyteskip: -1\n", gzip.compress(bytes(352) + LITTLE)),
        ("a.nhdr", f"{NRRD}encoding: gzip\nendian: little\nbyte skip: 352\n", gzip.compress(bytes(352) + LITTLE)),
        ("a.nhdr", f"{NRRD}Encoding: RAW\nendian: little\nline skip: 2\nbyte skip: 3\n", b"a\nb\nccc" + LITTLE),
        *(("a.mhd", f"{META}BinaryDataByteOrderMSB = {word}\n", BIG) for word in ("T", "true", "1")),
        ("a.mhd", f"{META}ElementByteOrderMSB = True\nHeaderSize = -1\n", b"before" + BIG),
    ],
    ids=range(8),
)
def test_unusual_headers_are_read_as_itk_reads_them(tmp_path, name, header, content):
    (tmp_path / "Valués").write_bytes(content)
    (path := tmp_path / name).write_text(
        header + ("data file: " if "nhdr" in name else "ElementDataFile = ") + "Valués\n"
    )
    sitk.WriteImage(sitk.ReadImage(path), tmp_path / "a.nii")
    volume, expected = load_image(path).volume, nib.load(tmp_path / "a.nii")
    assert np.array_equal(volume.data, expected.dataobj) and np.array_equal(volume.data.ravel("F"), VALUES)
    assert np.allclose(volume.affine, expected.affine)


def test_no_more_is_unpacked_than_the_header_declares_and_a_false_size_takes_no_memory(tmp_path):
    header = f"{META}CompressedData = True\nElementDataFile = LOCAL\n".encode()
    (swollen := tmp_path / "a.mha").write_bytes(header + zlib.compress(LITTLE + bytes(100 << 20), 1))
    (false := tmp_path / "a.nrrd").write_text(NRRD.replace("4 5 6", "700 700 700") + "encoding: text\n\n1 2 3")
    tracemalloc.start()
    try:
        assert np.array_equal(load_image(swollen).volume.data.ravel("F"), VALUES)
        with pytest.raises(BadDataError, match="truncated"):
            load_image(false)
        assert tracemalloc.get_traced_memory()[1] < 60 << 20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("extension", ["nrrd", "mha"])
def test_cut_and_senseless_files_are_refused_by_name(tmp_path, oblique, extension):
    sitk.WriteImage(sitk.ReadImage(tmp_path / "3d.nii"), path := tmp_path / f"a.{extension}", True)
    whole = path.read_bytes()
    for content, cause in ((whole[:-200], "truncated"), (b"NRRD0004\nno header\n", "lacks a field")):
        path.write_bytes(content)
        with pytest.raises(BadDataError, match=f"a.{extension}: .*{cause}"):
            load_image(path)


@pytest.mark.parametrize("text", ["/annex/objects/MD5E-s1--0.nii.gz\n", "version https://git-lfs.github.com/spec/v1\n"])
def test_a_pointer_is_to_be_fetched(tmp_path, text):
    (path := tmp_path / "a.nii.gz").write_text(text)
    with pytest.raises(BadDataError, match=r"a.nii.gz: .*fetch"):
        load_image(path)
