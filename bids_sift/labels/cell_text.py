"""What a spreadsheet's cell shows, and what shows that it has no value."""

import datetime
import re

# In any language: #REF!, #NAME?, #¡VALOR!, LibreOffice's Err:502, and the marks of a column that was too narrow.
_ERROR = re.compile(r"#[¡¿]?[^\W\d_][\w/. ]{1,20}[!?]|#GETTING_DATA|Err:[0-9]{3}|#{3,}")
_NOT_AVAILABLE = re.compile(r"#(N/[ADB]|NV|I/T|Н/Д)")  # noqa: RUF001
_ESCAPED_SPACE = re.compile(r"_x00(0[9ABD]|20|A0)_", re.IGNORECASE)
_FORMAT_PART = re.compile(r'"[^"]*"|\\.|\[[^\]]*\]|[_*].|General|.', re.IGNORECASE)


def is_error(text: str) -> bool:
    """Whether a text is what a spreadsheet shows for a formula that failed."""
    return bool(_ERROR.fullmatch(text)) and (text == text.upper() or text.startswith("Err:"))


def is_not_available(text: str) -> bool:
    """Whether it is #N/A, with which a spreadsheet says that a value is missing."""
    return bool(_NOT_AVAILABLE.fullmatch(text))


def unescaped(text: str) -> str:
    """With plain line ends. A workbook writes them as ``_x000D_``, and exports made by scripts keep that."""
    return re.sub(r"\r\n?|\v", "\n", _ESCAPED_SPACE.sub(lambda found: chr(int(found[1], 16)), text))


def shown_text(value: object, number_format: str) -> str:
    """A cell's value as text. An id is often a number in a format, as 7 in ``"P"000``. Measures are not rounded."""
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, str):
        text, parts = unescaped(value), _sections(number_format)[-1]
        return "".join(text if part == "@" else _literal(part) for part in parts) if "@" in parts else text
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    plain = f"{value:.15g}"
    return _formatted_id(plain, _sections(number_format)[0]) if plain.isdigit() else plain


def _sections(number_format: str) -> list[list[str]]:
    """The parts of a format's sections: for positive numbers first, and for text last."""
    sections: list[list[str]] = [[]]
    for part in _FORMAT_PART.findall(number_format):
        if part == ";":
            sections.append([])
        else:
            sections[-1].append(part)
    return sections


def _literal(part: str) -> str:
    """Colours, locales and padding show no text."""
    return part if len(part) == 1 else part[1:-1] if part[0] == '"' else part[1] if part[0] == "\\" else ""


def _formatted_id(digits: str, parts: list[str]) -> str:
    places = [index for index, part in enumerate(parts) if part.lower() in ("0", "#", "@", "general")]
    if not places or {".", ",", "%", "/", "?", "+"} & set(parts):
        return digits
    shown = [_literal(part) for part in parts]
    prefixed = any(character.isalnum() for character in "".join(shown[: places[0]]))
    if not prefixed and parts.count("0") < 2:  # a unit or a currency
        return digits
    rest = digits.zfill(parts.count("0"))
    for index in reversed(places):
        shown[index], rest = (rest, "") if index == places[0] else (rest[-1:], rest[:-1])
    return "".join(shown)
