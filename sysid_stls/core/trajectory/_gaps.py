"""How well a straight line between its neighbours stands for a missing input."""

import numpy as np

from sysid_stls._checks import Array

_HELD = 0.8  # the share of an input's samples that repeat the one before, if it is held
_LEAST_VARIANCE = 1e-6  # of the input's: a gap in a ramp is still no measurement


def bridging_variances(signal: Array) -> Array:
    """Return the mean square error of the line at each sample, for a signal of unit variance.

    It is 0 where the sample is known. It is also 0 in a gap of a held input whose ends are equal,
    if the input never held a level for less than twice as long: no move can then hide there.
    """
    missing = np.isnan(signal)
    starts, stops = np.flatnonzero(np.diff(np.r_[False, missing, False])).reshape(-1, 2).T
    lengths, variances = stops - starts, np.ones(len(starts))
    is_inner = (starts > 0) & (stops < len(signal))
    # The known samples show the error at each reach. Powers of two keep the time linear.
    reaches = 2 ** np.ceil(np.log2((lengths + 1) / 2)).astype(int)
    for reach in np.unique(reaches[is_inner]):
        errors = signal[reach:-reach] - (signal[: -2 * reach] + signal[2 * reach :]) / 2
        if len(errors := errors[np.isfinite(errors)]):
            error = np.clip(np.mean(errors**2), _LEAST_VARIANCE, 1)
            variances[is_inner & (reaches == reach)] = error
    rises = np.where(is_inner, signal[stops % len(signal)] - signal[starts - 1], 0)
    known = np.flatnonzero(~missing)
    moves = np.flatnonzero(np.diff(signal[known]))
    if len(moves) < (1 - _HELD) * len(known):
        shortest = np.diff(known[np.r_[0, moves + 1, -1]])[int(len(moves) > 1) : len(moves) or None]
        variances = np.maximum(variances, rises**2 / 4)  # a step may lie anywhere in its gap
        variances[is_inner & (rises == 0) & (2 * lengths <= shortest.min())] = 0
    spread = np.zeros(len(signal))
    spread[missing] = np.repeat(variances, lengths)
    return spread
