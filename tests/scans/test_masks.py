import nibabel as nib
import numpy as np
import pytest

from bids_sift.errors import BadDataError, UsageError
from bids_sift.keypoints.volume import Volume
from bids_sift.scans import masks
from bids_sift.scans.images import load_image
from bids_sift.scans.masks import deepbet_mask, load_mask

SCAN = Volume(np.random.default_rng(0).integers(1, 99, (40, 44, 48)).astype(np.int16), np.diag([2.0, 2, 2, 1]))


def ellipsoid(shape, affine):
    """The same shape in the world, off the scan's centre, on any grid."""
    world = nib.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
    return np.linalg.norm((world - [33, 45, 50]) / [22, 30, 26], axis=-1) < 1


TRUTH = ellipsoid(SCAN.data.shape, SCAN.affine)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "mask.nii.gz"


def load(path, data, affine=SCAN.affine):
    nib.save(nib.Nifti1Image(data.astype(np.float32), affine), path)
    return load_mask(path, SCAN)


@pytest.mark.parametrize(
    "data",
    [
        TRUTH,
        TRUTH * 255,
        TRUTH * SCAN.data,
        np.where(TRUTH, 0.9, 0.1),
        np.where(TRUTH, 1, np.nan),
        TRUTH[..., None],
    ],
    ids=["binary", "255", "labels", "probabilities", "NaN outside", "4D"],
)
def test_kinds_of_mask(path, data):
    mask = load(path, data)
    assert mask.dtype == bool
    np.testing.assert_array_equal(mask, TRUTH)


def test_another_axis_order_loses_nothing(path):
    turned = nib.Nifti1Image(TRUTH.astype(np.uint8), SCAN.affine).as_reoriented([[2, -1], [0, 1], [1, -1]])
    np.testing.assert_array_equal(load(path, np.asarray(turned.dataobj), turned.affine), TRUTH)


@pytest.mark.parametrize(
    ("shape", "affine"),
    [
        ((70, 90, 90), np.eye(4)),
        ((30, 30, 30), np.diag([3.0, 3, 3, 1])),
        (SCAN.data.shape, nib.affines.from_matvec(np.diag([-2.0, 2, 2]), [78, 0, 0])),
        ((70, 70, 50), nib.affines.from_matvec(2 * nib.eulerangles.euler2mat(0.4), [0, -30, 0])),
    ],
    ids=["finer", "coarser", "same shape, flipped", "oblique"],
)
def test_another_grid(path, shape, affine):
    mask = load(path, ellipsoid(shape, affine), affine)
    assert 2 * (mask & TRUTH).sum() / (mask.sum() + TRUTH.sum()) > 0.96


def test_a_mask_of_everything(path):
    assert load(path, np.ones(SCAN.data.shape)).all()


@pytest.mark.parametrize("value", [0, -1])
def test_an_empty_mask(path, value):
    with pytest.raises(BadDataError, match=r"mask\.nii\.gz: the mask is empty"):
        load(path, np.full(SCAN.data.shape, value))


def test_a_mask_in_another_space(path):
    with pytest.raises(BadDataError, match=r"mask\.nii\.gz: the mask lies mostly outside"):
        load(path, TRUTH, nib.affines.from_matvec(2 * np.eye(3), [60, 0, 0]))


def test_deepbet_finds_the_brain_with_the_weights_that_it_ships(data):
    pytest.importorskip("deepbet", reason="needs the deepbet extra")
    head = load_image(data / "volumes/head_T1w.nii.gz").volume
    mask, truth = deepbet_mask(head), load_mask(data / "volumes/head_mask.nii.gz", head)
    assert 2 * (mask & truth).sum() / (mask.sum() + truth.sum()) > 0.9


def test_deepbet_without_its_extra(monkeypatch):
    monkeypatch.setattr(masks, "find_spec", lambda name: None)
    with pytest.raises(UsageError, match=r"pip install '\.\[deepbet\]'"):
        deepbet_mask(SCAN)
