"""Finding the hits in a record, and laying their free decays side by side.

A sum of modes changes smoothly: beats and slow cycles swell as gradually as they fade. A hit is
a jump, after which the signal spans a much wider range than in a stretch eight times as long
before it. A hit on a structure that still rings need not widen the range. But a sum of modes is
a linear function of its own past, so that hit shows as a burst in the error of a linear predictor.
Both tests are made on means of 1, 2, 4, ... samples, so they need no poles and no time scale,
ignore offsets, and take linear time.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from sysid_stls._checks import Array, as_array, as_choice
from sysid_stls._errors import InputError, option

# In means: how soon the range must widen, and how much of the past it is compared with.
_RISE = 4
_HISTORY = 8 * _RISE
_SHORTEST_HISTORY = 6
# Out of a null between beats, the range grows by a factor of 1.25, or 1.56 if the null is double.
_JUMP = 1.8
_JUMP_OF_SAMPLES = 1.5
# Noise spans less in a short history than in a whole one.
_JUMP_AFTER_SHORT_HISTORY = 5.0
# Shares of the record's range and of its longest decay, below which a hit is ignored.
_WEAKEST = 0.1
_SHORTEST = 0.1
_NEAR_PEAK = 0.9
# In means: the predictor's memory, enough for a dozen cosines, and how far it looks ahead.
_PAST, _AHEAD = 24, 3 * _RISE
# A burst over the mean error beside it. In white noise, a million means reach about 3.
_BURST = 5.0
_CLIPPED = 4  # more samples than this at the very ends of the range
_MOST_ROWS = 4096  # to estimate the predictor from, and to apply it to at once


def read_hits(hits: Any, values: Array) -> list[slice]:
    """Return the rows of each free decay that the option `hits` asks for."""
    if hits is None:
        return [slice(0, len(values))]
    if isinstance(hits, str):
        as_choice("hits", hits, ("first", "all"))
        decays = free_decays(values)
        longest = max(decay.stop - decay.start for decay in decays)
        decays = [decay for decay in decays if decay.stop - decay.start >= _SHORTEST * longest]
        return decays[:1] if hits == "first" else decays
    starts = np.atleast_1d(as_array("hits", hits))
    edges = np.append(starts, len(values))
    is_whole = starts.ndim == 1 and (starts == starts.round()).all() and not isinstance(hits, bool)
    if not (is_whole and len(starts) and starts[0] >= 0 and (np.diff(edges) > 0).all()):
        raise InputError(
            f"{option('hits')} is {hits!r}; pass 'first', 'all', or the rising sample numbers, "
            f"from 0 to {len(values) - 1}, at which the free decays start."
        )
    return [slice(int(start), int(stop)) for start, stop in zip(starts, edges[1:], strict=True)]


def side_by_side(values: Array, decays: list[slice]) -> Array:
    """Return the decays as further channels, which share poles; NaN pads the shorter ones."""
    for decay in decays:
        if np.isnan(values[decay]).all(axis=0).any():
            raise InputError(
                f"A channel has no samples in the decay that starts at sample {decay.start}; "
                f"leave the channel out, or change {option('hits')}."
            )
    if len(decays) == 1:
        return values[decays[0]]
    longest = max(decay.stop - decay.start for decay in decays)
    stacked = np.full((longest, len(decays), values.shape[1]), np.nan, values.dtype)
    for index, decay in enumerate(decays):
        stacked[: decay.stop - decay.start, index] = values[decay]
    return stacked.reshape(longest, -1)


def free_decays(values: Array) -> list[slice]:
    """Return the rows from each hit's first peak to just before the next hit.

    A record that is not quiet before its first hit starts with a decay too.
    """
    parts = np.hstack([values.real, values.imag]) if np.iscomplexobj(values) else values
    ranges = np.nanmax(parts, axis=0) - np.nanmin(parts, axis=0)
    parts = (parts - np.nanmin(parts, axis=0))[:, ranges > 0] / ranges[ranges > 0]
    found: list[tuple[int, int]] = []
    for means, stride in _scales(parts):
        for row in stride * _jumps(means):
            # A coarser scale sees the same hit again.
            is_new = all(abs(row - start) > 4 * _RISE * stride for _, start in found)
            if is_new and _widens(parts, row, stride):
                found.append(
                    (max(int(row) - _RISE * stride, 0), _first_peak(parts, int(row), stride))
                )
    extremes = (parts == 0) | (parts == 1)
    is_clipped = extremes & (extremes.sum(axis=0) > _CLIPPED)
    for means, stride in _scales(parts):
        reach = (_PAST + _AHEAD) * stride
        for row in (stride * mean for mean in _bursts(means)):
            is_new = all(abs(row - start) > reach for _, start in found)
            if is_new and not is_clipped[max(row - reach, 0) : row + reach].any():
                found.append((row - _RISE * stride, row + _RISE * stride))
    found.sort()
    starts = [0, *(peak for _, peak in found)]
    stops = [*(before for before, _ in found), len(values)]
    decays = [slice(start, stop) for start, stop in zip(starts, stops, strict=True)]
    if found and _is_quiet(parts[decays[0]]):
        del decays[0]
    return [decay for decay in decays if decay.stop > decay.start]


def _scales(means: Array) -> Iterator[tuple[Array, int]]:
    """Yield the means of 1, 2, 4, ... rows, with that number."""
    stride = 1
    while len(means) >= _SHORTEST_HISTORY + 4 * _RISE:
        yield means, stride
        first, second = means[:-1:2], means[1::2]
        means, stride = (np.fmin(first, second) + np.fmax(first, second)) / 2, 2 * stride


def _jumps(means: Array) -> Array:
    """Return the rows at which a channel's range jumps."""
    rows = np.arange(_SHORTEST_HISTORY, len(means) - 4 * _RISE + 1)
    before = _trailing_range(means, _HISTORY)[rows - 1]
    seen = _HISTORY * _trailing(uniform_filter1d, 1.0 * ~np.isnan(means), _HISTORY, 0)[rows - 1]
    jump = np.interp(seen, [_SHORTEST_HISTORY, _HISTORY], [_JUMP_AFTER_SHORT_HISTORY, _JUMP])
    needed = np.maximum(jump * before, _WEAKEST)
    is_jump = _trailing_range(means, _RISE + 1)[rows + _RISE - 1] > needed
    is_jump &= seen > np.minimum(rows, _HISTORY)[:, None] / 2
    # A glitch or a step of the level is over at once, but a hit rings on.
    later = _trailing_range(means, 3 * _RISE)[rows + 4 * _RISE - 1]
    is_jump &= later > np.maximum(_JUMP * before, _WEAKEST / 2)
    is_jump &= _trailing_range(means, 2 * _RISE)[rows + 4 * _RISE - 1] > later / 4
    is_jump &= _trailing_range(means, _RISE + 1)[rows + 2 * _RISE] > _JUMP * before
    flagged = rows[is_jump.any(axis=1)]
    return np.asarray(flagged[np.diff(flagged, prepend=-_HISTORY) > _RISE])


