"""The coarse image in the atlas from which labels are predicted."""

import numpy as np

from bids_sift.scans.preparation import PreparedScan


def head_image(prepared: PreparedScan) -> np.ndarray | None:
    """At most 80 kB of uint8 values for a scan that is aligned to the MNI template; None if it offers nothing."""
    return None
