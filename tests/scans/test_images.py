import bz2
import gzip
import itertools
import tracemalloc

import nibabel as nib
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from bids_sift.errors import BadDataError, MissingInputError
from bids_sift.keypoints.volume import Volume
from bids_sift.scans.images import content_digest, load_image, save_image

AFFINE = np.array([[0, 0, 2.0, -10], [-1.0, 0, 0, 20], [0, 1.5, 0, 30], [0, 0, 0, 1]])
DATA = np.random.default_rng(0).integers(1, 3000, (10, 12, 14)).astype(np.int16)


@pytest.fixture(params=["scan.nii", "scan.nii.gz"])
def path(request, tmp_path):
    return tmp_path / request.param


def save(path, data=DATA, affine=AFFINE):
    nib.save(nib.Nifti1Image(data, affine), path)
    return path


def save_raw(path, data=DATA, kind=nib.Nifti1Header, endianness="<", qform=None, sform=AFFINE, **fields):
    """Write a header exactly as given, which ``nib.save`` would correct."""
    header = kind(endianness=endianness)
    header.set_data_shape(data.shape)
    header.set_data_dtype(data.dtype)
    header.set_qform(qform, 0 if qform is None else 1)
    header.set_sform(sform, 0 if sform is None else 1)
    header["vox_offset"] = header.single_vox_offset
    for name, value in fields.items():
        header[name] = value
    content = header.binaryblock + bytes(4) + data.astype(header.get_data_dtype()).tobytes("F")
    path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)
    return path


def assert_loads(path, data=DATA, affine=AFFINE, note=None):
    loaded = load_image(path)
    assert loaded.volume.data.shape == data.shape
    np.testing.assert_allclose(loaded.volume.data, data, rtol=1e-6)
    np.testing.assert_allclose(loaded.volume.affine, affine, atol=1e-4)
    assert [note in sentence for sentence in loaded.notes] == [True] if note else not loaded.notes


def assert_refused(path, cause):
    with pytest.raises(BadDataError, match=cause) as caught:
        load_image(path)
    assert str(caught.value).startswith(f"{path}: ")
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("dtype", ["i2", "u2", "i4", "f4", "f8"])
@pytest.mark.parametrize("endianness", "<>")
@pytest.mark.parametrize("kind", [nib.Nifti1Header, nib.Nifti2Header])
def test_types_byte_orders_and_nifti_versions(path, dtype, endianness, kind):
    assert_loads(save_raw(path, DATA.astype(dtype), kind, endianness))
    assert load_image(path).volume.data.dtype.isnative


@pytest.mark.parametrize("endianness", "<>")
def test_scaled_values(path, endianness):
    assert_loads(save_raw(path, endianness=endianness, scl_slope=0.25, scl_inter=-7), DATA * 0.25 - 7)


@pytest.mark.parametrize("slope", [0, np.nan])
def test_an_unset_slope_means_no_scaling(path, slope):
    assert_loads(save_raw(path, scl_slope=slope, scl_inter=5))


def test_an_unset_offset_means_right_after_the_header(path):
    assert_loads(save_raw(path, vox_offset=0))


@pytest.mark.parametrize("tail", [(1,), (1, 1)])
def test_trailing_axes_of_length_one(path, tail):
    assert_loads(save(path, DATA.reshape(DATA.shape + tail)))


def test_a_series_only_where_one_is_wanted(path):
    series = np.stack([DATA, DATA + 1], axis=-1)
    assert_refused(save(path, series), "4D series of 2 volumes")
    np.testing.assert_array_equal(load_image(path, series=True).volume.data, series)


def test_nans_and_infinities_become_zero(path):
    data, expected = DATA.astype(np.float32), DATA.copy()
    data[1, 2, :3], expected[1, 2, :3] = [np.nan, np.inf, -np.inf], 0
    assert_loads(save(path, data), expected, note="3 voxels are NaN")


def test_complex_values_give_their_magnitude(path):
    assert_loads(save(path, (DATA * (0.6 + 0.8j)).astype(np.complex64)), note="magnitude")


def test_header_extensions_are_skipped(path):
    image = nib.Nifti1Image(DATA, AFFINE)
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"x" * 1001))
    nib.save(image, path)
    assert_loads(path)


@pytest.mark.parametrize("name", ["scan.mgz", "scan.img", "scan.nii.bz2", "a scan of Zoë.nii.gz", "SCAN.NII.GZ"])
def test_other_formats_and_names(tmp_path, name):
    assert_loads(save(tmp_path / name))


def test_an_image_in_memory():
    assert_loads(nib.Nifti1Image(DATA, AFFINE))


@pytest.mark.parametrize(("code", "per_mm"), [(0, 1), (1, 1e-3), (2, 1), (3, 1e3), (1 + 8, 1e-3)])
def test_units_become_millimetres(path, code, per_mm):
    stored = np.diag([per_mm] * 3 + [1]) @ AFFINE
    assert_loads(save_raw(path, qform=stored, sform=stored, xyzt_units=code))


@pytest.mark.parametrize("code", [1, 3])
def test_millimetres_under_another_name(path, code):
    assert_loads(save_raw(path, xyzt_units=code), note="millimetres were assumed")


