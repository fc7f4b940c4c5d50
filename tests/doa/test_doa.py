import pickle

import numpy as np
import pytest
import scipy.io
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import sysid_stls as st
from sysid_stls.frontends.doa._array import LineArray
from sysid_stls.frontends.doa._off_grid import OffGrid

HALF_WAVE = 0.5 * np.arange(8)


def steering(angles, positions=HALF_WAVE):
    return np.exp(-2j * np.pi * np.outer(positions, np.sin(np.radians(angles))))


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


@pytest.mark.parametrize("unit", [1, 1e-12, 1e12])
@pytest.mark.parametrize(
    "positions", [HALF_WAVE, 0.2 * np.arange(8), [3, 3.4, 4.5, 7.1, 2, 9, 5.2]]
)
def test_exact_data_give_the_exact_answer(positions, unit):
    angles, amplitudes = [-41.3, -9.1, 27.77], unit * np.array([1, 0.1j, -0.5])
    result = st.doa(steering(angles, positions) @ amplitudes, positions=positions)
    assert_allclose(result.angles, angles, atol=1e-7)
    assert_allclose(result.amplitudes, amplitudes, rtol=1e-6)


def test_the_answer_is_the_maximum_likelihood_estimate(rng):
    data = gaussian(rng, 30, 2) @ steering([-9, 1]).T + 0.5 * gaussian(rng, 30, 8)

    def misfit(angles):
        return np.linalg.lstsq(steering(angles), data.T)[1].sum()

    peer = minimize(misfit, [-9, 1], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-12})
    result = st.doa(data)
    assert_allclose(result.angles, peer.x, atol=1e-5)
    assert result.cost == pytest.approx(peer.fun)
    assert_allclose(result.amplitudes.T, np.linalg.lstsq(steering(result.angles), data.T)[0])
    assert result.noise_level == pytest.approx(0.5, rel=0.15)


def test_test_case_4_reaches_the_cramer_rao_bound(rng):
    clean = steering([-9, 1]).sum(axis=1)
    exact = st.doa(clean, sources=2, noise_level=0.1)
    assert np.sqrt(np.mean(exact.stderr**2)) == pytest.approx(0.371, rel=0.02)
    errors = [st.doa(clean + 0.1 * gaussian(rng, 8), sources=2).angles - [-9, 1] for _ in range(60)]
    assert np.sqrt(np.mean(np.square(errors))) < 1.25 * 0.371


def test_standard_errors_hold_at_a_low_snr(rng):
    # The plain bound is a third too small here.
    runs = [
        st.doa(
            gaussian(rng, 1000, 1) * steering([20], HALF_WAVE[:4]).T + 2.5 * gaussian(rng, 1000, 4),
            sources=1,
        )
        for _ in range(60)
    ]
    assert np.std([(run.angles - 20) / run.stderr for run in runs]) == pytest.approx(1, abs=0.2)


def test_coherent_sources_are_counted_and_found(rng):
    signals = gaussian(rng, 100, 1) * [1, 0.8j, -0.6]
    result = st.doa(signals @ steering([-30, 5, 17]).T + 0.3 * gaussian(rng, 100, 8))
    assert (np.abs(result.angles - [-30, 5, 17]) < 4 * result.stderr).all()


@pytest.mark.parametrize("seed", range(6))
def test_random_scenes(seed):
    rng = np.random.default_rng(seed)
    antennas, count = rng.integers(8, 20), [1, 3, 50][seed % 3]
    positions = 0.5 * np.arange(antennas) + rng.uniform(-0.2, 0.2, antennas)
    sines = np.sort(rng.choice(np.arange(-0.8, 0.8, 2 / antennas), 3, replace=False))
    angles = np.degrees(np.arcsin(sines + 0.03))
    signals = rng.uniform(0.3, 1, 3) * np.exp(2j * np.pi * rng.random((count, 3)))
    data = signals @ steering(angles, positions).T + 0.02 * gaussian(rng, count, antennas)
    result = st.doa(data, positions=positions, sources=3, noise_level=0.02)
    assert (np.abs(result.angles - angles) < 4 * result.stderr).all()


