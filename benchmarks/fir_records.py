"""``st.fir`` and ``st.deconvolve`` on poor inputs, baselines and cut records, and false alarms."""

import argparse
import warnings

import numpy as np
from _common import print_table
from scipy.signal import butter, lfilter, windows

import sysid_stls as st

PLANT = lfilter([0, 1, 0.5], [1, -1.5, 0.7], np.eye(50)[0])
INPUTS = {"white": ([1], [1]), "pole at 0.9": ([1], [1, -0.9]), "low-pass": butter(4, 0.3)}
BLUR, LAG = windows.gaussian(61, 7), 0.9 ** np.arange(60)
RESPONSES = {"same": BLUR / BLUR.sum(), "causal": LAG / LAG.sum()}
TIME, INTERIOR = np.arange(600), slice(100, 500)


def noted(function, *arguments, **options):
    """Return the result, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*arguments, **options)
    return result, " ".join(str(warning.message) for warning in caught)


def percent(marks):
    return f"{100 * np.mean(marks):.1f}"


def fir_run(rng, spectrum, noise):
    u = lfilter(*INPUTS[spectrum], rng.normal(size=700))
    u, y = u[200:], lfilter(PLANT, 1, u)[200:]
    y += noise * y.std() * rng.normal(size=500)
    (plain, doubt), (smooth, other) = (
        noted(st.fir, u, y, 50, regularization=prior) for prior in (None, "auto")
    )
    errors = [np.linalg.norm(fit.taps - PLANT) / np.linalg.norm(PLANT) for fit in (plain, smooth)]
    covered = np.mean(np.abs(smooth.taps - PLANT) < 1.96 * smooth.stderr)
    return *errors, "mostly noise" in doubt, bool(other), covered


def taps(rng, runs):
    rows = []
    for spectrum, noise in [("white", 0.1), ("white", 1), ("pole at 0.9", 0.1), ("low-pass", 0.1)]:
        plain, smooth, *marks = np.transpose([fir_run(rng, spectrum, noise) for _ in range(runs)])
        errors = (f"{np.median(error):.3g}" for error in (plain, smooth))
        rows.append([spectrum, noise, *errors, *map(percent, marks)])
    header = "input, noise, error, with prior, % warned, % warned with prior, % covered with prior"
    print_table(header.split(", "), rows)


def measured(rng, u, mode):
    h = RESPONSES[mode]
    y = lfilter(h, 1, u) if mode == "causal" else np.convolve(u, h, mode)
    return y + 0.01 * rng.normal(size=len(y))


def edge_run(rng, mode, differences):
    """Return the interior error of each spoilt record over that of the clean one."""

    def error(y, u, part=INTERIOR, **options):
        fit = noted(
            st.deconvolve, y, RESPONSES[mode], mode=mode, differences=differences, **options
        )
        return np.std((fit[0].u - u)[part])

    peak = np.exp(-(((TIME - rng.uniform(200, 400)) / 20) ** 2))
    y, periods = measured(rng, peak, mode), rng.uniform([30, 12], [50, 20])
    running = np.sin(np.arange(1000)[:, None] / periods).sum(axis=1) * windows.tukey(1000, 0.2)
    long = measured(rng, running, mode)
    cut, clean, whole = slice(200, 800), error(y, peak), error(long, running, slice(300, 700))
    return (
        error(y + 1, peak) / clean,
        error(y + 1, peak, offset=True) / clean,
        error(long[cut], running[cut]) / whole,
    )


def edges(rng, runs):
    rows = []
    for mode, differences in [("same", 0), ("same", 2), ("causal", 1), ("causal", 2)]:
        ratios = np.transpose([edge_run(rng, mode, differences) for _ in range(runs)])
        rows.append([mode, differences, *(f"{np.median(r):.2f}, {r.max():.2f}" for r in ratios)])
    print("Interior error over that of the clean record: median, and worst.")
    print_table(["mode", "differences", "baseline", "baseline, offset=True", "cut record"], rows)


def false_alarms(rng, runs):
    """On inputs that are zero outside the record, with every mode and penalty."""
    rows = []
    for offset in (False, True):
        marks = []
        for _ in range(runs):
            mode, differences = rng.choice(list(RESPONSES)), int(rng.integers(3))
            u = rng.normal(size=300)
            for _ in range(differences):
                u = np.cumsum(u) / 10
            if rng.random() < 0.5:
                u = np.exp(-(((TIME[:300] - rng.uniform(80, 220)) / 20) ** 2))
            options = {"mode": mode, "differences": differences, "offset": offset}
            y = measured(rng, u, mode) + offset
            result, doubt = noted(st.deconvolve, y, RESPONSES[mode], **options)
            marks.append([bool(result.unknown_edges), "offset" in doubt])
        rows.append([offset, *map(percent, np.transpose(marks))])
    print_table(["offset", "% with an edge given up", "% warned of an offset"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200, help="a tenth as many for the edges")
    runs = parser.parse_args().runs
    taps(np.random.default_rng(3000), runs)
    edges(np.random.default_rng(4000), max(runs // 10, 1))
    false_alarms(np.random.default_rng(5000), runs)


if __name__ == "__main__":
    main()
