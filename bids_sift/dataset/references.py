"""How one file of a dataset names another: in ``IntendedFor``, ``Sources``, ``AssociatedEmptyRoom`` and the like.

Datasets use each form under keys for which BIDS prescribes another, so a text is a reference if it leads to a file.
All paths here are relative to the dataset, with slashes.
"""

import posixpath
from collections.abc import Iterator
from dataclasses import dataclass

_URI = "bids::"


@dataclass(frozen=True)
class Reference:
    """A text that names ``target``. It starts with ``prefix``, and counts from the ``base``.

    That is the ``dataset``, or the ``participant`` or ``folder`` of the file that holds the text.
    """

    target: str
    base: str
    prefix: str = ""

    def spelled(self, target: str, holder: str) -> str:
        """A text for another target and holder: in the same form if that can say it, or else a BIDS URI."""
        start = _start(self.base, holder)
        return self.prefix + target[len(start) :] if target.startswith(start) else _URI + target


def _start(base: str, holder: str) -> str:
    folder = {"dataset": "", "participant": holder.partition("/")[0], "folder": posixpath.dirname(holder)}[base]
    return f"{folder}/" if folder and "/" in holder else ""


def readings(text: str, holder: str) -> Iterator[Reference]:
    """What a text in the file ``holder`` may refer to within participants' folders, the likeliest first."""
    prefix = next((start for start in (f"{_URI}/", _URI, "./", "/") if text.startswith(start)), "")
    path = text[len(prefix) :].replace("\\", "/")
    if "sub-" not in path or ":" in path or ("/" not in path and "." not in path):
        return
    for base in ("dataset",) if prefix.startswith(_URI) else ("dataset", "participant", "folder"):
        target = posixpath.normpath(_start(base, holder) + path)
        if target.startswith("sub-") and "/" in target:
            yield Reference(target, base, prefix)
