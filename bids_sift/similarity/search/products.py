"""The inner loop of the search for descriptors of any bytes. Ranks take the faster ``keypoints.products``."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from bids_sift.keypoints.products import comparison


@intrinsic
def compare_group(context: Any, members: Any, at: Any, query: Any, start: Any, pairs: Any, limit: Any, out: Any) -> Any:
    """Set ``out`` to |m|^2 - 2 q.m for ``GROUP`` members m, and return a bit for each that is at most ``limit``.

    All arrays are flat int32, each element holding two of a descriptor's values as 16-bit halves. From ``at``,
    ``members`` has ``pairs`` rows of ``GROUP`` elements, then a row of squared lengths. From ``start``, ``query``
    has ``pairs`` elements.
    """
    return types.int64(members, types.intp, query, types.intp, types.intp, types.int32, out), comparison(False)
