"""Edge agreement and likenesses: the kernels against NumPy and SciPy, and the invariances on simulated brains."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from bids_sift.demo.brains import Individual, Simulator
from bids_sift.keypoints.volume import Volume, isotropic, resampled
from bids_sift.registration.mni import mni_template
from bids_sift.registration.solvers import apply
from bids_sift.similarity.edges.comparison import MIRROR, compare_edges, stretch_between
from bids_sift.similarity.edges.fields import eroded, fine_field
from bids_sift.similarity.edges.fit import Warp, agreement
from bids_sift.similarity.edges.kernels import UNIT, pull
from bids_sift.similarity.edges.likeness import make_likeness
from bids_sift.similarity.edges.sketches import sketch_of
from tests.synthetic import random_motion, texture


@pytest.fixture(scope="module")
def ball():
    data = texture(0, (30, 34, 32)).data
    return Volume(np.clip(data * 30, 0, 255).astype(np.uint8), np.diag([2.0, 2, 2, 1]))


@pytest.mark.parametrize("steps", [1, 3])
def test_erosion_is_scipys(steps):
    mask = ndimage.gaussian_filter(np.random.default_rng(steps).normal(size=(20, 25, 18)), 3) > -0.03
    assert eroded(mask, steps).any()
    assert np.array_equal(eroded(mask, steps), ndimage.binary_erosion(mask, iterations=steps))


def test_a_field_holds_normalised_gradients(ball):
    field, data = fine_field(ball), ball.data.astype(float)
    gradient = np.stack(np.gradient(data), axis=-1)
    lengths = np.linalg.norm(gradient, axis=-1)
    used = ndimage.binary_erosion(data > 0, iterations=2) & (lengths > 0)
    expected = gradient / np.hypot(lengths, 0.7 * np.median(lengths[used]))[..., None] * used[..., None]
    assert np.abs(field.field.transpose(2, 1, 0, 3)[..., :3] / UNIT - expected).max() < 0.03
    voxels = np.random.default_rng(0).uniform(10, 20, (200, 3))
    between = np.stack([ndimage.map_coordinates(expected[..., i], voxels.T, order=1) for i in range(3)], axis=1)
    assert np.abs(field.at(voxels) - between).max() < 0.03


def test_the_pull_is_the_slope_of_the_interpolated_term(ball):
    field, rng = fine_field(ball).field, np.random.default_rng(1)
    voxels = (rng.integers(8, 20, (20, 3)) + rng.uniform(0.1, 0.9, (20, 3))).astype(np.float32)
    normals, forces = rng.uniform(-0.5, 0.5, (20, 3)).astype(np.float32), np.empty((20, 3), np.float32)
    total = pull(field, voxels, normals, forces)

    def term(point, a):
        values = (field[..., :3] @ a / UNIT) ** 2 - a @ a * field[..., 3] / UNIT / 3
        return ndimage.map_coordinates(values, point[::-1, None], order=1)[0]

    assert total == pytest.approx(sum(map(term, voxels, normals)), abs=1e-4)
    slopes = [
        [(term(p + d, a) - term(p - d, a)) / 0.1 for d in np.eye(3) * 0.05]
        for p, a in zip(voxels, normals, strict=True)
    ]
    assert np.allclose(forces, slopes, atol=1e-3)


def test_agreement_is_one_with_itself_and_zero_by_chance(ball):
    own = fine_field(ball)
    other = fine_field(Volume(np.clip(texture(1, (30, 34, 32)).data * 30, 0, 255).astype(np.uint8), ball.affine))
    still = Warp.of(np.eye(4), own.centre)
    assert agreement(own, own, still) == pytest.approx(1, abs=1e-3) and abs(agreement(own, other, still)) < 0.1


@pytest.fixture(scope="module")
def brains():
    simulator = Simulator()
    made = (simulator.brain(Individual({seed: 1.0}, 1.0)) for seed in (1, 2))
    return [isotropic(Volume(brain.data, simulator.template.affine), 2.0) for brain in made]


def likeness(brain, data=None, motion=None):
    """Of a brain that lies in the atlas, with other values or moved."""
    motion = np.eye(4) if motion is None else motion
    volume = Volume(brain.data if data is None else data, motion @ brain.affine)
    return make_likeness(volume, brain.data > 0.1, np.linalg.inv(motion))


@pytest.mark.parametrize("seed", range(3))
def test_a_brain_is_found_in_any_pose_and_contrast_from_a_rough_alignment(brains, seed):
    rng, brain = np.random.default_rng(seed), brains[0]
    motion, bias = random_motion(rng), np.exp(np.linspace(-1, 1, brain.data.shape[2]))
    contrast = [brain.data * 1e4, 1.3 - brain.data, np.abs(brain.data - 0.6) + 0.3][seed] * bias
    first, second = likeness(brain), likeness(brain, contrast.astype(np.float32), motion)
    rough = second.to_atlas.copy()
    rough[:3, 3] += rng.choice([-2, 2], 3)
    second = replace(second, to_atlas=rough)
    match, back = compare_edges(first, second), compare_edges(second, first)
    assert match.lead > 0.3 and (back.lead, back.agreement) == (match.lead, match.agreement)
    assert np.allclose(back.matrix @ match.matrix, np.eye(4), atol=1e-6)
    assert np.abs(apply(match.matrix @ motion, first.fine.points) - first.fine.points).max() < 1.5
    assert sketch_of(first.vector).astype(float) @ sketch_of(second.vector) > 0.3e6


def test_a_mirror_image_has_the_negative_lead_and_a_stranger_none(brains):
    own, stranger = likeness(brains[0]), likeness(brains[1])
    mirror = likeness(Volume(brains[0].data, MIRROR @ brains[0].affine))
    assert compare_edges(own, mirror).lead == pytest.approx(-compare_edges(own, own).lead, abs=0.03)
    assert np.corrcoef(own.vector[1], mirror.vector[0])[0, 1] > 0.95
    assert abs(compare_edges(own, stranger, thorough=True, distorted=True).lead) < 0.05


def test_a_wrong_voxel_size_shows_as_a_stretch(brains):
    own, squeezed = likeness(brains[0]), likeness(brains[0], motion=np.diag([1, 1 / 1.3, 1, 1]))
    assert stretch_between(own, compare_edges(own, squeezed).matrix) == pytest.approx((1, 1.3, 1), abs=0.02)


def test_anatomy_falls_with_blur_and_with_noise(brains):
    brain = brains[0]
    noisy = brain.data + np.random.default_rng(0).normal(0, 0.6, brain.data.shape).astype(np.float32)
    for spoilt in (ndimage.gaussian_filter(brain.data, 2.5), noisy):
        assert likeness(brain, spoilt).anatomy < 0.5 * likeness(brain).anatomy


def test_nothing_beyond_the_brain_is_kept_whatever_the_mask_says():
    head = Volume(np.random.default_rng(0).uniform(1, 2, (110, 130, 120)).astype(np.float32), np.diag([2.0, 2, 2, 1]))
    head.affine[:3, 3] = -110, -140, -130
    brain = make_likeness(head, np.ones(head.data.shape, bool), np.eye(4)).brain
    depth = resampled(mni_template().depth, brain.data.shape, brain.affine, -99).data
    assert brain.data.any() and depth[brain.data > 0].min() > -6


def test_an_empty_mask_gives_no_anatomy_and_no_match(brains):
    empty = make_likeness(brains[0], np.zeros(brains[0].data.shape, bool), np.eye(4))
    assert empty.anatomy == 0 and compare_edges(empty, likeness(brains[0])).lead == 0
