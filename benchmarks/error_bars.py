"""How often 95 % intervals of ``st.fir``, ``st.transfer_function`` and ``st.stls`` hold the truth.

The arguments are the number of runs, and a regular expression that picks cases by name.
"""

import re
import sys
import warnings
from functools import partial

import numpy as np
from _common import print_table
from scipy.signal import lfilter

import sysid_stls as st

TAPS = 0.8 ** np.arange(10) * np.cos(np.arange(10))
NUM, DEN = 0.151 * np.array([1, 0.9, 0.49, 0.145]), np.array([1, -1.2, 0.81, -0.27])
SLOW_NUM, SLOW_DEN = np.array([0.004]), np.poly([0.99, 0.95])


def signals(rng, num, den, samples, input_noise, output_noise):
    u = rng.normal(size=samples)
    y = lfilter(num, den, u) + output_noise * rng.normal(size=samples)
    options = {"input_noise": input_noise, "output_noise": output_noise} if input_noise else {}
    return u + input_noise * rng.normal(size=samples), y, options


def fir(rng, *noise):
    u, y, options = signals(rng, TAPS, 1, 1000, *noise)
    result = st.fir(u, y, len(TAPS), **options)
    return (result.taps - TAPS) / result.stderr


def transfer_function(rng, num, den, samples, *noise):
    u, y, options = signals(rng, num, den, samples, *noise)
    result = st.transfer_function(u, y, len(num) - 1, len(den) - 1, **options)
    free = result.stderr > 0
    return (np.r_[result.num, result.den] - np.r_[num, den])[free] / result.stderr[free]


def tls(rng, noise):
    A, x = rng.normal(size=(500, 2)), np.array([1, -0.5])
    data = np.column_stack([A, A @ x]) + noise * rng.normal(size=(500, 3))
    result = st.stls(data[:, :2], data[:, 2], [st.Unstructured(3)])
    return (result.X - x) / result.stderr


def deconvolve(rng, response_noise):
    u, response = np.cumsum(rng.normal(size=200)) / 10, 0.7 ** np.arange(15)
    y = lfilter(response, 1, u) + 0.2 * rng.normal(size=200)
    measured = response + response_noise * rng.normal(size=15)
    noises = {"response_noise": response_noise, "output_noise": 0.2}
    result = st.deconvolve(y, measured, differences=1, **noises)
    return (result.u - u) / result.stderr


CASES = {
    "fir, exact input, output 0.3": (fir, 0, 0.3),
    "fir, input 0.1, output 0.1": (fir, 0.1, 0.1),
    "fir, input 0.5, output 0.5": (fir, 0.5, 0.5),
    "fir, input 1, output 0.3": (fir, 1, 0.3),
    "transfer_function, exact input, output 0.05": (transfer_function, NUM, DEN, 500, 0, 0.05),
    "transfer_function, input 0.05, output 0.05": (transfer_function, NUM, DEN, 500, 0.05, 0.05),
    "transfer_function, weak, input 0.1, output 0.1": (transfer_function, NUM, DEN, 300, 0.1, 0.1),
    "transfer_function, weaker, input 0.2, output 0.2": (
        transfer_function, NUM, DEN, 300, 0.2, 0.2,
    ),
    "transfer_function, first order, input 1, output 1": (
        transfer_function, [1, 0.5], [1, -0.7], 1000, 1, 1,
    ),
    "transfer_function, slow, exact input, output 0.3": (
        transfer_function, SLOW_NUM, SLOW_DEN, 2000, 0, 0.3,
    ),
    "stls, unstructured, 0.1": (tls, 0.1),
    "stls, unstructured, 1": (tls, 1),
    "deconvolve, exact response": (deconvolve, 0),
    "deconvolve, response 0.03": (deconvolve, 0.03),
}  # fmt: skip


def scores_unless_warned(draw):
    """Return each error over its standard error, or None for a fit that warns."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        scores = np.abs(draw())
    return None if caught else scores


def main(runs=500, pattern=""):
    rows = []
    for name, (run, *arguments) in CASES.items():
        if re.search(pattern, name):
            draw = partial(run, np.random.default_rng(0), *arguments)
            drawn = [scores_unless_warned(draw) for _ in range(int(runs))]
            scores = [scores for scores in drawn if scores is not None]
            covered = 100 * np.mean(np.less(scores or [[np.nan]], 1.96), axis=0)
            spread = f"{covered.min():.1f} to {covered.max():.1f}"
            figures = [f"{covered.mean():.1f}", spread] if scores else ["", ""]
            rows.append([name, *figures, len(drawn) - len(scores)])
    print_table(["case", "% covered", "by parameter", "runs that warn"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
