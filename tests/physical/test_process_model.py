import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import sysid_stls as st
from tests.physical.processes import STEP, TIME, noisy, random_steps, respond

FORMS = {
    "one lag": {"lags": [30]},
    "two lags": {"lags": [30, 10]},
    "underdamped pair": {"pair": (8, 0.25)},
    "two lags, zero": {"lags": [30, 10], "zero": -25},
    "integrator": {"integrator": True},
    "integrator, one lag": {"lags": [25], "integrator": True},
}


def numbers(model):
    values = np.r_[model.gain, model.time_constants, model.dead_time]
    return values, np.r_[model.gain_stderr, model.time_constants_stderr, model.dead_time_stderr]


def assert_finds(model, *truth):
    values, errors = numbers(model)
    assert (np.abs(values - truth) < 4 * errors).all(), f"{values} ± {errors}"
    assert errors[0] < 0.05 * abs(truth[0])


@pytest.mark.parametrize("form", FORMS)
def test_the_form_is_chosen_and_its_parameters_found(form, rng):
    plant = FORMS[form]
    u = STEP - 5.0 * (TIME >= 220)
    model = st.process_model(
        u, noisy(respond(TIME, u, -2, dead_time=7.4, **plant), rng, 0.004), dt=1
    )
    assert model.form == form
    assert model.form_evidence.forms[model.form_evidence.is_chosen.argmax()] == form
    assert_finds(model, -2, *plant.get("lags", [8, 8] * ("pair" in plant)), 7.4)
    if "pair" in plant:
        assert abs(model.damping - 0.25) < 4 * model.damping_stderr
    if "zero" in plant:
        assert abs(model.zero_time_constant + 25) < 4 * model.zero_time_constant_stderr
    if model.integrator:
        assert_allclose(model.slope, model.gain, rtol=1e-5)
        assert model.static_gain == -np.inf


@pytest.mark.parametrize("unit", [1e-6, 1, 1e5])
def test_exact_data_at_uneven_stamps_in_any_unit(unit, rng):
    time = np.cumsum(rng.uniform(0, 2, 300))
    u = random_steps(rng, 300, 60)
    y = 5 + respond(time, u, 2, [30, 10, 3], 4.3)
    model = st.process_model(u / unit, y * unit, 3, time=unit * (time + 1000))
    assert_allclose(numbers(model)[0], unit * np.array([2 * unit, 30, 10, 3, 4.3]), rtol=1e-4)
    assert_allclose(model.simulate(u / unit), y * unit, rtol=1e-5)
    assert model.predict(u / unit, y * unit).fit > 99.9
    assert_allclose(model.simulate(u[:99] / unit, time=unit * time[:99]), y[:99] * unit, rtol=1e-5)


def test_estimates_and_errors_are_those_of_curve_fit(rng):
    y = noisy(3 + respond(TIME, STEP, 2, [30], 7.4), rng)

    def curve(time, gain, lag, dead_time, level):
        return level + respond(time, STEP, gain, [lag], dead_time)

    best, covariance = curve_fit(curve, TIME, y, [2, 30, 7.4, 3])
    values, errors = numbers(model := st.process_model(STEP, y, 1, dt=1))
    assert_allclose(values, best[:3], rtol=1e-4)
    assert_allclose(errors, np.sqrt(covariance.diagonal()[:3]), rtol=0.15)
    assert_allclose(model.poles_stderr, errors[1] / values[1] ** 2, rtol=1e-4)
    assert_allclose(model.step_response(999).stderr[-1], errors[0], rtol=1e-3)


