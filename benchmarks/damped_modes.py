"""Damped modes: accuracy, speed beside hlsvdpropy, error bars, and growth with the length.

Run all parts, or name some: python benchmarks/damped_modes.py nist mrs
"""

import argparse
import warnings

import numpy as np
import scipy.io
from _common import best_time, peak_megabytes, print_table, public_data
from scipy.integrate import odeint
from threadpoolctl import threadpool_limits

import sysid_stls as st


def nist():
    rows = []
    for name, order, dt, offset, certified, rates in (
        ("Lanczos3", 3, 0.05, False, 1.6117193594e-8, [0.95498101505, 2.9515951832, 4.9863565084]),
        ("MGH17", 2, 10, True, 5.4648946975e-5, [0.012867534640, 0.022122699662]),
    ):
        y = np.loadtxt(public_data() / "regression" / f"{name}.dat", skiprows=60)[:, 0]
        fit = st.damped_modes(y, order, dt=dt, offset=offset)
        errors = abs(fit.cost / certified - 1), np.abs(fit.decay_rates / rates - 1).max()
        rows.append([name, f"{fit.cost:.10e}", *(f"{error:.0e}" for error in errors)])
    print_table(["NIST", "sum of squares", "its relative error", "worst rate's"], rows)


def mrs():
    try:
        import hlsvdpropy
    except ImportError as error:
        print(f"skipped: hlsvdpropy cannot be imported ({error}); install the extra 'peers'")
        return
    y, rows = np.load(public_data() / "signals" / "mrs_fid.npy"), []
    for order in (10, 20):
        ours, fit = best_time(lambda n=order: st.damped_modes(y, n))
        with threadpool_limits(1):
            theirs, found = best_time(lambda n=order: hlsvdpropy.hlsvd(y, n, 0.256))
        _, _, frequencies, lifetimes, amplitudes, degrees = map(np.asarray, found)
        modes = np.exp(
            0.256 * np.arange(len(y))[:, None] * (1 / lifetimes + 2j * np.pi * frequencies)
        )
        residual = y - modes @ (amplitudes * np.exp(1j * np.radians(degrees)))
        shares = fit.relative_residual, np.linalg.norm(residual) / np.linalg.norm(y)
        times = f"{ours:.3f}", f"{theirs:.3f}", f"{ours / theirs:.2f}"
        rows.append([order, *(f"{share:.4f}" for share in shares), *times])
    print_table(["poles", "residual", "HLSVD's", "seconds", "HLSVD's", "ratio"], rows)


def beam():
    file = scipy.io.loadmat(
        public_data() / "signals" / "ringdown_steel_beam.mat", simplify_cells=True
    )
    y, rows = file["Fe"]["Out"]["Acc"].T, []
    for label, order, options in (
        ("from 0.1 s", 6, {"hits": [205]}),
        ("from the hit, 2 to 200 Hz", None, {"hits": "first", "band": (2, 200)}),
    ):
        fit = _fit_and_doubts(y, order, dt=1 / 2048, offset=True, **options)[0]
        modes = zip(fit.physical.frequencies, fit.physical.energy_shares, strict=True)
        rows.append([label, fit.order, ", ".join(f"{f:.2f} ({share:.1%})" for f, share in modes)])
    print_table(["steel beam", "poles", "physical modes in Hz (energy)"], rows)


def slow_modes():
    rng, rows = np.random.default_rng(0), []
    for label, samples, upper in (
        ("3 cosines", 5000, np.exp(-1e-4 + 2j * np.pi * np.array([0.01, 0.02, 0.035]))),
        ("4 cosines", 5000, np.exp(-1e-4 + 2j * np.pi * np.array([0.005, 0.012, 0.02, 0.035]))),
        ("3 real poles", 5000, np.array([0.999, 0.995, 0.99])),
        ("6 cosines", 20_000, np.exp(-1e-4 + 2j * np.pi * 0.005 * np.arange(1, 7))),
    ):
        poles = np.concatenate([upper, upper[upper.imag > 0].conj()])
        y = (upper ** np.arange(samples)[:, None]).real.sum(axis=1) + rng.normal(0, 0.1, samples)
        at_truth = st.damped_modes(y, init=poles, max_iter=0).cost
        rows.append(
            [label, samples, f"{at_truth:.4f}", f"{st.damped_modes(y, len(poles)).cost:.4f}"]
        )
    print_table(["signal", "samples", "cost at the true poles", "fitted"], rows)


