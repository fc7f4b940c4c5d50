"""Cutting a record with gaps into segments that the FFT can evaluate.

A short filter needs none of this, since the banded factorisations take any gap exactly. For a long
one they are too large, and the samples in a long gap of the input are hardly determined anyway.
"""

from dataclasses import replace

import numpy as np

from sysid_stls.core.kernel._structured_matrix import StructuredMatrix
from sysid_stls.frontends._noisy_record import NoisyRecord, lagged, side_by_side
from sysid_stls.linalg._runs import runs

SHORT_FILTER = 32
_LONG_INPUT_GAP = 3
_MOST_MISSING = 1000


def find_segments(data: NoisyRecord, lags: int) -> list[range]:
    """Return the stretches of output samples whose equations are used."""
    if lags <= SHORT_FILTER:
        return [range(lags - 1, len(data.y))]
    usable = np.arange(len(data.y)) >= lags - 1
    for gap in runs(np.isnan(data.u).any(axis=1)):
        if len(gap) >= _LONG_INPUT_GAP:
            usable[gap.start : gap.stop + lags - 1] = False
    for gap in runs(np.isnan(data.y).all(axis=1)):
        if len(gap) >= lags:
            usable[gap.start : gap.stop] = False
    missing = np.cumsum(np.isnan(data.u).sum(axis=1) + np.isnan(data.y).sum(axis=1))
    # Segments that share no correctable input sample are independent.
    apart = lags - 1 if data.input_noise.any() or np.isnan(data.u).any() else 0
    segments = []
    for run in runs(usable):
        start = run.start
        while start < run.stop:
            stop = int(np.searchsorted(missing, missing[start] + _MOST_MISSING, "right"))
            segments.append(_trimmed(range(start, min(stop, run.stop)), data, lags))
            start = stop + apart
    return [segment for segment in segments if segment]


def _trimmed(segment: range, data: NoisyRecord, lags: int) -> range:
    """Cut off ends where a missing input meets too few equations to be determined."""
    start, stop, margin = segment.start, segment.stop, 4 * data.u.shape[1]
    while start < stop and np.isnan(data.u[start - lags + 1 :][:margin]).any():
        start += 1
    while start < stop and np.isnan(data.u[:stop][-margin:]).any():
        stop -= 1
    return range(start, stop)


def as_record(data: NoisyRecord, lags: int, segment: range, offset: bool) -> StructuredMatrix:
    """Return the rows [u[t], u[t - 1], ..., y[t]] of one segment, after any column of ones."""
    past = lagged(data.u[segment.start - lags + 1 : segment.stop], data.input_noise, lags)
    present = lagged(data.y[segment.start : segment.stop], data.output_noise, 1)
    return side_by_side(replace(past, newest_first=True), present, offset)
