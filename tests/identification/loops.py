"""Simulated plants with coloured disturbances, in open and in closed loop."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyadd
from scipy.signal import freqz, lfilter

LAG = [0, 0.05, 0.03], [1, -1.5, 0.54]  # poles 0.9 and 0.6, and gain 2
UNSTABLE = [0, 0.05, 0.03], [1, -1.75, 0.735]  # poles 1.05 and 0.7
PI, PD = ([1.1, -1], [1, -1]), ([4, -3], [1])


class Log(NamedTuple):
    u: np.ndarray
    y: np.ndarray
    e: np.ndarray


def steps(rng, samples, hold):
    return np.repeat(rng.choice([-1.0, 1.0], samples // hold + 1), hold)[:samples]


def closed(reference, e, plant, controller, noise):
    """Simulate y = plant u + noise e with u = controller (reference - y)."""
    (b, f), (top, bottom), (c, d) = plant, controller, noise
    loop = polyadd(np.convolve(f, bottom), np.convolve(b, top))
    pushed = lfilter(c, 1, e) if d == f else lfilter(np.convolve(f, c), d, e)
    y = lfilter(np.convolve(b, top), loop, reference) + lfilter(bottom, loop, pushed)
    return Log(lfilter(top, bottom, reference - y), y, e)


def pi_loop(seed, samples=1500, set_point=1.0, plant=LAG):
    rng = np.random.default_rng(seed)
    reference, e = set_point * steps(rng, samples, 50), 0.2 * rng.normal(size=samples)
    return closed(reference, e, plant, PI, ([1], [1, -0.95]))


def unstable_loop(seed, samples=1500):
    rng = np.random.default_rng(seed)
    reference, e = steps(rng, samples, 50), 0.1 * rng.normal(size=samples)
    return closed(reference, e, UNSTABLE, PD, ([1, -1, 0.3], UNSTABLE[1]))


def open_loop(seed, noise, samples=1500, deviation=0.1, plant=LAG):
    rng = np.random.default_rng(seed)
    u, e = steps(rng, samples, 10), deviation * rng.normal(size=samples)
    return Log(u, lfilter(*plant, u) + lfilter(*noise, e), e)


def response_error(model, plant):
    """The relative error of the frequency response."""
    angles = np.linspace(0.003, np.pi, 400)
    truth = freqz(*plant, angles)[1]
    return np.linalg.norm(model.system(np.exp(1j * angles)) - truth) / np.linalg.norm(truth)
