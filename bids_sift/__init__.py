"""Find duplicate scans and wrong identity, family and sex labels with 3D SIFT keypoints.

The public names load on first use, so that the command line starts without NumPy or numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bids_sift.api import check, compare, extract, register, soft_jaccard, verify
    from bids_sift.keypoints.formats import load_keypoints
    from bids_sift.keypoints.model import Keypoints
    from bids_sift.steps.distances import distance_matrix, matches

__version__ = "0.4.0"
__all__ = [
    "Keypoints",
    "__version__",
    "check",
    "compare",
    "distance_matrix",
    "extract",
    "load_keypoints",
    "matches",
    "register",
    "soft_jaccard",
    "verify",
]


def __getattr__(name: str) -> Any:
    if name in __all__:
        module = "steps.distances" if name in ("distance_matrix", "matches") else "api"
        return getattr(import_module(f"bids_sift.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
