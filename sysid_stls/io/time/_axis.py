"""Finding a table's time: a column of stamps and its unit, or a period stated in the file."""

import re
from dataclasses import dataclass, field

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import InputError, count, quote, spell
from sysid_stls.io._names import find_column, fold, split_unit
from sysid_stls.io._table import Column, ReadOptions, Table
from sysid_stls.io.time._grid import TimeGrid, find_grid
from sysid_stls.io.time._period import periods_agree, seconds_in, stated_period

_TIME_WORDS = {
    *("time", "times", "timestamp", "timestamps", "datetime", "date", "elapsed", "epoch", "tout"),
    *("zeit", "zeitstempel", "temps", "tiempo", "tempo", "tijd", "tid", "czas", "čas", "aika"),
    *("время", "时间", "時間", "시간"),
}
_UNIT_NAMES = {"sec", "secs", "second", "seconds", "ms", "millis", "micros", "minutes", "hours"}
_ALIASES = {"x_value": "time", "x value": "time", "x-axis": "time", "time stamp": "time"}


@dataclass
class TimeAxis:
    """A record's time. `stamps` and `dt` are in seconds if `in_seconds`, else as in the file."""

    dt: float | None = None
    stamps: Array | None = None
    column: int | None = None
    in_seconds: bool = False
    is_guess: bool = False
    grid: TimeGrid = field(default_factory=TimeGrid)
    notes: list[str] = field(default_factory=list)


def find_time(table: Table, names: list[str], options: ReadOptions) -> TimeAxis:
    """Return the time axis that the options ask for, or else the best that the file offers."""
    if options.time is False:
        axis = TimeAxis()
    elif options.time is None:
        axis = _best_axis(table, names)
    else:
        axis = _axis_of(table, names, find_column(names, options.time))
    stated = stated_period(table)
    if options.dt is not None:
        replaced = f", in place of the stamps' {axis.dt:g}" if axis.dt else ""
        axis.notes.append(f"The period is {options.dt:g}, as given{replaced}.")
        _set_period(axis, options.dt)
    elif stated and (axis.stamps is None or axis.is_guess or _only_counts(axis)):
        if axis.is_guess and not _only_counts(axis) and not periods_agree(axis.dt, stated[0]):
            axis = TimeAxis()
        axis.notes.append(f"The period is {stated[0]:g} s, from {stated[1]} in the file.")
        _set_period(axis, stated[0])
        axis.in_seconds = True
    elif stated and axis.dt and not periods_agree(axis.dt, stated[0]):
        axis.grid.doubt = (
            f"The time stamps are {axis.dt:g} apart, but {stated[1]} in the file means "
            f"{stated[0]:g} s. The stamps are used; pass {spell('dt', stated[0])} to overrule them."
        )
    elif axis.stamps is None and options.time is not False:
        axis.notes.append(
            f"No time was found; pass {spell('time')} for a column, or {spell('dt')} for a period."
        )
    return axis


def _only_counts(axis: TimeAxis) -> bool:
    return axis.dt == 1 and not axis.in_seconds


def _set_period(axis: TimeAxis, period: float) -> None:
    if axis.stamps is not None and axis.dt and not periods_agree(axis.dt, period):
        axis.stamps = axis.stamps * (period / axis.dt)
        axis.in_seconds = False
    axis.dt = period


def _best_axis(table: Table, names: list[str]) -> TimeAxis:
    ranked = sorted(
        (rank, index)
        for index, column in enumerate(table.columns)
        if (rank := _rank(column, index)) is not None and _known(column).sum() >= 2
    )
    fallback = None
    for rank, index in ranked[:6]:
        column = table.columns[index]
        assert column.data is not None
        # "T" may be a temperature and "Rise time" a measurement, so these have to look like time.
        is_weak = rank >= 2
        if is_weak and not _rises(column.data[_known(column)]):
            continue
        axis = _axis_of(table, names, index)
        axis.is_guess = rank == 3
        if axis.is_guess and (axis.grid.problem or axis.grid.repeats > 0.01 * len(column.data)):
            if len(column.data) >= 20 and (np.diff(column.data) > 0).all():
                doubt = (
                    "The first column rises like time, but unevenly, and is taken as a signal. "
                    f"Pass {spell('time', 0)} if it is time, or else {spell('time', False)}."
                )
                fallback = fallback or TimeAxis(grid=TimeGrid(doubt=doubt))
            continue
        if axis.is_guess:
            note = f"It is nameless but rises evenly; for a signal, pass {spell('time', False)}."
            axis.notes.insert(1, note)
        if axis.grid.problem is None and axis.grid.doubt is None:
            return axis
        if not is_weak or _is_clearly_time(column, index):
            fallback = fallback or axis
    return fallback or TimeAxis()


def _is_clearly_time(column: Column, index: int) -> bool:
    """Tell whether uneven values in a weakly named column are still time stamps."""
    assert column.data is not None
    is_named = "t" in column.name.split(".") or bool(_TIME_WORDS.intersection(_words(column.name)))
    is_first = index == 0 and column.name != "T"
    return (is_named or is_first) and bool((np.diff(column.data[_known(column)]) > 0).mean() > 0.9)


