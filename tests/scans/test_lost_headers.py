"""Heads as training sets keep them: resized, turned, z-scored, warped, and without a true header."""

from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest

from benchmarks import faults
from benchmarks.lost_headers import scrambled
from bids_sift.inference.identity.reach import why_unmatchable
from bids_sift.inference.identity.verdicts import reason
from bids_sift.inference.identity.voxel_sizes import voxel_size_note
from bids_sift.keypoints.volume import Volume, canonical, isotropic
from bids_sift.registration.mni import mni_template, mni_volume
from bids_sift.registration.solvers import apply
from bids_sift.scans.images import LoadedImage, load_image
from bids_sift.scans.lost_headers import estimated_affine, is_lost
from bids_sift.scans.preparation import prepare_loaded
from bids_sift.settings import ScanSettings
from bids_sift.steps.loose_scans import compare_specimens, loose_scan_of

#: Two visits of each of three people.
VISITS = (
    ("protocols/sub-01/ses-1/anat/*_T1w", "protocols/sub-01/ses-2/anat/*_FLAIR"),
    ("protocols/sub-03/ses-1/anat/*_T2w", "protocols/sub-03/ses-2/anat/*_FLAIR"),
    ("oasis/sub-0111/ses-1/anat/*ses-1_T1w", "oasis/sub-0111/ses-2/anat/*_T1w"),
)


def real(data, pattern):
    return load_image(next(data.glob(f"{pattern}.nii.gz"))).volume


def loose(volume, **settings):
    settings = ScanSettings(**settings)
    return loose_scan_of(prepare_loaded(LoadedImage(volume, ()), "scan", settings), "scan", "image", settings)


def compared(a, b):
    evidence, verdict = compare_specimens(a.specimen, b.specimen)
    blame = voxel_size_note(evidence, (a.scan, b.scan), (a.alignment.matrix, b.alignment.matrix))
    return SimpleNamespace(verdict=verdict, evidence=evidence, reason=reason(evidence, a.scan, b.scan), blame=blame)


@pytest.fixture(scope="module")
def first_visits(data):
    return [loose(real(data, first)) for first, _ in VISITS]


@pytest.mark.parametrize("seed", range(6))
def test_however_a_scan_is_resized_and_turned_the_answer_is_right_or_no_all_clear(data, first_visits, seed):
    person = seed % len(VISITS)
    scan = loose(scrambled(real(data, VISITS[person][1]), np.random.default_rng(seed)))
    verdicts = [compared(scan, other).verdict for other in first_visits]
    own = verdicts.pop(person)
    assert own == "same" or (own in ("undetermined", "possibly_same") and why_unmatchable(scan.scan))
    assert set(verdicts) <= {"different", "undetermined"}
    assert scan.scan.headerless and any("estimated from the head" in note for note in scan.notes)


@pytest.mark.parametrize("flip", [1, -1])
def test_equal_voxels_are_a_copy_and_a_mirror_image_is_no_flip(data, flip):
    head = real(data, "ixi/sub-IXI096/anat/*_T1w")
    original, voxels = loose(head), head.data.transpose(2, 0, 1)[::flip]
    assert compared(original, loose(Volume(voxels, np.eye(4)))).verdict == "identical"
    noisy = voxels + np.random.default_rng(0).normal(0, voxels.std() / 20, voxels.shape)
    found = compared(original, loose(Volume(noisy, np.eye(4))))
    assert found.verdict in ("same", "identical") and found.evidence.edge_lead > 0.4
    assert not found.blame


def test_the_sizes_and_axes_of_a_brain_are_estimated():
    brain = canonical(isotropic(mni_volume(), 2.0)).data[:, :, ::2].transpose(2, 0, 1)[:, :, ::-1]
    affine = estimated_affine(Volume(np.where(brain > 40, brain, 0), np.eye(4)), lost=True)
    assert nib.aff2axcodes(affine)[::2] == ("S", "P")
    assert nib.affines.voxel_sizes(affine) == pytest.approx(np.multiply((4, 2, 2), (0.82, 0.9, 0.93)), rel=0.04)


@pytest.mark.parametrize(
    ("diagonal", "origin", "oriented", "lost"),
    [
        ((1, 1, 1), 0, True, True),
        ((-1, -1, 1), 0, True, True),
        ((-1, 1, 1), 90, False, True),
        ((1, 1, 1), 90, True, False),
        ((2, 2, 2), 0, True, False),
    ],
)
def test_only_the_identity_is_a_lost_header(diagonal, origin, oriented, lost):
    affine = nib.affines.from_matvec(np.diag(diagonal), np.full(3, origin))
    assert is_lost(LoadedImage(Volume(np.ones((4, 4, 4)), affine), (), oriented=oriented)) == lost


def test_neither_a_chest_nor_a_phantom_passes_for_a_head(data, damage):
    head = nib.load(data / "ixi/sub-IXI096/anat/sub-IXI096_T1w.nii.gz")
    for values in (real(data, "volumes/chest_a_ct").data, damage.phantom(head).get_fdata()):
        assert estimated_affine(Volume(values, np.eye(4)), lost=True) is None


def test_flat_stacks_that_are_believed_give_no_evidence(data):
    scans = []
    for path in sorted(data.glob("ixi/sub-*/anat/*_T1w.nii.gz"))[:4]:
        slices = canonical(load_image(path).volume).data[..., ::3].repeat(2, 0).repeat(2, 1)
        scans.append(loose(Volume(slices, np.eye(4)), trust_header=True))
    first, *others = [scan for scan in scans if scan.likeness]
    found = [compared(first, other) for other in others]
    assert found and all(each.verdict == "undetermined" and "degenerate" in each.reason for each in found)


def test_a_head_with_a_bright_tumour_and_little_contrast_keeps_its_place(data):
    head = isotropic(real(data, "protocols/sub-04/ses-1/anat/*_FLAIR"), 2.0)
    sound = prepare_loaded(LoadedImage(head, ()), "head", ScanSettings())
    places = apply(sound.to_mni @ head.affine, np.moveaxis(np.indices(head.data.shape), 0, -1))
    tissue = np.median(head.data[sound.mask])
    values = np.where(sound.mask, 0.4 * (tissue + 0.3 * (head.data - tissue)), head.data)
    values[np.linalg.norm(places - (30, 10, 20), axis=-1) < 32] = 1.2 * tissue
    found = prepare_loaded(LoadedImage(Volume(values, head.affine), ()), "head", ScanSettings())
    moved = apply(np.linalg.inv(found.to_mni) - np.linalg.inv(sound.to_mni), mni_template().glance.points)
    assert np.linalg.norm(moved, axis=1).mean() < 4 and not found.copy_digests


def test_a_warped_scan_is_a_person_and_blames_no_voxel_size(data, folder_mishaps):
    values, _, affine = folder_mishaps._warped(folder_mishaps._oasis("0379", 2))
    warped, native = loose(Volume(values, affine)), loose(real(data, "oasis/sub-0379/ses-1/anat/*ses-1_T1w"))
    found = compared(warped, native)
    assert warped.likeness.typicality > 1.1 and not warped.scan.template
    assert found.verdict == "same" and not found.blame


def test_the_top_of_a_head_is_not_stretched_to_a_whole_brain(data):
    slab = faults.partly_covered(nib.load(next(data.glob(f"{VISITS[1][1]}.nii.gz"))), 45)
    scan = loose(Volume(slab.get_fdata(dtype=np.float32), slab.affine)).scan
    assert scan.aligned and not scan.headerless and scan.coverage < 0.5
