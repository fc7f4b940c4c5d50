"""Records at their own time stamps, and what is assumed of them besides the model."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from sysid_stls._checks import Array
from sysid_stls.core.trajectory._scaling import mean_and_spread
from sysid_stls.lti._continuous import HeldInputs
from sysid_stls.lti._experiments import Experiments

_DEPENDENT = 1e-8  # of a column's length: what other columns leave of it is then rounding error


class Conditions(NamedTuple):
    """What a record holds besides the response to its inputs."""

    from_rest: bool = True  # or else its initial state is fitted
    drift: int = 0  # the degree of a polynomial in time on each output of each experiment
    own_levels: bool = False  # each experiment has an output level of its own


class ColumnSpace:
    """Least squares on columns that may be dependent, or be rounding error beside `sizes`."""

    def __init__(self, columns: Array, sizes: Array | None = None) -> None:
        sizes = np.linalg.norm(columns, axis=0) if sizes is None else sizes
        sizes = np.where(sizes > 0, sizes, 1)
        left, sigma, right = np.linalg.svd(columns / sizes, full_matrices=False)
        seen = sigma > _DEPENDENT
        self.basis, self._inverse = left[:, seen], right[seen].T / sigma[seen] / sizes[:, None]

    def coefficients(self, values: Array) -> Array:
        return self._inverse @ (self.basis.T @ values)

    def remainder(self, values: Array) -> Array:
        return values - self.basis @ (self.basis.T @ values) if self.basis.size else values


@dataclass(frozen=True, eq=False)
class StampedRecord:
    """One experiment. Columns have a row for each entry of `y`."""

    inputs: HeldInputs
    before: Array  # the inputs before the first stamp
    y: Array  # less the outputs' centre, and 0 where missing
    weights: Array  # samples × outputs, and 0 where missing
    trend: Array  # samples × terms, of which each output holds an unknown mix
    state: Array | None  # of a model with one path, with NaN where it is to be fitted

    def columns(self, terms: Array) -> Array:
        """Return the weighted columns that add each term to each output."""
        outputs = self.y.shape[1]
        each = terms[:, None, :, None] * np.eye(outputs)[:, None] * self.weights[..., None, None]
        return each.reshape(self.y.size, terms.shape[1] * outputs)

    @cached_property
    def trend_columns(self) -> Array:
        return self.columns(self.trend)

    @cached_property
    def level_columns(self) -> Array:
        return self.columns(np.ones((len(self.y), 1)))

    @cached_property
    def trend_projection(self) -> ColumnSpace:
        return ColumnSpace(self.trend_columns)


@dataclass(frozen=True, eq=False)
class SimulationProblem:
    """Data whose inputs are exact and without gaps, and all that is fixed but the model."""

    data: Experiments
    before: Array  # experiments × inputs: their levels before the first stamp
    noise: Array  # the deviation by which each output's misfit is divided
    offset: bool
    is_linear: bool = False  # the hold between two samples of an input
    conditions: Conditions = Conditions()  # noqa: RUF009
    skipped: float = 0.0  # the time in which outputs stem from unknown, earlier inputs
    skipped_weight: float = 0.0
    in_loop: bool = False  # the inputs respond to the outputs, which a feedthrough would mimic
    states: Array | None = None  # experiments × states: what is known of a start not from rest

    @cached_property
    def centre(self) -> Array:
        return mean_and_spread(self.data.y)[0] * self.offset

    @property
    def shares_level(self) -> bool:
        """Whether one unknown level joins several experiments."""
        return self.offset and len(self.data.y) > 1 and not self.conditions.own_levels

    def first(self, time: Array) -> int:
        """Return how many of a record's samples are skipped."""
        return min(int(np.searchsorted(time, self.skipped)), len(time) // 2)

    @cached_property
    def records(self) -> list[StampedRecord]:
        records, data = [], self.data
        states = [None] * len(data.y) if self.states is None else self.states
        for time, u, y, before, state in zip(
            data.stamps, data.u, data.y, self.before, states, strict=True
        ):
            present = np.isfinite(y)
            weights = present / self.noise
            weights[: self.first(time)] *= self.skipped_weight
            trend = legvander(2 * time / (time[-1] or 1) - 1, self.conditions.drift)
            trend[:, 1:] -= trend[0, 1:]  # a drift is 0 at the start
            trend = trend[:, int(self.shares_level or not self.offset) :]
            held = HeldInputs(time, u, self.is_linear)
            centred = np.where(present, y - self.centre, 0)
            records.append(StampedRecord(held, before, centred, weights, trend, state))
        return records

    @cached_property
    def observations(self) -> int:
        return sum(int(np.count_nonzero(record.weights)) for record in self.records)

    @cached_property
    def energy(self) -> float:
        """The cost of explaining nothing."""
        return float(sum(np.square(record.y * record.weights).sum() for record in self.records))

    @cached_property
    def duration(self) -> float:
        """The length in time of the longest experiment."""
        return float(max(time[-1] for time in self.data.stamps))
