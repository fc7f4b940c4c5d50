"""A fitted continuous-time model with its data and its errors, in numbers alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from sysid_stls._checks import Array
from sysid_stls._errors import InputError
from sysid_stls.core._parametric import ParameterSpace
from sysid_stls.core.continuous._cost import Paths, SimulationCost, SimulationEvaluation
from sysid_stls.core.continuous._fitting import SimulationFit
from sysid_stls.core.continuous._problem import Conditions, SimulationProblem
from sysid_stls.core.trajectory._scaling import mean_and_spread
from sysid_stls.frontends.model._artefacts import Artefacts
from sysid_stls.frontends.model._correction import filled
from sysid_stls.frontends.model._estimate import Replay, StateSpaceEstimate
from sysid_stls.frontends.physical._predicting import SampledNoise
from sysid_stls.frontends.physical._stamps import filled_inputs, uncertain_inputs
from sysid_stls.io._model_file import saved_as
from sysid_stls.lti._continuous import DelayedSystem, HeldInputs, respond
from sysid_stls.lti._experiments import Experiments

# Differences tilt a null space by far less than this, so a larger share in one is real.
NULL_SHARE = 1e-4
# Of the outputs within the first dead time, when states are found for the user. Without any
# weight, a fast mode could be huge there.
_EARLY_WEIGHT = 0.03
_SAME_PERIOD = 0.01
_INTEGRATES = 1e-9  # a mode's decay over the record, below which only rounding made it

saved_as("delayed system")(DelayedSystem)


@saved_as("model errors")
@dataclass(frozen=True, eq=False)
class ModelErrors:
    """The covariance of the parameters, and the models on either side along each of them."""

    ahead: Sequence[Paths]
    behind: Sequence[Paths]
    lengths: Array  # of the step between the two
    root: Array  # of the covariance of a step, parameters × independent errors
    null_space: Array  # orthonormal steps that change no output

    @classmethod
    def of(cls, fit: SimulationFit, point: Array) -> "ModelErrors":
        """Linearise a fit at `point`."""
        build, ends = fit.objective.build, list(fit.objective.space.neighbours(point))
        root = null_space = np.zeros((0, 0))
        if ends:
            covariance = fit.covariance(point)
            root, null_space = covariance.root, covariance.null_space
        ahead = tuple(tuple(build(end)) for end, _, _ in ends)
        behind = tuple(tuple(build(end)) for _, end, _ in ends)
        return cls(ahead, behind, np.array([end[2] for end in ends]), root, null_space)

    def unknown(self) -> "ModelErrors":
        """Return errors that are all infinite."""
        return replace(self, null_space=np.eye(len(self.lengths)))

    def along(self, slopes: Array) -> Array:
        """Return the standard errors of quantities that change by ``slopes @ step``."""
        size, error, unseen = (
            np.linalg.norm(rows, axis=-1)
            for rows in (slopes, slopes @ self.root, slopes @ self.null_space)
        )
        return np.where(unseen > NULL_SHARE * size, np.inf, error)

    def slopes(self, quantity: Callable[[Paths], Array], like: Array) -> Array:
        """Return the derivatives of a function of the model, whose value is `like`."""
        slopes = np.zeros((*like.shape, len(self.lengths)), like.dtype)
        for index, length in enumerate(self.lengths):
            change = quantity(self.ahead[index]) - quantity(self.behind[index])
            slopes[..., index] = change / length
        return slopes


@saved_as("continuous estimate")
@dataclass(frozen=True, eq=False)
class ContinuousEstimate:
    """A model in the user's units. A state lists each path's, then any delayed earlier inputs."""

    paths: Paths
    errors: ModelErrors
    data: Experiments
    is_linear: bool
    output_offset: Array
    u_hat: Sequence[Array]
    initial_states: Sequence[Array]
    artefacts: Artefacts
    noise: Sequence[SampledNoise]
    clock: Array | None = None  # the stamps for `run`, if the caller gave any

    @classmethod
    def of(
        cls, fit: SimulationFit, errors: ModelErrors, data: Experiments, left_out: Artefacts
    ) -> "ContinuousEstimate":
        """Complete a fit. `data` still hold what was `left_out`."""
        problem, evaluation = fit.problem, fit.evaluation
        if problem.skipped:
            problem = replace(problem, skipped_weight=_EARLY_WEIGHT)
            evaluation = _evaluate(problem, evaluation.paths)
        levels = [record.baseline + problem.centre for record in evaluation.fits]
        offset, conditions = levels[0][0], problem.conditions
        is_adrift = conditions.drift or conditions.own_levels
        baselines = tuple(level - offset for level in levels) if is_adrift else ()
        paths = tuple(evaluation.paths)
        states = tuple(_packed(paths, record.states) for record in evaluation.fits)
        artefacts = replace(left_out, baselines=baselines)
        inputs, noise = tuple(problem.data.u), (SampledNoise.of(fit),)
        return cls(paths, errors, data, problem.is_linear, offset, inputs, states, artefacts, noise)

    @property
    def step(self) -> float:
        return self.data.dt or 1.0

    @property
    def duration(self) -> float:
        """The length in time of the longest experiment."""
        return float(max(time[-1] for time in self.data.stamps))

    @property
    def longest_dead_time(self) -> float:
        return max(path.dead_time for path in self.paths)

    @property
    def memory(self) -> int:
        outputs = range(self.data.outputs)
        order = max(sum(p.system.order for p in self.paths if i in p.outputs) for i in outputs)
        return order + int(np.ceil(self.longest_dead_time / self.step))

    def integrates(self, poles: Array) -> Array:
        """Mark the poles at 0."""
        return np.abs(poles) * self.duration < _INTEGRATES

    def steady_state(self, u: Array) -> Array:
        return _packed(self.paths, [path.resting_state(u) for path in self.paths])

    def run(self, u: Array, state: Array, time: Array | None = None) -> Array:
        """Simulate at these stamps; by default at those of the same inputs, or else evenly."""
        if (time := self.clock if time is None else time) is None:
            pairs = zip(self.u_hat, self.data.stamps, strict=True)
            even = self.step * np.arange(len(u))
            time = next((stamps for own, stamps in pairs if np.array_equal(own, u)), even)
        states = []
        for path in self.paths:
            size, width = _state_size(path), sum(path.system.B.shape)
            states.append(np.pad(state[:size], (0, width - size)))
            state = state[size:]
        with np.errstate(all="ignore"):
            outputs = respond(self.paths, HeldInputs(time, u, self.is_linear), states)
        return outputs + self.output_offset

    @property
    def simulated(self) -> list[Array]:
        """The outputs in each estimation experiment, from the measured inputs."""
        inputs = map(filled, self.data.u, self.u_hat)
        outputs = list(map(self.run, inputs, self.initial_states, self.data.stamps))
        return list(map(np.add, outputs, self.artefacts.baselines)) or outputs

    @cached_property
    def sampled(self) -> list[StateSpaceEstimate]:
        """The discrete-time estimate for each entry of `noise`."""
        data = self._evened(self.artefacts.masked(self.data), self.simulated, self.u_hat)
        drift = self.artefacts.baselines[0].mean(axis=0) if self.artefacts.baselines else 0
        offsets = self.input_offset, self.output_offset + drift
        return [n.estimate(self.paths, data, offsets, is_linear=self.is_linear) for n in self.noise]

    def _evened(
        self, data: Experiments, outputs: Sequence[Array], inputs: Sequence[Array]
    ) -> Experiments:
        """Return records at the model's period, which leave the same simulation errors."""
        data = replace(data, u=uncertain_inputs(data))
        if data.time is None and np.isclose(data.dt or 1, self.step, rtol=_SAME_PERIOD, atol=0):
            return replace(data, dt=self.data.dt)
        records = []
        for y, model, u in zip(data.y, outputs, inputs, strict=True):
            even = self.run(u, self.steady_state(u[0]), self.step * np.arange(len(u)))
            records.append(y - model + even)
        return replace(data, y=records, dt=self.data.dt, time=None)

    def predict(self, u: Array, y: Array, steps: int) -> tuple[Array, Array]:
        """Predict at even steps, corrected for the stamps if these are the fit's own inputs."""
        shift, own = np.zeros((len(u), self.data.outputs)), self.data
        for given, whole, time in zip(own.u, self.u_hat, own.time or (), strict=False):
            if np.array_equal(given, u, equal_nan=True):
                state, even = self.steady_state(whole[0]), self.step * np.arange(len(u))
                shift = self.run(whole, state, time) - self.run(whole, state, even)
        y, pairs = y - shift[: len(y)], zip(self.noise, self.sampled, strict=True)
        parts = [each.predict(u, y[:, list(noise.outputs)], steps) for noise, each in pairs]
        values, errors = map(np.hstack, zip(*parts, strict=True))
        return values + shift, errors

    def replay(self, data: Experiments, *, from_rest: bool) -> Replay:
        """Simulate, but take the innovations for the tests if the noise has a model."""
        replay = self._simulation(data, from_rest)
        is_modelled = any(noise.is_modelled for noise in self.noise)
        is_modelled |= any(np.isnan(u).any() for u in uncertain_inputs(data))
        if not (is_modelled or self.noise[0].assumptions.drift):
            return replay
        even = self._evened(data, replay.simulated, filled_inputs(data).u)
        replay = replay._replace(uses_outputs=even.y is data.y)
        if not is_modelled:
            return replay
        parts = [
            own.replay(noise.own_part(even), from_rest=False)
            for noise, own in zip(self.noise, self.sampled, strict=True)
        ]
        residuals = []
        for columns in zip(*(part.residuals for part in parts), strict=True):
            shortest = min(map(len, columns))
            residuals.append(np.hstack([column[-shortest:] for column in columns]))
        inputs = [u[-len(e) :] for u, e in zip(parts[0].inputs, residuals, strict=True)]
        in_loop = any(part.in_loop for part in parts)
        return replay._replace(residuals=residuals, inputs=inputs, in_loop=in_loop)

    def _simulation(self, data: Experiments, from_rest: bool) -> Replay:
        """Follow the estimation data as they were fitted, and others from their own states."""
        is_own = data.has_values_of(self.artefacts.masked(self.data))
        if is_own and all(map(np.allclose, data.stamps, self.data.stamps)) and not from_rest:
            return self._replayed(data, self.simulated, self.u_hat, self._unknown(data), False)
        # A level that drifts or differs between experiments is not known for new ones. Nor is the
        # input that balances an integrator.
        walks = any(noise.model is not None and noise.model.walks for noise in self.noise)
        is_adrift = bool(self.artefacts.baselines) or walks
        has_integrator = any(self.integrates(path.system.poles).any() for path in self.paths)
        conditions = Conditions(from_rest, int(is_adrift and has_integrator), is_adrift)
        moved = replace(filled_inputs(data), y=[y - self.output_offset for y in data.y])
        before = np.array([self.input_offset if from_rest else u[0] for u in moved.u])
        noise = np.maximum(mean_and_spread(self.data.y)[1], 1e-100)
        skipped = 0 if from_rest else self.longest_dead_time
        problem = SimulationProblem(
            moved, before, noise, is_adrift, self.is_linear, conditions, skipped, _EARLY_WEIGHT
        )
        outputs = [y + self.output_offset for y in _evaluate(problem, self.paths).y_hat]
        first = max(map(problem.first, data.stamps))
        return self._replayed(data, outputs, moved.u, first, is_adrift)

    @property
    def input_offset(self) -> Array:
        offset = np.zeros(self.data.inputs)
        for path in self.paths:
            offset[list(path.inputs)] = path.system.input_offset
        return offset

    def _unknown(self, data: Experiments) -> int:
        """Count the estimation data's leading outputs that stem from unknown inputs."""
        pairs = zip(self.u_hat, self.initial_states, strict=True)
        if all(not x.any() or np.allclose(x, self.steady_state(u[0])) for u, x in pairs):
            return 0
        return max(int(np.searchsorted(time, self.longest_dead_time)) for time in data.stamps)

    def _replayed(
        self, data: Experiments, outputs: list[Array], u: Sequence[Array], first: int, own: bool
    ) -> Replay:
        residuals = [(y - model)[first:] for y, model in zip(data.y, outputs, strict=True)]
        return Replay(outputs, residuals, [each[first:] for each in u], first, own)


