"""Resampling columns onto a regular grid: by straight lines, or by holding each value."""

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import InputError, spell
from sysid_stls.io._limits import max_grid_rows
from sysid_stls.io.time._grid import MAX_RMS_JITTER, last_numbers
from sysid_stls.io.time._hold import Logging, how_logged

# A hole this many times longer than a column's longer steps is a gap, and is not bridged.
_LONGEST_BRIDGE = 10
# Stamps are rounded, so one that is within a thousandth of a period of the grid is on it.
_PLACE_DIGITS = 3


def fill_forward(column: Array) -> Array:
    """Return a column in which each NaN has the last number above it."""
    rows = np.where(np.isnan(column), 0, np.arange(len(column)))
    return np.asarray(column[np.maximum.accumulate(rows)])


def resample_rows(
    values: Array,
    stamps: Array,
    period: float,
    lags: list[float],
    held: list[int],
    inputs: list[int],
) -> tuple[Array, Array]:
    """Return `values` at steps of `period`, and the new stamps.

    Each column's true times are `stamps` plus its lag. The columns in `held` keep each value
    until the next; the others are interpolated linearly. Held `inputs` get their mean over the
    period that follows each stamp, since a model holds them for just that time.
    """
    if stamps[0] > stamps[-1]:
        values, stamps = values[::-1], stamps[::-1]
    elapsed = stamps - stamps[0]
    span = float(elapsed[-1])
    if not 1 <= span / period < max_grid_rows(*values.shape):
        raise InputError(
            f"{spell('resample', period)} would turn {len(values):,} rows, which span {span:g}, "
            f"into {span / period + 1:,.0f}; choose a period near {span / len(values):.2g}."
        )
    grid = np.minimum(period * np.arange(int(span / period + 1e-9) + 1), span)
    fullest = int(np.isfinite(values).sum(axis=0).max())
    columns = []
    for index, (data, lag) in enumerate(zip(values.T, lags, strict=True)):
        written, entries = last_numbers(elapsed + lag, data)
        method = _interpolate if index not in held else _hold_input if index in inputs else _hold
        column = method(grid, period, written, entries) if len(written) else np.nan * grid
        # Such a column is written regularly, so in a long hole the logger was off.
        if index in held and how_logged(elapsed, data, fullest) is Logging.STEPS:
            column[_in_gaps(grid, period, written) & (grid < written[-1])] = np.nan
        columns.append(column)
    return np.column_stack(columns), stamps[0] + grid


def _latest(times: Array, stamps: Array, column: Array) -> Array:
    latest = np.searchsorted(stamps, times, side="right") - 1
    return np.where(latest < 0, np.nan, column[latest])


def _hold(grid: Array, period: float, stamps: Array, column: Array) -> Array:
    # A change that is stamped a little late still belongs to its sample.
    result = _latest(grid + MAX_RMS_JITTER * period, stamps, column)
    _average(result, grid, period, stamps, column[:-1])
    return result


def _hold_input(grid: Array, period: float, stamps: Array, column: Array) -> Array:
    places = np.round(stamps / period, _PLACE_DIGITS)
    if places[0] % 1 <= MAX_RMS_JITTER:
        places[0] = np.floor(places[0])
    result = _latest(np.arange(len(grid)), places, column)
    # A jump counts in its period by the share of that which is left.
    rows, shares = np.floor(places[1:]).astype(int), -places[1:] % 1
    inside = (rows >= 0) & (rows < len(grid)) & (shares > 0)
    np.add.at(result, rows[inside], shares[inside] * np.diff(column)[inside])
    return result


def _interpolate(grid: Array, period: float, stamps: Array, column: Array) -> Array:
    if len(stamps) < 2:
        return np.full(len(grid), np.nan)
    result = np.interp(grid, stamps, column)
    _average(result, grid, period, stamps, (column[1:] + column[:-1]) / 2)
    result[_in_gaps(grid, period, stamps)] = np.nan
    return result


def _average(result: Array, grid: Array, period: float, stamps: Array, means: Array) -> None:
    """Where a period spans several entries, put its mean in `result`, against aliasing.

    `means` holds the signal's mean between each stamp and the next.
    """
    steps = np.diff(stamps)
    if not len(steps) or period < 1.99 * np.median(steps) or not np.isfinite(means).all():
        return
    level = means.mean()
    area = np.concatenate([[0], np.cumsum(steps * (means - level))])
    half = np.minimum(period / 2, np.minimum(grid - stamps[0], stamps[-1] - grid))
    inner = half > period / 4
    start, end = (grid - half)[inner], (grid + half)[inner]
    swept = np.interp(end, stamps, area) - np.interp(start, stamps, area)
    result[inner] = level + swept / (end - start)


def _in_gaps(grid: Array, period: float, stamps: Array) -> Array:
    """Tell which points of the grid lie outside the stamps, or in a long hole among them."""
    steps = np.diff(stamps)
    before = np.clip(np.searchsorted(stamps, grid, side="right") - 1, 0, len(steps) - 1)
    longest = _LONGEST_BRIDGE * max(period, np.quantile(steps, 0.9, method="lower"))
    in_gap = (steps[before] > longest) | (grid < stamps[0]) | (grid > stamps[-1])
    distance = np.minimum(np.abs(grid - stamps[before]), np.abs(grid - stamps[before + 1]))
    return np.asarray(in_gap & (distance > period / 2))
