"""An identification problem, and its statement for the core."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import legvander

from sysid_stls._checks import Array
from sysid_stls.core.trajectory._coordinates import ModelStructure
from sysid_stls.core.trajectory._cost import TrajectoryCost
from sysid_stls.core.trajectory._record import Trajectory
from sysid_stls.core.trajectory._rest import count_steps, level_before
from sysid_stls.core.trajectory._scaling import MISSING_VARIANCE, Scaling, mean_and_spread
from sysid_stls.lti._dead_time import delayed
from sysid_stls.lti._experiments import Experiments

MOST_MEMORY = 4e9  # bytes; a laptop has no more to spare, and an iteration then takes a minute
# A step test may end by switching off, within this last share of its record.
_SWITCH_OFF = 0.1
# An input is all noise if its spread is this near the stated noise: 3.5 standard errors at 100
# samples. Its level must then stand out from that noise, by three standard deviations.
_NOISE_MATCH, _LEVEL_IN_NOISE = 0.25, 3
_FEW_STEPS = 4  # as in a doublet, or two pulses
_WINDOWS, _PROBES = 1000, 61  # scored windows, and samples in each; a prime avoids aliasing
# An early window with half the best variance is preferred: it may hold the initial transient.
_NEARLY_AS_EXCITED = 0.5
_GAP_POWER = 6  # a tenth of the samples missing halves a window's score


@dataclass(frozen=True)
class Assumptions:
    """What a result keeps, beside its data, so that its problem can be stated again."""

    input_noise: Array
    output_noise: Array
    offset: bool
    feedthrough: bool
    from_rest: bool
    held_inputs: tuple[int, ...] = ()
    drift: int = 0
    own_levels: bool = False
    at_rest: Array | None = None

    def problem(self, data: Experiments, delay: Array) -> "TrajectoryProblem":
        scaling = Scaling.of(data, self.input_noise, self.output_noise, offset=self.offset)
        structure = ModelStructure(self.feedthrough, self.offset, self.from_rest, self.held_inputs)
        problem = TrajectoryProblem(data, scaling, structure, delay)
        return replace(problem, drift=self.drift, own_levels=self.own_levels, at_rest=self.at_rest)


@dataclass(frozen=True)
class TrajectoryProblem:
    """Data, their scaling, and all that is fixed about the model but its order."""

    data: Experiments
    scaling: Scaling
    structure: ModelStructure
    delay: Array
    weights_are_free: bool = False
    skipped: int = 0  # leading outputs to leave out, so that costs at different delays compare
    drift: int = 0  # the degree of a polynomial in time on each output of each experiment
    own_levels: bool = False  # each experiment has an output level of its own
    at_rest: Array | None = None  # experiments × inputs: their levels before a start from rest
    unknown_levels: bool = False  # as `own_levels`, for the first experiment too

    @cached_property
    def objective(self) -> TrajectoryCost:
        """The cost. Unless at rest, outputs that stem from before the record are left out."""
        first = 0 if self.structure.from_rest else max(self.skipped, self.delay.max(initial=0))
        records = [self.record(index, first) for index in range(len(self.data.y))]
        return TrajectoryCost(records, self.structure)

    def record(self, index: int, first: int, gap_variance: float = MISSING_VARIANCE) -> Trajectory:
        """Scale an experiment from a sample on. Unless at rest, earlier inputs are missing."""
        from_rest, trend = self.structure.from_rest, self.trend(index)
        u = self.data.u[index] - shift if (shift := self.shift(index)).any() else self.data.u[index]
        u, y = delayed(u, self.delay, 0 if from_rest else np.nan), self.data.y[index]
        record = self.scaling.trajectory(u[first:], y[first:], self.delay * from_rest, gap_variance)
        return record if trend is None else replace(record, trend=trend[first:])

    def trend(self, index: int) -> Array | None:
        """Return an experiment's terms that no input causes, samples × terms, if it has any.

        The first experiment's level is the model's offset. A drift is 0 at a start from rest, and
        otherwise on average.
        """
        has_level = self.unknown_levels or (self.own_levels and index > 0)
        if not self.drift and not has_level:
            return None
        terms = legvander(np.linspace(-1, 1, len(self.data.y[index])), self.drift)
        terms[:, 1:] -= terms[0, 1:] * self.structure.from_rest
        return terms[:, int(not has_level) :]

    def shift(self, index: int) -> Array:
        """Return how far an experiment's inputs rest from those of the first."""
        if self.at_rest is None or not self.structure.from_rest:
            return np.zeros(self.data.inputs)
        return self.at_rest[index] - self.at_rest[0]

    @property
    def assumptions(self) -> Assumptions:
        structure, scaling = self.structure, self.scaling
        return Assumptions(
            scaling.input_noise,
            scaling.output_noise,
            structure.offset,
            structure.feedthrough,
            structure.from_rest,
            structure.held_inputs,
            self.drift,
            self.own_levels,
            self.at_rest,
        )

    @cached_property
    def observations(self) -> int:
        return equations(self.objective)

    @property
    def longest(self) -> int:
        return max(map(len, self.data.y))

    def unknowns(self, order: int) -> int:
        """Count the parameters of a model, with its offsets, initial states and trends."""
        inputs, outputs, structure = self.data.inputs, self.data.outputs, self.structure
        states = 0 if structure.from_rest else order * len(self.data.y)
        direct = outputs * (inputs * structure.feedthrough + structure.offset)
        trends = len(self.data.y) * (self.drift + self.own_levels) - self.own_levels
        return order * (inputs + outputs) + direct + states + outputs * trends

    def working_memory(self, order: int) -> float:
        """Return the bytes of the derivatives of [A B; C D] and of JᵀJ, with their copies."""
        inputs, outputs = self.data.inputs, self.data.outputs
        count = order * (inputs + outputs) + outputs * (inputs + 1)
        return 8.0 * count * (12 * (order + outputs) * (order + inputs + 1) + 6 * count)

    def spare(self, order: int) -> int:
        """Count the observations that a model's unknowns leave to show the noise."""
        return max(self.observations - self.unknowns(order), 1)

    @cached_property
    def rest(self) -> Array:
        """The likeliest input offsets, scaled: from rest, those are the inputs before the start."""
        scaling = self.scaling
        if not (self.structure.from_rest and self.structure.offset):
            return np.zeros(self.data.inputs)
        levels = (self.first_levels if self.at_rest is None else self.at_rest)[0]
        return np.nan_to_num((levels - scaling.u_centre) / scaling.u_scale)

    @cached_property
    def first_levels(self) -> Array:
        """Where each experiment's inputs rested, to judge by its first samples."""
        pairs = zip(self.data.u, self.data.y, strict=True)
        # An input that never changes must have stepped there from 0.
        return np.where(self.steady_inputs, 0, [level_before(u, y) for u, y in pairs])

    @cached_property
    def steady_inputs(self) -> Array:
        """Which inputs hold one level within each experiment, but for their stated noise."""
        records, noise = self.data.u, self.scaling.input_noise
        if self.structure.from_rest:
            records = [u[: len(u) - int(_SWITCH_OFF * len(u))] for u in records]
        means, spreads = np.abs([mean_and_spread([u]) for u in records]).max(axis=0)
        # Noise levels may be mere ratios, so they count only where the data bear them out.
        is_noise = np.abs(spreads - noise) < _NOISE_MATCH * noise
        return (spreads == 0) | (is_noise & (means > _LEVEL_IN_NOISE * noise))

    @cached_property
    def is_step_test(self) -> bool:
        """Whether the inputs only step, and so seldom that no part stands for the whole."""
        return bool(self.data.inputs) and all(count_steps(u) <= _FEW_STEPS for u in self.data.u)

    def freed(self, **changes: object) -> "TrajectoryProblem":
        """Return the problem with another `ModelStructure`, without scaling the records again."""
        structure = replace(self.structure, **changes)  # type: ignore[arg-type]
        problem = replace(self, structure=structure)
        if structure.from_rest == self.structure.from_rest:
            vars(problem)["objective"] = replace(self.objective, structure=structure)
        return problem


