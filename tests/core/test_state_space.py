"""The state-space evaluation of the cost, against dense least squares and the kernel form."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import dlsim, tf2ss

import sysid_stls as st
from sysid_stls.core.trajectory._coordinates import ModelStructure
from sysid_stls.core.trajectory._cost import TrajectoryCost
from sysid_stls.core.trajectory._record import Trajectory
from sysid_stls.linalg._recursion import simulate
from sysid_stls.lti._state_space import StateSpace
from tests.core.dense import hankel
from tests.core.test_cost import cosines


def random_model(rng, n, m, p, radius):
    A = rng.normal(size=(n, n))
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    B, C, D, u0, y0 = (rng.normal(size=s) for s in [(n, m), (p, n), (p, m), m, p])
    return StateSpace(A, B, C, D, input_offset=u0, output_offset=y0)


def trajectory(u, y, variances, present=None):
    variances = np.column_stack([variances, np.zeros(len(variances))])
    signals = np.column_stack([u, np.ones(len(y)), y])
    return Trajectory(signals, y.shape[1], np.zeros(u.shape[1], int), variances, present)


def dense_fit(model, record, from_rest):
    """Solve for the initial state and the input corrections, on the dense response matrix."""
    samples, (n, m) = len(record), model.B.shape
    deviations = np.sqrt(np.broadcast_to(record.input_variances[:, :m], (samples, m)))

    def respond(u, state):
        return dlsim((model.A, model.B, model.C, model.D, 1), u, x0=state)[1].ravel()

    columns = [respond(e.reshape(samples, m) * deviations, None) for e in np.eye(samples * m)]
    columns += [respond(0 * record.u, e) for e in np.eye(0 if from_rest else n, n)]
    if record.trend is not None:
        columns += list(np.kron(record.trend, np.eye(record.outputs)).T)
    response = np.array(columns).T
    base = respond(record.u - model.input_offset, None) + np.tile(model.output_offset, samples)
    keep = np.ones(record.y.size, bool) if record.present is None else record.present.ravel()
    noise = record.output_variances
    weights = np.ones(record.y.size) if noise is None else noise.ravel() ** -0.5
    matrix = np.vstack([(weights[:, None] * response)[keep], np.eye(samples * m, len(columns))])
    target = np.r_[(weights * (record.y.ravel() - base))[keep], np.zeros(samples * m)]
    solution = np.linalg.lstsq(matrix, target)[0]
    u_hat = record.u + deviations * solution[: samples * m].reshape(samples, m)
    cost = np.sum((matrix @ solution - target) ** 2)
    return cost, u_hat, (base + response @ solution).reshape(record.y.shape)


@pytest.fixture(
    params=product(
        [0.8, 1.25],
        ["exact", "noisy", "varying"],
        [False, True],
        [False, True],
        ["plain", "weights", "trend"],
    ),
    ids=str,
)
def case(request, rng):
    radius, noise, gaps, from_rest, extra = request.param
    variances = {
        "exact": np.zeros((1, 2)),
        "noisy": np.array([[0.5, 0]]),
        "varying": rng.choice([0, 100.0], (37, 2), p=[0.8, 0.2]),
    }[noise]
    present = rng.random((37, 2)) > 0.2 if gaps else None
    record = trajectory(rng.normal(size=(37, 2)), rng.normal(size=(37, 2)), variances, present)
    if extra == "trend":
        record = replace(record, trend=np.vander(np.linspace(0, 1, 37), 3)[:, :2])
    if extra == "weights":
        record = replace(record, output_variances=rng.uniform(0.2, 5, (37, 2)))
    return random_model(rng, 3, 2, 2, radius), TrajectoryCost(
        [record], ModelStructure(from_rest=from_rest)
    )


def test_cost_and_corrected_signals_match_dense_least_squares(case):
    model, objective = case
    cost, u_hat, y_hat = dense_fit(model, objective.records[0], objective.structure.from_rest)
    evaluation = objective.evaluate(model)
    assert_allclose(evaluation.cost, cost, rtol=1e-8)
    assert evaluation.error < 1e-8 * cost
    assert_allclose(evaluation.fits[0].corrected()[0], u_hat, atol=1e-6)
    assert_allclose(evaluation.fits[0].corrected()[1], y_hat, atol=1e-6)


@pytest.mark.parametrize("samples", [7, 16, 17, 35, 36, 50])
def test_random_shapes_and_gaps_match_dense_least_squares(samples, rng):
    for n, m, p in rng.integers(1, 4, (12, 3)):
        model = random_model(rng, n, m, p, rng.choice([0.3, 1, 1.1]))
        rows, from_rest = rng.choice([1, samples]), rng.random() < 0.3
        variances = rng.choice([0, 0.5 if rows == 1 else 1e7], (rows, m), p=[0.7, 0.3])
        present = rng.random((samples, p)) > 0.2 if rng.random() < 0.5 else None
        u, y = rng.normal(size=(samples, m)), rng.normal(size=(samples, p))
        record = trajectory(u, y, variances, present)
        evaluation = TrajectoryCost([record], ModelStructure(from_rest=from_rest)).evaluate(model)
        cost = dense_fit(model, record, from_rest)[0]
        assert_allclose(evaluation.cost, cost, rtol=1e-7, atol=1e-9)
        assert evaluation.error < 1e-7 * cost + 1e-9


def test_both_gradients_match_finite_differences(case, rng):
    model, objective = case
    evaluation = objective.evaluate(model)
    local = evaluation.linearise(exact=True)
    step = 1e-7 * rng.normal(size=len(local.singular_values))
    ahead, behind = (objective.evaluate(local.move(s)).cost for s in (step, -step))
    assert_allclose(4 * local.gradient @ step, ahead - behind, rtol=1e-4)
    assert_allclose(
        4 * evaluation.gradient(evaluation.coordinates) @ step, ahead - behind, rtol=1e-4
    )


@pytest.mark.parametrize("denominator", [[1, -1.2, 0.5], [1, -2.5, 1.2]])
@pytest.mark.parametrize("input_variance", [0, 0.3])
def test_cost_is_that_of_the_block_hankel_problem(denominator, input_variance, rng):
    numerator = [0.3, 1, -0.4]
    u, y = rng.normal(size=(2, 500, 1))
    model = StateSpace(*tf2ss(numerator, denominator))
    objective = TrajectoryCost([trajectory(u, y, [[input_variance]])], ModelStructure())
    data = hankel(np.hstack([u, y]), 3)
    kernel = np.column_stack([numerator[::-1], -np.array(denominator[::-1])]).ravel()
    weights = [1 / input_variance if input_variance else np.inf, 1] * 3
    result = st.stls(
        data[:, :-1], data[:, -1], [st.Hankel(6, 2)], weights=weights, x0=kernel[:-1], max_iter=0
    )
    assert_allclose(objective.evaluate(model).cost, result.cost, rtol=1e-9)


def test_cost_is_accurate_where_coefficients_fail(rng):
    poles = cosines(0.005 * np.arange(1, 7))
    modes = poles ** np.arange(20000)[:, None]
    y = modes.sum(axis=1).real + 0.1 * rng.normal(size=20000)
    A = np.kron(np.diag(poles[:6].real), np.eye(2))
    A += np.kron(np.diag(poles[:6].imag), [[0, 1], [-1, 0]])
    model = StateSpace(A, np.zeros((12, 0)), np.ones((1, 12)), np.zeros((1, 0)))
    record = trajectory(np.zeros((20000, 0)), y[:, None], np.zeros((1, 0)))
    cost = TrajectoryCost([record], ModelStructure()).evaluate(model).cost
    assert_allclose(cost, np.linalg.lstsq(modes, y)[1], rtol=1e-10)


@pytest.mark.parametrize("samples", [1, 17, 40001])
def test_simulation_matches_the_plain_recursion(samples, rng):
    model = replace(random_model(rng, 2, 2, 1, 1), A=np.array([[0.999, 0.01], [0, 0.999]]))
    u, state = rng.normal(size=(samples, 2)), rng.normal(size=2)
    matrices = model.A, model.B, model.C, model.D
    expected = dlsim((*matrices, 1), u, x0=state)[1]
    assert_allclose(simulate(*matrices, u, state), expected, atol=1e-9)


@pytest.mark.parametrize("radius", [0.8, 0.999])
def test_steady_and_varying_filters_agree_on_a_record_of_many_chunks(radius, rng):
    model, (u, y) = random_model(rng, 3, 2, 2, radius), rng.normal(size=(2, 30_011, 2))
    steady, varying = (
        TrajectoryCost([trajectory(u, y, np.tile([0.5, 0], (rows, 1)))], ModelStructure()).evaluate(
            model
        )
        for rows in (1, len(u))
    )
    assert_allclose(varying.cost, steady.cost, rtol=1e-10)
    assert max(steady.error, varying.error) < 1e-9 * steady.cost
    first, second = steady.fits[0], varying.fits[0]
    assert_allclose(first.gradient, second.gradient, rtol=1e-7)
    assert_allclose(first.corrected(), second.corrected(), atol=1e-8)
    changes, span = first.record.driver_changes(steady.coordinates, model), range(1001, 29_000)
    jacobians = (np.hstack([*fit.jacobian(changes, span, np.eye(3))]) for fit in (first, second))
    assert_allclose(*jacobians, atol=1e-6)
