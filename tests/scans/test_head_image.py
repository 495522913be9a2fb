from types import SimpleNamespace

import numpy as np
import pytest

from bids_sift.inference.prediction import head_grid
from bids_sift.inference.prediction.head_features import has_skull
from bids_sift.keypoints.volume import Volume, sample
from bids_sift.registration.alignment import Alignment
from bids_sift.registration.mni import mni_template
from bids_sift.scans.likeness import head_image

AFFINE = np.array([[2.0, 0, 0, -100], [0, 2, 0, -130], [0, 0, 2, -110], [0, 0, 0, 1]])
POINTS = np.moveaxis(np.indices((101, 126, 110)), 0, -1) * 2.0 + AFFINE[:3, 3]
EYES, NOSE, BROW, MOUTH, EAR = (32, 62, -38), (0, 92, -55), (25, 84, -5), (0, 70, -90), (88, -20, -42)


@pytest.fixture(scope="module")
def brain():
    return sample(mni_template().depth, POINTS, -1.0) > 0


def image_of(data, mask, shift=0.0, aligned=True):
    matrix = np.eye(4)
    matrix[1, 3] = shift
    return head_image(SimpleNamespace(volume=Volume(data, AFFINE), mask=mask, alignment=Alignment(matrix, aligned, 50)))


def painted(data, *centres):
    return data + 80 * sum(np.linalg.norm(POINTS - centre, axis=-1) < 6 for centre in centres)


def test_it_is_small_and_shows_the_scalp_but_not_the_face(brain):
    head = np.where(brain, 100.0, 40.0)
    stored = image_of(head, brain)
    assert head_grid.is_head_image(stored) and stored.nbytes <= 80_000
    np.testing.assert_array_equal(image_of(painted(head, EYES, NOSE, BROW, MOUTH, EAR), brain), stored)
    assert not np.array_equal(image_of(painted(head, (0, -30, 94)), brain), stored)
    assert has_skull(stored) and not has_skull(image_of(head * brain, brain))


def test_brightness_is_in_units_of_the_brain_with_or_without_a_mask(brain):
    for mask in (brain, None):
        brightness, inside = head_grid.decode(image_of(np.where(brain, 700, 280).astype(np.int16), mask))
        assert np.median(brightness[inside]) == pytest.approx(1, abs=0.01)
        assert np.nanmedian(brightness[~inside]) == pytest.approx(0.4, abs=0.01)


def test_nothing_is_kept_where_the_face_could_lie_anywhere(brain):
    head = np.where(brain, 100.0, 40.0)
    assert image_of(head, brain, aligned=False) is None and image_of(head, brain, shift=-60) is None
    assert image_of(-head, brain) is None
