"""``st.transfer_function`` against a plain output-error fit, ``st.stls`` and the truth."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares
from scipy.signal import freqz, lfilter

import sysid_stls as st
from tests.core.dense import hankel

NUM, DEN = np.array([1, 0.5]), np.array([1, -1.5, 0.7])
THIRD_ORDER = 0.151 * np.array([1, 0.9, 0.49, 0.145]), [1, -1.2, 0.81, -0.27]


def record(rng, num=NUM, den=DEN, samples=300, input_noise=0.0, output_noise=0.1):
    """Return signals that do not start at rest."""
    u = rng.normal(size=samples + 20)
    y = lfilter(num, den, u)[20:] + output_noise * rng.normal(size=samples)
    return u[20:] + input_noise * rng.normal(size=samples), y


@pytest.mark.parametrize(
    ("num", "den", "delay"),
    [(NUM, DEN, 0), ([2], DEN, 5), ([1, 2, -1, 0.5], [1, -0.8], 1), (NUM, [1], 2), ([2], [1], 0)],
)
def test_noise_free_data_give_any_orders_and_delay_exactly(num, den, delay, rng):
    delayed = np.r_[np.zeros(delay), num]
    u, y = record(rng, delayed, den, output_noise=0)
    result = st.transfer_function(u, y, len(num) - 1, len(den) - 1, delay=delay, dt=0.1)
    assert result.converged
    assert_allclose(np.r_[result.num, result.den], np.r_[delayed, den], atol=1e-9)
    assert_allclose(result.system(np.exp(0.3j)), freqz(delayed, den, [0.3])[1][0], rtol=1e-8)
    assert result.system.dt == 0.1


def test_an_exact_input_gives_the_output_error_estimate(rng):
    u, y = record(rng)
    result = st.transfer_function(u, y, 1, 2)

    def residual(p):
        return lfilter(p[:2], np.r_[1, p[2:4]], u, zi=p[4:])[0] - y

    peer = least_squares(residual, np.r_[NUM, DEN[1:], 0, 0], xtol=1e-14, ftol=1e-14)
    variance = 2 * peer.cost / (300 - 6)
    stderr = np.sqrt(variance * np.linalg.inv(peer.jac.T @ peer.jac).diagonal())
    assert_allclose(np.r_[result.num, result.den[1:]], peer.x[:4], atol=1e-7)
    assert_allclose(np.r_[result.num_stderr, result.den_stderr[1:]], stderr[:4], rtol=0.02)
    assert_allclose(result.output_noise, np.sqrt(variance))
    assert_allclose(result.y_hat, y + peer.fun, atol=1e-6)
    assert (result.den[0], result.den_stderr[0]) == (1, 0)


@pytest.mark.parametrize("gaps", [False, True])
def test_a_noisy_input_gives_the_structured_solution(gaps, rng):
    u, y = record(rng, input_noise=0.2)
    if gaps:
        u[40] = y[::7] = np.nan
    options = {"input_noise": 0.2, "output_noise": 0.1, "scale_covariance": False}
    result = st.transfer_function(u, y, 1, 2, **options)
    data = np.hstack([hankel(u[1:], 2), hankel(y, 3)])
    structure, weights = [st.Hankel(2), st.Hankel(3)], [25, 25, 100, 100, 100]
    dense = st.stls(data[:, :4], data[:, 4], structure, weights=weights, scale_covariance=False)
    assert_allclose(np.r_[result.num[::-1], -result.den[:0:-1]], dense.X, atol=1e-7)
    assert_allclose(
        np.r_[result.num_stderr[::-1], result.den_stderr[:0:-1]], dense.stderr, rtol=1e-4
    )
    assert_allclose(hankel(result.u_hat[1:], 2), dense.A_hat[:, :2], atol=1e-6)


def test_an_offset_is_that_of_the_output_error_estimate(rng):
    u, y = record(rng)
    u, y = u + 20, y - 300
    result = st.transfer_function(u, y, 1, 2, offset=True)

    def residual(p):
        level = p[4] + 20 * p[:2].sum() / (1 + p[2:4].sum())
        return lfilter(p[:2], np.r_[1, p[2:4]], u - 20, zi=p[5:])[0] + level - y

    peer = least_squares(residual, np.r_[NUM, DEN[1:], -450, 0, 0], xtol=1e-14, ftol=1e-14)
    stderr = np.sqrt(2 * peer.cost / (300 - 7) * np.linalg.inv(peer.jac.T @ peer.jac).diagonal())
    assert_allclose(np.r_[result.num, result.den[1:], result.offset], peer.x[:5], rtol=1e-6)
    assert_allclose(np.r_[result.stderr[[0, 1, 3, 4]], result.offset_stderr], stderr[:5], rtol=0.02)
    assert_allclose(result.y_hat, y + peer.fun, atol=1e-5)


@pytest.mark.filterwarnings("ignore::sysid_stls.StabilityWarning")
@pytest.mark.parametrize("input_noise", [0, 0.05])
def test_an_operating_point_gets_a_warning_unless_it_needs_no_offset(input_noise, rng):
    u, y = record(rng, input_noise=input_noise)
    options = {"input_noise": input_noise, "output_noise": 0.1}
    assert st.transfer_function(u + 10, y + 75, 1, 2, **options).offset == 0
    with pytest.warns(st.DataWarning, match="offset=True"):
        st.transfer_function(u + 10, y + 60, 1, 2, **options)


def test_error_bars_reach_the_far_end_of_a_flat_valley(rng):
    u, y = record(rng, *THIRD_ORDER, output_noise=0.12)
    result = st.transfer_function(u, y, 3, 3)

    x, data = np.r_[result.num[::-1], -result.den[:0:-1]], np.c_[hankel(u, 4), hankel(y, 4)]
    local = st.stls(data[:, :7], data[:, 7], [st.Exact(4), st.Hankel(4)], x0=x)
    correlation = local.covariance / np.outer(local.stderr, local.stderr)
    weakest = np.linalg.eigh(correlation)[1][:, -1] / local.stderr
    weakest = np.r_[weakest[3::-1], 0, -weakest[:3:-1]]
    estimate, stderr = np.r_[result.num, result.den], np.sqrt(weakest @ result.covariance @ weakest)

    def rise(end):
        def residual(p):
            pinned = 100 * (weakest @ (p[:8] - estimate) - end), 100 * (p[4] - 1)
            return np.r_[lfilter(p[:4], np.r_[1, p[5:8]], u, zi=p[8:])[0] - y, pinned]

        cost = 2 * least_squares(residual, np.r_[estimate, 0, 0, 0], method="lm").cost
        return (cost - result.cost) / result.noise_factor**2

    flat, steep = sorted([rise(-1.96 * stderr), rise(1.96 * stderr)])
    assert_allclose(flat, 1.96**2, rtol=0.12)
    assert steep > 1.3 * flat


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "poles", [[0.995, 0.97], [0.98, *0.99 * np.exp([0.04j, -0.04j])]], ids=["real", "resonant"]
)
def test_slow_poles_are_found_when_the_noise_is_as_strong_as_the_output(poles, seed):
    rng, den = np.random.default_rng(seed), np.poly(poles).real
    u, clean = record(rng, [1], den, 3000, output_noise=0)
    result = st.transfer_function(u, clean + clean.std() * rng.normal(size=3000), 0, len(poles))
    assert result.converged
    assert np.std(result.y_hat - clean) < 0.1 * clean.std()


@pytest.mark.parametrize("input_noise", [0, 0.5])
def test_intervals_cover_the_truth(input_noise, rng):
    covered = []
    for _ in range(100):
        u, y = record(rng, [1], [1, -0.7], 300, input_noise, 0.5)
        result = st.transfer_function(
            u, y, 0, 1, input_noise=input_noise, output_noise=0.5, tol=1e-4
        )
        errors = np.r_[result.num - 1, result.den[1] + 0.7]
        covered.append(np.abs(errors) < 1.96 * result.stderr[[0, 2]])
    assert 0.92 <= np.mean(covered) <= 0.98


@pytest.mark.filterwarnings("ignore::sysid_stls.StabilityWarning")
@pytest.mark.filterwarnings("ignore::sysid_stls.ConvergenceWarning")
@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("surplus", [1, 2])
def test_orders_that_are_too_high_get_no_small_error_bars(surplus, noise, rng):
    u, y = record(rng, output_noise=noise)
    with pytest.warns(st.IdentifiabilityWarning, match="nb=1 and na=2 fit as well"):
        result = st.transfer_function(u, y, 1 + surplus, 2 + surplus, max_iter=40)
    assert np.isinf(result.den_stderr[1:]).all()


@pytest.mark.filterwarnings("ignore::sysid_stls.StabilityWarning")
@pytest.mark.parametrize("pole", [-0.99, 0.99])
def test_a_spare_pole_by_the_unit_circle_is_noticed(pole, rng):
    """A faint transient holds the third pole there."""
    for _ in range(4):
        u, y = record(rng, [0.15, 0.2, 0.2], [1, -0.7, 0.25], input_noise=0.3, output_noise=0.3)
        y += 0.1 * pole ** np.arange(300)
        with pytest.warns(st.IdentifiabilityWarning, match="as well"):
            st.transfer_function(u, y, 3, 3, input_noise=0.3, output_noise=0.3, tol=1e-4)


def test_a_barely_visible_pole_gets_a_warning_and_finite_error_bars(rng):
    u, y = record(rng, *THIRD_ORDER, output_noise=0)
    lower = st.transfer_function(u, y, 2, 2)
    # Noise that neither model can fit, of the size at which the third pole gains 1.5 prices.
    columns = np.column_stack([hankel(np.pad(x, (30, 0)), 31) for x in (u, np.eye(300)[0])])
    noise = rng.normal(size=300)
    noise -= columns @ np.linalg.lstsq(columns, noise)[0]
    noise *= np.sqrt(lower.cost / (1.5 * 2 * np.log(300))) / noise.std()
    with pytest.warns(st.IdentifiabilityWarning, match="nb=2 and na=2 fit nearly as well"):
        assert np.isfinite(st.transfer_function(u, y + noise, 3, 3).stderr).all()


@pytest.mark.filterwarnings("ignore::sysid_stls.StabilityWarning")
@pytest.mark.parametrize("size", [0, 1])
def test_an_output_without_a_response_determines_no_poles(size, rng):
    with pytest.warns(st.IdentifiabilityWarning, match="no response"):
        result = st.transfer_function(*size * rng.normal(size=(2, 300)), 0, 2)
    assert np.isinf(result.den_stderr[1:]).all()


def test_an_unstable_plant_in_a_loop_is_found_with_a_warning(rng):
    reference = rng.normal(size=400)
    y = lfilter([0, 1], [1, -0.4], reference)
    with pytest.warns(st.StabilityWarning):
        result = st.transfer_function(
            reference - 0.8 * y, y + 0.05 * rng.normal(size=400), 0, 1, delay=1
        )
    assert abs(result.den[1] + 1.2) < 4 * result.den_stderr[1] < 0.05


def test_units_do_not_matter_and_results_survive_pickling(rng):
    u, y = record(rng)
    plain = st.transfer_function(u, y, 1, 2)
    scaled = pickle.loads(pickle.dumps(st.transfer_function(1e-8 * u, 1e8 * y, 1, 2)))
    assert_allclose(scaled.num / 1e16, plain.num, rtol=1e-7)
    assert_allclose(scaled.den_stderr, plain.den_stderr, rtol=1e-4)
    assert f"den = 1, {plain.den[1]:.6g} ± " in repr(scaled)


def test_the_bode_plot_shows_the_frequency_response(rng):
    result = st.transfer_function(*record(rng), 1, 2, dt=0.01)
    gain, phase = result.plot()
    frequencies, decibels = gain.lines[0].get_data()
    response = freqz(result.num, result.den, frequencies, fs=100)[1]
    assert_allclose(decibels, 20 * np.log10(np.abs(response)), atol=1e-9)
    assert_array_equal(phase.lines[0].get_xdata(), frequencies)
    assert result.plot(gain) is gain
    plt.close(gain.figure)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"u": np.ones((300, 2))}, "use st.identify"),
        ({"nb": -1}, "at least 0"),
        ({"na": 1.5}, "integer"),
        ({"delay": 298}, "only 1 equations"),
        ({"input_noise": 0.1}, "pass both"),
    ],
)
def test_bad_input_names_its_cause(changes, message, rng):
    u, y = record(rng)
    with pytest.raises(st.InputError, match=message):
        st.transfer_function(**{"u": u, "y": y, "nb": 1, "na": 2} | changes)


def test_a_constant_input_is_taken_as_a_step_from_rest(rng):
    y = lfilter([0, 1, 0.5], [1, -1.5, 0.7], np.ones(200)) + 0.002 * rng.normal(size=200)
    with pytest.warns(st.IdentifiabilityWarning, match="step from 0"):
        assert st.transfer_function(np.ones(200), y, 2, 2).num == pytest.approx(
            [0, 1, 0.5], abs=0.02
        )
