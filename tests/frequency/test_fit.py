import warnings

import control
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_equal
from scipy import optimize, signal

import sysid_stls as st
from sysid_stls.core.frequency._cost import FrequencyFit
from sysid_stls.core.frequency._samples import ResponseSamples
from sysid_stls.core.frequency._search import best_fit
from sysid_stls.core.frequency._sections import ModeSet
from sysid_stls.core.frequency._uncertainty import FrequencyUncertainty

F = np.geomspace(1, 1000, 120)


def resonance(f, natural, damping):
    return 1 / (1 + 2j * damping * f / natural - (f / natural) ** 2)


def plant(f):
    return 2 / (1 + 1j * f / 5) + 0.3 * resonance(f, 80, 0.05)


def noise(rng, shape, level):
    return level * rng.normal(size=(*np.atleast_1d(shape), 2)) @ [1, 1j]


def response(system, f):
    z = np.exp(2j * np.pi * f * system.dt) if system.dt else 2j * np.pi * f
    resolvents = np.linalg.inv(z[:, None, None] * np.eye(system.nstates) - system.A)
    return system.C @ resolvents @ system.B + system.D


def matrix_plant(rng, outputs, inputs):
    A = 2 * np.pi * np.array([[-2, 40, 0], [-40, -2, 0], [0, 0, -300]])
    B, C = 50 * rng.normal(size=(3, inputs)) * [[1], [1], [10]], rng.normal(size=(outputs, 3))
    return control.ss(A, B, C, rng.normal(size=(outputs, inputs)))


@pytest.mark.parametrize(("unit", "gain"), [(1e-3, 1e-12), (1, 1), (2e8, 1e9)])
def test_exact_data_give_the_plant_in_any_units(unit, gain):
    fit = st.fit_frequency_response(F * unit, gain * plant(F))
    assert_allclose(fit.natural_frequencies, unit * np.array([5, 80, 80]), rtol=1e-8)
    assert_allclose(fit.damping_ratios, [1, 0.05, 0.05], rtol=1e-8)
    assert_allclose(fit.static_gain, [[2.3 * gain]], rtol=1e-8)
    assert_allclose(response(fit.system, F * unit)[:, 0, 0], gain * plant(F), rtol=1e-7)
    assert fit.order_evidence.bic.argmin() == 2
    assert "3 <" in str(fit.order_evidence)


def test_a_band_three_parts_in_ten_thousand_wide(rng):
    f = 4e9 * (1 + np.linspace(-1.5e-4, 1.5e-4, 100))
    fit = st.fit_frequency_response(f, 1e-4 * resonance(f, 4e9, 7e-5) + noise(rng, 100, 1e-3), 2)
    assert abs(fit.natural_frequencies[0] - 4e9) < 4 * fit.natural_frequencies_stderr[0] < 2000
    assert_allclose(fit.damping_ratios, 7e-5, rtol=0.01)


def test_the_minimum_and_its_errors_are_those_of_a_plain_least_squares_fit(rng):
    H = plant(F) + noise(rng, len(F), 0.02)

    def residual(x):
        pair = (x[4] + 1j * x[5] * F) * resonance(F, x[1], x[2])
        return (x[3] / (1 + 1j * F / x[0]) + pair + x[6] - H).view(float)

    plain = optimize.least_squares(residual, [5, 80, 0.05, 2, 0.3, 0, 0], x_scale="jac")
    covariance = np.linalg.inv(plain.jac.T @ plain.jac) * 2 * plain.cost / (2 * len(F) - 7)
    fit = st.fit_frequency_response(F, H, 3)
    assert_allclose(fit.cost, 2 * plain.cost, rtol=1e-6)
    assert_allclose(fit.cost, np.sum(np.abs(fit.response_hat - H) ** 2))
    errors = [*fit.natural_frequencies_stderr[:2], fit.damping_ratios_stderr[1]]
    assert_allclose(errors, np.sqrt(covariance.diagonal()[:3]), rtol=0.01)
    terms = np.array([0, 0, 0, 1, 1, 0, 1])
    assert_allclose(fit.static_gain_stderr, np.sqrt(terms @ covariance @ terms), rtol=0.01)


