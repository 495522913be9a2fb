"""Keeping patients' names and birth dates out of all that is stored or shown. Exports often name folders by them.

A ``Redactor`` learns from DICOM headers and sidecars, and every path, id and description passes it once. A piece
that has a name is replaced whole, by a pseudonym. So is a piece that could be a name which no header spells.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

from bids_sift.files import digest
from bids_sift.intake.common_words import COMMON_WORDS

_PLACEHOLDERS = re.compile(
    r"(anon|anonym|anonymous|anonymi[sz]ed|deidentified|unknown|none|null|na|noid|noname|removed|patient|patientid|xxx+|)"
)
_PIECE = re.compile(r"[^/#]+")
_EXTENSION = re.compile(
    r"(?i)(\.(nii|hdr|img|m[gn][zhc]|n[rh][rd][dr]|mh[ad]|np[yz]|h5|hdf5|mat|zip|t[agbx][rz]2?|[gx]z|bz2|7z|rar))*$"
)
_CODE = re.compile(r"(?<![^\W\d_])([A-Z]+|[A-Za-z]{1,3})\d+")  # P01 and ses2, but not Smith2
_UMLAUTS = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue", "ø": "oe", "å": "aa"})
_STROKES = str.maketrans({"ø": "o", "ł": "l", "đ": "d", "ð": "d", "þ": "th", "æ": "ae", "œ": "oe", "\u0131": "i"})
_SHORTEST_WITHIN = 6  # letters of a whole name that counts even within a longer word
_SHORTEST_START = 6  # letters of a name that was cut off, as on a CD


def _spellings(text: str) -> set[str]:
    """Fold letter case, accents and separators away: Müller gives muller and mueller."""
    text = unicodedata.normalize("NFKC", text).casefold()
    forms = (unicodedata.normalize("NFKD", own.translate(_STROKES)) for own in (text, text.translate(_UMLAUTS)))
    return {"".join(filter(str.isalnum, form)) for form in forms}


def _words(text: str) -> list[str]:
    """Split a text at separators, digits and inner capitals. What was not decoded counts as letters."""
    found = re.findall("[A-Za-z\x80-\U0010ffff]+|[0-9]+", unicodedata.normalize("NFKC", text))
    cut = (
        "".join(f" {b}" if a.islower() and b.isupper() else b for a, b in zip(f" {w}", w, strict=False)) for w in found
    )
    return [word for own in cut for word in re.split("[ \u2010-\u2019\u00b7\u30fb]", own) if word]


def is_placeholder(text: str) -> bool:
    """Tell whether an id or a name is only what anonymisers leave in place of one, such as ``***``."""
    return bool(_PLACEHOLDERS.fullmatch(min(_spellings(text))))


def _is_common(word: str) -> bool:
    lower = word.lower()
    is_known = lower in COMMON_WORDS or lower.removesuffix("s") in COMMON_WORDS
    return word.isdigit() or (word.isascii() and (len(word) < 2 or is_known or is_placeholder(word)))


def _parts_of(name: str, patient_id: str) -> list[str]:
    """List the family and given names. Studies write codes in their place, such as TCGA-CS-4941 or Study^001."""
    parts = re.findall("[^, ]+", " ".join(name.split("^")[:3]))  # titles follow
    if not re.search(r"\d", name):
        return parts
    words = [word for word in _words(name) if not _is_common(word) and (word.istitle() or not word.isascii())]
    if len(words) > 1 or not "".join(words).isascii():  # a name with a number, such as Doe_Jane_01
        return words
    names = [found[1] for part in parts if (found := re.fullmatch(r"(\D+)\d*", part)) and not _CODE.fullmatch(part)]
    is_id = _spellings(name) & _spellings(patient_id)
    return [] if len(parts) < 2 or (is_id and len(names) < 2) else names


def pseudonym(text: str) -> str:
    """Return what stands for a text with a name in it, in every run."""
    return f"NAME-{digest(unicodedata.normalize('NFC', text))[:10]}"


def scrubbed(text: str, pseudonyms: Mapping[str, str]) -> str:
    """Replace the true pieces of paths in a sentence by their ``pseudonyms``."""
    for true in sorted((own for own in pseudonyms if own in text), key=len, reverse=True):
        text = re.sub(rf"(?<![^\W_]){re.escape(true)}(?![^\W_])", pseudonyms[true], text)
    return text


@dataclass(frozen=True)
class Patient:
    """What one DICOM header says. ``about`` is its text that is shown anyway, such as the series' description."""

    name: str
    born: str
    id: str
    studied: str
    about: str

    @property
    def is_in_other_script(self) -> bool:
        """Whether the name has no Latin letters, which a folder or an id may well spell it with."""
        return not is_placeholder(self.name) and not any(re.search("[a-z0-9]", own) for own in _spellings(self.name))


