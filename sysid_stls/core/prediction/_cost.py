"""The prediction-error criterion: the likelihood of a model in innovations form.

The one-step predictor is a linear system whose inputs are u and y,

    ξ[t+1] = (A - K C) ξ + (B - K D) u + K y,    e = y - C ξ - D u.

So W e is the output error of that system against zero, where W whitens the innovations and has a
determinant of 1. The trajectory core evaluates it, with unknown initial states and gaps. No step
assumes that u is independent of past noise, so the estimate is consistent under feedback.
See Ljung, System Identification, 2nd edition (1999), sections 7.4 and 13.4.

A missing sample is an unknown input of the predictor. In open loop a missing output keeps its own
equation. A controller has seen that output, so its innovation is correlated with u; there the
equation is left out.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls.core._seams import Parameterisation, Tangent
from sysid_stls.core.prediction import _determinant
from sysid_stls.core.prediction._noise import Disturbed, WithDisturbance, undisturbed_states
from sysid_stls.core.trajectory._coordinates import ModelStructure, balancing, offset_changes
from sysid_stls.core.trajectory._cost import RecordFit, TrajectoryCost, as_rows, projected_gram
from sysid_stls.core.trajectory._record import Trajectory
from sysid_stls.core.trajectory._riccati import tame_radius
from sysid_stls.core.trajectory._scaling import MISSING_VARIANCE
from sysid_stls.linalg._runs import runs
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.optimize._objective import LocalModel, sample_stretches

# JᵀJ from so many equations, and so many for each unknown, is within a few per cent.
_SAMPLED_EQUATIONS, _SAMPLED_PER_UNKNOWN = 4000, 50
_STRETCH = 30  # time constants or states, so that a stretch's own initial state takes little
_RIDGE = 1e-13  # of JᵀJ: a random walk leaves the offset open, and rounding must not move it


@dataclass(frozen=True)
class PredictionCost:
    """The cost of models whose inputs are (u, e), on records of (u, y) against zero."""

    records: Sequence[Trajectory]
    structure: ModelStructure
    parameterisation: Parameterisation
    whitening: Array
    in_loop: bool
    gaps: Sequence[Array]  # for each of u and y, the lengths of its gaps

    @classmethod
    def of(cls, simulation: TrajectoryCost, *, in_loop: bool = False) -> "PredictionCost":
        """Return the criterion for the records, and the family of plants, of an output error."""
        records = [_for_predictor(record, in_loop) for record in simulation.records]
        masks = [record.input_variances >= MISSING_VARIANCE for record in records]
        gaps = [
            np.array([len(run) for mask in masks for run in runs(mask[:, channel])], int)
            for channel in range(records[0].u.shape[1])
        ]
        family, identity = WithDisturbance(simulation.parameterisation), np.eye(records[0].outputs)
        return cls(records, simulation.structure, family, identity, in_loop, gaps)

    @property
    def samples(self) -> int:
        return sum(map(len, self.records))

    @cached_property
    def present(self) -> Array:
        """The number of samples of each output."""
        return np.array([self.samples - lost.sum() for lost in self.gaps[-len(self.whitening) :]])

    def evaluate(self, point: StateSpace) -> "PredictionEvaluation":
        with np.errstate(all="ignore"):
            return PredictionEvaluation(self, point)


def _for_predictor(record: Trajectory, in_loop: bool) -> Trajectory:
    """Make the outputs further inputs, and zero the signal to be matched."""
    inputs, outputs = record.u.shape[1], record.outputs
    unknown = np.zeros((1, outputs)) if record.present is None else ~record.present
    rows = max(len(unknown), len(record.input_variances))
    variances = np.zeros((rows, record.drivers + outputs))
    variances[:, :inputs] = record.input_variances[:, :inputs]
    variances[:, inputs : inputs + outputs] = MISSING_VARIANCE * unknown
    return Trajectory(
        np.hstack([record.u, record.y, record.levels, np.zeros_like(record.y)]),
        outputs,
        np.r_[record.level_of_input, np.zeros(outputs, int)],
        variances,
        record.present if in_loop else None,
        trend=record.trend,
    )


class PredictionEvaluation:
    """The cost at one model: the squares, times the determinant's root of their number."""

    def __init__(self, objective: PredictionCost, point: StateSpace) -> None:
        self.objective, self.point, self.predictor = (
            objective,
            point,
            self._predictor(objective, point),
        )
        (n, p), own = point.C.T.shape, undisturbed_states(point)
        self._noisy = np.s_[own:n]
        F, K, C = (
            self.predictor.A[own:, own:],
            self.predictor.B[own:, -p:],
            self.predictor.C[:, own:],
        )
        self._equations = max(int(objective.present.sum()), 1)
        logarithm, self._barrier = _determinant.of_initial_state(F)
        self._of_gaps = None
        if (
            gaps := np.array([len(lost) for lost in objective.gaps[-p:]])
        ).any() and not objective.in_loop:
            term, self._of_gaps = _determinant.of_gaps(F, K, C, objective.whitening, gaps)
            logarithm += term
        from_rest, fits = objective.structure.from_rest, []
        for record in objective.records:
            if own and not from_rest and self.predictor.radius > tame_radius(len(record)):
                raise LinAlgError("the plant is unstable, and the disturbance does not share that")
            unknown = n - own if own or record.trend is not None else 0
            fits.append(RecordFit(self.predictor, record, from_rest, unknown))
        self.fits, self._factor = fits, float(np.exp(logarithm / self._equations))
        self.squares = sum(fit.cost for fit in fits)
        self.cost = self._factor * self.squares

    @staticmethod
    def _predictor(objective: PredictionCost, model: StateSpace) -> StateSpace:
        left, right = _factors(model, objective.whitening)
        (p, n), m = model.C.shape, model.B.shape[1] - len(model.C)
        top = np.hstack([model.A, model.B[:, :m], np.zeros((n, p))])
        joined = left @ np.vstack([top, right])
        offset = np.concatenate([model.input_offset[:m], model.output_offset])
        parts = joined[:n, :n], joined[:n, n:], joined[n:, :n], joined[n:, n:]
        return StateSpace(*parts, input_offset=offset)

    @property
    def error(self) -> float:
        return self._factor * sum(fit.error for fit in self.fits)

    @cached_property
    def equations(self) -> int:
        """The outputs that are present, less about as many as the gaps absorb."""
        objective, p, own = self.objective, len(self.point.C), undisturbed_states(self.point)
        of_inputs = sum(
            np.minimum(lost, own or self.point.order).sum() for lost in objective.gaps[:-p]
        )
        memory = -(-(self.point.order - own) // p) * objective.in_loop
        of_outputs = sum(np.minimum(lost, memory).sum() for lost in objective.gaps[-p:])
        return max(int(self._equations - of_inputs - of_outputs), 1)

    @cached_property
    def residuals(self) -> list[Array]:
        """Each record's whitened prediction errors, with NaN where an output is missing."""
        p = len(self.point.C)
        masks = (f.record.input_variances[:, : f.record.u.shape[1]][:, -p:] > 0 for f in self.fits)
        return [np.where(m, np.nan, f.innovations) for f, m in zip(self.fits, masks, strict=True)]

    @cached_property
    def errors(self) -> list[Array]:
        """The same for each output by itself, before whitening."""
        colouring = np.linalg.inv(self.objective.whitening).T
        return [np.where(np.isnan(r), np.nan, np.nan_to_num(r) @ colouring) for r in self.residuals]

    @cached_property
    def coordinates(self) -> Tangent:
        point, structure, p = self.point, self.objective.structure, len(self.point.C)
        bases = np.eye(point.order), np.eye(point.order)
        plant = StateSpace(point.A, point.B[:, :-p], point.C, point.D[:, :-p])
        if isinstance(point, Disturbed):
            plant, n = point.plant, point.plant.order
            if structure.family is None:
                bases[0][:n, :n], bases[1][:n, :n], _ = self.balancing
        offsets = np.insert(offset_changes(plant, structure), [plant.B.shape[1]] * p, 0, axis=1)
        return self.objective.parameterisation.tangent(point, offsets, bases)

    @cached_property
    def balancing(self) -> tuple[Array, Array, Array]:
        """The basis in which each of the plant's states is as observable as it is large."""
        n = undisturbed_states(self.point) or self.point.order
        moments = np.sum([fit.smoothed.state_moments() for fit in self.fits], axis=0)
        if not np.isfinite(moments).all():
            raise LinAlgError("the predictor overflows")
        moments, mean = moments[:n, :n] / moments[-1, -1], moments[:n, -1] / moments[-1, -1]
        if self.objective.structure.offset:  # which can stand in for the constant part of a state
            moments -= (1 - 1e-10) * np.outer(mean, mean)
        return balancing(np.mean([fit.observed[:n, :n] for fit in self.fits], axis=0), moments)

    def changes(self, tangent: Tangent, *, is_moved: bool = False) -> list[Array]:
        """Return how each coordinate changes the predictor, over each record's drivers.

        A model that `is_moved` along the tangent is in the tangent's basis already.
        """
        p, n = self.point.C.shape
        left, right = _factors(self.point if is_moved else tangent.model, self.objective.whitening)
        seen = copy(tangent)
        seen.matrices = left @ tangent.matrices
        seen.matrices[:, :, -p:] = 0
        seen.matrices[:, :n] -= tangent.matrices[:, :n, -p:] @ right
        inputs, outputs = tangent.offsets[:, : -2 * p], tangent.offsets[:, -p:]
        seen.offsets = np.hstack([inputs, outputs, 0 * outputs])
        if is_moved:
            seen.to_basis = seen.basis = np.eye(n)
        return [fit.record.driver_changes(seen, self.predictor) for fit in self.fits]

    def _gradient(self, changes: Sequence[Array], of_squares: Array | None = None) -> Array:
        """Return half the gradient of the cost, from that of the squares if it is at hand."""
        if of_squares is None:
            pairs = zip(changes, self.fits, strict=True)
            of_squares = np.sum([np.tensordot(each, fit.gradient) for each, fit in pairs], axis=0)
        slopes = self._barrier_slopes(changes[0])
        if self._of_gaps is not None:
            (p, n), drivers = self.point.C.shape, self.point.B.shape[1]
            columns = np.r_[self._noisy, n + drivers - p : n + drivers]
            slopes += np.tensordot(changes[0][:, self._noisy.start :, columns], self._of_gaps)
        return self._factor * of_squares + self.cost / (2 * self._equations) * slopes

    def _barrier_slopes(self, changes: Array) -> Array:
        return np.tensordot(changes[:, self._noisy, self._noisy], self._barrier)

    def linearise(self, *, exact: bool) -> LocalModel:
        tangent, n = self.coordinates, self.point.order
        changes, grams, is_whole = self.changes(tangent), [], True
        wanted = max(_SAMPLED_EQUATIONS, _SAMPLED_PER_UNKNOWN * len(tangent.matrices))
        share = 1.0 if exact else wanted / self._equations
        shortest = int(_STRETCH * (n + 1 / max(1 - self.predictor.radius, 1e-9)))
        for fit, each in zip(self.fits, changes, strict=True):
            samples = len(fit.record)
            spans = sample_stretches(samples, int(share * samples), shortest)
            blocks = (as_rows(fit.jacobian(each, span, tangent.basis)) for span in spans)
            parts = [projected_gram(sum(J.T @ J for J in rows), n) for rows in blocks]
            scale = samples / sum(map(len, spans))
            grams.append(scale * projected_gram(sum(parts), fit.nuisances - n))
            is_whole &= scale == 1
        gram = np.sum(grams, axis=0)
        if not np.isfinite(gram).all():
            raise LinAlgError("the predictor overflows")
        gradient = self._gradient(changes, gram[:-1, -1] if is_whole else None)
        # Near its edge, a logarithmic barrier's curvature is the square of its slope.
        slopes, gram = self._barrier_slopes(changes[0]), self._factor * gram[:-1, :-1]
        gram += _RIDGE * gram.diagonal().max() * np.eye(len(gram))
        gram += self.cost / (2 * self._equations) * np.outer(slopes, slopes)
        model = LocalModel.from_gram(gram, gradient, tangent.corrected_move, is_exact=is_whole)
        return replace(model, probe=self._probe, bounds=tangent.active_bounds())

    def _probe(self, step: Array) -> tuple["PredictionEvaluation", Callable[[], Array]]:
        there = self.objective.evaluate(self.coordinates.corrected_move(step))
        return there, partial(there._gradient_along, self.coordinates)

    def _gradient_along(self, tangent: Tangent) -> Array:
        return self._gradient(self.changes(tangent, is_moved=True))


def _factors(model: StateSpace, whitening: Array) -> tuple[Array, Array]:
    """Return L = [I -K; 0 W] and R = [C D -I], which make the predictor L [A B 0; R]."""
    p, n = model.C.shape
    left = np.eye(n + p)
    left[:n, n:], left[n:, n:] = -model.B[:, -p:], whitening
    return left, np.hstack([model.C, model.D[:, :-p], -np.eye(p)])
