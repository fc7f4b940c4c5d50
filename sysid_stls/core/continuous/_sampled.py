"""Continuous-time models under the criteria that need even samples.

Noisy or missing inputs need `TrajectoryCost`, and a disturbance model needs `PredictionCost`. Both
take the exactly sampled model as a `Parametric` family. The whole samples of a dead time shift the
input, and a few states hold the rest, so the family covers a window of dead times. That window
moves whenever a fit ends on its edge.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls.core._parametric import Parametric
from sysid_stls.core.continuous._cost import Paths, SimulationCost
from sysid_stls.core.continuous._fitting import SimulationFit, judged
from sysid_stls.core.continuous._grid import on_grid
from sysid_stls.core.prediction import _box_jenkins, _fitting
from sysid_stls.core.prediction._arma import ArmaChoice
from sysid_stls.core.prediction._cost import PredictionCost, PredictionEvaluation
from sysid_stls.core.prediction._noise import Disturbed, KalmanGain
from sysid_stls.core.prediction._uncertainty import plant_covariance
from sysid_stls.core.trajectory._coordinates import ModelStructure
from sysid_stls.core.trajectory._cost import TrajectoryEvaluation
from sysid_stls.core.trajectory._problem import TrajectoryProblem
from sysid_stls.core.trajectory._riccati import kalman_step, steady_covariance
from sysid_stls.core.trajectory._scaling import Scaling
from sysid_stls.core.trajectory._uncertainty import Uncertainty
from sysid_stls.linalg._recursion import free_response
from sysid_stls.lti._continuous import channels, in_parallel, sampled_path
from sysid_stls.lti._experiments import Experiments
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.optimize._levenberg_marquardt import Solution, levenberg_marquardt
from sysid_stls.stats._covariance import Covariance

_WINDOW = 3  # samples of dead time, of which one or more lie on either side of the start
_MOVES = 30  # of the window
_NEGLIGIBLE, _FLAT = 1e-3, (8, 0.1)  # in noise variances, as for `SimulationCost`
_ITERATIONS = 200
_HORIZON = 1000  # samples of the impulse response that show a state's size
_PROCESS_NOISE = (1e-2, 1.0, 1e2)  # scaled variances, whose Kalman gains are starts
_ON_EVERY_STATE = 0.03  # of that noise, so that the filter also corrects what no input reaches


def whole_delays(paths: Paths, dt: float) -> Array:
    """Return the shift of each input that leaves its dead time within the window."""
    delay = np.zeros(channels(paths)[1], int)
    for path in paths:
        delay[list(path.inputs)] = max(int(np.ceil(path.dead_time / dt)) - _WINDOW + 1, 0)
    return delay


def sampled_model(paths: Paths, dt: float, delay: Array, *, is_linear: bool) -> StateSpace:
    """Return the model for shifted inputs. A negative `delay` marks one without a dead time."""
    parts = []
    for path in paths:
        shift = delay[path.inputs[0]]
        rest = replace(path, dead_time=max(path.dead_time - max(shift, 0) * dt, 0))
        parts.append(sampled_path(rest, dt, _WINDOW * bool(shift >= 0), is_linear=is_linear))
    return in_parallel(paths, parts)


@dataclass(frozen=True, eq=False)
class Sampling:
    """The problem of a `SimulationCost` on an even grid, for dead times near those of `centre`."""

    objective: SimulationCost
    centre: Array
    inputs: list[Array]  # with NaN where they are to be estimated
    input_noise: Array

    @cached_property
    def data(self) -> Experiments:
        """The changes from rest or from the operating point, and any inputs at rest beside them."""
        problem, offset = self.objective.problem, np.zeros(len(self.input_noise))
        for path in self.objective.build(self.centre):
            offset[list(path.inputs)] = path.system.input_offset
        inputs = []
        for u, before in zip(self.inputs, problem.before, strict=True):
            changes = u - (before if problem.conditions.from_rest else offset)
            inputs.append(np.c_[changes, np.tile(before, (len(u), int(self._holds_rest)))])
        outputs = [y - problem.centre for y in problem.data.y]
        return on_grid(replace(problem.data, u=inputs, y=outputs), is_linear=problem.is_linear)

    @property
    def _holds_rest(self) -> bool:
        """Whether the model itself must give the outputs at rest, since no level is fitted."""
        problem = self.objective.problem
        return bool(problem.conditions.from_rest and not problem.offset and problem.before.any())

    @property
    def step(self) -> float:
        return self.data.dt or 1.0

    @cached_property
    def _dead_times(self) -> dict[int, int]:
        """The input that each parameter delays, if it is a dead time."""
        build, found = self.objective.build, {}
        for index, (ahead, behind, _) in enumerate(self.objective.space.neighbours(self.centre)):
            for late, early in zip(build(ahead), build(behind), strict=True):
                if late.dead_time != early.dead_time:
                    found[index] = late.inputs[0]
        return found

    @cached_property
    def delay(self) -> Array:
        """As for `sampled_model`."""
        paths = self.objective.build(self.centre)
        delay = whole_delays(paths, self.step)
        for path in paths:
            if not path.dead_time and path.inputs[0] not in self._dead_times.values():
                delay[list(path.inputs)] = -1
        return delay

    @cached_property
    def state_sizes(self) -> Array:
        """The unit of each state, since physical ones may differ by many orders of magnitude."""
        model = self._unscaled(self.centre).clipped(1.0)
        reached = free_response(model.A.T, (model.B * self.scaling.u_scale).T, _HORIZON)
        sizes = np.sqrt(np.square(reached).sum(axis=(0, 1)))
        return np.where(sizes > 0, sizes, sizes.max() or 1)

    @cached_property
    def scaling(self) -> Scaling:
        noise = np.r_[self.input_noise, np.zeros(self.data.inputs - len(self.input_noise))]
        return Scaling.of(self.data, noise, self.objective.problem.noise, offset=False)

    def _unscaled(self, point: Array) -> StateSpace:
        paths, is_linear = self.objective.build(point), self.objective.problem.is_linear
        model = sampled_model(paths, self.step, self.delay, is_linear=is_linear)
        if not self._holds_rest:
            return model
        (path,) = paths
        rests = np.column_stack([path.resting_state(unit) for unit in np.eye(len(path.inputs))])
        levels = np.hstack([path.system.C, path.system.D]) @ rests
        return StateSpace(model.A, np.c_[model.B, 0 * model.B], model.C, np.c_[model.D, levels])

    @cached_property
    def family(self) -> Parametric:
        space, sizes = self.objective.space, self.state_sizes
        lower, upper = (edge + 0 * self.centre for edge in (space.lower, space.upper))
        for index, source in self._dead_times.items():
            lower[index] = max(lower[index], self.delay[source] * self.step)
            upper[index] = min(upper[index], (self.delay[source] + _WINDOW) * self.step)

        def build(point: Array) -> StateSpace:
            model = self._unscaled(point).projected(np.diag(1 / sizes), np.diag(sizes))
            if not np.isfinite(model.A).all():
                raise LinAlgError("the model overflows")
            return self.scaling.from_user(model)

        return Parametric(build, space.scale, lower, upper)

    @cached_property
    def problem(self) -> TrajectoryProblem:
        own = self.objective.problem
        structure = ModelStructure(
            offset=False, from_rest=own.conditions.from_rest, family=self.family
        )
        delay = np.pad(self.delay.clip(0), (0, self.data.inputs - len(self.delay)))
        problem = TrajectoryProblem(self.data, self.scaling, structure, delay)
        return replace(problem, drift=own.conditions.drift, unknown_levels=own.offset)

    @cached_property
    def prediction(self) -> PredictionCost:
        return PredictionCost.of(self.problem.objective, in_loop=self.objective.problem.in_loop)

    def is_on_edge(self, point: Array) -> bool:
        """Whether the window, and not a bound of the problem's own, holds a dead time."""
        space, family = self.objective.space, self.family
        is_inside = (point > space.lower) & (point < space.upper)
        return bool((is_inside & ((point <= family.lower) | (point >= family.upper))).any())


