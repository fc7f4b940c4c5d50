"""Fits on the ten DaISy sets, at given and at chosen orders, beside SIPPY and nfoursid."""

import contextlib
import io
import warnings
from functools import partial
from types import SimpleNamespace

import numpy as np
from _common import best_time, print_table, run_tables
from _daisy import CASES, parts, simulation_fit

import sysid_stls as st


def horizon_of(name):
    return 4 if name == "powerplant" else 20


def nfoursid(name, u, y, order):
    import pandas as pd
    from nfoursid.nfoursid import NFourSID

    table = pd.DataFrame(np.hstack([u, y])).add_prefix("w")
    inputs, outputs = list(table)[: u.shape[1]], list(table)[u.shape[1] :]
    peer = NFourSID(table, outputs, inputs, num_block_rows=horizon_of(name))
    peer.subspace_identification()
    model = peer.system_identification(rank=order)[0]
    return SimpleNamespace(A=model.a, B=model.b, C=model.c, D=model.d)


def sippy(name, u, y, method, **options):
    from sippy_unipi import system_identification

    horizon = horizon_of(name)
    with contextlib.redirect_stdout(io.StringIO()):
        return system_identification(
            y.T, u.T, method, SS_f=horizon, SS_p=horizon, SS_D_required=True, **options
        )


def shown(fit):
    return f"{fit:.1f}" if fit > -1e4 else "diverges"


def given_order():
    rows, fits, seconds = [], [], np.zeros(2)
    for name, case in CASES.items():
        (u, y), unseen = parts(name)
        calls = [
            lambda u=u, y=y, n=case.order: st.identify(u, y, n, offset=False),
            lambda u=u, y=y, n=case.order, s=name: sippy(s, u, y, "PARSIM-K", SS_fixed_order=n),
        ]
        times, (ours, theirs) = zip(*(best_time(call, 2) for call in calls), strict=True)
        seconds += times
        four = [simulation_fit(m, *part) for m in (ours, theirs) for part in ((u, y), unseen)]
        fits.append([*four[:2], case.best_peer, *four[2:]])
        rows.append([name, case.order, *(f"{fit:.1f}" for fit in fits[-1])])
        rows[-1] += [f"{time:.2f}" for time in times]
    rows.append(["mean", "", *(f"{fit:.1f}" for fit in np.mean(fits, axis=0))])
    rows[-1] += [f"{time / len(CASES):.2f}" for time in seconds]
    header = ["set", "order", "estimation", "validation", "best peer, estimation"]
    header += ["PARSIM-K estimation", "PARSIM-K validation", "our seconds", "its seconds"]
    print_table(header, rows)
    print(f"least lead over the best peer: {min(fit[0] - fit[2] for fit in fits):.1f}")
    print(f"our time over PARSIM-K's: {seconds[0] / seconds[1]:.2f}\n")


def chosen_order():
    """The default call, beside SIPPY's sweep of orders by AIC. Each gets a level on new data."""
    rows, fits, seconds = [], [], np.zeros(2)
    for name in CASES:
        (u, y), unseen = parts(name)
        calls = partial(st.identify, u, y), partial(sippy, name, u, y, "N4SID", IC="AIC")
        times, models = zip(*(best_time(call, 2) for call in calls), strict=True)
        seconds += times
        fits.append([simulation_fit(model, *unseen, free_level=True) for model in models])
        pairs = zip(fits[-1], models, strict=True)
        rows.append([name, *(f"{shown(fit)} ({len(model.A)})" for fit, model in pairs)])
        rows[-1] += [f"{time:.2f}" for time in times]
    rows.append(["median", *map(shown, np.median(fits, axis=0)), "", ""])
    header = ["validation fit (order)", "ours", "SIPPY N4SID with AIC"]
    print_table([*header, "our seconds", "its seconds"], rows)
    print(f"our time over SIPPY's: {seconds[0] / seconds[1]:.2f}\n")


def subspace():
    rows, seconds = [], np.zeros(3)
    for name, case in CASES.items():
        (u, y), unseen = parts(name)
        calls = [
            partial(st.identify, u, y, case.order, offset=False),
            partial(st.n4sid, u, y, case.order, horizon=horizon_of(name), offset=False),
            partial(nfoursid, name, u, y, case.order),
        ]
        times, (ours, start, theirs) = zip(*(best_time(call, 2) for call in calls), strict=True)
        seconds += times
        rows.append([name])
        for model in ours, start.system, theirs:
            fits = (shown(simulation_fit(model, *part)) for part in ((u, y), unseen))
            rows[-1].append(" / ".join(fits))
    rows.append(["time over nfoursid's", *(f"{ratio:.2f}" for ratio in seconds / seconds[2])])
    print_table(["estimation / validation", "st.identify", "st.n4sid", "nfoursid"], rows)


if __name__ == "__main__":
    tables = {"given": given_order, "subspace": subspace, "chosen": chosen_order}
    warnings.simplefilter("ignore")
    run_tables(__doc__, tables)
