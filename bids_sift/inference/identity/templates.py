"""Templates and group averages, which stand in for a missing scan and show nobody."""

from bids_sift.inference.identity.limits import LIMITS
from bids_sift.similarity.edges.likeness import Likeness

_NOTE = (
    "This looks like a template or an average of many people, or was warped and smoothed until it does. "
    "It contradicts no scan, and only a very strong match counts."
)


def is_template(likeness: Likeness | None) -> bool:
    """Tell whether the image is more like everybody than one person's scan is, even after a warp to the template."""
    if likeness is None or likeness.typicality < LIMITS.template_typicality:
        return False
    return likeness.typicality >= LIMITS.average_typicality or likeness.individuality < LIMITS.template_individuality


def template_notes(likeness: Likeness | None) -> tuple[str, ...]:
    """The note on a template, and none on any other scan."""
    return (_NOTE,) if is_template(likeness) else ()
