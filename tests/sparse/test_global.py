import numpy as np
import pytest
from scipy.optimize import minimize

import sysid_stls as st
from sysid_stls.sparse._global import convexifying_diagonals
from tests.sparse.literal import problem


def lattice(radius):
    ticks = np.linspace(-radius, radius, 61)
    return np.stack(np.meshgrid(ticks, ticks, ticks), axis=-1).reshape(-1, 3)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("form", ["bound", "penalty"])
def test_the_bounds_enclose_an_exhaustive_search(seed, form):
    rng = np.random.default_rng(seed)
    A, y = rng.standard_normal((2 + seed % 3, 3)), 3 * rng.standard_normal(2 + seed % 3)
    weights, factors = rng.uniform(0.5, 2, 4), rng.uniform(1, 2, 3)
    lam, nonnegative = 0.3 * (form == "penalty"), seed == 7
    options = {"lam": lam} if lam else {"l1_bound": 2.0}
    result = st.sparse_tls(
        A, y, method="global", weights=weights, penalty_weights=factors, nonnegative=nonnegative,
        **options,
    )  # fmt: skip
    points = lattice(result.cost / lam if lam else 2.0)
    points = np.vstack([np.abs(points) if nonnegative else points, result.x])
    sizes = np.abs(points) @ factors
    if not lam:
        points *= np.minimum(1, 2 / np.maximum(sizes, 1e-9))[:, None]
    costs = ((y - points @ A.T) ** 2).sum(axis=1) / (1 / weights[3] + points**2 @ (1 / weights[:3]))
    costs += lam * sizes
    assert result.converged
    assert result.cost == result.upper_bound == pytest.approx(costs[-1])
    assert result.lower_bound <= costs.min() + 1e-12
    assert 0 <= result.gap <= 1e-4 * result.cost + 1e-9


def test_it_leaves_a_local_minimum():
    # x = 0 is stationary, but ‖y‖² is far above what a large x costs.
    A, y = 0.01 * np.eye(2), np.array([3.0, 1.0])
    assert st.sparse_tls(A, y, 0.1).cost == 10
    best = st.sparse_tls(A, y, 0.1, method="global")
    t = np.linspace(0, 20, 200_001)
    assert best.cost == pytest.approx((((3 - 0.01 * t) ** 2 + 1) / (1 + t**2) + 0.1 * t).min())


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_the_size_of_test_case_1_in_any_units(rng, unit):
    A, y, _ = problem(rng, 6, 10, used=2)
    best = st.sparse_tls(unit * A, unit * y, l1_bound=2, method="global", epsilon=1e-7 * unit**2)
    assert best.gap <= 1e-7 * unit**2
    assert best.cost / unit**2 == pytest.approx(st.sparse_tls(A, y, l1_bound=2).cost, rel=1e-6)


@pytest.mark.parametrize("budget", [{"max_nodes": 6}, {"max_time": 1e-9}])
def test_a_budget_returns_the_gap_that_remains(rng, budget):
    A, y, _ = problem(rng, 6, 10, used=2)
    with pytest.warns(st.ConvergenceWarning, match=next(iter(budget))):
        early = st.sparse_tls(A, y, 0.02, method="global", **budget)
    full = st.sparse_tls(A, y, 0.02, method="global")
    assert not early.converged
    assert early.nodes <= 6
    assert early.lower_bound <= full.lower_bound <= full.cost <= early.cost
    assert early.gap > full.gap


def test_the_diagonal_solves_the_semidefinite_program(rng):
    root, widths = rng.standard_normal((3, 4)), rng.uniform(0.5, 2, 4)
    matrix = root.T @ root - 0.5 * np.eye(4)
    d = convexifying_diagonals(matrix[None], widths[None])[0]
    convex = {"type": "ineq", "fun": lambda v: np.linalg.eigvalsh(matrix + np.diag(v))}
    peer = minimize(lambda v: v @ widths**2, np.ones(4), bounds=[(0, 9)] * 4, constraints=convex)
    assert np.linalg.eigvalsh(matrix + np.diag(d)).min() > 0
    assert d @ widths**2 == pytest.approx(peer.fun, rel=0.03)
