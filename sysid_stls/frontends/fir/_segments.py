"""Cutting a record with gaps into segments that the FFT can evaluate.

A short filter on a short record needs none of this, since the banded factorisations take any gap
exactly. Otherwise they are too large, and the samples in a long gap of the input are hardly
determined anyway.
"""

from dataclasses import replace

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core.kernel._structured_matrix import StructuredMatrix
from sysid_stls.frontends._noisy_record import NoisyRecord, lagged, side_by_side
from sysid_stls.linalg._runs import runs

_SHORT_FILTER = 32
# Samples times taps for which the banded factors of one input and output take up to 90 MB.
_MOST_BANDED = 200_000
_LONG_INPUT_GAP = 3
# A segment's work grows with the cube of its missing samples, and a cut loses taps - 1 equations.
_MISSING_PER_TAP, _FEWEST_MISSING, _MOST_MISSING = 10, 200, 1000
# A missing input is determined if this many samples for each input lie between it and an end.
_MARGIN = 4


def is_banded(data: NoisyRecord, lags: int) -> bool:
    """Whether the record is fitted whole, whatever its gaps."""
    return lags <= _SHORT_FILTER and lags * len(data.y) <= _MOST_BANDED


def fills_inputs(data: NoisyRecord, lags: int) -> bool:
    """Whether the fit has missing inputs to estimate, and does not only leave them out."""
    missing = np.isnan(data.u).any(axis=1)
    if is_banded(data, lags):
        return bool(missing.any())
    return bool(missing.sum() > sum(map(len, _long_input_gaps(data, lags))))


def _long_input_gaps(data: NoisyRecord, lags: int) -> list[range]:
    missing = np.isnan(data.u).any(axis=1)
    if lags <= _SHORT_FILTER:  # the outputs within the gap then determine its inputs
        missing &= np.isnan(data.y).all(axis=1)
    return [gap for gap in runs(missing) if len(gap) >= _LONG_INPUT_GAP]


def find_segments(data: NoisyRecord, lags: int) -> list[range]:
    """Return the stretches of output samples whose equations are used."""
    missing = np.cumsum(np.isnan(data.u).sum(axis=1) + np.isnan(data.y).sum(axis=1))
    if is_banded(data, lags) or not missing[-1]:
        return [range(lags - 1, len(data.y))]
    usable = np.arange(len(data.y)) >= lags - 1
    for gap in _long_input_gaps(data, lags):
        usable[gap.start : gap.stop + lags - 1] = False
    for gap in runs(np.isnan(data.y).all(axis=1)):
        if len(gap) >= max(lags, _SHORT_FILTER):
            usable[gap.start : gap.stop] = False
    most = np.clip(_MISSING_PER_TAP * lags, _FEWEST_MISSING, _MOST_MISSING)
    longest = _MOST_BANDED // lags if lags <= _SHORT_FILTER else len(data.y)
    # Segments that share no correctable input sample are independent.
    apart = lags - 1 if data.input_noise.any() or np.isnan(data.u).any() else 0
    near_gaps = np.convolve(np.isnan(data.u).any(axis=1), np.ones(2 * _margin(data)), "same")
    segments = []
    for run in runs(usable):
        start = run.start
        while start < run.stop:
            stop = int(np.searchsorted(missing, missing[start] + most, "right"))
            stop = min(stop, start + longest)
            stop = _clear_of_gaps(range(start, stop), near_gaps) if stop < run.stop else run.stop
            segments.append(_trimmed(range(start, stop), data, lags))
            start = stop + apart
    return [segment for segment in segments if segment]


def _margin(data: NoisyRecord) -> int:
    return _MARGIN * int(data.u.shape[1])


def _clear_of_gaps(segment: range, near_gaps: Array) -> int:
    """Return the last place in a segment's second half that has the fewest missing inputs near."""
    return segment.stop - int(
        near_gaps[segment.stop : segment.start + len(segment) // 2 : -1].argmin()
    )


def _trimmed(segment: range, data: NoisyRecord, lags: int) -> range:
    """Cut off ends where a missing input meets too few equations to be determined."""
    start, stop, margin = segment.start, segment.stop, _margin(data)
    while start < stop and np.isnan(data.u[start - lags + 1 :][:margin]).any():
        start += 1
    while start < stop and np.isnan(data.u[:stop][-margin:]).any():
        stop -= 1
    return range(start, stop)


def as_record(
    data: NoisyRecord, lags: int, segment: range, offset: bool, exact: int
) -> StructuredMatrix:
    """Return the rows [u[t], u[t - 1], ..., y[t]] of one segment, after any column of ones.

    The segment's first `exact` inputs have no noise.
    """
    past = lagged(data.u[segment.start - lags + 1 : segment.stop], data.input_noise, lags)
    if exact and data.input_noise.any():
        is_measured = np.arange(len(past.values))[:, None] >= exact
        past = replace(past, variances=np.where(is_measured, past.variances, 0))
    present = lagged(data.y[segment.start : segment.stop], data.output_noise, 1)
    return side_by_side(replace(past, newest_first=True), present, offset)
