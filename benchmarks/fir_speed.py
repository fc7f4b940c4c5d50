"""Time and memory of ``st.fir`` and ``st.deconvolve``, beside dense linear algebra."""

import time
import timeit
import warnings
from functools import partial

import numpy as np
from _common import peak_megabytes, print_table
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import lapack, toeplitz
from scipy.signal import butter, fftconvolve, lfilter, sosfilt, tf2sos
from threadpoolctl import threadpool_limits

import sysid_stls as st

TAPS = 500
TRUTH = 0.99 ** np.arange(TAPS) * np.cos(0.2 * np.arange(TAPS))
INPUTS = {
    "white": tf2sos([1], [1]),
    "pole at 0.9": tf2sos([np.sqrt(1 - 0.9**2)], [1, -0.9]),
    "empty band": butter(10, 0.3, output="sos"),
}


def best_time(call, repeats=3):
    """Return the least CPU seconds of several calls, and a result."""
    results = []
    timer = timeit.Timer(lambda: results.append(call()), timer=time.process_time)
    return min(timer.repeat(repeats, 1)), results[-1]


def record(samples, spectrum, input_noise):
    rng = np.random.default_rng(0)
    u = sosfilt(INPUTS[spectrum], rng.normal(size=samples))
    y = lfilter(TRUTH, 1, u) + 0.1 * rng.normal(size=samples)
    return u + input_noise * rng.normal(size=samples), y


def noisy_inputs():
    u, y = record(100_000, "white", 0)
    matrix = sliding_window_view(u, TAPS)
    dense = best_time(lambda: np.linalg.lstsq(matrix, y[TAPS - 1 :]), 1)[0]
    print(f"numpy.linalg.lstsq on 100,000 samples: {dense:.2f} s, {matrix.size * 8e-6:.0f} MB\n")
    rows = []
    for samples, spectrum, noise in [
        (100_000, "white", 0),
        (100_000, "white", 0.1),
        (100_000, "white", 1),
        (100_000, "pole at 0.9", 0.1),
        (400_000, "white", 0.1),
        (100_000, "empty band", 0),
        (100_000, "empty band", 0.1),
    ]:
        call = partial(
            st.fir, *record(samples, spectrum, noise), TAPS, input_noise=noise, output_noise=0.1
        )
        seconds, result = best_time(call, 1)
        covered = np.mean(np.abs(result.taps - TRUTH) < 1.96 * result.stderr)
        figures = f"{seconds:.2f}", f"{seconds / dense:.2f}", f"{peak_megabytes(call):.0f}"
        rows.append([samples, spectrum, noise, result.iterations, *figures, f"{100 * covered:.0f}"])
    header = "samples, input, input noise, iterations, seconds, over lstsq, MB, % covered"
    print_table(header.split(", "), rows)


def long_filters():
    rows = []
    for taps in (2048, 8192):
        rng = np.random.default_rng(0)
        truth, u = (
            rng.normal(size=taps) * np.exp(-4 * np.arange(taps) / taps),
            rng.normal(size=50_000),
        )
        y = fftconvolve(u, truth)[: len(u)] + rng.normal(size=len(u))
        call, repeats = partial(st.fir, u, y, taps), 3 if taps < 4096 else 1
        inverse = best_time(partial(invert, toeplitz(0.5 ** np.arange(taps) + 1)), repeats)[0]
        seconds, result = best_time(call, repeats)
        scatter = np.std((result.taps - truth) / result.stderr)
        figures = f"{seconds:.2f}", f"{seconds / inverse:.2f}", f"{peak_megabytes(call):.0f}"
        rows.append([taps, *figures, f"{scatter:.2f}"])
    print_table(
        ["taps, 50,000 samples", "seconds", "over one inverse", "MB", "error / stderr"], rows
    )


def invert(matrix):
    return lapack.dpotri(lapack.dpotrf(matrix)[0])


def gaps():
    rng, rows = np.random.default_rng(0), []
    u = rng.normal(size=100_000)
    y = lfilter(TRUTH[:30], 1, u) + 0.1 * rng.normal(size=len(u))
    u[rng.random(len(u)) < 0.01] = y[rng.random(len(u)) < 0.01] = np.nan
    for taps in (30, 100):
        call = partial(st.fir, u, y, taps)
        rows.append([taps, f"{best_time(call, 1)[0]:.2f}", f"{peak_megabytes(call):.0f}"])
    print_table(["taps, 100,000 samples, 1 % of u and y missing", "seconds", "MB"], rows)


def deconvolution():
    rng, rows, decay = np.random.default_rng(0), [], 0.995 ** np.arange(1000)
    band = np.full((1000, 8000), 1e-4, order="F")
    band[0] = 1
    factorisation = best_time(lambda: lapack.dpbtrf(band, lower=1))[0]
    responses = {"lag": decay, "reverberant": decay * rng.normal(size=1000)}
    slow, white = np.cos(np.arange(10_000) / 100), rng.normal(size=10_000)
    for name, u, differences, start in [
        ("lag", white, 0, 0),
        ("lag", slow, 2, 0),
        ("lag", slow, 2, 2000),
        ("reverberant", white, 0, 0),
        ("reverberant", slow, 2, 0),
    ]:
        y = lfilter(responses[name], 1, u)[start : start + 8000]
        y += 0.05 * y.std() * rng.normal(size=len(y))
        call = partial(st.deconvolve, y, responses[name], differences=differences)
        seconds = best_time(call, 2)[0]
        case = name, differences, "cut" if start else "from rest"
        rows.append([*case, f"{seconds:.2f}", f"{seconds / factorisation:.1f}"])
    header = "1,000 taps on 8,000 samples", "differences", "record", "seconds", "factorisations"
    print_table(header, rows)


def main():
    warnings.simplefilter("ignore", st.IdentifiabilityWarning)  # of the empty band
    with threadpool_limits(1):
        for table in (noisy_inputs, long_filters, gaps, deconvolution):
            table()


if __name__ == "__main__":
    main()
