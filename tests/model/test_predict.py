"""Predictions and forecasts, against formulas that are written out."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import sysid_stls as st
from tests.identification.loops import open_loop

WHITE = [1], [1]
FITS = {
    "identify": lambda u, y: st.identify(u, y, 2),
    "n4sid": lambda u, y: st.n4sid(u, y, 2),
    "transfer_function": lambda u, y: st.transfer_function(u, y, 1, 2, delay=1),
    "fir": lambda u, y: st.fir(u, y, 60),
}


@pytest.mark.parametrize("name", FITS)
def test_without_a_disturbance_model_the_prediction_becomes_the_simulation(name):
    model, (u, y, e) = FITS[name](*open_loop(0, WHITE)[:2]), open_loop(1, WHITE, 400)
    found = model.predict(u, y[:390], steps=3)
    np.testing.assert_allclose(found.values[200:], (y - e)[200:], atol=0.12)
    np.testing.assert_allclose(found.stderr[200:], 0.1, rtol=0.1)
    assert found.fit > found.persistence_fit


def test_a_prediction_uses_no_later_output():
    u, y, _ = open_loop(0, WHITE, 300)
    model, other = st.identify(u, y, 2), y.copy()
    other[12:] += 5
    first, second = (model.predict(u, each, steps=4).values for each in (y, other))
    np.testing.assert_allclose(first[:16], second[:16], atol=1e-9)
    assert abs(first[16] - second[16]) > 0.1


def test_an_exact_model_learns_its_state_from_as_many_samples_as_it_has_states():
    u = np.random.default_rng(0).normal(size=300)
    y = lfilter([0, 1, 0.5], [1, -1.5, 0.7], u) + 3
    found = st.identify(u, y, 2).predict(u[100:], y[100:102])
    np.testing.assert_allclose(found.values[2:], y[102:], atol=1e-6)


def test_validation_gives_the_fit_of_repeating_the_last_sample():
    u, y, _ = open_loop(0, WHITE, 300)
    found = st.identify(u, y, 2).validate(u, y, steps=5)
    expected = 100 * (1 - np.linalg.norm(y[7:] - y[2:-5]) / np.linalg.norm(y[7:] - y[7:].mean()))
    assert found.persistence_fit == pytest.approx(expected)
    assert "5-step prediction" in str(found)


def test_unusable_records_are_refused():
    u, y, _ = open_loop(0, WHITE, 300)
    model = st.identify(u, y, 2)
    with pytest.raises(st.InputError, match="an input for each output"):
        model.predict(u[:100], y)
    with pytest.raises(st.InputError, match="steps"):
        model.predict(u, y, 0)
    with pytest.raises(st.InputError, match="different pandas indices"):
        model.predict(pd.Series(u, range(5, 305)), pd.Series(y[:200], range(50, 250)))
