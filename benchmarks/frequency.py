"""Fits to frequency responses beside scikit-rf, their error bars, and `empirical_response`.

Times are CPU times on one thread.
"""

import argparse
import time
import warnings

import numpy as np
from _common import peak_megabytes, print_table, public_data
from scipy import signal
from threadpoolctl import threadpool_limits

import sysid_stls as st
from sysid_stls.cli._main import _build_parser
from sysid_stls.cli.commands.bode import read_response_file

# Each file with its orders, and the lowest error that a trial variable projection has reached.
FILES = {
    "ring_slot_measured.s1p": {4: 0.03592},
    "agilent_e5071b.s4p": {30: 0.1107, 53: 0.004778},
    "npl_resonator.txt": {2: 0.002473},
    "eis_battery.csv --frequency-unit Hz --real 1 --imag 2": {8: 0.005335},
    "siglent_dm.csv": {4: 0.08736, 8: 0.03384},
    "ltspice_dm.txt": {4: 1e-13},
    "fditools_stage.csv": {5: 0.1385, 11: 0.0810},
    "fditools_motorbench.csv": {4: 0.06716, 6: 0.03802},
    "waveforms_lowpass.csv": {2: 0.02810},
}
# The outputs, the inputs, the noise, and whether the weights are the noise's inverse variances.
STUDIES = {
    "2 × 2, even noise": (2, 2, "absolute", False),
    "3 × 2, relative noise, weighted": (3, 2, "relative", True),
    "2 × 3, relative noise, not weighted": (2, 3, "relative", False),
}
CIRCLE = 1.73  # root-mean-square errors: the radius that holds 95 % of circular complex noise


def timed(function, *arguments, **options):
    start = time.process_time()
    result = function(*arguments, **options)
    return time.process_time() - start, result


def error(estimate, exact):
    return np.linalg.norm(estimate - exact) / np.linalg.norm(exact)


def peer_fit(f, H, real, pairs, spacing):
    """Return scikit-rf's time and error. It needs a square matrix, which zeros fill up."""
    import skrf
    from skrf.vectorFitting import VectorFitting

    ports = int(np.ceil(np.sqrt(H[0].size)))
    S = np.zeros((len(f), ports**2), complex)
    S[:, : H[0].size] = H.reshape(len(f), -1)
    fit = VectorFitting(skrf.Network(f=f, f_unit="hz", s=S.reshape(-1, ports, ports)))
    seconds, _ = timed(fit.vector_fit, real, pairs, spacing, enforce_dc=False)
    model = [fit.get_model_response(*entry, f) for entry in np.ndindex(ports, ports)]
    return seconds, error(np.transpose(model), S)


def measured_files(args):
    rows, times = [], np.zeros(2)
    for words, orders in FILES.items():
        name, *options = words.split()
        command = ["bode", str(public_data() / "frequency" / name), *options]
        file = read_response_file(_build_parser().parse_args(command))
        known = np.isfinite(file.values).all(axis=(1, 2))
        f, H = file.frequencies[known], file.values[known]
        for order, reachable in orders.items():
            ours, fit = timed(st.fit_frequency_response, f, H, order, common_poles=True)
            odd, pairs = order % 2, order // 2
            starts = [(odd, pairs, "lin"), (odd, pairs, "log"), (order, 0, "log")]
            starts += [(odd + 2, pairs - 1, spacing) for spacing in ("lin", "log")]
            peers = np.array([peer_fit(f, H, *start) for start in starts])
            own, peer = error(fit.response_hat, H), np.nanmin(peers[:, 1])
            times += ours, peers[0, 0]
            ratios = (f"{ratio:.4f}" for ratio in (own / peer, own / reachable))
            rows.append([name, order, f"{own:.4g}", f"{peer:.4g}", *ratios, f"{ours:.2f}"])
    header = ["file", "order", "error", "scikit-rf, best of 5", "ratio", "to best known", "seconds"]
    print_table(header, rows)
    ratio = times[0] / times[1]
    print(f"In all {times[0]:.1f} s: {ratio:.1f} times scikit-rf's time from one start.\n")


def random_plant(rng, f, outputs, inputs, modes=3):
    """Return the upper poles of a minimal plant with resonances and a lag, and its response."""
    natural = 2 * np.pi * 10 ** rng.uniform(0.3, 2.7, modes + 1)
    damping = np.r_[10 ** rng.uniform(-2, -0.5, modes), 1]
    poles = natural * (-damping + 1j * np.sqrt(1 - damping**2))
    s, response = 2j * np.pi * f[:, None, None], 0.1 * rng.normal(size=(outputs, inputs))
    for pole in poles:
        left, right = (
            rng.normal(size=(n, 2)) @ [1, 1j * bool(pole.imag)] for n in (outputs, inputs)
        )
        residue = np.outer(left, right) * pole.real / 2
        response = response + residue / (s - pole) + residue.conj() / (s - pole.conjugate())
    return poles, response


