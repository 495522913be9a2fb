"""Rendering the HTML templates. All text is escaped, and everything is embedded in the one file."""

import base64
import functools
from pathlib import Path
from typing import Any

import jinja2

from bids_sift import __version__
from bids_sift.reports.packing import packed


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
