import nibabel as nib
import numpy as np
import pytest

from bids_sift.keypoints.volume import Volume
from bids_sift.scans.images import load_image
from bids_sift.scans.voxel_faults import fill_empty_slices, undo_overflow
from tests.synthetic import texture

BALL = np.maximum(texture(0, (40, 44, 42)).data, 0)


def unsigned(percentile):
    return np.clip(BALL / np.percentile(BALL[BALL > 0], percentile) * 32767, 0, 65535).astype(np.uint16)


@pytest.mark.parametrize("percentile", [30, 75, 99.5])
def test_an_overflow_is_undone_and_noted(percentile):
    loaded = load_image(nib.Nifti1Image(unsigned(percentile).view(np.int16), np.eye(4)))
    np.testing.assert_array_equal(loaded.volume.data, unsigned(percentile))
    assert ["overflow" in note for note in loaded.notes] == [True]


def test_an_overflow_that_was_scaled_since():
    undone = undo_overflow(unsigned(75).view(np.int16) * np.float32(0.1))
    np.testing.assert_allclose(undone, unsigned(75) * 0.1, atol=3)


@pytest.mark.parametrize(
    "data",
    [
        (BALL / BALL.max() * 65535 - 32768).astype(np.int16),
        np.where(BALL > 0, BALL / BALL.max() * 32767, -32768).astype(np.int16),
        (BALL * 300 - 1000).astype(np.int16),
        np.clip(np.where(BALL > 0, BALL - 4, 0), -2, 2),
        np.angle(np.exp(6j * BALL)),
    ],
    ids=["offset", "padded", "CT", "z-scored and clipped", "phase"],
)
def test_values_that_are_really_signed_stay(data):
    assert undo_overflow(data) is None


@pytest.mark.parametrize("axis", range(3))
def test_empty_slices_are_interpolated(axis):
    ramp = np.indices((20, 20, 20)).sum(axis=0).astype(np.int16) + 1
    damaged = ramp.copy()
    np.moveaxis(damaged, axis, 0)[[5, 11, 12]] = 0
    filled, count = fill_empty_slices(Volume(damaged, np.eye(4)))
    np.testing.assert_allclose(filled.data, ramp, rtol=1e-6)
    assert count == 3 and (damaged == 0).sum() == 1200


def test_margins_and_wide_gaps_are_not_filled():
    data = np.pad(BALL, 5)
    data[:, :, 18:34] = 0
    filled, count = fill_empty_slices(Volume(data, np.eye(4)))
    assert filled.data is data and count == 0
