"""Finding a table's time: a column of stamps, or a period stated in the file."""

from dataclasses import dataclass, field

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import InputError, count, quote, spell
from sysid_stls.io._names import find_column
from sysid_stls.io._table import Column, ReadOptions, Table
from sysid_stls.io.time._clocks import (
    Likelihood,
    has_time_word,
    stamps_in,
    time_columns,
    unit_of_stamps,
    wraps,
)
from sysid_stls.io.time._grid import TimeGrid, find_grid
from sysid_stls.io.time._period import periods_agree, stated_period

_MOST_CANDIDATES = 6
_FEW_TICKS = 10


@dataclass
class TimeAxis:
    """A record's time. `stamps` and `dt` are in seconds if `in_seconds`, else as in the file.

    The file's clock showed `origin` at the stamp 0; it is None if that is not known.
    """

    dt: float | None = None
    stamps: Array | None = None
    column: int | None = None
    in_seconds: bool = False
    is_guess: bool = False
    grid: TimeGrid = field(default_factory=TimeGrid)
    notes: list[str] = field(default_factory=list)
    origin: float | None = 0.0


def find_time(table: Table, options: ReadOptions) -> TimeAxis:
    """Return the time axis that the options ask for, or else the best that the file offers."""
    if options.time is False:
        axis = TimeAxis()
    elif options.time is None:
        axis = _best_axis(table, options.time_unit)
        _compare_with_dates(table, axis)
    else:
        axis = _axis_of(table, find_column(table.names, options.time), options.time_unit)
    stated = stated_period(table)
    if options.dt is not None:
        replaced = f", in place of the stamps' {axis.dt:g}" if axis.dt else ""
        axis.notes.append(f"The period is {options.dt:g}, as given{replaced}.")
        _set_period(axis, options.dt)
        axis.in_seconds |= options.time_unit is not None
    elif options.time_unit and axis.stamps is None:
        raise InputError(
            f"there is no column of time for {spell('time_unit', options.time_unit)}; name it with "
            f"{spell('time')}, or pass the period as {spell('dt')}."
        )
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
    if axis.stamps is not None and not axis.in_seconds and options.dt is None:
        axis.notes.append(f"To have time in seconds, give its unit with {spell('time_unit')}.")
    return axis


def _compare_with_dates(table: Table, axis: TimeAxis) -> None:
    """Warn if the dates beside the stamps show that those are not in the unit of their name."""
    if axis.column is None or axis.stamps is None or not axis.in_seconds:
        return
    for index, column in enumerate(table.columns):
        if (
            column.kind != "date"
            or column.data is None
            or table.columns[axis.column].kind == "date"
        ):
            continue
        own, dated = np.ptp(axis.stamps), np.ptp(column.data)
        # Dates that seldom change are too coarse to measure the span by.
        is_fine = _rises(column.data) or np.count_nonzero(np.diff(column.data) > 0) >= _FEW_TICKS
        if is_fine and dated > 0 and not dated / 2 < own < 2 * dated:
            table.remarks.doubt(
                f"Column {quote(table.names[axis.column])} spans {own:g} s, but the dates span "
                f"{dated:g} s. Pass {spell('time', axis.column)} to keep it as the time, or "
                f"{spell('time', index)} for the dates."
            )
            return


def _only_counts(axis: TimeAxis) -> bool:
    return axis.dt == 1 and not axis.in_seconds


def _set_period(axis: TimeAxis, period: float) -> None:
    if axis.stamps is not None and axis.dt and not periods_agree(axis.dt, period):
        axis.stamps = axis.stamps * (period / axis.dt)
        axis.in_seconds = False
    axis.dt = period


