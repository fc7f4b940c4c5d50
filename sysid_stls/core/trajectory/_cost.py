"""The smallest weighted correction that makes records exact trajectories of a model.

This is the block-Hankel problem of Markovsky, Van Huffel and Pintelon (2005), section 6.1, with
the Hankel matrix's kernel held as a state-space model. The cost is `KernelCost`'s, and the
Jacobian is again taken at the corrected data. Unlike coefficients, state space holds any order,
and slow poles to full precision.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.linalg

from sysid_stls._checks import Array
from sysid_stls.core._seams import Parameterisation, Tangent
from sysid_stls.core.trajectory._coordinates import (
    SLOW_POLE,
    BlackBox,
    ModelStructure,
    balancing,
    offset_changes,
)
from sysid_stls.core.trajectory._filters import kalman_filter
from sysid_stls.core.trajectory._record import Trajectory
from sysid_stls.core.trajectory._smoothed import Smoothed
from sysid_stls.linalg._qr import EPS, triangular_factor
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.optimize._objective import LocalModel, sample_stretches

# JᵀJ from N equations is off by about √(unknowns / N). A fifth is close enough for a step.
_SAMPLED_EQUATIONS_PER_UNKNOWN = 25
_SAMPLED_EQUATIONS = 2000  # fewer would take no less time
_VALUES_PER_STATE = 20  # independent values that a sample must hold of the slowest state
_SETTLING = 3  # time constants, after which 5 % of a free response is left
_SPARE = 300  # a mode's energy, in noise variances: ten times what chance gives a spare one
_UNOBSERVED = 1e-12  # of the strongest free response; a weaker one is rounding error
_LARGE_ORDER, _MANY_UNKNOWNS = 30, 400  # either makes an iteration last a tenth of a second
_CHUNK_ROWS = 1 << 14  # stays in the processor's cache


@dataclass(frozen=True)
class TrajectoryCost:
    """The cost of records that share one model, each with its own initial state."""

    records: Sequence[Trajectory]
    structure: ModelStructure

    @property
    def observations(self) -> int:
        """The number of output samples that are present."""
        return sum(record.observations for record in self.records)

    def is_large(self, order: int) -> bool:
        """Whether a Jacobian at this order takes so long that a search can afford only a few."""
        inputs, outputs = self.records[0].u.shape[1], self.records[0].outputs
        return order > _LARGE_ORDER or (order + inputs) * outputs + order * inputs > _MANY_UNKNOWNS

    @property
    def parameterisation(self) -> Parameterisation:
        return self.structure.family or BlackBox(self.structure)

    def evaluate(self, point: StateSpace) -> "TrajectoryEvaluation":
        with np.errstate(all="ignore"):
            fits = [RecordFit(point, record, self.structure.from_rest) for record in self.records]
        return TrajectoryEvaluation(self, point, fits)

    def with_best_input_matrices(self, model: StateSpace, *, exact: bool = True) -> StateSpace:
        """Refit B, D and the offsets, in which the misfit is linear if the inputs are exact."""
        linear = replace(self, structure=replace(self.structure, dynamics=False))
        evaluation = linear.evaluate(model)
        if not len(evaluation.coordinates.matrices):
            return model
        local = evaluation.unconstrained(exact=exact)
        return local.move(local.full_step)


class RecordFit:
    """One record's innovations, at its best initial state and trend.

    The innovations are linear in both, so they are projected out (Golub and Pereyra, 1973). The
    last `unknown` states are so even from rest, as a disturbance's are.
    """

    def __init__(
        self, model: StateSpace, record: Trajectory, from_rest: bool, unknown: int = 0
    ) -> None:
        self.record, order = record, model.order
        self.known = known = (order - unknown) * from_rest
        self.filter = kalman_filter(model, record, from_rest=from_rest)
        self.innovations = self.filter.innovations
        self.cost = self._cost_from_zero = _finite(np.vdot(self.innovations, self.innovations))
        columns = self.filter.free_response(range(len(record))).reshape(-1, order)
        _finite(np.vdot(columns, columns))
        if record.trend is not None:
            response, trends = columns, self.filter.trend_response(record.trend, 0)
            columns = np.zeros((self.innovations.size, order + len(trends)), order="F")
            columns[: len(response), :order] = response
            columns[:, order:] = trends.reshape(len(trends), -1).T
        self.nuisances = columns.shape[1]  # the leading columns of `jacobian`
        head = self.innovations.reshape(-1)[: len(columns)]
        triangle = triangular_factor(
            np.column_stack([columns[row : row + _CHUNK_ROWS], head[row : row + _CHUNK_ROWS]])
            for row in range(0, len(columns), _CHUNK_ROWS)
        )[:-1]
        self.observed = triangle[:, :order].T @ triangle[:, :order]
        amounts = np.zeros(self.nuisances)
        if known < self.nuisances:
            amounts[known:] = np.linalg.lstsq(triangle[:, known:-1], triangle[:, -1], _UNOBSERVED)[
                0
            ]
            shift = (columns @ amounts).reshape(-1, record.outputs)
            self.innovations[: len(shift)] -= shift
            self.cost = float(np.vdot(self.innovations, self.innovations))
        self._state = amounts[:order]
        self.trend_coefficients = amounts[order:].reshape(record.outputs, -1).T  # terms × outputs

    @cached_property
    def trend(self) -> Array | float:
        """The fitted trend, samples × outputs."""
        return 0.0 if self.record.trend is None else self.record.trend @ self.trend_coefficients

    @cached_property
    def smoothed(self) -> Smoothed:
        with np.errstate(all="ignore"):
            kalman = self.filter
            if self.record.trend is not None:
                signals = self.record.signals.copy()
                signals[:, self.record.drivers :] -= self.trend
                kalman = kalman.with_outputs(replace(self.record, signals=signals))
            return kalman.smooth(self._state, self.innovations)

    @property
    def initial_state(self) -> Array:
        return self.smoothed.signals(range(1))[0, : len(self._state)]

    def corrected(self) -> tuple[Array, Array]:
        """Return the corrected inputs, and the outputs with their gaps filled and their trend."""
        readout = np.hstack([self.filter.plant.C, self.filter.plant.D]).T
        inputs = self.record.u.shape[1]
        both = self.smoothed.read(np.c_[np.eye(len(readout), inputs, -len(self._state)), readout])
        return both[:, :inputs], both[:, inputs:] + self.trend

    @cached_property
    def error(self) -> float:
        """Rounding in the filter, plus the gap between the cost and the corrections' size."""
        is_weighted = self.record.output_variances is not None
        size = self.cost if is_weighted else self.smoothed.correction_size()
        rounding = (100 * EPS) ** 2 * (self._cost_from_zero + self.record.energy)
        return float(abs(size - self.cost) + rounding + np.sqrt(rounding * self.cost))

    @cached_property
    def gradient(self) -> Array:
        """Half the gradient of the cost with respect to [A B; C D]."""
        return -self.smoothed.products()

    def jacobian(self, changes: Array, span: range, basis: Array) -> Iterator[Array]:
        """Yield [free response, trend, derivatives, innovations] as columns × samples × outputs.

        Projecting out the first n columns accounts for the state at the start of `span`. They
        are taken along the columns of `basis`, which should make them nearly orthogonal.
        """
        signals, order = self.smoothed.signals(span), len(self._state)
        basis = basis * (np.arange(order) >= self.known * (span.start == 0))
        response = self.filter.free_response(span) if basis.any() else np.zeros((0, 1, order))
        done, trends = 0, np.zeros((0, len(span), self.record.outputs))
        if self.record.trend is not None:
            trends = self.filter.trend_response(
                self.record.trend[span.start : span.stop], span.start
            )
        for chunk in self.filter.sensitivities(changes, signals, span.start):
            block = np.empty((self.nuisances + len(chunk) + 1, *chunk.shape[1:]))
            alive = response[done : done + chunk.shape[1]]
            block[:order, : len(alive)] = np.tensordot(basis.T, alive, (1, 2))
            block[:order, len(alive) :] = 0
            block[order : self.nuisances] = trends[:, done : done + chunk.shape[1]]
            block[self.nuisances : -1] = chunk
            block[-1] = self.innovations[span.start + done :][: chunk.shape[1]]
            done += chunk.shape[1]
            yield block


