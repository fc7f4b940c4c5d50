"""Simulated plant logs with a known static gain."""

from typing import NamedTuple

import numpy as np
from scipy.signal import cont2discrete, lfilter


class Log(NamedTuple):
    u: list
    y: list
    gain: float
    about: str


def _plant(rng):
    """One or two lags, or a damped pair, with the slowest time constant in samples."""
    gain = rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 1)
    tau, kind = rng.uniform(8, 50), rng.choice(["one lag", "two lags", "pair"], p=[0.4, 0.4, 0.2])
    damping = rng.uniform(0.3, 0.8)
    denominator = {
        "one lag": [tau, 1],
        "two lags": np.polymul([tau, 1], [tau * rng.uniform(0.1, 0.6), 1]),
        "pair": [(tau * damping) ** 2, 2 * tau * damping**2, 1],
    }[kind]
    b, a, _ = cont2discrete(([gain], denominator), 1)
    return b[0], a, gain, tau, kind


def _input(rng, shape, tau, before):
    if shape == "step":
        moves = np.ones(int(tau * rng.uniform(7, 12)))
    elif shape == "pulse":
        moves = np.r_[np.ones(int(tau * rng.uniform(2, 6))), np.zeros(int(tau * rng.uniform(5, 8)))]
    else:
        levels = rng.permutation(np.resize([-1.0, 1.0], rng.integers(14, 40)))
        moves = np.repeat(levels, max(int(tau * rng.uniform(0.4, 1.2)), 2))
    return np.r_[np.zeros(before), moves]


def log(seed, *, messy):
    """Steps, pulses or a binary sequence, with white noise of 0.3 to 2 % of the response.

    A messy log also has, each by chance: a dead time of up to 0.6 time constants, a drift of up to
    15 % of the response, rounding, lost and false readings, a start of 5 to 15 samples, and up to
    three days at other levels.
    """
    rng = np.random.default_rng([seed, messy])
    b, a, gain, tau, kind = _plant(rng)
    shape = rng.choice(["step", "pulse", "binary"])
    chances = {
        "dead time": 0.6,
        "drift": 0.6,
        "rounding": 0.4,
        "dropouts": 0.3,
        "short start": 0.4,
        "days": 0.25,
    }
    faults = [name for name, chance in chances.items() if messy and rng.random() < chance]
    delay = int(tau * rng.uniform(0.1, 0.6)) * ("dead time" in faults)
    size, noise, level = rng.uniform(2, 20), rng.uniform(0.003, 0.02), rng.uniform(10, 50)
    response, us, ys = abs(gain) * size, [], []
    ambient = response * rng.uniform(2, 6)
    for day in range(rng.integers(2, 4) if "days" in faults else 1):
        before = rng.integers(5, 16) if "short start" in faults else int(tau * rng.uniform(1, 3))
        u = size * rng.uniform(0.7, 1.3) * _input(rng, shape, tau, before)
        time = np.linspace(0, 1, len(u))
        y = lfilter(np.r_[np.zeros(delay), b], a, u) + noise * response * rng.normal(size=len(u))
        y += ambient + response * rng.uniform(-0.3, 0.3) * (day > 0)
        if "drift" in faults:
            y += (
                response
                * rng.uniform(-0.15, 0.15)
                * (time + rng.uniform(-0.3, 0.3) * time * (1 - time))
            )
        if "rounding" in faults:
            y = np.round(y / (response / 100)) * response / 100
        if "dropouts" in faults:
            start = rng.integers(len(y))
            y[start : start + rng.integers(1, 20)] = np.nan
            y[rng.integers(len(y), size=rng.integers(1, 4))] = 0
        us.append(u + level)
        ys.append(y)
    return Log(us, ys, gain, ", ".join([f"{kind} of {tau:.0f}", shape, *faults]))
