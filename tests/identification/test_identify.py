"""What `identify` finds, on plants of every kind."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares
from scipy.signal import dlsim, lfilter

import sysid_stls as st
from tests.core.dense import hankel
from tests.identification.plants import MIMO, PAPER, RESONANT, assert_finds, gain, mimo, siso

NOISY = {"input_noise": 0.05, "output_noise": 0.05}


def test_exact_inputs_give_the_output_error_minimum(rng):
    u, y = siso(rng)

    def error(theta):
        return y - lfilter(theta[:3], [1, *theta[3:5]], u, zi=theta[5:7])[0] - theta[7]

    reference = least_squares(error, [0, 1, 0.5, -1.5, 0.7, 0, 0, 0], xtol=1e-14, ftol=1e-14)
    result = st.identify(u, y, 2, output_noise=1)
    assert result.converged
    assert_allclose(result.cost, 2 * reference.cost, rtol=1e-10)
    assert_allclose(np.poly(result.poles)[1:], reference.x[3:5], rtol=1e-7)
    assert_allclose(result.y_hat, y - reference.fun, atol=1e-6)
    assert_array_equal(result.u_hat, u)


def test_noisy_inputs_give_the_block_hankel_minimum(rng):
    plant = MIMO[0][:2, :2], MIMO[1][:2], MIMO[2][:, :2], MIMO[3]
    u, y = mimo(rng, 400, plant)
    u += 0.05 * rng.normal(size=u.shape)
    data = hankel(np.hstack([u, y]), 2)
    reference = st.stls(data[:, :-2], data[:, -2:], [st.Hankel(8, 4)])
    result = st.identify(u, y, 2, offset=False, **NOISY)
    assert_allclose(result.cost * 0.05**2, reference.cost, rtol=1e-9)
    assert_allclose(np.hstack([result.u_hat, result.y_hat])[:-1], reference.A_hat[:, :4], atol=1e-6)


def test_input_noise_biases_n4sid_but_not_identify(rng):
    u, y = siso(rng, 50000, PAPER, 0.3)
    u += 0.3 * rng.normal(size=u.shape)
    result = st.identify(u, y, 3, input_noise=0.3, output_noise=0.3)
    assert_allclose(result.static_gain, gain(PAPER), rtol=0.015)
    assert_allclose(result.cost, len(y), rtol=0.02)
    assert_allclose(st.n4sid(u, y, 3).system.dcgain() / gain(PAPER), 1 / 1.09, rtol=0.02)


def test_noise_free_data_are_matched_to_rounding(rng):
    u, y = mimo(rng, 200, noise=0, state=[1, 2, 3])
    for result in st.identify(u, y + 5), st.n4sid(u, y + 5, 3):
        assert result.order == 3
        assert_allclose(result.simulate(u), y + 5, atol=1e-8)


@pytest.mark.parametrize("options", [{}, NOISY])
def test_an_order_that_is_no_multiple_of_the_outputs(options, rng):
    u, y = mimo(rng)
    u += options.get("input_noise", 0) * rng.normal(size=u.shape)
    assert_finds(st.identify(u, y, 3, **options), MIMO)


def test_fewer_states_than_outputs(rng):
    plant = np.array([[0.8]]), np.ones((1, 1)), np.array([[1], [2], [-1.0]]), np.eye(3, 1)
    assert_finds(st.identify(*mimo(rng, plant=plant), 1), plant)


def test_units_and_large_offsets_leave_the_poles(rng):
    u, y = mimo(rng)
    poles = st.identify(u, y, 3).poles
    assert_allclose(st.identify(u * [1e-6, 1e5], y * [1e5, 1e-6], 3).poles, poles, atol=1e-8)
    assert_allclose(st.identify(u + 1e7, y - 1e7, 3).poles, poles, atol=1e-8)


def test_only_the_ratio_of_the_noise_levels_matters(rng):
    u, y = siso(rng)
    small, large = (st.identify(u, y, 2, input_noise=s, output_noise=s) for s in (0.01, 1))
    assert_allclose(small.poles, large.poles, atol=1e-8)
    assert_allclose(small.cost, 1e4 * large.cost)


def test_output_weights_follow_white_noise_levels(rng):
    u, y = mimo(rng, noise=np.array([0.5, 0.002]))
    told = st.identify(u, y, 3, output_noise=[0.5, 0.002])
    assert (np.abs(st.identify(u, y, 3).poles - told.poles) < 0.3 * told.poles_stderr).all()


def test_offsets_are_fitted_and_are_not_means(rng):
    u = np.repeat([10.0, 12, 11, 14], 50)
    y = lfilter([0, 0.04], [1, -0.98], u - 10) + 300 + 0.01 * rng.normal(size=200)
    result = st.identify(u, y, 1)
    assert_allclose(result.simulate(np.full(9, 10), initial_state="steady"), 300, atol=0.02)
    errors = np.linalg.norm(y - result.simulate(u)) / np.linalg.norm(y - y.mean())
    assert_allclose([result.fit, result.validate(u, y).fit], 100 * (1 - errors), rtol=1e-9)


@pytest.mark.parametrize(("level", "before"), [(0, 0), (0, 1), (40, 1), (40, 30), (1e7, 30)])
def test_a_step_test_from_rest(level, before, rng):
    step = 5.0 * (np.arange(300) >= before)
    y = 20 + lfilter([0, 0.1], [1, -0.95], step) + 0.02 * rng.normal(size=300)
    result = st.identify(level + step, y, 1, initial_state="zero", feedthrough=not before)
    assert_finds(result, ([0, 0.1], [1, -0.95]))
    assert_allclose(result.static_gain, 2, rtol=0.01)
    assert not result.initial_states[0].any()
    assert not result.D.any()


@pytest.mark.parametrize("level", [0, 3])
def test_the_level_at_rest_is_found_under_a_rich_input(level, rng):
    u, y = siso(rng)
    result = st.identify(u + level, y, 2, initial_state="zero")
    assert_allclose(result.input_offset, level, atol=0.05)
    assert_finds(result, RESONANT)


@pytest.mark.parametrize("options", [{}, NOISY])
@pytest.mark.parametrize("where", ["u", "y", "both"])
def test_missing_samples_are_fitted_through_and_filled(where, options, rng):
    u, y = mimo(rng, 500)
    gappy_u, gappy_y = u + options.get("input_noise", 0) * rng.normal(size=u.shape), y.copy()
    for name, signal in ("u", gappy_u), ("y", gappy_y):
        if where in (name, "both"):
            signal[rng.random(signal.shape) < 0.08] = signal[200:260] = np.nan
    result = st.identify(gappy_u, gappy_y, 3, **options)
    assert_finds(result, MIMO)
    assert np.abs(np.hstack([result.u_hat, result.y_hat])).max() < 12
    assert np.std(result.u_hat[:190] - u[:190]) < 0.1
    assert np.std(result.y_hat[:190] - y[:190]) < 0.12


def test_experiments_have_their_own_initial_states(rng):
    records = [mimo(rng, samples, state=5 * rng.normal(size=3)) for samples in (40, 300, 111)]
    us, ys = map(list, zip(*records, strict=True))
    result = st.identify(us, ys, 3, output_noise=0.05)
    assert_finds(result, MIMO)
    assert result.cost < 1.1 * 2 * 451
    for simulated, corrected in zip(result.simulate(us), result.y_hat, strict=True):
        assert_allclose(simulated, corrected, atol=1e-9)
    assert_allclose(result.simulate(us[2]), result.y_hat[2], atol=1e-9)


@pytest.mark.filterwarnings("ignore::sysid_stls.IdentifiabilityWarning")
@pytest.mark.parametrize("input_noise", [0, 0.02])
@pytest.mark.parametrize(
    "A",
    [
        np.diag([0.999, 0.995, 0.99]),
        np.diag([0.999, 0.9, 0.3]),
        np.diag([1, 0.8, -0.5]),
        np.array([[0.99, 0.01, 0], [0, 0.99, 0.01], [0, 0, 0.99]]),
        np.array([[0.9995, 0.02, 0], [-0.02, 0.9995, 0], [0, 0, 0.5]]),
    ],
    ids=["slow", "stiff", "integrator", "repeated", "lightly damped"],
)
def test_hard_plants_fit_at_least_as_well_as_the_truth(A, input_noise, rng):
    B = np.sqrt(1.001 - np.diag(A)[:, None] ** 2)
    u = rng.normal(size=(3000, 1))
    y = dlsim((A, B, np.array([[1, -0.7, 0.5]]), np.zeros((1, 1)), 1), u)[1]
    du, dy = rng.normal(size=(2, *u.shape))
    u, y = u + input_noise * du, y + 0.02 * dy
    result = st.identify(u, y, 3, input_noise=input_noise, output_noise=0.02)
    assert result.stable
    assert result.cost < (1.08 * 3000 if input_noise else np.sum(dy**2))


def test_a_free_response(rng):
    poles = 0.995 * np.exp([0.2j, -0.2j])
    y = 3 + (poles[0] ** np.arange(500)).real + 0.02 * rng.normal(size=500)
    result = st.identify(None, y)
    assert_allclose(result.poles, poles, atol=3e-4)
    assert_allclose(result.simulate(), result.y_hat, atol=1e-9)
    assert_allclose(result.system.poles().real, poles.real, atol=3e-4)
    assert result.u_hat is None
    assert result.validate(None, y).is_white.all()


def test_a_long_record_whose_start_is_quiet(rng):
    u = rng.normal(size=40000) * (np.arange(40000) > 33000)
    assert_finds(st.identify(u, lfilter(*RESONANT, u) + 0.1 * rng.normal(size=40000), 2), RESONANT)


def test_an_unstable_plant_is_returned_with_a_warning_or_stabilised(rng):
    u, y = siso(rng, 300, ([0, 1], [1, -1.01]))
    with pytest.warns(st.StabilityWarning, match="is unstable"):
        result = st.identify(u, y, 1)
    assert_allclose(result.poles, 1.01, atol=1e-4)
    assert_allclose(st.identify(u, y, 1, stable=False).cost, result.cost)
    with pytest.warns(st.IdentifiabilityWarning, match="may integrate or be unstable"):
        bounded = st.identify(u, y, 1, stable=True)
    assert bounded.stable
    assert bounded.converged


def test_a_plant_that_only_runs_backward_is_not_returned_by_default(rng):
    u, y = (signal[::-1] for signal in siso(rng, 400, ([1], [1, -0.5]), 0.01))
    assert_allclose(st.identify(u, y, 1, stable=False).poles, 2, atol=0.01)
    with pytest.warns(st.StabilityWarning, match="stable=False"):
        assert st.identify(u, y, 1).stable


def test_init_is_refined(rng):
    import control

    u, y = siso(rng)
    best = st.identify(u, y, 2, dt=0.1)
    guess = control.tf([1, 0.3], [1, -1.3, 0.6], 0.1)
    for init in guess, best.to_continuous(), best:
        assert_allclose(st.identify(u, y, init=init, dt=0.1).cost, best.cost, rtol=1e-8)
