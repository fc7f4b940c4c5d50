import pickle

import control
import numpy as np
import pytest
import scipy.optimize
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import sysid_stls as st
from tests.reduction.reference import markov, random_model


@pytest.mark.parametrize(("inputs", "outputs"), [(1, 1), (3, 2), (2, 3), (8, 1), (1, 8)])
def test_exact_data_give_the_order_and_the_model(rng, inputs, outputs):
    exact = markov(random_model(rng, 5, inputs, outputs, 1), 25)
    result = st.realize(exact)
    assert result.order == 5
    assert_allclose(markov(result.system, 25), exact, atol=1e-10)


def test_twice_the_order_in_samples_is_enough(rng):
    exact = markov(random_model(rng, 3, 1, 1, 1), 20)
    assert_allclose(markov(st.realize(exact[:7], 3).system, 20), exact, atol=1e-8)


@pytest.mark.parametrize("missing", [0, 0.25])
def test_noisy_data_give_the_least_squares_fit(rng, missing):
    true = random_model(rng, 3, 2, 2, 1)
    exact = markov(true, 30)
    data = exact + 0.03 * rng.standard_normal(exact.shape)
    data[3:][rng.random(data[3:].shape) < missing] = np.nan
    result = st.realize(data)

    def misfit(packed):
        A, B, C = packed[:9].reshape(3, 3), packed[9:15].reshape(3, 2), packed[15:].reshape(2, 3)
        return np.nan_to_num([C @ np.linalg.matrix_power(A, k) @ B for k in range(29)] - data[1:])

    start = np.concatenate([true.A.ravel(), true.B.ravel(), true.C.ravel()])
    best = scipy.optimize.least_squares(lambda packed: misfit(packed).ravel(), start, ftol=1e-12)
    assert result.order == 3
    assert result.cost == pytest.approx(2 * best.cost, rel=1e-6)
    assert result.cost == pytest.approx(np.nansum((result.markov_hat - data) ** 2))
    assert result.noise_factor == pytest.approx(0.03, rel=0.25)
    assert_allclose(result.markov_hat, markov(result.system, 30), atol=1e-12)


def test_a_channel_that_was_never_measured_follows_from_the_others(rng):
    exact = markov(random_model(rng, 2, 2, 2, 1), 20)
    data = exact.copy()
    data[1:, 0, 1] = np.nan
    assert_allclose(st.realize(data, 2).markov_hat, exact, atol=1e-8)


def test_the_pulse_has_height_one_whatever_dt_is(rng):
    true = random_model(rng, 2, 2, 1, 0.01)
    impulse = control.impulse_response(true, 0.01 * np.arange(20), squeeze=False).outputs
    result = st.realize(0.01 * np.moveaxis(impulse, -1, 0), 2, dt=0.01)
    assert result.system.dt == 0.01
    assert_allclose(result.system.dcgain(), true.dcgain())


def test_weights_undo_the_units_of_the_channels(rng):
    data = markov(random_model(rng, 3, 2, 2, 1), 30) + 0.05 * rng.standard_normal((30, 2, 2))
    inputs, outputs = np.array([1e-6, 3]), np.array([1e9, 1])
    units = np.outer(outputs, inputs)
    odd = st.realize(data * units, 3, input_weights=1 / inputs, output_weights=1 / outputs)
    assert_allclose(markov(odd.system, 30) / units, st.realize(data, 3).markov_hat, atol=1e-6)


def test_slow_and_fast_poles_in_a_long_record(rng):
    poles = np.array([0.5, 0.99, 0.9995])
    exact = np.append(0, (poles ** np.arange(4000)[:, None]).sum(axis=1))
    result = st.realize(exact + 0.01 * rng.standard_normal(exact.shape), 3)
    assert result.markov_hat.shape == exact.shape
    assert_allclose(1 - np.sort(result.system.poles().real), 1 - poles, rtol=0.05)


