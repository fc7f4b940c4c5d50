"""What every front-end promises, whatever its field."""

import copy
import dataclasses
import functools
import inspect
import pickle
import re
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_equal
from scipy.signal import lfilter

import sysid_stls as st


class Case(NamedTuple):
    """A small call that succeeds. Its data are whole numbers, which every dtype holds exactly."""

    data: dict[str, Any]  # the arrays, by their parameters' names
    options: dict[str, Any]
    answer: str  # the field by which two fits are compared
    fields: str = ""  # others that users' programs rely on
    has_gaps: str = ""  # the arrays in which NaN marks a missing value
    takes_complex: bool = False
    is_iterative: bool = True
    axes: int = 1  # that `plot` needs


def _tank(rate, gain):
    return -rate, gain * rate, 1, 0


def _cases():
    rng = np.random.default_rng(0)

    def measured(values):
        return np.round(rng.normal(100 * np.asarray(values), 2))

    A, u, time = rng.normal(size=(20, 2)), rng.normal(size=80), np.arange(40)
    table = {"A": measured(A), "B": measured(A @ [1, -0.5])}
    wide = rng.normal(size=(8, 5))
    sparse = {"A": measured(wide), "y": measured(wide[:, 1])}
    record = {"u": np.round(100 * u), "y": measured(lfilter([1, 0.5], [1, -0.6], u))}
    model = {"A": np.diag([-1.0, -3, -9]), "B": np.ones((3, 1)), "C": np.array([[1.0, 2, 3]])}
    wave = np.exp(-1j * np.pi * np.arange(4) * np.sin(0.3)) * rng.normal(size=(6, 1))
    receivers = np.array([[0.0, 0], [10, 0], [0, 10], [10, 10]])
    bases = np.repeat(np.eye(3), 4, axis=0)
    gains = np.linalg.norm(receivers - [4.3, 6.1], axis=1) ** -2
    scene = {
        "receivers": receivers,
        "psd": measured(1 + 300 * np.outer(bases[:, 1], gains)),
        "grid": np.array([(x, y) for x in (2.0, 5, 8) for y in (2, 5, 8)]),
        "bases": bases,
    }
    lag = 1 / (1 + 0.1j * time)
    held = np.repeat(u, 7)[:80]
    solved = {"answer": "X", "fields": "A_hat B_hat covariance stderr", "takes_complex": True}
    identified = "system order delay stable input_offset output_offset initial_states u_hat"
    modal = "frequencies decay_rates damping_ratios amplitudes phases"
    return {
        "stls": Case(table, {"structure": [st.Unstructured(3)]}, **solved, has_gaps="A B"),
        "tls": Case(table, {}, **solved),
        "gtls": Case(table | {"cov": np.diag([1.0, 2, 3])}, {}, **solved),
        "ewtls": Case(table | {"std": 1.0 * rng.integers(1, 4, (20, 3))}, {}, **solved),
        "fit_line": Case({"x": measured(u), "y": measured(2 * u)}, {}, "X", "slope intercept"),
        "sparse_tls": Case(sparse, {"lam": 500}, "x", "E", takes_complex=True),
        "sparse_tls_path": Case(sparse, {"lams": [900, 500]}, "x", takes_complex=True),
        "identify": Case(
            record,
            {"order": 1},
            "y_hat",
            f"{identified} simulate validate to_continuous save",
            has_gaps="u y",
        ),
        "process_model": Case(
            {"u": np.round(100 * held), "y": measured(lfilter([0, 0.6, 0.4], [1, -0.6], held))},
            {"lags": 1, "dt": 3600.0, "units": {"time": "s"}},
            "time_constants",
            "gain gain_stderr dead_time dead_time_stderr system pid",
            has_gaps="u y",
        ),
        "grey_box": Case(
            {"u": np.round(100 * held), "y": measured(lfilter([0, 1.0], [1, -0.6], held))},
            {"build": _tank, "start": {"rate": 5e-5, "gain": 0.03}, "dt": 3600.0},
            "poles",
            "parameters parameters_stderr covariance system",
            has_gaps="u y",
        ),
        "n4sid": Case(record, {"order": 1}, "singular_values", "system", is_iterative=False),
        "fir": Case(record, {"taps": 8}, "taps", "stderr system", has_gaps="u y"),
        "deconvolve": Case(
            {"y": measured(lfilter([3, 1], 1, u[:30])), "impulse_response": np.array([3.0, 1])},
            {"regularization": 0.01, "output_noise": 2, "scale_covariance": False},
            "u",
            has_gaps="y",
        ),
        "transfer_function": Case(
            record, {"nb": 1, "na": 1}, "num", "den num_stderr den_stderr system", "u y", axes=2
        ),
        "empirical_response": Case(
            record, {}, "response", "frequencies stderr coherence", is_iterative=False, axes=2
        ),
        "fit_frequency_response": Case(
            {"frequencies": 1.0 * time, "response": measured(lag.real) + 1j * measured(lag.imag)},
            {"order": 1},
            "response_hat",
            "system poles poles_stderr static_gain save",
            has_gaps="response",
            takes_complex=True,
            axes=2,
        ),
        "reduce_model": Case(model, {"order": 1}, "h2_error", "system balanced_h2_error"),
        "balanced_truncation": Case(
            model, {"order": 1}, "singular_values", "system", is_iterative=False
        ),
        "realize": Case(
            {"markov": measured(0.8**time)}, {"order": 1}, "markov_hat", "system", has_gaps="markov"
        ),
        "damped_modes": Case(
            {"y": measured(0.95**time * np.cos(time))},
            {"order": 2},
            "poles",
            f"y_hat {modal} " + " ".join(f"{name}_stderr" for name in modal.split()),
            has_gaps="y",
            takes_complex=True,
            axes=3,
        ),
        "doa": Case(
            {"snapshots": measured(wave.real) + 1j * measured(wave.imag)},
            {"sources": 1},
            "angles",
            "amplitudes",
            takes_complex=True,
        ),
        "sense_spectrum": Case(scene, {"path_loss": 2, "sources": 1}, "positions", "bands powers"),
    }


