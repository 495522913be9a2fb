"""The CT and PET scans here are simulated from real heads, but for the chests."""

import json

import numpy as np
import pytest

from bids_sift.errors import BadDataError, NoBrainError
from bids_sift.inference.identity.limits import LIMITS
from bids_sift.keypoints.volume import Volume, canonical, resampled, thinned
from bids_sift.scans import pet
from bids_sift.scans.any_scan import image_fingerprint, prepare_any
from bids_sift.scans.ct import brain_image, looks_like_ct, prepare_ct
from bids_sift.scans.images import load_image, save_image
from bids_sift.scans.likeness import likeness_of
from bids_sift.scans.preparation import prepare
from bids_sift.scans.skull import find_skull
from bids_sift.settings import ScanSettings
from bids_sift.similarity.edges.comparison import compare_edges
from bids_sift.similarity.equal_terms import on_equal_terms
from tests.scans import modalities

SETTINGS, ZOOMS = ScanSettings(), (1.5, 1.5, 5.0)


def padded(scan):
    """As scanners fill the corners beyond their round field of view."""
    x, y = np.indices(scan.data.shape[:2]) / np.reshape(scan.data.shape[:2], (2, 1, 1)) - 0.5
    return Volume(np.where(np.hypot(x, y)[..., None] > 0.55, np.int16(-3024), scan.data), scan.affine)


FORMS = {
    "Hounsfield units": lambda head: padded(modalities.ct(head, ZOOMS)),
    "offset": lambda head: Volume((scan := modalities.ct(head, ZOOMS)).data + 1024, scan.affine),
    "brain window": lambda head: modalities.windowed(modalities.ct(head, ZOOMS)),
    "wide window": lambda head: modalities.windowed(modalities.ct(head, ZOOMS), -160, 240),
    "tilted, thick": lambda head: modalities.ct(head, (1.5, 1.5, 7.0), tilt=20),
    "electrodes": lambda head: modalities.ct(head, (1.5, 1.5, 2.0), electrodes=True),
}


@pytest.fixture(scope="module")
def head(data):
    return modalities.tissues(load_image(data / "contrasts/sub-07/anat/sub-07_T1w.nii.gz").volume)


@pytest.fixture(scope="module")
def t2w(data):
    """The likenesses of the head's owner and of a stranger."""
    scans = (prepare(data / f"contrasts/sub-{n}/anat/sub-{n}_T2w.nii.gz", SETTINGS) for n in ("07", "19"))
    return [likeness_of(scan, "T2w", SETTINGS) for scan in scans]


def assert_matches_its_owner_alone(scan, suffix, t2w):
    likeness = likeness_of(scan, suffix, SETTINGS)
    own, other = (compare_edges(*on_equal_terms(likeness, mri, (suffix, "T2w"))).lead for mri in t2w)
    assert own > LIMITS.same_lead and abs(other) < LIMITS.chance_lead


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_ct_is_masked_by_its_skull_and_matches(head, t2w, form):
    volume = FORMS[form](head)
    scan = prepare_ct(modalities.as_image(volume), SETTINGS)
    cavity = resampled(Volume(head[1] == 0, head[0].affine), scan.mask.shape, scan.volume.affine).data > 0.5
    assert looks_like_ct(volume) and scan.mask_source == "skull"
    assert 2 * np.sum(cavity & scan.mask) / (cavity.sum() + scan.mask.sum()) > 0.9
    assert_matches_its_owner_alone(scan, "CT", t2w)


def test_mri_is_not_taken_for_ct(data):
    for path in (*sorted(data.glob("protocols/sub-04/**/*.nii.gz")), data / "volumes/stroke_T2w.nii.gz"):
        assert not looks_like_ct(load_image(path).volume), path


def test_a_chest_is_no_head_unless_nothing_is_to_be_stripped(data):
    chest = modalities.as_image(thinned(load_image(data / "volumes/chest_b_ct.nii.gz").volume, 2)).slicer[20:60, 20:60]
    with pytest.raises(NoBrainError, match="no head"):
        prepare_ct(chest, SETTINGS)
    assert prepare_ct(chest, ScanSettings(skull_strip="none")).mask is None


def test_a_head_is_found_above_a_chest(data, head):
    scan, chest = modalities.ct(head, (2.0, 2.0, 4.0)), load_image(data / "volumes/chest_a_ct.nii.gz").volume
    body = np.pad(canonical(chest).data[..., ::2], ((0, 0), (0, 0), (0, scan.data.shape[2])), constant_values=-1000)
    body[20 : 20 + scan.data.shape[0], 5 : 5 + scan.data.shape[1], -scan.data.shape[2] :] = scan.data
    prepared = prepare_ct(modalities.as_image(Volume(body, np.diag([2.0, 2, 4, 1]))), SETTINGS)
    assert prepared.mask_source == "skull" and not prepared.mask[..., : -scan.data.shape[2]].any()


