import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import sysid_stls as st

PLANT, DT = control.tf([0.5, 8], [1, 1.2, 4]), 0.1
F = np.geomspace(0.01, 4, 40)


def fitted(dead_time=0.0):
    H = PLANT(2j * np.pi * F) * np.exp(-2j * np.pi * F * dead_time)
    return st.fit_frequency_response(F, H, 2, dead_time=dead_time)


def held_response(u, tenths=0):
    """Simulate on a grid ten times as fine, on which the dead time is whole steps."""
    fine = PLANT.sample(DT / 10)
    late = np.r_[np.zeros(tenths), np.repeat(u, 10)]
    return signal.lfilter(np.r_[0, fine.num[0][0]], fine.den[0][0], late)[: 10 * len(u) : 10]


@pytest.mark.parametrize("tenths", [0, 30, 37])
def test_a_simulation_holds_the_input_and_has_the_exact_dead_time(rng, tenths):
    fit, u = fitted(tenths * DT / 10), rng.normal(size=100)
    assert_allclose(fit.simulate(u, dt=DT), held_response(u, tenths), atol=1e-7)
    stamped = pd.Series(np.ones(20), pd.to_timedelta(DT * np.arange(20), "s"))
    assert_allclose(fit.simulate(stamped, initial_state="steady"), 2)


def test_a_record_is_validated_predicted_and_compared_at_its_own_level(rng):
    fit, u = fitted(0.25), 3 + rng.normal(size=500)
    u, exact = u[100:], 1e4 + held_response(u, 25)[100:]
    y = exact + 0.02 * rng.normal(size=400)
    y[50:60] = np.nan
    found = fit.validate(u, y, dt=DT)
    assert found.fit > 95
    assert found.is_white
    forecast = fit.predict(u, y[:390], dt=DT)
    assert_allclose(forecast.values[390:], exact[390:], atol=0.01)
    assert_allclose(forecast.stderr[390:], 0.02, rtol=0.2)
    models = {"no delay": fitted(), "sweep": fit, "record": st.identify(u, y, 1, dt=DT)}
    assert st.compare(models, u, y).best == "sweep"


def test_a_discrete_model_of_several_channels_needs_no_period(rng):
    truth = control.ss([[0.5, 0.3], [-0.3, 0.5]], np.eye(2), [[1, 2], [0, 1e4], [3, 0]], 0, DT)
    fit = st.fit_frequency_response(control.frd(truth, 2 * np.pi * F), 2, weights="relative")
    us = [rng.normal(size=(n, 2)) for n in (30, 50)]
    ys = [control.forced_response(truth, U=u.T).outputs.T for u in us]
    assert_allclose(np.vstack(fit.simulate(us)), np.vstack(ys), atol=1e-5)
    assert_allclose(fit.validate(us, ys, initial_state="zero").fit, 100, atol=1e-5)
    with pytest.raises(st.InputError, match="resample"):
        fit.simulate(us, dt=1)


def test_a_continuous_model_asks_for_the_period():
    with pytest.raises(st.InputError, match="pass dt"):
        fitted().simulate(np.ones(9))
