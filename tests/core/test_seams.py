"""Parameterisations, weights, bounds and penalties, against SciPy's least squares."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.signal import lfilter

from sysid_stls.core._parametric import Parametric
from sysid_stls.core.trajectory._coordinates import ModelStructure
from sysid_stls.core.trajectory._cost import TrajectoryCost
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.optimize._levenberg_marquardt import levenberg_marquardt
from sysid_stls.optimize._penalty import Penalised
from tests.core.test_state_space import trajectory


def lag(parameters):
    gain, pole = parameters[0], np.exp(-1 / parameters[1])
    return StateSpace(*np.reshape([pole, gain * (1 - pole), 1, 0], (4, 1, 1)))


def respond(parameters, u):
    system = lag(parameters)
    return lfilter([0, system.B.item()], [1, -system.A.item()], u)


@pytest.mark.parametrize("prior", [0, 3])
@pytest.mark.parametrize("upper", [np.inf, 6.0])
@pytest.mark.parametrize("input_noise", [0, 0.3])
def test_a_parametric_fit_with_weights_a_bound_and_a_penalty(input_noise, upper, prior, rng):
    u, deviations = rng.normal(size=40), rng.uniform(0.5, 2, 40)
    y = respond([20, 8], u) + 0.3 * deviations * rng.normal(size=40)

    def residuals(x):
        misfit = (y - respond(x[:2], u + input_noise * x[2:])) / deviations
        return np.r_[misfit, x[2:], prior * np.log(x[0] / 10)]

    limits = np.r_[np.inf, upper, np.full(40, np.inf)]
    start = np.r_[4.0, 2.0, np.zeros(40)]
    peer = least_squares(residuals, start, bounds=(-np.inf, limits), xtol=1e-13, ftol=1e-13)

    family = Parametric(lag, np.array([10.0, 0]), upper=limits[:2])
    record = trajectory(u[:, None], y[:, None], np.array([[input_noise**2]]))
    record = replace(record, output_variances=deviations[:, None] ** 2)
    objective = TrajectoryCost(
        [record], ModelStructure(offset=False, from_rest=True, family=family)
    )
    if prior:
        objective = Penalised(objective, lambda model: prior * np.log(model.parameters[:1] / 10))
    found, _ = levenberg_marquardt(objective, family.system(start[:2]), tol=1e-8, max_iter=100)
    assert found.converged
    assert_allclose(found.cost, 2 * peer.cost, rtol=1e-8)
    assert_allclose(found.point.parameters, peer.x[:2], rtol=1e-4)
