"""Grey boxes from starts in which every parameter is five times too large or too small."""

import argparse
import time
import warnings

import numpy as np
from _common import print_table
from _grey_boxes import BOXES, record

import sysid_stls as st


def trial(box, seed):
    rng = np.random.default_rng(seed)
    u, y, noise = record(box, rng)
    start = {name: value * 5.0 ** rng.choice([-1, 1]) for name, value in box.truth.items()}
    began = time.process_time()
    model = st.grey_box(u, y, box.build, start, dt=box.dt)
    seconds = time.process_time() - began
    misfit = np.linalg.norm(y - model.simulate(u), axis=0) / np.linalg.norm(noise, axis=0)
    found, errors = model.parameters, model.parameters_stderr
    covered = [abs(found[name] - value) < 1.96 * errors[name] for name, value in box.truth.items()]
    return misfit.max() < 1.05, np.mean(covered), bool(model.warnings), seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=25)
    parser.add_argument("--first-seed", type=int, default=2000)
    args, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", st.SysidWarning)
    for name, box in BOXES.items():
        found = np.array([trial(box, args.first_seed + k) for k in range(args.starts)])
        reached, covered, warned, seconds = found.mean(axis=0)
        rows.append(
            [name, *(f"{100 * x:.0f}" for x in (reached, covered, warned)), f"{seconds:.2f}"]
        )
    print_table(["model", "converged, %", "95 % intervals cover", "warned, %", "seconds"], rows)


if __name__ == "__main__":
    main()
