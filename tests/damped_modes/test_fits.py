import tracemalloc
import warnings
from contextlib import nullcontext

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

import sysid_stls as st
from tests.damped_modes.signals import cosines, dense_cost, pole, vandermonde, with_conjugates


def assert_beats_the_truth(y, upper_poles, **options):
    poles = upper_poles if np.iscomplexobj(y) else with_conjugates(upper_poles)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", st.IdentifiabilityWarning)
        fit = st.damped_modes(y, len(poles), **options)
    assert fit.converged
    assert fit.cost == pytest.approx(np.nansum(np.abs(y - fit.y_hat) ** 2), rel=1e-7)
    assert fit.cost <= dense_cost(y, vandermonde(poles, len(y), options.get("offset", False)))


def test_parameters_of_a_real_signal_are_in_the_users_units():
    t = np.arange(120) * 0.02
    y = 2 * np.exp(-0.8 * t) * np.cos(2 * np.pi * 3 * t + 0.4) - 1.5 * np.exp(-2 * t) + 7
    y += 0.3 * np.exp(0.5 * t) * np.cos(2 * np.pi * 11 * t - 2)
    fit = st.damped_modes(y, dt=0.02, offset=True)
    assert fit.order == 5
    assert_allclose(fit.frequencies, [0, 3, 11])
    assert_allclose(fit.decay_rates, [2, 0.8, -0.5])
    assert_allclose(fit.amplitudes, [1.5, 2, 0.3])
    assert_allclose(fit.phases, [np.pi, 0.4, -2])
    assert_allclose(fit.damping_ratios[:2], [1, 0.8 / np.hypot(0.8, 6 * np.pi)])
    assert_allclose(fit.continuous_poles[:3], [-2, -0.8 + 6j * np.pi, -0.8 - 6j * np.pi])
    assert fit.offset == pytest.approx(7)


def test_complex_channels_share_poles_and_fill_their_gaps():
    shapes = np.array([[1, 0.5j], [-0.2, 2 + 0j]])
    clean = vandermonde(pole([-0.2, 0.1], [0.02, 0.01]), 90) @ shapes
    y = clean.copy()
    y[:5] = y[-4:] = y[30:50, 1] = np.nan
    fit = st.damped_modes(y)
    assert_allclose(fit.frequencies, [-0.2, 0.1])
    assert_allclose(fit.amplitudes * np.exp(1j * fit.phases), shapes, atol=1e-9)
    assert_allclose(fit.mode_shapes, [[1, 0.5j], [-0.1, 1]], atol=1e-9)
    assert_allclose(fit.y_hat, clean, atol=1e-9)


@pytest.mark.parametrize("units", [[1e-150, 1e-150], [1e100, 1e-8]])
def test_units_of_channels_do_not_matter(units, rng):
    y = cosines(pole([0.1, 0.14], 0.01), 150)[:, None] + rng.normal(size=(150, 2)) * [0.01, 0.5]
    plain, scaled = st.damped_modes(y, 4), st.damped_modes(y * units, 4, dt=1e-9)
    assert_allclose(plain.output_noise, [0.01, 0.5], rtol=0.2)
    assert_allclose(scaled.frequencies, plain.frequencies * 1e9)
    assert_allclose(scaled.amplitudes_stderr, plain.amplitudes_stderr * units, rtol=1e-5)


@pytest.mark.parametrize(
    ("poles", "samples"),
    [
        (pole([0.01, 0.02, 0.035], 1e-4), 5000),
        (pole([0.005, 0.012, 0.02, 0.035], 1e-4), 5000),
        ([0.999, 0.995, 0.99], 5000),
        (pole(0.005 * np.arange(1, 7), 1e-4), 20_000),
        (pole([0.2, 0.20002, 0.20005]), 30_000),
        (pole([4e-5, 1e-4, 0.3], [2e-5, 0, 0.02]), 50_000),
    ],
)
def test_slow_and_close_modes_fit_as_well_as_the_truth(poles, samples, rng):
    assert_beats_the_truth(cosines(poles, samples) + rng.normal(0, 0.1, samples), poles)