def _best_axis(table: Table, unit: str | None) -> TimeAxis:
    """Return the first sound axis among the likely columns, or else the likeliest flawed one."""
    candidates = [
        (rank, i) for rank, i in time_columns(table) if _known(table.columns[i]).sum() > 1
    ]
    fallback = None
    for rank, index in candidates[:_MOST_CANDIDATES]:
        column = table.columns[index]
        assert column.data is not None
        # "T" may be a temperature and "Rise time" a measurement, so these have to look like time.
        is_weak = rank in (Likelihood.HINTED, Likelihood.NAMELESS)
        if is_weak and not _rises(column.data[_known(column)]) and not wraps(column.data):
            if rank is Likelihood.HINTED and _starts_again(column, index):
                flaw = f"Column {quote(table.names[index])} looks like time but starts again"
                fallback = fallback or _passed_over(flaw, index)
            continue
        axis = _axis_of(table, index, unit)
        if rank is Likelihood.NAMELESS and fallback and axis.dt == 1:
            break  # row numbers are even whatever the time beside them does
        if rank is Likelihood.NAMELESS and unit is None:
            if axis.grid.problem or axis.grid.repeats > 0.01 * len(column.data):
                if len(column.data) >= 20 and (np.diff(column.data) > 0).all():
                    flaw = "The first column rises like time, but unevenly"
                    fallback = fallback or _passed_over(flaw, index)
                continue
            axis.is_guess = True
            note = f"It is nameless but rises evenly; for a signal, pass {spell('time', False)}."
            axis.notes.insert(1, note)
        if axis.grid.problem is None and axis.grid.doubt is None:
            return axis
        if not is_weak or _is_clearly_time(column, index):
            fallback = fallback or axis
    return fallback or TimeAxis()


def _passed_over(flaw: str, index: int) -> TimeAxis:
    remedy = f"Pass {spell('time', index)} if it is time, or else {spell('time', False)}."
    return TimeAxis(grid=TimeGrid(doubt=f"{flaw}, and is taken as a signal. {remedy}"))


def _is_clearly_time(column: Column, index: int) -> bool:
    """Tell whether uneven values in a weakly named column are still time stamps."""
    assert column.data is not None
    is_named = "t" in column.name.split(".") or has_time_word(column.name)
    is_first = index == 0 and column.name != "T"
    return (is_named or is_first) and bool((np.diff(column.data[_known(column)]) > 0).mean() > 0.9)


def _starts_again(column: Column, index: int) -> bool:
    """Recognise a clock that was reset, which falls back by more than it ever advances."""
    assert column.data is not None
    steps = np.diff(column.data[_known(column)])
    is_reset = 0 < steps.max() < -steps[steps < 0].max(initial=-np.inf) < np.inf
    return bool(is_reset) and _is_clearly_time(column, index)


def _known(column: Column) -> Array:
    return np.empty(0, bool) if column.data is None else np.isfinite(column.data)


def _rises(stamps: Array) -> bool:
    steps = np.diff(stamps)
    return bool(len(steps) >= 2 and (steps >= 0).all() and (steps > 0).mean() > 0.5)


def _axis_of(table: Table, index: int, unit: str | None) -> TimeAxis:
    column, name = table.columns[index], quote(table.names[index])
    known = _known(column)
    if column.data is None or np.iscomplexobj(column.data) or known.sum() < 2:
        remedy = f"; if it holds dates, pass {spell('date_format')}" if column.data is None else ""
        raise InputError(f"column {name} holds no time stamps{remedy}.")
    stamps = stamps_in(table, index)
    scale, how = unit_of_stamps(table, column, stamps if known.all() else stamps[known], unit)
    notes = [f"Time is column {name}, {how}."]
    if not known.all():
        stamps = _fill_in(stamps, known)
        notes.append(
            f"Found {count(int((~known).sum()), 'row')} without a time stamp, first at "
            f"{table.locate(int(np.argmin(known)))}; each is placed by its neighbours."
        )
    origin = column.origin if column.kind == "date" else 0.0
    if scale is not None and scale != 1:
        # Scaling the small differences keeps the digits that a large origin would round away.
        origin, start = (stamps[0] * scale, 0) if stamps[0] >= 1e9 else (0, stamps[0] * scale)
        stamps = (stamps - stamps[0]) * scale + start
        stamps = stamps.round(4) if scale == 86400 else stamps

    def signals() -> Array:
        others = [c.data for c in table.columns if c is not column and c.data is not None]
        kept = [data for data in others if not (np.diff(data.real) == 1).all()]  # no row counters
        return np.column_stack(kept) if kept else np.empty((len(stamps), 0))

    grid = find_grid(stamps, signals, table.locate)
    notes += grid.notes
    return TimeAxis(grid.period, stamps, index, scale is not None, False, grid, notes, origin)


def _fill_in(stamps: Array, known: Array) -> Array:
    rows, where = np.arange(len(stamps)), np.flatnonzero(known)
    step = np.median(np.diff(stamps[known]) / np.diff(where))
    beyond = rows - np.clip(rows, where[0], where[-1])
    return np.asarray(np.interp(rows, where, stamps[known]) + beyond * step)
