"""Time and memory of identification, in yardsticks: banded Cholesky factorisations of Γ."""

import warnings
from functools import partial

import numpy as np
from _common import best_time, peak_megabytes, print_table, run_tables, yardstick
from _plants import random_system
from threadpoolctl import threadpool_limits

import sysid_stls as st
from sysid_stls.core.kernel._cost import KernelCost
from sysid_stls.core.kernel._starts import unstructured_starts
from sysid_stls.core.kernel._structured_matrix import LaggedSignal, StructuredMatrix
from sysid_stls.linalg._recursion import simulate
from sysid_stls.optimize._levenberg_marquardt import levenberg_marquardt

PLANTS = 15
NOISE = 0.05
NOISY = {"input_noise": NOISE, "output_noise": NOISE}


def record(channels, order, samples, seed=0, input_noise=NOISE):
    """Return u and y of unit variance, with noise."""
    rng = np.random.default_rng(seed)
    system = random_system(rng, order, channels, channels, "fast")
    u = rng.normal(size=(samples, channels))
    y = simulate(*system, u)
    y = y / y.std(axis=0) + NOISE * rng.normal(size=y.shape)
    return u + input_noise * rng.normal(size=u.shape), y


def whole_calls():
    rows = []
    for channels, order, samples in (1, 3, 1_000_000), (2, 8, 100_000):
        runs = []
        for seed in range(PLANTS):
            u, y = record(channels, order, samples, seed)
            call = partial(st.identify, u, y, order, **NOISY)
            seconds, result = best_time(call, 2)
            ratio = seconds / yardstick(channels, order, samples)
            runs.append([seconds, ratio, peak_megabytes(call), result.cost / y.size])
        seconds, ratios, megabytes, costs = np.transpose(runs)
        rows.append([f"{channels}×{channels}, order {order}, {samples:,}"])
        rows[-1] += [f"{np.median(seconds):.2f}"]
        rows[-1] += [f"{ratio:.1f}" for ratio in np.percentile(ratios, [0, 50, 100])]
        rows[-1] += [f"{megabytes.max():.0f}", f"{costs.min():.3f} to {costs.max():.3f}"]
    header = ["whole call", "median seconds", "least yardsticks", "median", "most", "most MB"]
    print_table([*header, "cost / (T · outputs)"], rows)


def one_iteration(objective, point):
    """Evaluate the cost and its gradient, form JᵀJ, and take the step."""
    evaluation = objective.evaluate(point)
    local = evaluation.linearise(exact=False)
    return local.move(local.full_step), evaluation.error


def iterations():
    rows = []
    for channels, order, samples in (
        (1, 3, 100_000),
        (1, 10, 100_000),
        (2, 8, 20_000),
        (4, 12, 5000),
    ):
        u, y = record(channels, order, samples)
        result = st.identify(u, y, order, **NOISY)
        problem = result._estimate.problem
        signal = LaggedSignal(np.hstack([u, y]), np.ones((1, 2 * channels)), order // channels + 1)
        kernel_cost = KernelCost([StructuredMatrix((signal,))])
        start = unstructured_starts(kernel_cost, channels)[0]
        kernel = levenberg_marquardt(kernel_cost, start, tol=1e-4, max_iter=5)[0].point
        forms = (
            (problem.objective, problem.scaling.from_user(result._estimate.model)),
            (kernel_cost, kernel),
        )
        rounds = []
        for _ in range(9):  # in turns, since a machine's speed drifts
            with threadpool_limits(1):
                times = [best_time(partial(one_iteration, *form), 5)[0] for form in forms]
            rounds.append(np.divide(times, yardstick(channels, order, samples)))
        rows.append([f"{channels}×{channels}, order {order}, {samples:,}"])
        rows[-1] += [f"{ratio:.1f}" for ratio in np.median(rounds, axis=0)]
    print_table(["yardsticks per iteration", "identify (state space)", "stls (kernel)"], rows)


def scaling():
    rows = []
    for missing in "none", "outputs", "inputs":
        for samples in 10**4, 10**5, 10**6, 10**7:
            u, y = record(1, 3, samples, input_noise=0)
            if missing != "none":
                gaps = np.random.default_rng(1).random(samples) < 0.1
                (u if missing == "inputs" else y)[gaps] = np.nan
            call, repeats = partial(st.identify, u, y, 3), 1 + (samples < 10**7)
            megabytes, seconds = peak_megabytes(call), best_time(call, repeats)[0]
            with threadpool_limits(1):
                single = best_time(call, repeats)[0]
            rows.append([missing, f"{samples:,}", f"{seconds:.2f}", f"{single:.2f}"])
            rows[-1].append(f"{megabytes:.0f}")
    print_table(["10 % missing", "samples", "seconds", "with one BLAS thread", "MB"], rows)


if __name__ == "__main__":
    tables = {"calls": whole_calls, "iterations": iterations, "scaling": scaling}
    warnings.simplefilter("ignore", st.IdentifiabilityWarning)  # some plants have a spare state
    run_tables(__doc__, tables)
