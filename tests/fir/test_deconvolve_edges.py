"""``st.deconvolve`` on baselines, cut records and long responses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import convolution_matrix
from scipy.signal import lfilter, windows

import sysid_stls as st
from sysid_stls.frontends.deconvolve import _penalty

TIME = np.arange(400)
PEAK = np.exp(-(((TIME - 180) / 15) ** 2))
BLUR = windows.gaussian(41, 5) / windows.gaussian(41, 5).sum()
LAG = 0.1 * 0.9 ** np.arange(60)
INTERIOR = slice(60, 340)


def blurred(rng, mode="same"):
    y = np.convolve(PEAK, BLUR, mode)
    return y + 0.01 * rng.normal(size=len(y))


@pytest.mark.parametrize("differences", [0, 1, 2])
@pytest.mark.parametrize("mode", ["same", "full"])
def test_a_baseline_does_not_spoil_the_input(mode, differences, rng):
    y, options = blurred(rng, mode), {"mode": mode, "differences": differences}
    clean, raised = (st.deconvolve(y + base, BLUR, **options) for base in (0, 100))
    assert (clean.unknown_edges, raised.unknown_edges) == ((), ("start", "end"))
    assert np.std((raised.u - PEAK)[INTERIOR]) < 1.2 * np.std((clean.u - PEAK)[INTERIOR])
    assert_allclose(np.mean(raised.u - PEAK), 100, atol=0.01)
    assert_allclose(np.std(raised.y_hat - y), 0.01, rtol=0.2)
    assert "start and end was estimated" in str(raised)


def test_a_cut_record_is_as_good_as_the_whole_one(rng):
    u = np.sin(np.arange(700) / 30) + np.sin(np.arange(700) / 13)
    y = lfilter(LAG, 1, u) + 0.01 * rng.normal(size=700)
    whole, cut = (st.deconvolve(part, LAG, differences=2) for part in (y, y[300:]))
    assert (whole.unknown_edges, cut.unknown_edges) == ((), ("start",))
    assert np.std((cut.u - u[300:])[INTERIOR]) < 1.2 * np.std((whole.u - u)[300:][INTERIOR])
    assert (np.abs(cut.u - u[300:]) < 4 * cut.stderr).all()
    assert not st.deconvolve(y[300:], LAG, differences=2, edges="zero").unknown_edges


@pytest.mark.parametrize("u", [TIME == 0, TIME % 150 == 0, TIME >= 0], ids=["one", "train", "step"])
def test_a_pulse_or_a_step_at_the_first_sample_stays_there(u, rng):
    y = lfilter(LAG, 1, 1.0 * u) + 1e-4 * rng.normal(size=400)
    result = st.deconvolve(y, LAG, output_noise=1e-4, scale_covariance=False)
    assert_allclose(result.u, u, atol=0.01)


def test_noise_behind_a_delay_is_no_earlier_input(rng):
    y = lfilter(np.r_[0, LAG], 1, PEAK) + 0.01 * rng.normal(size=400)
    with pytest.warns(st.IdentifiabilityWarning):
        assert not st.deconvolve(y, np.r_[0, LAG]).unknown_edges


def test_an_offset_is_measured_against_a_resting_edge(rng):
    result = st.deconvolve(blurred(rng) + 5, BLUR, mode="same", differences=2, offset=True)
    assert abs(result.offset - 5) < 3 * result.offset_stderr < 0.1
    assert np.abs(result.u - PEAK)[INTERIOR].max() < 0.1


def test_an_offset_on_a_running_signal_is_not_determined(rng):
    u = np.sin(TIME / 20)
    y = np.convolve(u, 2 * BLUR, "same")[20:-20] + 5 + 0.01 * rng.normal(size=360)
    with pytest.warns(st.IdentifiabilityWarning, match="mean of zero"):
        result = st.deconvolve(
            y, 2 * BLUR, mode="same", differences=2, offset=True, edges="unknown"
        )
    assert np.isinf(result.offset_stderr)
    assert_allclose(result.offset + 2 * result.u, 5 + 2 * u[20:-20], atol=0.3)


def test_a_mean_that_the_response_cannot_give_asks_for_an_offset(rng):
    band_pass = np.gradient(BLUR) * 10
    y = np.convolve(PEAK, band_pass, "same") + 1 + 0.01 * rng.normal(size=400)
    with pytest.warns(st.DataWarning, match="offset=True"):
        st.deconvolve(y, band_pass, mode="same")
    assert_allclose(st.deconvolve(y, band_pass, mode="same", offset=True).offset, 1, atol=0.003)


@pytest.mark.parametrize("differences", [0, 1, 2])
@pytest.mark.parametrize("gap", [False, True])
@pytest.mark.parametrize("edges", ["zero", "unknown"])
def test_a_long_response_gives_the_dense_posterior(edges, gap, differences, rng):
    taps, y = rng.normal(size=210) * 0.97 ** np.arange(210), rng.normal(size=250)
    taps[0] += 10
    y[100 : 100 + 5 * gap] = np.nan
    offset, kept = edges == "zero", np.isfinite(y)
    options = {"differences": differences, "edges": edges, "offset": offset}
    result = st.deconvolve(y, taps, regularization=30, **options)
    H = convolution_matrix(taps, 459, "valid")[kept, 209 * offset :]
    D = np.diff(np.eye(H.shape[1]), differences, axis=0)
    A, D = np.c_[np.ones((len(H), int(offset))), H], np.pad(D, ((0, 0), (int(offset), 0)))
    inverse = np.linalg.inv(A.T @ A + 30 * D.T @ D)
    x = inverse @ A.T @ y[kept]
    variance = np.sum((A @ x - y[kept]) ** 2) / (len(A) - np.trace(A @ inverse @ A.T))
    stderr = np.sqrt(variance * inverse.diagonal())
    assert_allclose([result.u, result.stderr], [x[-250:], stderr[-250:]], rtol=1e-3, atol=1e-7)
    assert_allclose([result.offset, result.offset_stderr], np.r_[x[0], stderr[0]] * offset, 1e-3)


def test_an_offset_with_a_noisy_response_has_the_joint_error_bars(rng):
    taps = np.array([1, 0.9, 0.5, -0.2])
    y = np.convolve(rng.normal(size=12), taps) + 3 + 0.02 * rng.normal(size=15)
    options = {"response_noise": 0.02, "output_noise": 0.02, "regularization": 0}
    result = st.deconvolve(y, taps + 0.02 * rng.normal(size=4), mode="full", offset=True, **options)
    parts = convolution_matrix(result.impulse_response, 12), convolution_matrix(result.u, 4)
    jacobian = np.vstack([np.c_[np.ones(15), *parts], np.eye(17)[13:]])
    stderr = result.output_noise * np.sqrt(np.linalg.inv(jacobian.T @ jacobian).diagonal())
    assert_allclose(np.r_[result.offset_stderr, result.stderr], stderr[:13], rtol=1e-5)


@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize(("differences", "mode"), [(0, "full"), (1, "same"), (2, "causal")])
def test_the_quick_search_finds_the_penalty_of_the_exact_one(
    differences, mode, missing, rng, monkeypatch
):
    u = rng.normal(size=1000)
    for _ in range(differences):
        u = np.cumsum(u)
    y = lfilter(LAG, 1, u) if mode == "causal" else np.convolve(u, LAG, mode)
    y += 0.1 * 10**differences * rng.normal(size=len(y))
    y[rng.random(len(y)) < missing] = np.nan
    exact = st.deconvolve(y, LAG, mode=mode, differences=differences)
    monkeypatch.setattr(_penalty, "_SMALL", 0)
    quick = st.deconvolve(y, LAG, mode=mode, differences=differences)
    assert quick.unknown_edges == exact.unknown_edges == ()
    assert np.std((quick.u - exact.u) / exact.stderr) < 0.3


@pytest.mark.parametrize(
    ("options", "message"),
    [({"edges": "zeros"}, "Did you mean"), ({"edges": "unknown", "regularization": 0}, "penalty")],
)
def test_bad_options_name_their_cause(options, message):
    with pytest.raises(st.InputError, match=message):
        st.deconvolve(PEAK, LAG, **options)
