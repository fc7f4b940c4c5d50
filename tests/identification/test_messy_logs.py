"""The default call returns the plant from a messy log, or says why it cannot."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sysid_stls as st
from sysid_stls.core.trajectory._gaps import bridging_variances
from tests.identification.logs import lagged, levels, step


def gain(model):
    return model.static_gain.item()


@pytest.mark.parametrize("options", [{}, {"order": 1, "disturbance": "drift"}])
def test_drift_stays_out_of_the_system(options, rng):
    u, drift = step(60, 360), np.linspace(0, 1.5, 360)
    y = 50 + lagged(u, 40) + drift + 0.05 * rng.normal(size=360)
    model = st.identify(u + 30, y, **options)
    assert (model.order, model.disturbance) == (1, "drift")
    assert_allclose(gain(model), 2, rtol=0.03)
    assert_allclose(np.ptp(model.drift), 1.5, rtol=0.3)
    error = np.linalg.norm(y - model.simulate(u + 30)) / np.linalg.norm(y - y.mean())
    assert_allclose(model.fit, 100 * (1 - error))
    assert np.ptp(model.simulate(np.full(5000, 30.0), initial_state="steady")) < 1e-6


def test_an_integrator_survives_and_prints_its_slope(rng):
    u = levels(rng, 600, 30)
    model = st.identify(u, 0.05 * lagged(u, 8, gain=1).cumsum() + 0.02 * rng.normal(size=600), dt=2)
    assert_allclose(model.slope, 0.025, rtol=0.03)
    assert "integrates, slope 0.02" in str(model)


def test_five_samples_show_a_start_from_rest(rng):
    u = step(5, 305)
    y = 50 + lagged(u, 40, delay=12) + 0.2 * rng.normal(size=305)
    model = st.identify(u + 30, y)
    assert_allclose(gain(model), 2, rtol=0.05)
    assert "moves from 30" in str(model)
    assert "delay='auto'" in str(model)
    assert not model.delay.any()
    assert abs(st.identify(u + 30, y, 1, delay="auto").delay.item() - 12) <= 1


def test_the_level_at_rest_can_be_stated(rng):
    y = 50 + lagged(step(0, 300), 40) + 0.1 * rng.normal(size=300)
    assert_allclose(gain(st.identify(np.full(300, 40.0), y, input_at_rest=30)), 2, rtol=0.02)
    with pytest.warns(st.IdentifiabilityWarning, match="input_at_rest"):
        st.identify(np.full(300, 40.0), y)


def test_a_pulse_at_the_first_sample_is_a_pulse():
    response = control.impulse_response(control.tf(3, [1, -0.4], 0.5), 0.5 * np.arange(40))
    assert_allclose(gain(st.identify(response, order=1, initial_state="zero")), 5)


@pytest.mark.parametrize("direct", [0, 0.3])
def test_feedthrough_is_fitted_only_where_it_shows(direct, rng):
    u = levels(rng, 500, 10)
    model = st.identify(u, lagged(u, 10) + direct * u + 0.02 * rng.normal(size=500))
    assert_allclose(model.D, direct, rtol=0.05)


@pytest.mark.parametrize("options", [{}, {"order": 1, "offset": "each"}])
def test_each_day_has_its_level(options, rng):
    us = [step(60, 300, size) for size in (5, 10, 15)]
    pairs = zip(us, (20, 23, 18), strict=True)
    ys = [ambient + lagged(u, 40) + 0.1 * rng.normal(size=300) for u, ambient in pairs]
    assert_allclose(gain(st.identify(us, ys, **options)), 2, rtol=0.01)


@pytest.mark.parametrize("sample", [60, 200])
def test_outliers_are_listed_and_left_out(sample, rng):
    u = step(60, 360)
    y = 50 + lagged(u, 40) + 0.1 * rng.normal(size=360)
    y[sample] = 0
    with pytest.warns(st.DataWarning, match=f"sample {sample}. They were left out"):
        model = st.identify(u, y)
    assert_array_equal(model.outliers, [sample])
    assert_allclose(gain(model), 2, rtol=0.01)
    assert "outlier" in [line.get_label() for line in model.plot()[0].lines]


def test_a_given_order_keeps_outliers_and_warns(rng):
    u = levels(rng, 400, 30)
    y = lagged(u, 10) + 0.02 * rng.normal(size=400)
    y[200] += 3
    with pytest.warns(st.DataWarning, match="robust=True"):
        assert not len(st.identify(u, y, 1).outliers)


def test_a_clipped_sensor_warns(rng):
    u = step(60, 360)
    y = np.minimum(50 + lagged(u, 40) + 0.1 * rng.normal(size=360), 65)
    with pytest.warns(st.DataWarning, match="clipped"):
        assert_allclose(gain(st.identify(u, y)), 2, rtol=0.1)


def test_a_record_far_shorter_than_the_time_constant_warns(rng):
    u = step(30, 200)
    with pytest.warns(st.IdentifiabilityWarning, match="static gain"):
        st.identify(u, lagged(u, 600) + 0.1 * rng.normal(size=200), 1, stable=True)


def test_the_dead_time_of_an_oversampled_step(rng):
    u = step(3500, 12000, 1.0)
    y = lagged(u, 2000, delay=500) + 0.02 * rng.normal(size=12000)
    assert abs(st.identify(u, y, 1, delay="auto").delay.item() - 500) < 10


def test_a_lost_row_gets_a_sensible_input(rng):
    u = 10 + 30.0 * (np.arange(300) % 100 < 50)
    y = lagged(u, 15, 6) + 0.02 * rng.normal(size=300)
    u[[80, 150]] = y[[80, 150]] = np.nan
    model = st.identify(u, y, 1)
    assert model.u_hat[80] == 10
    assert 0 < model.u_hat[150] < 50


def test_a_gap_is_known_only_where_no_move_can_hide(rng):
    held = np.repeat([0.0, 1, 0, 1, 0], 20)
    held[[5, 6, 19, 20]] = held[62:75] = np.nan
    assert_array_equal(np.flatnonzero(bridging_variances(held)), [19, 20, *range(62, 75)])
    assert bridging_variances(held)[19] >= 0.25
    sine = np.sin(0.1 * np.arange(2000)) * np.sqrt(2)
    sine[700] = np.nan
    assert_allclose(bridging_variances(sine)[700], (1 - np.cos(0.1)) ** 2, rtol=0.01)


def test_what_cannot_fit_in_memory_is_refused_at_once(rng):
    with pytest.raises(st.InputError, match="GB"):
        st.identify(*rng.normal(size=(2, 3000, 32)), 60)


def test_many_channels(rng):
    B, C = rng.normal(size=(2, 12)), rng.normal(size=(12, 2))
    u = rng.normal(size=(600, 12))
    states = np.column_stack(
        [lagged(v, tau, gain=1) for v, tau in zip(B @ u.T, (3, 9), strict=True)]
    )
    model = st.identify(u, states @ C.T + 0.01 * rng.normal(size=(600, 12)), 2)
    assert_allclose(model.static_gain, C @ B, atol=0.02)


def test_a_high_order(rng):
    poles = 0.95 * np.exp(1j * np.linspace(0.3, 2.8, 7))
    plant = control.tf(np.r_[1, np.zeros(13)], np.poly(np.r_[poles, poles.conj()]).real, 1)
    u = rng.normal(size=800)
    y = control.forced_response(plant, U=u).outputs + 0.01 * rng.normal(size=800)
    found = st.identify(u, y, 14).poles
    assert np.abs(found[:, None] - poles).min(axis=0).max() < 2e-3


@pytest.mark.filterwarnings("ignore::sysid_stls.DataWarning")
@pytest.mark.parametrize(
    ("name", "inputs", "outputs", "right"),
    [
        ("dryer", [0], [1], 0.94),
        ("heating_system", [1], [2], 22.5),
        ("CD_player_arm", [0, 1], [2, 3], -1.4),
    ],
)
def test_real_static_gains(name, inputs, outputs, right, public_data):
    table = np.loadtxt(public_data / "daisy" / f"{name}.dat")
    table = table[: int(0.7 * len(table))]
    found = st.identify(table[:, inputs], table[:, outputs]).static_gain[0, 0]
    assert_allclose(found, right, rtol=0.1)


def test_a_step_test_allows_for_the_disturbance_that_its_fit_absorbs(rng):
    u, options = step(60, 300), {"initial_state": "zero", "feedthrough": False}
    walks = 0.05 * rng.normal(size=(15, 300)).cumsum(axis=1) + 0.05 * rng.normal(size=(15, 300))
    models = [st.identify(u, lagged(u, 20) + walk, 1, **options) for walk in walks]
    scores = [(gain(model) - 2) / model.static_gain_stderr.item() for model in models]
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.6


def test_a_misleading_part_of_a_long_record_gives_way_to_the_whole(public_data, monkeypatch):
    """The reactor is nonlinear, and a drift lets an integrator fit a short part of its record."""
    monkeypatch.setattr("sysid_stls.frontends.identification._order.PART_SAMPLES", 1000)
    table = np.loadtxt(public_data / "daisy" / "cstr.dat")[:5250]
    fits = st.identify(table[:, 1], table[:, 2:]).order_evidence.estimation_fit
    assert fits[1:].min() > fits[0]
