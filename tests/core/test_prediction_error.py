"""The prediction-error criterion against literal formulas, and with a parametric plant."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.signal import lfilter

from sysid_stls.core._parametric import Parametric
from sysid_stls.core.prediction._box_jenkins import box_jenkins
from sysid_stls.core.prediction._cost import PredictionCost
from sysid_stls.core.prediction._noise import Arma, Disturbed, KalmanGain
from sysid_stls.core.prediction._uncertainty import plant_covariance
from sysid_stls.core.trajectory._coordinates import ModelStructure
from sysid_stls.core.trajectory._cost import TrajectoryCost
from sysid_stls.core.trajectory._scaling import Scaling
from sysid_stls.lti._state_space import StateSpace
from tests.identification.loops import pi_loop


def simulation(u, y, **structure):
    zeros, ones = ([f(side.shape[1]) for side in (u, y)] for f in (np.zeros, np.ones))
    unscaled = Scaling(zeros[0], ones[0], zeros[1], ones[1], *ones, zeros[0], 1.0)
    return TrajectoryCost([unscaled.trajectory(u, y)], ModelStructure(**structure))


def lag(parameters):
    gain, pole = parameters
    return StateSpace(*np.array([pole, gain * (1 - pole), 1, 0]).reshape(4, 1, 1))


@pytest.mark.parametrize("gaps", [[], [20, 50]])
def test_the_cost_is_the_exact_likelihood_of_a_moving_average(gaps):
    """But for the initial state, which is free here and has a prior there."""
    u, y = np.random.default_rng(0).normal(size=(2, 80, 1))
    y[gaps], kept = np.nan, np.delete(np.arange(80), gaps)
    model = Disturbed.of(lag([2, 0.5]), Arma((np.array([0.4]),), (np.zeros(0),), (False,)))
    found = PredictionCost.of(simulation(u, y, from_rest=True)).evaluate(model)
    left = (y[:, 0] - lfilter([0, 1], [1, -0.5], u[:, 0]))[kept]
    covariance = toeplitz(np.r_[1.16, 0.4, np.zeros(78)])[kept][:, kept]
    determinant = np.linalg.slogdet(covariance)[1]
    assert len(kept) * np.log(found.cost / found.squares) == pytest.approx(determinant)
    covariance[0, 0] += 1e9
    assert found.squares == pytest.approx(left @ np.linalg.solve(covariance, left), rel=1e-5)


@pytest.mark.parametrize("in_loop", [False, True])
@pytest.mark.parametrize("from_rest", [False, True])
@pytest.mark.parametrize("separate", [False, True])
def test_the_gradient_is_that_of_the_cost(separate, from_rest, in_loop):
    rng = np.random.default_rng(1)
    u, y = rng.normal(size=(2, 120, 2))
    y[[10, 11, 60], 0] = y[[60, 90], 1] = u[30, 1] = np.nan
    plant = StateSpace(*0.3 * rng.normal(size=(4, 2, 2)), output_offset=np.ones(2))
    arma = Arma(
        (np.array([0.3]), np.array([-0.5])), (np.array([-0.6, 0.2]), np.zeros(0)), (False, True)
    )
    model = Disturbed.of(plant, arma if separate else KalmanGain(0.4 * rng.normal(size=(2, 2))))
    criterion = PredictionCost.of(simulation(u, y, from_rest=from_rest), in_loop=in_loop)
    criterion = replace(criterion, whitening=np.array([[2, 0], [0.7, 0.5]]))
    local = criterion.evaluate(model).linearise(exact=True)
    step = 1e-4 * rng.normal(size=len(local.gradient))
    ahead, behind = (criterion.evaluate(local.move(sign * step)).cost for sign in (1, -1))
    assert 4 * local.gradient @ step == pytest.approx(ahead - behind, rel=1e-3)
    np.testing.assert_allclose(local.probe(0 * step)[1](), local.gradient, rtol=1e-4, atol=1e-3)


def test_any_family_of_plants_gets_a_disturbance():
    u, y, _ = pi_loop(3, plant=([0, 0.2], [1, -0.9]))
    family = Parametric(lag, np.ones(2), np.array([-np.inf, 0]), np.array([np.inf, 0.999]))
    records = simulation(u[:, None], y[:, None], family=family)
    fit = box_jenkins(records, [family.system(np.array([1, 0.7]))], in_loop=True)
    errors = plant_covariance(fit.evaluation).stderr(np.eye(2, 3))
    assert (np.abs(fit.model.plant.parameters - [2, 0.9]) < 3 * errors).all()
    assert (errors < [0.2, 0.02]).all()
    assert fit.covariance.item() == pytest.approx(0.04, rel=0.1)
