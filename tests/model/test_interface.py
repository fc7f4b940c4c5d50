"""Every fitted dynamic model is used in the same way."""

import pickle

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_equal
from scipy.signal import lfilter

import sysid_stls as st

NUM, DEN, LEVEL = [0, 0, 0.5, 0.2], [1, -0.9, 0.4], 7.0
GAIN = sum(NUM) / sum(DEN)
FITS = {
    "identify": lambda u, y: st.identify(u, y, 2, delay=1),
    "n4sid": lambda u, y: st.n4sid(u, y, 3),
    "transfer_function": lambda u, y: st.transfer_function(u, y, 1, 2, delay=2, offset=True),
    "fir": lambda u, y: st.fir(u, y, 30, offset=True),
}


def record(seed, samples=600):
    u, noise = np.random.default_rng(seed).normal(size=(2, samples + 100))
    clean = LEVEL + lfilter(NUM, DEN, 3 + u)
    return 3 + u[100:], (clean + 0.02 * noise)[100:], clean[100:]


@pytest.fixture(scope="module", params=FITS)
def model(request):
    u, y, _ = record(0)
    return FITS[request.param](pd.Series(u, name="valve"), pd.Series(y, name="level"))


def test_the_gain_and_the_poles_are_the_plants(model):
    assert model.static_gain.shape == model.static_gain_stderr.shape == (1, 1)
    assert abs(model.static_gain - GAIN) < 4 * model.static_gain_stderr < 0.03
    assert_allclose(model.static_gain, control.dcgain(model.system))
    assert model.poles.shape == model.poles_stderr.shape
    if not isinstance(model, st.FIRResult):
        assert (
            abs(model.poles[:2] - np.sort(np.roots(DEN))[::-1]) < 4 * model.poles_stderr[:2]
        ).all()


def test_a_simulation_is_the_plants_output(model):
    u, _, clean = record(1)
    assert_allclose(model.simulate(u)[40:], clean[40:], atol=0.03)
    steady = model.simulate(np.full(50, 3.0), initial_state="steady")
    assert_allclose(steady, LEVEL + 3 * GAIN, atol=0.01)


def test_validation_finds_the_noise(model):
    u, y, clean = record(2)
    y[[50, 300]] = np.nan
    found = model.validate(u, y)
    assert_allclose(found.fit, 100 * (1 - 0.02 / clean.std()), atol=0.3)
    assert not model.validate(u, np.roll(y, 1)).is_independent.any()
    assert "level" in str(found)


def test_saving_and_pickling_lose_nothing(model, tmp_path):
    model.save(tmp_path / "model.json")
    u = record(3)[0]
    for copy in st.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model)):
        assert type(copy) is type(model)
        assert str(copy) == str(model)
        assert_equal(copy.simulate(u), model.simulate(u))
        assert_equal(copy.static_gain_stderr, model.static_gain_stderr)


def test_any_mix_can_be_compared():
    u, y, _ = record(0)
    models = {name: fit(u, y) for name, fit in FITS.items()} | {
        "short": st.fir(u, y, 3, offset=True)
    }
    comparison = st.compare(models, *record(4)[:2])
    assert np.ptp(comparison.fit[:4]) < 0.3
    assert comparison.fit[4] < 50
    assert len(comparison.plot()[0].lines) == 6


def test_two_forms_give_a_pole_one_error_bar_under_coloured_noise(rng):
    u, noise = rng.normal(size=(2, 4000))
    y = lfilter([0, 1], [1, -0.8], u) + lfilter([0.1], [1, -0.9], noise)
    forms = (
        st.identify(u, y, 1, feedthrough=False),
        st.transfer_function(u, y, 0, 1, delay=1, offset=True),
    )
    for name in "poles_stderr", "static_gain_stderr":
        assert_allclose(*(getattr(form, name) for form in forms), rtol=0.1)


def test_a_multivariable_fir_simulates_as_its_system_does(rng):
    u, taps = rng.normal(size=(200, 2)), rng.normal(size=(4, 3, 2))
    y = sum(np.roll(u, lag, axis=0) @ taps[lag].T for lag in range(4))
    model, state = st.fir(u, y, 4), rng.normal(size=6)
    expected = control.forced_response(model.system, U=u.T, X0=state).outputs.T
    assert_allclose(model.simulate(u, initial_state=state), expected, atol=1e-9)
    assert_allclose(model.static_gain, taps.sum(axis=0))
