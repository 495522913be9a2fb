"""The spellings of single label values. Each reader returns None for text that it does not understand."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from bids_sift.labels.sex_codes import folded

_MISSING = frozenset({"", "n/a", "#n/a", "n.a.", "na", "<na>", "nan", "null", "unknown", "-", "--", ".", "?"})
_ZYGOSITIES = {
    **dict.fromkeys(("mz", "mzf", "mzm", "mzff", "mzmm", "monozygotic", "monozygous", "identical"), "MZ"),
    **dict.fromkeys(("dz", "dzf", "dzm", "dzff", "dzmm", "dzos", "dzss", "dos", "notmz"), "DZ"),
    **dict.fromkeys(("dizygotic", "dizygous", "fraternal", "nonidentical"), "DZ"),
    **dict.fromkeys(("nottwin", "nontwin", "notwin", "singleton", "single", "sib", "sibling"), "NotTwin"),
    "none": "NotTwin",
}
_DAY = 1 / 365.25
_UNIT_WORDS = {
    1.0: "y yr yrs year years yo a j jahr jahre jahren an ans année années año años anni jaar jaren år",
    1 / 12: "m mo mos mon mth mths month months monat monate monaten mois mes meses mesi maanden",
    7 * _DAY: "w wk wks week weeks woche wochen semaine semaines semana semanas settimane weken",
    _DAY: "d day days tag tage tagen jour jours día días giorni dagen",
    _DAY / 24: "h hr hrs hour hours stunden heures horas",
    _DAY / 1440: "min mins minute minutes minuten minutos",
    _DAY / 86400: "s sec secs second seconds",
}
_YEARS_PER_UNIT = {folded(word): years for years, words in _UNIT_WORDS.items() for word in words.split()}
_AGE_PART = re.compile(r"([0-9]+(?:[.,][0-9]*)?(?:e[+-]?[0-9]+)?)\+?([^\W\d_]*)\.?,?")
_OLDEST = 130
_YEAR_LAST = re.compile(r"([0-9]{1,2})([-/.])([0-9]{1,2})\2([0-9]{4})(?![0-9])")
_NAMED_MONTHS = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y")


def is_missing(text: str) -> bool:
    """Whether a cell says that there is no value."""
    return text.casefold() in _MISSING


def plain_digits(text: str) -> str:
    """A whole number as it was before a spreadsheet formatted it (7.0, 100,307); other text as it is."""
    number = unicodedata.normalize("NFKC", text)
    if re.fullmatch(r"[1-9][0-9]{0,2}([,. '][0-9]{3})+", number):
        return re.sub("[^0-9]", "", number)
    whole = re.fullmatch(r"([0-9]+)(?:[.,]00?)?", number)
    return whole[1] if whole else text


def category_key(text: str) -> str:
    """What is left of a value without letter case and spaces, and without the .0 that data frames add."""
    return re.sub(r"^([0-9]+)[.,]00?$", r"\1", _squeezed(text))


def _squeezed(text: str) -> str:
    return "".join(unicodedata.normalize("NFKC", text).casefold().split())


def read_zygosity(text: str) -> str | None:
    """MZ, DZ or NotTwin. HCP's NotMZ is a twin who is not monozygotic."""
    return _ZYGOSITIES.get(re.sub("twins?$", "", folded(text))) or _ZYGOSITIES.get(folded(text))


def unit_in(text: str) -> str | None:
    """The one unit of time that a text such as "Age (months)", "AgeInDays" or "years old" names."""
    words = [folded(word) for word in re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", text))]
    units = [word for word in words if word in _YEARS_PER_UNIT]
    units = [word for word in units if len(word) > 2] or units  # "a" and "s" are also parts of speech
    return units[0] if len({_YEARS_PER_UNIT[word] for word in units}) == 1 else None


def read_age(text: str, unit: str = "years") -> float | None:
    """Years, from forms such as 34, 34,5, 89+, 045Y, 36 h and 3y 4m. A range such as 22-25 is no age."""
    rest = re.sub(r"^(>=?|≥|p(?=[0-9]))|old$", "", _squeezed(text))
    rest = re.sub(r"^([0-9]{1,3})([,.'])([0-9]{3})(?!\2)[.,]", r"\1\3.", rest)  # 1,246.5 and 1.246,5
    parts = _AGE_PART.findall(rest)
    if not parts or _AGE_PART.sub("", rest) or (len(parts) > 1 and not all(own for _, own in parts)):
        return None
    years = 0.0
    for number, own in parts:
        factor = _YEARS_PER_UNIT.get(folded(own) if own else unit_in(unit) or "")
        # "20s" is a decade of life, and "1,095" days may have a decimal comma or a thousands' one.
        if factor is None or own == "s" or (factor <= _DAY and re.fullmatch("[1-9][0-9]{0,2},[0-9]{3}", number)):
            return None
        years += float(number.replace(",", ".")) * factor
    return years if years <= _OLDEST else None


def day_comes_first(texts: Iterable[str]) -> bool | None:
    """The order of day and month in a column of dates, where a day above 12 or the dots give it away."""
    dates = [match for text in texts if (match := _YEAR_LAST.match(text))]
    signs = {int(date[3]) <= 12 for date in dates if date[2] == "." or max(int(date[1]), int(date[3])) > 12}
    return signs.pop() if len(signs) == 1 else None


def read_time(text: str, day_first: bool | None = None) -> float | None:
    """A date as years since the year 0. One such as 01/02/2024 is read only if ``day_first`` is known."""
    moment = read_moment(text, day_first)
    if moment is None:
        return None
    since = moment.replace(tzinfo=moment.tzinfo or UTC) - datetime(2000, 1, 1, tzinfo=UTC)
    return 2000 + since.total_seconds() / (365.25 * 86400)


def read_moment(text: str, day_first: bool | None) -> datetime | None:
    """Read a date, with its time of day if it has one."""
    if re.fullmatch(r"[1-6][0-9]{4}([.,][0-9]+)?", text):  # a spreadsheet's count of days, which lost its format
        return datetime(1899, 12, 30) + timedelta(float(text.replace(",", ".")))
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    with suppress(ValueError):
        if match := re.match(r"([0-9]{4})[-/.]([0-9]{1,2})[-/.]([0-9]{1,2})(?![0-9])", text):
            return datetime(int(match[1]), int(match[2]), int(match[3]))
        if match := _YEAR_LAST.match(text):
            first, second, year = int(match[1]), int(match[3]), int(match[4])
            if day_first is None and first != second:
                return None
            return datetime(year, second, first) if day_first else datetime(year, first, second)
    for form in _NAMED_MONTHS:
        with suppress(ValueError):
            return datetime.strptime(" ".join(re.split(r"[\s,-]+", text)[:3]), form)
    return None
