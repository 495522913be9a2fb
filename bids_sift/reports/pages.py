"""Rendering the HTML templates. All text is escaped, and everything is embedded in the one file."""

import base64
import functools
from pathlib import Path
from typing import Any

import jinja2

from bids_sift import __version__


@functools.cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("bids_sift.reports"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def render(template: str, **context: Any) -> str:
    """Fill a template."""
    return _environment().get_template(template).render(version=__version__, **context)


def embedded(path: Path) -> str | None:
    """A picture as a data URI, or None if it is not at hand."""
    try:
        content = base64.b64encode(path.read_bytes()).decode()
    except OSError:
        return None
    return f"data:image/{'png' if path.suffix == '.png' else 'jpeg'};base64,{content}"


def count(number: int, noun: str) -> str:
    """``1 scan``, ``2 scans``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
