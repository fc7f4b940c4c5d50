"""A fitted disturbance model, in the user's units."""

from dataclasses import dataclass, replace

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._frozen import FrozenResult
from sysid_stls.core.prediction._cost import PredictionCost, PredictionEvaluation
from sysid_stls.core.prediction._fitting import PredictionFit
from sysid_stls.core.prediction._noise import Arma, Disturbed, KalmanGain, Noise
from sysid_stls.core.trajectory._problem import TrajectoryProblem
from sysid_stls.core.trajectory._scaling import Scaling
from sysid_stls.io._model_file import saved_as
from sysid_stls.lti._state_space import StateSpace

saved_as("arma")(Arma)
saved_as("kalman gain")(KalmanGain)

_LEAST_VARIANCE = 1e-30  # scaled; it keeps the whitening of noise-free outputs finite


@saved_as("noise model")
@dataclass(frozen=True, eq=False, repr=False)
class NoiseModel(FrozenResult):
    """How the innovations reach the outputs, their covariance, and whether a loop was closed."""

    form: Noise
    covariance: Array
    in_loop: bool
    is_excited: bool = True  # False if every input only follows its controller

    @classmethod
    def of(cls, fit: PredictionFit, scaling: Scaling) -> "NoiseModel":
        scale = scaling.y_scale
        form = fit.model.noise.transformed(np.eye(fit.model.plant.order), scale)
        return cls(form, fit.covariance * np.outer(scale, scale), fit.criterion.in_loop)

    @property
    def walks(self) -> bool:
        """Whether some output's disturbance is a random walk, which has no level."""
        return isinstance(self.form, Arma) and any(self.form.walks)

    def root(self, scaling: Scaling) -> Array:
        """Return the Cholesky factor of the scaled covariance."""
        scaled = self.covariance / np.outer(scaling.y_scale, scaling.y_scale)
        return np.linalg.cholesky(scaled + _LEAST_VARIANCE * np.eye(len(scaled)))

    def evaluate(self, problem: TrajectoryProblem, plant: StateSpace) -> PredictionEvaluation:
        """Return the prediction errors of a plant with this disturbance, in a problem's scaling."""
        scaling = problem.scaling
        form = self.form.transformed(np.eye(plant.order), 1 / scaling.y_scale)
        whitening = np.linalg.inv(self.root(scaling))
        whitening /= np.exp(np.log(whitening.diagonal()).mean())
        criterion = PredictionCost.of(problem.objective, in_loop=self.in_loop)
        model = Disturbed.of(scaling.from_user(plant), form)
        return replace(criterion, whitening=whitening).evaluate(model)
