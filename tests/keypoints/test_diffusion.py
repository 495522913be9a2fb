from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bids_sift.keypoints.diffusion import (
    DIRECTIONS,
    ELEMENTS,
    TensorField,
    diffusion_histograms,
    steady_rank,
    with_diffusion,
)
from bids_sift.keypoints.model import LAYOUTS, Keypoints

AFFINE = np.array([[2.0, 0, 0, -31], [0, 2, 0, -31], [0, 0, 2, -31], [0, 0, 0, 1]])
POINTS = np.moveaxis(np.indices((32, 32, 32)), 0, -1) * 2.0 - 31


def tensors_along(fibres):
    fibres = fibres / np.linalg.norm(fibres, axis=-1, keepdims=True)
    return 3e-4 * np.eye(3) + 1.4e-3 * fibres[..., :, None] * fibres[..., None, :]


def field_of(tensors, affine=AFFINE):
    return TensorField(tensors[..., *ELEMENTS], affine)


def some_keypoints(count=6, scale=4.5):
    rng = np.random.default_rng(0)
    return Keypoints(
        location=rng.uniform(-10, 10, (count, 3)),
        scale=np.full(count, scale),
        orientation=Rotation.from_rotvec(rng.normal(size=(count, 3))).as_matrix(),
        sign=np.ones(count),
        descriptor=np.tile(np.arange(64), (count, 1)),
        eigenvalues=np.ones((count, 3)),
        reoriented=np.ones(count, bool),
    )


@pytest.fixture(scope="module")
def curved():
    return tensors_along(np.sin(POINTS[..., [1, 2, 0]] / 9) + np.array([0.3, 0.1, 1.2]))


@pytest.mark.parametrize("layout, direction", list(product(DIRECTIONS, range(8))))
def test_peaks_along_the_fibres(layout, direction):
    keypoint = some_keypoints(1)
    fibre = DIRECTIONS[layout][direction] @ keypoint.orientation[0]
    field = field_of(tensors_along(np.broadcast_to(fibre, POINTS.shape)))
    ranks = with_diffusion(keypoint, field, layout).descriptor.reshape(8, 8)
    along = [direction, 7 - direction] if layout == "doh-full" else [direction]
    assert ranks[:, along].min() == 64 - 8 * len(along)


def test_half_sphere_lines_are_well_apart():
    cosines = DIRECTIONS["doh-half"] @ DIRECTIONS["doh-half"].T
    assert np.allclose(np.diag(cosines), 1)
    assert np.abs(np.tril(cosines, -1)).max() < np.cos(np.radians(45))


@pytest.mark.parametrize("layout", DIRECTIONS)
def test_equals_a_plain_version(curved, layout):
    keypoints = some_keypoints(2)
    expected, weights = np.zeros((2, 8, 8)), np.zeros((2, 8, 1))
    offsets = np.array(list(product(range(-4, 5), repeat=3)))
    for n, frame in enumerate(keypoints.orientation):
        voxels = (keypoints.location[n] + 0.4 * keypoints.scale[n] * offsets @ frame + 31) / 2
        sampled = [ndimage.map_coordinates(curved[..., i, j], voxels.T, order=1) for i, j in np.ndindex(3, 3)]
        for offset, tensor in zip(offsets, np.transpose(sampled).reshape(-1, 3, 3), strict=True):
            adc = np.array([u @ tensor @ u for u in DIRECTIONS[layout] @ frame])
            for octant, signs in enumerate(product((-1, 1), repeat=3)):
                weight = np.prod((1 + np.sign(offset * signs)) / 2)
                expected[n, octant] += weight * np.exp(-np.trace(tensor) / 3 / adc)
                weights[n, octant] += weight
    found = diffusion_histograms(field_of(curved), keypoints, DIRECTIONS[layout])
    assert found == pytest.approx((expected / weights).reshape(2, 64), abs=1e-5)


@pytest.mark.parametrize("layout, scale", list(product(DIRECTIONS, (4.5, 12.0))))
def test_turns_with_the_frame(curved, layout, scale):
    keypoints, matrix = some_keypoints(scale=scale), np.eye(4)
    matrix[:3, :3] = turn = Rotation.from_rotvec([0.5, -0.9, 0.3]).as_matrix()
    turned = field_of(turn @ curved @ turn.T, matrix @ AFFINE)
    expected = with_diffusion(keypoints, field_of(curved), layout).descriptor
    assert np.array_equal(with_diffusion(keypoints.transformed(matrix), turned, layout).descriptor, expected)


def test_ties_survive_rounding():
    rng = np.random.default_rng(1)
    half = rng.permutation(32).reshape(1, 8, 4) / 32
    tied = np.concatenate([half, half[..., ::-1]], axis=2).reshape(1, 64)
    ranks = steady_rank(tied + rng.normal(0, 1e-7, (50, 64)))
    assert (ranks == np.argsort(np.argsort(tied, kind="stable"))).all()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_hold_ranks_with_gradients_first(curved, layout):
    keypoints = some_keypoints()
    described = with_diffusion(keypoints, field_of(curved), layout)
    blocks = described.descriptor.reshape(len(keypoints), -1, 64)
    assert described.layout == layout and blocks.shape[1] == len(layout.split("+"))
    assert (np.sort(blocks) == np.arange(64)).all()
    assert np.array_equal(blocks[:, 0], keypoints.descriptor) == layout.startswith("hog")


def test_no_keypoints_and_no_brain(curved):
    assert with_diffusion(some_keypoints()[:0], field_of(curved), "hog+doh-half").descriptor.shape == (0, 128)
    assert (with_diffusion(some_keypoints(), field_of(0 * curved), "doh-half").descriptor == np.arange(64)).all()


def test_refuses_to_describe_twice(curved):
    with pytest.raises(ValueError, match="gradient histograms alone"):
        with_diffusion(replace(some_keypoints(), layout="doh-half"), field_of(curved), "hog")
