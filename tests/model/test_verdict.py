"""The verdict names the one cause that was put into each record."""

import pickle
import re

import numpy as np
import pytest
from scipy.signal import lfilter

import sysid_stls as st
from tests.identification.logs import lagged, levels, step

REASSURANCE = "a better model is unlikely"
CAUSES = {
    "dead time": (lambda u, rng: lagged(u, 20, delay=9), "dead time, of about 9 samples"),
    "order": (lambda u, rng: lagged(u, 30) + lagged(u, 2, gain=0.5), "too low.*try order 2"),
    "drift": (lambda u, rng: lagged(u, 20) + np.linspace(0, 0.4, len(u)), "outputs drift"),
    "sensor": (lambda u, rng: 3 * np.tanh(lagged(u, 8) / 2), "nonlinear: its gain varies"),
    "actuator": (lambda u, rng: lagged(u + 0.3 * u**2, 8), "nonlinear: its gain varies"),
    "disturbance": (
        lambda u, rng: lagged(u, 20) + lfilter([0.03], [1, -0.9], rng.normal(size=len(u))),
        "most likely a disturbance",
    ),
    "nothing": (lambda u, rng: lagged(u, 20), REASSURANCE),
}


@pytest.mark.parametrize("cause", CAUSES)
def test_each_cause_is_named(cause, rng):
    plant, words = CAUSES[cause]
    u = levels(rng, 1200, 25, np.linspace(-1, 1, 5))
    y = plant(u, rng) + 0.01 * rng.normal(size=1200)
    assert re.search(words, st.identify(u, y, 1).validate(u, y).verdict)


def test_a_dead_time_is_found_from_one_step(rng):
    u = step(40, 400)
    y = 50 + lagged(u, 40, delay=12) + 0.2 * rng.normal(size=400)
    assert "misses a dead time" in st.identify(u, y, 1).validate(u, y).verdict


@pytest.mark.parametrize("fit", [st.identify, st.transfer_function, st.fir])
def test_new_data_may_differ(fit, rng):
    u, other = rng.normal(size=(2, 800))
    size = {st.identify: (1,), st.transfer_function: (1, 1), st.fir: (40,)}[fit]
    noise = 0.01 * rng.normal(size=(2, 800))
    model, y = fit(u, lagged(u, 3) + noise[0], *size), lagged(other, 3) + noise[1]
    assert "another level" in model.validate(other, y + 0.2).verdict
    assert "gain is different" in model.validate(other, 1.3 * y).verdict
    y[300] += 30
    assert "1 outlier, from sample 300" in model.validate(other, y).verdict


def test_no_reassurance_beside_a_poor_fit_or_an_open_gain(rng):
    u = levels(rng, 600, 20)
    y = lagged(u, 5) + 2 * rng.normal(size=600)
    said = st.identify(u, y, 1).validate(u, y).verdict
    assert "It is large" in said
    u = step(30, 200)
    y = lagged(u, 2000) + 0.02 * rng.normal(size=200)
    with pytest.warns(st.IdentifiabilityWarning):
        model = st.identify(u, y, 1, feedthrough=False, stable=True)
    assert REASSURANCE not in model.validate(u, y).verdict + said


def test_a_validation_can_be_pickled_before_its_verdict(rng):
    u = levels(rng, 400, 20)
    y = lagged(u, 10, delay=5) + 0.02 * rng.normal(size=400)
    validation = st.identify(u, y, 1).validate(u, y)
    assert pickle.loads(pickle.dumps(validation)).verdict == validation.verdict
