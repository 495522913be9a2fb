"""Damaged and unusual scans, each on its own: the template always, and real ones where they are at hand."""

import nibabel as nib
import numpy as np
import pytest

from benchmarks import faults
from bids_sift.errors import NoBrainError
from bids_sift.keypoints.extraction import extract_keypoints
from bids_sift.keypoints.volume import Volume, isotropic, nearest_values, sample
from bids_sift.registration.mni import mni_template, mni_volume
from bids_sift.registration.solvers import apply
from bids_sift.scans.contrast import suffix_note
from bids_sift.scans.header_forms import with_fitting_form
from bids_sift.scans.images import LoadedImage, load_image, save_image
from bids_sift.scans.masks import load_mask
from bids_sift.scans.preparation import choose_brain, prepare, prepare_loaded
from bids_sift.scans.shading import measure_shading
from bids_sift.settings import ScanSettings
from bids_sift.similarity.shared_keypoints import compare_keypoints

SETTINGS = ScanSettings()


@pytest.fixture(scope="module")
def brain():
    coarse = isotropic(mni_volume(), 2.0)
    return Volume(np.where(coarse.data > 40, coarse.data, 0), coarse.affine)


def test_shading_is_measured_and_removed(brain):
    x, y, _ = np.moveaxis(apply(brain.affine, np.moveaxis(np.indices(brain.data.shape), 0, -1)), -1, 0)
    field, inside = np.exp(x / 150 - (y / 90) ** 2), brain.data > 0
    shaded = Volume(brain.data * field, brain.affine)
    shading = measure_shading(shaded, np.eye(4), mni_template())
    assert shading.ratio == pytest.approx(np.divide(*np.percentile(field[inside], [98, 2])), rel=0.15)
    evened = shading.removed_from(shaded).data
    assert np.log(evened[inside] / brain.data[inside]).std() < 0.03 and not evened[~inside].any()


@pytest.mark.parametrize("offset", [0, -180], ids=["even", "of both signs"])
def test_a_scan_without_shading_is_left_as_it_is(brain, offset):
    volume = Volume(np.where(brain.data > 0, brain.data + offset, 0), brain.affine)
    assert measure_shading(volume, np.eye(4), mni_template()).removed_from(volume) is volume


@pytest.mark.parametrize("right", ["qform", "sform"])
@pytest.mark.parametrize("factors", [(1, 1 / 1.3, 1), (1, 1, 1 / 3), (0.5, 0.5, 0.5)])
def test_the_form_that_fits_a_head_is_used(brain, right, factors):
    true = np.diag([0.9, 0.92, 0.84, 1]) @ brain.affine
    forms = {name: true if name == right else true @ np.diag([*factors, 1]) for name in ("qform", "sform")}
    image = nib.Nifti1Image(brain.data, forms["sform"])
    image.set_qform(forms["qform"], 1)
    fitting = with_fitting_form(load_image(image))
    np.testing.assert_allclose(fitting.volume.affine, true, atol=1e-4)
    assert [f"the {right} fits a head" in note for note in fitting.notes] == [True]


def test_a_mask_with_the_wrong_form_of_its_scan_stays_on_its_voxels(brain, tmp_path):
    wrong = brain.affine @ np.diag([1, 0.7, 1, 1])
    save_image(Volume((brain.data > 0).astype(np.uint8), wrong), tmp_path / "mask.nii")
    np.testing.assert_array_equal(load_mask(tmp_path / "mask.nii", brain, (wrong, brain.affine)), brain.data > 0)