@pytest.mark.parametrize(("inputs", "is_delayed"), [(1, False), (1, True), (3, False), (2, True)])
def test_the_gradient_is_that_of_the_cost(rng, inputs, is_delayed):
    H = noise(rng, (len(F), 2, inputs), 1)
    data = ResponseSamples.of(F, H, np.ones(H.shape), dt=0, stable=True, feedthrough=True)
    data = type(data)(**vars(data) | {"delay_is_free": is_delayed})
    directions = rng.normal(size=(4, inputs)) + 0j if inputs > 1 else np.ones((4, 1), complex)
    fit = FrequencyFit.of(data, ModeSet(np.array([-0.1 + 1j, -2, -3, -20]), directions, 1e-4))
    local = fit.linearise()
    steps = 1e-6 * np.eye(len(local.residual))
    costs = [[FrequencyFit(data, local.move(x)).cost for x in (step, -step)] for step in steps]
    assert_allclose(np.subtract(*np.transpose(costs)) / 4e-6, local.gradient, rtol=1e-4, atol=1e-6)
    dense = np.hstack([fit.projected(fit.weighted_slopes(row), row) for row in range(2)])
    root = local.directions * local.singular_values
    assert_allclose(root @ root.T, dense @ dense.T, atol=1e-9)


@pytest.mark.parametrize("shape", [(2, 2), (2, 3), (1, 2)])
def test_order_counts_states_or_common_poles(rng, shape):
    truth = matrix_plant(rng, *shape)
    exact = response(truth, F)
    H = exact + noise(rng, exact.shape, 0.01)
    H[rng.random(H.shape) < 0.1] = np.nan
    for is_common in False, True:
        fit = st.fit_frequency_response(F, H, 3, common_poles=is_common)
        assert fit.system.nstates == 3 * min(shape) ** is_common
        assert fit.cost <= np.nansum(np.abs(H - exact) ** 2)
        assert_allclose(response(fit.system, F), exact, atol=0.02)
        assert_allclose(fit.response_hat, response(fit.system, F), atol=1e-10)
        assert_allclose(fit.static_gain, truth.dcgain(), atol=0.02)


def test_relative_weights_make_the_units_of_the_channels_irrelevant(rng):
    exact = response(matrix_plant(rng, 2, 2), F)
    H, units = exact * (1 + noise(rng, exact.shape, 0.02)), np.outer([1e-5, 1], [1, 1e8])
    plain, scaled = (st.fit_frequency_response(F, x, 3, weights="relative") for x in (H, H * units))
    assert_allclose(scaled.response_hat, plain.response_hat * units, rtol=1e-3)
    assert_allclose(scaled.static_gain_stderr, plain.static_gain_stderr * units, rtol=0.01)


def test_error_bars_and_order_hold_where_the_weights_are_wrong(rng):
    scores = []
    for run in range(8):
        H = plant(F) * (1 + noise(rng, len(F), 0.03))
        fit = st.fit_frequency_response(F, H, None if run < 1 else 3)
        assert fit.order == 3
        scores.append((fit.natural_frequencies - [5, 80, 80]) / fit.natural_frequencies_stderr)
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.5


def test_errors_that_poor_weights_spread_do_not_count_as_noise(rng):
    exact = resonance(F, 8, 0.02)
    for _ in range(3):
        H = (exact * (1 + noise(rng, len(F), 0.03)))[:, None, None]
        data = ResponseSamples.of(F, H, np.ones(H.shape), dt=0, stable=True, feedthrough=True)
        variances = FrequencyUncertainty(best_fit(data, 2, 0.0)).variances[0, 0]
        assert_allclose(variances, np.abs(0.03 * exact) ** 2, rtol=0.4)


def test_many_modes_are_not_taken_for_correlated_noise():
    f = np.linspace(1, 100, 150)
    H = sum((-1) ** k * resonance(f, 15 * k, 0.1 / k) / k for k in range(1, 7))
    assert st.fit_frequency_response(f, H).order == 12
    with pytest.warns(st.DataWarning, match="raise max_order"):
        st.fit_frequency_response(f, H, max_order=2)


