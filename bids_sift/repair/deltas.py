"""An old text as its difference from newer ones, so that a journal repeats nothing that the dataset still holds."""

import itertools
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

from bids_sift.repair.verbatim import decoded

_BETWEEN = '\t\n\r ",:[]{}\0\ufeff'
_WORDS = re.compile("[^{0}]+|[{0}]+".format(re.escape(_BETWEEN)))


def _quotable(content: bytes) -> str:
    """Return a file's text, and after it the same with JSON's escapes, as another file may have spelled it."""
    text = decoded(content)[0]
    return text if text.isascii() else text + "\n" + re.sub(r"[^\0-\x7f]+", lambda run: json.dumps(run[0])[1:-1], text)


def _joined(sources: Sequence[bytes]) -> str:
    return "\n".join(map(_quotable, sources))


def _pieces(old: str, new: str) -> list[Any]:
    """Spell ``old`` in spans of ``new``, as ``[start, end]``, and in text where ``new`` lacks the word."""
    words = _WORDS.findall(new)
    starts = [0, *itertools.accumulate(map(len, words))]
    first = {word: place for place, word in reversed(list(enumerate(words))) if word[0] not in _BETWEEN}
    pieces: list[Any] = [""]
    place = 0
    for word in _WORDS.findall(old):
        if words[place : place + 1] != [word]:
            place = first.get(word, place)
        last, is_found = pieces[-1], words[place : place + 1] == [word]
        if not is_found:
            pieces[-1:] = [last + word] if isinstance(last, str) else [last, word]
        elif isinstance(last, list) and last[1] == starts[place]:
            last[1] = starts[place + 1]
        else:
            pieces.append([starts[place], starts[place + 1]])
        place += 1
    return [piece for piece in pieces if piece]


def delta(old: bytes, sources: Sequence[bytes]) -> dict[str, Any]:
    """Return what it takes to make ``old`` from the ``sources``, of which the most alike should be first."""
    text, encoding = decoded(old)
    return {"Encoding": encoding, "Pieces": _pieces(text, _joined(sources))}


def rebuilt(stored: Mapping[str, Any], sources: Sequence[bytes]) -> bytes:
    """Make the old content from its ``delta`` and the same sources."""
    new = _joined(sources)
    pieces = (piece if isinstance(piece, str) else new[piece[0] : piece[1]] for piece in stored["Pieces"])
    return "".join(pieces).encode(stored["Encoding"])
