"""Box-Jenkins and innovations models, in open and in closed loop."""

import json
import pickle

import control
import numpy as np
import pytest
import scipy.linalg
from scipy.signal import dlsim, lfilter

import sysid_stls as st
from sysid_stls.cli._main import main
from tests.identification.loops import (
    LAG,
    open_loop,
    pi_loop,
    response_error,
    unstable_loop,
)

BJ = {"disturbance": "box-jenkins"}
WALK = [1, -0.6], [1, -1]


@pytest.fixture(scope="module")
def walking():
    return st.identify(*open_loop(0, WALK)[:2], 2, **BJ)


def test_the_default_call_finds_a_plant_under_pi_control():
    u, y, _ = pi_loop(200)
    model = st.identify(u + 40, y + 60)
    assert (model.disturbance, model.order, model.D.item()) == ("box-jenkins", 2, 0)
    assert "feedback" in model.choices[0]
    assert response_error(model, LAG) < 0.2
    assert abs(model.static_gain - 2) < 3 * model.static_gain_stderr < 0.8
    np.testing.assert_allclose(model.noise_system.poles(), 0.95, atol=0.03)
    checked = model.validate(
        *(signal + level for signal, level in zip(pi_loop(201), (40, 60), strict=False))
    )
    assert checked.is_white.all()
    assert checked.is_independent.all()


def test_an_unstable_plant_under_control_comes_back_unstable():
    u, y, e = unstable_loop(200, 300)
    model = st.identify(u, y)
    assert model.disturbance == "innovations"
    assert (np.abs(model.poles - [1.05, 0.7]) < 3 * model.poles_stderr).all()
    observer = control.ss(
        model.A - model.K @ model.C, np.c_[model.B, model.K], model.C, [[0, 0]], True
    )
    signals = [u - model.input_offset, y - model.output_offset]
    observed = control.forced_response(observer, U=signals).outputs[0] + model.output_offset
    np.testing.assert_allclose(model.predict(u, y).values[50:], observed[50:], atol=1e-4)
    assert np.std(y - e - observed) < 0.04
    for shown in model, st.compare([model], u, y):
        assert "prediction fit" in shown.plot()[0].get_legend().texts[1].get_text()


def test_box_jenkins_says_that_it_cannot_hold_an_unstable_plant():
    with pytest.warns(st.SysidWarning) as caught:
        st.identify(*unstable_loop(200, 500)[:2], 2, **BJ)
    assert any("disturbance='innovations'" in str(warning.message) for warning in caught)


def test_a_random_walk_stays_out_of_the_plant(walking):
    assert response_error(walking, LAG) < 0.08
    assert walking.noise_system.poles() == pytest.approx(1)
    assert walking.innovation_covariance.item() == pytest.approx(0.01, rel=0.1)
    assert walking.K is None


def test_the_default_call_takes_a_model_for_a_random_walk():
    model = st.identify(*open_loop(300, WALK)[:2], max_order=3)
    assert (model.disturbance, model.order) == ("box-jenkins", 2)
    assert "wanders" in model.choices[0]
    assert response_error(model, LAG) < 0.08


@pytest.mark.parametrize("cause", ["nonlinearity", "brief disturbance"])
def test_the_default_call_keeps_output_error_otherwise(cause):
    u, y, e = open_loop(301, ([1], [1, -0.7]), 800, plant=([0, 0.05], [1, -0.98]))
    if cause == "nonlinearity":
        y = np.exp(lfilter([0, 0.05], [1, -0.98], u) / 2) + 0.01 * e
    assert st.identify(u, y, max_order=1).disturbance in ("white", "drift")


def test_predictions_follow_the_optimal_predictor_and_cover(walking):
    u, y, e = open_loop(1, WALK, 3000)
    found = walking.predict(u, y + 500, steps=3)
    best = lfilter([1, 0.4, 0.4], [1], e)
    assert np.std((y + 500 - found.values - best)[50:]) < 0.3 * best.std()
    np.testing.assert_allclose(found.stderr[100:], best.std(), rtol=0.1)
    y[1000:1020] = np.nan
    gapped, forecast = walking.predict(u, y), walking.predict(u[:1020], y[:1000])
    np.testing.assert_allclose(forecast.values[1000:], gapped.values[1000:1020], atol=1e-6)
    growth = 0.1 * np.sqrt(1 + 0.16 * np.arange(20))
    np.testing.assert_allclose(forecast.stderr[1000:], growth, rtol=0.15)


