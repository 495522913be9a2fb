"""The discrete symmetries of a keypoint: its four orientation states, and the sign of its contrast.

A frame's first two axes may each point the other way, which turns it by 180 degrees about one axis. The
descriptor's bins are symmetric under these turns, so a state only permutes them and need not be stored.
"""

from dataclasses import replace

import numpy as np

from bids_sift.keypoints.descriptor import CORNERS
from bids_sift.keypoints.model import Keypoints

#: (4, 3) signs of the three axes in each state. State 0 is the frame as it was found.
STATES = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])


def _flipped_bins(signs: np.ndarray) -> np.ndarray:
    return (CORNERS * signs > 0) @ np.array([4, 2, 1])


def bin_order(octant_signs: np.ndarray, direction_signs: np.ndarray) -> np.ndarray:
    """The permutation of 64 bins that reverses the chosen axes of the octants and of the directions."""
    return (8 * _flipped_bins(octant_signs)[:, None] + _flipped_bins(direction_signs)).ravel()


def _permuted(keypoints: Keypoints, signs: np.ndarray) -> np.ndarray:
    if keypoints.layout != "hog":
        raise ValueError(f"only gradient histograms can be turned or mirrored, not {keypoints.layout}")
    return keypoints.descriptor[:, bin_order(signs, signs)]


def in_state(keypoints: Keypoints, state: int) -> Keypoints:
    """The same keypoints with their frames, and so their gradient histograms, in another state."""
    signs = STATES[state]
    return replace(
        keypoints,
        orientation=keypoints.orientation * signs[:, None],
        descriptor=_permuted(keypoints, signs),
    )


def mirrored(keypoints: Keypoints) -> Keypoints:
    """The keypoints that the image would have with left and right exchanged."""
    flip_x, flip_third = np.array([-1, 1, 1]), np.array([1, 1, -1])  # the second keeps frames right-handed
    return replace(
        keypoints,
        location=keypoints.location * flip_x,
        orientation=keypoints.orientation * flip_x * flip_third[:, None],
        descriptor=_permuted(keypoints, flip_third),
    )


def signed_descriptors(keypoints: Keypoints, polarity: int = 1) -> np.ndarray:
    """Descriptors that tell bright blobs from dark ones again, for scans of one contrast.

    ``polarity`` -1 gives those of the inverted image.
    """
    descriptors = keypoints.descriptor.copy()
    if keypoints.layout.startswith("hog"):
        bright = keypoints.sign * polarity < 0
        descriptors[bright, :64] = descriptors[bright][:, bin_order(np.ones(3), -np.ones(3))]
    return descriptors


def gradient_part(keypoints: Keypoints) -> Keypoints:
    """The keypoints without the diffusion half of a joined descriptor, so that any contrast can match them."""
    if keypoints.layout.startswith("hog+"):
        return replace(keypoints, descriptor=keypoints.descriptor[:, :64], layout="hog")
    return keypoints
