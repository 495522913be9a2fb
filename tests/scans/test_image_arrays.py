"""Volumes in NumPy, HDF5 and MATLAB files, and what only looks like image data."""

import io
import zipfile

import h5py
import nibabel.testing
import numpy as np
import pytest
from scipy.io import savemat

from bids_sift.errors import BadDataError, NoBrainError, UsageError
from bids_sift.intake.extraction import chosen_array
from bids_sift.keypoints.formats import is_keypoint_file
from bids_sift.scans.images import load_image
from tests.intake.exports import found, write_image

SCAN = np.random.default_rng(0).normal(100, 30, (20, 22, 24)).astype(np.float32)
LABELS = (np.indices(SCAN.shape)[0] // 8).astype(np.float32)


def save(path, **arrays):
    """``new.mat`` is of MATLAB 7.3: HDF5 behind a header, with the axes reversed."""
    if path.suffix == ".npz":
        np.savez_compressed(path, **arrays)
    elif path.name == "old.mat":
        savemat(path, arrays, do_compression=True)
    else:
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, array in arrays.items():
                file[f"case/{name}"] = array.T if path.suffix == ".mat" else array
        if path.suffix == ".mat":
            with path.open("r+b") as stream:
                stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


@pytest.mark.parametrize("name", ["a.npz", "a.h5", "a.hdf5", "old.mat", "new.mat"])
def test_the_scan_is_taken_and_labels_are_left_by_name_or_by_values(tmp_path, name):
    path = save(tmp_path / name, a=LABELS, affine=np.eye(4), pred_mask=SCAN + 1, vol=SCAN[None], z=LABELS > 0)
    assert np.array_equal(load_image(path).volume.data, SCAN) and not is_keypoint_file(path)


@pytest.mark.parametrize("axis", [0, 3])
@pytest.mark.parametrize("kind", ["f2", ">i2", "i8"])
def test_channels_come_last(tmp_path, axis, kind):
    channels = [SCAN.astype(kind), LABELS.astype(kind)]
    np.save(tmp_path / "a.npy", np.stack(channels, axis)[None])
    assert np.array_equal(load_image(tmp_path / "a.npy", series=True).volume.data, np.stack(channels, 3))


@pytest.mark.parametrize("name", ["a.npz", "a.h5"])
def test_two_scans_in_a_file_are_named_and_can_be_chosen(tmp_path, name):
    (tmp_path / "x").mkdir()
    path = save(tmp_path / "x" / name, t1=SCAN, t2=SCAN * 2, seg=LABELS)
    with pytest.raises(NoBrainError, match=r"t1, .*t2\).*--array") as raised:
        load_image(path)
    assert raised.value.reason.bars_all_clear
    with chosen_array(path, ["*t2"]) as file:
        assert np.array_equal(load_image(file).volume.data, SCAN * 2)
    with pytest.raises(UsageError, match="several"), chosen_array(path, ["*t?"]):
        pass
    for (source_name, source), factor in zip(
        sorted(found(path.parent, arrays=["*t?"])[0].items()), (1, 2), strict=True
    ):
        with source.opened() as file:
            assert source_name.endswith(f"t{factor}") and np.array_equal(load_image(file).volume.data, SCAN * factor)
        assert not file.exists()


@pytest.mark.parametrize(
    ("arrays", "code"),
    [
        ({"x": np.zeros((9, 12, 12, 12))}, "many_volumes"),
        ({"x": np.zeros((100, 100))}, "no_volume"),
        ({"x": np.eye(4)}, "no_picture"),
        ({"nii": {"img": SCAN}, "seg": LABELS}, "sealed_array"),
    ],
)
def test_a_file_without_one_volume_says_what_it_has(tmp_path, arrays, code):
    for name in ("a.npz", "old.mat"):
        with pytest.raises(NoBrainError) as raised:
            load_image(save(tmp_path / name, **arrays))
        assert raised.value.reason.code == code


class _Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled_and_no_other_file_is_read(tmp_path):
    np.save(tmp_path / "a.npy", np.full((4, 4, 4), _Touches(tmp_path / "touched")))
    SCAN.tofile(tmp_path / "raw")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", SCAN.shape, SCAN.dtype, external=[(str(tmp_path / "raw"), 0, SCAN.nbytes)])
    for name in ("a.npy", "a.h5"):
        with pytest.raises(NoBrainError, match="not read"):
            load_image(tmp_path / name)
    assert not (tmp_path / "touched").exists()


def test_a_declared_size_is_checked_before_anything_is_read(tmp_path):
    np.lib.format.write_array_header_1_0(
        head := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (800,) * 3}
    )
    (tmp_path / "a.npy").write_bytes(head.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("x.npy", head.getvalue())
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name in "xy":
            file.create_dataset(name, (4000,) * 3, "f8", chunks=True)
    for name in ("a.npy", "a.npz", "a.h5"):
        with pytest.raises(BadDataError, match=f"{name}: .*claims"):
            load_image(tmp_path / name)


def test_minc2_is_read():
    assert load_image(nibabel.testing.data_path / "minc2_1_scale.mnc").volume.data.shape == (10, 20, 20)


def test_what_looks_like_image_data_is_counted(tmp_path):
    write_image(tmp_path / "x/scan.nii")
    (tmp_path / "x/p1").mkdir()
    save(tmp_path / "x/case.npz", data=SCAN)
    for name in (
        *(f"p1/slice_{n}.png" for n in range(5)),
        "p1/figure.png",
        "b.tif",
        "c.pt",
        "d.pkl",
        "case.pkl",
        "flirt.mat",
    ):
        (tmp_path / "x" / name).write_text("1 0 0 0")
    sources, others, intake = found(tmp_path / "x")
    assert sources.keys() == {"x/scan.nii", "x/case.npz"}
    assert others.keys() == {"x/p1/*.png", "x/*.tif", "x/c.pt", "x/d.pkl"} and "(5 in all)" in others["x/p1/*.png"]
    assert all(image.reason.bars_all_clear for image in intake.passed_over)


def test_scans_in_records_or_lists_are_never_taken_for_no_image(tmp_path):
    np.save(tmp_path / "records.npy", np.array([(SCAN,)], [("image", "f4", SCAN.shape)]))
    with h5py.File(tmp_path / "lists.h5", "w") as file:
        file.create_dataset("flat", (1,), h5py.vlen_dtype("f4"))[0] = SCAN.ravel()
    np.savez(tmp_path / "beside.npz", x=np.array([{"image": SCAN}]), y=LABELS)
    for path in tmp_path.iterdir():
        with pytest.raises(NoBrainError) as raised:
            load_image(path)
        assert raised.value.reason.code == "sealed_array", path


def test_an_hdf5_array_that_the_file_does_not_hold_is_not_read(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("image", (400, 400, 400), "f4", chunks=True)
    with pytest.raises(BadDataError, match="more than the file can hold"):
        load_image(tmp_path / "a.h5")


def test_a_file_of_several_arrays_is_no_mask_by_its_name(tmp_path):
    assert len(found(save(tmp_path / "image_and_label.npz", x=SCAN, y=LABELS))[0]) == 1