def side_by_side(parts: Sequence[ContinuousEstimate], data: Experiments) -> ContinuousEstimate:
    """Join the estimates of single outputs, whose errors are taken to be independent."""

    def placed(own: int, model: Paths) -> Paths:
        models = [model if index == own else part.paths for index, part in enumerate(parts)]
        return tuple(replace(p, outputs=(i,)) for i, paths in enumerate(models) for p in paths)

    def places(kind: str) -> tuple[Array, ...]:
        each = [getattr(part.artefacts, kind) for part in parts]
        rows = [[pairs + np.array([0, i]) for pairs in own] for i, own in enumerate(each) if own]
        return tuple(map(np.vstack, zip(*rows, strict=True)))

    errors = ModelErrors(
        tuple(placed(i, model) for i, part in enumerate(parts) for model in part.errors.ahead),
        tuple(placed(i, model) for i, part in enumerate(parts) for model in part.errors.behind),
        np.concatenate([part.errors.lengths for part in parts]),
        scipy.linalg.block_diag(*(part.errors.root for part in parts)),
        scipy.linalg.block_diag(*(part.errors.null_space for part in parts)),
    )
    baselines: tuple[Array, ...] = ()
    if any(part.artefacts.baselines for part in parts):
        flat = [np.zeros((len(y), 1)) for y in data.y]
        columns = zip(*(part.artefacts.baselines or flat for part in parts), strict=True)
        baselines = tuple(map(np.hstack, columns))
    return replace(
        parts[0],
        paths=placed(0, parts[0].paths),
        errors=errors,
        data=data,
        output_offset=np.concatenate([part.output_offset for part in parts]),
        initial_states=tuple(map(np.hstack, zip(*(p.initial_states for p in parts), strict=True))),
        noise=tuple(replace(part.noise[0], outputs=(i,)) for i, part in enumerate(parts)),
        artefacts=Artefacts(baselines, places("outliers"), places("clipped")),
    )


def _state_size(path: DelayedSystem) -> int:
    return path.system.order + len(path.inputs) * (path.dead_time > 0)


def _packed(paths: Paths, states: Sequence[Array]) -> Array:
    pairs = zip(paths, states, strict=True)
    return np.concatenate([state[: _state_size(path)] for path, state in pairs])


def _evaluate(problem: SimulationProblem, paths: Paths) -> SimulationEvaluation:
    nothing = np.zeros(0)
    try:
        return SimulationCost(problem, lambda _: paths, ParameterSpace(nothing)).evaluate(nothing)
    except scipy.linalg.LinAlgError:
        raise InputError(
            "The model is unstable, and overflows on this record; use a shorter one."
        ) from None
