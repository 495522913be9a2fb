"""Aligning a scan to the atlas: hypotheses from keypoints and from the header, judged on the images."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bids_sift.keypoints.model import Keypoints
from bids_sift.keypoints.volume import Volume
from bids_sift.registration.atlas import Atlas
from bids_sift.registration.fitting import fit_template
from bids_sift.registration.pairwise import (
    both_polarities,
    count_inliers,
    find_hypotheses,
    for_registration,
    is_convincing,
    polish,
)


@dataclass(frozen=True, eq=False)
class Alignment:
    """A scan-to-atlas matrix and its quality. Where ``aligned`` is False the matrix is only a best guess.

    ``inliers`` counts the keypoint places that match the atlas's, ``correlation`` is that of the images'
    local structure, and ``coverage`` the share of the atlas within the scan's field of view. The last two
    are None when either side has no image. ``sure``, ``merit`` and ``by_shape`` are those of the ``Fit``.
    """

    matrix: np.ndarray
    aligned: bool
    inliers: int
    correlation: float | None = None
    coverage: float | None = None
    sure: bool = False
    merit: float = 0.0
    by_shape: bool = False

    def supported_by(self, keypoints: Keypoints, atlas: Atlas) -> "Alignment":
        """The same alignment, with the inliers counted among other keypoints of the scan."""
        fixed, moving = for_registration(atlas.keypoints), for_registration(keypoints)
        return replace(self, inliers=count_inliers(fixed, moving, both_polarities(fixed, moving), self.matrix))


def _voted(keypoints: Keypoints, atlas: Atlas) -> list[np.ndarray]:
    """The template-to-scan matrices that the keypoints vote for."""
    hypotheses, _ = find_hypotheses(for_registration(atlas.keypoints), for_registration(keypoints))
    return [np.linalg.inv(hypothesis.matrix) for hypothesis in hypotheses]


def align_image(volume: Volume, atlas: Atlas, keypoints: Callable[[], Keypoints]) -> Alignment:
    """The affine fit to an atlas that has an image. Its inliers are not counted.

    ``keypoints`` is called only for a scan that fits in no pose near its header's.
    """
    assert atlas.template is not None
    fit = fit_template(volume, atlas.template, lambda: _voted(keypoints(), atlas))
    quality = fit.correlation, fit.coverage, fit.is_sure, fit.merit, fit.by_shape
    return Alignment(np.linalg.inv(fit.matrix), fit.holds, 0, *quality)


def align(keypoints: Keypoints, volume: Volume | None, atlas: Atlas) -> Alignment:
    """Find where a scan lies in the atlas. With an image on both sides the result is affine."""
    if volume is not None and atlas.template is not None:
        return align_image(volume, atlas, lambda: keypoints).supported_by(keypoints, atlas)
    fixed, moving = for_registration(atlas.keypoints), for_registration(keypoints)
    hypotheses, matches = find_hypotheses(fixed, moving)
    if not is_convincing(hypotheses):
        return Alignment(np.eye(4), False, len(hypotheses[0].inliers) if hypotheses else 0)
    matrix = polish(fixed, moving, hypotheses[0])
    return Alignment(matrix, True, count_inliers(fixed, moving, matches, matrix))
