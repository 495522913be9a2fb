"""What sketches alone may confirm, and which pairs they choose: each limit from both sides."""

from dataclasses import replace

import numpy as np
import pytest

from bids_sift.inference.cohort import Scan
from bids_sift.inference.identity.anchors import check_participant, vouch
from bids_sift.inference.identity.candidates import near_candidates, sketch_candidates
from bids_sift.similarity.edges.sketches import Nearest
from bids_sift.similarity.search.jaccard import Pairs

T1W = Scan("a", "sub-1", "1", anatomy=0.9, digest="a")
T2W, BOLD = (replace(T1W, name=name, contrast=name, digest=name) for name in ("T2w", "bold"))
RESCAN = replace(T1W, name="b", session="2", digest="b")


def sketches_with(cosine):
    first, other = np.ones(1024), np.resize([1, -1], 1024)
    dither = np.random.default_rng(0).uniform(-0.5, 0.5, (2, 1024))
    return np.rint(np.array([first, cosine * first + np.sqrt(1 - cosine**2) * other]) * 1000 / 32 + dither)


def vouched(cosine, other=T2W, rival=0.1, stretch=0.0):
    lengths = np.array([[0, 0, 0], [stretch, 0, 0]])
    return vouch([T1W, other], [0, 1], sketches_with(cosine).astype(np.int8), lengths, np.array([0.1, rival]))


@pytest.mark.parametrize(
    ("cosine", "other", "rival", "linked"),
    [
        (0.33, T2W, 0.1, True),
        (0.27, T2W, 0.1, False),
        (-0.8, T2W, 0.1, False),  # flipped
        (0.47, RESCAN, 0.1, False),  # perhaps a twin who has no id
        (0.53, RESCAN, 0.1, True),
        (0.4, T2W, 0.43, False),  # nearer to another id, as the scan of a twin is
        (0.4, T2W, 0.37, True),
        (0.8, replace(T2W, template=True), 0.1, False),
    ],
)
def test_a_link_needs_a_high_cosine_and_no_nearer_id(cosine, other, rival, linked):
    found = vouched(cosine, other, rival)
    assert (list(found.links), found.speakers) == (([(0, 1)], [0]) if linked else ([], [0, 1]))


@pytest.mark.parametrize(
    ("cosine", "other", "stretch", "verified"),
    [
        (0.93, RESCAN, 0, False),
        (0.97, RESCAN, 0, True),
        (0.97, BOLD, 0, False),
        (0.97, replace(BOLD, digest="a"), 0, True),
        (0.8, T2W, 0.05, False),
        (0.8, T2W, 0.07, True),
        (0.5, BOLD, 0.2, False),
    ],
)
def test_what_may_be_a_copy_or_a_wrong_voxel_size_is_verified(cosine, other, stretch, verified):
    assert vouched(cosine, other, stretch=stretch).to_compare == [(0, 1)] * verified


@pytest.mark.parametrize(
    ("first", "rest", "chosen"), [(0.46, 0.44, True), (0.44, 0.42, False), (0.28, 0.2, True), (0.26, 0.2, False)]
)
def test_two_ids_are_verified_if_their_sketches_are_alike_or_stand_out(first, rest, chosen):
    nearest = Nearest.empty(300)
    nearest.scans[0], nearest.products[0] = range(1, 9), 1e6 * np.r_[first, np.full(7, rest)]
    assert sketch_candidates(nearest, np.arange(300)) == ({(0, 1)} if chosen else set())


@pytest.mark.parametrize(("nearer", "chosen"), [(0.35, False), (0.45, True)])
def test_or_if_their_keypoints_stand_out(nearer, chosen):
    a, b = np.triu_indices(210, 1)
    jaccard = np.exp(-5 + nearer * (b == 1))[:, None].repeat(3, axis=1)
    scans = [replace(T1W, participant=f"sub-{number}") for number in range(210)]
    assert near_candidates(scans, Pairs(210, a, b, jaccard, np.ones(len(a), bool))) == ({(0, 1)} if chosen else set())


@pytest.mark.parametrize(("cosine", "verified"), [(0.77, False), (0.83, True)])
def test_among_many_scans_of_an_id_near_copies_meet_each_other(cosine, verified):
    stack = [*np.random.default_rng(0).normal(0, 31, (6, 1024)), *sketches_with(cosine)]
    asked = set()
    check_participant([T1W] * 8, range(8), dict(enumerate(stack)), lambda *pair: asked.add(pair) or True)
    assert bool(asked & {(6, 7), (7, 6)}) == verified
