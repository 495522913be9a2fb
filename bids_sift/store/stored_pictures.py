"""The report's registered slices, kept so that a rerun draws only the cases that are new."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from bids_sift.files import remove
from bids_sift.keypoints.npz import write_arrays
from bids_sift.store.stored_index import index_root

_NAME = "pictures.npz"


def load_pictures(out_dir: Path) -> dict[str, bytes]:
    """JPEG files by a hash of what they were drawn from. A damaged archive only costs the time to draw again."""
    try:
        with np.load(index_root(out_dir) / _NAME) as stored:
            return {key: stored[key].tobytes() for key in stored.files}
    except Exception:  # zipfile and NumPy fail in many ways
        return {}


def save_pictures(out_dir: Path, pictures: Mapping[str, bytes]) -> None:
    """Keep just these."""
    if pictures:
        arrays = {key: np.frombuffer(pictures[key], np.uint8) for key in sorted(pictures)}
        write_arrays(arrays, index_root(out_dir) / _NAME)
    else:
        remove(index_root(out_dir) / _NAME)
