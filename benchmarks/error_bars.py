"""How often 95 % intervals hold the truth, under white and coloured noise."""

import argparse
import re
import warnings
from dataclasses import dataclass

import numpy as np
from _common import print_table
from scipy.signal import lfilter, ss2tf

import sysid_stls as st

TAPS = 0.8 ** np.arange(10) * np.cos(np.arange(10))
FIRST = [1, 0.5], [1, -0.7]
THIRD = 0.151 * np.array([1, 0.9, 0.49, 0.145]), [1, -1.2, 0.81, -0.27]
SLOW = [0.004], np.poly([0.99, 0.95])
A = np.array([[0.7, 0.4, 0], [-0.4, 0.7, 0], [0, 0, 0.9]])
B, C = np.array([[1, 0], [0.3, 1], [0.4, -0.5]]), np.array([[1, 0, 1], [0, 1, -0.8]])
D = np.array([[0.2, 0], [0, -0.1]])


@dataclass
class Noise:
    """Standard deviations, the pole of the output's noise, and the share of missing outputs."""

    output: float
    input: float = 0
    pole: float = 0
    missing: float = 0

    def measure(self, rng, u, y):
        drawn = rng.normal(size=(200 + len(y), *y.shape[1:]))
        noise = lfilter([np.sqrt(1 - self.pole**2)], [1, -self.pole], drawn, axis=0)[200:]
        y = np.where(rng.random(y.shape) < self.missing, np.nan, y + self.output * noise)
        options = {"input_noise": self.input, "output_noise": self.output} if self.input else {}
        return u + self.input * rng.normal(size=u.shape), y, options

    def __str__(self):
        words = f"coloured {self.output}" if self.pole else f"white {self.output}"
        words += f", input {self.input}" * bool(self.input)
        return words + f", {self.missing:.0%} missing" * bool(self.missing)


def fir(rng, noise):
    u = lfilter([0.8], [1, -0.6], rng.normal(size=1000))
    u, y, options = noise.measure(rng, u, lfilter(TAPS, 1, u))
    result = st.fir(u, y, len(TAPS), **options)
    gain = (result.taps.sum() - TAPS.sum()) / np.sqrt(result.covariance.sum())
    return [*(result.taps - TAPS) / result.stderr, gain]


def transfer_function(rng, noise, num, den, samples):
    u = rng.normal(size=samples)
    u, y, options = noise.measure(rng, u, lfilter(num, den, u))
    result = st.transfer_function(u, y, len(num) - 1, len(den) - 1, **options)
    free = result.stderr > 0
    return (np.r_[result.num, result.den] - np.r_[num, den])[free] / result.stderr[free]


def response(u):
    pairs = (ss2tf(A, B, C, D, input=index) for index in range(2))
    return sum(
        np.column_stack([lfilter(num, den, signal) for num in nums])
        for (nums, den), signal in zip(pairs, u.T, strict=True)
    )


def state_space(rng, noise, subspace):
    """Score the real pole, and the entries of the static gain, a Bode point and a step's sample."""
    u = rng.normal(size=(1000, 2))
    u, y, options = noise.measure(rng, u, response(u))
    model = st.n4sid(u, y, 3) if subspace else st.identify(u, y, init=(A, B, C, D, True), **options)
    bode, step = model.frequency_response(0.5 / (2 * np.pi)), model.step_response(7)
    gain, point = (C @ np.linalg.solve(z * np.eye(3) - A, B) + D for z in (1, np.exp(0.5j)))
    true_step = D + sum(C @ np.linalg.matrix_power(A, k) @ B for k in range(6))
    errors = [
        (model.poles[0].real - 0.9) / model.poles_stderr[0],
        (model.static_gain - gain) / model.static_gain_stderr,
        (np.abs(bode.values) - np.abs(point)) / bode.gain_stderr,
        np.angle(bode.values / point) / bode.phase_stderr,
        (step.values[6] - true_step) / step.stderr[6],
    ]
    return np.concatenate(errors, axis=None)


def tls(rng, noise):
    A, x = rng.normal(size=(500, 2)), np.array([1, -0.5])
    A, b, _ = noise.measure(rng, A, A @ x)
    result = st.stls(A, b, [st.Unstructured(3)])
    return (result.X - x) / result.stderr


def deconvolve(rng, noise):
    u, taps = np.cumsum(rng.normal(size=200)) / 10, 0.7 ** np.arange(15)
    measured, y, _ = noise.measure(rng, taps, lfilter(taps, 1, u))
    noises = {"response_noise": noise.input, "output_noise": noise.output}
    result = st.deconvolve(y, measured, differences=1, **noises)
    return (result.u - u) / result.stderr


NOISES = [
    Noise(0.5),
    Noise(0.5, pole=0.9),
    Noise(0.5, pole=0.9, missing=0.1),
    Noise(0.5, input=0.3),
    Noise(0.5, input=0.3, pole=0.9),
]
CASES = [
    *(("identify", state_space, noise, False) for noise in NOISES),
    *(("n4sid", state_space, noise, True) for noise in NOISES[:2]),
    *(("transfer_function", transfer_function, noise, *FIRST, 1000) for noise in NOISES),
    *(("fir", fir, noise) for noise in NOISES),
]
FURTHER_CASES = [
    ("fir", fir, Noise(0.3, 1)),
    ("transfer_function, first order", transfer_function, Noise(1, 1), *FIRST, 1000),
    ("transfer_function, slow", transfer_function, Noise(0.3), *SLOW, 2000),
    ("transfer_function, third order", transfer_function, Noise(0.05), *THIRD, 500),
    ("transfer_function, third order", transfer_function, Noise(0.05, 0.05), *THIRD, 500),
    *(("transfer_function, weak", transfer_function, Noise(s, s), *THIRD, 300) for s in (0.1, 0.2)),
    *(("stls", tls, Noise(level, level)) for level in (0.1, 1)),
    *(("deconvolve", deconvolve, Noise(0.2, level)) for level in (0, 0.03)),
]


def coverage(runs, seed, score, *arguments):
    """Return the percentage covered, its range over the quantities, and the runs that warn."""
    rng, hits = np.random.default_rng(seed), []
    for _ in range(runs):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            scores = np.abs(score(rng, *arguments))
        if not caught:
            hits.append(scores < 1.96)
    covered = 100 * np.mean(hits or [[np.nan]], axis=0)
    return f"{covered.mean():.1f}", f"{covered.min():.1f} to {covered.max():.1f}", runs - len(hits)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=int, nargs="?", default=200)
    parser.add_argument("pattern", nargs="?", help="picks cases by name, further ones included")
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--quick", action="store_true", help="10 runs")
    given = parser.parse_args()
    rows = [
        [name, case[1], *coverage(10 if given.quick else given.runs, given.seed, *case)]
        for name, *case in (CASES + FURTHER_CASES if given.pattern else CASES)
        if re.search(given.pattern or "", f"{name}, {case[1]}")
    ]
    print_table(["estimator", "noise", "% covered", "by quantity", "runs that warn"], rows)
