"""Rendering the HTML templates. All text is escaped, everything is embedded, and long tables are packed as columns."""

import base64
import functools
from collections.abc import Iterable, Sequence
from operator import itemgetter
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from bids_sift import __version__
from bids_sift.inference.cohort import Scan
from bids_sift.inference.graphs import grouped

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


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bids_sift.reports"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.filters["count_of"] = count
    environment.filters["packed"] = packed
    return environment


def render(template: str, **context: Any) -> str:
    """Fill a template."""
    return _environment().get_template(template).render(version=__version__, **context)


def data_uri(content: bytes, kind: str) -> str:
    """Turn a picture of this ``kind``, png or jpeg, into text for a page."""
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def embedded(path: Path) -> str | None:
    """Return a picture as a data URI, or None if it is not at hand."""
    try:
        return data_uri(path.read_bytes(), "png" if path.suffix == ".png" else "jpeg")
    except OSError:
        return None


def count(number: int, noun: str) -> str:
    """Word a count: ``1 scan``, ``2 scans``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def shown_names(scans: Iterable[Scan]) -> dict[str, str]:
    """Name each participant whose id is made up as the user knows them: by their file, or their first series."""
    names = grouped((scan for scan in scans if scan.anonymous), lambda scan: scan.participant)
    return {made_up: min(scan.name for scan in own).rsplit("#", len(own) > 1)[0] for made_up, own in names.items()}
