"""From a simulated signal and its gradient files to diffusion histograms."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bids_sift.keypoints.diffusion import DIRECTIONS, diffusion_histograms
from bids_sift.keypoints.model import Keypoints
from bids_sift.keypoints.volume import Volume
from bids_sift.scans.diffusion import fit_tensors, tensor_volumes
from bids_sift.scans.gradients import Scheme, read_scheme

pytest.importorskip("dipy")

SIZE = 16
FLIP_X = np.array([[-1, 0, 0, SIZE - 1], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
FRAME = Rotation.from_rotvec([0.4, 0.2, -0.7]).as_matrix()
KEYPOINT = Keypoints(np.zeros((1, 3)), [4.0], FRAME[None], [1], np.zeros((1, 64)), np.ones((1, 3)), [True])
FIBRE = DIRECTIONS["doh-half"][3] @ FRAME


def grid(size=SIZE, zoom=2.5):
    """Left-handed, so that a b-vector is the world direction with x reversed."""
    affine = np.diag([-zoom, zoom, zoom, 1])
    affine[:3, 3] = -affine[:3, :3].sum(axis=1) * (size - 1) / 2
    return affine


def directions(count, seed=0, pull=0.0):
    vectors = np.random.default_rng(seed).normal(size=(count, 3)) + np.array([pull, 0, 0])
    return np.r_[np.zeros((1, 3)), vectors / np.linalg.norm(vectors, axis=1, keepdims=True)]


def simulate(gradients, turn=None, size=SIZE, zoom=2.5):
    """The series at b=1000 of a bent bundle that runs along ``FIBRE`` at the origin, turned in the scanner."""
    turn, affine = np.eye(3) if turn is None else turn, grid(size, zoom)
    points = (np.moveaxis(np.indices((size,) * 3), 0, -1) @ affine[:3, :3].T + affine[:3, 3]) @ turn
    fibres = (FIBRE + points[..., [1, 2, 0]] / 40) @ turn.T
    cosines = fibres @ gradients.T / np.linalg.norm(fibres, axis=-1, keepdims=True)
    return Volume(800 * np.exp(-0.3 * gradients.any(axis=1) - 1.4 * cosines**2), affine)


@pytest.fixture
def fit(tmp_path):
    def fitted(series, gradients):
        np.savetxt(tmp_path / "bval", np.where(gradients.any(axis=1), 1000, 5)[None])
        np.savetxt(tmp_path / "bvec", (gradients * [-1, 1, 1]).T)
        scheme, volumes = read_scheme(tmp_path / "bval", tmp_path / "bvec", len(gradients), series.affine)
        return fit_tensors(series, volumes, scheme, np.ones(series.data.shape[:3], bool))

    return fitted


def doh(fitted, keypoint=KEYPOINT):
    return diffusion_histograms(fitted[0], keypoint, DIRECTIONS["doh-half"]).reshape(8, 8)


@pytest.fixture
def expected(fit):
    return doh(fit(simulate(directions(30)), directions(30)))


def test_finds_the_fibres_and_their_fa(fit, expected):
    assert (expected.argmax(axis=1) == 3).all()
    assert fit(simulate(directions(30)), directions(30))[1].data[8, 8, 8] == pytest.approx(0.799, abs=0.01)


def test_head_and_vectors_turned_together(fit, expected):
    matrix = np.eye(4)
    matrix[:3, :3] = turn = Rotation.from_rotvec([0.3, 0.8, -0.5]).as_matrix()
    gradients, keypoint = directions(30) @ turn.T, KEYPOINT.transformed(matrix)
    series = simulate(gradients, turn)
    assert doh(fit(series, gradients), keypoint) == pytest.approx(expected, abs=0.002)
    assert doh(fit(series, directions(30)), keypoint) != pytest.approx(expected, abs=0.1)


def test_stored_with_the_other_handedness(fit, expected):
    series = simulate(directions(30))
    flipped = Volume(series.data[::-1], series.affine @ FLIP_X)  # by FSL's convention the bvec file stays as it is
    assert doh(fit(flipped, directions(30))) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("gradients", [directions(40, 1, pull=2.0), directions(8, 2)], ids=["bunched", "few"])
def test_uneven_schemes(fit, expected, gradients):
    assert doh(fit(simulate(gradients), gradients)) == pytest.approx(expected, abs=0.005)


def test_fine_voxels_are_fitted_at_2_mm(fit, expected):
    fitted = fit(simulate(directions(30), size=32, zoom=1.25), directions(30))
    assert fitted[1].zooms == pytest.approx([2, 2, 2])
    assert doh(fitted) == pytest.approx(expected, abs=0.002)


@pytest.mark.parametrize(
    "shells, highest",
    [({1000: 12, 2000: 12, 3000: 12}, 1000), ({1000: 3, 2000: 12, 3000: 12}, 2000), ({200: 12, 2500: 12}, 2500)],
)
def test_high_shells_are_fitted_only_when_needed(shells, highest):
    b = np.r_[0, np.repeat(list(shells), list(shells.values()))]
    assert np.array_equal(tensor_volumes(Scheme(b, directions(len(b) - 1))), np.flatnonzero(b <= highest))
