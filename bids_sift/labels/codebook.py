"""What a column's codes and numbers mean, from its sidecar entry, its name and its other values."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from bids_sift.labels import values
from bids_sift.labels.headers import column_key
from bids_sift.labels.sex_codes import folded, read_letters, sex_of_word

# Columns of public studies whose data dictionaries fix the meaning: ADNI's, and the NIMH Data Archive's.
_KNOWN: dict[str, dict[str, Any]] = {
    "ptgender": {"Levels": {"1": "male", "2": "female"}},
    "interviewage": {"Units": "months"},
}
_HOW_TO_SAY = "; Levels in the table's JSON sidecar can say what each code means"

_Reading = tuple[dict[str, str | None], str | None]


@dataclass(frozen=True)
class Codebook:
    """A column's name, and its entry in the JSON sidecar, which wins."""

    title: str
    described: Mapping[str, Any]

    def read(self, role: str, texts: Sequence[str], beside: Sequence[str] = ()) -> _Reading:
        """The value of each text, None if it is not understood, and a remark for the user.

        ``beside`` has more texts that were written to the same convention.
        """
        if role == "sex":
            return self._sexes(texts, beside)
        if role == "zygosity":
            read = values.read_zygosity
            return {text: _in_words(self._level(text), read) or read(text) for text in texts}, None
        if role == "age":
            unit = self._unit()
            remark = None if values.unit_in(unit) else f"the unit {unit!r} is unknown"
            return {text: _number(values.read_age(text, unit)) for text in texts}, remark
        day_first = values.day_comes_first(texts)
        return {text: _number(values.read_time(text, day_first)) for text in texts}, None

    def _sexes(self, texts: Sequence[str], beside: Sequence[str]) -> _Reading:
        def code(text: str) -> str:
            return level if len(folded(level := self._level(text))) == 1 else text

        words = {text: _in_words(self._level(text), sex_of_word) or sex_of_word(code(text)) for text in texts}
        listed = [part for legend in re.findall(r"\w+(?:/\w+)+", self.title) for part in legend.split("/")]
        letters, remark = read_letters(map(code, [*texts, *beside, *self._levels, *listed]), self.title)
        matters = any(folded(code(text)) == "m" and not words[text] for text in texts)
        meanings = {text: words[text] or letters.get(folded(code(text))) for text in texts}
        return meanings, remark + _HOW_TO_SAY if remark and matters else None

    def _unit(self) -> str:
        stated = str(self.described.get("Units") or "")
        if not values.is_missing(stated):
            return stated
        known = _KNOWN.get(column_key(self.title), {}).get("Units")
        in_prose = re.search(r"(?i)\bin (months|weeks|days|hours)\b", str(self.described.get("Description")))
        return values.unit_in(self.title) or (in_prose and in_prose[1]) or known or "years"

    @cached_property
    def _levels(self) -> dict[str, str]:
        """From the sidecar's Levels, or else from a legend such as "1=m, 2=f" in its Description or in the name."""
        levels = self.described.get("Levels")
        if not (isinstance(levels, dict) and levels):
            known = _KNOWN.get(column_key(self.title), {}).get("Levels", {})
            levels = _legend(self.title) or _legend(str(self.described.get("Description"))) or known
        return {
            values.category_key(code): str(meaning.get("Description", "") if isinstance(meaning, dict) else meaning)
            for code, meaning in levels.items()
        }

    def _level(self, code: str) -> str:
        return self._levels.get(values.category_key(code), "")


def _legend(text: str) -> dict[str, str]:
    """The codes of "1 = male, 2 = female" or "male=1 female=2". The shorter side is the code, or the number."""
    pairs = re.findall(r"(\w+) *= *(\w+)", text) or re.findall(r"\b([0-9]) *: *(\w+)", text)
    return dict((a, b) if a.isdigit() or (len(a) <= len(b) and not b.isdigit()) else (b, a) for a, b in pairs)


def _in_words(meaning: str, read: Callable[[str], str | None]) -> str | None:
    """What a phrase such as "Male participant" says, if it names one value and does not deny it."""
    words = re.findall(r"[\w-]{2,}", meaning.casefold())
    named = {read(word) for word in words} - {None}
    return read(meaning) or (named.pop() if len(named) == 1 and not {"not", "non", "no"} & set(words) else None)


def _number(years: float | None) -> str | None:
    return None if years is None else f"{years:.12g}"
