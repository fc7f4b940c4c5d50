"""Lags, and the test signals of plant logs."""

import numpy as np
from scipy.signal import lfilter


def lagged(u, *time_constants, gain=2.0, delay=0):
    """The response from rest of lags in series, one sample late."""
    y = np.r_[np.zeros(delay + 1), gain * u][: len(u)]
    for pole in np.exp(-1 / np.array(time_constants, float)):
        y = lfilter([1 - pole], [1, -pole], y)
    return y


def step(before, samples, size=10.0):
    return size * (np.arange(samples) >= before)


def levels(rng, samples, hold, values=(-1.0, 1.0)):
    return rng.choice(values, samples // hold + 1)[np.arange(samples) // hold]
