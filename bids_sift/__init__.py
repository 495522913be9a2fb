"""Find duplicate scans and wrong identity, family and sex labels with 3D SIFT keypoints.

The public names load on first use, so that the command line starts without NumPy or numba.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from bids_sift.compat import moved

if TYPE_CHECKING:
    from bids_sift.api import check, compare, extract, load_keypoints, register, soft_jaccard
    from bids_sift.keypoints.model import Keypoints

__version__ = "0.3.0"
__all__ = ["Keypoints", "__version__", "check", "compare", "extract", "load_keypoints", "register", "soft_jaccard"]

sys.meta_path.insert(0, moved.OldNames())


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module("bids_sift.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
