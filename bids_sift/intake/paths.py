"""The ``PATH`` arguments of ``check``, each with the label by which its images are named."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from bids_sift.errors import MissingInputError, UsageError
from bids_sift.files import require_file


def _labels(paths: Sequence[Path]) -> list[str]:
    """The last names, with as many of the folders above as tell equal ones apart."""
    depths = [1] * len(paths)
    while True:
        labels = ["/".join(path.parts[1:][-depth:]) or "root" for path, depth in zip(paths, depths, strict=True)]
        uses = Counter(labels)
        deeper = [n for n, label in enumerate(labels) if uses[label] > 1 and depths[n] < len(paths[n].parts)]
        if not deeper:
            return labels
        for number in deeper:
            depths[number] += 1


def labelled_paths(paths: Sequence[Path], out_dir: Path) -> dict[str, Path]:
    """The absolute paths by label, in their order. Links are kept, as DataLad's lead to names without meaning."""
    if not paths:
        raise UsageError("there is no PATH to check")
    absolute = [path.resolve() if ".." in path.parts else path.absolute() for path in paths]
    places: dict[str, Path] = {}
    for given, path in zip(paths, absolute, strict=True):
        if not os.path.lexists(path):
            raise MissingInputError(f"{given}: no such file or folder")
        if not path.is_dir():
            require_file(given)
        if (place := os.path.realpath(path) if path.is_dir() else str(path)) in places:
            raise UsageError(
                f"{given}: is given twice" + ("" if places[place] == given else f", also as {places[place]}")
            )
        if Path(place).is_relative_to(os.path.realpath(out_dir)):
            raise UsageError(f"{given}: is the output folder or lies in it; choose an --output of its own")
        places[place] = given
    return dict(zip(_labels(absolute), absolute, strict=True))
