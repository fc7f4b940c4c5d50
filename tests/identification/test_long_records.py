"""Records that are searched on a part, and finished on the whole."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose
from scipy.signal import dlti, lfilter

import sysid_stls as st
from sysid_stls.core.trajectory._search import leaves_only_noise
from sysid_stls.linalg._correlation import lagged_products
from sysid_stls.lti._subspace import HankelData
from tests.identification.plants import PAPER, RESONANT, assert_finds, siso

NOISY = {"input_noise": 0.1, "output_noise": 0.1}


@pytest.mark.parametrize("options", [{}, NOISY])
@pytest.mark.parametrize("pole", [-0.6, 0.9 * np.exp(2j), 0.997 * np.exp(1j)])
def test_a_mode_that_only_the_whole_record_shows_is_found(pole, options, rng):
    u, y = siso(rng, 120_000, ([0, 0.5], [1, -0.8]))
    weak = lfilter([1], [1, -pole], u + 0j).real
    y += 0.006 * weak / weak.std()  # about 400 noise variances in all, and 10 on a part
    measured = u + options.get("input_noise", 0) * rng.normal(size=len(u))
    result = st.identify(measured, y, 3 if np.iscomplex(pole) else 2, **options)
    nearest = np.abs(result.poles - pole).argmin()
    assert abs(result.poles[nearest] - pole) < min(4 * result.poles_stderr[nearest], 0.25)


@pytest.mark.filterwarnings("ignore::sysid_stls.SysidWarning")
def test_a_spare_state_that_mimics_a_late_drift_is_held_stable(rng):
    u, y = siso(rng, 20_000)
    y += 0.2 * 1.001 ** np.arange(-len(y), 0) + 0.02 * np.sin(0.3 * np.arange(len(y)))
    result = st.identify(u, y, 4, stable=True)
    assert result.stable
    assert result.fit > 95


def test_noise_on_the_input_is_not_taken_for_a_missed_mode(rng):
    u, y = siso(rng, 50_000, PAPER)
    result = st.identify(u + 0.1 * rng.normal(size=len(u)), y, 3, **NOISY)
    problem = result._estimate.problem
    assert leaves_only_noise(
        problem.objective.evaluate(problem.scaling.from_user(result._estimate.model))
    )


@pytest.mark.parametrize("gap", [slice(0, 2500), slice(15_000, 15_010)])
def test_missing_inputs_inside_or_outside_the_searched_part(gap, rng):
    u, y = siso(rng, 20_000)
    u[gap] = np.nan
    assert_finds(st.identify(u, y, 2), RESONANT)


def test_a_slow_mode_ends_where_a_start_at_the_truth_does(rng):
    plant = [0.3, 0.1, -0.38], np.poly([0.997, 0.6])
    u, y = siso(rng, 40_000, plant)
    u += 0.1 * rng.normal(size=len(u))
    from_truth = st.identify(u, y, init=dlti(*plant), **NOISY)
    assert st.identify(u, y, 2, **NOISY).cost < from_truth.cost + 1


@pytest.mark.parametrize(("samples", "lags"), [(1, 0), (5, 9), (700, 3), (40_001, 70)])
def test_lagged_products_are_the_plain_sums(samples, lags, rng):
    late, early = rng.normal(size=(samples, 2)), rng.normal(size=(samples, 3))
    plain = [late[k:].T @ early[: max(samples - k, 0)] for k in range(lags + 1)]
    assert_allclose(lagged_products(late, early, lags), plain, atol=1e-9)


@pytest.mark.parametrize("remove_constant", [False, True])
def test_the_hankel_factor_is_that_of_the_dense_matrix(remove_constant, rng):
    records = [5 + rng.normal(size=(samples, 3)) for samples in (3, 8, 900)]
    rows = [sliding_window_view(r, 8, axis=0).mT.reshape(-1, 24) for r in records[1:]]
    dense = np.vstack([part - remove_constant * part.mean(axis=0) for part in rows])
    triangle = HankelData(records, 1, 4, remove_constant=remove_constant)._triangle
    assert_allclose(triangle.T @ triangle, dense.T @ dense, atol=1e-8)


@pytest.mark.parametrize("is_even", [True, False])
def test_error_bars_from_stretches_agree_with_those_of_the_whole(is_even, monkeypatch, rng):
    u, noise = rng.normal(size=(2, 200_000))
    u[: 0 if is_even else -300] = 0
    y = lfilter([0, 0.5], [1, -0.8], u) + lfilter([0.05], [1, -0.7], noise)
    quick = st.identify(u, y, 1).static_gain_stderr
    monkeypatch.setattr("sysid_stls.core.trajectory._uncertainty._LONG", np.inf)
    assert quick == pytest.approx(st.identify(u, y, 1).static_gain_stderr, rel=0.03)
