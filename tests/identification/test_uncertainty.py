"""Error bars, against a dense formula and by their coverage."""

from dataclasses import replace
from unittest.mock import patch

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit
from scipy.signal import lfilter

import sysid_stls as st
from sysid_stls.core.trajectory._uncertainty import Uncertainty
from tests.identification.plants import siso

PLANT = [0.2, 1], [1, -0.7]


def test_standard_errors_match_nonlinear_least_squares(rng):
    u, y = siso(rng, 2000, PLANT)

    def model(u, pole, static, direct, state, offset):
        numerator = [direct, static * (1 - pole) - direct]
        return lfilter(numerator, [1, -pole], u, zi=[state])[0] + offset

    errors = np.sqrt(curve_fit(model, u, y, [0.7, 4, 0.2, 0, 0])[1].diagonal())
    result = st.identify(u, y, 1)
    found = result.poles_stderr[0], result.static_gain_stderr[0, 0]
    assert_allclose([*found, result.step_response().stderr[0, 0, 0]], errors[:3], rtol=0.1)


def test_a_model_off_the_minimum_has_its_distance_in_its_error_bar(rng):
    result = st.identify(*siso(rng, 2000, PLANT), 1)
    error = result.poles_stderr[0]
    moved = replace(result._estimate.model, A=result._estimate.model.A + 4 * error)
    found = Uncertainty(result._estimate.problem, moved).poles_stderr(moved.poles)
    assert_allclose(found, np.hypot(4, 1) * error, rtol=0.05)


def test_trend_terms_take_information_and_degrees_of_freedom(rng):
    u, y = siso(rng, 100, PLANT)
    trend = np.cos(np.outer(np.arange(100) + 0.5, np.arange(1, 9)) * np.pi / 100)

    def model(u, pole, b0, b1, state, *amounts):
        return lfilter([b0, b1], [1, -pole], u, zi=[state])[0] + trend @ amounts

    best, covariance = curve_fit(model, u, y, [0.7, 0.2, 1, *np.zeros(9)])
    result, (pole, b0, b1) = st.identify(u, y, 1, offset=False), best[:3]
    problem, matrices = (
        result._estimate.problem,
        np.reshape([pole, 1, b1 + pole * b0, b0], (4, 1, 1)),
    )
    records = [replace(problem.objective.records[0], trend=trend)]
    vars(problem)["objective"] = replace(problem.objective, records=records)
    fitted = replace(result._estimate.model, **dict(zip("ABCD", matrices, strict=True)))
    with patch("sysid_stls.core.trajectory._uncertainty.noise_filter", lambda _: np.ones(1)):
        found = Uncertainty(problem, fitted).poles_stderr(fitted.poles)
    assert_allclose(found**2, covariance[0, 0], rtol=1e-3)


def test_responses_match_python_control_and_each_other(rng):
    result = st.identify(*siso(rng, plant=([0, 0, *PLANT[0]], PLANT[1])), 1, delay=2, dt=0.5)
    frequencies, values, gain_stderr, _ = result.frequency_response([0, 0.1, 0.8])
    assert_allclose(values[:, 0, 0], result.system(np.exp(1j * np.pi * frequencies)))
    time, steps, stderr = result.step_response(100)
    assert_allclose(steps[:, 0, 0], control.step_response(result.system, time).outputs, atol=1e-12)
    assert_allclose([gain_stderr[0], stderr[-1]], [result.static_gain_stderr] * 2)


@pytest.mark.parametrize("noise", ["white", "coloured", "on the input"])
def test_intervals_cover_the_truth(noise, rng):
    z, hits = np.exp(0.3j), []
    response = np.polyval(PLANT[0], z) / np.polyval(PLANT[1], z)
    truth = [0.7, 4, lfilter(*PLANT, np.ones(4))[3], abs(response), np.angle(response)]
    options = {"input_noise": 0.7, "output_noise": 0.7} if noise == "on the input" else {}
    for _ in range(120):
        u, du, dy = rng.normal(size=(3, 600))
        dy = lfilter([0.2], [1, -0.8], dy) if noise == "coloured" else 0.7 * dy
        y = lfilter(*PLANT, u) + dy
        u += options.get("input_noise", 0) * du
        result = st.identify(u, y, init=([[0.6]], [[1]], [[1]], [[0]], True), **options)
        step, bode = result.step_response(4), result.frequency_response(0.3 / (2 * np.pi))
        found = result.poles.real, result.static_gain, step.values[3], abs(bode.values)
        errors = result.poles_stderr, result.static_gain_stderr, step.stderr[3], *bode[2:]
        triples = zip([*found, np.angle(bode.values)], truth, errors, strict=True)
        hits.append(
            [abs(value - true).item() < 1.96 * error.item() for value, true, error in triples]
        )
    assert 0.915 < np.mean(hits) < 0.985
    assert np.mean(hits, axis=0).min() > 0.88


def test_gains_that_the_data_cannot_separate_get_infinite_error_bars(rng):
    u, y = siso(rng, plant=PLANT)
    with pytest.warns(st.IdentifiabilityWarning, match="collinear"):
        result = st.identify(np.column_stack([u, 2 * u, rng.normal(size=len(u))]), y, 1)
    responses = result.step_response().stderr, *result.frequency_response()[2:]
    for errors in result.static_gain_stderr, *responses:
        assert np.isposinf(errors[..., :2]).all()
        assert (errors[..., 2] > 0).all()
        assert np.isfinite(errors[..., 2]).all()
    assert result.poles_stderr[0] < 0.01
    assert "± inf" in str(result)
    for panel in *result.plot_bode().flat, *result.plot_step().flat:
        assert np.isfinite(panel.get_ylim()).all()


def test_an_integrator_has_no_static_gain(rng):
    u = rng.normal(size=500)
    result = st.identify(u, np.cumsum(u) + rng.normal(size=500), 1)
    assert np.isinf(result.static_gain_stderr).all()
    assert np.isfinite(result.step_response().stderr).all()