@pytest.mark.parametrize("feedthrough", [True, False])
def test_a_discrete_model_from_zero_to_the_nyquist_frequency(feedthrough):
    truth = control.ss(control.tf([0.5 * feedthrough, 1, 0.2], [1, -1.2, 0.8], 0.1))
    f = np.linspace(0, 5, 60)
    H = response(truth, f)[:, 0, 0] * np.exp(-2j * np.pi * f * 0.7)
    fit = st.fit_frequency_response(f, H, 2, dt=0.1, dead_time="auto", feedthrough=feedthrough)
    assert fit.dead_time == pytest.approx(0.7)
    assert_allclose(np.sort(fit.poles), np.sort(truth.poles()), atol=1e-8)
    assert_allclose(response(fit.system, f)[:, 0, 0], H, atol=1e-7)
    assert_allclose(fit.damping_ratios, control.damp(truth, doprint=False)[1])


@pytest.mark.parametrize("delay", [2e-4, 5e-3])
def test_a_dead_time_is_found_and_is_in_the_system(rng, delay):
    f = np.linspace(1, 1000, 300)
    H = plant(f) * np.exp(-2j * np.pi * f * delay) + noise(rng, len(f), 0.001)
    fit = st.fit_frequency_response(f, H, 3, dead_time="auto", feedthrough=False)
    assert abs(fit.dead_time - delay) < 4 * fit.dead_time_stderr < 1e-5
    assert fit.rational_system.nstates == 3
    assert_allclose(response(fit.system, f)[:, 0, 0], fit.response_hat, rtol=2e-4)


def test_an_frd_brings_its_radians_labels_and_period(rng):
    truth = control.ss(matrix_plant(rng, 2, 2), inputs=["a", "b"], outputs=["c", "d"])
    for system in truth, truth.sample(1e-4):
        frd = control.frd(system, 2 * np.pi * F, inputs=["a", "b"], outputs=["c", "d"])
        fit = st.fit_frequency_response(frd, 3)
        assert (fit.system.dt, fit.system.output_labels) == (system.dt, ["c", "d"])
        assert_allclose(np.sort(fit.poles), np.sort(system.poles()), rtol=1e-7)


def test_a_band_and_any_order_of_the_rows(rng):
    f = rng.permutation(np.r_[0, F, F[:9]])
    fit = st.fit_frequency_response(f, plant(f) + 100 * (f > 300), 3, band=(0, 300))
    assert_allclose(fit.response_hat, plant(f), rtol=1e-7)
    assert_equal(fit.weights, f <= 300)


def test_an_empirical_response_feeds_the_fit(rng):
    den, (u, e) = [1, -1.6, 0.95], rng.normal(size=(2, 1000))
    estimate = st.empirical_response(u, signal.lfilter([0, 1], den, u) + 0.5 * e, dt=0.01)
    fit = st.fit_frequency_response(estimate)
    assert (fit.order, fit.system.dt) == (2, 0.01)
    assert abs(fit.poles[0] - np.roots(den)[0]) < 3 * fit.poles_stderr[0] < 0.003


def test_hum_is_no_resonance(rng):
    weights = "relative"
    H = plant(F) * (1 + noise(rng, len(F), 0.01))
    H[[30, 67]] += 1
    with pytest.warns(st.DataWarning, match=f"{F[30]:.5g}, {F[67]:.5g}.*was left out"):
        fit = st.fit_frequency_response(F, H, weights=weights)
    assert_allclose(fit.natural_frequencies, [5, 80, 80], rtol=0.01)
    assert_equal(np.flatnonzero(fit.weights == 0), [30, 67])
    with pytest.warns(st.DataWarning, match="robust=True"):
        assert st.fit_frequency_response(F, H, 3, weights=weights).weights.all()
    quiet = st.fit_frequency_response(F, H, 3, weights=weights, robust=True)
    assert_equal(quiet.weights, fit.weights)


