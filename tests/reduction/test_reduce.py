import pickle

import control
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.optimize
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import sysid_stls as st
from tests.reduction.reference import (
    h2_error,
    is_stable,
    markov,
    random_model,
    response,
    spectral_error,
)


@pytest.mark.parametrize("seed", range(12))
def test_stable_no_worse_than_truncation_and_truly_reported(seed):
    rng = np.random.default_rng(seed)
    full = random_model(rng, 9, *rng.integers(1, 5, 2), dt=0.2 * (seed % 2))
    order = int(rng.integers(1, 6))
    result, balanced = st.reduce_model(full, order), st.balanced_truncation(full, order)
    assert result.converged
    assert result.order == order
    assert is_stable(result.system)
    assert result.h2_error == pytest.approx(h2_error(full, result.system), rel=1e-6)
    assert result.balanced_h2_error == pytest.approx(h2_error(full, balanced.system), rel=1e-6)
    assert result.h2_error < result.balanced_h2_error


def test_the_result_interpolates_at_its_mirrored_poles(rng):
    # The conditions of Meier and Luenberger, which every H2 optimum meets.
    full = random_model(rng, 10, 3, 2)
    small = st.reduce_model(full, 5).system
    poles, vectors = np.linalg.eig(small.A)
    directions = zip(poles, np.linalg.solve(vectors, small.B), (small.C @ vectors).T, strict=True)
    for pole, right, left in directions:
        gap = full(-pole) - small(-pole)
        assert_allclose(gap @ right / np.linalg.norm(right), 0, atol=1e-4)
        assert_allclose(left @ gap / np.linalg.norm(left), 0, atol=1e-4)


def test_order_one_is_the_global_minimum_of_a_scan():
    # Truncation takes the slow mode, but the fast one has more energy.
    poles, residues = np.array([0.01, 100]), np.array([0.05, 10])
    rates = np.geomspace(1e-3, 1e3, 200_001)
    captured = 2 * rates * ((1 / np.add.outer(rates, poles)) @ residues) ** 2
    energy = residues @ (1 / np.add.outer(poles, poles)) @ residues
    result = st.reduce_model((np.diag(-poles), residues, np.ones(2)), 1)
    assert result.h2_error == pytest.approx(np.sqrt(1 - captured.max() / energy), rel=1e-7)
    assert result.h2_error < 0.6 * result.balanced_h2_error


@pytest.mark.parametrize(
    ("name", "order", "peers", "share"),
    [
        ("build", 4, 3.76288e-1, 1.001),
        ("build", 10, 1.63329e-1, 0.995),
        ("CDplayer", 5, 2.14193e-3, 0.95),
        ("CDplayer", 12, 3.88498e-5, 1.0),
        ("iss", 10, 2.31612e-1, 1.0),
        ("iss", 20, 6.80761e-2, 0.86),
        ("heat-cont", 3, 1.38111e-2, 1.001),
    ],
)
def test_slicot_models_against_the_better_peer(public_data, name, order, peers, share):
    content = scipy.io.loadmat(public_data / "reduction" / f"{name}.mat")
    assert st.reduce_model([content[key] for key in "ABC"], order).h2_error <= share * peers


def diagonal(poles, gains):
    return control.ss(np.diag(-poles), gains[:, None], np.ones(len(poles)), 0)


STIFF = np.logspace(-6, 6, 12)


@pytest.mark.parametrize(
    ("full", "order", "ceiling"),
    [
        (diagonal(np.linspace(1, 3, 12), np.ones(12)), 6, 1e-10),
        (diagonal(STIFF, STIFF), 11, 1e-6),
        (diagonal(STIFF, np.sqrt(STIFF)), 7, 0.5),
        (control.ss(np.eye(12, k=-1) - np.eye(12), np.eye(12, 1), np.eye(12)[-1], 0), 11, 1e-8),
    ],
    ids=["tiny error", "stiff", "stiff, equal energies", "one pole twelve times"],
)
@pytest.mark.filterwarnings("ignore:the static gain is off")
def test_hard_models(full, order, ceiling):
    result = st.reduce_model(full, order)
    assert result.h2_error == pytest.approx(spectral_error(full, result.system), rel=1e-4, abs=0)
    assert result.h2_error < min(result.balanced_h2_error, ceiling)


def test_units_of_states_time_and_gain_do_not_matter(rng):
    full, units = random_model(rng), 10 ** rng.uniform(-10, 10, (8, 1))
    odd = 1e9 * units * full.A / units.T, 1e60 * units * full.B, 1e-90 * full.C / units.T
    assert st.reduce_model(odd, 3).h2_error == pytest.approx(st.reduce_model(full, 3).h2_error)


