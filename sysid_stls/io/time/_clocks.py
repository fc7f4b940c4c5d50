"""Telling from names and values which columns may be clocks, and in which unit they count."""

import enum
import re

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.io._names import fold, split_unit, words_in
from sysid_stls.io._table import Column, Table
from sysid_stls.io.time._period import seconds_in

_TIME_WORDS = {
    *("time", "times", "timestamp", "timestamps", "datetime", "date", "elapsed", "epoch", "tout"),
    *("zeit", "zeitstempel", "temps", "tiempo", "tempo", "tijd", "tid", "czas", "čas", "aika"),
    *("время", "时间", "時間", "시간", "stamp", "uptime"),
}
_UNIT_NAMES = {"sec", "secs", "second", "seconds", "ms", "millis", "micros", "minutes", "hours"}
_ALIASES = {"x_value": "time", "x value": "time", "x-axis": "time", "rosbagtimestamp": "time"}
_NANOSECONDS = re.compile(r"(?:^|[./_])(?:nsecs?|nanosec)$")
# Seconds since 1970 from 2008 to 2039.
_UNIX_RANGE = (1.2e9, 2.2e9)
# The exports of PX4 and ROS state no unit, but are known by their columns' names.
_PX4_NAME = re.compile(r"^(?:timestamp_sample|[a-z_]+\[0\])$", re.MULTILINE)
_ROS_NAME = re.compile(r"^(?:rosbagTimestamp$|field\.)", re.MULTILINE)
# PX4 logs at most 10 kHz and ROS 100 kHz, so smaller steps are not in their own units.
_LEAST_PX4_STEP, _LEAST_ROS_STEP = 100, 10_000
_COUNTER_RANGE = 2.0**32


class Likelihood(enum.IntEnum):
    """Why a column may be time, from the surest reason on."""

    NAMED = enum.auto()  # Time, t (ms)
    DATES = enum.auto()
    HINTED = enum.auto()  # t, Rise time, millis
    NAMELESS = enum.auto()  # the first column of data
    ONE_DATE = enum.auto()


def time_columns(table: Table) -> list[tuple[Likelihood, int]]:
    """Return the indices of the columns that may be time, the likeliest first."""
    found = []
    has_data_before = False
    for index, column in enumerate(table.columns):
        if column.data is not None and np.isrealobj(column.data):
            if column.kind == "date":
                # A query's start, say, is the same in every row.
                moves = column.data[0] != column.data[-1] or np.ptp(column.data) != 0
                found.append((Likelihood.DATES if moves else Likelihood.ONE_DATE, index))
            elif _nanoseconds_after(table, index) is not None:
                found.append((Likelihood.NAMED, index))
            elif rank := _by_name(column):
                found.append((rank, index))
            elif not column.name and not has_data_before:
                found.append((Likelihood.NAMELESS, index))
        has_data_before |= column.data is not None or column.labels is not None
    return sorted(found)


def is_clock(column: Column) -> bool:
    """Tell whether a column of numbers is time, by its name and by never going back."""
    if column.data is None or np.iscomplexobj(column.data):
        return False
    if _NANOSECONDS.search(column.name) or (rank := _by_name(column)) is Likelihood.NAMED:
        return True
    if rank is None or column.name == "T":
        return False
    return bool((np.diff(column.data[~np.isnan(column.data)]) >= 0).all())


def has_time_word(name: str) -> bool:
    """Tell whether any word of a name means time."""
    return bool(_TIME_WORDS.intersection(_words(name)))


def _words(name: str) -> list[str]:
    return words_in(_ALIASES.get(fold(name), name))


def _by_name(column: Column) -> Likelihood | None:
    name, unit = split_unit(column.name)
    last = name.rpartition(".")[2]
    words = _words(name if seconds_in(last) and has_time_word(name) else last or name)  # R's time.s
    rest = [word for word in words if not seconds_in(word)]
    has_time_unit = bool(_stated_unit(column))
    if (rest and set(rest) <= _TIME_WORDS) or (rest == ["t"] and has_time_unit):
        return Likelihood.NAMED
    if _TIME_WORDS.intersection(words):
        return Likelihood.HINTED
    if (unit or column.unit) and not has_time_unit:
        return None
    is_unit = len(words) == 1 and words[0] in _UNIT_NAMES
    is_t = fold(name.rpartition(".")[2]) == "t" or name == "ts"  # "Ts" is a period or a temperature
    return Likelihood.HINTED if is_t or is_unit or seconds_in(unit or column.unit) else None


