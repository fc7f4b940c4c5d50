"""Setting signals side by side that each have time stamps of their own.

Loggers read their channels in turn, so the stamps of one scan differ a little. If all stamps lie
on the grid of the fastest signal, each signal with a constant lag, a scan becomes a row. Otherwise
each distinct stamp has its row, and only resampling gives a regular record. No value is changed.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import listing, spell
from sysid_stls.io._limits import check_shape
from sysid_stls.io._names import words_in
from sysid_stls.io._table import Column, Table
from sysid_stls.io.time._clocks import is_clock, time_columns
from sysid_stls.io.time._grid import MAX_RMS_JITTER, find_grid, typical_step

# In periods: a scan runs from this long before the first signal's stamp, for one period.
_EARLIEST = 0.25
# In periods: past this distance from its place, a stamp could belong to the next one.
_FARTHEST = 0.4


@dataclass(frozen=True)
class Channel:
    """A column of numbers with its own stamps, which rise, and the file's row of each."""

    column: Column
    stamps: Array
    rows: Array


def channel_of(column: Column, stamps: Array, rows: Array) -> Channel:
    """Return the cells in some `rows` of a column that have a number and a stamp."""
    assert column.data is not None
    rows = rows[~np.isnan(column.data[rows]) & np.isfinite(stamps[rows])]
    if len(rows) and stamps[rows[0]] > stamps[rows[-1]]:
        rows = rows[::-1]
    return Channel(replace(column, data=column.data[rows]), stamps[rows], rows)


def aligned(source: Table, time: Column, channels: Sequence[Channel], place: int = 0) -> Table:
    """Return a table of the channels, with the new stamps as the column `time` at `place`."""
    lags = [0.0] * len(channels)
    if scans := _scans(channels):
        stamps, targets, lags = scans
    else:
        stamps = np.unique(np.concatenate([channel.stamps for channel in channels]))
        targets = [np.searchsorted(stamps, channel.stamps) for channel in channels]
    check_shape(len(stamps), len(channels) + 1)
    columns, origins = [], np.zeros(len(stamps), int)
    for channel, target, lag in zip(channels, targets, lags, strict=True):
        assert channel.column.data is not None
        data = np.full(len(stamps), np.nan, dtype=np.result_type(channel.column.data, float))
        data[target], origins[target] = channel.column.data, channel.rows
        columns.append(replace(channel.column, data=data, lag=lag))
    if late := [column for column in columns if abs(column.lag) > MAX_RMS_JITTER]:
        source.remarks.note(
            f"The stamps of {listing([column.name for column in late])} are off those of their "
            f"rows by up to {100 * max(abs(column.lag) for column in late):.0f} % of the period, "
            f"which is ignored; {spell('resample')} allows for it."
        )
    if repeats := sum(int(np.count_nonzero(np.diff(target) == 0)) for target in targets):
        source.remarks.note(
            f"In {repeats:,} places a signal repeats a stamp; its last value counts."
        )
    columns.insert(place, replace(time, data=stamps))
    locate: Callable[[int], str] = source.locate
    return replace(source, columns=columns, locate=lambda row: locate(int(origins[row])))


def _scans(channels: Sequence[Channel]) -> tuple[Array, list[Array], list[float]] | None:
    """Return the scans' stamps, each value's scan, and each channel's lag in periods."""
    if not (clock := _fastest_clock(channels)):
        return None
    ticks, slots, period = clock
    places, lags = [], []
    for channel in channels:
        beyond = channel.stamps - np.clip(channel.stamps, ticks[0], ticks[-1])
        position = np.interp(channel.stamps, ticks, slots) + beyond / period
        phase = float(np.angle(np.exp(2j * np.pi * position).sum()) / (2 * np.pi))
        lag = round((phase + _EARLIEST) % 1 - _EARLIEST, 6)
        place = np.rint(position - lag)
        misses = np.abs(position - lag - place)
        # Both clocks jitter, which adds their variances.
        is_off = len(misses) and (
            misses.max() > _FARTHEST or np.sqrt(np.mean(misses**2)) > MAX_RMS_JITTER
        )
        if is_off or ((np.diff(place) == 0) & (np.diff(channel.stamps) > 0)).any():
            return None
        places.append(place)
        lags.append(lag)
    used = np.unique(np.concatenate(places))
    stamps = np.interp(used, slots, ticks) + (used - np.clip(used, slots[0], slots[-1])) * period
    return stamps, [np.searchsorted(used, place) for place in places], lags


