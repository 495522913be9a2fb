from dataclasses import replace

import numpy as np
import pytest

from bids_sift.keypoints.model import Keypoints
from bids_sift.similarity.shared_keypoints import compare_keypoints

COUNT = 300


@pytest.fixture
def keypoints():
    rng = np.random.default_rng(0)
    return Keypoints(
        location=rng.uniform(-60, 60, (COUNT, 3)),
        scale=np.full(COUNT, 4),
        orientation=np.tile(np.eye(3), (COUNT, 1, 1)),
        sign=np.ones(COUNT),
        descriptor=rng.random((COUNT, 64)).argsort(),
        eigenvalues=np.ones((COUNT, 3)),
        reoriented=np.ones(COUNT, bool),
    )


def test_displacement_along_one_axis_is_allowed_when_asked(keypoints):
    wave = np.outer(6 * np.sin(keypoints.location[:, 0] / 8), [0, 0.8, 0.6])
    moved = replace(keypoints, location=keypoints.location + wave)
    assert compare_keypoints(keypoints, moved).fraction < 0.5
    assert compare_keypoints(keypoints, moved, distorted=True).fraction > 0.95
    assert compare_keypoints(*(replace(k, layout="doh-half") for k in (keypoints, moved))).fraction > 0.95


def test_displacement_in_every_direction_is_not(keypoints):
    moved = replace(keypoints, location=keypoints.location + np.random.default_rng(1).normal(0, 4, (COUNT, 3)))
    assert compare_keypoints(keypoints, moved, distorted=True).fraction < 0.17


@pytest.mark.parametrize("count", [0, 3, COUNT])
def test_a_set_agrees_with_itself(keypoints, count):
    found = compare_keypoints(keypoints[:count], keypoints[:count], distorted=True)
    assert found.shared == count and found.residual < 1e-3
