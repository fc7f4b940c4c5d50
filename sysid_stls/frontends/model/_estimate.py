"""A fitted model with its data, in a form that can be simulated and validated."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls._entry_point import one_blas_thread
from sysid_stls._errors import InputError, spell
from sysid_stls.core.prediction._uncertainty import PlantUncertainty
from sysid_stls.core.trajectory._problem import Assumptions, TrajectoryProblem
from sysid_stls.core.trajectory._uncertainty import Uncertainty
from sysid_stls.frontends.model._artefacts import Artefacts
from sysid_stls.frontends.model._correction import Correction, correct, run_forward, simulated
from sysid_stls.frontends.model._noise import NoiseModel
from sysid_stls.frontends.model._predictor import Predictor
from sysid_stls.io._model_file import saved_as
from sysid_stls.lti._experiments import Experiments
from sysid_stls.lti._state_space import StateSpace


class Replay(NamedTuple):
    """A model's account of some experiments, with an array for each."""

    simulated: Sequence[Array]
    residuals: Sequence[Array]  # white, if the model is right
    inputs: Sequence[Array]  # corrected, and without gaps
    first: int = 0  # the outputs before this one cannot be simulated
    has_own_level: bool = False  # each experiment's level was fitted
    uses_outputs: bool = False  # measured outputs improve on the simulation, so it is `Predicting`
    in_loop: bool = False  # the present inputs may respond to the residuals
    is_unstable: bool = False


class Estimate(Protocol):
    """What `FittedModel` needs of a model. A state is one of the result's `system`."""

    @property
    def u_hat(self) -> Sequence[Array]:
        """Each experiment's corrected inputs."""

    @property
    def initial_states(self) -> Sequence[Array]:
        """Each experiment's fitted state."""

    @property
    def artefacts(self) -> Artefacts:
        """What the experiments hold besides the model's response."""

    @property
    def memory(self) -> int:
        """The number of leading outputs that an initial state could fit alone."""

    def steady_state(self, u: Array) -> Array:
        """Return the state at rest under constant inputs."""

    def run(self, u: Array, state: Array) -> Array:
        """Return the outputs for inputs without gaps."""

    def replay(self, data: Experiments, *, from_rest: bool) -> Replay:
        """Follow other experiments, from rest or from the states that suit them."""


@runtime_checkable
class Predicting(Protocol):
    """An estimate that can learn its state from measured outputs. Any other only simulates."""

    def predict(self, u: Array, y: Array, steps: int) -> tuple[Array, Array]:
        """Return causal predictions and their standard errors, for as many samples as `u` has."""


@saved_as("estimate")
@dataclass(frozen=True, eq=False)
class StateSpaceEstimate:
    """A state-space model in the user's units, with a dead time on each input."""

    model: StateSpace
    delay: Array
    data: Experiments
    assumptions: Assumptions
    u_hat: Sequence[Array]
    initial_states: Sequence[Array]
    artefacts: Artefacts = field(default_factory=Artefacts)
    noise: NoiseModel | None = None

    @classmethod
    def of(
        cls, model: StateSpace, delay: Array, data: Experiments, assumptions: Assumptions
    ) -> "StateSpaceEstimate":
        """Complete a model that was fitted in another form with its initial states."""
        correction = _correct(assumptions.problem(data, delay), model)
        return cls(model, delay, data, assumptions, correction.u_hat, correction.initial_states)

    @property
    def problem(self) -> TrajectoryProblem:
        return self.assumptions.problem(self.artefacts.masked(self.data), self.delay)

    @property
    def memory(self) -> int:
        return self.model.order + int(self.delay.max(initial=0))

    @cached_property
    def uncertainty(self) -> Uncertainty:
        with one_blas_thread():
            if self.noise is None:
                return Uncertainty(self.problem, self.model)
            problem = self.problem
            evaluation = self.noise.evaluate(problem, self.model)
            return PlantUncertainty(evaluation, problem.scaling, is_excited=self.noise.is_excited)

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor.of(self.problem, self.model, self.noise)

    def predict(self, u: Array, y: Array, steps: int) -> tuple[Array, Array]:
        return self._predictor.predict(u, y, steps)

    @cached_property
    def slopes(self) -> tuple[Array, Array]:
        """An integrator's rates per sample and their errors, with NaN where there is none."""
        decay = np.abs(1 - self.model.poles).min() * max(map(len, self.data.y))
        if decay > 1:  # every mode shows its end within the record
            return (np.full(self.model.D.shape, np.nan),) * 2
        return self.uncertainty.slopes(max(map(len, self.data.y)))

    def steady_state(self, u: Array) -> Array:
        model, level = self.model, u - self.model.input_offset
        state = np.linalg.lstsq(np.eye(model.order) - model.A, model.B @ level)[0]
        return np.r_[state, np.repeat(level, self.delay)]

    def run(self, u: Array, state: Array) -> Array:
        return run_forward(self.model, self.delay, u, state)

    def problem_on(self, data: Experiments, *, from_rest: bool | None) -> TrajectoryProblem:
        """State the problem for any records. By default only the model's own start from rest."""
        own = problem = self.problem
        if not data.has_values_of(own.data):
            # A level that drifts or differs between experiments is not known for new ones.
            walks = self.noise is not None and self.noise.walks
            is_adrift = bool(own.drift or own.own_levels or walks) and own.structure.offset
            problem = replace(own, data=data, drift=0, at_rest=None, unknown_levels=is_adrift)
        elif from_rest is None:
            return own
        elif own.drift and from_rest != own.structure.from_rest:  # which anchors the drift anew
            problem = replace(own, unknown_levels=own.structure.offset)
        return replace(problem, structure=replace(own.structure, from_rest=bool(from_rest)))

    def replay(self, data: Experiments, *, from_rest: bool) -> Replay:
        """Simulate plainly, but take the innovations and the corrected inputs for the tests.

        Noise on the inputs would colour the simulation error of even the true model.
        """
        own, problem = self.problem, self.problem_on(data, from_rest=from_rest)
        tested = simulation = _correct(problem, self.model)
        if own.scaling.input_noise.any():
            exact = replace(own.scaling, input_noise=0 * own.scaling.input_noise)
            simulation = _correct(replace(problem, scaling=exact), self.model)
        residuals, inputs = tested.evaluation.residuals, tested.u_hat
        if self.noise is not None:
            errors = self.noise.evaluate(problem, self.model).errors
            residuals = [
                np.vstack([np.full((len(y) - len(part), data.outputs), np.nan), part])
                for y, part in zip(data.y, errors, strict=True)
            ]
        has_noise = self.noise is not None or own.scaling.input_noise.any()
        return Replay(
            simulated(problem, simulation),
            residuals,
            inputs,
            has_own_level=problem.unknown_levels and problem.data is not own.data,
            uses_outputs=bool(has_noise or own.drift or self.model.radius >= 1),
            in_loop=self.noise is not None and self.noise.in_loop,
            is_unstable=self.model.radius >= 1,
        )


def _correct(problem: TrajectoryProblem, model: StateSpace) -> Correction:
    try:
        return correct(problem, problem.objective.evaluate(problem.scaling.from_user(model)))
    except LinAlgError:
        raise InputError(
            "The model is unstable, and overflows on this record. Identify it with "
            f"{spell('stable', True)}, or validate it on a shorter record."
        ) from None