@pytest.mark.parametrize(
    ("looks", "levels"), [("T1w", (30, 70, 100)), ("T2w", (250, 110, 80)), ("FLAIR", (30, 100, 85))]
)
def test_only_a_wrong_suffix_is_noted(brain, looks, levels):
    level = sample(mni_template().image, apply(brain.affine, np.moveaxis(np.indices(brain.data.shape), 0, -1)))
    volume = Volume(np.interp(level, [0.42, 0.7, 0.95], levels) * (brain.data > 0), brain.affine)
    scan = prepare_loaded(LoadedImage(volume, ()), "simulated", SETTINGS)
    for suffix in ("T1w", "T2w", "FLAIR"):
        note = suffix_note(scan, suffix)
        assert note is None if suffix == looks else f"suffix {suffix} looks wrong" in note and looks in note
    assert suffix_note(scan, "PDw") is None
    assert (suffix_note(scan, "T1w", enhanced=True) is None) == (looks != "T2w")


@pytest.fixture(scope="module")
def damage(data):
    return faults.reported_faults(data)


@pytest.fixture(scope="module")
def rescan(data):
    image = nib.load(data / "clinical/sub-01/ses-2/anat/sub-01_ses-2_T1w.nii.gz")
    return nib.Nifti1Image(image.get_fdata(dtype=np.float32), image.affine)


@pytest.fixture(scope="module")
def sound(rescan):
    return prepare(rescan, SETTINGS)


def apart(first, second):
    """Mean distance in mm between two scan-to-atlas matrices, over the brain."""
    points = mni_template().glance.points
    return np.linalg.norm(apply(first @ np.linalg.inv(second), points) - points, axis=1).mean()


def overlap(mask, volume, other):
    """Dice with the mask of a prepared scan, where the volume has values."""
    voxels = np.argwhere(volume.data[::3, ::3] != 0) * [3, 3, 1]
    theirs = nearest_values(Volume(other.mask, other.volume.affine), apply(volume.affine, voxels)) > 0
    ours = mask[tuple(voxels.T)]
    return 2 * (ours & theirs).sum() / (ours.sum() + theirs.sum())


def test_an_ordinary_scan_is_described_as_it_is(rescan, sound):
    np.testing.assert_array_equal(sound.volume.data, rescan.dataobj)
    plain = extract_keypoints(sound.volume.masked(sound.mask))
    assert not sound.notes and compare_keypoints(plain, sound.keypoints).fraction > 0.98


@pytest.mark.parametrize("strength", [None, 3, 8], ids=["unnormalised", "3", "8"])
def test_shading_changes_neither_alignment_nor_mask_nor_keypoints(damage, rescan, sound, strength):
    scan = prepare(damage.bias_field(rescan, strength) if strength else damage.unnormalised_twin(rescan), SETTINGS)
    assert apart(scan.alignment.matrix, sound.alignment.matrix) < 1
    assert (
        overlap(scan.mask, scan.volume, sound) > 0.98
        and compare_keypoints(scan.keypoints, sound.keypoints).fraction > 0.7
    )
    assert not any("bias field" in note for note in scan.notes)  # raw scans have as much


@pytest.mark.parametrize(("steepness", "is_noted"), [(90, False), (45, True)])
def test_only_shading_far_beyond_that_of_raw_scans_is_noted(rescan, steepness, is_noted):
    across = apply(rescan.affine, np.moveaxis(np.indices(rescan.shape), 0, -1))[..., 0]
    data = (rescan.get_fdata() * np.exp((across - across.mean()) / steepness)).astype(np.float32)
    assert (
        any("bias field" in note for note in prepare(nib.Nifti1Image(data, rescan.affine), SETTINGS).notes) == is_noted
    )


def test_a_head_defaced_into_the_brain(damage, rescan, sound):
    scan = prepare(damage.deface_into_brain(rescan), SETTINGS)
    assert scan.alignment.aligned and apart(scan.alignment.matrix, sound.alignment.matrix) < 3
    cut = (scan.volume.data == 0) & (nib.as_closest_canonical(rescan).get_fdata() != 0)
    assert scan.mask_source == "atlas" and cut[scan.mask].mean() < 1e-3
    assert overlap(scan.mask, scan.volume, sound) > 0.96 and "of the brain is in the image" in scan.notes[0]


