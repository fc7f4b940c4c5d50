"""Process models with two lags and a dead time: misfit, errors and time beside ``curve_fit``."""

import argparse
import time
import warnings

import numpy as np
from _common import print_table
from _processes import INPUTS, by_curve_fit, seeded_test, sensible_start

import sysid_stls as st

NEAR = 1.05  # times the true model's misfit


def timed(call, *arguments, **options):
    began = time.process_time()
    result = call(*arguments, **options)
    return time.process_time() - began, result


def trial(seed):
    """Return the misfits over the true model's, the coverage, whether it warned, and the times."""
    test = seeded_test(seed)
    ours, model = timed(st.process_model, test.u, test.y, 2, dt=test.dt)
    theirs, sensible = timed(by_curve_fit, test, sensible_start(test))
    misfits = np.linalg.norm(test.y - model.simulate(test.u)), by_curve_fit(test, None), sensible
    found = np.r_[model.gain, model.time_constants, model.dead_time]
    errors = np.r_[model.gain_stderr, model.time_constants_stderr, model.dead_time_stderr]
    covered = np.abs(found - test.truth) < 1.96 * errors
    return *np.divide(misfits, test.misfit), *covered, bool(model.warnings), ours, theirs


def percents(marks):
    return [f"{share:.1f}" for share in 100 * np.mean(marks, axis=0)]


def chosen_forms(seeds):
    """Print what happens with the form left open."""
    rows = []
    for test in map(seeded_test, seeds):
        seconds, model = timed(st.process_model, test.u, test.y, dt=test.dt)
        is_near = np.linalg.norm(test.y - model.simulate(test.u)) < NEAR * test.misfit
        peer = timed(by_curve_fit, test, sensible_start(test))[0]
        forms = model.form == "two lags", model.form == "one lag"
        rows.append([is_near, *forms, bool(model.warnings), seconds, peer])
    found = np.array(rows)
    header = ["lags=None: near, %", "two lags, %", "one lag, %", "warned, %", "curve_fit runs"]
    print_table(header, [[*percents(found[:, :4]), f"{found[:, 4].sum() / found[:, 5].sum():.1f}"]])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=30_000)
    args = parser.parse_args()
    warnings.simplefilter("ignore", st.SysidWarning)
    seeds = args.first_seed + np.arange(args.plants)
    trial(0)  # loads what is imported late
    found = np.array([trial(seed) for seed in seeds])
    groups = {name: seeds % 3 == kind for kind, name in enumerate(INPUTS)} | {"all": seeds >= 0}
    header = [f"% within {NEAR}", "process_model", "curve_fit, default start", "sensible start"]
    print_table(
        header, [[name, *percents(found[rows, :3] < NEAR)] for name, rows in groups.items()]
    )
    header = ["95 % intervals cover: gain", "long lag", "short lag", "dead time", "warned, %"]
    print_table(header, [percents(found[:, 3:8])])
    ours, theirs = found[:, 8:].T
    ratios = [f"{ours.sum() / theirs.sum():.1f}", f"{np.median(ours) / np.median(theirs):.1f}"]
    print_table(["time in curve_fit runs: mean", "median"], [ratios])
    chosen_forms(seeds[: args.plants // 4])
    rows = []
    for samples in 1000, 10_000, 100_000:
        tests = [seeded_test(seed, samples) for seed in seeds[:3]]
        seconds = np.mean([timed(st.process_model, t.u, t.y, 2, dt=t.dt)[0] for t in tests])
        rows.append([samples, f"{seconds:.3f}", f"{1e6 * seconds / samples:.0f}"])
    print_table(["samples", "seconds", "µs per sample"], rows)


if __name__ == "__main__":
    main()
