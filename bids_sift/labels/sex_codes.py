"""Sex as studies write it. A word stands for itself, but a letter only has a meaning among its column's others."""

import re
import unicodedata
from collections.abc import Iterable

_WORDS = {
    "F": "female fem woman women girl weiblich frau mädchen femme féminin fille mujer femenino femenina hembra mulher "
    "feminino donna femmina femminile dona vrouw vrouwelijk kvinna kvinne kvinde kobieta žena nainen kad\u0131n "
    "женский жен женщина ж 女 女性 여 여성 여자 ♀",
    "M": "male masc man men boy männlich maennlich mann junge homme masculin garçon hombre masculino varón macho homem "
    "uomo maschio maschile mannelijk mand mężczyzna muž mies erkek мужской мужчина м 男 男性 남 남성 남자 ♂",
    "O": "other intersex nonbinary diverse divers autre otro outro altro",
}
# The letters for male and female: English; German; French; Spanish and Portuguese (hombre or varón, mujer); Dutch
# (man, vrouw); Polish and Scandinavian; Czech; Finnish; Turkish; Italian.
_PAIRS = ("mf", "mw", "hf", "hm", "vm", "mv", "mk", "mz", "mn", "ek", "ud")
_LETTERS = set("".join(_PAIRS))
_SPANISH_TITLES, _DUTCH_TITLES = ("sexo", "genero"), ("geslacht",)
# Beside M, these letters may as well stand for "not known" or "keine Angabe", unless the column's name says otherwise.
_NEEDS_TITLE = {"mn": ("sukupuoli",), "mk": ("plec", "płec", "kon", "køn", "kjønn")}


def folded(text: str) -> str:
    """Without letter case, accents, spaces and the punctuation of abbreviations."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(c))
    return re.sub(r"[\s_.-]", "", plain)


_SEXES = {folded(word): sex for sex, words in _WORDS.items() for word in words.split()}


def sex_of_word(text: str) -> str | None:
    """F, M or O for a word in one of the known languages; None for a Latin letter or a number."""
    return _SEXES.get(folded(text))


def is_legend(text: str) -> bool:
    """Whether a column's name only lists the codes, as "M/F" does."""
    parts = [folded(part) for part in text.split("/")]
    words = {sex_of_word(part) for part in parts} >= {"F", "M"}
    return len(parts) in (2, 3) and (words or any(set(parts[:2]) == set(pair) for pair in ("mf", "mw", "hf", "hm")))


def read_letters(texts: Iterable[str], title: str) -> tuple[dict[str, str], str | None]:
    """The sex for each folded letter among a column's ``texts``, and a remark if that took an assumption.

    M is the trouble: it is male beside F or W, and female (mujer, mulher) beside H.
    """
    codes, title = set(map(folded, texts)), folded(title)
    spanish, dutch = title.startswith(_SPANISH_TITLES), title.startswith(_DUTCH_TITLES)
    letters = {code[0] for code in codes if code in _LETTERS or (code in _SEXES and code[0] in "fhmvw")}
    if codes & {"hombre", "homem", "varon", "mujer", "mulher"}:
        spanish = True
    dutch = dutch or "vrouw" in codes
    pairs = [pair for pair in _PAIRS if set(pair) <= letters and title.startswith(_NEEDS_TITLE.get(pair, ""))]
    if spanish != dutch:
        pairs = [pair for pair in pairs if pair != ("mv" if spanish else "vm")]
    if not any("m" in pair for pair in pairs) and not spanish:
        pairs.append("mf")
    meanings: dict[str, set[str]] = {"f": {"F"}, "w": {"F"}, "o": {"O"}, "m": set()}
    for male, female in map(tuple, pairs):
        meanings.setdefault(male, set()).add("M")
        meanings.setdefault(female, set()).add("F")
    if "w" in letters or title.startswith("geschlecht"):
        meanings["d"] = {"O"}
    if letters & set("mfw"):  # where U is "unknown", not uomo
        meanings.pop("u", None)
        meanings["d"] = meanings.get("d", set()) - {"F"}
    sure = {letter: next(iter(sexes)) for letter, sexes in meanings.items() if len(sexes) == 1}
    if "m" in codes and "m" not in sure:
        return sure, "M may mean male or mujer here, so it counts as unknown"
    if "m" in codes and sure["m"] == "F":
        return sure, "M was read as female (mujer, mulher), because of the letter beside it"
    return sure, None
