"""Seeded plants with two lags and a dead time, and a fit of them by ``curve_fit``."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.optimize import curve_fit
from scipy.signal import lfilter

INPUTS = ("step", "pulse", "square wave")


class Test(NamedTuple):
    u: np.ndarray
    y: np.ndarray
    dt: float
    truth: np.ndarray  # gain, two lags, dead time
    misfit: float  # of the true model


def two_lags(u, dt, gain, tau1, tau2, dead_time, level):
    """Simulate exactly, by partial fractions; the input rests at u[0] before the record."""
    tau2 = tau2 if abs(tau1 - tau2) > 1e-7 * abs(tau1) else tau1 * (1 - 1e-7)
    whole = int(np.clip(np.nan_to_num(np.ceil(dead_time / dt)), 0, len(u)))
    moves, y = u[: len(u) - whole] - u[0], np.full(len(u), float(level))
    for tau, other in (tau1, tau2), (tau2, tau1):
        pole, part = np.exp(-dt / tau), np.exp(-(whole * dt - dead_time) / tau)
        if len(moves):
            y[whole:] += (
                gain * tau / (tau - other) * lfilter([1 - part, part - pole], [1, -pole], moves)
            )
    return y


def seeded_test(seed, samples=1000):
    """Draw a plant, its units, a test signal and 1 to 10 % of noise."""
    rng = np.random.default_rng(seed)
    dt, gain = 10 ** rng.uniform(-1.5, 1), rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 1)
    tau1 = dt * samples * 10 ** rng.uniform(-2, -0.9)
    tau2, dead_time = tau1 * rng.uniform(0.1, 0.9), tau1 * 10 ** rng.uniform(-1, 0.2)
    since = (np.arange(samples) - rng.integers(samples // 50, samples // 8)) * dt
    width = min(tau1 * rng.uniform(0.7, 3), dt * samples / 5)
    shapes = since >= 0, (since >= 0) & (since < width), (since >= 0) & (since // width % 2 == 0)
    u = rng.uniform(0, 50) + rng.uniform(1, 20) * shapes[seed % 3]
    truth = np.array([gain, tau1, tau2, dead_time])
    clean = two_lags(u, dt, *truth, rng.uniform(-50, 50))
    noise = np.std(clean) * 10 ** rng.uniform(-2, -1) * rng.normal(size=samples)
    return Test(u, clean + noise, dt, truth, float(np.linalg.norm(noise)))


def sensible_start(test):
    """Return what an engineer would read from the plot: the ranges, and a tenth of the record."""
    u, y, duration = test.u, test.y, test.dt * len(test.u)
    gain = np.sign(test.truth[0]) * np.ptp(y) / np.ptp(u)
    return [gain, duration / 10, duration / 30, duration / 30, y[:10].mean()]


def by_curve_fit(test, start):
    """Return the misfit that ``curve_fit`` reaches; None stands for its default start of ones."""

    def model(_, gain, tau1, tau2, dead_time, level):
        return two_lags(test.u, test.dt, gain, abs(tau1), abs(tau2), abs(dead_time), level)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            found = curve_fit(model, test.u, test.y, start)[0]
        except RuntimeError:
            return np.inf
        return np.linalg.norm(test.y - model(None, *found))
