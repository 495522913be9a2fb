import io
import re
import tracemalloc
import zipfile
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from bids_sift.errors import BadDataError, MissingInputError, UsageError
from bids_sift.keypoints import key_text
from bids_sift.keypoints.extraction import extract_keypoints
from bids_sift.keypoints.formats import load_keypoints, save_keypoints
from bids_sift.keypoints.model import COLUMN_TYPES, Keypoints
from bids_sift.keypoints.volume import Volume
from tests.synthetic import texture

pytestmark = pytest.mark.filterwarnings("error")


def random_keypoints(count, seed=0, layout="hog"):
    rng, blocks = np.random.default_rng(seed), len(layout.split("+"))
    return Keypoints(
        location=rng.uniform(-300, 300, (count, 3)),
        scale=rng.uniform(2, 30, count),
        orientation=Rotation.from_rotvec(rng.normal(size=(count + 1, 3))).as_matrix()[1:],
        sign=rng.choice([-1, 1], count),
        descriptor=rng.random((count, blocks, 64)).argsort().reshape(count, 64 * blocks),
        eigenvalues=rng.random((count, 3)),
        reoriented=rng.random(count) < 0.7,
        layout=layout,
    )


POINTS = random_keypoints(4)


def assert_same(found, expected, tolerance=0.0):
    assert (len(found), found.layout) == (len(expected), expected.layout)
    for name in COLUMN_TYPES:
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=tolerance, rtol=0)


def saved(path, keypoints=POINTS):
    save_keypoints(keypoints, path)
    return path.read_bytes()


def read_or_refuse(path, content):
    """The keypoints, or None after an error that names the file."""
    path.write_bytes(content)
    try:
        return load_keypoints(path)
    except BadDataError as error:
        assert str(error).startswith(f"{path}: ")
        return None


