"""Time and memory of ``st.fir`` with 500 taps, beside least squares on the formed matrix."""

import warnings
from functools import partial

import numpy as np
from _common import best_time, peak_megabytes, print_table
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import butter, lfilter, sosfilt, tf2sos
from threadpoolctl import threadpool_limits

import sysid_stls as st

TAPS = 500
TRUTH = 0.99 ** np.arange(TAPS) * np.cos(0.2 * np.arange(TAPS))
INPUTS = {
    "white": tf2sos([1], [1]),
    "pole at 0.9": tf2sos([np.sqrt(1 - 0.9**2)], [1, -0.9]),
    "empty band": butter(10, 0.3, output="sos"),
}


def record(samples, spectrum, input_noise):
    rng = np.random.default_rng(0)
    u = sosfilt(INPUTS[spectrum], rng.normal(size=samples))
    y = lfilter(TRUTH, 1, u) + 0.1 * rng.normal(size=samples)
    return u + input_noise * rng.normal(size=samples), y


def main():
    warnings.simplefilter("ignore", st.IdentifiabilityWarning)  # of the empty band
    u, y = record(100_000, "white", 0)
    matrix = sliding_window_view(u, TAPS)
    with threadpool_limits(1):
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


if __name__ == "__main__":
    main()
