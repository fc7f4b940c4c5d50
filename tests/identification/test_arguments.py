"""The forms that data may take, bad input, and warnings."""

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import sysid_stls as st
from tests.identification.plants import MIMO, RESONANT, gain, mimo, siso


def test_pandas_names_and_times_reach_the_system(rng):
    index = pd.date_range("2025-01-01", periods=300, freq="250ms")
    frame = pd.DataFrame(np.hstack(mimo(rng, 300)), index, ["a.1", "b", "T", "T"])
    u, y = frame.iloc[:, :2], frame.iloc[:, 2:]
    result = st.identify(u, y, 3)
    system = result.system
    assert (system.input_labels, system.output_labels) == (["a_1", "b"], ["T", "T_2"])
    assert system.dt == 0.25
    assert st.identify(u.to_numpy(), y.to_numpy(), 3).system.dt is True
    with pytest.raises(st.InputError, match="order them as"):
        result.simulate(u[["b", "a.1"]])
    with pytest.raises(st.InputError, match="uneven"):
        st.identify(u.drop(index[9]), y.drop(index[9]), 3)
    with pytest.raises(st.InputError, match="different pandas indices"):
        st.identify(u[1:], y[:-1], 3)


def test_python_control_responses(rng):
    system = control.ss(*MIMO, 0.1, inputs=["f", "g"], outputs=["p", "q"])
    forced = st.identify(control.forced_response(system, U=rng.normal(size=(2, 100))), order=3)
    steps = st.identify(control.step_response(system), order=3, initial_state="zero", offset=False)
    for result in forced, steps:
        assert_allclose(result.static_gain, gain(MIMO), atol=1e-7)
        assert (result.input_names, result.output_names) == (("f", "g"), ("p", "q"))
        assert result.dt == pytest.approx(0.1)


@pytest.mark.parametrize(
    "convert", [np.int16, np.float32, np.float64, np.ndarray.tolist, np.asfortranarray]
)
def test_any_numeric_type_works_and_stays_unchanged(convert, rng):
    whole = [np.round(100 * signal) for signal in mimo(rng, 300)]
    u, y = (convert(signal.copy()) for signal in whole)
    assert_allclose(st.identify(u, y, 3).poles, st.identify(*whole, 3).poles, atol=1e-12)
    assert_array_equal([u, y], whole)


def test_many_short_arrays_are_experiments(rng):
    u, y = (list(signal.reshape(40, 12)) for signal in siso(rng, 480))
    result = st.identify(u, y, 2)
    assert (result.D.shape, len(result.initial_states)) == ((1, 1), 40)
    assert_allclose(np.poly(result.poles), RESONANT[1], atol=0.01)


U, Y = mimo(np.random.default_rng(0), 60)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"u": U[1:]}, "59 samples and y has 60"),
        ({"u": U.T, "y": Y.T}, "transposed"),
        ({"y": np.where(Y > 2, np.inf, Y)}, "y has an infinity"),
        ({"y": Y * [1, np.nan]}, r"Every sample of y\[1\] is missing"),
        ({"y": Y * 1j}, "complex"),
        ({"y": None}, "y is missing"),
        ({"u": list(U.T)}, "column_stack"),
        ({"u": list(U), "y": list(Y)}, "rows of one record"),
        ({"u": [U, U], "y": [Y, Y[:, :1]]}, "same channels"),
        ({"order": 30}, "Too few samples for order 30"),
        ({"order": 2.5}, "pass an integer"),
        ({"order": 10**6}, "the limit is"),
        ({"dt": 0}, "above 0"),
        ({"input_noise": 0.1}, "needs output_noise"),
        ({"output_noise": [1, 2, 3]}, "each of the 2 channels"),
        ({"delay": -1}, "not negative"),
        ({"delay": 60}, "limit"),
        ({"delay": "aut"}, "Did you mean 'auto'"),
        ({"initial_state": "zeros"}, "Did you mean 'zero'"),
        ({"stable": "yes"}, "True or False"),
        ({"feedthru": False}, "Did you mean 'feedthrough'"),
        ({"init": (*MIMO, True), "order": 2}, "init has 3 states"),
        ({"init": MIMO}, "pass dt"),
        ({"executor": 4}, "Executor"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(st.InputError, match=message):
        st.identify(**({"u": U, "y": Y, "order": 3} | changes))


def test_n4sid_checks_its_horizon_and_shows_the_order(rng):
    with pytest.raises(st.InputError, match="allow 3 to"):
        st.n4sid(U, Y, 3, horizon=50)
    values = st.n4sid(*mimo(rng), 3).singular_values
    assert values[2] > 10 * values[3]


def doubts(*arguments, **options):
    with pytest.warns(st.SysidWarning) as caught:
        result = st.identify(*arguments, **options)
    assert result.warnings == tuple(str(warning.message) for warning in caught)
    assert {warning.filename for warning in caught} == {__file__}
    assert str(result)
    return " ".join(result.warnings)


def test_warnings_name_their_cause(rng):
    u, y = siso(rng, 400)
    sine, noise = np.sin(0.3 * np.arange(400)), 0.01 * rng.normal(size=400)
    assert "too poor for order 2" in doubts(sine, lfilter(*RESONANT, sine) + noise, 2)
    assert "too poor for order 2" in doubts(sine + 0.03 * u, lfilter(*RESONANT, sine) + noise, 2)
    growing = y + np.sin(0.9 * np.arange(400)) * np.linspace(1, 1.2, 400)
    assert "never dies out" in doubts(u, growing, 4, stable=True)
    assert "u[0] is constant" in doubts(np.ones(400), lfilter(*RESONANT, np.ones(400)) + noise, 2)
    assert "u[0], u[2] are collinear" in doubts(np.c_[u, sine + y[::-1], 3 * u + 1], y, 2)
    assert "y[1] is constant" in doubts(u, np.c_[y, np.full(400, 0.1)], 2)
    assert "y[0] is constant" in doubts(u, np.zeros(400))
    assert "nearly cancelled" in doubts(u, y, 4)
    assert "no dynamics" in doubts(u, 3 * u + noise)
    assert "the record's length" in doubts(u[:14], y[:14])
    assert "nearly cancelled" in doubts(u, lfilter(*RESONANT, u), 3)


def test_running_out_of_iterations_warns(monkeypatch, rng):
    monkeypatch.setattr("sysid_stls.core.trajectory._fitting._MAX_ITERATIONS", 0)
    monkeypatch.setattr("sysid_stls.core.trajectory._search._TOLERANCE", 1)
    assert "did not converge" in doubts(*siso(rng), init=control.tf([1], [1, -1, 0.5], True))