def assert_refused_cheaply(path, cause):
    tracemalloc.start()
    try:
        with pytest.raises(BadDataError, match=cause):
            load_keypoints(path)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def mutations(content, seed, alphabet, count=600):
    """Copies with a few bytes replaced, inserted, dropped or repeated."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        start, length = rng.integers(len(content)), rng.integers(1, 5)
        noise = bytes(rng.choice(list(alphabet), length).tolist())
        middle = [noise, noise + content[start : start + length], b"", content[start : start + length] * 40]
        yield content[:start] + middle[rng.integers(4)] + content[start + length :]


@pytest.mark.parametrize("count", [0, 1, 50])
@pytest.mark.parametrize(("name", "tolerance"), [("a.npz", 0), ("a.key", 1e-6), ("é b.KEY", 1e-6), ("A.NPZ", 0)])
def test_round_trip(tmp_path, count, name, tolerance):
    keypoints = random_keypoints(count, count)
    first = saved(tmp_path / name, keypoints)
    assert_same(load_keypoints(str(tmp_path / name)), keypoints, tolerance)
    assert saved(tmp_path / name, keypoints) == first
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_only_npz_holds_diffusion_descriptors(tmp_path):
    keypoints = random_keypoints(5, layout="hog+doh-half")
    save_keypoints(keypoints, tmp_path / "a.npz")
    assert_same(load_keypoints(tmp_path / "a.npz"), keypoints)
    with pytest.raises(UsageError, match=r"write \.npz instead"):
        save_keypoints(keypoints, tmp_path / "a.key")


def test_wrong_names(tmp_path):
    with pytest.raises(UsageError, match=r"\.npz or \.key"):
        save_keypoints(POINTS, tmp_path / "a.txt")
    with pytest.raises(MissingInputError, match=r"a\.key: no such file"):
        load_keypoints(tmp_path / "a.key")


def test_the_reference_programs_file_is_written_back_as_it_was(data, tmp_path):
    sample = data / "volumes" / "sub-0101_ses-1_T1w.key"
    table, keypoints = np.loadtxt(sample, skiprows=6), load_keypoints(sample)
    np.testing.assert_allclose(np.c_[keypoints.location, keypoints.scale], table[:, :4], atol=1e-4)
    save_keypoints(keypoints, tmp_path / "a.npz")
    save_keypoints(load_keypoints(tmp_path / "a.npz"), tmp_path / "a.key")
    np.testing.assert_allclose(np.loadtxt(tmp_path / "a.key", skiprows=6), table, atol=1e-4)


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.replace("\t", "  ").replace("\n", "\n\n").encode(),
        lambda text: text.rstrip().encode(),
        lambda text: text[text.index("Features") :].encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
    ],
    ids=["CRLF", "CR", "spaces", "no last newline", "no comments", "UTF-16"],
)
def test_key_as_editors_save_it(tmp_path, edit):
    path = tmp_path / "a.key"
    assert_same(read_or_refuse(path, edit(saved(path).decode())), POINTS, 1e-6)


def test_key_in_voxels_is_scaled(tmp_path):
    text = saved(path := tmp_path / "a.key").replace(b"millimeters (qto_xyz)", b"voxels")
    found = read_or_refuse(path, text.replace(b"1.000000 1.000000 1.000000", b"2 2 2"))
    assert_same(found, replace(POINTS, location=2 * POINTS.location, scale=2 * POINTS.scale), 1e-4)
    assert read_or_refuse(path, text.replace(b"1.000000 1.000000 1.000000", b"2 0 2")) is None


@pytest.mark.parametrize("name", ["a.key", "a.npz"])
def test_keypoints_found_on_a_left_handed_grid_are_those_of_the_world(tmp_path, name):
    """As featExtract -w does it: extract on the voxel grid, then carry places and frames into the world."""
    image = texture(0, (47, 49, 49))
    flip = np.diag([-1.0, 1, 1, 1])
    flip[0, 3] = image.data.shape[0] - 1
    on_grid = extract_keypoints(Volume(image.data[::-1].copy(), np.eye(4)))
    save_keypoints(on_grid.transformed(flip), tmp_path / name)
    found, expected = load_keypoints(tmp_path / name), extract_keypoints(image)
    assert (np.linalg.det(found.orientation) > 0.99).all()
    poses = [np.c_[each.location, each.orientation.reshape(-1, 9) * 10] for each in (found, expected)]
    distance, row = KDTree(poses[1]).query(poses[0])
    assert (twin := distance < 0.5).sum() > 10
    assert np.abs(found.descriptor[twin].astype(int) - expected.descriptor[row[twin]]).mean() < 1


@pytest.mark.parametrize(
    ("space", "warns"),
    [
        ("voxels: 1.0 0.0 0.0 0.0 0.0 1.0 0.0 0.0 0.0 0.0 1.0 0.0 0.0 0.0 0.0 1.0", True),
        ("millimeters (qto_xyz) : 1.2 0.0 0.0 0.0 0.0 1.2 0.0 0.0 0.0 0.0 1.2 0.0 0.0 0.0 0.0 1.0", True),
        ("millimeters (qto_xyz) : -1.0 0.0 0.0 90.0 0.0 1.0 0.0 0.0 0.0 0.0 1.0 0.0 0.0 0.0 0.0 1.0", False),
        ("millimeters (sto_xyz) : 1.0 0.0 0.0 0.0 0.0 1.0 0.0 0.0 0.0 0.0 1.0 0.0 0.0 0.0 0.0 1.0", False),
    ],
)
def test_a_key_that_does_not_know_left_from_right_says_so(tmp_path, monkeypatch, space, warns):
    monkeypatch.setattr(key_text, "log", log := Mock())
    text = saved(path := tmp_path / "a.key").decode()
    assert read_or_refuse(path, text.encode()) and not log.warning.called
    text = re.sub("Space: .*", f"Space: {space}", text).replace(": 0 0 0", ": 160 197 164")
    assert read_or_refuse(path, text.encode()) and log.warning.called == warns


@pytest.mark.parametrize("name", ["a.key", "a.npz"])
def test_cut_at_any_length(tmp_path, name):
    keypoints = random_keypoints(2, seed=1)
    content = saved(path := tmp_path / name, keypoints)
    for length in range(len(content)):
        if (found := read_or_refuse(path, content[:length])) is not None:
            assert not content[length:].strip()
            assert_same(found, keypoints, 1e-6)


def test_a_mutated_npz_is_refused_or_right(tmp_path):
    path = tmp_path / "a.npz"
    results = [read_or_refuse(path, content) for content in mutations(saved(path), 0, range(256))]
    assert results.count(None) > len(results) / 2
    for found in filter(None, results):
        assert_same(found, POINTS)


def test_a_mutated_key_is_refused_or_read_as_it_stands(tmp_path):
    """Text has no checksum, so the right value is the number that is now written there."""
    path, read = tmp_path / "a.key", 0
    for content in mutations(saved(path), 0, b"0123456789.-+e \t\n#nanif\x00\xff"):
        if (found := read_or_refuse(path, content)) is not None:
            rows = np.array([line.split() for line in content.splitlines() if line.strip()][-len(found) :], float)
            np.testing.assert_allclose(np.c_[found.location, found.scale], rows[:, :4], rtol=1e-6)
            np.testing.assert_array_equal(np.sort(found.descriptor), np.sort(rows[:, 17:]))
            assert all(np.isfinite(getattr(found, name)).all() for name in COLUMN_TYPES)
            read += 1
    assert 0 < read < 600


@pytest.mark.parametrize(
    ("count", "cause"),
    [("2000001", "the limit is 2,000,000"), ("9" * 25, "the limit"), ("1999999", "has 4 rows"), ("3", "has 4 rows")]
    + [(count, "no line 'Features") for count in ("-4", "4.0", "many", "", "9" * 5000)],
)
def test_key_with_a_wrong_count(tmp_path, count, cause):
    path = tmp_path / "a.key"
    path.write_bytes(saved(path).replace(b"Features: 4", f"Features: {count}".encode()))
    assert_refused_cheaply(path, cause)


def test_a_huge_key_file_is_not_read(tmp_path):
    with (path := tmp_path / "a.key").open("wb") as stream:
        stream.truncate(2**30 + 1)
    assert_refused_cheaply(path, "larger than 1 GiB")


def npz_with(path, **changes):
    """An archive as NumPy itself writes it. None drops an array."""
    arrays = {"format_version": 1, "layout": "hog"} | {name: getattr(POINTS, name) for name in COLUMN_TYPES} | changes
    np.savez_compressed(path, **{name: array for name, array in arrays.items() if array is not None})
    return path


def test_npz_saved_by_numpy_in_other_types(tmp_path):
    location = np.asfortranarray(POINTS.location.astype(">f8"))
    path = npz_with(tmp_path / "a.npz", location=location, descriptor=POINTS.descriptor.astype(int), notes="more")
    assert_same(load_keypoints(path), POINTS)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"format_version": 2}, "format version 2"),
        ({"format_version": None}, "no array 'format_version'"),
        ({"layout": "surf"}, "'surf' is unknown"),
        ({"sign": None}, "no array 'sign'"),
        ({"sign": np.zeros(4)}, "signs -1 or 1"),
        ({"scale": -POINTS.scale}, "scales must be positive"),
        ({"location": POINTS.location[:3]}, "does not fit 4 keypoints"),
        ({"location": POINTS.location * np.nan}, "not finite"),
        ({"location": np.full((4, 3), -(2**63))}, "absurdly large"),
        ({"eigenvalues": np.full((4, 3), 1e300)}, "not finite"),
        ({"descriptor": POINTS.descriptor + 1}, "ranks from 0 to 63"),
        ({"orientation": POINTS.orientation * 2}, "unit vectors"),
    ],
)
def test_npz_with_wrong_content(tmp_path, changes, cause):
    assert_refused_cheaply(npz_with(tmp_path / "a.npz", **changes), cause)


@pytest.mark.parametrize(
    ("shape", "cause"),
    [((10**12, 3), "the limit"), ((4, 10**12), "the limit"), ((-4, 3), "the limit"), ((1_999_999, 3), "the size")],
)
def test_npz_with_an_absurd_shape(tmp_path, shape, cause):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f4", "fortran_order": False, "shape": shape})
    with zipfile.ZipFile(path := npz_with(tmp_path / "a.npz", location=None), "a") as archive:
        archive.writestr("location.npy", header.getvalue() + POINTS.location.tobytes())
    assert_refused_cheaply(path, cause)


class Touch:
    """Makes a file if it is ever unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize("name", ["format_version", "layout", "descriptor"])
def test_pickles_are_never_loaded(tmp_path, name):
    path = npz_with(tmp_path / "a.npz", **{name: np.array([Touch(tmp_path / "loaded")])})
    assert_refused_cheaply(path, "holds object values")
    assert not (tmp_path / "loaded").exists()