@pytest.mark.parametrize("seed", range(4))
def test_side_lobes_of_a_thin_array_do_not_mislead(seed):
    positions, phases = [0, 0.5, 2, 3, 7.3, 11.1, 14], np.random.default_rng(seed).random(3)
    snapshot = steering([-50, -20, 25], positions) @ np.exp(2j * np.pi * phases)
    assert_allclose(st.doa(snapshot, positions=positions, sources=3).angles, [-50, -20, 25])


def test_a_coarse_grid_does_not_limit_the_answer():
    snapshot = steering([-23.4, 11.1], 0.5 * np.arange(32)).sum(axis=1)
    assert_allclose(st.doa(snapshot, grid=np.arange(-60, 61, 20)).angles, [-23.4, 11.1])


def test_without_refinement_the_corrections_leave_the_grid(rng):
    data = steering([20.6])[:, 0] + 0.03 * gaussian(rng, 8)
    result = st.doa(data, sources=1, grid=np.arange(-90, 90, 2), refine=False)
    used = result.grid_powers > 0
    assert result.converged
    assert result.grid_corrections[used].all()
    assert not result.grid_corrections[~used].any()
    moved = (result.grid + result.grid_corrections)[used]
    centroid = np.average(moved, weights=np.sqrt(result.grid_powers[used]))
    assert result.angles[0] == pytest.approx(centroid, abs=0.01)
    assert result.angles[0] == pytest.approx(20.6, abs=0.3)


def test_the_correction_step_is_the_papers_formula(rng):
    sines, data = np.linspace(-0.5, 0.5, 6), gaussian(rng, 8, 2)
    deviations = np.outer([0.1, 0.2, 0.05], np.ones(8))
    model, x = OffGrid(LineArray(HALF_WAVE, deviations), sines, data), gaussian(rng, 6, 2)
    A, phi = np.exp(-2j * np.pi * np.outer(HALF_WAVE, sines)), -2j * np.pi * HALF_WAVE[:, None]
    atoms = [0.2 / np.sqrt(12) * phi * A * column for column in np.eye(6)]
    for factor in (0.1, 0.2j, -0.1j * np.pi * sines):
        atoms += [factor * A * row[:, None] for row in np.eye(8)]
    G = np.array([(atom @ x).ravel().view(float) for atom in atoms]).T
    r = (data - A @ x).ravel().view(float)
    assert model.correct(x).misfit == pytest.approx(
        r @ np.linalg.solve(np.eye(32) + 2 * G @ G.T, r)
    )


def test_an_uncalibrated_array(rng):
    angles = [-35, 4, 28]
    gains = np.exp(0.1 * rng.standard_normal(8) + 0.1j * rng.standard_normal(8))
    places = HALF_WAVE + 0.01 * rng.standard_normal(8)
    data = gaussian(rng, 200, 3) @ steering(angles, places).T * gains + 0.03 * gaussian(rng, 200, 8)
    result = st.doa(data, gain_error=0.1, phase_error=6, position_error=0.01)
    assert (np.abs(result.angles - angles) < 3 * result.stderr).all()
    assert result.stderr.max() < 0.6
    assert result.noise_level == pytest.approx(0.03, rel=0.1)
    assert np.std(np.abs(result.gains / gains)) < 0.01
    assert st.doa(data, sources=3).noise_level > 0.1


def test_aliases_are_announced_and_chosen_by_the_grid():
    snapshot = steering([50], 0.94 * np.arange(6))[:, 0]
    with pytest.warns(st.DataWarning, match="alias.*32.1°"):
        alias = st.doa(snapshot, spacing=0.94).angles
    assert_allclose(np.sin(np.radians(alias)), np.sin(np.radians(50)) - 1 / 0.94)
    with pytest.warns(st.DataWarning, match="alias"):
        assert_allclose(st.doa(snapshot, spacing=0.94, grid=np.arange(30, 70)).angles, 50)