FAULTS = {
    "motion": lambda damage, image: damage.head_motion(image, 4),
    "overflow": lambda damage, image: damage.int16_wrap(image, 75),
    "noise": lambda _, image: faults.noise(image, 0.4),
    "ghosts": lambda _, image: faults.ghosts(image, 0.2),
    "half": lambda _, image: faults.partly_covered(image, 70),
    "ventricles": lambda _, image: faults.large_ventricles(image, 8),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_damaged_head_keeps_its_place_and_mask(damage, rescan, sound, fault):
    volume = load_image(FAULTS[fault](damage, rescan)).volume
    found = choose_brain(volume, SETTINGS, None, ())
    assert found.alignment.aligned and apart(found.alignment.matrix, sound.alignment.matrix) < 3
    assert found.source == "atlas" and overlap(found.mask, volume, sound) > 0.93


@pytest.mark.parametrize("sizes", [(1, 1 / 1.3, 1), (0.7, 0.7, 0.7)], ids=["wrong voxel size", "small head"])
def test_a_head_of_another_size(sound, sizes):
    change = np.diag([*sizes, 1])
    found = choose_brain(Volume(sound.volume.data, change @ sound.volume.affine), SETTINGS, None, ())
    assert found.alignment.aligned and apart(found.alignment.matrix @ change, sound.alignment.matrix) < 2
    assert overlap(found.mask, sound.volume, sound) > 0.96


@pytest.mark.parametrize("beads", [0, 500])
def test_a_phantom_is_no_brain(damage, rescan, beads):
    scan = prepare(damage.phantom(faults.large_voxels(rescan, 2), bead_signal=beads), SETTINGS)
    assert not scan.alignment.aligned and scan.mask is None and "No brain was found" in scan.notes[0]


@pytest.mark.parametrize("suffix", ["T2w", "FLAIR"])
def test_22_slices_of_6_mm(data, sound, suffix):
    image = faults.large_voxels(nib.load(data / f"protocols/sub-01/ses-2/anat/sub-01_ses-2_{suffix}.nii.gz"), 6, (2,))
    scan = prepare(image.slicer[:, :, image.shape[2] - 22 :], SETTINGS)
    assert scan.alignment.aligned and overlap(scan.mask, scan.volume, sound) > 0.93
    assert suffix_note(scan, suffix) is None and suffix in suffix_note(scan, "T1w")


def test_both_scans_of_a_padded_slab_with_a_large_tumour_align_alike(data):
    flair, t1w = (prepare(path, SETTINGS) for path in sorted(data.glob("tumours/sub-0006/anat/*.nii.gz")))
    assert all(s.alignment.aligned and s.alignment.coverage < 0.7 and s.mask_source == "stripped" for s in (flair, t1w))
    assert apart(flair.alignment.matrix, t1w.alignment.matrix) < 5
    assert suffix_note(t1w, "T1w") is None and suffix_note(flair, "FLAIR") is None


def test_a_simulated_flair_is_no_t1w(data, damage):
    pair = [nib.load(data / f"contrasts/sub-19/anat/sub-19_{suffix}.nii.gz") for suffix in ("T1w", "T2w")]
    assert "FLAIR" in suffix_note(prepare(damage.flair_like(*pair), SETTINGS), "T1w")


def test_a_coarse_and_partial_echo_planar_image(data):
    image = nib.load(data / "volumes/flipped_sbref.nii.gz")
    whole = prepare(image, SETTINGS)
    coarse = prepare(faults.partly_covered(faults.noise(faults.large_voxels(image, 4.5), 0.5), 80), SETTINGS)
    assert whole.mask_source == "atlas" and 1200 < whole.mask.sum() * whole.volume.zooms.prod() / 1000 < 1600
    assert coarse.alignment.aligned and overlap(coarse.mask, coarse.volume, whole) > 0.93


def test_a_mask_under_the_name_of_a_scan_is_no_failure():
    lesion = np.pad(np.ones((4, 4, 4), np.uint8), 20)
    with pytest.raises(NoBrainError, match="is a mask"):
        prepare(nib.Nifti1Image(lesion, np.eye(4)), SETTINGS)
