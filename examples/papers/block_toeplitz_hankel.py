"""Figure 6.1 and Table 6.1 of Markovsky, Van Huffel and Pintelon (2005).

"Block-Toeplitz/Hankel structured total least squares", SIAM J. Matrix Anal. Appl. The table is
made again with 3 inputs, 2 outputs and odd orders.
"""

import warnings

import control
import numpy as np
import scipy.signal
from _common import new_figure, parse_arguments, progress, save_figure, write_table

import sysid_stls as st

NUMERATOR = 0.151 * np.array([1, 0.9, 0.49, 0.145])
DENOMINATOR = np.array([1, -1.2, 0.81, -0.27])
NOISE = 0.05
PAPER_TABLE = {
    2: (0.1062122, 0.1034344),
    4: (0.0288455, 0.0276010),
    6: (0.0012585, 0.0012433),
    8: (0.0000259, 0.0000229),
}


def parameter_error(system):
    numerator, denominator = scipy.signal.ss2tf(system.A, system.B, system.C, system.D)
    true = np.concatenate([NUMERATOR, DENOMINATOR])
    return np.linalg.norm(np.append(numerator, denominator) - true) / np.linalg.norm(true)


def identification_errors(samples, rng):
    """Return the errors of N4SID, and of STLS started from it, on one noisy record."""
    exact = rng.standard_normal(samples)
    signals = np.array([exact, scipy.signal.lfilter(NUMERATOR, DENOMINATOR, exact)])
    u, y = signals + NOISE * rng.standard_normal(signals.shape)
    with warnings.catch_warnings():
        # Some of these short records give doubtful models, and the averages include them.
        warnings.simplefilter("ignore", st.SysidWarning)
        subspace = st.n4sid(u, y, 3, offset=False).system
        noise = {"input_noise": NOISE, "output_noise": NOISE}
        stls = st.identify(u, y, 3, offset=False, init=subspace, **noise).system
    return parameter_error(subspace), parameter_error(stls)


def figure_6_1(out, runs, lengths):
    rng, rows = np.random.default_rng(61), []
    for samples in progress(lengths, "Figure 6.1"):
        errors = [identification_errors(samples, rng) for _ in range(runs)]
        rows.append([samples, *np.mean(errors, axis=0), *np.median(errors, axis=0)])
    title = f"Figure 6.1: mean relative error of the coefficients, {runs} runs"
    header = ["m", "N4SID", "STLS", "N4SID median", "STLS median"]
    write_table(out, "figure_6_1", header, rows, title=title)
    figure, ax = new_figure()
    ax.plot(lengths, [row[1] for row in rows], "s--", label="N4SID")
    ax.plot(lengths, [row[2] for row in rows], "o-", label="STLS")
    ax.set(xlabel="samples m", ylabel="mean relative error", ylim=(0, None))
    ax.legend()
    save_figure(out, "figure_6_1", figure)


def random_system(inputs, outputs, rng, order=10):
    """Return a stable discrete system, with about half of its poles in complex pairs."""
    A, state = np.zeros((order, order)), 0
    while state < order:
        if state + 1 < order and rng.random() < 1 / 3:
            radius, angle = rng.random(), np.pi * rng.random()
            real, imag = radius * np.cos(angle), radius * np.sin(angle)
            A[state : state + 2, state : state + 2] = [[real, imag], [-imag, real]]
            state += 2
        else:
            A[state, state] = rng.uniform(-1, 1)
            state += 1
    B, C = rng.standard_normal((order, inputs)), rng.standard_normal((outputs, order))
    return control.ss(A, B, C, 0, True)


def reduction_table(out, name, inputs, outputs, orders, runs, paper=None):
    rng, errors = np.random.default_rng(62), []
    for _ in progress(range(runs), name):
        system = random_system(inputs, outputs, rng)
        with warnings.catch_warnings():  # the paper asks for the H2 error alone
            warnings.filterwarnings("ignore", "the static gain is off", st.AccuracyWarning)
            methods = st.balanced_truncation, st.reduce_model
            errors.append([[method(system, r).h2_error for method in methods] for r in orders])
    header = ["order", "balanced", "STLS", "median ratio", "worst ratio"]
    rows = []
    for order, (balanced, stls) in zip(orders, np.transpose(errors, (1, 2, 0)), strict=True):
        ratios = stls / balanced
        rows.append([order, balanced.mean(), stls.mean(), np.median(ratios), ratios.max()])
        rows[-1] += paper[order] if paper else ()
    header += ["paper: balanced", "paper: STLS"] if paper else []
    title = (
        f"Mean relative H2 error: {runs} systems of order 10, inputs {inputs}, outputs {outputs}"
    )
    write_table(out, name, header, rows, title=title)


def main():
    arguments = parse_arguments(__doc__)
    out, quick = arguments.out, arguments.quick
    figure_6_1(out, 20 if quick else 100, range(40, 101, 60 if quick else 10))
    runs = 2 if quick else 100
    reduction_table(out, "table_6_1", 2, 1, list(PAPER_TABLE), runs, PAPER_TABLE)
    reduction_table(out, "table_6_1_odd", 3, 2, [1, 3, 5, 7, 9], runs)


if __name__ == "__main__":
    main()