def test_subsystems_in_series_may_have_very_different_units(rng):
    first, second = random_model(rng, 4), random_model(rng, 4)
    full, mixed = second * first, rng.permutation(8)
    units = np.repeat([1e-12, 1e12], 4)[:, None]
    A, B, C = units * full.A / units.T, units * full.B, full.C / units.T
    odd = st.reduce_model((A[mixed][:, mixed], B[mixed], C[:, mixed]), 4)
    assert odd.h2_error == pytest.approx(st.reduce_model(full, 4).h2_error)


def test_very_fast_sampling_agrees_with_continuous_time(rng):
    full = random_model(rng)
    full = full - full.D
    errors = [st.reduce_model(model, 3).h2_error for model in (full, full.sample(1e-7))]
    assert errors[1] == pytest.approx(errors[0], rel=1e-5)


def test_discrete_poles_close_to_both_one_and_minus_one():
    poles = np.array([1 - 2.0**-30, 2.0**-31 - 1, 0.5, -0.3])
    gains = np.sqrt((1 - poles) * (1 + poles)) * [1, 2, 0.5, 0.1]
    result = st.reduce_model((np.diag(poles), gains, np.ones(4), 0, 1), 1)
    # The first two modes are nearly orthogonal to all others, and the second has energy 4.
    rest = gains[2:] @ (1 / (1 - np.outer(poles[2:], poles[2:]))) @ gains[2:]
    assert result.h2_error == pytest.approx(np.sqrt((1 + rest) / (5 + rest)), rel=1e-4)


def test_many_channels(rng):
    full = random_model(rng, 45, 60, 30)
    result = st.reduce_model(full, 7)
    assert result.h2_error == pytest.approx(h2_error(full, result.system))
    assert result.h2_error < result.balanced_h2_error


@pytest.mark.parametrize("dt", [0, 0.25, True])
def test_feedthrough_period_and_labels_are_kept(rng, dt):
    full = random_model(rng, 6, 2, 1, dt)
    full = control.ss(full, inputs=["fuel", "air"], outputs=["speed"])
    small = st.reduce_model(full, 2, input_weights=[3, 0.7]).system
    assert_array_equal(small.D, full.D)
    assert (small.dt, small.dt is True) == (dt, dt is True)
    assert (small.input_labels, small.output_labels) == (["fuel", "air"], ["speed"])


def test_weights_are_a_scaling_of_the_channels(rng):
    full, inputs, outputs = random_model(rng, 8, 3, 2, 1), [1, 20, 0.1], [5, 1]
    result = st.reduce_model(full, 3, input_weights=inputs, output_weights=outputs)
    scaled, small = (np.diag(outputs) * model * np.diag(inputs) for model in (full, result.system))
    assert result.h2_error == pytest.approx(h2_error(scaled, small))
    assert result.h2_error == pytest.approx(st.reduce_model(scaled, 3).h2_error)


@pytest.mark.filterwarnings("ignore:the static gain is off")
def test_a_tolerance_takes_the_lowest_order_that_meets_it():
    full = diagonal(STIFF[3:], STIFF[3:])
    result = st.reduce_model(full, tol=1e-3)
    lower = st.reduce_model(full, result.order - 1)
    assert result.h2_error <= 1e-3 < min(lower.h2_error, result.balanced_h2_error)
    with pytest.warns(st.AccuracyWarning, match="below rounding"):
        assert st.reduce_model(diagonal(STIFF[5:8], STIFF[5:8]), tol=1e-30).order == 3


@pytest.mark.parametrize(("horizon", "is_free"), [(9, False), (18, True)])
def test_a_discrete_horizon_is_least_squares_among_stable_models(rng, horizon, is_free):
    full = random_model(rng, 8, 2, 2, 1)
    result, target = st.reduce_model(full, 3, horizon=horizon), markov(full, horizon + 1)

    def misfit(packed):
        A, B, C = packed[:9].reshape(3, 3), packed[9:15].reshape(3, 2), packed[15:].reshape(2, 3)
        fitted = [C @ np.linalg.matrix_power(A, k) @ B for k in range(horizon)]
        return (fitted - target[1:]).ravel() / np.linalg.norm(target)

    start = np.concatenate([getattr(result.system, name).ravel() for name in "ABC"])
    assert result.h2_error == pytest.approx(np.linalg.norm(misfit(start)))
    polished = scipy.optimize.least_squares(misfit, start)
    assert (np.abs(np.linalg.eigvals(polished.x[:9].reshape(3, 3))).max() < 1) == is_free
    if is_free:
        assert result.h2_error == pytest.approx(np.linalg.norm(polished.fun), rel=1e-6)
    else:
        assert 0.999 < np.abs(result.system.poles()).max() < 1


