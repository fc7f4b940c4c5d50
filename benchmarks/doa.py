"""Direction finding beside the Cramér-Rao bound, grid Lasso, doa_py and a measured array."""

import sys
import time
import warnings

import numpy as np
import scipy.io
from _common import ROOT, print_table, public_data
from threadpoolctl import threadpool_limits

import sysid_stls as st

sys.path.append(str(ROOT / "examples" / "papers"))
import _sparse_cases as cases

CARRIER = 3e8  # doa_py then has a wavelength of 1


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def one_snapshot(runs=500):
    rng = np.random.default_rng(0)
    found = [cases.direction_estimates(cases.case_4(rng), 0.1, 2)[0] for _ in range(runs)]
    bound = cases.cramer_rao(cases.ANGLES, np.ones((2, 1)), 0.1)
    errors = {name: rms([run[name] - cases.ANGLES for run in found]) for name in found[0]}
    print(f"Test case 4, {runs} runs; the Cramer-Rao bound is {bound:.3f} degrees")
    rows = [[name, f"{error:.3f}", f"{error / bound:.2f}"] for name, error in errors.items()]
    print_table(["method", "RMS error (degrees)", "over the bound"], rows)


def peers():
    from doa_py import algorithm
    from doa_py.arrays import UniformLinearArray

    array, grid = UniformLinearArray(cases.ANTENNAS, 0.5), np.arange(-90, 90, 0.05)

    def peaks(method):
        def estimate(data):
            spectrum = method(data, 2, array, CARRIER, grid).ravel()
            return cases.peak_angles(grid, spectrum, 2, interpolate=False)

        return estimate

    return {
        "st.doa": lambda data: st.doa(data.T, sources=2).angles,
        "MUSIC": peaks(algorithm.music),
        "smoothed MUSIC": peaks(algorithm.smoothed_music),
        "ESPRIT": lambda data: np.sort(algorithm.esprit(data, 2, array, CARRIER)),
    }


def many_snapshots(runs=100, snapshots=200):
    try:
        methods = peers()
    except ImportError:
        print("skipped: the comparison needs doa_py\n")
        return
    rng, rows, seconds = np.random.default_rng(1), [], dict.fromkeys(methods, 0.0)
    for kind, snr in [(kind, snr) for kind in ("independent", "coherent") for snr in (-5, 0, 10)]:
        noise, bounds, errors = 10 ** (-snr / 20), [], {name: [] for name in methods}
        for _ in range(runs):
            signals = cases.complex_noise(rng, 2, snapshots)
            if kind == "coherent":
                signals[1] = signals[0] * np.exp(2j * np.pi * rng.random())
            data = cases.steering(cases.ANGLES) @ signals
            data += noise * cases.complex_noise(rng, *data.shape)
            bounds.append(cases.cramer_rao(cases.ANGLES, signals, noise))
            for name, method in methods.items():
                start = time.process_time()
                errors[name].append(method(data) - cases.ANGLES)
                seconds[name] += time.process_time() - start
        rows.append([kind, snr, *(f"{rms(part):.3f}" for part in (bounds, *errors.values()))])
    rows.append(["time", "", "", *(f"{s / seconds['MUSIC']:.2f}" for s in seconds.values())])
    print(f"The same array and angles, {snapshots} snapshots, {runs} runs: RMS error in degrees")
    print_table(["sources", "SNR (dB)", "bound", *methods], rows)


def measured_array():
    frames = scipy.io.loadmat(public_data() / "signals" / "ula_powder_x4.mat")
    grid = np.arange(-32, 32, 0.01)
    beams = np.exp(2j * np.pi * 0.94 * np.outer(np.sin(np.radians(grid)), np.arange(4)))
    rows = []
    for array in range(6):
        parts = [frames[f"output_samples_frame_{frame}"][array] for frame in range(1, 21)]
        parts.append(np.hstack(parts))
        scan = np.array([grid[np.linalg.norm(beams @ part, axis=1).argmax()] for part in parts])
        ours = np.array([st.doa(part.T, spacing=0.94, sources=1).angles[0] for part in parts])
        rows.append([array, f"{ours[-1]:.2f}", f"{scan[-1]:.2f}", f"{abs(ours - scan).max():.3f}"])
    print("ula_powder_x4.mat, in degrees: all 20 frames together, and the worst single frame")
    print_table(["array", "st.doa", "beam scan", "largest difference"], rows)


def ring(runs=60, seed=2024):
    """Two sources at least 30° apart round a ring of 8 antennas, with 8 snapshots at 20 dB."""
    rng, turns = np.random.default_rng(seed), 2 * np.pi * np.arange(8) / 8
    positions, rows = 0.6 * np.c_[np.cos(turns), np.sin(turns)], []
    doubts = {"covariance": "like a covariance", "alias": "cannot tell", "elevation": "plane"}
    for kind in ("clean", "covariance as snapshots", "30° above the plane"):
        scores, warned = [], dict.fromkeys(doubts, 0)
        for _ in range(runs if kind == "clean" else runs // 3):
            azimuths = np.radians(rng.uniform(0, 360) + np.array([0, rng.uniform(30, 180)]))
            waves = np.exp(1j * azimuths) * (np.cos(np.radians(30)) if "plane" in kind else 1)
            steering = np.exp(-2j * np.pi * positions @ [waves.real, waves.imag])
            signals, noise = (rng.standard_normal((8, 2 * n)).view(complex) for n in (2, 8))
            data = signals @ steering.T + 0.1 * noise
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                result = st.doa(
                    np.cov(data.T) if "snapshots" in kind else data, positions=positions
                )
            for name, words in doubts.items():
                warned[name] += any(words in str(warning.message) for warning in caught)
            errors = np.angle(np.exp(1j * np.radians(result.angles))[:, None] / waves, deg=True)
            scores.append(np.abs(errors / result.stderr[:, None]).min(axis=0, initial=1e9))
        ratio = f"{rms(scores):.2f}" if kind == "clean" else ""
        rows.append([kind, len(scores), *warned.values(), ratio])
    print("A ring of 8 antennas: runs that warn, and the RMS error of the azimuth over stderr")
    print_table(["data", "runs", *doubts, "error / stderr"], rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        ring()
    with threadpool_limits(1), cases.doubtful_runs_counted():
        one_snapshot()
        many_snapshots()
        measured_array()