def test_doubtful_results_warn(rng):
    one = steering([10])[:, 0] + 0.05 * gaussian(rng, 20, 8)
    with pytest.warns(st.IdentifiabilityWarning, match="only 1 of the 2"):
        st.doa(one, sources=2)
    with pytest.warns(st.IdentifiabilityWarning, match="No source"):
        assert st.doa(gaussian(rng, 50, 8)).amplitudes.shape == (50, 0)
    with pytest.warns(st.DataWarning, match="endfire"):
        st.doa(steering([88])[:, 0] + 0.1 * gaussian(rng, 8), sources=1)
    with pytest.warns(st.DataWarning, match="is real"):
        st.doa(one.real, sources=2)
    with pytest.warns(st.DataWarning, match="other way round"):
        st.doa(np.tile(steering([10], 0.5 * np.arange(70)).T, (2, 1)), sources=1)
    with pytest.warns(st.ConvergenceWarning, match="max_iter"):
        st.doa(one, sources=1, max_iter=0, tol=0)


def test_a_dead_antenna_and_an_understated_noise_level_warn(rng):
    snapshots = gaussian(rng, 50, 1) @ steering([12]).T + 0.1 * gaussian(rng, 50, 8)
    st.doa(snapshots, sources=1, noise_level=0.1)
    with pytest.warns(st.DataWarning, match="times noise_level"):
        st.doa(snapshots, sources=1, noise_level=0.05)
    with pytest.warns(st.DataWarning, match=r"antennas \[3\] are 0"):
        st.doa(snapshots * (np.arange(8) != 3), sources=1)


def test_the_measured_array_agrees_with_a_beam_scan(public_data):
    frame = scipy.io.loadmat(public_data / "signals" / "ula_powder_x4.mat")[
        "output_samples_frame_1"
    ]
    grid = np.arange(-32, 32, 0.1)
    for data in frame:
        scan = np.linalg.norm(steering(grid, 0.94 * np.arange(4)).conj().T @ data, axis=1)
        with pytest.warns(st.DataWarning, match="alias"):
            result = st.doa(data.T, spacing=0.94, sources=1)
        assert result.angles[0] == pytest.approx(grid[scan.argmax()], abs=0.1)


def test_the_result_prints_pickles_and_plots():
    result = pickle.loads(pickle.dumps(st.doa(steering([-20, 30]) @ [1, 0.5])))
    assert "2 sources seen by 8 antennas" in str(result)
    assert [text.get_text() for text in result.plot(Figure().subplots()).texts] == [
        "-20.0°",
        "30.0°",
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"snapshots": np.ones((2, 2, 2))}, "snapshots × antennas"),
        ({"snapshots": np.ones((8, 1))}, "at least 2 antennas"),
        ({"snapshots": [1j, np.nan]}, "NaN"),
        ({"snapshots": np.zeros(4)}, "all zeros"),
        ({"sources": 6}, "at most 5 from 1 snapshot"),
        ({"snapshots": np.full((99, 4), 1j), "sources": 4}, "at most 3"),
        ({"sources": 0}, "sources is 0"),
        ({"spacing": -1}, "spacing is -1"),
        ({"spacing": 1e6}, "in wavelengths"),
        ({"positions": [0, 1]}, "8 antennas"),
        ({"positions": np.zeros(8)}, "one place"),
        ({"positions": HALF_WAVE, "spacing": 0.4}, "only one"),
        ({"grid": [0, 180]}, "-90 to 90"),
        ({"gain_error": 5}, "such as 0.05"),
        ({"phase_error": [1, 2]}, "phase_error has shape"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(st.InputError, match=message):
        st.doa(**{"snapshots": steering([10])[:, 0]} | change)
