"""Sparse TLS beside scikit-learn's Lasso, and test cases 1 to 3 of Zhu, Leus and Giannakis.

Name the parts to run, of speed, optimal, support, sensing and offsets; by default, all.
"""

import sys
import warnings
from functools import partial

import numpy as np
from _common import ROOT, best_time, print_table
from threadpoolctl import threadpool_limits

import sysid_stls as st

sys.path.append(str(ROOT / "examples" / "papers"))
import _radio
import _sparse_cases as cases

RUNS = 200


def speed():
    try:
        from sklearn.linear_model import Lasso
    except ImportError:
        print("skipped: speed needs scikit-learn\n")
        return
    rng = np.random.default_rng(0)
    A, y = cases.perturbed_problem(rng, 200, np.r_[rng.standard_normal(20), np.zeros(980)])
    rows = []
    for share in (0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4):
        lam = share * 2 * np.abs(A.T @ y).max()
        peer = Lasso(lam / (2 * len(y)), fit_intercept=False, max_iter=100_000)
        with threadpool_limits(1):
            theirs, _ = best_time(partial(peer.fit, A, y), 7)
        lasso, _ = best_time(partial(st.sparse_tls, A, y, lam, method="lasso"), 7)
        ours, result = best_time(partial(st.sparse_tls, A, y, lam), 7)
        ratios = [f"{seconds / theirs:.1f}" for seconds in (lasso, ours)]
        rows.append([share, f"{1e3 * theirs:.1f}", *ratios, result.iterations])
    print("200 x 1,000, 20 coefficients; times as multiples of scikit-learn's at its own tolerance")
    print_table(["lam / largest", "scikit-learn (ms)", "our Lasso", "S-TLS", "iterations"], rows)


def optimal():
    rows = []
    for name, options in (("l1_bound=5", {"l1_bound": 5}), ("lam=0.02", {"lam": 0.02})):
        rng, runs = np.random.default_rng(1), []
        for _ in range(20):
            solve = partial(st.sparse_tls, *cases.case_1(rng), **options)
            seconds, best = best_time(partial(solve, method="global"), 1)
            runs.append(
                [best.converged, solve().cost <= best.cost * (1 + 1e-9), best.nodes, seconds]
            )
        certified, same, nodes, seconds = np.transpose(runs)
        counts = [f"{part.sum():.0f} of 20" for part in (certified, same)]
        rows.append([name, *counts, f"{np.median(nodes):.0f}", f"{np.median(seconds):.2f}"])
    print("Test case 1, 6 x 10, to a gap of 1e-4 of the cost")
    print_table(["problem", "certified", "descent was optimal", "median boxes", "median s"], rows)


def support():
    rng = np.random.default_rng(2)
    ours, lasso = np.mean([cases.case_2_errors(rng) for _ in range(RUNS)], axis=0)
    rows = [
        [f"{lam:.2g}", f"{a[2]:.1f}", f"{b[2]:.1f}", f"{a[0]:.3f}", f"{b[0]:.3f}"]
        for lam, a, b in zip(cases.LAMS, ours, lasso, strict=True)
    ]
    print(
        f"Test case 2, 20 x 40, {RUNS} runs: entries wrongly in or out of the support, in percent"
    )
    print_table(["lam", "S-TLS", "Lasso", "S-TLS l2 error", "Lasso l2 error"], rows)


def linearised_error(psd, floor, law):
    """Return the position error of the linear fit about the truth, which is efficient."""
    offsets = cases.SOURCE - _radio.RECEIVERS
    distances = np.linalg.norm(offsets, axis=1)
    slopes = np.log(law(distances + 1e-6) / law(distances)) / 1e-6 / distances
    received = (psd - floor)[_radio.BASES[:, cases.SOURCE_BAND] > 0].mean(axis=0)
    design = np.column_stack([slopes[:, None] * offsets, np.ones(len(offsets))])
    return np.linalg.norm(np.linalg.lstsq(design, np.log(received / law(distances)))[0][:2])


def sensing():
    rows, nearest = [], np.linalg.norm(_radio.GRID - cases.SOURCE, axis=1).min()
    laws = {"exp(-d / 2)": lambda d: np.exp(-d / 2), "d^-1/2": lambda d: d**-0.5}
    for name, law in laws.items():
        rng, located = np.random.default_rng(4), {"mean over the blocks": [], "last block": []}
        for _ in range(RUNS):
            smoothed, floor = cases.case_3(rng, law)
            for runs, psd in zip(located.values(), (smoothed.mean(0), smoothed[-1]), strict=True):
                ours = cases.is_located(cases.sense(psd, floor, law))
                runs.append([ours, linearised_error(psd, floor, law) < nearest])
        for kind, runs in located.items():
            rows.append([name, kind, *(f"{100 * share:.1f}" for share in np.mean(runs, axis=0))])
    print(f"Test case 3, {RUNS} runs: one source, nearer than any grid point, in percent")
    print_table(["gain", "smoothed periodogram", "sense_spectrum", "fit about the truth"], rows)


def offsets(runs=40, seed=2025):
    """60 × 120 with 3 coefficients and noise of 0.05; how often the missing offset is named."""
    rng, rows, x = np.random.default_rng(seed), [], np.r_[2, -1, 1.5, np.zeros(117)]
    for offset, mean in ((0, 0), (0, 1), (0.5, 0), (20, 0), (20, 1)):
        found = []
        for run in range(runs):
            A = mean + rng.standard_normal((60, 120))
            y = A @ x + offset + 0.05 * rng.standard_normal(60)
            A += 0.05 * rng.standard_normal(A.shape)
            options = {"noise_level": 0.05, "refit": True} if run % 8 else {}  # cross-validation
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                plain = st.sparse_tls(A, y, **options)
            fit = st.sparse_tls(A, y, noise_level=0.05, refit=True, offset=True)
            warned = any("offset=True" in str(warning.message) for warning in caught)
            error = np.linalg.norm(fit.x - x) / np.linalg.norm(x)
            found.append([warned, len(plain.support), len(fit.support), error])
        medians = (f"{value:.2g}" for value in np.median(found, axis=0)[1:])
        rows.append([offset, mean, int(np.sum(found, axis=0)[0]), *medians])
    print(f"An offset in y, {runs} runs, with medians")
    header = ["offset", "mean of A", "warned", "coefficients", "with offset=True", "its error"]
    print_table(header, rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, optimal, support, sensing, offsets)}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"unknown part {unknown.pop()}; choose from {', '.join(parts)}")
    for name in sys.argv[1:] or parts:
        parts[name]()