CASES = _cases()
BARE_SOLVERS = {"stls", "tls", "gtls", "ewtls"}  # an X alone has no picture
INTERPOLATING = {"n4sid", "empirical_response"}  # their gaps
# These read files, or work on the results of a front-end.
NOT_FRONT_ENDS = {"compare", "identify_each", "load", "read_record"}
FUNCTIONS = [name for name in st.__all__ if inspect.isfunction(getattr(st, name))]
# A value of each shared option that no front-end may accept.
BAD_OPTIONS = {
    "dt": -0.5,
    "error_bars": "wide",
    "input_noise": -1,
    "max_iter": -1,
    "method": "newtonian",
    "noise_factor": -1,
    "noise_level": -1,
    "offset": "no",
    "order": 1.5,
    "output_noise": -1,
    "scale_covariance": "no",
    "sources": 1.5,
    "tol": np.nan,
}

each_front_end = pytest.mark.parametrize("name", CASES)
each_array = pytest.mark.parametrize(
    ("name", "key"), [(name, key) for name, case in CASES.items() for key in case.data]
)


def call(name, **changes):
    arguments = CASES[name].data | CASES[name].options | changes
    if "C" in arguments:
        arguments["system"] = (*(arguments.pop(key) for key in "ABC"), 0)
    return getattr(st, name)(**arguments)


@functools.cache
def fitted(name):
    return call(name)


def converted(name, convert):
    return {key: convert(array) for key, array in CASES[name].data.items()}


