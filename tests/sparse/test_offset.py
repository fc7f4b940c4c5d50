import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz

import sysid_stls as st


def draw(rng, rows=40, columns=60, mean=0.0):
    A = mean + rng.standard_normal((rows, columns))
    y = A[:, :3] @ [2, 1, 1.5] + 0.05 * rng.standard_normal(rows)
    return A + 0.05 * rng.standard_normal(A.shape), y


@pytest.mark.parametrize("options", [{"noise_level": 0.05}, {}, {"lam": 0.5}, {"l1_bound": 4.5}])
def test_an_offset_warns_and_can_be_fitted(rng, options):
    A, y = draw(rng)
    with pytest.warns(st.DataWarning, match="offset=True"):
        st.sparse_tls(A, y + 20, **options)
    result = st.sparse_tls(A, y + 20, offset=True, **options)
    assert_allclose(np.r_[result.x[:3], result.offset], [2, 1, 1.5, 20], atol=0.25)
    assert_allclose((A + result.E) @ result.x + result.offset, y + 20 + result.e)
    assert result.misfit == pytest.approx((result.E**2).sum() + result.e @ result.e)
    assert "offset = " in str(result)


@pytest.mark.parametrize("kind", ["plain", "entries", "toeplitz", "affine", "complex"])
def test_it_equals_an_exact_column_of_ones_with_no_penalty(rng, kind):
    A = toeplitz(rng.standard_normal(20), rng.standard_normal(4)) + 1
    y = 2 * A[:, 1] + 3 + 0.1 * rng.standard_normal(20)
    y = np.c_[y, 1j * y] + 0.1 * rng.standard_normal((20, 2)) if kind == "complex" else y
    weights, atoms = rng.uniform(1, 3, (20, 4 + y[0].size)), np.eye(100).reshape(100, 20, 5)[::-1]
    ours, theirs = {
        "plain": ({}, {"weights": np.r_[np.inf, np.ones(5)]}),
        "toeplitz": (
            {"structure": [st.Toeplitz(4), st.Unstructured(1)]},
            {"structure": [st.Exact(1), st.Toeplitz(4), st.Unstructured(1)]},
        ),
        "affine": (
            {"structure": st.Affine(atoms)},
            {"structure": st.Affine(np.insert(atoms, 0, 0, axis=2))},
        ),
    }.get(kind, ({"weights": weights}, {"weights": np.insert(weights, 0, np.inf, axis=1)}))
    result = st.sparse_tls(A, y, 0.3, offset=True, **ours)
    wider = st.sparse_tls(np.c_[np.ones(20), A], y, 0.3, penalty_weights=[0, 1, 1, 1, 1], **theirs)
    assert_allclose([result.offset, *result.x], wider.x, atol=1e-5)
    assert_allclose(result.E, wider.E[:, 1:], atol=1e-5)
    assert_allclose(result.e, wider.e, atol=1e-5)


def test_the_path_the_global_solver_and_structured_folds_take_it(rng):
    A, y = draw(rng, 20, 5)
    best = st.sparse_tls(A, y + 7, 0.1, offset=True, method="global", nonnegative=True)
    path = st.sparse_tls_path(A, y + 7, [0.1, 1e9], offset=True, nonnegative=True)
    assert_allclose(path.offset, [best.offset, y.mean() + 7], rtol=1e-4)
    chosen = st.sparse_tls(A, y + 7, offset=True, weights=rng.uniform(1, 2, (20, 6)))
    assert chosen.offset == pytest.approx(7, abs=0.1)


def test_a_mean_that_the_columns_explain_does_not_warn(rng):
    A, y = draw(rng, mean=2.0)
    assert st.sparse_tls(A, y, noise_level=0.05).offset == 0
    A, y = draw(rng)
    assert st.sparse_tls(np.c_[A, np.ones(40)], y + 3, noise_level=0.05).x[-1] > 2.5