def _known(column: Column) -> Array:
    return np.empty(0, bool) if column.data is None else np.isfinite(column.data)


def _rises(stamps: Array) -> bool:
    steps = np.diff(stamps)
    return bool(len(steps) >= 2 and (steps >= 0).all() and (steps > 0).mean() > 0.5)


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.findall(r"[^\W\d_]+", fold(_ALIASES.get(fold(name), spaced)))


def _rank(column: Column, index: int) -> int | None:
    """Return how sure the name is to mean time, from 0 for the surest, or None if it does not."""
    if column.kind != "number":
        return 1 if column.kind == "date" else None
    assert column.data is not None
    if np.iscomplexobj(column.data):
        return None
    if not column.name:
        return 3 if index == 0 else None
    name, unit = split_unit(column.name)
    words = _words(name.rpartition(".")[2] or name)
    rest = [word for word in words if not seconds_in(word)]
    has_time_unit = bool(_unit_in_seconds(column))
    if (rest and set(rest) <= _TIME_WORDS) or (rest == ["t"] and has_time_unit):
        return 0
    if (unit or column.unit) and not has_time_unit and not _TIME_WORDS.intersection(words):
        return None
    is_unit = len(words) == 1 and words[0] in _UNIT_NAMES
    is_t = fold(name.rpartition(".")[2]) == "t"
    if is_t or is_unit or _TIME_WORDS.intersection(words) or seconds_in(unit or column.unit):
        return 2
    return None


def _unit_in_seconds(column: Column) -> float | None:
    name, unit = split_unit(column.name)
    words = _words(name)
    if len(words) == 1 and words[0] not in _UNIT_NAMES:
        words = []
    return seconds_in(column.unit or unit or (words[-1] if words else ""))


def _scale(column: Column, stamps: Array) -> tuple[float | None, str]:
    """Return the seconds in one unit of the stamps, if that is known, and how it is known."""
    if column.kind == "date":
        return 1.0, "as dates or clock times"
    stated, first = _unit_in_seconds(column), float(stamps[0])
    step = float(np.median(np.diff(stamps[:1000])))
    # A count of microseconds passes through the same range within an hour, but in larger steps.
    is_unix = 0.9e9 < first < 4e9 and abs(step) < 10
    if stated and stated < 1 and is_unix and (stamps % 1).any():
        return 1.0, "in seconds since 1970, as its values show, whatever its name says"
    if stated:
        return stated, "in seconds" if stated == 1 else f"in units of {stated:g} s"
    for scale, unit in ((1e-3, "milliseconds"), (1e-6, "microseconds"), (1e-9, "nanoseconds")):
        if 1.2e9 < first * scale < 2.2e9:
            return scale, f"in {unit} since 1970"
    if 30_000 < first < 60_000 and 0 < step < 0.05:
        is_round = [abs(float(f"{x:.2g}") / x - 1) < 1e-3 for x in (step, step * 86400)]
        if is_round == [False, True] or "date" in fold(column.name):
            return 86400.0, "in days, as a spreadsheet counts dates"
    return None, "in a unit that the file does not state"


def _axis_of(table: Table, names: list[str], index: int) -> TimeAxis:
    column, known = table.columns[index], _known(table.columns[index])
    if column.data is None or np.iscomplexobj(column.data) or known.sum() < 2:
        remedy = f"; if it holds dates, pass {spell('date_format')}" if column.data is None else ""
        raise InputError(f"column {quote(names[index])} holds no time stamps{remedy}.")
    scale, how = _scale(column, column.data if known.all() else column.data[known])
    notes = [f"Time is column {quote(names[index])}, {how}."]
    stamps = column.data
    if not known.all():
        stamps = _fill_in(stamps, known)
        notes.append(
            f"Found {count(int((~known).sum()), 'row')} without a time stamp, first at "
            f"{table.locate(int(np.argmin(known)))}; each is placed by its neighbours."
        )
    if scale not in (None, 1):
        # Scaling the small differences keeps the digits that a large origin would round away.
        stamps = (stamps - stamps[0]) * scale + (stamps[0] * scale if stamps[0] < 1e9 else 0)
        stamps = stamps.round(4) if scale == 86400 else stamps

    def signals() -> Array:
        others = [c.data for c in table.columns if c is not column and c.data is not None]
        kept = [data for data in others if not (np.diff(data.real) == 1).all()]  # no row counters
        return np.column_stack(kept) if kept else np.empty((len(stamps), 0))

    grid = find_grid(stamps, signals, table.locate)
    return TimeAxis(grid.period, stamps, index, scale is not None, False, grid, notes + grid.notes)


def _fill_in(stamps: Array, known: Array) -> Array:
    rows, where = np.arange(len(stamps)), np.flatnonzero(known)
    step = np.median(np.diff(stamps[known]) / np.diff(where))
    beyond = rows - np.clip(rows, where[0], where[-1])
    return np.asarray(np.interp(rows, where, stamps[known]) + beyond * step)