def test_a_dead_time_longer_than_a_square_wave_s_period(rng):
    u = 1.0 * (TIME // 15 % 2)
    assert_finds(st.process_model(u, noisy(respond(TIME, u, 2, [6], 41.5), rng), dt=1), 2, 6, 41.5)


def test_a_record_that_begins_in_motion(rng):
    time, u = np.arange(700.0), random_steps(rng, 700, 9)
    y = noisy(50 + respond(time, u, 2, [30, 8], 12.5), rng, 0.003)
    model = st.process_model(u[100:400], y[100:400], dt=1)
    assert_finds(model, 2, 30, 8, 12.5)
    assert model.validate(u[400:], y[400:]).fit > 97
    assert model.validate(u[100:400], y[100:400]).is_white


def test_a_jump_places_the_dead_time_within_a_sample(rng):
    model = st.process_model(STEP, noisy(respond(TIME, STEP, 2, [30], 7.8, zero=70), rng), dt=1)
    assert (model.form, model.dead_time) == ("one lag, zero", 7.5)
    assert_finds(model, 2, 30, 7.8)
    assert abs(model.zero_time_constant - 70) < 4 * model.zero_time_constant_stderr < 5


def test_equal_lags_have_finite_errors(rng):
    model = st.process_model(STEP, noisy(respond(TIME, STEP, 2, [20.01, 20], 5), rng), 2, dt=1)
    assert_finds(model, 2, 20, 20, 5)
    assert (model.time_constants_stderr < 5).all()


def test_drift_outliers_and_gaps_stay_out_of_the_model(rng):
    u = 10 + 5.0 * (TIME >= 120)
    y = noisy(20 + respond(TIME, u, 2, [30], 7.4), rng, 0.005) + 0.008 * TIME
    y[[50, 200, 333]], y[150:160], u[[20, 300]] = 0, np.nan, np.nan
    with pytest.warns(st.DataWarning, match="3 outliers"):
        model = st.process_model(u, y, dt=1)
    assert_finds(model, 2, 30, 7.4)
    assert list(model.outliers) == [50, 200, 333]
    assert_allclose(model.drift[-1], 3.2, rtol=0.1)
    y[[50, 200, 333]] = np.nan
    with pytest.warns(st.DataWarning, match="disturbance='drift'"):
        st.process_model(u, y, 1, dt=1)


def test_experiments_at_other_levels_share_one_model(rng):
    u = [STEP, 50 - STEP[:300]]
    y = [
        noisy(level + respond(TIME[: len(x)], x, 2, [30], 7.4), rng)
        for level, x in zip([5, 9], u, strict=True)
    ]
    model = st.process_model(u, y, dt=1)
    assert_finds(model, 2, 30, 7.4)
    assert all(np.std(a - b) < 0.12 for a, b in zip(model.simulate(u), y, strict=True))


def test_each_pair_has_its_own_form(rng):
    u = pd.DataFrame({"steam": random_steps(rng, 400, 45), "feed": random_steps(rng, 400, 32)})
    steam, feed = u.to_numpy().T
    top = respond(TIME, steam, 2, [20], 3.3) + respond(TIME, feed, -1, [15, 6], 11.6)
    y = pd.DataFrame({"top": top, "bottom": respond(TIME, feed, 0.5, [9], 0.7)})
    model = st.process_model(u, noisy(y.to_numpy(), rng, 0.001) + 0 * y, dt=1)
    assert model.form == (("one lag", "two lags"), ("no effect", "one lag"))
    assert_allclose(model.gain, [[2, -1], [0, 0.5]], rtol=0.02)
    assert_allclose(model.static_gain, model.gain)
    assert_allclose(model.dead_time, [[3.3, 11.6], [np.nan, 0.7]], atol=0.25)
    assert_allclose(model.simulate(u), y, atol=0.03)
    assert model.pid(input="feed", output="top").gain < 0
    with pytest.raises(st.InputError, match="name one in output"):
        model.pid()
    held = st.process_model(u, y, [[1, 2], [0, 1]], dt=1, fixed={("top", "feed", "gain"): -1})
    assert_allclose(held.time_constants[0], [[20, np.nan], [15, 6]], rtol=1e-4)


def test_fixed_and_bounded_parameters(rng):
    y = noisy(respond(TIME, STEP, 2, [30, 10], 7.4), rng)
    model = st.process_model(STEP, y, dt=1, dead_time=7.4, fixed={"time_constants": [None, 10]})
    assert (model.dead_time, model.time_constants[1], model.dead_time_stderr) == (7.4, 10, 0)
    assert_allclose(model.time_constants[0], 30, rtol=0.03)
    with pytest.warns(st.IdentifiabilityWarning, match="gain ends on its bound 1.9"):
        assert st.process_model(STEP, y, 1, dt=1, bounds={"gain": (None, 1.9)}).gain == 1.9
    known = {"gain": 2, "tau1": 30, "tau2": 10, "dead_time": 7.4}
    assert st.process_model(STEP, y, 2, dt=1, fixed=known).validate(STEP, y).is_white


def test_doubtful_records_warn(rng):
    with pytest.warns(st.IdentifiabilityWarning, match="no response"):
        model = st.process_model(STEP, rng.normal(size=400), dt=1)
    assert model.dead_time_stderr == np.inf
    with pytest.raises(st.InputError, match="cannot be tuned"):
        model.pid()
    with pytest.warns(st.IdentifiabilityWarning, match="static gain"):
        st.process_model(STEP, noisy(respond(TIME, STEP, 2, [900], 5), rng), 1, dt=1)
    y = noisy(respond(TIME, STEP, 2, [30], 7.4), rng)[40:]
    with pytest.warns(st.IdentifiabilityWarning, match="step from 0"):
        st.process_model(STEP[40:], y, 1, dt=1)
    assert_finds(st.process_model(STEP[40:], y, 1, dt=1, input_at_rest=10), 2, 30, 7.4)


def test_the_model_in_python_control_and_from_a_file(rng, tmp_path):
    index = pd.Timestamp("2024") + pd.to_timedelta(TIME, "s")
    u = pd.Series(STEP, index, name="valve (%)")
    y = pd.Series(noisy(respond(TIME, STEP, 2, [30], 7.4), rng), index, name="level (m)")
    model = st.process_model(u.drop(index[70:75]), y.drop(index[70:75]))
    assert "m per %" in str(model)
    assert "Padé" in str(model)
    exact = model.simulate(STEP) - model.output_offset
    assert_allclose(
        control.forced_response(model.to_discrete(), U=STEP - 10).outputs, exact, atol=1e-9
    )
    assert_allclose(
        model.system(0.1j), model.frequency_response([0.05 / np.pi]).values.item(), 1e-6
    )
    assert model.to_continuous(pade=0).nstates == 1
    model.save(tmp_path / "model.json")
    twin = st.load(tmp_path / "model.json")
    assert (str(twin), str(twin.pid())) == (str(model), str(model.pid()))
    assert_allclose(twin.step_response().stderr, model.step_response().stderr, rtol=0)
    assert st.compare([twin, st.identify(u, y, 1)], u, y).fit.argmax() == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lags": 4}, "at most 3"),
        ({"lags": 0}, "integrator=True"),
        ({"lags": 1, "underdamped": True}, "two lags"),
        ({"dead_time": -1}, "dead_time"),
        ({"fixed": {"deadtime": 1}}, "Did you mean 'dead_time'"),
        ({"lags": 1, "fixed": {"tau2": 1}}, "tau2"),
        ({"fixed": {"tau1": -1}}, "positive"),
        ({"bounds": {"gain": (2, 1)}}, "lower below"),
        ({"time": TIME[::-1]}, "backwards"),
        ({"time": TIME[1:]}, "400 samples"),
        ({"time": TIME, "dt": 1}, "not both"),
        ({"units": {"tim": "s"}}, "Did you mean 'time'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(st.InputError, match=message):
        st.process_model(STEP, TIME, **options)


def test_the_public_step_tests(public_data):
    log = pd.read_csv(public_data / "files" / "tclab_step_pandas.csv")
    model = st.process_model(log.Q1, log.T1, 1, time=log.Time)
    assert_allclose(numbers(model)[0], [0.68666, 146.04, 19.338], rtol=1e-3)
    model = st.process_model(log.Q1, log.T1, 2, time=log.Time, dead_time=False)
    assert_allclose(numbers(model)[0], [0.695374, 141.410, 19.6887, 0], rtol=1e-3)
