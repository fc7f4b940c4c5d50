"""A state-space estimate as a Kalman predictor, with all that it knows about its noise.

The filter's inputs are the model's, the innovations of any disturbance model, and the steps of any
level that is not known for a new record. Its first state is taken to be one such as the estimation
data held, but far less certain.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from sysid_stls._checks import Array
from sysid_stls.core.prediction._kalman import KalmanPredictor
from sysid_stls.core.trajectory._problem import TrajectoryProblem
from sysid_stls.core.trajectory._scaling import Scaling, interpolate
from sysid_stls.frontends.model._noise import NoiseModel
from sysid_stls.lti._dead_time import delayed
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.stats._residuals import mean_squares

_PRIOR = 100  # times the variance that a state or a level had in the estimation data
# The filter needs some noise on every sensor. This share of an innovation changes nothing, and
# this share of an output's spread leaves the Riccati recursion four digits.
_SENSOR_SHARE, _LEAST_NOISE = 1e-3, 1e-5


@dataclass(frozen=True)
class Predictor:
    """The filter works on scaled signals less their offsets, with each output over its `noise`."""

    kalman: KalmanPredictor
    plant: StateSpace
    scaling: Scaling
    delay: Array
    noise: Array
    input_variances: Array

    @classmethod
    def of(
        cls, problem: TrajectoryProblem, model: StateSpace, disturbance: NoiseModel | None
    ) -> "Predictor":
        scaling, (p, m) = problem.scaling, model.D.shape
        plant = scaling.from_user(model)
        (A, B, C, D), variances = plant.matrices, np.zeros(m)
        if disturbance is None:
            evaluation = problem.objective.evaluate(plant)
            fits, share = evaluation.fits, problem.observations / problem.spare(model.order)
            noise = np.sqrt(mean_squares(evaluation.residuals) * share)
            stated = scaling.cost_factor * (scaling.input_noise / scaling.u_scale) ** 2
            variances = stated * np.mean(noise**2)
        else:
            errors, root = disturbance.evaluate(problem, model), disturbance.root(scaling)
            fits, noise = errors.fits, _SENSOR_SHARE * np.linalg.norm(root, axis=1)
            A, B, C, D = errors.point.matrices
            B, D = (matrix @ block_diag(np.eye(m), root) for matrix in (B, D))
        moments = np.sum([fit.smoothed.state_moments() for fit in fits], axis=0)
        mean, second = moments[-1, :-1] / moments[-1, -1], moments[:-1, :-1] / moments[-1, -1]
        prior = _PRIOR * second
        if problem.drift or problem.own_levels:
            # A drift counts as a random walk that would wander as far within a record.
            swings = [np.ptp(fit.trend + 0 * fit.innovations, axis=0) for fit in fits]
            rates = np.max(swings, axis=0) / np.sqrt(problem.longest)
            A, prior = block_diag(A, np.eye(p)), block_diag(prior, _PRIOR * np.eye(p))
            B, C, D = block_diag(B, np.diag(rates)), np.c_[C, np.eye(p)], np.c_[D, np.zeros((p, p))]
            mean = np.r_[mean, np.zeros(p)]
        noise = np.maximum(noise, _LEAST_NOISE)
        kalman = KalmanPredictor(StateSpace(A, B, C, D).scaled(1.0, 1 / noise), mean, prior)
        return cls(kalman, plant, scaling, problem.delay, noise, variances)

    def predict(self, u: Array, y: Array, steps: int) -> tuple[Array, Array]:
        """Return the predictions and their standard errors, in the user's units."""
        scaling, inputs = self.scaling, u.shape[1]
        drivers = np.zeros((len(u), self.kalman.model.B.shape[1]))
        scaled = (u - scaling.u_centre) / scaling.u_scale - self.plant.input_offset
        drivers[:, :inputs] = delayed(scaled, self.delay, np.nan)
        missing, variances = np.isnan(drivers), np.ones_like(drivers)
        interpolate(drivers, missing)
        # A missing input spreads as the known ones do.
        variances[:, :inputs] = self.input_variances + missing[:, :inputs]
        level = scaling.y_centre + scaling.y_scale * self.plant.output_offset
        unit = scaling.y_scale * self.noise
        with np.errstate(all="ignore"):
            values, spreads = self.kalman.predict(drivers, variances, (y - level) / unit, steps)
            return level + unit * values, unit * np.sqrt(spreads)
