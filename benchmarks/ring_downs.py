"""Damped modes on ordinary records: false alarms, hits, friction, bands and measured ring-downs.

Run all parts, or name some: python benchmarks/ring_downs.py false_alarms hits --runs 200
"""

import argparse
import warnings
from collections import Counter

import numpy as np
import scipy.io
from _common import print_table, public_data

import sysid_stls as st

DOUBTS = {"hit": "Modes describe one free decay", "not physical": "modes are physical"}


def fit(y, *order, **options):
    """Return the result, and which of the `DOUBTS` it warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = st.damped_modes(y, *order, **options)
    said = " ".join(str(warning.message) for warning in caught)
    return result, [name for name, words in DOUBTS.items() if words in said]


def ring_down(rng, frequencies, rates, samples, channels=1):
    """Return a real sum of modes with random amplitudes and phases, of unit peak."""
    shape = (len(frequencies), channels)
    weights = rng.uniform(0.3, 1, shape) * np.exp(2j * np.pi * rng.random(shape))
    y = (np.exp(np.arange(samples)[:, None] * (2j * np.pi * frequencies - rates)) @ weights).real
    return y / np.abs(y).max()


def noisy(rng, y):
    """Add white noise of 0.1 % to 5 % of a unit peak."""
    return y + 10 ** rng.uniform(-3, -1.3) * rng.standard_normal(y.shape)


def clean_record(rng, kind):
    """Return a sum of modes in white noise, and its order."""
    samples, modes = int(rng.integers(200, 1000)), int(rng.integers(1, 5))
    frequencies = np.exp(rng.uniform(np.log(5 / samples), np.log(0.45), modes))
    rates = np.minimum(rng.uniform(0.5, 12, modes) / samples, frequencies)
    if kind == "beating pair":  # one to five half-power bandwidths apart
        rates = np.full(2, rng.uniform(1, 6) / samples)
        frequencies = rng.uniform(0.03, 0.3) + rates * [0, rng.uniform(1, 5) / np.pi]
    if kind == "with a pure decay":
        frequencies[0] = 0
    y = ring_down(rng, frequencies, rates, samples, 3 if kind == "3 channels" else 1)
    y = noisy(rng, y)
    if kind == "with a gap":
        y[(start := rng.integers(20, samples // 2)) : start + samples // 5] = np.nan
    return y, int((1 + (frequencies > 0)).sum())


def false_alarms(runs, rng):
    rows = []
    for kind in ("1 to 4 cosines", "beating pair", "with a pure decay", "3 channels", "with a gap"):
        counts = Counter()
        for _ in range(runs):
            y, order = clean_record(rng, kind)
            counts.update(fit(y)[1])
            counts.update(f"{name}, order given" for name in fit(y, order)[1])
        names = [name + end for name in DOUBTS for end in ("", ", order given")]
        rows.append([kind, *(counts[name] for name in names)])
    print_table([f"clean records that warn, of {runs}", *names], rows)


def hits(runs, rng):
    rows = []
    for label, left in (
        ("wait before the hit", 0),
        ("second hit, 5 % left", 0.05),
        ("second hit, 50 % left", 0.5),
    ):
        warned, before, after = 0, [], []
        for _ in range(runs):
            start = int(rng.integers(300, 600) if left else rng.integers(10, 400))
            frequencies, rate = rng.uniform([0.02, 0.1], [0.08, 0.3]), -np.log(left or 0.1) / 450
            y = np.zeros((start + 600, 1))
            y[start:] = ring_down(rng, frequencies, rate, 600)
            y += bool(left) * ring_down(rng, frequencies, rate, len(y))
            y += 0.01 * rng.standard_normal(y.shape)
            whole, doubts = fit(y, 4)
            warned += "hit" in doubts
            for errors, result in ((before, whole), (after, fit(y, 4, hits="all")[0])):
                errors.append(100 * np.abs(result.decay_rates / rate - 1).max())
        rows.append([label, warned, *(f"{np.median(errors):.2g}" for errors in (before, after))])
    print_table([f"{runs} records", "warned", "median error of decay, %", 'with hits="all"'], rows)


def friction(runs, rng):
    """One degree of freedom, with dry friction and a frequency that falls with the amplitude."""
    t, found = np.arange(600), []
    for _ in range(runs // 2):
        dry = rng.uniform(0.02, 0.2)
        size = np.maximum((1 + dry) * np.exp(-rng.uniform(1.5, 4) * t / len(t)) - dry, 0)
        phase = np.cumsum(rng.uniform(0.2, 0.8) * (1 - rng.uniform(0, 0.02) * size**2))
        result, doubts = fit(
            size * np.cos(phase) + 10 ** rng.uniform(-3, -1.7) * rng.standard_normal(len(t))
        )
        found.append(
            [len(result.labels), len(result.physical.labels) == 1, "not physical" in doubts]
        )
    modes, single, warned = np.transpose(found)
    header = [
        "pendulums",
        "modes fitted",
        "with one physical mode",
        "with several fitted",
        "warned",
    ]
    print_table(
        header,
        [
            [
                len(found),
                f"{modes.min()} to {modes.max()}",
                single.sum(),
                (modes > 1).sum(),
                warned.sum(),
            ]
        ],
    )


def band(runs, rng):
    """One mode in the band, among six that are up to ten times as strong."""
    scores, single = [], 0
    for _ in range(runs):
        others = np.r_[rng.uniform(0.01, 0.08, 2), rng.uniform(0.14, 0.45, 4)]
        frequency, rate = rng.uniform(0.1, 0.12), rng.uniform(1e-3, 3e-3)
        y = ring_down(rng, others, 2e-3, 3000) + 0.05 * ring_down(rng, np.r_[frequency], rate, 3000)
        result, _ = fit(y + 0.002 * rng.standard_normal(y.shape), band=(0.09, 0.13))
        single += result.order == 2
        own = result.energy_shares.argmax()
        scores.append((result.decay_rates[own] - rate) / result.decay_rates_stderr[own])
    covered = f"{100 * (np.abs(scores) < 1.96).mean():.0f}"
    header = ["records with a band", "with one mode", "95 % intervals of decay cover, %"]
    print_table(header, [[runs, single, covered]])


def measured(runs, rng):
    taps = st.read_record(public_data() / "files" / "labview_impact.lvm").select("m_1")
    beam = scipy.io.loadmat(
        public_data() / "signals" / "ringdown_steel_beam.mat", simplify_cells=True
    )
    rows = []
    for label, y, options in (
        ("LabVIEW impact test", taps, {"dt": 0.000977, "band": (10, 60)}),
        ("steel beam", beam["Fe"]["Out"]["Acc"].T, {"dt": 1 / 2048, "band": (2, 200)}),
    ):
        result, _ = fit(y, hits="all", **options)
        physical = result.physical
        strong = physical.energy_shares > 0.01
        pairs = zip(physical.frequencies[strong], physical.decay_rates[strong], strict=True)
        listed = ", ".join(f"{frequency:.2f} ({rate:.3g})" for frequency, rate in pairs)
        rows.append([label, result.hits.tolist(), len(result.labels), len(strong), listed])
    print_table(["record", "hits", "modes", "physical", "above 1 % of the energy: Hz (1/s)"], rows)


PARTS = {part.__name__: part for part in (false_alarms, hits, friction, band, measured)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--seed", type=int, default=2024)
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"no part is called {unknown.pop()}; choose among {', '.join(PARTS)}")
    for name in args.parts or PARTS:
        PARTS[name](args.runs, np.random.default_rng(args.seed))