def test_a_resonance_that_is_sharper_than_the_grid_is_no_outlier(rng):
    H = plant(F) + 0.02 * resonance(F, F[90] * 1.001, 0.002) + noise(rng, len(F), 0.002)
    fit = st.fit_frequency_response(F, H)
    assert fit.weights.all()
    assert_allclose(fit.damping_ratios[3:], 0.002, rtol=0.1)


def test_a_phase_of_the_wrong_sign_is_named_as_a_cause(rng):
    with pytest.warns(st.SysidWarning) as issued:
        st.fit_frequency_response(F, plant(F).conj() + noise(rng, len(F), 0.01))
    assert sum("sign of the phase" in str(each.message) for each in issued) == 1


def test_an_unstable_plant_warns_either_way():
    H = 1 / (1j * F - 30)
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always")
        assert st.fit_frequency_response(F, H, 1).poles.real < 0
    assert any("stable=False" in str(each.message) for each in issued)
    with pytest.warns(st.StabilityWarning, match="is unstable"):
        assert_allclose(st.fit_frequency_response(F, H, 1, stable=False).poles, 60 * np.pi)


@pytest.mark.parametrize(
    ("H", "order", "words"),
    [
        (resonance(F, 50, 0), 2, "practically no damping"),
        (1 / (1j * F), 1, "integrator"),
        (1 + 0.01j * F, 1, "above the band"),
    ],
)
def test_poles_on_the_axis_or_far_from_the_band_warn(H, order, words):
    with pytest.warns(st.SysidWarning, match=words):
        fit = st.fit_frequency_response(F, H, order)
    assert (fit.system.poles().real < 0).all()
    assert fit.relative_error < 1e-4


def test_poles_that_fit_only_noise_have_infinite_errors(rng):
    with pytest.warns(st.SysidWarning):
        fit = st.fit_frequency_response(F, plant(F) + noise(rng, len(F), 0.01), 5)
    is_known = np.isfinite(fit.poles_stderr)
    assert_allclose(fit.natural_frequencies[is_known], [5, 80, 80], rtol=0.02)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"response": np.abs(plant(F))}, "no phase"),
        ({"response": plant(F)[None, None]}, "moveaxis"),
        ({"response": 0 * plant(F)}, "nothing to fit"),
        ({"response": np.column_stack([plant(F), np.nan * F])}, r"y\[1\].*missing"),
        ({"frequencies": F - 2}, "negative"),
        ({"dt": 0.01}, "Nyquist"),
        ({"dt": 1e-4, "dead_time": 1.5e-4}, "whole number"),
        ({"band": (2000, 3000)}, "band within"),
        ({"band": (3, 2)}, "a low and a higher"),
        ({"weights": -F}, "at least 0"),
        ({"weights": F[1:]}, "one for each frequency"),
        ({"weights": "relativ"}, "Did you mean"),
        ({"order": 120}, "at most the order 119"),
    ],
)
def test_bad_input_is_refused(changes, words):
    with pytest.raises(st.InputError, match=words):
        st.fit_frequency_response(**{"frequencies": F, "response": plant(F), "order": 3} | changes)


def test_a_saved_fit_opens_whole_and_draws_data_model_and_error(rng, tmp_path):
    H = plant(F) + noise(rng, len(F), 0.01)
    fit = st.fit_frequency_response(F, H)
    fit.save(tmp_path / "fit.json")
    loaded = st.load(tmp_path / "fit.json")
    assert (str(loaded), str(loaded.order_evidence)) == (str(fit), str(fit.order_evidence))
    assert_equal(loaded.response_hat, fit.response_hat)
    gain = loaded.plot_bode(Figure().subplots(2))[0, 0]
    drawn = {line.get_label(): line.get_data() for line in gain.lines}
    assert_allclose(drawn["data"][1], 20 * np.log10(np.abs(H)))
    assert_allclose(drawn["error"][1], 20 * np.log10(np.abs(H - fit.response_hat)))
    assert_allclose(10 ** (drawn["model"][1] / 20), np.abs(plant(drawn["model"][0])), atol=0.05)
    plane = loaded.plot_nyquist(Figure().subplots())[0, 0]
    assert_allclose(plane.lines[0].get_xydata() @ [1, 1j], H)