def test_a_growing_response_warns_or_is_held_stable(rng):
    data = np.append(0, 1.05 ** np.arange(40)) + 0.01 * rng.standard_normal(41)
    with pytest.warns(st.StabilityWarning, match="pass stable=True"):
        assert st.realize(data, 1).system.poles() == pytest.approx(1.05, abs=1e-3)
    with pytest.warns(st.StabilityWarning, match="forbids"):
        assert st.realize(data, 1, stable=True).stable
    assert not st.realize(data, 1, stable=False).stable


def test_doubtful_results_warn(rng):
    exact = np.append(1, 0.5 ** np.arange(20))
    with pytest.warns(st.IdentifiabilityWarning, match="order=1"):
        st.realize(exact, 3, stable=False)
    with pytest.warns(st.DataWarning, match="nothing else tells D"):
        assert st.realize(np.append(np.nan, exact[1:]), 1).markov_hat[0] == 0
    late = exact + 1e-4 * rng.standard_normal(21)
    late[1:9] = np.nan
    with pytest.warns(st.IdentifiabilityWarning, match="missing entries"):
        st.realize(late, 1)


@pytest.mark.parametrize(
    ("data", "order", "message"),
    [
        (np.ones((2, 2, 50)), 1, "moveaxis"),
        (np.ones((9, 1, 1, 1)), 1, "samples × outputs × inputs"),
        ([0, 1, np.inf, 2], 1, "infinity"),
        (np.ones(8), 4, "at most 3"),
        (np.eye(9, 1), 1, "zero after"),
        (np.ones((9, 2)) * [1, np.nan], 1, "no value for output 1"),
    ],
)
def test_bad_input(data, order, message):
    with pytest.raises(st.InputError, match=message):
        st.realize(data, order)


def test_the_result_plots_pickles_and_saves(rng, tmp_path):
    data = markov(random_model(rng, 2, 2, 2, 1), 15)
    result = pickle.loads(pickle.dumps(st.realize(data, 2, dt=0.5)))
    response, values = Figure().subplots(2)
    dots, line = result.plot(response, input=0, output=1).lines
    assert_array_equal(dots.get_xydata().T, [0.5 * np.arange(15), data[:, 1, 0]])
    assert_array_equal(line.get_ydata(), result.markov_hat[:, 1, 0])
    assert len(result.plot_singular_values(values).lines[0].get_ydata()) == 2
    result.save(tmp_path / "model.json")
    assert_array_equal(st.load(tmp_path / "model.json").system.B, result.system.B)
    assert "order 2" in repr(result)


def test_a_pandas_time_index_gives_dt():
    pd = pytest.importorskip("pandas")
    series = pd.Series(0.5 ** np.arange(12), pd.timedelta_range(0, periods=12, freq="250ms"))
    assert st.realize(series, 1).system.dt == pytest.approx(0.25)
    assert st.realize(series, 1, dt=2).system.dt == 2
    with pytest.raises(st.InputError, match="uneven"):
        st.realize(series.iloc[[0, 1, 2, 5, 6, 7]], 1)


def test_noise_alone_warns(rng):
    with pytest.warns(st.DataWarning, match="no response stands out"):
        st.realize(rng.standard_normal(60), stable=False)


@pytest.mark.parametrize("gaps", [[], [4, 11]])
def test_a_stable_fit_to_growing_data_converges(rng, gaps):
    k = np.arange(25)
    data = np.r_[0, 1.15**k + 1.1**k * np.cos(0.2 * k) + 0.01 * rng.standard_normal(25)]
    data[gaps] = np.nan
    with pytest.warns(st.StabilityWarning, match="forbids"):
        result = st.realize(data, 3, stable=True)
    assert result.converged
    assert np.abs(result.system.poles()).max() < 1
    assert_allclose(markov(result.system, 26).ravel(), result.markov_hat, atol=1e-6)
    # Three poles at 1 give any parabola, which stable models approach.
    present = ~np.isnan(data[1:])
    parabola = np.polyfit(k[present], data[1:][present], 2, full=True)[1][0]
    assert result.cost < 1.02 * parabola