def test_a_saved_model_keeps_its_disturbance(walking, tmp_path):
    walking.save(tmp_path / "model.json")
    u, y, _ = open_loop(1, WALK, 200)
    for other in st.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(walking)):
        assert str(other) == str(walking)
        np.testing.assert_allclose(other.predict(u, y).values, walking.predict(u, y).values)


def test_gaps_dead_time_and_experiments_in_closed_loop():
    plant = [0, 0, 0, 0, 0.1], [1, -0.9]
    u, y = (
        list(signals)
        for signals in zip(*(pi_loop(s, 600, plant=plant)[:2] for s in (1, 2)), strict=True)
    )
    u[0][200:220] = y[0][200:220] = y[1][::37] = np.nan
    model = st.identify(u, y, 1, delay="auto", nc=0, nd=1, random_walk=False)
    assert model.delay == 3
    assert abs(model.static_gain - 1) < 3 * model.static_gain_stderr < 0.6


def test_innovations_of_two_outputs_have_a_full_covariance():
    rng = np.random.default_rng(3)
    A, (B, C) = np.array([[0.8, 0.3], [-0.3, 0.7]]), rng.normal(size=(2, 2, 2))
    sensors = np.array([[1, 0.8], [0.8, 1]])
    P = scipy.linalg.solve_discrete_are(A.T, C.T, np.eye(2), sensors)
    u, w, v = rng.normal(size=(3, 2000, 2))
    y = dlsim((A, np.c_[B, np.eye(2)], C, np.zeros((2, 4)), 1), np.c_[u, w])[1]
    units = np.array([1, 1000])
    y = (y + v @ np.linalg.cholesky(sensors).T) * units
    model = st.identify(u, y, disturbance="innovations")
    covariance = C @ P @ C.T + sensors
    assert model.order == 2
    found = model.innovation_covariance / np.outer(units, units)
    np.testing.assert_allclose(found, covariance, atol=0.1 * covariance.max())
    response = model.C @ model.K * units / units[:, None]
    np.testing.assert_allclose(response, C @ A @ P @ C.T @ np.linalg.inv(covariance), atol=0.1)


def test_an_outlier_is_left_out():
    u, y, _ = open_loop(2, ([1], [1, -0.9]), 600)
    y[300] += 2
    with pytest.warns(st.DataWarning, match="outlier"):
        model = st.identify(u, y, 2, robust=True, **BJ)
    assert model.outliers.tolist() == [300]


def test_a_fixed_set_point_leaves_the_gain_open():
    with pytest.warns(st.IdentifiabilityWarning, match="the plant cannot be known"):
        model = st.identify(*pi_loop(102, 400, set_point=0)[:2], 1, **BJ)
    assert np.isinf(model.static_gain_stderr)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"disturbance": "innovations", "input_noise": 1, "output_noise": 1}, "cannot tell them"),
        ({"disturbance": "innovations", "nd": 2}, "belongs to"),
        ({"nc": -1}, "nc"),
        ({"nd": 25}, "Too few samples"),
    ],
)
def test_what_cannot_be_known_is_refused(options, message):
    with pytest.raises(st.InputError, match=message):
        st.identify(*open_loop(0, WALK, 50)[:2], **options)


def test_the_command_gives_the_kalman_gain(tmp_path, capsys):
    log, report = tmp_path / "log.csv", tmp_path / "report.html"
    table = np.column_stack(unstable_loop(200, 800)[:2])
    np.savetxt(log, table, delimiter=",", header="u,y", comments="")
    flags = "--inputs u --outputs y --disturbance innovations --order 2 --hold-back 0.3 --json"
    assert not main(["identify", str(log), *flags.split(), "--report", str(report)])
    found = json.loads(capsys.readouterr().out)
    assert np.shape(found["K"]) == (2, 1)
    assert found["fits"][1]["prediction_fit"] > found["fits"][1]["persistence_fit"]