def _stated_unit(column: Column) -> float | None:
    name, unit = split_unit(column.name)
    words = _words(name)
    if len(words) == 1 and words[0] not in _UNIT_NAMES:
        words = []
    return seconds_in(column.unit or unit or (words[-1] if words else ""))


def stamps_in(table: Table, index: int) -> Array:
    """Return a column's stamps, unwrapped and with the nanoseconds that ROS writes beside them."""
    stamps, fraction = table.columns[index].data, _nanoseconds_after(table, index)
    assert stamps is not None
    if wraps(stamps):
        table.remarks.note("The stamps overflow at 32 bits, and are counted on from there.")
        return np.unwrap(stamps, period=_COUNTER_RANGE)
    if fraction is None or (stamps % 1).any():
        return stamps
    return np.asarray(stamps + 1e-9 * np.nan_to_num(fraction))


def wraps(stamps: Array) -> bool:
    """Tell whether stamps only go back where 32 bits overflow, as ``micros()`` does hourly."""
    if not _COUNTER_RANGE / 4 < stamps.max() < _COUNTER_RANGE:
        return False
    steps = np.diff(stamps)
    across = steps[steps < 0] + _COUNTER_RANGE
    return bool(len(across) and (across <= 2 * steps.max()).all() and np.median(steps) > 0)


def _nanoseconds_after(table: Table, index: int) -> Array | None:
    column, *rest = table.columns[index : index + 2]
    is_pair = rest and _NANOSECONDS.search(rest[0].name) and _stated_unit(column) == 1
    return rest[0].data if is_pair else None


def unit_of_stamps(
    table: Table, column: Column, stamps: Array, given: str | None
) -> tuple[float | None, str]:
    """Return the seconds in one unit of a column's `stamps`, if known, and how that is known."""
    if column.kind == "date":
        return 1.0, "as dates or clock times"
    if given:
        return seconds_in(given), f"in {given}, as given"
    stated, first = _stated_unit(column), float(stamps[0])
    step = float(np.median(np.diff(stamps[:1000])))
    # A count of microseconds passes through the same range within an hour, but in larger steps.
    is_unix = 0.9e9 < first < 4e9 and abs(step) < 10
    if stated and stated < 1 and is_unix and (stamps % 1).any():
        return 1.0, "in seconds since 1970, as its values show, whatever its name says"
    if stated:
        return stated, "in seconds" if stated == 1 else f"in units of {stated:g} s"
    names = "" if (stamps[:1000] % 1).any() else "\n".join(other.name for other in table.columns)
    # Before Unix time, since a simulator's nanoseconds pass through its milliseconds' range.
    if _ROS_NAME.search(names) and step >= _LEAST_ROS_STEP:
        return 1e-9, "in nanoseconds, as ROS writes it"
    units = {1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds"}
    for scale, unit in (units | ({1.0: "seconds"} if is_unix else {})).items():
        if _UNIX_RANGE[0] < first * scale < _UNIX_RANGE[1]:
            return scale, f"in {unit} since 1970"
    is_px4 = column.name in ("timestamp", "timestamp_sample") and _PX4_NAME.search(names)
    if is_px4 and step >= _LEAST_PX4_STEP:
        return 1e-6, "in microseconds, as PX4 writes it"
    if 30_000 < first < 60_000 and 0 < step < 0.05:
        is_round = [abs(float(f"{x:.2g}") / x - 1) < 1e-3 for x in (step, step * 86400)]
        if is_round == [False, True] or "date" in fold(column.name):
            return 86400.0, "in days, as a spreadsheet counts dates"
    return None, "in a unit that the file does not state"