@dataclass(frozen=True, eq=False)
class SampledFit(SimulationFit):
    """A minimum of such a criterion. `evaluation` is the plain simulation of the same model."""

    sampling: Sampling
    errors: TrajectoryEvaluation | PredictionEvaluation

    @classmethod
    def of(cls, sampling: Sampling, solution: Solution, errors: Any) -> "SampledFit":
        point = getattr(errors.point, "plant", errors.point).parameters
        return cls(solution, sampling.objective.evaluate(point), sampling, errors)

    @property
    def prediction(self) -> _fitting.PredictionFit | None:
        """The fit as one with a disturbance model, if it has that."""
        if isinstance(self.errors, PredictionEvaluation):
            return _fitting.PredictionFit(self.solution, self.errors)
        return None

    @property
    def residuals(self) -> list[Array]:
        return self.errors.residuals

    @property
    def cost(self) -> float:
        return max(self.errors.cost * self.sampling.scaling.cost_factor, 1e-300)

    @property
    def is_exact(self) -> bool:
        return self.errors.cost < _fitting.NOISE_FREE * self.problem.observations

    @property
    def variance(self) -> float:
        return self.cost / max(self.sampling.problem.observations - len(self.point), 1)

    def evidence_against(self, other: SimulationFit) -> float:
        return (other.cost - self.cost) / self.variance

    def at(self, point: Array) -> "SampledFit":
        family = self.sampling.family
        model: StateSpace = family.system(np.clip(point, family.lower, family.upper))
        if (fit := self.prediction) is not None:
            model = Disturbed.of(model, fit.model.noise)
        return SampledFit.of(self.sampling, self.solution, self.errors.objective.evaluate(model))

    def covariance(self, point: Array | None = None) -> Covariance:
        """Take the null space from the simulation, which tells it from the differences' error."""
        errors = (self if point is None else self.at(point)).errors
        if isinstance(errors, PredictionEvaluation):
            found = plant_covariance(errors)
        else:
            model = self.sampling.scaling.to_user(errors.point)
            found = Uncertainty(self.sampling.problem, model).covariance
            found = replace(found, root=found.root[:, :-1])  # the last is the step to the minimum
        null_space = SimulationFit(self.solution, self.evaluation).covariance(point).null_space
        if (unseen := null_space.shape[1] - found.null_space.shape[1]) < 0:
            return found
        axes, sizes, _ = np.linalg.svd(found.root, full_matrices=False)
        return Covariance((axes * sizes)[:, unseen:], null_space, found.weak)


