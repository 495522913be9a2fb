from itertools import combinations

import nibabel as nib
import numpy as np
import pytest

from bids_sift.errors import BadDataError, MissingInputError, UsageError
from bids_sift.keypoints.model import LAYOUTS
from bids_sift.keypoints.volume import Volume
from bids_sift.registration.mni import mni_volume
from bids_sift.scans import diffusion
from bids_sift.scans.diffusion import descriptor_layout, prepare_diffusion, require_dipy
from bids_sift.scans.gradients import sibling_gradients
from bids_sift.scans.images import save_image
from bids_sift.settings import DWI_DESCRIPTORS, ScanSettings, SimilaritySettings
from bids_sift.similarity.search.jaccard import jaccard_matrix
from bids_sift.similarity.shared_keypoints import compare_keypoints

pytest.importorskip("dipy")

REPEATS = [(0, 1), (2, 3)]


@pytest.fixture(scope="module")
def images(data):
    return sorted((data / "diffusion").glob("sub-*/dwi/*.nii.gz"))


@pytest.fixture(scope="module")
def scans(images):
    return [prepare_diffusion(image, ScanSettings(), *sibling_gradients(image)) for image in images]


def test_each_descriptor_has_a_layout():
    assert tuple(map(descriptor_layout, DWI_DESCRIPTORS)) == LAYOUTS


def test_says_how_to_install_dipy(monkeypatch):
    monkeypatch.setattr(diffusion, "find_spec", lambda name: None)
    with pytest.raises(UsageError, match=r"pip install '\.\[dwi\]' in the source folder"):
        require_dipy()


@pytest.mark.parametrize(
    "brightness, given, error, message",
    [
        (1, (True, True), BadDataError, r"dwi\.nii: is one 3D volume"),
        ([9, 1, 1, 1, 1, 1, 1], (False, False), MissingInputError, r"dwi\.nii: has no \.bval and no \.bvec file"),
        ([9, 1, 1, 1, 1, 1, 1], (True, False), MissingInputError, r"dwi\.nii: has no \.bvec file"),
        ([9, 1, 1, 1, 1, 1], (True, True), BadDataError, r"dwi\.bval: has 7 b-values"),
        ([1, 1, 1, 1, 1, 1, 9], (True, True), BadDataError, r"dwi\.bval: does not fit its image"),
        ([0, 1, 1, 1, 1, 1, 1], (True, True), BadDataError, r"dwi\.nii: its b=0 volumes are empty"),
        ([9, 1, 1, 1, 1, 1, 1], (True, True), BadDataError, r"dwi\.nii: .* shows no anatomy"),
    ],
)
def test_refusals(tmp_path, brightness, given, error, message):
    image, ramp = tmp_path / "dwi.nii", np.arange(1.0, 65).reshape(4, 4, 4, 1)
    nib.save(nib.Nifti1Image((ramp * brightness).squeeze(), np.diag([2, 2, 2, 1])), image)
    image.with_suffix(".bval").write_text("0" + " 1000" * 6)
    image.with_suffix(".bvec").write_text("0 1 0 0 1 1 0\n0 0 1 0 1 0 1\n0 0 0 1 0 1 1")
    files = [path if wanted else None for path, wanted in zip(sibling_gradients(image), given, strict=True)]
    with pytest.raises(error, match=message):
        prepare_diffusion(image, ScanSettings(), *files)


def test_real_scans_are_masked_and_aligned(images, scans):
    assert len(scans) == 5
    for image, scan in zip(images, scans, strict=True):
        assert scan.alignment.aligned and scan.alignment.correlation > 0.6 and not scan.notes
        assert scan.mask.shape == scan.volume.data.shape == nib.load(image).shape[:3]
        assert 1100 < scan.mask.sum() * scan.volume.zooms.prod() / 1000 < 1700
        assert scan.keypoints.layout == "hog+doh-half"
    assert len({scan.digest for scan in scans}) == 5


def test_repeats_are_each_others_nearest(scans):
    in_atlas = [scan.keypoints.transformed(scan.alignment.matrix) for scan in scans]
    jaccard = jaccard_matrix(in_atlas, SimilaritySettings()) - np.eye(5)
    assert jaccard.argmax(axis=1)[:4].tolist() == [1, 0, 3, 2]


def test_only_repeats_share_many_places(scans):
    for a, b in combinations(range(5), 2):
        found = compare_keypoints(scans[a].keypoints, scans[b].keypoints)
        if (a, b) in REPEATS:
            assert found.fraction > 0.17 and found.shared > 2 * found.mirror_shared
        else:
            assert found.fraction < 0.08


def test_a_copy_with_another_handedness_and_unit(images, scans):
    copy = nib.as_closest_canonical(nib.load(images[4]))
    copy = nib.Nifti1Image(copy.get_fdata(dtype=np.float32) / 4096, copy.affine)
    scan = prepare_diffusion(copy, ScanSettings(), *sibling_gradients(images[4]))
    assert scan.digest == scans[4].digest and not scan.notes
    found = compare_keypoints(scan.keypoints, scans[4].keypoints)
    assert found.fraction > 0.95 and found.residual < 0.05


def test_the_form_that_fits_a_head_is_used(images, scans):
    real = nib.load(images[4])
    faulty = nib.Nifti1Image(np.asarray(real.dataobj), real.affine @ np.diag([1, 1.3, 1, 1]))
    faulty.header.set_qform(real.affine, code=1)
    scan = prepare_diffusion(faulty, ScanSettings(), *sibling_gradients(images[4]))
    assert "the qform fits a head" in scan.notes[0] and scan.digest == scans[4].digest
    assert compare_keypoints(scan.keypoints, scans[4].keypoints).fraction > 0.9


@pytest.mark.parametrize("axis", range(3))
def test_a_wrong_sign_is_noted(images, scans, tmp_path, axis):
    bval, bvec = sibling_gradients(images[4])
    np.savetxt(tmp_path / "wrong.bvec", np.loadtxt(bvec) * (1 - 2 * np.eye(3)[axis])[:, None])
    save_image(Volume(scans[4].mask.astype(np.uint8), scans[4].volume.affine), tmp_path / "mask.nii")
    scan = prepare_diffusion(images[4], ScanSettings(), bval, tmp_path / "wrong.bvec", tmp_path / "mask.nii")
    assert scan.mask_source == "derivatives" and scan.alignment.aligned
    assert f"the {'xyz'[axis]} of wrong.bvec may have the wrong sign" in scan.notes[0]


def test_other_settings(images, scans, tmp_path):
    template, shift = mni_volume(), np.eye(4)
    shift[0, 3] = 40
    save_image(
        Volume(template.data[::2, ::2, ::2], shift @ template.affine @ np.diag([2, 2, 2, 1])), tmp_path / "a.nii"
    )
    settings = ScanSettings("none", "tensor", "doh-full", str(tmp_path / "a.nii"))
    scan = prepare_diffusion(images[4], settings, *sibling_gradients(images[4]))
    assert scan.mask is None and scan.mask_source == "none" and scan.keypoints.layout == "doh-full"
    assert len(scan.keypoints) == scan.keypoints.n_places
    assert scan.alignment.aligned
    assert scan.alignment.matrix[:3, 3] == pytest.approx((shift @ scans[4].alignment.matrix)[:3, 3], abs=3)
