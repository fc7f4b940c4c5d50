"""Putting rows on a regular time grid, by placing or by interpolating them."""

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import InputError, spell
from sysid_stls.io._limits import max_grid_rows

# A hole this many times longer than a column's longer steps is a gap, and is not bridged.
_LONGEST_BRIDGE = 10


def place_rows(values: Array, slots: Array) -> Array:
    """Return the rows at their `slots`, with NaN between. Of repeats, the last number counts."""
    if slots[0] > slots[-1]:
        values, slots = values[::-1], slots[::-1]
    placed = np.full((slots[-1] + 1, values.shape[1]), np.nan, dtype=values.dtype)
    for target, column in zip(placed.T, values.T, strict=True):
        where, numbers = _last_numbers(slots, column)
        target[where] = numbers
    return placed


def _last_numbers(stamps: Array, column: Array) -> tuple[Array, Array]:
    known = ~np.isnan(column)
    stamps, column = stamps[known], column[known]
    is_last = np.diff(stamps, append=np.inf) > 0
    return stamps[is_last], column[is_last]


def resample_rows(values: Array, stamps: Array, period: float) -> tuple[Array, Array]:
    """Return `values` interpolated linearly at steps of `period`, and the new stamps."""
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
    columns = [_interpolate(grid, period, *_last_numbers(elapsed, column)) for column in values.T]
    return np.column_stack(columns), stamps[0] + grid


def _interpolate(grid: Array, period: float, stamps: Array, column: Array) -> Array:
    if len(stamps) < 2:
        return np.full(len(grid), np.nan)
    steps = np.diff(stamps)
    result = np.interp(grid, stamps, column)
    if period >= 1.99 * np.median(steps) and np.isfinite(column).all():
        # Picking single samples would fold fast noise down, so take the mean over each period.
        level = column.mean()
        area = np.concatenate([[0], np.cumsum(steps * ((column[1:] + column[:-1]) / 2 - level))])
        half = np.minimum(period / 2, np.minimum(grid - stamps[0], stamps[-1] - grid))
        inner = half > period / 4
        start, end = (grid - half)[inner], (grid + half)[inner]
        swept = np.interp(end, stamps, area) - np.interp(start, stamps, area)
        result[inner] = level + swept / (end - start)
    before = np.clip(np.searchsorted(stamps, grid, side="right") - 1, 0, len(steps) - 1)
    longest = _LONGEST_BRIDGE * max(period, np.quantile(steps, 0.9, method="lower"))
    in_gap = (steps[before] > longest) | (grid < stamps[0]) | (grid > stamps[-1])
    distance = np.minimum(np.abs(grid - stamps[before]), np.abs(grid - stamps[before + 1]))
    result[in_gap & (distance > period / 2)] = np.nan
    return result
