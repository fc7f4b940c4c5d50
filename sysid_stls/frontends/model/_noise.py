"""A fitted disturbance model in the user's units, and the arguments that ask for one."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sysid_stls._checks import Array, as_flag, as_integer
from sysid_stls._errors import InputError, option, spell
from sysid_stls._frozen import FrozenResult
from sysid_stls.core.prediction._arma import ArmaChoice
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
_HIGHEST_DEGREE = 30


def as_arma(nc: Any, nd: Any, random_walk: Any) -> ArmaChoice:
    """Check a disturbance's orders. A denominator of stated degree gets no further factor."""
    nc, nd = (None if n is None else as_integer(name, n) for name, n in (("nc", nc), ("nd", nd)))
    if max(nc or 0, nd or 0) > _HIGHEST_DEGREE:
        raise InputError(
            f"{option('nc')} and {option('nd')} can be at most {_HIGHEST_DEGREE}; pass lower ones."
        )
    if random_walk is None:
        return ArmaChoice(nc, nd, None if nd is None else False)
    return ArmaChoice(nc, nd, as_flag("random_walk", random_walk))


def refuse_noisy_inputs(input_noise: Array, disturbance: str) -> None:
    if input_noise.any():
        raise InputError(
            f"{option('input_noise')} cannot go with {spell('disturbance', disturbance)}: a "
            "disturbance of free colour can mimic noise on the inputs, so the data cannot tell "
            f"them apart. Drop {option('input_noise')} if the plant received the logged inputs, "
            f"as it does from a controller, or else pass {spell('disturbance', 'white')}."
        )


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