def test_fresh_blood_leaves_no_edge(head):
    scan = modalities.ct(head, ZOOMS)
    offsets = (np.indices(scan.data.shape).T - np.array(scan.data.shape) / 2) * ZOOMS - (25, 0, 15)
    distance = np.linalg.norm(offsets, axis=3).T
    scan.data[distance < 15] = 70
    image = brain_image(scan, find_skull(scan)).data
    assert image[distance < 12].mean() == pytest.approx(image[(distance > 15) & (distance < 18)].mean(), abs=5)


@pytest.mark.parametrize("seed", range(3))
def test_a_phantom_in_a_shell_like_a_skull_is_no_head(seed):
    x, y, z = (np.indices((100, 110, 50)).T * (2, 2, 4) - (100, 110, 100)).T
    radius = np.sqrt((x / 70) ** 2 + (y / 88) ** 2 + (z / 68) ** 2)
    values = np.select([radius < 1, radius < 1.1], [30, 1200], -1000)
    values = values + np.random.default_rng(seed).normal(0, 4, x.shape)
    with pytest.raises(NoBrainError, match="no head"):
        prepare_ct(modalities.as_image(Volume(values.astype(np.int16), np.diag([2.0, 2, 4, 1]))), SETTINGS)


def test_a_dynamic_pet_is_matched_by_the_frames_that_show_the_cortex(head, t2w, tmp_path):
    """Blank frames come first, and the tracer ends in one deep spot."""
    early = modalities.pet(head)
    noise = np.random.default_rng(0).normal(0, 0.05, early.data.shape)
    spot = 4 * np.exp(-np.square(np.indices(noise.shape).T - np.array(noise.shape) / 2).sum(axis=3).T / 50)
    frames = [0 * noise, noise, early.data, early.data, early.data, spot + noise, spot - noise]
    save_image(Volume(np.stack(frames, 3).astype(np.float32), early.affine), path := tmp_path / "sub-1_pet.nii")
    sidecar = {"FrameTimesStart": [0, 15, 30, 120, 300, 2400, 3000], "FrameDuration": [15, 15, 90, 180, 300, 600, 600]}
    before = image_fingerprint(path, "pet")
    path.with_suffix(".json").write_text(json.dumps(sidecar))
    assert image_fingerprint(path, "pet") != before
    assert_matches_its_owner_alone(prepare_any(path, "pet", SETTINGS), "pet", t2w)


@pytest.mark.parametrize(
    ("sidecar", "activities", "expected"),
    [
        ({}, [1], [[0]]),
        ({"FrameDuration": [300] * 4}, [1, 1, 1, 1], [[0, 1, 2, 3]]),
        ({"FrameDuration": [30, 30, 120, 300, 2400, 1200]}, [0, 2, 1, 1, 1, 1], [[4, 5], [2, 3]]),
        ({"FrameTimesStart": [0, 300, 600]}, [1, 1, 1], [[0, 1, 2]]),
        ({"FrameDuration": "n/a", "FrameTimesStart": [0]}, [0, 1, 1], [[1, 2]]),
    ],
)
def test_frames_are_chosen_by_their_times_and_counts(sidecar, activities, expected):
    windows = pet._windows(pet._frames(sidecar, len(activities)), np.array(activities, float))
    assert [numbers.tolist() for numbers in windows] == expected


@pytest.mark.parametrize("nuclide", ["C11", "11C", "[11c]"])
def test_a_late_frame_that_is_corrected_for_decay_has_fewer_counts(nuclide):
    first, second = pet._frames({"FrameDuration": [1221, 1221], "TracerRadionuclide": nuclide}, 2).weights
    assert second == pytest.approx(first / 2)


def test_spect_is_unchecked_and_a_blank_pet_is_a_failure(tmp_path):
    save_image(Volume(np.zeros((20, 20, 20), np.int16), np.diag([4.0, 4, 4, 1])), path := tmp_path / "sub-1_pet.nii")
    with pytest.raises(BadDataError, match="blank"):
        prepare_any(path, "pet", SETTINGS)
    path.with_suffix(".json").write_text('{"Modality": "NM"}')
    with pytest.raises(NoBrainError, match="SPECT"):
        prepare_any(path, "pet", SETTINGS)


def test_two_mri_scans_are_compared_as_they_are(t2w):
    assert on_equal_terms(*t2w, ("T2w", "bold")) == tuple(t2w)