def energy_until(model, horizon):
    whole = scipy.linalg.solve_continuous_lyapunov(model.A, -model.B @ model.B.T)
    late = model.C @ scipy.linalg.expm(model.A * horizon)
    return np.trace(model.C @ whole @ model.C.T - late @ whole @ late.T)


@pytest.mark.parametrize("is_stiff", [False, True])
def test_a_continuous_horizon_is_the_integral_so_far(rng, is_stiff):
    full = diagonal(STIFF[3:], np.sqrt(STIFF[3:])) if is_stiff else random_model(rng)
    result = st.reduce_model(full, 3, horizon=1.5)
    ours, endless, balanced = (
        np.sqrt(energy_until(full - other.system, 1.5) / energy_until(full, 1.5))
        for other in (result, st.reduce_model(full, 3), st.balanced_truncation(full, 3))
    )
    assert (result.h2_error, result.balanced_h2_error) == pytest.approx((ours, balanced))
    assert ours < 0.99 * min(endless, balanced)


def test_a_response_that_still_rises_at_the_horizon_gets_a_stable_model():
    result = st.reduce_model(control.tf(1, np.poly([-1] * 8)), 2, horizon=5)
    assert is_stable(result.system)
    assert result.h2_error < 0.5 * result.balanced_h2_error


def test_a_very_long_horizon_is_the_endless_one(rng):
    full = random_model(rng, dt=1)
    assert st.reduce_model(full, 2, horizon=10**12).h2_error == st.reduce_model(full, 2).h2_error


def test_running_out_of_iterations_warns():
    with pytest.warns(st.ConvergenceWarning, match="max_iter=1"):
        result = st.reduce_model(control.tf(1, np.poly([-1] * 12)), 4, max_iter=1)
    assert not result.converged
    assert result.h2_error < result.balanced_h2_error


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 2.5}, "in samples"),
        ({"horizon": 10**9}, "shorten it"),
        ({"input_weights": [1, 2]}, "each of the 1 inputs"),
        ({"output_weights": [0]}, "above 0"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(st.InputError, match=message):
        st.reduce_model((np.diag([0.5, 1 - 1e-10]), [1, 1e-5], [1, 1], 0, 1), 1, **options)


@pytest.mark.parametrize("reduce", [st.balanced_truncation, st.reduce_model])
def test_results_pickle_save_and_repeat(rng, tmp_path, reduce):
    full = control.ss(random_model(rng, dt=0.5), inputs=["a", "b"])
    result = reduce(full, 3)
    result.save(tmp_path / "small.json")
    for copy in (
        pickle.loads(pickle.dumps(result)),
        st.load(tmp_path / "small.json"),
        reduce(full, 3),
    ):
        assert_array_equal(copy.system.A, result.system.A)
        assert (copy.system.dt, copy.system.input_labels) == (0.5, ["a", "b"])


@pytest.mark.parametrize("dt", [0, 1])
def test_plots_show_the_right_numbers(rng, dt):
    full = random_model(rng, 5, dt=dt)
    result = st.reduce_model(full, 2)
    gains, values, errors = Figure().subplots(3)
    curves = result.plot(gains, input=1, output=0).lines
    for curve, model in zip(curves, (full, result.system, full - result.system), strict=True):
        omega = 2 * np.pi * curve.get_xdata()
        assert_allclose(curve.get_ydata(), abs(response(model, omega)[:, 0, 1]), 1e-6)
    kept, dropped, _ = result.plot_singular_values(values).lines
    assert_array_equal([*kept.get_ydata(), *dropped.get_ydata()], result.singular_values)
    balanced, ours, _ = result.plot_errors(errors).lines
    assert (ours.get_ydata() < balanced.get_ydata()).all()
    assert dict(ours.get_xydata())[2] == result.h2_error
    with pytest.raises(st.InputError, match="from 0 to 1"):
        result.plot(gains, input=2)


@pytest.mark.parametrize(
    "full",
    [control.tf(2, 1), control.tf(1, [1, 0]), control.tf(1, [1, 0, 1]), control.tf(1, [1, 0], 1)],
)
def test_plots_of_models_with_nothing_to_reduce(full):
    result = st.reduce_model(full, 2)
    for plot in result.plot, result.plot_singular_values, result.plot_errors:
        ax = plot(Figure().subplots())
        assert all(np.isfinite(line.get_ydata()).all() for line in ax.lines)


@pytest.mark.parametrize("reduce", [st.reduce_model, st.balanced_truncation])
def test_matrices_that_look_discrete_warn_unless_dt_is_given(reduce):
    matrices = np.diag([0.9, -0.3, -0.6]), np.ones(3), np.ones(3), 0
    with pytest.warns(st.DataWarning, match="has no dt"):
        reduce(matrices, 2)
    assert [reduce((*matrices, dt), 2).unstable_order for dt in (0, 1)] == [1, 0]
