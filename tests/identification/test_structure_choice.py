"""The choice of order and of dead time."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import sysid_stls as st
from tests.identification.plants import MIMO, RESONANT, assert_finds, mimo, siso


@pytest.mark.parametrize("options", [{}, {"input_noise": 0.05, "output_noise": 0.05}])
def test_white_residuals_choose_by_bic(options, rng):
    u, y = mimo(rng)
    result = st.identify(u + options.get("input_noise", 0) * rng.normal(size=u.shape), y, **options)
    assert result.order == result.order_evidence.order == 3
    assert "3 <" in str(result.order_evidence)
    assert "white" in result.order_evidence.rule


def test_coloured_residuals_choose_on_held_back_samples(rng):
    u, y = siso(rng, 1500, noise=0)
    y += lfilter([0.1], [1, -0.97], rng.normal(size=1500))
    evidence = st.identify(u, y, disturbance="white").order_evidence
    assert evidence.order == 2 < evidence.orders[evidence.bic.argmin()]
    assert "held-back" in evidence.rule


def test_a_step_test_holds_nothing_back(rng):
    u, plant = 1.0 * (np.arange(400) >= 20), ([0, 0.02, 0.02], [1, -1.8, 0.84])
    result = st.identify(u, lfilter(*plant, u) + 0.01 * rng.normal(size=400))
    assert result.order == 2
    assert np.isnan(result.order_evidence.held_back_fit).all()


def test_reaching_max_order_warns(rng):
    with pytest.warns(st.IdentifiabilityWarning, match="max_order"):
        assert st.identify(*mimo(rng), max_order=2).order == 2


@pytest.mark.parametrize("delay", [[4, 0], "auto"])
@pytest.mark.parametrize("options", [{}, {"input_noise": 0.01, "output_noise": 0.05}])
def test_dead_time_per_input_is_part_of_the_system(delay, options, rng):
    u, y = mimo(rng)
    u = np.column_stack([u[4:, 0], u[:-4, 1]])
    u += options.get("input_noise", 0) * rng.normal(size=u.shape)
    result = st.identify(u, y[:-4], 3, delay=delay, **options)
    assert_array_equal(result.delay, [4, 0])
    assert_finds(result, MIMO)
    assert result.system.nstates == 7
    inputs = (result.u_hat - result.input_offset).T
    response = control.forced_response(result.system, U=inputs, X0=result.initial_states[0])
    assert_allclose(response.outputs.T + result.output_offset, result.y_hat, atol=1e-7)
    assert result.fit.min() > 95


@pytest.mark.parametrize("delay", [0, 1, 37])
@pytest.mark.parametrize("feedthrough", [True, False])
def test_order_and_dead_time_together(delay, feedthrough, rng):
    u, y = siso(rng, 1000, ([0] * delay + RESONANT[0], RESONANT[1]))
    result = st.identify(u, y, delay="auto", feedthrough=feedthrough)
    assert (result.order, *result.delay) == (2, delay)


@pytest.mark.parametrize("initial_state", ["zero", "estimate"])
def test_dead_time_of_a_step_test(initial_state, rng):
    u = 1.0 * (np.arange(300) >= 30)
    y = 20 + lfilter([0] * 13 + [0.1], [1, -0.95], u) + 0.005 * rng.normal(size=300)
    result = st.identify(u + 7, y, 1, delay="auto", initial_state=initial_state)
    assert_array_equal(result.delay, [12])
    assert_allclose(result.static_gain, 2, rtol=0.01)


def test_states_do_not_stand_in_for_a_delay_guessed_too_short(monkeypatch, rng):
    guess = "sysid_stls.frontends.identification._delay.first_guess"
    monkeypatch.setattr(guess, lambda problem: np.array([3]))
    result = st.identify(*siso(rng, 1000, ([0] * 5 + [1, 0.5], [1, -0.8])), delay="auto")
    assert (result.order, *result.delay) == (1, 5)


def test_a_long_dead_time_in_a_rough_step_test(rng):
    u = np.r_[np.full(1199, 12.0), 0]
    y = lfilter([0] * 91 + [0.05], [1, -0.95], u)
    y += (y > 0) * lfilter([0.2], [1, -0.7], rng.normal(size=1200))
    result = st.identify(u, y, 1, delay="auto", initial_state="zero")
    assert abs(result.delay[0] - 90) <= 2
    assert_allclose(result.static_gain, 1, rtol=0.02)


def test_gas_furnace_has_a_dead_time(public_data):
    u, y = np.loadtxt(public_data / "signals" / "gas-furnace.csv", delimiter=",").T
    result = st.identify(u, y, delay="auto")
    assert result.delay[0] in (2, 3)  # Box and Jenkins: the response starts at lag 3
    assert result.static_gain[0, 0] == pytest.approx(-3.1, abs=0.4)


@pytest.mark.parametrize(
    ("name", "order", "reachable"), [("robot_arm", 4, 97.1), ("flutter", 5, 81.8)]
)
def test_sets_on_which_single_starts_fail(name, order, reachable, public_data):
    table = np.loadtxt(public_data / "daisy" / f"{name}.dat")[:716]
    u, y = (table - table.mean(axis=0)).T
    assert st.identify(u, y, order, offset=False).fit[0] > reachable - 0.1