def error_bars(runs=1000):
    """Compare with the Cramér-Rao bound, which is found here by differences."""
    t, noise = np.arange(200), 0.2
    truth = np.array([[0.1, 0.13], [0.01, 0.02], [1.0, 1.5], [0.3, -1.0]])

    def signal(parameters):
        f, d, a, p = parameters.reshape(4, -1, 1)
        return (a * np.exp(-d * t) * np.cos(2 * np.pi * f * t + p)).sum(axis=0)

    jacobian = np.array([signal(truth.ravel() + 1e-20j * e).imag / 1e-20 for e in np.eye(8)])
    bounds = noise * np.sqrt(np.linalg.inv(jacobian @ jacobian.T).diagonal()).reshape(4, 2)
    names, rng = ["frequencies", "decay_rates", "amplitudes", "phases"], np.random.default_rng(1)
    fits = [st.damped_modes(signal(truth) + rng.normal(0, noise, len(t)), 4) for _ in range(runs)]
    rows = []
    for name, true, bound in zip(names, truth, bounds, strict=True):
        errors = np.array([getattr(fit, name) for fit in fits]) - true
        stated = np.array([getattr(fit, f"{name}_stderr") for fit in fits])
        ratios = np.sqrt((errors**2).mean(axis=0)) / bound
        covered = 100 * (np.abs(errors) < 1.96 * stated).mean(axis=0)
        rows.append([name, *(f"{r:.3f}" for r in ratios), *(f"{c:.1f}" for c in covered)])
    print_table([f"{runs} runs", "error / bound", "second mode", "covered, %", "second mode"], rows)


def pure_noise(runs=100):
    rng, rows = np.random.default_rng(2), []
    for label, draw in (
        ("real, 30", lambda: rng.normal(size=30)),
        ("real, 500", lambda: rng.normal(size=500)),
        ("complex, 200", lambda: rng.normal(size=200) + 1j * rng.normal(size=200)),
        ("real, 200 × 3", lambda: rng.normal(size=(200, 3))),
    ):
        rows.append([label, sum(st.damped_modes(draw()).order > 0 for _ in range(runs))])
    print_table(["white noise, samples", f"runs of {runs} with a mode"], rows)


def growth():
    rng, rows = np.random.default_rng(3), []
    for samples in (10_000, 100_000, 1_000_000):
        t, noise = np.arange(samples), rng.normal(0, 0.5, samples)
        y = noise.copy()
        for k in range(1, 11):
            y += np.exp(-0.3 * k * t / samples) * np.cos(2 * np.pi * 0.0041 * k**1.5 * t + k)
        seconds, fit = best_time(lambda y=y: st.damped_modes(y, 20), repeats=1)
        peak = peak_megabytes(lambda y=y: st.damped_modes(y, 20))
        excess = f"{fit.cost - noise @ noise:.1f}"
        choosing, chosen = best_time(lambda y=y: st.damped_modes(y), repeats=1)
        rows.append([f"{samples:,}", f"{seconds:.2f}", f"{peak:.0f}", excess])
        rows[-1] += [chosen.order, f"{choosing:.2f}"]
    header = ["samples, 10 cosines", "seconds", "peak MB", "cost minus the truth's"]
    print_table([*header, "chosen order", "seconds, choosing it"], rows)


