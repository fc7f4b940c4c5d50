"""Resampling columns onto a regular grid: by straight lines, or by holding each value."""

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import InputError, spell
from sysid_stls.io._limits import max_grid_rows
from sysid_stls.io.time._grid import MAX_RMS_JITTER, last_numbers
from sysid_stls.io.time._hold import Logging, how_logged

# A hole this many times longer than a column's longer steps is a gap, and is not bridged.
_LONGEST_BRIDGE = 10


def fill_forward(column: Array) -> Array:
    """Return a column in which each NaN has the last number above it."""
    rows = np.where(np.isnan(column), 0, np.arange(len(column)))
    return np.asarray(column[np.maximum.accumulate(rows)])


def resample_rows(
    values: Array, stamps: Array, period: float, lags: list[float], held: list[int]
) -> tuple[Array, Array]:
    """Return `values` at steps of `period`, and the new stamps.

    Each column's true times are `stamps` plus its lag. The columns in `held` keep each value
    until the next; the others are interpolated linearly.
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
    columns = [
        (_hold if index in held else _interpolate)(grid, period, *last_numbers(elapsed + lag, data))
        for index, (data, lag) in enumerate(zip(values.T, lags, strict=True))
    ]
    fullest = int(np.isfinite(values).sum(axis=0).max())
    for index in held:
        # Such a column is written regularly, so in a long hole the logger was off.
        if how_logged(elapsed, values[:, index], fullest) is Logging.STEPS:
            written = last_numbers(elapsed + lags[index], values[:, index])[0]
            columns[index][_in_gaps(grid, period, written) & (grid < written[-1])] = np.nan
    return np.column_stack(columns), stamps[0] + grid


def _hold(grid: Array, period: float, stamps: Array, column: Array) -> Array:
    if not len(stamps):
        return np.full(len(grid), np.nan)
    # A change that is stamped a little late still belongs to its sample.
    latest = np.searchsorted(stamps, grid + MAX_RMS_JITTER * period, side="right") - 1
    result = np.where(latest < 0, np.nan, column[latest])
    _average(result, grid, period, stamps, column[:-1])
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
