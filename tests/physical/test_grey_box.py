import math

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit
from scipy.signal import lsim

import sysid_stls as st
from tests.physical.processes import noisy, random_steps

TIME = 0.004 * np.arange(300)
TRUTH = {"m": 2.0, "c": 30.0, "k": 2e4}


def spring(m, c, k):
    return [[0, 1], [-k / m, -c / m]], [0, 1 / m], [1, 0], 0


def moved(u, x0=None, interp=False, time=TIME, **parameters):
    A, B, C, D = spring(**TRUTH | parameters)
    return lsim((A, np.c_[B], [C], D), u, time, x0, interp)[1]


@pytest.fixture
def record(rng):
    u = random_steps(rng, 300, 4)
    return u, noisy(moved(u), rng, 0.005)


def assert_finds(model, truth=TRUTH):
    for name, value in truth.items():
        assert abs(model.parameters[name] - value) < 4 * model.parameters_stderr[name] < value / 4


@pytest.mark.parametrize("factors", [(5, 5, 0.2), (0.2, 5, 5)])
def test_a_start_five_times_off_ends_where_curve_fit_does_from_the_truth(factors, record):
    u, y = record
    start = dict(zip(TRUTH, np.multiply(factors, [*TRUTH.values()]), strict=True))
    model = st.grey_box(u, y, spring, start, dt=0.004)
    best, covariance = curve_fit(lambda _, m, c, k: moved(u, m=m, c=c, k=k), u, y, [2, 30, 2e4])
    assert_allclose([*model.parameters.values()], best, rtol=1e-4)
    assert_allclose([*model.parameters_stderr.values()], covariance.diagonal() ** 0.5, rtol=0.25)
    assert_allclose(model.system.A, spring(**model.parameters)[0])


@pytest.mark.parametrize("hold", ["zero", "linear"])
def test_exact_data_with_lost_rows_and_a_known_first_position(hold, rng):
    u = random_steps(rng, 300, 10)
    y, kept = moved(u, [1e-4, 0.01], hold == "linear"), ~np.isin(np.arange(300) % 30, [3, 4, 7])
    start, options = {"m": 1, "c": 10, "k": 1e4}, {"hold": hold, "initial_state": [1e-4, np.nan]}
    model = st.grey_box(u[kept], y[kept], spring, start, time=TIME[kept], **options)
    assert model.parameters == pytest.approx(TRUTH, 1e-6)
    assert_allclose(model.initial_states[0], [1e-4, 0.01], rtol=1e-5)


def test_parameters_that_differ_by_twenty_orders_of_magnitude(record):
    def scaled(m, c, k):
        return control.ss(*spring(m * 1e10, c, k * 1e-6))

    model = st.grey_box(*record, scaled, {"m": 1e-10, "c": 100, "k": 1e10}, dt=0.004)
    assert_finds(model, {"m": 2e-10, "c": 30, "k": 2e10})


@pytest.mark.parametrize(
    ("build", "start", "words"),
    [
        (lambda a, b, c, k: spring(a * b**2, c, k), {"a": 1, "b": 1}, r"a and b .* only a \* b\^2"),
        (lambda a, b, c, k: spring(a + b, c, k), {"a": 1, "b": 1}, r"a and b .* only a \+ b"),
        (lambda a, b, c, k: spring(a + b**3, c, k), {"a": 1, "b": 0.9}, "changing a by"),
        (lambda a, c, k: spring(2, c, k), {"a": 1}, "do not depend on a"),
    ],
)
def test_what_the_data_cannot_tell_apart_is_named(build, start, words, record):
    with pytest.warns(st.IdentifiabilityWarning, match=words):
        model = st.grey_box(*record, build, start | {"c": 20, "k": 1.5e4}, dt=0.004)
    assert all(model.parameters_stderr[name] == np.inf for name in start)
    assert_finds(model, {"c": 30, "k": 2e4})
    assert np.isfinite(model.poles_stderr).all()


def test_fixed_and_bounded_parameters(record):
    model = st.grey_box(*record, spring, {"c": 0, "k": 1e4}, dt=0.004, fixed={"m": 2})
    assert (model.parameters["m"], model.parameters_stderr["m"]) == (2, 0)
    assert_finds(model, {"c": 30, "k": 2e4})
    with pytest.warns(st.IdentifiabilityWarning, match="c ends on its bound 29"):
        model = st.grey_box(
            *record, spring, TRUTH | {"c": 9}, dt=0.004, fixed=["m"], bounds={"c": (None, 29)}
        )
    assert (model.parameters["c"], model.at_bounds) == (29, ("c",))


def test_a_parameter_may_change_its_sign_or_stop_at_zero(record):
    def extra(more):
        return spring(2, 40 + more, 2e4)

    assert st.grey_box(*record, extra, {"more": 5}, dt=0.004).parameters["more"] < -9
    with pytest.warns(st.IdentifiabilityWarning, match="more ends on its bound 0,"):
        st.grey_box(*record, extra, {"more": 5}, dt=0.004, bounds={"more": (0, None)})


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda c: math.log(-c), r"build\(c=5\) raised ValueError"),
        (lambda c: spring(2, c, 2e4)[:3], r"c=5\) returned 3 items"),
        (lambda c: ([[0, 1], [c, c]], [1, 2, 3], [1, 0], 0), r"c=5\) returned B of shape \(3,\)"),
        (lambda c: spring(2, c if c < 10 else np.nan, 2e4), r"c=\d\d.* NaN.* bounds"),
        (lambda d: None, "unexpected keyword argument 'c'"),
    ],
)
def test_a_failing_function_shows_its_parameters(build, words, record):
    with pytest.raises(st.InputError, match=words):
        st.grey_box(*record, build, {"c": 5}, dt=0.004)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fixed": ["kk"]}, "Did you mean 'k'"),
        ({"bounds": {"m": (3, 4)}}, "outside its bounds"),
        ({"initial_state": [1, 2, 3]}, "the 2 states"),
        ({"hold": "cubic"}, "linear"),
    ],
)
def test_bad_options_are_refused(options, words, record):
    with pytest.raises(st.InputError, match=words):
        st.grey_box(*record, spring, TRUTH, **options)


def test_doubtful_models_warn(record, rng):
    with pytest.warns(st.IdentifiabilityWarning, match="little or nothing"):
        st.grey_box(record[0], rng.normal(size=300), spring, TRUTH, dt=0.004, fixed=["m", "c"])
    with pytest.warns(st.StabilityWarning, match="e-fold"):
        st.grey_box(
            *record, spring, TRUTH | {"c": -60}, dt=0.004, fixed=[*TRUTH], disturbance="white"
        )


def test_a_saved_model_needs_no_function(record, tmp_path):
    model = st.grey_box(*record, spring, TRUTH, dt=0.004)
    model.save(tmp_path / "box.json")
    assert "spring" not in (tmp_path / "box.json").read_text()
    twin = st.load(tmp_path / "box.json")
    assert (str(twin), twin.parameters_stderr) == (str(model), model.parameters_stderr)
    assert twin.validate(*record).is_white
    assert_allclose(twin.simulate(record[0]), moved(record[0], **model.parameters), atol=1e-12)