@pytest.mark.parametrize(("code", "per_mm"), [(2, 1), (1, 1e-3)])
def test_the_sform_wins_over_a_qform_that_disagrees(path, code, per_mm):
    sform = np.diag([per_mm] * 3 + [1]) @ AFFINE
    shifted, mirrored = sform.copy(), np.diag([-1, 1, 1, 1]) @ sform
    shifted[0, 3] += 5 * per_mm
    assert_loads(save_raw(path, qform=shifted, sform=sform, xyzt_units=code), note="disagree; the sform")
    assert_loads(save_raw(path, qform=mirrored, sform=sform, xyzt_units=code), note="even on left and right")


def test_the_qform_serves_without_a_usable_sform(path):
    assert_loads(save_raw(path, qform=AFFINE, sform=None))
    for row in ([0, 0, 0, 0], [np.nan, 0, 0, 0]):
        assert_loads(save_raw(path, qform=AFFINE, srow_x=row), note="the qform was used")


def test_a_broken_qform_does_not_spoil_the_sform(path):
    assert_loads(save_raw(path, qform=AFFINE, quatern_b=2, quatern_c=2))


def test_without_qform_and_sform_the_voxel_size_is_kept(path):
    loaded = load_image(save_raw(path, sform=None, pixdim=[1, 1, 1.5, 2, 1, 1, 1, 1]))
    np.testing.assert_allclose(loaded.volume.zooms, [1, 1.5, 2])
    assert "left and right are a guess" in loaded.notes[0]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (np.zeros_like(DATA), "is all zeros"),
        (np.full_like(DATA, 7), "the same value, 7,"),
        (np.full(DATA.shape, np.nan, np.float32), "NaN or infinite"),
        (DATA[..., 0], "2D"),
        (DATA[..., :1], "2D"),
        (DATA[:, :2], "too thin"),
        (np.ones(DATA.shape, [("R", "u1"), ("G", "u1"), ("B", "u1")]), "colours"),
    ],
)
def test_unusable_content(path, data, cause):
    assert_refused(save(path, data), cause)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"srow_x": [0, 0, 0, 0]}, "voxel size of zero"),
        ({"srow_x": [np.inf, 0, 0, 0]}, "not finite"),
        ({"srow_x": [0, 0, 2, 1e20]}, "origin"),
        ({"sform": np.diag([500, 500, 500, 1])}, "claims a width of 7e"),
    ],
)
def test_unusable_geometry(path, fields, cause):
    assert_refused(save_raw(path, **fields), cause)


def test_empty_and_foreign_files(path):
    path.touch()
    assert_refused(path, "is empty")
    path.write_text("version https://git-lfs.github.com/spec/v1\n" * 20)
    assert_refused(path, "not an image")


def test_missing_files(path):
    with pytest.raises(MissingInputError, match="no such file"):
        load_image(path)
    path.symlink_to("nowhere")
    with pytest.raises(MissingInputError, match="dangling link"):
        load_image(path)


def test_cut_at_any_length(path):
    content = save(path).read_bytes()
    for length in [*range(1, len(content), 97), *range(len(content) - 12, len(content))]:
        path.write_bytes(content[:length])
        assert_refused(path, "truncated|damaged")


@pytest.mark.parametrize("padding", [0, 200_000])
def test_corrupt_gzip_is_never_read_as_other_values(tmp_path, padding):
    path, rng = tmp_path / "scan.nii.gz", np.random.default_rng(1)
    content = gzip.compress(nib.Nifti1Image(DATA, AFFINE).to_bytes() + bytes(padding), 0)
    for position in rng.integers(400, DATA.nbytes, 40):
        damaged = bytearray(content)
        damaged[position] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        assert_refused(path, "damaged")


def test_any_damage_to_a_header_gives_an_error_or_a_usable_volume(tmp_path):
    path, rng, refused = tmp_path / "scan.nii", np.random.default_rng(2), 0
    content = save_raw(path, qform=AFFINE).read_bytes()
    for _ in range(400):
        damaged = np.frombuffer(content, np.uint8).copy()
        damaged[rng.integers(0, 352, 6)] = rng.integers(0, 256, 6)
        path.write_bytes(damaged.tobytes())
        try:
            volume = load_image(path).volume
        except BadDataError as error:
            assert str(path) in str(error)
            refused += 1
        else:
            assert volume.data.ndim == 3 and np.isfinite(volume.data).all() and np.abs(volume.affine).max() < 1e6
    assert 0 < refused < 400


def peak_memory(function, *arguments):
    tracemalloc.start()
    try:
        function(*arguments)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"dim": [3, 30000, 30000, 30000, 1, 1, 1, 1]}, "the limits are"),
        ({"dim": [3, 2000, 2000, 2000, 1, 1, 1, 1]}, "the limits are"),
        ({"dim": [4, 100, 100, 100, 30000, 1, 1, 1]}, "the limits are"),
        ({"dim": [3, 2**40, 2**40, 2**40, 1, 1, 1, 1], "kind": nib.Nifti2Header}, "the limits are"),
        ({"dim": [3, 800, 800, 800, 1, 1, 1, 1]}, "more than the file can hold"),
        ({"dim": [3, -10, -12, 14, 1, 1, 1, 1]}, "-10 x -12"),
        ({"vox_offset": 2e9}, "more than the file can hold"),
    ],
)
def test_absurd_sizes_take_no_memory(path, fields, cause):
    assert peak_memory(assert_refused, save_raw(path, **fields), cause) < 5e6


