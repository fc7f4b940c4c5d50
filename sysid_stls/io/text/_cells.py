"""What a single cell holds: a number in any usual spelling, a date, a missing value or text."""

import enum
import re
import unicodedata
from collections.abc import Collection
from typing import Any

from sysid_stls.io._names import clean
from sysid_stls.io.time._dates import looks_like_date
from sysid_stls.io.time._period import seconds_in


class Cell(enum.Enum):
    """The kinds of cell. A quantity is a number with its unit, such as ``12 V``."""

    BLANK = enum.auto()
    MISSING = enum.auto()
    NUMBER = enum.auto()
    QUANTITY = enum.auto()
    DATE = enum.auto()
    TEXT = enum.auto()


VALUES = (Cell.NUMBER, Cell.QUANTITY, Cell.DATE)

_MISSING = re.compile(
    r"[+-]?(?:[qs]?nan(?:\(\w*\))?|1[.,]#(?:qnan|snan|ind)0*)|<?na>?|n[/.]?[ad]\.?|nat|null|none|nil"
    r"|missing|undefined|unavailable|unknown"
    r"|[-–—?*.]+|\\n|#n/?a(?: n/a)?|#nv|#[\w/]+[!?]|#{3,}",
    re.IGNORECASE,
)
_INFINITY = re.compile(r"([+-]?)(?:inf(?:inity)?|∞|1[.,]#inf0*)", re.IGNORECASE)
_EXPONENT = r"(?:[eEdD][+-]?[0-9]+)?"
_GROUPED = {
    mark: rf"[1-9][0-9]{{0,2}}(?:[{other} '’][0-9]{{3}})+(?:[{mark}][0-9]*)?"
    for mark, other in (".,", ",.")
}
_UNSIGNED = {
    mark: rf"(?:(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+){_EXPONENT}|{_GROUPED[mark]})"
    for mark in ".,"
}
_REAL = {mark: re.compile(rf"[+-]?{digits}") for mark, digits in _UNSIGNED.items()}
_COMPLEX = re.compile(
    rf"\(?((?:[+-]?{_UNSIGNED['.']} ?(?=[+-]))?[+-]{{0,2}} ?{_UNSIGNED['.']})[ij]\)?"
)
_NEGATIVE = re.compile(r"\(([0-9.,]+)\)|([0-9.,]+)-")
_PLAIN = re.compile(r" *[+-]?[0-9]+(?:[.,][0-9]+)?(?:[eE][+-]?[0-9]+)? *")
_QUANTITY = re.compile(r"([+-]?[0-9]+(?:[.,][0-9]+)*(?:[eE][+-]?[0-9]+)?) ?([^\d\s.,+-]\S{0,11})")
_UNIT = re.compile(
    r"(?:[pnuμmcdhkMG]?(?:V|A|W|Wh|Ah|Hz|Pa|bar|N|Nm|J|m|g|l|L|Ω|[Oo]hms?|rad)|K|°[CF]?|C|F|%"
    r"|(?i:volts?|amps?|amperes?|watts?|deg(?:rees?)? ?[cf]?|celsius|kelvin|rpm|psi|ppm|db|lux"
    r"|counts?|ticks?|pwm|meters?|metres?|newtons?|percent|sequence|a\.u\.|%rh))\^?[23]?"
)


def tidy(cell: str) -> str:
    """Return a cell with plain digits, signs and spaces, and without padding or quotes."""
    if not (cell.isascii() and cell.isprintable()):
        cell = unicodedata.normalize("NFKC", clean(cell))
        cell = re.sub(r"[−–](?=[\d.,])", "-", cell)
    return cell.strip().strip("\"'").strip()


def is_missing(text: str, extra: Collection[str] = ()) -> bool:
    """Tell whether a tidy cell is a usual spelling of a missing value, or one of `extra`."""
    return bool(_MISSING.fullmatch(text)) or any(
        text.casefold() == tidy(word).casefold() for word in extra
    )


def to_number(text: str, decimal: str) -> float | complex | None:
    """Return the value of a tidy cell, or None if it is no number with this decimal mark."""
    if _REAL[decimal].fullmatch(text):
        digits = re.sub(r"[, '’]" if decimal == "." else r"[. '’]", "", text)
        return float(digits.replace(",", ".").lower().replace("d", "e"))
    if negative := _NEGATIVE.fullmatch(text):
        return to_number(f"-{negative[1] or negative[2]}", decimal)
    if infinity := _INFINITY.fullmatch(text):
        return float(f"{infinity[1]}inf")
    if parts := _COMPLEX.fullmatch(text):
        try:
            return complex(parts[1].replace(" ", "").replace("+-", "-") + "j")
        except ValueError:
            return None
    return None


def is_unit(text: str) -> bool:
    """Tell whether tidy text is a common unit, or a product or ratio of such."""
    parts = re.split(r"[/*·]", text.removeprefix("1/"))
    return all(_UNIT.fullmatch(part) or seconds_in(part.rstrip("^23")) for part in parts)


def split_quantity(text: str) -> tuple[str, str]:
    """Split a tidy cell such as ``12.5 V`` into its number and its unit, if it has a unit."""
    match = _QUANTITY.fullmatch(text)
    return (match[1], match[2]) if match and is_unit(match[2]) else (text, "")


def classify(cell: Any, missing: Collection[str] = ()) -> Cell:
    """Return the kind of a cell: text, or the number or None that a workbook holds."""
    if not isinstance(cell, str):
        return Cell.BLANK if cell is None or cell != cell else Cell.NUMBER
    if _PLAIN.fullmatch(cell):
        return Cell.NUMBER
    text = tidy(cell)
    if not text:
        return Cell.BLANK
    if is_missing(text, missing):
        return Cell.MISSING
    if len(text) > 100:
        return Cell.TEXT
    if to_number(text, ".") is not None or to_number(text, ",") is not None:
        return Cell.NUMBER
    if looks_like_date(text):
        return Cell.DATE
    return Cell.QUANTITY if split_quantity(text)[1] else Cell.TEXT
