import numpy as np
import pytest
from numpy.testing import assert_allclose

from sysid_stls.core.poles._cost import PoleCost
from sysid_stls.optimize._levenberg_marquardt import levenberg_marquardt
from tests.damped_modes.signals import cosines, dense_cost, pole, vandermonde, with_conjugates

POLES = {
    "apart": [pole(0.1, 0.01), pole(0.3), 0.9, -0.8],
    "growing": [pole(0.1, -0.02), 1.05, 0.5],
    "near reals": [0.99, 0.9905, 0.991],
    "near the axis": [pole(1e-4, 0.01), pole(0.4999, 0.02)],
    "near pairs": [pole(0.2, 0.01), pole(0.2001, 0.0105)],
    "near and growing": [pole(0.2, -0.01), pole(0.2001, -0.0105)],
    "near zero": [0.05, -0.03, 0.02 + 0.04j],
}


@pytest.fixture(params=[(60, "whole"), (2500, "whole"), (2500, "gaps")], ids=str)
def values(request, rng):
    samples, pattern = request.param
    values = rng.normal(size=(samples, 3, 2)) @ [1, 1j]
    if pattern == "gaps":
        values[700:1300] = np.nan
        values[rng.integers(20, samples - 20, 100), 1] = np.nan
    return values


@pytest.mark.parametrize("name", POLES)
@pytest.mark.parametrize("is_real", [True, False])
def test_cost_fit_and_gradient_match_dense_formulas(values, name, is_real, rng):
    values = values.real.copy() if is_real else values
    poles = with_conjugates(POLES[name])
    objective = PoleCost(values, offset=True)
    evaluation = objective.evaluate(poles)
    expected = dense_cost(values, vandermonde(poles, len(values), offset=True))
    assert evaluation.cost == pytest.approx(expected, rel=1e-9)
    assert np.nansum(np.abs(values - evaluation.fitted()) ** 2) == pytest.approx(expected, rel=1e-9)

    model = evaluation.linearise(exact=True)
    step = 1e-5 * rng.normal(size=len(poles)) * (1 if is_real else np.exp(0.7j))
    ahead, behind = (objective.evaluate(model.move(sign * step)).cost for sign in (1, -1))
    change, rounding = 4 * np.vdot(model.gradient, step).real, 1e-15 * expected
    assert ahead - behind == pytest.approx(change, rel=1e-3, abs=rounding)


@pytest.mark.parametrize("root", [0.999, -0.9, 1.0, 1.001])
def test_a_triple_pole_spans_its_polynomial_terms(root, rng):
    t, y = np.arange(3000.0)[:, None], rng.normal(size=(3000, 1))
    cost = PoleCost(y, offset=False).evaluate(np.full(3, root, complex)).cost
    assert cost == pytest.approx(dense_cost(y, root**t * t ** np.arange(3)), rel=1e-12)


def test_a_pole_whose_powers_overflow_fits_the_end(rng):
    y = rng.normal(size=(5000, 1))
    cost = PoleCost(y, offset=False).evaluate(np.array([10 + 0j])).cost
    assert cost == pytest.approx(dense_cost(y[::-1], vandermonde([0.1], 5000)), rel=1e-12)


@pytest.mark.parametrize(
    ("start", "truth"),
    [([0.9, 0.98], [pole(0.01, 0.04)]), ([pole(0.01, 0.04)], [0.9, 0.98]), ([0.3], [-0.4])],
)
def test_descent_passes_between_real_poles_and_pairs(start, truth):
    objective = PoleCost(cosines(truth, 150)[:, None], offset=False)
    found, _ = levenberg_marquardt(objective, with_conjugates(start), tol=1e-10, max_iter=50)
    assert found.converged
    assert_allclose(np.sort(found.point), np.sort(with_conjugates(truth)), atol=1e-10)
