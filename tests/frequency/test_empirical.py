import control
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import signal

import sysid_stls as st

RESONANCE = [0, 0.2], [1, -2 * 0.995 * np.cos(0.5), 0.995**2]
LAG = [0, 0.3], [1, -0.7]


def truth(plant, frequencies):
    return signal.freqz(*plant, 2 * np.pi * frequencies)[1]


def relative_error(estimate, exact):
    return np.linalg.norm(estimate - exact) / np.linalg.norm(exact)


def record(rng, plant, samples, noise):
    """Return a record that starts in motion."""
    u = rng.normal(size=samples + 500)
    return u[500:], signal.lfilter(*plant, u)[500:] + noise * rng.normal(size=samples)


def test_a_resonance_has_less_than_half_the_error_of_welch(rng):
    u, y = record(rng, RESONANCE, 4000, 0.3)
    estimate, errors = st.empirical_response(u, y), []
    for segment in 250, 500, 1000, 2000:
        f, cross = signal.csd(u, y, nperseg=segment)
        ratio = cross / signal.welch(u, nperseg=segment)[1]
        errors.append(relative_error(ratio[1:], truth(RESONANCE, f[1:])))
    ours = relative_error(estimate.response, truth(RESONANCE, estimate.frequencies))
    assert ours < 0.5 * min(errors)


def test_errors_and_coherence_are_as_the_noise_makes_them(rng):
    scores = []
    for _ in range(8):
        estimate = st.empirical_response(*record(rng, LAG, 1000, 0.3), dt=0.1)
        exact = truth(LAG, 0.1 * estimate.frequencies)
        scores.append(np.abs(estimate.response - exact) / estimate.stderr)
        coherence = np.abs(exact) ** 2 / (np.abs(exact) ** 2 + 0.3**2)
        assert np.abs(estimate.coherence - coherence).mean() < 0.1
    assert 0.85 < np.sqrt(np.mean(np.square(scores))) < 1.15


def test_correlated_inputs_and_experiments_of_any_length_and_scale(rng):
    us = [rng.normal(size=(n + 300, 2)) @ [[1, 0.8e6], [0, 0.6e6]] for n in (700, 450, 901)]
    parts = [(signal.lfilter(*RESONANCE, u[:, 0]), signal.lfilter(*LAG, u[:, 1])) for u in us]
    ys = [np.column_stack([a + 1e-6 * b, b])[300:] for a, b in parts]
    estimate = st.empirical_response([u[300:] for u in us], ys)
    f = estimate.frequencies
    assert estimate.response.shape == (len(f), 2, 2)
    assert relative_error(estimate.response[:, 0, 0], truth(RESONANCE, f)) < 0.01
    assert relative_error(estimate.response[:, 1, 1], truth(LAG, f)) < 0.01
    assert isinstance(estimate.system, control.FrequencyResponseData)
    assert_allclose(estimate.system.omega, 2 * np.pi * f)


def test_an_input_that_shows_nothing_warns_and_spares_the_others(rng):
    u, y = record(rng, LAG, 600, 0.01)
    other = rng.normal(size=600)
    for idle in np.ones((600, 1)), np.column_stack([other, 2 * other]):
        with pytest.warns(st.IdentifiabilityWarning, match=r"response to u\[1\]"):
            estimate = st.empirical_response(np.column_stack([u, idle]), y)
        assert np.isnan(estimate.response[:, 0, 1:]).all()
        assert relative_error(estimate.response[:, 0, 0], truth(LAG, estimate.frequencies)) < 0.02


def test_periods_of_a_multisine_give_the_response_between_its_lines_too(rng):
    u = np.tile(np.fft.irfft(np.exp(2j * np.pi * rng.random(129)), norm="ortho"), 8)
    estimate = st.empirical_response(u, signal.lfilter(*LAG, u) + 0.01 * rng.normal(size=len(u)))
    assert relative_error(estimate.response, truth(LAG, estimate.frequencies)) < 0.02


def test_a_short_record_is_refused(rng):
    with pytest.raises(st.InputError, match="needs 28"):
        st.empirical_response(*record(rng, LAG, 20, 0))


def test_the_bode_plot_of_a_model_shows_what_the_model_misses(rng):
    u, y = record(rng, RESONANCE, 1000, 0.01)
    model = st.identify(u, signal.lfilter(*LAG, u) + 0.05 * y, 1)
    gain, _ = model.plot_bode(Figure().subplots(2))[:, 0]
    (points,) = (line for line in gain.lines if line.get_label() == "empirical response")
    f, drawn = points.get_data()
    exact = 20 * np.log10(np.abs(truth(LAG, f) + 0.05 * truth(RESONANCE, f)))
    assert_allclose(drawn, exact, atol=0.5)