@pytest.mark.parametrize("seed", range(12))
def test_random_signals_fit_as_well_as_the_truth(seed):
    rng = np.random.default_rng(seed)
    samples, modes, channels = rng.integers(80, 600), rng.integers(1, 5), rng.integers(1, 3)
    poles = pole(rng.uniform(0.01, 0.49, modes), rng.uniform(-2, 10, modes) / samples)
    y = vandermonde(poles, samples) @ (rng.normal(size=(modes, channels, 2)) @ [1, 1j])
    y = (y if seed % 3 == 0 else y.real) + rng.normal(0, 0.2, y.shape) + 5 * (seed % 2)
    y[rng.random(y.shape) < rng.choice([0, 0.3])] = np.nan
    assert_beats_the_truth(y, poles, offset=bool(seed % 2), output_noise=1)


@pytest.mark.parametrize("noise", [1e-6, 0.3])
def test_cycles_are_counted_across_a_long_gap(noise, rng):
    poles = pole([0.021, 0.034, 0.2], [0, 1e-4, 3e-4])
    y = cosines(poles, 3000) + rng.normal(0, noise, 3000)
    y[150:-150] = np.nan
    assert_beats_the_truth(y, poles)
    assert st.damped_modes(y).order == 6


def test_a_long_record_takes_memory_for_a_few_copies_of_itself(rng):
    noise = rng.normal(0, 0.5, 200_000)
    y = cosines(pole(0.004 * np.arange(1, 11) ** 1.5, 5e-6), len(noise)) + noise
    tracemalloc.start()
    fit = st.damped_modes(y, 20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.cost < noise @ noise
    assert peak < 20 * y.nbytes  # the basis alone would be 20 copies


def test_the_order_is_chosen_with_its_evidence(rng):
    y = cosines([pole(0.1, 0.01), pole(0.104, 0.02), 0.97], 300) + rng.normal(0, 0.05, 300)
    fit = st.damped_modes(y)
    evidence = fit.order_evidence
    assert fit.order == 5 == evidence["order"][evidence["criterion"].argmin()]
    assert evidence["order"].tolist() == list(range(10))
    assert evidence["relative_residual"][5] == pytest.approx(fit.relative_residual)
    assert fit.is_residual_white
    assert not st.damped_modes(y, 3).is_residual_white


def test_many_equal_modes_in_few_samples_are_all_found(rng):
    y = cosines(pole(np.arange(1, 9) / 17.3), 64) + rng.normal(0, 0.01, 64)
    assert st.damped_modes(y).order == 16


@pytest.mark.parametrize("shape", [(40,), (1000,), (200, 3)])
@pytest.mark.parametrize("is_real", [True, False])
def test_pure_noise_has_no_modes(shape, is_real, rng):
    y = rng.normal(size=(*shape, 2)) @ [1, 1j]
    with pytest.warns(st.DataWarning, match="too short") if len(y) < 60 else nullcontext():
        fit = st.damped_modes(3 + (y.real if is_real else y), offset=True)
    assert fit.order == len(fit.frequencies) == len(fit.amplitudes) == 0
    assert_allclose(fit.offset, fit.y.mean(axis=0))
    assert "No modes" in str(fit)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_is_not_taken_for_modes(dtype):
    assert st.damped_modes(cosines([pole(0.08, 0.01)], 200).astype(dtype)).order == 2


@pytest.mark.parametrize("method", ["iqml1", "iqml2", "iqml-corrected", "risvd", "btls"])
@pytest.mark.parametrize("kind", ["real", "complex", "channels with offsets"])
def test_only_iqml_falls_short_of_the_optimum(method, kind, rng):
    poles, options = pole([0.1], 0.02), {}
    y = vandermonde(poles, 60) + rng.normal(0, 0.1, (60, 1))
    if kind != "complex":
        y, poles = y.real, with_conjugates(poles)
    if kind == "channels with offsets":
        y, options = y + rng.normal([2, -1], 0.1, (60, 2)), {"offset": True, "output_noise": 1}
        y[20, 0] = np.nan
    best = st.damped_modes(y, init=poles, **options).cost
    for start in ({"init": poles}, {"order": len(poles)}):
        fit = st.damped_modes(y, method=method, **start, **options)
        if method in ("iqml1", "iqml2"):
            assert best * (1 + 1e-9) < fit.cost < 1.5 * best
        else:
            assert fit.cost == pytest.approx(best, rel=1e-10)


@pytest.mark.parametrize(
    ("name", "dt", "offset", "cost", "rates", "errors"),
    [
        (
            "Lanczos3",
            0.05,
            False,
            1.6117193594e-8,
            [0.954981015, 2.951595183, 4.986356508],
            [0.09704162, 0.10766313, 0.03443640],
        ),
        (
            "MGH17",
            10,
            True,
            5.4648946975e-5,
            [0.01286753464, 0.02212269966],
            [4.4861358e-4, 8.9471997e-4],
        ),
    ],
)
def test_nists_certified_values(public_data, name, dt, offset, cost, rates, errors):
    y = np.loadtxt(public_data / "regression" / f"{name}.dat", skiprows=60)[:, 0]
    fit = st.damped_modes(y, len(rates), dt=dt, offset=offset)
    assert fit.cost == pytest.approx(cost, rel=1e-8)
    assert_allclose(fit.decay_rates, rates, rtol=1e-6)
    assert_allclose(fit.decay_rates_stderr, errors, rtol=1e-5)


@pytest.mark.parametrize(("order", "bound"), [(10, 0.0745), (20, 0.0470)])
def test_mr_spectroscopy(public_data, order, bound):
    y = np.load(public_data / "signals" / "mrs_fid.npy")
    assert np.linalg.norm(y - st.damped_modes(y, order).y_hat) <= bound * np.linalg.norm(y)


def test_steel_beam(public_data):
    file = scipy.io.loadmat(
        public_data / "signals" / "ringdown_steel_beam.mat", simplify_cells=True
    )
    fit = st.damped_modes(file["Fe"]["Out"]["Acc"].T[205:], 6, dt=1 / 2048, offset=True)
    assert_allclose(fit.frequencies[:2], [7.85, 50.4], rtol=0.003)


def test_a_pandas_time_index_gives_dt():
    pd = pytest.importorskip("pandas")
    y = np.cos(2 * np.pi * 0.1 * np.arange(40))
    series = pd.Series(y, pd.date_range("2024", periods=40, freq="2ms"))
    assert_allclose(st.damped_modes(series, 2).frequencies, 50)
    assert_allclose(st.damped_modes(series, 2, dt=2).frequencies, 0.05)
    assert st.damped_modes(pd.Series(y), 2).dt == st.damped_modes(y, 2).dt == 1


@pytest.mark.parametrize(("samples", "count"), [(12, 2), (16, 3), (20, 4), (26, 5), (34, 7)])
@pytest.mark.parametrize("noise", [1e-3, 0.03])
def test_a_short_record_gets_its_order_or_a_warning(rng, samples, count, noise):
    angles = np.pi * (np.arange(count) + 0.4) / count
    y = np.cos(np.outer(np.arange(samples), angles) + rng.uniform(0, 6, count)).sum(axis=1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        order = st.damped_modes(y + rng.normal(0, noise, samples)).order
    assert order == 2 * count or any("too short" in str(entry.message) for entry in caught)


def test_a_long_record_has_modes_that_its_head_does_not_show(rng):
    t = np.arange(70_000)
    y = np.exp(-t / 500) + np.cos(0.3 * t) + 0.005 * np.cos(1.1 * t) + rng.normal(0, 0.1, len(t))
    fit = st.damped_modes(y)
    assert_allclose(2 * np.pi * fit.frequencies, [0, 0.3, 1.1], atol=1e-4)
    assert fit.order_evidence["order"].tolist() == list(range(10))
