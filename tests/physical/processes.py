"""Process responses by superposing analytic steps, with none of the package's code."""

import numpy as np
from scipy.signal import residue


def respond(time, u, gain, lags=(), dead_time=0.0, *, zero=0.0, pair=None, integrator=False):
    """Return the response to a held input that rested at u[0]. The poles must be distinct."""
    bottom = np.array([1.0])
    for factor in [[lag, 1] for lag in lags] + (
        [[pair[0] ** 2, 2 * np.prod(pair), 1]] * 1 if pair else []
    ):
        bottom = np.convolve(bottom, factor)
    weights, poles, _ = residue(
        np.trim_zeros([gain * zero, gain], "f"), np.r_[bottom, 0], tol=1e-12
    )
    y = np.zeros(len(time))
    for row in np.flatnonzero(np.diff(u)) + 1:
        since = (time - time[row] - dead_time).clip(0)[:, None]
        terms = np.exp(poles * since)
        if integrator:
            terms = np.where(poles == 0, since, (terms - 1) / np.where(poles == 0, 1, poles))
        y += (u[row] - u[row - 1]) * (terms @ weights).real * (since[:, 0] > 0)
    return y


def noisy(y, rng, share=0.01):
    return y + share * np.ptp(y) * rng.normal(size=y.shape)


def random_steps(rng, samples, hold):
    return np.repeat(rng.normal(size=samples // hold + 1), hold)[:samples]


TIME = np.arange(400.0)
STEP = 10 + 5.0 * (TIME >= 40)
