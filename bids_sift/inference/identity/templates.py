"""Templates and group averages, which stand in for a missing scan and show nobody."""

from bids_sift.inference.identity.limits import LIMITS
from bids_sift.similarity.edges.likeness import Likeness

_NOTE = (
    "This looks like a template or an average of many people, or was warped or smoothed until it does. "
    "It neither confirms nor contradicts any scan."
)


def is_template(likeness: Likeness | None) -> bool:
    """Whether the image is more like everybody than any one person's scan is."""
    return likeness is not None and likeness.typicality >= LIMITS.template_typicality


def template_notes(likeness: Likeness | None) -> tuple[str, ...]:
    """The note on a template, and none on any other scan."""
    return (_NOTE,) if is_template(likeness) else ()
