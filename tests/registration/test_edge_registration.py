"""``register --method edges``. The CT and PET scans are simulated from a real head."""

import json

import numpy as np
import pytest

import bids_sift
from benchmarks.registration import moved, point_error, points_in, random_motion
from bids_sift.errors import UsageError
from bids_sift.keypoints.volume import Volume
from bids_sift.registration.pairwise import RegistrationError
from bids_sift.registration.solvers import from_parts
from bids_sift.scans.images import load_image, save_image
from tests.scans import modalities
from tests.support import run
from tests.synthetic import random_keypoints, texture

CONTRAST = "contrasts/sub-07/anat/sub-07_{}.nii.gz"


def test_another_contrast_of_something_that_is_no_head_is_registered():
    fixed = texture(1)
    motion = random_motion(np.random.default_rng(0), np.full(3, 38.0))
    moving = moved(Volume(np.square(fixed.data), fixed.affine), motion)
    result = bids_sift.register(*map(modalities.as_image, (fixed, moving)), method="edges", model="rigid")
    assert point_error(result.matrix @ motion, np.eye(4), points_in(fixed)) < 0.1
    assert np.allclose(result.matrix[:3, :3] @ result.matrix[:3, :3].T, np.eye(3)) and result.edge_agreement > 0.5


def test_refusals():
    with pytest.raises(UsageError, match="two images"):
        bids_sift.register(random_keypoints(0), random_keypoints(1), method="edges")
    with pytest.raises(RegistrationError, match="too little in common"):
        bids_sift.register(*(modalities.as_image(texture(seed)) for seed in (1, 2)), method="edges")


def test_two_contrasts_land_in_one_place_from_any_pose(data):
    t1w, t2w = (load_image(data / CONTRAST.format(suffix)).volume for suffix in ("T1w", "T2w"))
    points, rng, found = points_in(t1w), np.random.default_rng(0), []
    for _ in range(2):
        motion = random_motion(rng, points.mean(axis=0))
        found.append(
            bids_sift.register(*map(modalities.as_image, (t1w, moved(t2w, motion))), method="edges").matrix @ motion
        )
    assert point_error(*found, points) < 0.1 and point_error(found[0], np.eye(4), points) < 0.4


@pytest.mark.parametrize(("name", "simulate"), [("unnamed.nii", modalities.ct), ("sub-1_pet.nii", modalities.pet)])
def test_ct_and_pet_to_mri(data, tmp_path, capsys, name, simulate):
    t1w = load_image(fixed := data / CONTRAST.format("T1w")).volume
    scan, points = simulate(modalities.tissues(t1w)), points_in(t1w)
    motion = from_parts(np.eye(3), np.zeros(3), np.array([40.0, -90, 300]))
    motion = motion @ random_motion(np.random.default_rng(1), points.mean(axis=0))
    save_image(Volume(scan.data, motion @ scan.affine), tmp_path / name)
    outputs = ("-o", tmp_path / "xfm.txt", "--plot", tmp_path / "matches.png", "--resampled", tmp_path / "moved.nii")
    assert run("register", fixed, tmp_path / name, "--method", "edges", "--model", "rigid", "--json", *outputs) == 0
    matrix = np.array(json.loads(capsys.readouterr().out)["moving_to_fixed_ras"])
    assert point_error(matrix @ motion, np.eye(4), points) < 0.5
