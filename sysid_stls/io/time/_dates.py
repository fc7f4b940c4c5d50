"""Turning a column of dates or clock times into seconds."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import InputError, quote, spell
from sysid_stls._lazy import pd
from sysid_stls.io._table import Remarks

_DAY = 86400.0
_EPOCH, _SECOND = np.datetime64(0, "us"), np.timedelta64(1, "s")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,:]\d+)?)?(?: ?[ap]m)?(?: ?(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?))?"
_DATE = (
    rf"\d{{4}}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d{{4}}|\d\d)"
    rf"|{_WEEKDAY}(?:\d\d?[- ]{_MONTH}[- ]\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})"
)
_DATE_ONLY = re.compile(_DATE, re.IGNORECASE)
_STAMP = re.compile(
    rf"(?:{_DATE})(?:(?:,? +|[t_/-]){_CLOCK})?|\d{{8}}t\d{{6}}(?:\.\d+)?z?"
    rf"|{_WEEKDAY}{_MONTH} +\d\d? {_CLOCK} \d{{4}}",
    re.IGNORECASE,
)
_DURATION = re.compile(
    r"(?:(\d+) days?,? )?(\d+):(\d\d)(?::(\d\d))?(?:[.,](\d+)|:(\d{3}))?(?: ?([ap])m)?",
    re.IGNORECASE,
)
_DAY_AND_MONTH = re.compile(r"\d\d?([-/.])\d\d?\1(\d+)")
_JOINT = r"(?<=\d)(?:[_/]|-(?=\d\d:\d\d:))(?=\d\d?:)"  # between a date and its clock time
_MOST_FORMATS = 12
_SAMPLE = 500
_ISO = b"1970-01-01T00:00:00.000000"
# Each field's place in _ISO, and its width.
_FIELDS = {"%Y": (0, 4), "%m": (5, 2), "%d": (8, 2), "%H": (11, 2), "%M": (14, 2), "%S": (17, 2)}
_FRACTION = 20


def looks_like_date(text: str) -> bool:
    """Tell whether text is a date, a clock time or both."""
    return bool(_STAMP.fullmatch(text) or _DURATION.fullmatch(text))


def is_iso(text: str) -> bool:
    """Tell whether text is a date and a time in ISO 8601, with no offset that could change."""
    return bool(re.fullmatch(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(?:\.\d+)?Z?", text))


def is_date_and_clock(first: str, second: str) -> bool:
    """Tell whether two neighbouring cells are the halves of one time stamp."""
    return bool(_DATE_ONLY.fullmatch(first) and re.fullmatch(_CLOCK, second, re.IGNORECASE))


def to_seconds(
    cells: Array, date_format: str | None, locate: Callable[[int], str], remarks: Remarks
) -> tuple[Array, float]:
    """Return seconds from the first stamp, with NaN where a cell is no stamp, and that stamp.

    The first stamp is in seconds since 1970, or since midnight for a clock time.
    """
    if cells.dtype.kind == "M":
        return _elapsed(cells)
    texts = pd.Series(cells, dtype=object)
    first = next((cell.strip() for cell in cells if isinstance(cell, str)), "")
    if date_format and "%" in date_format:
        try:
            return _elapsed(_parse(texts.str.strip(), date_format))
        except (ValueError, re.error) as error:
            raise InputError(f"{spell('date_format', date_format)} is no format: {error}") from None
    if _DURATION.fullmatch(first):
        stamps = _parse_fixed_width(cells, "%H:%M:%S.%f" if "." in first else "%H:%M:%S")
        if stamps is None:
            return _unwrapped(*_clock_seconds(texts, remarks))
        return _unwrapped((stamps - _EPOCH) / _SECOND, _DAY)
    numeric = _DAY_AND_MONTH.match(first)
    if date_format or not numeric:
        return _elapsed(_parse_any(texts, day_first=date_format == "day-first"))
    # A sample often rules one order out, and failing to parse a whole column is slow.
    sample = texts.iloc[:: len(texts) // _SAMPLE + 1].reset_index(drop=True)
    unread = {o: np.isnat(_parse_any(sample, day_first=o == "day")).sum() for o in ("day", "month")}
    orders = [order for order in unread if unread[order] == min(unread.values())]
    readings = {order: _elapsed(_parse_any(texts, day_first=order == "day")) for order in orders}
    seconds = {order: reading[0] for order, reading in readings.items()}
    if len(orders) > 1 and np.array_equal(seconds["day"], seconds["month"], equal_nan=True):
        return readings["day"]
    order = orders[0] if len(orders) == 1 or numeric[1] == "." else _likelier_order(seconds)
    if order is None:
        row = int(np.argmax(np.abs(seconds["day"] - seconds["month"]) > 0))
        raise InputError(
            f"{locate(row)}: the date {quote(cells[row])} could have its day or its month first; "
            f"pass {spell('date_format', 'day-first')} or {spell('date_format', 'month-first')}."
        )
    remarks.note(f"Dates have the {order} first.")
    return readings[order]


def _likelier_order(readings: dict[str, Array]) -> str | None:
    """Return the order that reads more dates, or the only one that runs on through midnight."""
    unread = {order: np.isnan(seconds).sum() for order, seconds in readings.items()}
    if unread["day"] != unread["month"]:
        return min(unread, key=unread.__getitem__)
    smooth = [o for o, seconds in readings.items() if not (np.abs(np.diff(seconds)) >= _DAY).any()]
    return smooth[0] if len(smooth) == 1 else None


def _parse(texts: Any, layout: str) -> Array:
    if layout != "ISO8601" and (fast := _parse_fixed_width(texts.to_numpy(), layout)) is not None:
        return fast
    stamps = pd.to_datetime(texts, format=layout, errors="coerce", utc=True, cache=False)
    return np.array(stamps.dt.tz_localize(None), dtype="datetime64[us]")


def _elapsed(stamps: Array) -> tuple[Array, float]:
    first = stamps[np.argmin(np.isnat(stamps))]
    return (stamps - first) / _SECOND, float((first - _EPOCH) / _SECOND)


def _parse_any(texts: Any, *, day_first: bool) -> Array:
    """Parse with the format of the first unread cell, until none is left or none has a format."""
    stamps = np.full(len(texts), np.datetime64("NaT", "us"))
    unread = texts if isinstance(texts.iloc[0], str) else texts.dropna()
    for attempt in range(_MOST_FORMATS):
        if unread.empty:
            break
        if attempt == 1:  # a comma or a colon before the fraction, or a rarer joint
            unread = unread.map(str).str.strip().str.replace(_JOINT, " ", regex=True)
            unread = unread.str.replace(r"(:\d\d:\d\d)[,:](?=\d)", r"\1.", regex=True)
            unread = unread.str.replace(r" ?(?:UTC|GMT)$", "", regex=True)
        parsed = _parse(unread, _format_of(str(unread.iloc[0]).strip(), day_first))
        stamps[unread.index] = parsed
        is_left = np.isnat(parsed)
        is_left[0] &= attempt == 0  # or an unreadable cell would be tried for ever
        unread = unread[is_left].dropna()
    return stamps


def _format_of(text: str, day_first: bool) -> str:
    if re.match(r"\d{4}-\d\d-\d\d|\d{8}T", text) and not text.lower().endswith("m"):
        return "ISO8601"
    hour = "%I" if re.search(r"\d ?[ap]m", text, re.IGNORECASE) else "%H"
    order = r"%d\1%m\1" if day_first else r"%m\1%d\1"
    text = text.replace("%", "%%")
    for pattern, code in (
        (r"\d\d?:\d\d:\d\d\.\d+", f"{hour}:%M:%S.%f"),
        (r"(?<![+-])\b\d\d?:\d\d:\d\d|(?<=T)\d\d:\d\d:\d\d", f"{hour}:%M:%S"),
        (r"(?<![+\d-])\d\d?:\d\d", f"{hour}:%M"),
        (r"(?<=%[MSf])( ?)[ap]m", r"\1%p"),
        (r"(?<=%[MSfp])( ?)(?:z|[+-]\d\d(?::?\d\d)?)$", r"\1%z"),
        (r"^\d{4}([-/.])\d\d?\1\d\d?", r"%Y\1%m\1%d"),
        (r"^\d\d?([-/.])\d\d?\1\d{4}", order + "%Y"),
        (r"^\d\d?([-/.])\d\d?\1\d\d", order + "%y"),
        (r"^(?:mon|tue|wed|thu|fri|sat|sun)\b", "%a"),
        (r"^[a-z]+day\b", "%A"),
        (rf"\b(?=[a-z]{{3}}\b){_MONTH}", "%b"),
        (rf"\b{_MONTH}", "%B"),
        (r"\b\d{4}\b", "%Y"),
        (r"\b\d\d?\b", "%d"),
        (r"\b\d\d\b", "%y"),
    ):
        text = re.sub(pattern, code, text, count=1, flags=re.IGNORECASE)
    codes = re.findall(r"%.", text)
    return text if "%d" in codes and len(set(codes)) == len(codes) else "%Y-%m-%d"


def _clock_seconds(texts: Any, remarks: Remarks) -> tuple[Array, float]:
    """Return the seconds that clock times show, and after how many the clock starts again."""
    # Not by pandas' astype, which swaps the process's warning filters and so races with threads.
    matches = (_DURATION.fullmatch(str(text).strip()) for text in texts.to_numpy())
    parts = np.array([match.groups("") if match else ("",) * 7 for match in matches], object).T
    days, first, second, third = np.where(parts[:4] == "", "nan", parts[:4]).astype(float)
    fraction = ("0." + parts[4] + parts[5]).astype(float)
    half = np.char.lower(parts[6].astype(str))
    first = np.where((half == "a") | (half == "p"), first % 12 + 12 * (half == "p"), first)
    is_short = np.isnan(third).all()
    if is_short and (fraction.any() or np.nanmax(first) > 24):
        seconds, cycle = 60 * first + second + fraction, 3600.0
        remarks.note("Clock times are minutes and seconds.")
    else:
        seconds = _DAY * np.nan_to_num(days) + 3600 * first + 60 * second + np.nan_to_num(third)
        seconds, cycle = seconds + fraction, _DAY
        if is_short:
            remarks.note(
                "Clock times are taken as hours and minutes; for minutes and seconds, pass "
                f"{spell('date_format', '%M:%S')}."
            )
    return seconds, cycle


def _unwrapped(seconds: Array, cycle: float) -> tuple[Array, float]:
    known = ~np.isnan(seconds)
    steps = np.diff(seconds[known], prepend=seconds[known][:1])
    direction = -1 if np.median(steps) < 0 else 1
    seconds[known] += direction * cycle * np.cumsum(direction * steps < -0.75 * cycle)
    first = float(seconds[np.argmax(known)])
    return np.round(seconds - first, 9), first


def _parse_fixed_width(cells: Array, layout: str) -> Array | None:
    """Return the stamps, or None unless every cell has the `strptime` layout at full width.

    This is a short cut: moved into ISO order, NumPy parses them ten times faster than pandas.
    """
    parts = re.findall(r"%.|.", layout)
    whole = parts[:-1] if parts[-1] == "%f" else parts
    if any(len(part) > 1 and part not in _FIELDS for part in whole):
        return None
    try:
        width = len(cells[0])
        text = np.asarray(cells, dtype=f"S{width + 1}").view(np.uint8).reshape(len(cells), -1)
        iso = np.tile(np.frombuffer(_ISO, np.uint8), (len(cells), 1))
        at = 0
        for part in parts:
            place, size = _FIELDS.get(part, (_FRACTION, width - at) if part == "%f" else (None, 1))
            found, at = text[:, at : at + size], at + size
            if place is not None and (found - ord("0") < 10).all():
                iso[:, place : place + size] = found
            elif place is not None or (found != ord(part)).any():
                return None
        if at != width or text[:, width].any():
            return None
        return iso.view(f"S{len(_ISO)}").ravel().astype("datetime64[us]")
    except (ValueError, TypeError, OverflowError):  # not ASCII, or no such date
        return None