def _widens(parts: Array, row: int, stride: int) -> bool:
    """Whether the samples jump too, since means alias some frequencies into quick beats."""
    before, after = (
        np.fmax.reduce(part) - np.fmin.reduce(part)
        for part in (
            parts[max(row - _HISTORY * stride, 0) : row],
            parts[row - stride : row + (_RISE + 1) * stride],
        )
    )
    return bool((after > _JUMP_OF_SAMPLES * before).any())


def _bursts(means: Array) -> Iterator[int]:
    """Yield the rows from which a channel departs from what its past predicts."""
    span = _PAST + _AHEAD
    for channel in means.T if len(means) >= 6 * span else ():
        windows = sliding_window_view(channel - np.nanmean(channel), span)
        if (to_errors := _prediction_errors(windows)) is None:
            continue
        chunks = np.array_split(windows, len(windows) // _MOST_ROWS + 1)
        sizes = np.concatenate([_ringing(chunk @ to_errors) for chunk in chunks])
        sizes[np.isnan(sizes)] = 1  # nothing counts beside a gap
        usual = _trailing(uniform_filter1d, sizes, _AHEAD, 1)
        rows = np.arange(2 * _AHEAD, len(sizes) - span - _AHEAD)
        beside = np.maximum(usual[rows - _AHEAD], usual[rows + span + _AHEAD])
        rows = rows[(sizes[rows] > np.maximum(_BURST * beside, _WEAKEST / 4)) & (sizes[rows] < 1)]
        for row in rows[np.diff(rows, prepend=-span) >= span]:
            errors = np.abs(windows[row - np.array([0, _AHEAD, _PAST])] @ to_errors)
            # A glitch in the predictor's memory makes its errors ring too, but less than itself.
            if errors[1:].max() < sizes[row]:
                yield int(row + _PAST + (errors[0] > errors[0].max() / 3).argmax())


def _prediction_errors(windows: Array) -> Array | None:
    """Return the matrix from a window to the errors in predicting its end, if data suffice."""
    known = windows[:: len(windows) // _MOST_ROWS + 1]
    known = kept = known[~np.isnan(known).any(axis=1)]
    if len(known) < 4 * _PAST:
        return None
    for _ in range(2):  # the second time without the windows that hold a hit
        predictor = np.linalg.lstsq(kept[:, :_PAST], kept[:, _PAST:], rcond=1e-6)[0]
        to_errors = np.vstack([-predictor, np.eye(_AHEAD)])
        sizes = np.linalg.norm(known @ to_errors, axis=1)
        kept = known[sizes <= np.quantile(sizes, 0.8)]
    return to_errors


def _ringing(errors: Array) -> Array:
    """Return each row's least spread over its thirds, which a glitch or a step leaves small."""
    thirds = errors.reshape(len(errors), 3, _RISE)
    return np.asarray(np.ptp(thirds, axis=2).min(axis=1) / 2)


def _trailing(running: Any, values: Array, size: int, outside: float) -> Array:
    """Apply a running filter to the `size` rows that end at each row."""
    origin = (size - 1) // 2
    return np.asarray(running(values, size, axis=0, mode="constant", cval=outside, origin=origin))


def _trailing_range(values: Array, size: int) -> Array:
    """Return the range of the `size` rows that end at each row, or -inf if all are missing."""
    sides = (np.where(np.isnan(values), -np.inf, side) for side in (values, -values))
    return np.add(*(_trailing(maximum_filter1d, side, size, -np.inf) for side in sides))


def _first_peak(parts: Array, row: int, stride: int) -> int:
    """Return the first row after a jump that is nearly as far from the earlier level as any."""
    past = parts[max(row - _HISTORY * stride, 0) : row]
    level = np.nansum(past, axis=0) / np.maximum((~np.isnan(past)).sum(axis=0), 1)
    swing = np.nansum((parts[row : row + 3 * _RISE * stride] - level) ** 2, axis=1)
    return row + int((swing >= _NEAR_PEAK**2 * swing.max()).argmax())


def _is_quiet(lead: Array) -> bool:
    """Whether every channel is small, or is noise: uncorrelated with its recent past."""
    for channel in lead.T:
        present = channel[~np.isnan(channel)]
        if len(present) > _HISTORY and np.ptp(present) > 2 * _WEAKEST:
            present = present - present.mean()
            # Any cosine has a correlation of at least a half at one of these lags.
            if max(abs(present[lag:] @ present[:-lag]) for lag in (1, 2)) > 0.3 * present @ present:
                return False
    return True
