"""Five plants with known disturbances, y = (b / f) u + (c / d) e, and their Cramér-Rao bounds."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyadd
from scipy.signal import freqz, lfilter

ANGLES = np.pi * (np.arange(512) + 0.5) / 512
_RUN_IN = 500  # samples that are dropped, so that a record starts in the middle of a run


class Plant(NamedTuple):
    b: tuple
    f: tuple
    c: tuple
    d: tuple
    deviation: float  # of e
    hold: int  # samples between the moves of a binary excitation; 0 for Gaussian noise
    controller: tuple | None = None  # numerator and denominator; the set point is then excited

    @property
    def order(self):
        return len(self.f) - 1

    def response(self, angles=ANGLES):
        return freqz(self.b, self.f, angles)[1]

    def record(self, seed, samples=2000):
        rng, total = np.random.default_rng(seed), samples + _RUN_IN
        if self.hold:
            drive = rng.choice([-1.0, 1.0], total // self.hold + 1).repeat(self.hold)[:total]
        else:
            drive = rng.normal(size=total)
        e = self.deviation * rng.normal(size=total)
        if self.controller is None:
            u, y = drive, lfilter(self.b, self.f, drive) + lfilter(self.c, self.d, e)
        else:
            top, bottom = self.controller
            forward = np.convolve(self.b, top)
            loop = polyadd(np.convolve(self.f, bottom), forward)
            noise = (self.c, 1) if self.d == self.f else (np.convolve(self.f, self.c), self.d)
            y = lfilter(forward, loop, drive) + lfilter(bottom, loop, lfilter(*noise, e))
            u = lfilter(top, bottom, drive - y)
        return u[_RUN_IN:], y[_RUN_IN:]

    def error(self, model):
        """Return the relative error of a model's frequency response."""
        truth = self.response()
        return np.linalg.norm(model.system(np.exp(1j * ANGLES)) - truth) / np.linalg.norm(truth)

    def bound(self, samples=2000):
        """Return the least RMS `error` of an unbiased estimate that knows the true degrees."""
        u, y = self.record(12345, 200_000)
        b, f, c, d = self[:4]
        if d == f:  # the plant may be unstable, so its poles must cancel exactly
            e = lfilter(f, c, y) - lfilter(b, c, u)
            signals = [lfilter([-1], c, u), lfilter([1], c, y), lfilter([-1], c, e)]
        else:
            v = y - (w := lfilter(b, f, u))
            signals = [lfilter(d, np.convolve(c, f), x) for x in (-u, w)]
            signals += [lfilter([-1], c, lfilter(d, c, v)), lfilter([1], c, v)]
        pairs = zip(signals, self, strict=False)
        slopes = np.array([np.roll(x, k)[_RUN_IN:] for x, p in pairs for k in range(1, len(p))])
        covariance = self.deviation**2 / samples * np.linalg.inv(slopes @ slopes.T / len(slopes.T))
        truth, over_f = self.response(), freqz(1, f, ANGLES)[1]
        pairs = (over_f, b), (-truth * over_f, f)
        rows = np.array([x * np.exp(-1j * k * ANGLES) for x, p in pairs for k in range(1, len(p))])
        block = covariance[: len(rows), : len(rows)]
        return np.sqrt(np.vdot(rows, block @ rows).real) / np.linalg.norm(truth)


_LAGS, _RESONANCE = ((0, 0.05, 0.03), (1, -1.5, 0.54)), ((0, 1, 0.5), (1, -1.5, 0.7))
_UNSTABLE = (1, -1.75, 0.735)  # poles at 1.05 and 0.7
PLANTS = {
    "PI loop": Plant(*_LAGS, (1,), (1, -0.95), 0.2, 50, ((1.1, -1), (1, -1))),
    "unstable loop": Plant(_LAGS[0], _UNSTABLE, (1, -1, 0.3), _UNSTABLE, 0.1, 50, ((4, -3), (1,))),
    "random walk": Plant(*_LAGS, (1, -0.6096), (1, -1), 0.1281, 20),
    "ARMA": Plant(*_RESONANCE, (1, 0.5), (1, -1.6, 0.8), 0.5, 0),
    "white": Plant(*_RESONANCE, (1,), (1,), 1.0, 0),
}