def _fit_and_doubts(y, *order, **options):
    """Return the fit, and whether it warned of a hit and of modes that are not physical."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = st.damped_modes(y, *order, **options)
    said = " ".join(str(warning.message) for warning in caught)
    return fit, "one free decay" in said, "are physical" in said


def _ring_down(rng, modes, samples, *, close=False):
    """Random linear modes; if `close`, two are one to three half-power bandwidths apart."""
    rates, t = rng.uniform(2, 8, modes) / samples, np.arange(samples)[:, None]
    speeds = rng.uniform(0.1, 2.5, modes)
    if close:
        speeds[1] = speeds[0] + rng.uniform(1, 3) * rates[:2].sum()
    waves = np.exp(-rates * t) * np.cos(speeds * t + rng.uniform(0, 7, modes))
    return waves @ rng.uniform(0.3, 1, modes), rates


def false_alarms(runs=50):
    rng, rows = np.random.default_rng(4), []
    for label, modes, noise, close, options in (
        ("1 mode", 1, 0.05, False, {}),
        ("4 modes", 4, 0.01, False, {}),
        ("3 modes, two of them close", 3, 0.01, True, {}),
        ("3 modes, a band", 3, 0.01, False, {"band": (0.1, 0.2)}),
    ):
        signals = (_ring_down(rng, modes, 600, close=close)[0] for _ in range(runs))
        found = [_fit_and_doubts(y + rng.normal(0, noise, 600), **options)[1:] for y in signals]
        rows.append([label, *np.sum(found, axis=0)])
    print_table([f"linear decays, {runs} runs", "warned of a hit", "of modes not physical"], rows)


def hits(runs=50):
    rng, rows = np.random.default_rng(5), []
    for label in ("a wait before the hit", "a second hit"):
        found = []
        for _ in range(runs):
            (decay, (rate,)), start = _ring_down(rng, 1, 1000), rng.integers(200, 700)
            y = rng.uniform(0.5, 1) * np.r_[np.zeros(start), decay[:-start]]
            y += decay * (label == "a second hit") + rng.normal(0, 0.01, 1000)
            plain, warned, _ = _fit_and_doubts(y, 2)
            fit = _fit_and_doubts(y, 2, hits="all")[0]
            found.append([warned, *(abs(f.decay_rates[0] / rate - 1) for f in (plain, fit))])
        errors = (f"{100 * error:.1f}" for error in np.median(found, axis=0)[1:])
        rows.append([label, int(np.sum(found, axis=0)[0]), *errors])
    print_table([f"{runs} runs", "warned", "median error of the decay, %", "hits='all'"], rows)


def pendulums(runs=20):
    """Swings of 0.3 to 1.2 rad, with viscous damping, air drag and dry friction."""
    rng, found = np.random.default_rng(26), []

    def motion(x, _, viscous, drag, dry):
        friction = viscous * x[1] + drag * x[1] * abs(x[1]) + dry * np.tanh(50 * x[1])
        return [x[1], -10 * np.sin(x[0]) - friction]

    for _ in range(runs):
        losses = tuple(rng.uniform(0, [0.08, 0.05, 0.01]))
        y = odeint(motion, [rng.uniform(0.3, 1.2), 0], 0.1 * np.arange(500), losses)[:, 0]
        fit, _, warned = _fit_and_doubts(y + rng.normal(0, 1e-3, 500), dt=0.1)
        found.append([warned, len(fit.physical.labels) == 1, len(fit.labels)])
    warned, single, modes = np.transpose(found)
    header = ["pendulums", "warned", "one physical mode", "modes in the fit"]
    print_table(header, [[runs, warned.sum(), single.sum(), f"{modes.min()} to {modes.max()}"]])


def two_hits():
    record = st.read_record(public_data() / "files" / "labview_impact.lvm")
    y, rows = np.ravel(record.select("m_1")), []
    for choice in (None, "first", "all"):
        fit, warned, _ = _fit_and_doubts(y, 12, dt=0.000977, offset=True, hits=choice)
        mode = np.abs(fit.physical.frequencies - 21.147).argmin()
        rows.append([choice, warned, f"{fit.physical.decay_rates[mode]:.3f}"])
    print_table(["a measured record, hits", "warned of a hit", "decay rate at 21.1 Hz"], rows)


SIMULATED = (slow_modes, error_bars, pure_noise, false_alarms, hits, pendulums, growth)
PARTS = {part.__name__: part for part in (*SIMULATED, nist, mrs, beam, two_hits)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    chosen = parser.parse_args().parts or list(PARTS)
    if unknown := set(chosen) - set(PARTS):
        parser.error(f"no part is called {unknown.pop()}; choose among {', '.join(PARTS)}")
    warnings.simplefilter("ignore", st.IdentifiabilityWarning)
    warnings.filterwarnings("ignore", "y is too short", st.DataWarning)
    for name in chosen:
        PARTS[name]()