def complex_noise(rng, shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def simulated_responses(args):
    f, rows = np.geomspace(1, 1000, 300), []
    for place, (name, (outputs, inputs, noise, is_weighted)) in enumerate(STUDIES.items()):
        as_good, hits, warned, right = [], [], [], []
        for run in range(args.runs):
            rng = np.random.default_rng([args.seed, place, run])
            poles, exact = random_plant(rng, f, outputs, inputs)
            level = 0.05 * (np.abs(exact) if noise == "relative" else np.ones(exact.shape))
            H = exact + level * complex_noise(rng, exact.shape)
            weights = level**-2 if is_weighted else np.ones(exact.shape)
            fit = st.fit_frequency_response(f, H, 7, weights=weights)
            as_good.append(fit.cost <= np.sum(weights * np.abs(H - exact) ** 2))
            warned.append(bool(fit.warnings))
            for pole in poles:
                k = np.abs(fit.poles - pole).argmin()
                misses = [
                    (fit.natural_frequencies[k] - abs(pole) / 2 / np.pi),
                    fit.damping_ratios[k] + pole.real / abs(pole) if pole.imag else np.nan,
                    abs(fit.poles[k] - pole),
                ]
                errors = fit.natural_frequencies_stderr, fit.damping_ratios_stderr, fit.poles_stderr
                reach = np.array([1.96, 1.96, CIRCLE if pole.imag else 1.96])
                is_inside = np.abs(misses) <= reach * np.array(errors)[:, k]
                hits.append(np.where(np.isnan(misses), np.nan, is_inside))
            if run % 5 == 0:
                right.append(st.fit_frequency_response(f, H, weights=weights).order == 7)
        shares = np.mean(as_good), *np.nanmean(hits, axis=0), np.mean(warned)
        rows.append([name, *(f"{100 * x:.1f} %" for x in shares), f"{sum(right)} of {len(right)}"])
    header = ["as good as the truth", "frequency covered", "damping covered", "pole covered"]
    print_table([f"order 7, {args.runs} runs each", *header, "warned", "order found"], rows)


def lightly_damped(args):
    """Two resonances, driven by white noise, with output noise as a share of the output."""
    samples, rows = 4000, []
    for damping, noise in (0.02, 0.1), (0.005, 0.01), (0.005, 0.1), (0.005, 0.3), (0.001, 0.1):
        poles = np.exp(np.array([0.4, 1.3]) * (-damping + 1j))
        plant = [0, 1, -0.8, 0.5], np.poly([*poles, *poles.conj()]).real
        ours, welch, scores, hits = [], [], [], []
        for run in range(args.runs // 5):
            rng = np.random.default_rng([args.seed, len(rows), run])
            u = rng.normal(size=3 * samples)
            u, y = u[-samples:], signal.lfilter(*plant, u)[-samples:]
            y += noise * y.std() * rng.normal(size=samples)
            estimate = st.empirical_response(u, y)
            exact = signal.freqz(*plant, 2 * np.pi * estimate.frequencies)[1]
            ours.append(error(estimate.response, exact))
            scores.append(np.mean(np.abs(estimate.response - exact) <= CIRCLE * estimate.stderr))
            fit = st.fit_frequency_response(estimate, 4)
            nearest = np.abs(fit.poles - poles[:, None]).argmin(axis=1)
            hits.append(np.abs(fit.poles[nearest] - poles) <= CIRCLE * fit.poles_stderr[nearest])
            # Padding gives Welch's estimate at the same frequencies.
            options = [
                {"nperseg": n, "nfft": samples, "detrend": False}
                for n in samples // 2 ** np.arange(6)
            ]
            ratios = [signal.csd(u, y, **x)[1] / signal.welch(u, **x)[1] for x in options]
            welch.append([error(ratio[1:], exact) for ratio in ratios])
        own, peer = np.mean(ours), np.mean(welch, axis=0).min()
        shares = (f"{100 * x:.1f} %" for x in (own, peer))
        covered = (f"{100 * np.mean(x):.0f} %" for x in (scores, hits))
        rows.append([damping, noise, *shares, f"{own / peer:.2f}", *covered])
    header = ["damping", "noise", "error", "Welch, best segment", "ratio", "response covered"]
    header.append("fitted poles covered")
    print_table(header, rows)


def long_grids(args):
    rows = []
    for count in 1000, 10_000, 100_000:
        rng, f = np.random.default_rng(args.seed), np.geomspace(1, 1000, count)
        _, exact = random_plant(rng, f, 2, 2)
        H = exact + 0.05 * complex_noise(rng, exact.shape)
        u, y = rng.normal(size=(2, 2 * count))
        row = [f"{count:,}"]
        for call in (
            lambda f=f, H=H: st.fit_frequency_response(f, H, 7),
            lambda u=u, y=y: st.empirical_response(u, y),
        ):
            row += [f"{timed(call)[0]:.2f}", f"{peak_megabytes(call):.0f}"]
        rows.append(row)
    print_table(["frequencies", "2 × 2 fit, s", "MB", "empirical_response, s", "MB"], rows)


def main():
    parts = [simulated_responses, lightly_damped, long_grids, measured_files]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50, help="of each simulated study")
    parser.add_argument("--seed", type=int, default=32)
    parser.add_argument("--only", choices=[part.__name__ for part in parts])
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for part in parts:
            if args.only in (None, part.__name__):
                part(args)


if __name__ == "__main__":
    main()
