"""The default call's static gains on real logs, and its time on a long log and at the limits."""

import contextlib
import io
import warnings
from functools import partial

import numpy as np
import pandas as pd
from _common import best_time, peak_megabytes, print_table, public_data, run_tables
from _daisy import CASES
from scipy.signal import dlsim

import sysid_stls as st

# The gains that fits with a ramp agree on over orders 2 to 5, and TCLab's published one.
RIGHT = {"dryer": 0.94, "heating_system": 22.5, "CD_player_arm": -1.4, "TCLab step": 0.69}


def sippy(u, y, **options):
    from sippy_unipi import system_identification

    with contextlib.redirect_stdout(io.StringIO()):
        return system_identification(y.T, u.T, "N4SID", SS_D_required=True, **options)


def real_log(name):
    if name not in CASES:
        table = pd.read_csv(public_data() / "files" / "tclab_step_pandas.csv")
        return table["Q1"], table["T1"]
    table = np.loadtxt(public_data() / "daisy" / f"{name}.dat")
    table = table[: int(0.7 * len(table))]
    return table[:, CASES[name].inputs], table[:, CASES[name].outputs]


def gains():
    rows = []
    for name, right in RIGHT.items():
        model = st.identify(*real_log(name))
        gain, error = model.static_gain[0, 0], model.static_gain_stderr[0, 0]
        rows.append([name, model.order, f"{gain:.3g} ± {error:.2g}", right, len(model.warnings)])
    print_table(["record", "order", "static gain", "reference", "warnings"], rows)


def long_log():
    if not (path := public_data().parent / "cases" / "logs" / "slow_order.csv").exists():
        print("skipped: the long heater log is absent")
        return
    u, y = np.hsplit(np.loadtxt(path, delimiter=",", skiprows=1), 2)
    ours = best_time(partial(st.identify, u, y))[0]
    theirs = best_time(partial(sippy, u - u.mean(), y - y.mean(), IC="AIC"), 1)[0]
    print(f"8,000 samples of a heater: {ours:.2f} s, {ours / theirs:.2f} times SIPPY's sweep\n")


def record(channels, order):
    rng = np.random.default_rng(5)
    A = np.zeros((order, order))
    for index, angle in enumerate(np.linspace(0.2, 2.9, order // 2)):
        c, s = 0.95 * np.cos(angle), 0.95 * np.sin(angle)
        A[2 * index : 2 * index + 2, 2 * index : 2 * index + 2] = [[c, s], [-s, c]]
    B, C = rng.normal(size=(order, channels)), rng.normal(size=(channels, order))
    u = rng.normal(size=(3000, channels))
    y = dlsim((A, B, C, np.zeros((channels, channels)), 1), u)[1]
    return u, y + 0.05 * y.std(axis=0) * rng.normal(size=y.shape)


def limits():
    rows = []
    for channels, order in (32, 4), (1, 60):
        u, y = record(channels, order)
        seconds, model = best_time(call := partial(st.identify, u, y, order), 1)
        horizon = {"SS_f": max(20, order + 10), "SS_p": max(20, order + 10)}
        theirs = best_time(partial(sippy, u, y, SS_fixed_order=order, **horizon), 1)[0]
        figures = f"{seconds:.1f}", f"{seconds / theirs:.1f}", f"{peak_megabytes(call):.0f}"
        rows.append([f"{channels} × {channels}, order {order}", f"{model.fit.min():.1f}", *figures])
    print_table(["3,000 samples", "least fit", "seconds", "over SIPPY's N4SID", "MB"], rows)


if __name__ == "__main__":
    tables = {"gains": gains, "long": long_log, "limits": limits}
    warnings.simplefilter("ignore")
    run_tables(__doc__, tables)