def _looks_like_name(patient: Patient) -> bool:
    """Tell whether a patient's id has no number, and is several words or may be the name in another script."""
    words = [word for word in re.split(r"[\^,_. -]+", patient.id) if not _is_common(word)]
    is_foreign = not patient.id.isascii() or patient.is_in_other_script
    return not (re.search(r"\d", patient.id) or is_placeholder(patient.id)) and len(words) > (not is_foreign)


#: Stands for files that are not fetched: their folder is hidden only if it looks like a full name.
NAMELESS = Patient("", "", "", "", "")


class Redactor:
    """Learns first, and replaces afterwards. ``pseudonyms`` has each true piece that it has replaced."""

    def __init__(self) -> None:
        self.pseudonyms: dict[str, str] = {}
        self._parts: set[str] = set()  # count as whole words
        self._own_parts: dict[str, set[str]] = defaultdict(set)  # by patient id
        self._wholes: set[str] = set()  # count anywhere
        self._dates: set[str] = set()  # of studies, which are shown
        self._suspects: set[str] = set()  # words that were left out since they could be names
        self._patients: set[Patient] = set()
        self._below: dict[str, set[Patient | None]] = defaultdict(set)  # by folder; None for unread files
        self._shown: dict[str, str] = {}

    def learn(self, patient: Patient | None, folder: str) -> None:
        """Note whose DICOM a folder or archive holds; None if that cannot be read."""
        for piece in _PIECE.finditer(folder):
            self._below[folder[: piece.end()]].add(patient)
        if patient is None or patient in self._patients:
            return
        self._patients.add(patient)
        self._dates.add(patient.studied)
        if len(day := re.sub(r"\D", "", patient.born)) == 8:
            self._wholes |= {day, day[6:] + day[4:6] + day[:4], day[4:] + day[:4]}
        found = self._own_parts[patient.id]
        found |= _spellings(patient.id) if _looks_like_name(patient) else set()
        for form in patient.name.split("="):  # alphabetic, ideographic, phonetic
            self._learn_name(form, patient.id, found)
        self._parts |= found

    def _learn_name(self, name: str, patient_id: str, found: set[str]) -> None:
        parts = _parts_of(name, patient_id)
        words = [word for part in parts for word in _words(part)]
        if not (own := [word for word in words if not _is_common(word)]):
            is_code = re.search(r"\d", name) and not all(map(_is_common, _words(_CODE.sub("", name))))
            found |= _spellings(name) - _spellings(patient_id) if is_code else set()
            return
        joined = {"".join(order) for some in (parts, words) for n in (2, 3) for order in permutations(some[:4], n)}
        initials = {text for a, b in permutations(words[:3], 2) for text in (a[0] + b, b + a[0]) if len(text) > 3}
        starts = {word[:end] for word in own for end in range(_SHORTEST_START, len(word))}
        for text in {*own, *parts, *joined, *initials, *starts}:
            if not all(map(_is_common, _words(text))):
                is_unspaced = len(text) > 1 and unicodedata.east_asian_width(text[0]) in "WH"  # as Chinese is written
                is_distinct = is_unspaced or (text in joined and len(text) >= _SHORTEST_WITHIN)
                (self._wholes if is_distinct else found).update(_spellings(text) - {""})

    def _is_numbered_id(self, text: str) -> bool:
        return text in self._own_parts and any(map(str.isdigit, text))

    def _has_name(self, text: str) -> bool:
        """Look for any name. The id WU-001 stays though another patient is called Wu, or it would vary between runs."""
        if not (self._parts or self._wholes):
            return False
        words, parts = _words(text), self._own_parts[text] if self._is_numbered_id(text) else self._parts
        runs = ("".join(words[first:last]) for last in range(len(words) + 1) for first in range(max(last - 8, 0), last))
        within = (own[a:b] for own in _spellings(text) for b in range(len(own) + 1) for a in range(max(b - 40, 0), b))
        return any(_spellings(run) & parts for run in runs) or bool(self._wholes.intersection(within) - self._dates)

    @cached_property
    def _names_folders(self) -> bool:
        """Whether the export names any folder after its patient, and so probably all."""
        return any(self._has_name(_PIECE.findall(place)[-1]) for place in self._below)

    def _could_be_name(self, text: str, patients: set[Patient | None]) -> bool:
        """Tell whether the folder of one patient, or of unread files, may spell a name otherwise than the headers.

        Two uncommon words with capitals do, and any beyond ASCII. One is enough where there is no name to compare.
        """
        read = [patient for patient in patients if patient]
        if not patients or len({"" if is_placeholder(own.id) else own.id for own in read}) > 1:
            return False
        shown = {word.casefold() for own in read for word in _words(f"{own.id} {own.about}")}
        words = [word for word in _words(_CODE.sub(" ", text)) if not (_is_common(word) or word.casefold() in shown)]
        is_unspelled = any(own.is_in_other_script for own in read)
        is_likely = is_unspelled or (not read and (not self._patients or self._names_folders))
        looks_so = sum(word[0].isupper() for word in words) > bool(read) or not "".join(words).isascii()
        if is_suspect := bool(words) and (is_likely or looks_so):
            self._suspects.update(word.casefold() for word in words)
        return is_suspect

    def _pieces(self, path: str) -> Iterator[str]:
        done = 0
        for piece in _PIECE.finditer(path):
            if (place := path[: piece.end()]) not in self._shown:
                stem = _EXTENSION.sub("", piece[0])
                if self._has_name(stem) or self._could_be_name(stem, self._below.get(place, set())):
                    self.pseudonyms[stem] = pseudonym(stem)
                    self._shown[place] = self.pseudonyms[stem] + piece[0][len(stem) :]
            yield path[done : piece.start()] + self._shown.setdefault(place, piece[0])
            done = piece.end()
        yield path[done:]

    def path(self, path: str) -> str:
        """Return a source's path as it may be shown."""
        return "".join(self._pieces(path)) if self._below else path

    def pseudonyms_in(self, path: str) -> dict[str, str]:
        """Return what ``path`` has replaced in one source, for the messages on it."""
        stems = (_EXTENSION.sub("", piece) for piece in _PIECE.findall(path)) if self.pseudonyms else ()
        return {stem: self.pseudonyms[stem] for stem in stems if stem in self.pseudonyms}

    def other_path(self, path: str) -> str:
        """Return a path that the user gave and that names nothing. It may be that of a patient who is not here."""
        if self.knows_names:
            self.learn(None, path)
        return self.path(path)

    def label(self, text: str) -> str:
        """Return an id or a session as it may be shown. Call it after ``path``."""
        words = _words(_CODE.sub(" ", text)) if self._suspects and not self._is_numbered_id(text) else ()
        is_suspect = any(word.casefold() in self._suspects for word in words)
        return pseudonym(text.removeprefix("sub-")) if is_suspect or self._has_name(text) else text

    def description(self, text: str) -> str:
        """Return free text as it may be shown. Of one that has a name, only the common words stay."""
        if self.label(text) == text:
            return text
        plain = (
            own for own in re.split("[ _]", text) if own.lower() in COMMON_WORDS or re.fullmatch("(?i)t[12]w?", own)
        )
        return " ".join([*(word for word in plain if not self._has_name(word)), "NAME"])

    @property
    def knows_names(self) -> bool:
        """Whether some header has a patient's name, so that the export is not anonymous."""
        return bool(self._parts) or not all(map(str.isdigit, self._wholes))
