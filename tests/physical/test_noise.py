"""Noisy and missing inputs, disturbance models and prediction, in both front-ends."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit, least_squares
from scipy.signal import lfilter

import sysid_stls as st
from tests.physical.processes import STEP, TIME, noisy, random_steps, respond
from tests.physical.test_process_model import assert_finds, numbers


def lag(u, gain, tau, dead_time=0.0):
    """The exact response from rest at 0, at a period of 1."""
    whole = int(np.ceil(dead_time))
    pole, part = np.exp(-1 / tau), np.exp((dead_time - whole) / tau)
    return gain * lfilter(np.r_[np.zeros(whole), 1 - part, part - pole], [1, -pole], u)


def tank(gain, tau):
    return -1 / tau, gain / tau, 1, 0


def test_noisy_inputs_reach_the_minimum_of_the_dense_problem(rng):
    true = np.r_[0, random_steps(rng, 59, 4)]
    u, y = true + 0.3 * rng.normal(size=60), lag(true, 2, 3, 1.4) + 0.1 * rng.normal(size=60)
    options = {"input_noise": 0.3, "output_noise": 0.1, "initial_state": "zero", "offset": False}
    model = st.process_model(u, y, 1, dt=1, **options)
    peer = least_squares(
        lambda x: np.r_[(y - lag(u + 0.3 * x[3:], *x[:3])) / 0.1, x[3:]], [2, 3, 1.4, *0 * u]
    )
    assert_allclose(model.cost, 2 * peer.cost, rtol=1e-4)
    assert_allclose(numbers(model)[0], peer.x[:3], rtol=5e-3)
    classical = np.linalg.inv(peer.jac.T @ peer.jac).diagonal()[:3] ** 0.5
    assert (np.abs(np.log(numbers(model)[1] / classical) - 0.3) < 0.4).all()  # JᵀJ is too hopeful


def test_input_noise_does_not_bias_a_grey_box(rng):
    true = rng.normal(size=2000)
    u, y = true + 0.6 * rng.normal(size=2000), lag(true, 2, 3) + 0.05 * rng.normal(size=2000)
    start = {"gain": 1, "tau": 10}
    assert curve_fit(lag, u, y, [2, 3])[0][0] < 1.7
    model = st.grey_box(u, y, tank, start, dt=1, input_noise=0.6, output_noise=0.05)
    assert abs(model.parameters["gain"] - 2) < 4 * model.parameters_stderr["gain"] < 0.4


def test_a_step_inside_a_gap_is_not_taken_for_a_ramp(rng):
    u = random_steps(rng, 400, 40)
    y = noisy(respond(TIME, u, 2, [10], 4.4), rng, 0.002)
    u[78:92] = u[159:170] = u[10:30] = np.nan
    assert_finds(model := st.process_model(u, y, 1, dt=1), 2, 10, 4.4)
    assert model.dead_time_stderr < 0.05


def test_feedback_brings_a_disturbance_model_unasked(rng):
    target, u, y = random_steps(rng, 600, 150), np.zeros(600), np.zeros(600)
    disturbance, taps = 0.04 * rng.normal(size=600).cumsum(), lag(np.eye(1, 600)[0], 2, 10, 3.4)
    for k in range(1, 600):
        y[k] = disturbance[k] + taps[k:0:-1] @ u[:k]
        u[k] = 0.6 * (target[k] - y[k]) + 0.06 * (target[:k] - y[:k]).sum()
    only_lags = {"zero": False, "integrator": False, "underdamped": False}
    values, errors = numbers(model := st.process_model(u + 40, y + 20, dt=1, **only_lags))
    assert (np.abs(values - [2, 10, 3.4]) < 3 * errors).all()
    assert (errors < 0.25 * values).all()
    assert model.disturbance == "box-jenkins"
    assert_allclose(model.innovation_covariance, 0.04**2, rtol=0.2)
    with pytest.warns(st.DataWarning, match="feedback"):
        st.process_model(u, y, 1, dt=1, disturbance="white")


def test_a_disturbance_model_with_jitter_and_lost_rows_predicts_and_is_saved(rng, tmp_path):
    u, kept = random_steps(rng, 600, 20), np.arange(600) % 60 != 7
    y = 5 + lag(u, 2, 10, 12.4) + lfilter([0.05], [1, -0.9], rng.normal(size=600))
    time = np.arange(600) + rng.uniform(-0.05, 0.05, 600)
    model = st.process_model(u[kept], y[kept], 1, time=time[kept], nc=0, nd=1, random_walk=False)
    assert_finds(model, 2, 10, 12.4)
    assert_allclose(model.noise_system.poles(), 0.9, atol=0.06)
    model.save(tmp_path / "model.json")
    found = st.load(tmp_path / "model.json").predict(u, y)
    assert_allclose([np.std((y - found.values)[50:]), found.stderr[-1]], 0.05, rtol=0.15)
    with pytest.raises(st.InputError, match="steady sampling period"):
        st.process_model(u, y, 1, time=rng.exponential(size=600).cumsum(), nd=1)


def test_a_grey_box_with_process_noise_about_a_level(rng):
    u = 30 + np.r_[np.zeros(30), random_steps(rng, 770, 10)]
    y = 60 + lag(u - 30 + 0.5 * rng.normal(size=800), 2, 10) + 0.02 * rng.normal(size=800)
    options = {"disturbance": "innovations", "offset": False, "input_at_rest": 30}
    model = st.grey_box(u, y, tank, {"gain": 1, "tau": 30}, dt=1, **options)
    assert abs(model.parameters["tau"] - 10) < 4 * model.parameters_stderr["tau"] < 2
    assert_allclose(model.parameters["gain"], 2, rtol=0.01)
    assert model.validate(u, y).prediction_fit > model.fit + 5


def test_errors_allow_for_a_walk_that_the_fit_absorbs(rng):
    found = []
    for _ in range(12):
        y = respond(TIME, STEP, 2, [30], 7.4) + 0.05 * rng.normal(size=400)
        y += 0.01 * rng.normal(size=400).cumsum()
        model = st.process_model(STEP, y, 1, dt=1, disturbance="white")
        found.append((model.gain - 2) / model.gain_stderr)
    assert np.median(np.abs(found)) < 1.5


def test_a_loop_at_a_fixed_set_point_cannot_be_tuned(rng):
    y = lfilter([0.1], [1, -0.8], rng.normal(size=300))
    u = -2 * y - 0.1 * y.cumsum()
    with pytest.warns(st.SysidWarning):
        model = st.process_model(u, y, 1, dt=1)
    assert "no outside excitation" in model.warnings[0]
    assert model.gain_stderr == np.inf


def test_dates_are_read_in_the_model_s_unit(rng):
    y, dates = (
        noisy(respond(TIME, STEP, 2, [30], 7.4), rng),
        pd.date_range("2024", None, 400, "min"),
    )
    dated, minutes = pd.Series(STEP, dates), {"units": {"time": "min"}}
    for model in (
        st.process_model(dated, pd.Series(y, dates), 1, **minutes),
        st.process_model(STEP, y, 1, time=dates, **minutes),
        st.process_model(STEP, y, 1, dt=1, **minutes),
        st.process_model(STEP, y, 1),
    ):
        assert_finds(model, 2, 30, 7.4)
        assert_allclose(model.simulate(dated), y, atol=0.5)
    with pytest.warns(st.DataWarning, match="step by 60 s"):
        st.process_model(STEP, y, 1, dt=1).simulate(dated)
