import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import sysid_stls as st
from tests.sparse.literal import problem


def test_the_path_runs_from_nothing_to_a_close_fit(rng):
    A, y, x = problem(rng, 25, 40)
    path = st.sparse_tls_path(A, y)
    assert path.x.shape == (30, 40)
    assert not path.x[0].any()
    assert (np.diff(path.cost) < 0).all()
    assert np.linalg.norm(y - A @ path.x[-1]) < 0.01 * np.linalg.norm(y)
    assert np.abs(path.x - x).max(axis=1).min() < 0.1
    shuffled = st.sparse_tls_path(A, y, path.lams[[20, 10, 15]])
    assert_allclose(shuffled.x[0], st.sparse_tls(A, y, path.lams[20]).x, atol=1e-5)
    assert_allclose(shuffled.cost, path.cost[[20, 10, 15]])


@pytest.mark.parametrize(("a_unit", "y_unit"), [(1, 1), (1e-8, 1e-8), (1, 1e5), (1e5, 1)])
def test_cross_validation_in_any_units(rng, a_unit, y_unit):
    A, y, x = problem(rng, 30, 50)
    result = st.sparse_tls(a_unit * A, y_unit * y)
    assert result.lam == result.cv_lams[result.cv_errors.argmin()]
    assert_allclose(result.x * a_unit / y_unit, x, atol=0.12)


def test_cross_validation_follows_exact_data_down(rng):
    A, y, x = problem(rng, 30, 50, noise=0)
    assert_allclose(st.sparse_tls(A, y).x, x, atol=1e-4)


def test_cross_validation_beside_a_large_unpenalised_offset(rng):
    A, y, x = problem(rng, 30, 20)
    options = {"weights": np.r_[np.ones(20), np.inf, 1], "penalty_weights": np.r_[np.ones(20), 0]}
    result = st.sparse_tls(np.c_[A, np.ones(30)], y + 1e5, **options)
    assert_allclose(result.x, np.r_[x, 1e5], atol=0.1)


def test_columns_in_different_units(rng):
    A, y, x = problem(rng, 30, 20)
    units = 10 ** rng.uniform(-4, 4, 20)
    with pytest.warns(st.DataWarning, match="penalty_weights='norms'"):
        st.sparse_tls(A * units, y, method="lasso")
    result = st.sparse_tls(A * units, y, weights=np.r_[units, 1] ** -2, penalty_weights="norms")
    assert_allclose(result.x * units, x, atol=0.1)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("width", [None, 3])
def test_a_noise_level_keeps_the_true_support_and_little_else(rng, is_complex, width):
    A, y, _ = problem(rng, 60, 100, is_complex=is_complex, width=width)
    level = 0.05 * np.sqrt((1 + is_complex) / 60)
    support = st.sparse_tls(A, y, noise_level=level).support
    assert_array_equal(support[:3], [0, 1, 2])
    assert len(support) <= 8


def test_a_noise_factor_scales_the_noise_that_weights_state(rng):
    A, y, _ = problem(rng, 60, 20)
    expected = st.sparse_tls(A, y, noise_level=0.01).x
    for stated, factor in ((0.01, 1), (5, 0.002)):
        result = st.sparse_tls(A, y, weights=np.full(21, stated**-2), noise_factor=factor)
        assert_allclose(result.x, expected, atol=1e-6)
    with pytest.raises(st.InputError, match="Pass noise_factor"):
        st.sparse_tls(A, y, weights=np.ones(21), noise_level=0.01)
    with pytest.raises(st.InputError, match="pass them, or noise_level"):
        st.sparse_tls(A, y, noise_factor=1)


