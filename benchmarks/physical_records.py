"""Process models and grey boxes on public records, against published or refitted parameters."""

import json
import warnings

import numpy as np
import pandas as pd
from _common import print_table, public_data

import sysid_stls as st

STEP_TEST = {"disturbance": "white", "robust": False}


def step_tests(folder):
    first = pd.read_csv(folder / "files" / "tclab_step_pandas.csv")
    second = pd.read_csv(folder / "physical" / "tclab_kantor_lab2.csv")
    for title, log, lags, dead_time, reference in [
        ("heater step, one lag", first, 1, True, [0.68666, 146.04, 19.338]),
        ("heater step, two lags", first, 2, False, [0.695374, 141.410, 19.6887]),
        ("second heater step, one lag", second, 1, True, [0.61208, 167.02, 23.509]),
    ]:
        model = st.process_model(
            log.Q1, log.T1, lags, time=log.Time, dead_time=dead_time, input_at_rest=0, **STEP_TEST
        )
        yield title, [model.gain, *model.time_constants, model.dead_time][:3], reference, model


def two_heaters(H, S, Ua, Ub, Uc, Ta):
    """The states are each heater's and each sensor's rise above the ambient temperature."""
    own, cross, sensed = -(Ua + Ub + Uc) / H, Ub / H, Uc / H
    A = [
        [own, sensed, cross, 0],
        [Uc / S, -Uc / S, 0, 0],
        [cross, 0, own, sensed],
        [0, 0, Uc / S, -Uc / S],
    ]
    B = [[0.04 / H, 0], [0, 0], [0, 0], [0, 0]]
    return A, B, [[0, 1, 0, 0], [0, 0, 0, 1]], [[0, Ta], [0, Ta]]


def one_heater(H, S, Ua, Uc):
    return [[-(Ua + Uc) / H, Uc / H], [Uc / S, -Uc / S]], [0.04 / H, 0], [0, 1], 0


def house(Ro, Ri, Cw, Ci):
    A = [[-(1 / Ro + 1 / Ri) / Cw, 1 / (Ri * Cw)], [1 / (Ri * Ci), -1 / (Ri * Ci)]]
    return A, [[1 / (Ro * Cw), 0], [0, 1 / Ci]], [0, 1], 0


def drivetrain(kS, kV, kA):
    return -kV / kA, [1 / kA, -kS / kA], 1, 0


def drivetrain_runs(folder):
    log = json.loads((folder / "physical" / "wpilib_drivetrain.json").read_text())
    for rows in (np.array(log[name]) for name in log if name.endswith("ward")):
        volts, speed = rows[:, 1:3].mean(axis=1), rows[:, 5:7].mean(axis=1)
        speed *= log["unitsPerRotation"]
        moving = np.abs(speed) > 0.1
        yield np.c_[volts, np.sign(volts)][moving], speed[moving], rows[moving, 0]


def grey_boxes(folder):
    """Every start is five times too large or too small, in turn."""

    def fitted(u, y, build, reference, **options):
        start = {name: x * 5.0 ** (-1) ** k for k, (name, x) in enumerate(reference.items())}
        model = st.grey_box(u, y, build, start, offset=False, **options)
        return list(model.parameters.values()), list(reference.values()), model

    log = pd.read_csv(folder / "physical" / "tclab_kantor_lab2.csv").assign(one=1.0)
    reference = {"H": 6.927, "S": 1.618, "Ua": 0.04676, "Ub": 0.02634, "Uc": 0.04304, "Ta": 23.607}
    options = {"time": log.Time, "initial_state": "zero", "output_noise": 1}
    u, y = log[["Q1", "one"]], log[["T1", "T2"]]
    yield "two heaters", *fitted(u, y, two_heaters, reference, **options)
    log = pd.read_csv(folder / "physical" / "armadillo.csv")[:-1]
    reference = {"Ro": 0.015463, "Ri": 0.003041, "Cw": 179.3, "Ci": 28.13}
    options = {"time": log.Time / 86400, "initial_state": [np.nan, log.T_int[0]]}
    yield "house", *fitted(log[["T_ext", "P_hea"]], log.T_int, house, reference, **options)
    u, y, time = map(list, zip(*drivetrain_runs(folder), strict=True))
    first = [speed[0] for speed in y]
    reference = {"kS": 0.680, "kV": 1.993, "kA": 0.483}
    yield "drivetrain", *fitted(u, y, drivetrain, reference, time=time, initial_state=first)


def main():
    folder, rows = public_data(), []
    warnings.simplefilter("ignore", st.SysidWarning)
    for title, found, reference, model in [*step_tests(folder), *grey_boxes(folder)]:
        worst = 100 * np.abs(np.divide(found, reference) - 1).max()
        values, fit = " ".join(f"{x:.5g}" for x in found), " ".join(f"{x:.2f}" for x in model.fit)
        rows.append([title, values, f"{worst:.3f}", fit, len(model.warnings)])
    print_table(["record", "parameters", "worst difference, %", "fit, %", "warnings"], rows)
    log = pd.read_csv(folder / "physical" / "tclab_kantor_lab2.csv")
    start = {"H": 7, "S": 1.5, "Ua": 0.05, "Uc": 0.05}
    model = st.grey_box(log.Q1, log.T1, one_heater, start, time=log.Time, input_at_rest=0)
    print("One heater alone:", *model.warnings)


if __name__ == "__main__":
    main()