def test_an_absurd_extension_takes_no_memory(tmp_path):
    header = save_raw(path := tmp_path / "scan.nii", vox_offset=400).read_bytes()[:348]
    path.write_bytes(header + np.array([1, 2**30, 6], "<i4").tobytes().ljust(52, b"\0") + DATA.tobytes("F"))
    assert peak_memory(assert_loads, path) < 5e6


@pytest.mark.parametrize("kind", [nib.Nifti1Pair, nib.Nifti2Pair])
@pytest.mark.parametrize("name", ["scan.hdr", "scan.img", "scan.hdr.gz", "SCAN.IMG"])
def test_an_absurd_extension_of_a_pair_takes_no_memory(tmp_path, name, kind):
    nib.save(image := kind(DATA, AFFINE), tmp_path / name)
    with nib.openers.Opener(kind.filespec_to_file_map(tmp_path / name)["header"].filename, "wb") as stream:
        stream.write(image.header.binaryblock + np.array([1, 2**30, 6], "<i4").tobytes().ljust(52, b"\0"))
    assert peak_memory(assert_loads, tmp_path / name) < 5e6


def test_an_absurd_extension_under_bzip2_takes_no_memory(tmp_path):
    header = save_raw(tmp_path / "scan.nii", vox_offset=400).read_bytes()[:348]
    content = header + np.array([1, 2**30, 6], "<i4").tobytes().ljust(52, b"\0") + DATA.tobytes("F")
    (tmp_path / "scan.nii.bz2").write_bytes(bz2.compress(content))
    assert peak_memory(assert_loads, tmp_path / "scan.nii.bz2") < 5e6


def test_absurd_sizes_in_other_formats_take_no_memory(tmp_path):
    header = nib.load(save(tmp_path / "scan.img")).header
    header.set_data_shape((500, 500, 500))
    (tmp_path / "scan.hdr").write_bytes(header.binaryblock)
    content = bytearray(gzip.decompress(save(tmp_path / "scan.mgz").read_bytes()))
    content[4:16] = np.full(3, 500, ">i4").tobytes()
    (tmp_path / "scan.mgz").write_bytes(gzip.compress(content))
    for name in ("scan.img", "scan.mgz"):
        assert peak_memory(assert_refused, tmp_path / name, "more than the file can hold") < 5e6


def test_saved_images_read_back_and_repeat(path):
    save_image(Volume(DATA, AFFINE), path)
    first = path.read_bytes()
    assert_loads(path)
    save_image(Volume(np.asfortranarray(DATA), AFFINE), path)
    assert path.read_bytes() == first


def picture(seed, top):
    """Smooth whole numbers up to ``top``, in a frame of zeros."""
    field = gaussian_filter(np.random.default_rng(seed).normal(size=(61, 70, 64)), 1.5)
    return np.pad(np.rint(1 + (top - 1) * (field - field.min()) / np.ptp(field)), 3).astype(np.int16)


def digest_of(tmp_path, data, affine=AFFINE):
    return content_digest(load_image(save(tmp_path / "copy.nii", data, affine)).volume)


def test_digest_ignores_axis_order_origin_and_padding(tmp_path):
    image = nib.Nifti1Image(picture(0, 1000), AFFINE)
    digests = {digest_of(tmp_path, np.pad(image.dataobj, [(1, 4), (0, 2), (5, 0)]))}
    for order, flips in itertools.product(itertools.permutations(range(3)), [(1, 1, 1), (-1, 1, 1), (1, -1, -1)]):
        copy = image.as_reoriented(np.c_[order, flips])
        digests.add(digest_of(tmp_path, np.asarray(copy.dataobj), copy.affine))
    assert len(digests) == 1


@pytest.mark.parametrize("top", [255, 1023, 2500, 4095, 11_111, 32_000])
def test_digest_ignores_type_and_scale(tmp_path, top):
    data = picture(top, top)
    copies = [data, data.astype("f4"), data.astype("i4") * 3, *(data * np.float32(s) for s in (1 / top, 0.37, 91.3))]
    digests = {digest_of(tmp_path, copy) for copy in copies}
    digests.add(content_digest(load_image(save_raw(tmp_path / "scaled.nii", data, scl_slope=1.7)).volume))
    assert len(digests) == 1


def test_digest_tells_pictures_apart(tmp_path):
    data = picture(0, 1000)
    noisy = data + (data > 0) * np.random.default_rng(0).integers(0, 5, data.shape, dtype=np.int16)
    outline = (data > 0).astype(np.int16)
    others = [data, data[::-1], noisy, picture(1, 1000), outline]
    assert len({digest_of(tmp_path, other) for other in others}) == len(others)