def with_noisy_inputs(sampling: Sampling) -> SampledFit:
    """Minimise the errors-in-variables cost, from the sampling's centre."""
    equations, (steps, variances) = max(sampling.problem.observations, 1), _FLAT
    for _ in range(_MOVES):
        found = levenberg_marquardt(
            sampling.problem.objective,
            sampling.family.system(sampling.centre),
            tol=np.sqrt(_NEGLIGIBLE / equations),
            max_iter=_ITERATIONS,
            flat=(steps, variances / equations),
        )
        fit = SampledFit.of(sampling, *found)
        if not sampling.is_on_edge(fit.point):
            return replace(fit, solution=judged(fit.solution, fit.errors, fit))
        sampling = replace(sampling, centre=fit.point)
    return _unfinished(fit)


def with_box_jenkins(sampling: Sampling, choice: ArmaChoice) -> SampledFit:
    """Fit a disturbance on each output too, whose orders are chosen by BIC."""
    simulation, start = sampling.problem.objective, sampling.family.system(sampling.centre)
    first = _box_jenkins.from_plants(simulation, sampling.prediction, [start], choice)
    fit = _followed(sampling, first, coarse=True)
    assert fit.prediction is not None
    chosen = _box_jenkins.with_chosen_orders(fit.sampling.problem.objective, fit.prediction, choice)
    return _followed(fit.sampling, _fitting.minimise(chosen.criterion, chosen.model))


def with_kalman_gain(sampling: Sampling) -> SampledFit:
    """Fit a disturbance that enters the plant's own states."""
    starts = _kalman_starts(sampling.family.system(sampling.centre), sampling.problem.longest)
    first = _fitting.best_of(sampling.prediction, starts, len(_PROCESS_NOISE))
    return _followed(sampling, _fitting.minimise(first.criterion, first.model))


def _kalman_starts(plant: StateSpace, samples: int) -> Iterator[Disturbed]:
    B = np.c_[plant.B, _ON_EVERY_STATE * np.eye(plant.order)]
    noisy = StateSpace(plant.A, B, plant.C, 0 * plant.C @ B)
    for variance in _PROCESS_NOISE:
        with suppress(LinAlgError):
            variances = np.full(B.shape[1], variance)
            gains = kalman_step(noisy, steady_covariance(noisy, variances, samples), variances)[0]
            yield Disturbed.of(plant, KalmanGain(gains.K))


def _followed(
    sampling: Sampling, found: _fitting.PredictionFit, *, coarse: bool = False
) -> SampledFit:
    """Move the window until it holds the minimum."""
    for _ in range(_MOVES):
        fit = SampledFit.of(sampling, found.solution, found.evaluation)
        if not sampling.is_on_edge(fit.point):
            return replace(fit, solution=judged(fit.solution, fit.errors, fit))
        old, sampling = sampling, replace(sampling, centre=fit.point)
        noise = found.model.noise.transformed(np.diag(old.state_sizes / sampling.state_sizes))
        start = Disturbed.of(sampling.family.system(fit.point), noise)
        found = _fitting.minimise(sampling.prediction, start, coarse=coarse)
    return _unfinished(fit)


def _unfinished(fit: SampledFit) -> SampledFit:
    message = "stopped: a dead time does not settle"
    return replace(fit, solution=replace(fit.solution, converged=False, message=message))
