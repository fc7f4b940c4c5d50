"""Records that are not one linear free decay: waits, second hits, friction, and bands."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import odeint

import sysid_stls as st
from sysid_stls.frontends.damped_modes._hits import free_decays
from tests.damped_modes.signals import cosines, pole


def struck(starts, samples, rate=0.01, frequency=0.06):
    """One mode, and a hit of size 1, 0.8, 0.64, ... at each start."""
    since = np.arange(samples)[:, None] - np.asarray(starts)
    waves = np.exp(-rate * np.abs(since)) * np.sin(2 * np.pi * frequency * since)
    return np.where(since >= 0, waves, 0) @ 0.8 ** np.arange(len(starts))


def test_a_wait_before_the_hit_warns_and_can_be_skipped(rng):
    y = struck([200], 800) + rng.normal(0, 0.01, 800)
    with pytest.warns(st.DataWarning, match="quiet until a hit at sample 20.*hits='first'"):
        st.damped_modes(y, 2)
    fit = st.damped_modes(y, 2, hits="first")
    assert_allclose(fit.decay_rates, 0.01, rtol=0.02)
    assert np.isnan(fit.y_hat[:200]).all()
    assert np.nanstd(fit.residual) < 0.011


@pytest.mark.parametrize("rate", [0.01, 0.0005])
def test_several_hits_share_their_poles_even_if_the_first_still_rings(rng, rate):
    y = struck([0, 505], 1000, rate) + 3 + rng.normal(0, 0.01, 1000)
    with pytest.warns(st.DataWarning, match="2 decays.*hits='all'"):
        st.damped_modes(y, 2, offset=True)
    fit = st.damped_modes(y, 2, offset=True, hits="all")
    assert_allclose(fit.hits, [0, 510], atol=8)
    assert abs(fit.decay_rates[0] - rate) < 4 * fit.decay_rates_stderr[0] < 0.05 * rate


def test_given_hits_have_their_own_amplitudes():
    y = np.r_[cosines([pole(0.1, 0.02)], 100), -2 * cosines([pole(0.1, 0.02)], 60)]
    fit = st.damped_modes(y, 2, hits=[0, 100])
    assert_allclose(fit.hit_amplitudes, [[1], [-2]], atol=1e-9)
    assert_allclose(fit.y_hat, y, atol=1e-9)


@pytest.mark.parametrize("fault", ["none", "glitch", "step", "gap", "clipping"])
def test_beats_and_faults_are_seldom_hits(rng, fault):
    alarms = 0
    for _ in range(40):
        poles = pole(rng.uniform(0.01, 0.3) + np.array([0, rng.uniform(0.001, 0.01)]), 0.002)
        y = cosines(poles, 1000) + rng.normal(0, 0.01, 1000)
        y[600] += 3 * (fault == "glitch")
        y[600:] += 0.5 * (fault == "step")
        y[400 : 400 + 100 * (fault == "gap")] = np.nan
        y = y.clip(-1, 1) if fault == "clipping" else y
        alarms += free_decays(y[:, None]) != [slice(0, 1000)]
    assert alarms <= 2


def test_a_pendulum_with_friction_has_one_physical_mode(rng):
    t = np.arange(400)
    size = 1.1 * np.exp(-0.005 * t) - 0.1
    y = size * np.cos(np.cumsum(0.5 * (1 - 0.01 * size**2))) + rng.normal(0, 0.002, 400)
    with pytest.warns(st.DataWarning, match="Use the 1 physical mode in result.physical"):
        fit = st.damped_modes(y, max_order=10)
    assert set(fit.labels) == {"cluster"}
    physical = pickle.loads(pickle.dumps(fit)).physical
    assert_allclose(physical.frequencies, 0.5 / (2 * np.pi), rtol=0.01)
    assert_allclose(physical.decay_rates, -np.polyfit(t, np.log(size), 1, w=size)[0], rtol=0.1)
    assert str(fit).index("1 physical mode") < str(fit).index("cluster")
    assert "physical mode" in fit.plot_stabilization().get_legend_handles_labels()[1]


def test_the_harmonic_of_a_wide_swing_is_no_mode_but_a_weak_neighbour_is(rng):
    t = 0.1 * np.arange(400)
    y = odeint(lambda x, _: [x[1], -10 * np.sin(x[0]) - 0.08 * x[1]], [0.5, 0], t)[:, 0]
    y += 1e-3 * np.exp(-0.1 * t) * np.cos(2 * np.pi * 1.8 * t) + rng.normal(0, 1e-4, 400)
    with pytest.warns(st.DataWarning, match="1 harmonic"):
        fit = st.damped_modes(y, dt=0.1, max_order=16)
    assert_allclose(fit.frequencies[fit.labels == "harmonic"], 1.5, rtol=0.01)
    assert_allclose(fit.physical.frequencies, [0.5, 1.8], rtol=0.01)
    assert_allclose(fit.physical.decay_rates[0], 0.04, rtol=0.03)


def test_three_overlapping_modes_under_one_peak_are_a_cluster(rng):
    poles = pole([0.0497, 0.0502, 0.0512], [0.0156, 0.0038, 0.0012])
    y = (poles ** np.arange(500)[:, None]).real @ [0.14, 0.47, 0.02] + rng.normal(0, 1e-4, 500)
    with pytest.warns(st.DataWarning, match="Use the 1 physical mode"):
        st.damped_modes(y, max_order=10)


def test_close_modes_stay_apart_and_share_the_energy(rng):
    parts = [cosines([pole(0.1, 0.004)], 600), 0.5 * cosines([pole(0.102, 0.003)], 600)]
    fit = st.damped_modes(sum(parts) + rng.normal(0, 0.005, 600))
    energies = np.square(parts).sum(axis=1)
    assert fit.physical is fit
    assert_allclose(fit.energy_shares, energies / energies.sum(), atol=0.01)


@pytest.mark.parametrize(("order", "band"), [(None, (90, 130)), (2, (90, 130)), (None, (0, 60))])
def test_a_band_gives_its_own_mode_alone(rng, order, band):
    poles = pole([0.11, 0.03, 0.14, 0.3], [0.002, 0.003, 0.001, 0.002])
    y = cosines(poles, 2000) + 5 + rng.normal(0, 0.01, 2000)
    fit = st.damped_modes(y, order, dt=1e-3, band=band, offset=True)
    found = [fit.frequencies, fit.decay_rates, fit.amplitudes, fit.phases + 1, [fit.offset]]
    assert_allclose(np.ravel(found), [110, 2, 1, 1, 5] if band[0] else [30, 3, 1, 2, 5], rtol=0.02)
    assert fit.relative_residual < 0.2


def test_a_band_of_a_complex_signal_may_be_negative(rng):
    y = (pole([-0.2, 0.2], 0.002) ** np.arange(1000)[:, None]) @ [2j, 1]
    fit = st.damped_modes(y + rng.normal(0, 0.01, 2000).view(complex), band=(-0.25, -0.15))
    assert_allclose(np.r_[fit.frequencies, fit.hit_amplitudes[0]], [-0.2, 2j], rtol=0.01)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"hits": [50, 20]}, "rising sample numbers"),
        ({"hits": True}, "rising sample numbers"),
        ({"hits": "last"}, "first"),
        ({"band": (0.6, 0.7)}, "half the sampling rate"),
        ({"band": (0.1, 0.101)}, "too narrow"),
        ({"band": (0.1, 0.15), "order": 3}, "two poles for each"),
    ],
)
def test_bad_hits_and_bands_are_refused(options, words):
    with pytest.raises(st.InputError, match=words):
        st.damped_modes(struck([0], 400), **options)


def test_ripple_beside_two_measured_modes_is_not_physical(public_data):
    y = st.read_record(public_data / "files" / "labview_impact.lvm").select("m_1")
    with pytest.warns(st.DataWarning, match="without a peak"):
        fit = st.damped_modes(y, dt=0.000977, hits="all", band=(15, 30), max_order=32)
    assert fit.order_evidence["order"].max() <= 32
    found = fit.physical.frequencies
    assert_allclose(found[(found > 17) & (found < 24)], [19.763, 21.147], atol=0.005)


def test_two_measured_hits_give_the_decay_of_one(public_data):
    y = st.read_record(public_data / "files" / "labview_impact.lvm").select("m_1")
    fit = st.damped_modes(y, 4, dt=0.000977, hits="all", band=(18, 23), max_order=12)
    assert len(fit.hits) == 2
    assert_allclose(fit.physical.decay_rates[-1], 0.271, atol=0.01)