def spoilt(name, key, value):
    array = CASES[name].data[key].astype(np.result_type(CASES[name].data[key], value))
    array.flat[array.size // 2] = value
    return {key: array}


def attributes(result):
    return {key: getattr(result, key) for key in dir(result) if not key.startswith("_")}


def arrays_of(result):
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    return {key: value for key, value in fields.items() if isinstance(value, np.ndarray)}


def assert_same(result, expected):
    assert_equal(arrays_of(result), arrays_of(expected))
    assert str(result) == str(expected)


def test_no_front_end_is_left_out():
    assert set(FUNCTIONS) == set(CASES) | NOT_FRONT_ENDS


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_docstring_has_every_parameter_and_an_example(name):
    function = getattr(st, name)
    text = inspect.getdoc(function)
    for section in ("Parameters", "Returns", "Examples"):
        assert f"\n{section}\n{'-' * len(section)}\n" in text
    for parameter in inspect.signature(function).parameters:
        assert re.search(rf"^(\w+, |\*\*)*{parameter}(, \w+)*( :|$)", text, re.MULTILINE)


@each_array
def test_bad_shapes_are_refused_by_name(name, key):
    array = CASES[name].data[key]
    absent = [] if name in ("identify", "n4sid") and key == "u" else [None]  # no input is valid
    for bad in (array[:0], np.ones((2, 3, 4, 5)), [[1.0, 2.0], [3.0]], "text", *absent):
        with pytest.raises(st.InputError, match=rf"\b{key}\b"):
            call(name, **{key: bad})


@pytest.mark.parametrize("name", [name for name in CASES if len(CASES[name].data) > 1])
def test_arrays_that_do_not_match_are_refused(name):
    key, array = next(iter(CASES[name].data.items()))
    with pytest.raises(st.InputError):
        call(name, **{key: array[:0] if name == "deconvolve" else array[:-1]})


@each_array
def test_values_that_are_not_finite_are_refused_or_taken_as_gaps(name, key):
    with pytest.raises(st.InputError, match=rf"\b{key}\b"):
        call(name, **spoilt(name, key, -np.inf))
    if name in INTERPOLATING:
        with pytest.warns(st.DataWarning, match="interpolate"):
            call(name, **spoilt(name, key, np.nan))
    elif key in CASES[name].has_gaps.split():
        result = call(name, **spoilt(name, key, np.nan))
        assert np.isfinite(getattr(result, CASES[name].answer)).all()
        assert result.converged
    else:
        with pytest.raises(st.InputError, match=rf"\b{key}\b"):
            call(name, **spoilt(name, key, np.nan))


@pytest.mark.parametrize("name", [name for name in CASES if not CASES[name].takes_complex])
def test_an_imaginary_part_is_never_dropped(name):
    for key in CASES[name].data:
        with pytest.raises(st.InputError, match="complex"):
            call(name, **spoilt(name, key, 1j))


@each_front_end
@pytest.mark.parametrize(
    "convert",
    [
        lambda array: array.astype(np.complex64 if np.iscomplexobj(array) else np.float32),
        lambda array: array if np.iscomplexobj(array) else array.astype(np.int16),
        lambda array: array.tolist(),
        lambda array: np.asfortranarray(array[::-1])[::-1],
        lambda array: pd.Series(array) if array.ndim == 1 else pd.DataFrame(array),
    ],
    ids=["single", "integer", "list", "strided", "pandas"],
)
def test_the_type_of_the_data_does_not_matter(name, convert):
    results = call(name, **converted(name, convert)), fitted(name)
    answer, expected = (np.asarray(getattr(result, CASES[name].answer)) for result in results)
    assert (answer.dtype, answer.shape) == (expected.dtype, expected.shape)
    assert_allclose(answer, expected, rtol=1e-9)


def labelled(array, index):
    return (pd.Series if array.ndim == 1 else pd.DataFrame)(array, index[: len(array)])


def paired_by_row(name):
    """The arrays that have a row for each row of the longest one."""
    data = {key: array for key, array in CASES[name].data.items() if array.ndim <= 2}
    rows = max(map(len, data.values()), default=0)
    return [] if "C" in data else [key for key, array in data.items() if len(array) == rows]


@pytest.mark.parametrize("name", [name for name in CASES if len(paired_by_row(name)) > 1])
def test_pandas_rows_are_never_paired_out_of_order(name):
    data = {
        key: labelled(CASES[name].data[key], pd.RangeIndex(9999)) for key in paired_by_row(name)
    }
    for key, value in data.items():
        with pytest.raises(st.InputError, match="different pandas indices"):
            call(name, **data | {key: value[::-1]})


def takes_a_period(name):
    is_in_time = CASES[name].data.keys() & {"u", "y", "markov"}
    return is_in_time and "dt" in inspect.signature(getattr(st, name)).parameters


@pytest.mark.parametrize("name", [name for name in CASES if takes_a_period(name)])
def test_the_period_may_be_a_duration_or_a_time_index(name):
    def on(index):
        signals = {key: labelled(CASES[name].data[key], index) for key in paired_by_row(name)}
        return call(name, **signals, dt=None)

    hours, answer = pd.period_range("2024", periods=9999, freq="h"), CASES[name].answer
    expected = call(name, dt=3600.0)
    for result in on(hours), call(name, dt=np.timedelta64(1, "h")):
        assert str(result) == str(expected)
        assert_equal(getattr(result, answer), getattr(expected, answer))
    with pytest.raises(st.InputError, match="backwards"):
        on(hours[::-1])
    with pytest.warns(st.DataWarning, match="jumps from 4 to 6"):
        on(pd.RangeIndex(9999).delete(5))


@each_array
def test_dates_are_never_taken_as_numbers(name, key):
    array = CASES[name].data[key]
    if array.ndim <= 2:
        dates = labelled(array.real, pd.RangeIndex(9999)).apply(pd.to_datetime, utc=True)
        with pytest.raises(st.InputError, match=rf"\b{key}\b.*date"):
            call(name, **{key: dates})


@each_array
@pytest.mark.filterwarnings("error")
def test_a_mask_inside_a_list_counts_as_nan(name, key):
    rows = np.ma.masked_invalid(spoilt(name, key, np.inf)[key])
    rows = [[*row] if row.ndim == 1 else row for row in rows]
    if key in CASES[name].has_gaps.split():
        results = call(name, **{key: rows}), call(name, **spoilt(name, key, np.nan))
        assert_equal(*(getattr(result, CASES[name].answer) for result in results))
    elif name not in INTERPOLATING:
        with pytest.raises(st.InputError, match=rf"\b{key}\b.*NaN"):
            call(name, **{key: rows})


def methods_of(result):
    found = inspect.getmembers(type(result), inspect.isfunction)
    return {key: method for key, method in found if not key.startswith("_")}


@each_front_end
def test_whatever_takes_signals_has_its_labels_checked(name):
    for method in (getattr(st, name), *methods_of(fitted(name)).values()):
        if inspect.signature(method).parameters.keys() & {"u", "y", "time", "dt"}:
            assert hasattr(method, "__wrapped__"), f"{method.__qualname__} is no entry point"


@pytest.mark.parametrize("name", [name for name in CASES if {"u", "y"} <= CASES[name].data.keys()])
def test_the_methods_of_a_model_check_labels_and_time(name):
    index = pd.date_range("2024", periods=9999, freq="2s")
    u, y = (labelled(CASES[name].data[key], index) for key in "uy")
    u, y = pd.DataFrame(u).add_prefix("valve"), pd.DataFrame(y).add_prefix("level")
    model = call(name, u=u, y=y, dt=None)
    for key in methods_of(model).keys() & {"simulate", "validate", "predict"}:
        signals = [u] if key == "simulate" else [u, y]
        method = getattr(model, key)
        method(*signals)
        with pytest.raises(st.InputError, match="inputs first"):
            method(*[y, u][: len(signals)])
        with pytest.raises(st.InputError, match="backwards"):
            method(*(signal[::-1] for signal in signals))
        if model.system.dt:
            with pytest.raises(st.InputError, match="resample"):
                method(*(signal[::2] for signal in signals))


@each_front_end
def test_a_call_repeats_and_leaves_no_trace(name):
    data = converted(name, np.copy)
    before = np.random.get_state(), np.geterr(), plt.get_fignums()  # noqa: NPY002
    result = call(name, **data)
    assert_equal((np.random.get_state(), np.geterr(), plt.get_fignums()), before)  # noqa: NPY002
    assert_equal(data, CASES[name].data)
    for array in data.values():
        array[:] = 0  # fails if it was locked, and shows if the result shares it
    assert_same(result, fitted(name))


@each_front_end
def test_results_are_frozen_and_survive_pickling(name):
    result = fitted(name)
    for twin in (result, pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert_same(twin, result)
        assert attributes(twin).keys() == attributes(result).keys()
        assert not [key for key, array in arrays_of(twin).items() if array.flags.writeable]
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(twin, dataclasses.fields(twin)[0].name, None)
    assert_same(pickle.loads(pickle.dumps(result)), result)  # with whatever was cached since


@each_front_end
def test_results_have_their_fields_and_only_public_types(name):
    found = attributes(fitted(name))
    assert {CASES[name].answer, *CASES[name].fields.split()} <= found.keys()
    for value in (fitted(name), *found.values()):
        for item in value if isinstance(value, tuple | list) else [value]:
            if type(item).__module__.startswith("sysid_stls"):
                assert type(item).__name__ in st.__all__


@each_front_end
def test_results_print_a_short_summary(name):
    text = str(fitted(name))
    assert text == repr(fitted(name))
    assert 0 < len(text.splitlines()) <= 25
    assert not re.search(r"object at 0x|np\.\w+\(|\bnan\b", text)


@pytest.mark.parametrize("name", [name for name in CASES if CASES[name].is_iterative])
def test_iterative_results_say_how_they_ended(name):
    result = fitted(name)
    fields = result.cost, result.converged, result.message, result.iterations
    if isinstance(result, st.SparsePath):
        assert {len(field) for field in fields} == {len(result.lams)}
        fields = [np.asarray(field)[0].item() for field in fields]
    cost, converged, message, iterations = fields
    assert isinstance(cost, float)
    assert 0 <= cost < np.inf
    assert converged is True
    assert isinstance(message, str)
    assert message
    assert type(iterations) is int
    assert iterations >= 0


@pytest.mark.parametrize("name", [name for name in CASES if name not in BARE_SOLVERS])
def test_plots_draw_on_the_axes_that_they_are_given(name):
    result = fitted(name)
    figures, axes = plt.get_fignums(), Figure().subplots(CASES[name].axes)
    assert list(np.ravel(result.plot(ax=axes))) == list(np.ravel(axes))
    assert all(panel.has_data() for panel in np.ravel(axes))
    assert plt.get_fignums() == figures
    with pytest.raises(st.InputError, match="ax "):
        result.plot(ax=[np.ravel(axes)[0]] * 7)


@each_front_end
def test_a_misspelt_option_gets_a_suggestion(name):
    option = list(inspect.signature(getattr(st, name)).parameters)[-1]
    with pytest.raises(st.InputError, match=f"Did you mean '{option}'"):
        call(name, **{option + "s": 1})


@each_front_end
def test_shared_options_are_keywords_and_are_checked(name):
    parameters = inspect.signature(getattr(st, name)).parameters
    for option in BAD_OPTIONS.keys() & parameters.keys():
        assert option == "order" or parameters[option].kind == inspect.Parameter.KEYWORD_ONLY
        changes = {option: BAD_OPTIONS[option]}
        with pytest.raises(st.InputError, match=option):
            call(name, **changes)