def test_group_labels_may_come_from_a_table(rng):
    pd = pytest.importorskip("pandas")
    A, y, _ = problem(rng, 30, 6)
    expected = st.sparse_tls(A, y, 0.05, groups=[0, 0, 1, 1, 2, 2]).x
    for labels in (pd.Series(list("aabbcc")), pd.Categorical(list("aabbcc")), np.arange(6.0) // 2):
        assert_array_equal(st.sparse_tls(A, y, 0.05, groups=labels).x, expected)


@pytest.mark.parametrize("width", [None, 2])
def test_a_refit_is_total_least_squares_on_the_support(rng, width):
    A, y, _ = problem(rng, 30, 50, is_complex=True, width=width)
    result = st.sparse_tls(A, y, 0.1, refit=True)
    assert_array_equal(result.support, [0, 1, 2])
    assert_allclose(result.x[:3], st.tls(A[:, :3], y).X, atol=1e-8)
    assert result.cost == pytest.approx(result.misfit)


def test_a_full_support_is_not_refitted(rng):
    A, y, _ = problem(rng, 6, 20)
    with pytest.warns(st.IdentifiabilityWarning, match="not refitted"):
        result = st.sparse_tls(A, y, 1e-6, refit=True)
    assert_array_equal(result.x, st.sparse_tls(A, y, 1e-6).x)


@pytest.mark.parametrize("remedy", [{"reweight": 3}, {"penalty_weights": "adaptive"}])
def test_remark_1_lessens_the_bias(rng, remedy):
    A, y, x = problem(rng, 40, 20)
    plain, mended = (st.sparse_tls(A, y, 0.05, **options) for options in ({}, remedy))
    assert_array_equal(mended.support, [0, 1, 2])
    if "reweight" in remedy:
        assert np.linalg.norm(mended.x - x) < np.linalg.norm(plain.x - x) / 2
    else:
        assert_allclose(mended.penalty_weights[:3], 1, atol=1.5)
        assert mended.penalty_weights[3:].min() > 10


@pytest.mark.parametrize("options", [{}, {"is_complex": True}, {"width": 2}])
def test_results_print_pickle_and_plot(rng, options):
    A, y, _ = problem(rng, 20, 12, **options)
    kept = A.copy()
    result = pickle.loads(pickle.dumps(st.sparse_tls(A, y, 0.1)))
    path = pickle.loads(pickle.dumps(st.sparse_tls_path(A, y, [1.0, 0.1])))
    assert_array_equal(A, kept)
    assert not result.x.flags.writeable
    assert "3 of 12" in str(result)
    assert "2 values" in str(path)
    assert_array_equal(result.plot(Figure().subplots()).lines[-1].get_xdata(), [0, 1, 2])
    assert len(path.plot(Figure().subplots()).lines) == 3


A6, Y6 = np.eye(4, 6) + 0.1, np.arange(4.0)
ONE_ATOM = st.Affine([np.ones((4, 7))])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": A6.T}, "6 rows and y has 4"),
        ({"A": A6 * np.nan}, "A has a NaN"),
        ({"y": Y6 + np.inf}, "y has an infinity"),
        ({"y": np.ones((4, 1, 1))}, "3 dimensions"),
        ({"lam": -1}, "lam is -1"),
        ({"lam": [1, 2]}, "sparse_tls_path"),
        ({"lam": 0}, "6 coefficients have no penalty"),
        ({"lam": None}, "too few to cross-validate"),
        ({"l1_bound": 2}, "pass only one"),
        ({"method": "laso"}, "Did you mean 'lasso'"),
        ({"groups": [[0, 1], [2]]}, "groups must have"),
        ({"penalty_weights": [1, 2]}, "must hold 6 numbers"),
        ({"weights": np.zeros(7)}, "not above 0"),
        ({"weights": np.ones(3)}, "weights has shape"),
        ({"structure": [st.Unstructured(6), st.Exact(1)]}, "Every entry of y"),
        ({"structure": ONE_ATOM}, "Every entry of y"),
        ({"structure": ONE_ATOM, "weights": [[-1.0]]}, "positive definite"),
        ({"structure": [st.Hankel(7)]}, "does not have the structure"),
        ({"structure": [st.Hankel(7)], "method": "lasso"}, "takes A as exact"),
        ({"y": 1j * Y6, "nonnegative": True}, "needs real data"),
        ({"y": 1j * Y6, "method": "global"}, "needs real data"),
        ({"method": "global", "refit": True}, "void the bounds"),
        ({"epsilon": 0.1}, "belong to method='global'"),
        ({"x0": np.ones(4)}, "x0 has shape"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(st.InputError, match=message):
        st.sparse_tls(**{"A": A6, "y": Y6, "lam": 0.1} | change)