def _fastest_clock(channels: Sequence[Channel]) -> tuple[Array, Array, float] | None:
    """Return the stamps, their places on their grid, and its period, if there is such a grid."""
    most = max(len(channel.stamps) for channel in channels)
    frequent = [channel.stamps for channel in channels if 2 * len(channel.stamps) > most]
    steps = [typical_step(np.diff(stamps)) for stamps in frequent]
    fastest = [s for s, step in zip(frequent, steps, strict=True) if step <= 1.1 * min(steps)]
    ticks = np.unique(min(fastest, key=lambda stamps: stamps[0]))
    grid = find_grid(ticks, lambda: np.empty((len(ticks), 0)), str)
    if grid.period is None or grid.problem:
        return None
    return ticks, np.arange(len(ticks)) if grid.slots is None else grid.slots, grid.period


def merge_topics(table: Table, time: int) -> Table:
    """Merge the rows of a table in which each row fills only the columns of one topic."""
    stamps = table.columns[time].data
    assert stamps is not None
    signals = [c for c in table.columns if c.kind == "number" and c is not table.columns[time]]
    known = [~np.isnan(column.data) for column in signals if column.data is not None]
    fullest = max(known, key=np.count_nonzero, default=None)
    if fullest is None or fullest.all() or not fullest.any():
        return table
    covered = stamps[fullest]
    is_within = (stamps > covered.min()) & (stamps < covered.max())
    if not any(_has_own_rows(each & is_within, fullest) for each in known):
        return table
    channels = [channel_of(column, stamps, np.arange(len(stamps))) for column in signals]
    # With repeated stamps, the clock is too coarse to tell which values belong together.
    if any((np.diff(channel.stamps) <= 0).any() for channel in channels) or not _scans(channels):
        return table
    table.remarks.note("Each row holds only some signals; the rows of one scan are merged.")
    merged = aligned(table, table.columns[time], channels)
    new = dict(zip([table.columns[time], *signals], merged.columns, strict=True))
    columns = [new.get(c) or replace(c, data=None, labels=None) for c in table.columns]
    return replace(merged, columns=columns)


def _has_own_rows(known: Array, fullest: Array) -> bool:
    """Tell whether a column's entries are mostly in rows that the fullest column leaves empty."""
    entries = np.count_nonzero(known)
    return bool(entries >= 2 and 2 * np.count_nonzero(known & fullest) < entries)


def align_own_clocks(table: Table) -> Table:
    """Align a table in which each signal follows a time column of its own, if those disagree."""
    columns = table.columns
    places = sorted(index for _, index in time_columns(table) if _may_be_clock(columns[index]))
    if len(places) < 2 or places[0]:
        return table
    groups = [columns[a:b] for a, b in itertools.pairwise([*places, len(columns)])]
    groups = [[column for column in group if column.data is not None] for group in groups]
    if len({len(group) for group in groups}) > 1 or len(groups[0]) < 2:
        return table
    # "Time, u, Time, y" and "u time, u value, y time, y value" qualify, but no "loop time".
    if len({_own_words(group) for group in groups}) > 1:
        return table
    first = groups[0][0]
    clocks = [
        np.asarray(group[0].data) + ((group[0].origin or 0) - (first.origin or 0))
        for group in groups
    ]
    step = typical_step(np.diff(clocks[0]))
    if not any((np.abs(clock - clocks[0]) > _FARTHEST * step).any() for clock in clocks):
        return table
    channels = [
        channel_of(column, clock, np.arange(len(clock)))
        for group, clock in zip(groups, clocks, strict=True)
        for column in group[1:]
    ]
    if any((np.diff(channel.stamps) < 0).any() for channel in channels):
        return table
    table.remarks.note("Each signal has a time column of its own; they are joined on time.")
    return aligned(table, first, channels)


def _may_be_clock(column: Column) -> bool:
    return column.kind == "date" or is_clock(column)


def _own_words(group: list[Column]) -> tuple[object, ...]:
    """Return what a clock is called apart from its signal's name, and in what it counts."""
    clock, signal = group[:2]
    words = {*words_in(clock.name)} - {*words_in(signal.name)}
    return clock.kind, clock.unit, frozenset(words)
