"""Tables I to IV of Markovsky, Van Huffel and Kukush (2004), and the cost's growth with m.

"On the computation of the multivariate structured total least squares estimator". The paper
counts flops; we give the CPU time of a whole call. Every method starts from the TLS estimate.
"""

import time
import tracemalloc

import numpy as np
import scipy.linalg
from _common import new_figure, parse_arguments, progress, save_figure, write_table

import sysid_stls as st

METHODS = {"NM": "nelder-mead", "QN": "bfgs", "LM": "lm", "MVK": "mvk"}
WITHOUT_SIMPLEX = ("QN", "LM", "MVK")
FREQUENCY = 0.5  # in radians per sample, of Table I's signal


def toeplitz(signal, columns):
    return scipy.linalg.toeplitz(signal[columns - 1 :], signal[columns - 1 :: -1])


def one_cosine(rng, m):
    """Return A, B, the structure and the true X for a Toeplitz [A b] with n = 2."""
    data = toeplitz(np.cos(FREQUENCY * np.arange(m + 2)) + rng.normal(0, 0.015, m + 2), 3)
    return data[:, :2], data[:, 2:], [st.Toeplitz(3)], np.array([[-1], [2 * np.cos(FREQUENCY)]])


def deconvolution(rng, m, n, d, noise):
    """Return the same for a Toeplitz A of white noise, and an unstructured B."""
    signal, X = rng.normal(size=m + n - 1), rng.uniform(size=(n, d))
    B = toeplitz(signal, n) @ X + rng.normal(0, noise, (m, d))
    A = toeplitz(signal + rng.normal(0, noise, len(signal)), n)
    return A, B, [st.Toeplitz(n), st.Unstructured(d)], X


def timed(A, B, structure, label, x0, tol):
    start = time.process_time()
    fit = st.stls(A, B, structure, method=METHODS[label], x0=x0, tol=tol)
    return fit, 1000 * (time.process_time() - start)


def one_run(problem, labels):
    """Return the errors in percent, how far the methods' costs differ, and their times."""
    A, B, structure, X = problem
    tls = st.tls(A, B).X
    fits, times = zip(*(timed(A, B, structure, label, tls, 1e-6) for label in labels), strict=True)
    estimates = [np.linalg.lstsq(A, B)[0], tls, fits[-1].X]
    errors = [100 * np.linalg.norm(estimate - X) / np.linalg.norm(X) for estimate in estimates]
    costs = [fit.cost for fit in fits]
    return [*errors, np.ptp(costs) / min(costs), *times]


def table_row(size, draw, labels, runs, rivals_runs):
    """Average over runs. MVK makes them all, and the other methods the first `rivals_runs`."""
    rng = np.random.default_rng(size)
    full = np.array([one_run(draw(rng, size), labels) for _ in range(rivals_runs)])
    rest = [one_run(draw(rng, size), ["MVK"])[:3] for _ in range(runs - rivals_runs)]
    errors = np.mean([*full[:, :3], *rest], axis=0)
    return [size, *errors, full[:, 3].max(), *full[:, 4:].mean(axis=0)]


# Each table's variable, its values in full and in quick runs, its problems and its methods.
TABLES = {
    "table_1": ("m", [20, 40, 60, 80, 100], [20, 100], one_cosine, tuple(METHODS)),
    "table_2": (
        "n",
        [2, 4, 8, 16, 32],
        [2, 16],
        lambda rng, n: deconvolution(rng, 100, n, 1, 0.05),
        WITHOUT_SIMPLEX,
    ),
    "table_3": (
        "d",
        [1, 2, 4, 6],
        [1, 6],
        lambda rng, d: deconvolution(rng, 40, 2, d, 0.02),
        WITHOUT_SIMPLEX,
    ),
}


def comparison(out, name, quick):
    variable, sizes, quick_sizes, draw, labels = TABLES[name]
    runs, rivals_runs = (15, 1) if quick else (100, 100)
    sizes = progress(quick_sizes if quick else sizes, name)
    rows = [table_row(size, draw, labels, runs, rivals_runs) for size in sizes]
    header = [variable, "LS", "TLS", "STLS", "cost spread", *(f"{label} ms" for label in labels)]
    title = f"{name}: mean relative error in percent and mean time, {runs} runs"
    write_table(out, name, header, rows, title=title)

    figure, (left, right) = new_figure(1, 2)
    columns = np.transpose(rows)
    for ax, shown, ylabel in (
        (left, [1, 2, 3], "relative error (%)"),
        # Backwards, so that a method keeps its colour where the first is left out.
        (right, reversed(range(5, len(header))), "time (ms)"),
    ):
        for index in shown:
            ax.plot(columns[0], columns[index], "o-", label=header[index].split()[0])
        ax.set(xlabel=variable, ylabel=ylabel, xticks=columns[0])
        if ax is left and columns[shown].max() > 10 * columns[shown].min():
            ax.set_yscale("log")
        else:
            ax.set_ylim(0, 1.1 * ax.get_ylim()[1])
        ax.legend()
    save_figure(out, name, figure)


def benchmark(out):
    """Table IV: the geometric sequence nearest to p, whose ratio is a root of H in (18)."""
    p = np.arange(6.0, 0, -1)
    data, gram = np.polynomial.Polynomial(p), np.polynomial.Polynomial([1, 0] * 5 + [1])
    H = data.deriv() * gram - gram.deriv() / 2 * data
    start = st.tls(p[1:], p[:-1]).X
    rows = []
    for label in METHODS:
        fit, milliseconds = timed(p[1:], p[:-1], [st.Toeplitz(2)], label, start, 1e-15)
        beta = 1 / fit.X[0]
        rows.append([label, beta, abs(H(beta)), fit.cost, fit.iterations, milliseconds])
    header = ["method", "beta", "abs(H)", "cost", "iterations", "ms"]
    write_table(out, "table_4", header, rows, title="table_4: the benchmark of section 6.2")


def growth(out, quick):
    """Measure MVK's time and memory for each row of the data."""
    rows = []
    for m in progress([2000, 20_000] if quick else [1000, 10_000, 100_000, 1_000_000], "growth"):
        A, B, structure, _ = deconvolution(np.random.default_rng(m), m, 2, 2, 0.02)
        start = np.linalg.lstsq(A, B)[0]
        fit, milliseconds = timed(A, B, structure, "MVK", start, 1e-8)
        tracemalloc.start()
        timed(A, B, structure, "MVK", start, 1e-8)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows.append([m, fit.iterations, milliseconds, 1000 * milliseconds / m, peak / m])
    header = ["m", "iterations", "ms", "microseconds per row", "bytes per row"]
    write_table(out, "growth", header, rows, title="MVK with n = d = 2, as m grows")


if __name__ == "__main__":
    arguments = parse_arguments(__doc__)
    one_run(one_cosine(np.random.default_rng(0), 20), METHODS)  # so that no timing includes imports
    for table in TABLES:
        comparison(arguments.out, table, arguments.quick)
    benchmark(arguments.out)
    growth(arguments.out, arguments.quick)