def equations(objective: TrajectoryCost) -> int:
    """Count the output samples that are left once each missing input has absorbed one."""
    return sum(
        record.observations
        if len(record.input_variances) == 1
        else int(_equations_at(record, slice(None)).sum())
        for record in objective.records
    )


def _equations_at(record: Trajectory, rows: Array | slice) -> Array:
    present = np.broadcast_to(True, record.y.shape) if record.present is None else record.present
    counts = present[rows].sum(axis=-1)
    if len(record.input_variances) == 1:
        return counts
    return np.maximum(counts - (record.input_variances[rows] >= MISSING_VARIANCE).sum(axis=-1), 0)


def most_excited_part(objective: TrajectoryCost, samples: int) -> TrajectoryCost:
    """Return the objective on about `samples` samples, or itself if it is hardly longer."""
    total = sum(map(len, objective.records))
    if total <= 2 * samples:
        return objective
    windows = []
    for record in objective.records:
        # Many experiments are not cut into slivers, each of which costs an initial state.
        length = min(len(record), max(samples // 3, samples * len(record) // total))
        start = 0 if objective.structure.from_rest else most_excited_start(record, length)
        windows.append(record.window(start, start + length))
    windows.sort(key=lambda window: -_excitation(window, slice(None)))
    enough = np.searchsorted(np.cumsum([len(window) for window in windows]), samples) + 1
    return replace(objective, records=windows[:enough])


def most_excited_start(record: Trajectory, length: int) -> int:
    """Return the first start of a window in which the outputs vary nearly as much as anywhere."""
    count = min(2 * len(record) // length, _WINDOWS)
    starts = np.linspace(0, len(record) - length, count).astype(int)
    rows = starts[:, None] + np.arange(0, length, max(1, length // _PROBES))
    scores = _excitation(record, rows)
    return int(starts[np.argmax(scores >= _NEARLY_AS_EXCITED * scores.max())])


def _excitation(record: Trajectory, rows: Array | slice) -> Array:
    # Gaps count heavily: they hide the dynamics, and they slow the filter.
    share = _equations_at(record, rows).mean(axis=-1) / record.outputs
    return record.y[rows].var(axis=-2).sum(axis=-1) * share**_GAP_POWER
