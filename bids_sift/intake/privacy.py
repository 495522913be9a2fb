"""Keeping patients' names and birth dates out of the text that is stored. Exports often name folders by them."""

import re

_PLACEHOLDERS = re.compile(
    r"(anon|anonym|anonymous|anonymi[sz]ed|deidentified|unknown|none|null|na|noid|noname|removed|patient|patientid|xxx+|)"
)
_WORD = re.compile(r"[^\W\d_]+|\d+")
_SHORTEST_NAME, _SHORTEST_PART, _MOST_WORDS = 5, 3, 6
# What phantoms and volunteers are registered as. Alone, these name nobody, and folders and series have them too.
_COMMON = re.compile(r"test|train|phantom|subject|sub|volunteer|study|project|pilot|research|brain|head|mri|dicom")


def _plain(text: str) -> str:
    return "".join(_WORD.findall(text)).casefold()


def is_placeholder(text: str) -> bool:
    """Whether an id or a name is only what anonymisers leave in place of one, such as ``***``."""
    return bool(_PLACEHOLDERS.fullmatch(_plain(text)))


class Redactor:
    """Finds names, their parts and birth dates, in any letter case and with any separators."""

    def __init__(self) -> None:
        self._secrets: dict[str, str] = {}
        self._public: set[str] = set()

    def learn(self, name: str, born: str, patient: str, studied: str) -> None:
        """A name that is the id, and a birth date that is a study's date, are left: both are shown anyway."""
        self._public |= {_plain(patient), _plain(studied)}
        for spelling in name.split("="):
            parts = [part for part in map(_plain, re.split(r"[\^, ]", spelling)) if part]
            if not all(map(is_placeholder, parts)):
                orders = (parts, parts[:2], parts[1::-1], [*parts[1:], parts[0]])
                self._secrets |= {own: "NAME" for own in map("".join, orders) if len(own) >= _SHORTEST_NAME}
                words = (part for part in parts if part.isalpha() and len(part) >= _SHORTEST_PART)
                if len(parts) > 1 and _plain(spelling) != _plain(patient):
                    self._secrets |= {w: "NAME" for w in words if not (is_placeholder(w) or _COMMON.fullmatch(w))}
        if len(day := _plain(born)) == 8:
            self._secrets |= dict.fromkeys((day, day[6:] + day[4:6] + day[:4], day[4:] + day[:4]), "BORN")

    def __call__(self, text: str) -> str:
        """The text with ``NAME`` and ``BORN`` in their place."""
        words, done, kept = list(_WORD.finditer(text)) if self._secrets else [], 0, []
        for first, word in enumerate(words):
            for last in reversed(words[first : first + _MOST_WORDS] if word.start() >= done else []):
                plain = _plain(span := text[word.start() : last.end()])
                if plain in self._secrets and plain not in self._public and "/" not in span:
                    kept += [text[done : word.start()], self._secrets[plain]]
                    done = last.end()
                    break
        return "".join(kept) + text[done:]
