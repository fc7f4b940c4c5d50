"""ARX, ARMAX and Box-Jenkins fits, starts from rest, and inputs that lack some frequencies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.signal import butter, lfilter

import sysid_stls as st
from tests.identification.loops import LAG, UNSTABLE, open_loop, pi_loop, unstable_loop

RESONANCE = [0, 1, 0.5], [1, -1.5, 0.7]


@pytest.mark.parametrize("delay", [0, 1, 4])
def test_arx_is_least_squares(delay):
    u, y, _ = open_loop(0, ([1], LAG[1]), 300)
    found = st.transfer_function(u + 3, y, 1, 3, delay=delay, disturbance="arx", offset=True)
    t = np.arange(max(3, delay + 1), 300)
    columns = np.c_[u[t - delay] + 3, u[t - delay - 1] + 3, -y[t - 1], -y[t - 2], -y[t - 3], t**0]
    theta, squares = np.linalg.lstsq(columns, y[t])[:2]
    stderr = np.sqrt(squares / (len(t) - 6) * np.linalg.inv(columns.T @ columns).diagonal())
    assert_allclose(np.r_[found.num[delay:], found.den[1:]], theta[:5], atol=1e-6)
    assert_allclose(found.offset * found.den.sum(), theta[5], atol=1e-6)
    assert_allclose(found.cost, squares[0])
    assert_allclose(found.predict(u + 3, y).values[t[20:]], (columns @ theta)[20:], atol=1e-4)
    if delay < 4:  # which is the wrong model, and leaves coloured errors
        assert_allclose(np.r_[found.num_stderr[delay:], found.den_stderr[1:]], stderr[:5], 0.01)


def test_box_jenkins_is_the_minimum_of_the_prediction_error(tmp_path):
    u, y, _ = open_loop(1, ([1, 0.5], [1, -0.8]), 1500, plant=RESONANCE)
    found = st.transfer_function(u, y, 1, 2, delay=1, disturbance="box-jenkins", dt=0.5)

    def errors(p):
        return lfilter([1, p[5]], [1, p[4]], y - lfilter([0, *p[:2]], [1, *p[2:4]], u))

    peer = least_squares(errors, [1, 0.5, -1.5, 0.7, 0.5, -0.8])
    stderr = np.sqrt(2 * peer.cost / 1494 * np.linalg.inv(peer.jac.T @ peer.jac).diagonal())
    found.save(tmp_path / "model.json")
    for model in found, st.load(tmp_path / "model.json"):
        names = "num", "den", "noise_num", "noise_den"
        values = np.concatenate([getattr(model, name)[1:] for name in names])
        assert (np.abs(values - peer.x) < 0.4 * stderr).all()
        bars = np.concatenate([getattr(model, f"{name}_stderr")[1:] for name in names])
        assert_allclose(bars, stderr, rtol=0.03)
        assert_allclose(model.predict(u, y).values[50:], (y - errors(values))[50:], atol=1e-4)
        assert model.noise_system.dt == 0.5


def test_armax_finds_an_unstable_plant_in_a_loop_with_gaps():
    u, y, _ = unstable_loop(2, 1000)
    y[400:410] = np.nan
    found = st.transfer_function(u, y, 2, 2, disturbance="armax", nc=2)
    assert found.num[0] == 0
    assert "feedback" in str(found)
    assert (np.abs(np.r_[found.num, found.den] - np.ravel(UNSTABLE)) <= 3 * found.stderr).all()
    assert found.validate(*unstable_loop(3, 500)[:2]).is_white.all()


def test_feedback_without_a_disturbance_model_warns():
    with pytest.warns(st.SysidWarning) as caught:
        st.transfer_function(*pi_loop(3, 600)[:2], 0, 1, delay=1)
    assert any("feedback" in str(warning.message) for warning in caught)


def test_the_gas_furnace(public_data):
    table = np.loadtxt(public_data / "signals" / "gas-furnace.csv", delimiter=",")
    options = {"delay": 3, "disturbance": "box-jenkins", "nc": 0, "nd": 2}
    found = st.transfer_function(*(table - table.mean(axis=0)).T, 2, 1, **options)
    values = np.r_[found.num[3:], found.den[1:], found.noise_den[1:]]
    assert_allclose(values, [-0.530, -0.380, -0.519, -0.549, -1.531, 0.632], atol=0.003)


@pytest.mark.parametrize(("u", "offset"), [(np.ones(150), 0), (np.eye(150)[0], 7)])
def test_a_step_or_a_pulse_at_the_first_sample(u, offset, rng):
    y = offset + lfilter(*RESONANCE, u) + 0.01 * rng.normal(size=150)
    with pytest.warns(st.IdentifiabilityWarning, match="initial_state='zero'"):
        st.transfer_function(u, y, 1, 2, delay=1, offset=bool(offset))
    found = st.transfer_function(u, y, 1, 2, delay=1, offset=bool(offset), initial_state="zero")
    assert (np.abs(np.r_[found.num, found.den] - np.ravel(RESONANCE)) <= 3.5 * found.stderr).all()
    assert found.stderr.max() < 0.03
    assert_allclose(found.simulate(u), lfilter(found.num, found.den, u) + found.offset, atol=1e-9)


def test_a_low_pass_input_warns_only_where_it_matters(rng):
    u = lfilter(*butter(4, 0.3), rng.normal(size=500))
    y = lfilter(*RESONANCE, u) + 0.4 * rng.normal(size=500)
    assert_allclose(st.transfer_function(u, y, 2, 2).num, RESONANCE[0], atol=0.3)
    with pytest.warns(st.IdentifiabilityWarning, match="too little power"):
        st.transfer_function(u, y, 8, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"disturbance": "arx", "nc": 1}, "belongs to disturbance='armax' or"),
        ({"disturbance": "armax", "input_noise": 1, "output_noise": 1}, "cannot tell them"),
        ({"disturbance": "armax", "nc": 25}, "only 0 equations"),
        ({"feedthrough": False}, "pass delay=1"),
    ],
)
def test_what_cannot_be_fitted_is_refused(options, message):
    with pytest.raises(st.InputError, match=message):
        st.transfer_function(*open_loop(0, ([1], [1]), 50)[:2], 0, 1, **options)
