"""Copies of any volume, on arrays."""

from functools import cache
from itertools import combinations

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.alterations import ALTERATIONS
from benchmarks.common import volume_of
from bids_sift.errors import BadDataError
from bids_sift.keypoints.volume import Volume
from bids_sift.similarity.volumes import candidates
from bids_sift.similarity.volumes.comparison import compare_volumes, register_volumes
from bids_sift.similarity.volumes.description import NO_POINTS, describe
from bids_sift.similarity.volumes.views import own_proportions
from bids_sift.store.volume_file import read_description, write_description
from tests.similarity.organs import organ


@cache
def described(seed):
    return describe(organ(seed))


def resized(data, factors):
    return Volume(ndimage.zoom(data, factors, order=1), np.eye(4))


@pytest.mark.parametrize("factors", [(1, 1, 1), (0.6, 1.2, 3), (1.5, 0.8, 1)])
def test_the_own_proportions_undo_a_resize_and_need_no_header(factors):
    found = own_proportions(resized(organ(1).data, factors)) / [64, 72, 48]
    assert found.max() < 1.3 * found.min()


@pytest.mark.parametrize(("seed", "name"), list(enumerate(ALTERATIONS)))
def test_an_altered_copy_is_found_and_a_stranger_altered_so_is_not(seed, name):
    copy = describe(ALTERATIONS[name](organ(1), np.random.default_rng(seed)))
    assert compare_volumes(described(1), copy).is_copy
    assert not compare_volumes(described(2), copy).is_strong


def test_a_crop_and_an_unequal_resize_are_registered_to_a_fraction_of_a_voxel():
    crop = organ(1).data[8:56, 4:60, 2:14]
    copy = resized(crop, (1.5, 0.75, 4))
    steps = (np.array(crop.shape) - 1) / (np.array(copy.data.shape) - 1)
    corners = np.indices((2, 2, 2)).reshape(3, -1).T * (np.array(copy.data.shape) - 1)
    matrix = np.linalg.inv(organ(1).affine) @ register_volumes(described(1), describe(copy))[2].matrix
    assert np.abs(corners @ matrix[:3, :3].T + matrix[:3, 3] - (corners * steps + [8, 4, 2])).max() < 0.4


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda data: data, ()),
        (lambda data: ndimage.zoom(data[::-1][6:56], 0.8, order=1), ("cropped", "mirrored", "0.8 times the size")),
        (lambda data: np.pad(data, [(0, 20), (9, 0), (0, 0)]), ("padded",)),
        (lambda data: np.clip(data, 420, 560), ("in another window or gamma",)),
        (lambda data: data / 100, ("scaled in its values",)),
        (lambda data: ndimage.rotate(data, 20, reshape=False, order=1), ("rotated by 20 degrees",)),
    ],
)
def test_what_differs_is_said_in_either_order(change, words):
    original = organ(3, (64, 64, 40), (2.0, 2.0, 2.0))
    a, b = describe(original), describe(Volume(change(original.data), original.affine))
    ahead, back = compare_volumes(a, b), compare_volumes(b, a)
    assert ahead.is_copy and (ahead.altered, ahead.differences) == (1, words)
    assert (back.places, back.correlation, back.is_copy) == (ahead.places, ahead.correlation, True)
    assert not {"cropped", "padded"} & {*words} or (back.altered, back.differences) == (0, words)


def test_a_rescan_is_a_strong_match_and_no_copy():
    match = compare_volumes(*(describe(organ(1, noise=visit)) for visit in (1, 2)))
    assert match.is_strong and not match.is_copy


@pytest.mark.parametrize("shape", [(4, 4, 4), (40, 40, 4), (5, 200, 6)])
def test_volumes_without_structure_are_described_and_match_nothing(shape):
    ramp = describe(Volume(np.indices(shape).sum(axis=0).astype(np.int16), np.eye(4)))
    assert not compare_volumes(ramp, described(1)).is_strong


def test_a_volume_of_a_few_specks_is_described():
    specks = np.zeros((60, 60, 60), np.float32)
    specks[[0, 31, 59], [0, 21, 59], [1, 41, 59]] = 1e-6
    assert describe(Volume(specks, np.eye(4))).picture.volume.data.max() > 4000


@pytest.mark.parametrize("few", [1000, 0], ids=["exact", "cells"])
def test_the_index_puts_a_copy_first_and_asks_about_few_pairs(tmp_path, monkeypatch, few):
    monkeypatch.setattr(candidates, "_FEW_ASKING", few)
    monkeypatch.setattr(candidates, "uses_cells", lambda *_: True)
    monkeypatch.setattr(candidates, "_MISSES_IN_ALL", 0)
    copy = describe(ALTERATIONS["windowed, cropped, resized, flipped"](organ(4), np.random.default_rng(0)))
    points, asked = [NO_POINTS, *(described(seed).points for seed in range(1, 9)), copy.points], []
    candidates.search_copies(points, 10, range(10), lambda a, b: asked.append((a, b)) or {a, b} == {4, 9}, tmp_path)
    assert next(b for a, b in asked if a == 9) == 4 and len(asked) == 2 * 9 + 2


def test_a_description_is_read_back_and_a_damaged_one_is_named(tmp_path):
    write_description(described(1), path := tmp_path / "a_volume.npz")
    assert compare_volumes(read_description(path), described(2)) == compare_volumes(described(1), described(2))
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(BadDataError, match=r"a_volume\.npz: is not a usable description"):
        read_description(path)


def test_real_chests_in_thick_slices_without_headers(data):
    chests = [volume_of(data / f"volumes/chest_{name}_ct.nii.gz").data for name in "ab"]
    copy = np.clip(chests[1][20:150, 30:160, 24:128:4], -1000, 400)[::-1]
    volumes = [*(Volume(chest[..., ::4], np.eye(4)) for chest in chests), resized(copy, (0.74, 0.98, 2))]
    matches = [compare_volumes(a, b) for a, b in combinations(map(describe, volumes), 2)]
    assert [match.is_strong for match in matches] == [False, False, True] and matches[2].is_copy
