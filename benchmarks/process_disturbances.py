"""Process models on messy records: noisy inputs, gaps, a random walk and a closed loop."""

import argparse
import warnings

import numpy as np
from _common import print_table
from _processes import two_lags

import sysid_stls as st

TRUTH = np.array([2, 30, 7.4])  # gain, lag and dead time
SAMPLES = 800


def respond(u):
    return two_lags(u, 1, TRUTH[0], TRUTH[1], 1e-6, TRUTH[2], 0)


def steps(rng, hold=20):
    return np.repeat(np.r_[0, rng.normal(size=SAMPLES // hold)], hold)[:SAMPLES]


def noisy_inputs(rng):
    u, noise = steps(rng), rng.normal(size=(2, SAMPLES))
    return u + 0.5 * noise[0], respond(u) + 0.03 * noise[1]


def gaps(rng):
    u = steps(rng)
    y = respond(u) + 0.03 * rng.normal(size=SAMPLES)
    return [np.where(rng.random(SAMPLES) < 0.1, np.nan, signal) for signal in (u, y)]


def random_walk(rng):
    u, noise = steps(rng), 0.03 * rng.normal(size=(2, SAMPLES))
    return u, respond(u) + noise[0] + noise[1].cumsum()


def walk_in_a_step_test(rng):
    u, noise = 5.0 * (np.arange(SAMPLES) >= 200), rng.normal(size=(2, SAMPLES))
    return u, respond(u) + 0.05 * noise[0] + 0.01 * noise[1].cumsum()


def closed_loop(rng):
    """A PI controller follows steps in its set point, against a random walk."""
    target, u, y = steps(rng, 100), np.zeros(SAMPLES), 0.04 * rng.normal(size=SAMPLES).cumsum()
    taps = np.diff(respond(np.r_[0, np.ones(SAMPLES)]))
    for k in range(1, SAMPLES):
        y[k] += taps[k:0:-1] @ u[:k]
        u[k] = target[k] - y[k] + (target[:k] - y[:k]).sum() / 30
    return u, y


PLAIN, MODELLED = {"disturbance": "white"}, {"disturbance": "box-jenkins"}
CASES = [
    (noisy_inputs, PLAIN),
    (noisy_inputs, {"input_noise": 0.5, "output_noise": 0.03}),
    (gaps, PLAIN),
    (random_walk, PLAIN),
    (random_walk, MODELLED),
    (walk_in_a_step_test, PLAIN),
    (closed_loop, PLAIN),
    (closed_loop, MODELLED),
]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=40)
    parser.add_argument("--first-seed", type=int, default=5000)
    args, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", st.SysidWarning)
    for record, options in CASES:
        found = []
        for seed in args.first_seed + np.arange(args.records):
            u, y = record(np.random.default_rng(seed))
            model = st.process_model(u + 40, y + 20, 1, dt=1, **options)
            misses = np.r_[model.gain, model.time_constants, model.dead_time] - TRUTH
            errors = np.r_[model.gain_stderr, model.time_constants_stderr, model.dead_time_stderr]
            found.append(
                [*(misses / TRUTH) ** 2, np.mean(abs(misses) < 1.96 * errors), bool(model.warnings)]
            )
        means = np.mean(found, axis=0)
        cells = [f"{100 * x:.1f}" for x in (*np.sqrt(means[:3]), *means[3:])]
        stated = options.get("disturbance", "input_noise")
        rows.append([record.__name__.replace("_", " "), stated, *cells])
    header = [
        "record",
        "option",
        "RMS error, %: gain",
        "lag",
        "dead time",
        "covered, %",
        "warned, %",
    ]
    print_table(header, rows)


if __name__ == "__main__":
    main()