def _finite(value: Any) -> float:
    if not value < 1e200:
        raise scipy.linalg.LinAlgError("the filter overflows")
    return float(value)


@dataclass(frozen=True)
class TrajectoryEvaluation:
    """The cost at one model."""

    objective: TrajectoryCost
    point: StateSpace
    fits: Sequence[RecordFit]

    @property
    def cost(self) -> float:
        return sum(fit.cost for fit in self.fits)

    @property
    def mean_square(self) -> float:
        """The cost per output sample."""
        return self.cost / self.objective.observations

    @cached_property
    def residuals(self) -> list[Array]:
        """Each record's innovations, with NaN where an output is missing."""
        return [
            fit.innovations
            if fit.record.present is None
            else np.where(fit.record.present, fit.innovations, np.nan)
            for fit in self.fits
        ]

    @property
    def error(self) -> float:
        return sum(fit.error for fit in self.fits)

    @cached_property
    def balancing(self) -> tuple[Array, Array, Array]:
        """The basis in which each state is as observable as these data make it large."""
        order = self.point.order
        moments = np.sum([fit.smoothed.state_moments() for fit in self.fits], axis=0)
        _finite(np.abs(moments).max())
        moments /= moments[order, order]
        moments, mean = moments[:order, :order], moments[:order, order]
        if self.objective.structure.offset:  # which can stand in for the constant part of a state
            moments = moments - (1 - 1e-10) * np.outer(mean, mean)
        return balancing(np.mean([fit.observed for fit in self.fits], axis=0), moments)

    @cached_property
    def coordinates(self) -> Tangent:
        structure, identity = self.objective.structure, np.eye(self.point.order)
        is_balanced = structure.dynamics and structure.family is None
        bases = self.balancing[:2] if is_balanced else (identity, identity)
        offsets = offset_changes(self.point, structure)
        return self.objective.parameterisation.tangent(self.point, offsets, bases)

    def linearise(self, *, exact: bool) -> LocalModel:
        bounds = self.coordinates.active_bounds()
        return replace(self.unconstrained(exact=exact), probe=self._probe, bounds=bounds)

    def _probe(self, step: Array) -> tuple["TrajectoryEvaluation", Callable[[], Array]]:
        tangent = self.coordinates
        there = self.objective.evaluate(tangent.in_first_basis(tangent.corrected_move(step)))
        if (structure := self.objective.structure).family is not None:
            # Its matrices are not linear in the step, so their derivatives are taken anew.
            offsets = tangent.offsets[tangent.offsets.any(axis=1)]
            tangent = structure.family.tangent(there.point, offsets, (tangent.basis,) * 2)
        return there, partial(there.gradient, tangent)

    def gradient(self, tangent: Tangent) -> Array:
        """Return half the gradient of the cost along a tangent whose first basis is this one."""
        parts = [
            np.tensordot(f.record.driver_changes(tangent, self.point), f.gradient)
            for f in self.fits
        ]
        return np.sum(parts, axis=0)

    def _memories(self) -> Array:
        """Return each mode's time constant. A spare pole may be anywhere, and counts as fast."""
        structure = self.objective.structure
        if self.point.radius < SLOW_POLE or not structure.dynamics or structure.family:
            return 1 / np.maximum(np.abs(1 - np.abs(self.point.poles)), 1e-9)
        poles, vectors = np.linalg.eig(self.coordinates.model.A)
        powers = np.abs(np.linalg.pinv(vectors)) ** 2 @ self.balancing[2]
        powers *= np.linalg.norm(self.coordinates.model.C @ vectors, axis=0) ** 2
        is_spare = powers * sum(len(fit.record) for fit in self.fits) < _SPARE * self.mean_square
        return 1 / np.maximum(np.abs(1 - np.abs(poles)), np.where(is_spare, 1 - SLOW_POLE, 1e-9))

    def _sampling(self) -> tuple[float, int]:
        """Return the share of the records that gives JᵀJ closely enough, and a stretch's length."""
        equations, memories = sum(fit.innovations.size for fit in self.fits), self._memories()
        least = max(
            _SAMPLED_EQUATIONS, _SAMPLED_EQUATIONS_PER_UNKNOWN * len(self.coordinates.matrices)
        )
        cheap = min(4 * least, equations / 25)  # costs about as much as one gradient
        # Slow states take few independent values, and each needs several.
        slow = len(self.point.C) * max(_VALUES_PER_STATE * memories.max(), 8 * memories.sum())
        # A stretch must outlast the slowest mode, or its initial state would hide that mode.
        shortest = _VALUES_PER_STATE * self.point.order + int(_SETTLING * memories.max())
        return max(least, cheap, slow) / equations, shortest

    def stretches(self, least: int = 0) -> list[list[range]]:
        """Return the stretches of each record that give JᵀJ, with at least so many samples."""
        share, shortest = self._sampling()
        lengths = [len(fit.record) for fit in self.fits]
        share = max(share, least / sum(lengths))
        return [sample_stretches(samples, int(share * samples), shortest) for samples in lengths]

    def unconstrained(
        self, *, exact: bool, stretches: list[list[range]] | None = None
    ) -> LocalModel:
        """Return the local model in `coordinates`, with no bound on the poles."""
        coordinates, order = self.coordinates, self.point.order
        whole = [[range(len(fit.record))] for fit in self.fits]
        stretches = whole if exact else stretches or self.stretches()
        grams, wholes, is_whole = [], [], True
        for fit, spans in zip(self.fits, stretches, strict=True):
            samples, changes = len(fit.record), fit.record.driver_changes(coordinates, self.point)
            jacobian = partial(fit.jacobian, changes, basis=coordinates.basis)
            # Each stretch has an initial state of its own, but all share the record's trend.
            parts = [
                projected_gram(sum(J.T @ J for J in as_rows(jacobian(s))), order) for s in spans
            ]
            scale = samples / sum(map(len, spans))
            grams.append(scale * projected_gram(sum(parts), fit.nuisances - order))
            wholes.append((partial(jacobian, spans[0]), fit.nuisances))
            is_whole &= scale == 1
        gram = np.sum(grams, axis=0)
        _finite(gram.trace())
        gradient = gram[:-1, -1] if is_whole else self.gradient(coordinates)
        model = LocalModel.from_gram(gram[:-1, :-1], gradient, coordinates.corrected_move)
        if not exact or model.is_well_conditioned:
            return replace(model, is_exact=is_whole and model.is_well_conditioned)
        roots = (projected_root(blocks(), nuisances) for blocks, nuisances in wholes)
        return LocalModel.from_rows(roots, coordinates.corrected_move)


def as_rows(blocks: Iterable[Array]) -> Iterator[Array]:
    """Turn the blocks of `RecordFit.jacobian` into rows of one matrix."""
    return (block.reshape(len(block), -1).T for block in blocks)


def projected_gram(gram: Any, count: int) -> Array:
    """Return the Gram matrix of the columns once the first `count` are projected out."""
    if not count:
        return gram
    sizes = np.sqrt(gram.diagonal()[:count].clip(0)) + 1e-100
    powers, axes = np.linalg.eigh(gram[:count, :count] / np.outer(sizes, sizes))
    seen = powers > 1e3 * EPS
    shared = (axes[:, seen] / np.sqrt(powers[seen])).T @ (gram[:count, count:] / sizes[:, None])
    return gram[count:, count:] - shared.T @ shared


def projected_root(blocks: Iterable[Array], count: int) -> Array:
    """Return a root of what `projected_gram` does, without squaring the condition number."""
    triangle = triangular_factor(as_rows(blocks))
    left, sigma, _ = np.linalg.svd(triangle[:count, :count])
    unused = left[:, sigma <= _UNOBSERVED * sigma[0]].T @ triangle[:count, count:]
    return np.vstack([unused, triangle[count:, count:]])
