"""Long tables of a page's data as columns, which are a third of the size and far quicker for a browser to read."""

import base64
from collections.abc import Sequence
from operator import itemgetter
from typing import Any

import numpy as np

_PACKED_FROM = 2000  # rows


def _column(cells: Sequence[Any]) -> dict[str, Any]:
    """Keep each distinct value once, and unless all are, a little-endian code of ``width`` bytes for each row."""
    values = list(dict.fromkeys(cells))
    if len(values) == len(cells):
        return {"values": values}
    kind = np.min_scalar_type(len(values)).newbyteorder("<")
    codes = np.fromiter(map(dict(zip(values, range(len(values)), strict=True)).__getitem__, cells), kind, len(cells))
    return {"values": values, "width": kind.itemsize, "codes": base64.b64encode(codes.tobytes()).decode()}


def _is_long_table(data: Any) -> bool:
    if not isinstance(data, list) or len(data) < _PACKED_FROM:
        return False
    return set(map(type, data)) <= {list, tuple} and len(set(map(len, data))) == 1


def packed(data: Any) -> Any:
    """Pack each long list of rows in the data, whose cells are text, numbers or None, for ``packing.js``."""
    if isinstance(data, dict):
        return {key: packed(value) for key, value in data.items()}
    if not _is_long_table(data):
        return data
    return {"$rows": len(data), "$columns": [_column(list(map(itemgetter(n), data))) for n in range(len(data[0]))]}
