"""Disturbance models: errors against the Cramér-Rao bound, coverage, real data and speed."""

import argparse
import contextlib
import io
import time
import warnings
from functools import partial
from unittest import mock

import numpy as np
from _common import peak_megabytes, print_table, public_data
from _daisy import CASES, parts
from _logs import log
from _loops import PLANTS
from daisy import sippy
from scipy.signal import dlsim

import sysid_stls as st
from sysid_stls.frontends.identification import _identify

FIRST_SEED = 5000
TESTS = "find_feedback", "shows_disturbance"


def form_of(plant):
    return "innovations" if plant.d == plant.f else "box-jenkins"


def timed(function, *args, **options):
    start = time.process_time()
    return function(*args, **options), time.process_time() - start


def accuracy(runs):
    """The RMS error of the frequency response, with the order left open."""
    rows = []
    for name, plant in PLANTS.items():
        records = [plant.record(FIRST_SEED + run) for run in range(runs or 20)]
        bound, warned = plant.bound(), 0
        rows.append([name, f"{100 * bound:.2f}"])
        for disturbance in form_of(plant), None:
            models = [st.identify(u, y, disturbance=disturbance) for u, y in records]
            error = np.sqrt(np.mean([plant.error(model) ** 2 for model in models]))
            rows[-1].append(f"{error / bound:.2f}")
            warned += sum(bool(model.warnings) for model in models)
        rows[-1].append(f"{warned} of {2 * len(records)}")
    print_table(["plant", "bound, %", "with the option", "with no option", "warn"], rows)


def coverage(runs):
    """The share of 95 % intervals that hold the truth, at the true order of the plant."""
    rows, frequencies = [], np.geomspace(0.003, 0.4, 8)
    for name, plant in PLANTS.items():
        truth, hits = plant.response(2 * np.pi * frequencies), []
        for run in range(runs or 100):
            model = st.identify(*plant.record(FIRST_SEED + run), 2, disturbance=form_of(plant))
            values, *stderr = (np.ravel(part) for part in model.frequency_response(frequencies)[1:])
            errors = np.abs(values) - np.abs(truth), np.angle(values / truth)
            gain = (model.static_gain - sum(plant.b) / sum(plant.f)) / model.static_gain_stderr
            ratios = [gain, *np.divide(errors, stderr)]
            hits.append([np.mean(np.abs(ratio) < 1.96) for ratio in ratios])
        rows.append([name, *(f"{100 * share:.1f}" for share in np.mean(hits, axis=0))])
    print_table(["plant", "static gain", "Bode gain", "Bode phase"], rows)


def choice(runs):
    """How often the default call takes a needless disturbance model, and what its tests cost."""
    seeds, rows = range(7000, 7000 + (runs or 40)), []
    groups = {
        kind: (log(s, messy=kind == "messy")[:2] for s in seeds) for kind in ("clean", "messy")
    }
    groups = {f"{kind} logs": records for kind, records in groups.items()}
    for name, records in (groups | {"DaISy": (parts(name)[0] for name in CASES)}).items():
        spent = []

        def watched(test, *args, spent=spent):
            result, seconds = timed(test, *args)
            spent.append(seconds)
            return result

        tests = {n: partial(watched, getattr(_identify, n)) for n in TESTS}
        with mock.patch.multiple(_identify, **tests):
            models, seconds = zip(*(timed(st.identify, *record) for record in records), strict=True)
        taken = sum(model.disturbance not in ("white", "drift") for model in models)
        rows.append([name, f"{taken} of {len(models)}", f"{100 * sum(spent) / sum(seconds):.1f} %"])
    print_table(["open loop", "take a disturbance model", "the tests' share of the time"], rows)


def furnace(_):
    table = np.loadtxt(public_data() / "signals" / "gas-furnace.csv", delimiter=",")
    u, y = (table - table.mean(axis=0)).T
    model = st.transfer_function(u, y, 2, 1, delay=3, disturbance="box-jenkins", nc=0, nd=2)
    print(model, f"static gain {model.static_gain.item():.3f}\n", sep="\n")


def peer_prediction(model, u, y):
    A, B, C, D, K = model.A, model.B, model.C, model.D, model.K
    predictor = A - K @ C, np.hstack([B - K @ D, K]), C, np.hstack([D, 0 * C @ K]), 1
    with np.errstate(all="ignore"):
        return dlsim(predictor, np.hstack([u, y]))[1]


def prediction(_):
    """One-step fits on the last 30 % of each DaISy set, with the predictor run from the start."""
    rows = []
    for name, case in CASES.items():
        known, unseen = parts(name)
        u, y = map(np.vstack, zip(known, unseen, strict=True))
        model = st.identify(*known, disturbance="innovations")
        peers = [sippy(name, *known, m, SS_fixed_order=case.order) for m in ("N4SID", "PARSIM-K")]
        curves = [model.predict(u, y).values, *(peer_prediction(peer, u, y) for peer in peers)]
        errors = [np.linalg.norm((y - curve)[len(known[1]) :]) for curve in curves]
        fits = 100 * (1 - np.array(errors) / np.linalg.norm(unseen[1] - unseen[1].mean(axis=0)))
        rows.append([name, model.order, f"{fits[0]:.1f}", f"{np.nanmax(fits[1:]):.1f}"])
    print_table(["set", "our order", "innovations model", "SIPPY, the better of two"], rows)


def speed(runs):
    """A Box-Jenkins fit of the true degrees, beside SIPPY's."""
    from sippy_unipi import system_identification

    plant, rows = PLANTS["ARMA"], []
    st.transfer_function(*plant.record(0, 300), 1, 2, delay=1, disturbance="box-jenkins")  # imports
    for run in range(runs or 1):
        u, y = plant.record(FIRST_SEED + run, 20_000)
        given = {"disturbance": "box-jenkins", "nc": 1, "nd": 2, "offset": False}
        fits = {
            "identify": timed(st.identify, u, y, 2, feedthrough=False, **given),
            "transfer_function": timed(st.transfer_function, u, y, 1, 2, delay=1, **given),
        }
        with contextlib.redirect_stdout(io.StringIO()):
            peer, seconds = timed(system_identification, y, u, "BJ", BJ_orders=[2, 1, 2, 2, 0])
        peer.system = peer.G
        for name, (model, own) in (fits | {"SIPPY": (peer, seconds)}).items():
            rows.append(
                [name, f"{100 * plant.error(model):.3f}", f"{own:.2f}", f"{seconds / own:.0f}"]
            )
    print_table(["20,000 samples", "error, %", "seconds", "times faster than SIPPY"], rows)


def length(_):
    rows = []
    for samples in 10**4, 10**5, 10**6:
        u, y = PLANTS["PI loop"].record(FIRST_SEED, samples)

        def fit(u=u, y=y):
            return st.identify(u, y, 2, disturbance="box-jenkins")

        rows.append([f"{samples:,}", f"{timed(fit)[1]:.1f}", f"{peak_megabytes(fit):.0f}"])
    print_table(["samples of the PI loop", "seconds", "MB"], rows)


if __name__ == "__main__":
    tables = {
        f.__name__: f for f in (accuracy, coverage, length, choice, furnace, prediction, speed)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=tables, nargs="+", help="run some of the tables")
    parser.add_argument("--runs", type=int, help="records of each simulated plant")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in args.only or tables:
        tables[name](args.runs)
