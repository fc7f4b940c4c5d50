"""The covariance of a fitted state-space model, and of what follows from it.

It is the sandwich of `stats`, in the evaluation's local coordinates. A model that is not the
cost's minimum, such as a subspace estimate, errs by the minimum's error plus its own distance from
the minimum. So the Gauss-Newton step is one more column of the covariance's root.

A state that fits only noise has a sharp minimum at an arbitrary pole, which no curvature shows. So
a pole counts as undetermined if a model without it fits as well.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError
from scipy.optimize import linear_sum_assignment

from sysid_stls._checks import Array
from sysid_stls.core._seams import Tangent
from sysid_stls.core.trajectory._cost import RecordFit, TrajectoryEvaluation, as_rows
from sysid_stls.core.trajectory._problem import TrajectoryProblem
from sysid_stls.core.trajectory._record import Trajectory
from sysid_stls.core.trajectory._scaling import Scaling
from sysid_stls.core.trajectory._search import may_have_negligible_state, state_threshold
from sysid_stls.linalg._qr import triangular_factor
from sysid_stls.linalg._recursion import simulate, simulate_many
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.optimize._objective import LocalModel
from sysid_stls.stats._bias import SEGMENT_SAMPLES, bias_gradients
from sysid_stls.stats._covariance import Covariance
from sysid_stls.stats._levels import STRICT_LEVEL, chi_square
from sysid_stls.stats._residuals import coloured_gram, is_spherical, noise_filter, passes_as_white
from sysid_stls.stats._slow_noise import slow_excess, slow_gram

# Below this scaled noise, its share in J is negligible, and differences would be rounding.
_NOISELESS = 1e-6
# A mode's decay over the record. Below the first it is an integrator for all that the record can
# show, and above the second its response is too bent for one, whatever the error bar.
_FLAT, _BENT = 0.05, 1.0
# So many samples give an error bar to about 1 %. They are drawn from a record this much longer.
_SAMPLED, _LONG = 50_000, 3
_MOST_ENTRIES = 1 << 23  # of a Jacobian that is held whole: 64 MB
_TYPICAL = 0.1  # a difference in variance that moves an error bar by 5 %
_CONTOUR = 32  # points; the error falls like the 32nd power of a ratio of radii


class Uncertainty:
    """Standard errors of a model in the user's units; `covariance` is along `coordinates`."""

    def __init__(self, problem: TrajectoryProblem, model: StateSpace) -> None:
        scaling = problem.scaling
        evaluation = problem.objective.evaluate(scaling.from_user(model))
        stretches, local = _local_model(evaluation)
        # Initial states and trends are projected out, but they too use up observations.
        known = model.order * problem.structure.from_rest
        unknowns = len(local.singular_values) + sum(f.nuisances - known for f in evaluation.fits)
        spare = max(problem.observations - unknowns, 1)
        best = _improved(evaluation, local)  # the model's own error must not pass for noise
        self._adopt(
            evaluation.coordinates,
            _step_covariance(evaluation, local, best, spare, stretches, problem.is_step_test),
            scaling,
        )
        self._is_spare = _is_spare(self._poles, best, spare)

    def _adopt(self, coordinates: Tangent, covariance: Covariance, scaling: Scaling) -> None:
        """Take the covariance of a step, from whichever criterion."""
        self.coordinates, self.covariance, model = coordinates, covariance, coordinates.model
        self._model = scaling.to_user(self.coordinates.model)
        rows = np.r_[np.ones(model.order), scaling.y_scale][:, None]
        columns = np.r_[np.ones(model.order), scaling.u_scale]
        self._changes = self.coordinates.matrices * rows / columns
        self._poles, slopes = self.coordinates.pole_slopes
        self._pole_errors = self.covariance.stderr(slopes)
        self._is_spare = np.zeros(model.order, bool)

    def poles_stderr(self, poles: Array) -> Array:
        """Return the root-mean-square error of each of the model's poles."""
        errors = np.where(self._is_spare, np.inf, self._pole_errors)
        return errors[np.abs(poles[:, None] - self._poles).argmin(axis=1)]

    def response(self, z: complex) -> tuple[Array, Array, Array]:
        """Return the transfer matrix at z, and the standard errors of its gains and phases."""
        covariance, (value, changes) = (
            self.covariance,
            transfer_changes(self._model, self._changes, z),
        )
        slopes = np.moveaxis(changes * np.exp(-1j * np.angle(value)), 0, -1)
        turned = slopes @ covariance.root
        gain, across = np.linalg.norm([turned.real, turned.imag], axis=-1)
        is_open = covariance.is_undetermined(slopes)
        if z == 1:
            is_open |= gain_is_unbounded(value, gain, self._poles, self._pole_errors)
        phase = across / np.maximum(np.abs(value), 1e-100)
        return value, np.where(is_open, np.inf, gain), np.where(is_open, np.inf, phase)

    def slopes(self, samples: int) -> tuple[Array, Array]:
        """Return the residues of the poles that pass for 1, where significant, and their errors.

        A change E of [A B; C D] changes the transfer matrix by L(z) E R(z). Both residues are
        contour integrals around those poles, which the trapezoidal rule gives to many digits.
        """
        model, decays = self._model, np.abs(1 - self._poles)
        limit = np.sqrt(chi_square(1))
        integrates = decays < np.clip(limit * self._pole_errors, _FLAT / samples, _BENT / samples)
        none = np.full(model.D.shape, np.nan)
        if not integrates.any():
            return none, none
        inner, outer = decays[integrates].max(), decays[~integrates].min(initial=1)
        radius = max(np.sqrt(inner * outer), outer / 4)
        offsets = radius * np.exp(2j * np.pi * (np.arange(_CONTOUR) + 0.5) / _CONTOUR)
        pairs = [transfer_changes(model, self._changes, z) for z in 1 + offsets]
        values, changes = map(np.array, zip(*pairs, strict=True))
        residue, ramp = (np.tensordot(offsets**k, values, 1).real / _CONTOUR for k in (1, 2))
        errors = self.covariance.stderr(
            np.moveaxis(np.tensordot(offsets, changes, 1).real, 0, -1) / _CONTOUR
        )
        # Under a double integrator the rate itself keeps growing.
        is_steady = (np.abs(residue) > limit * errors) & (np.abs(ramp) * samples < np.abs(residue))
        return np.where(is_steady, residue, none), np.where(is_steady, errors, none)

    def step(self, samples: int, channel: int) -> tuple[Array, Array]:
        """Return the response to a unit step in one input, and its standard error."""
        model, order = self._model, self._model.order
        signals = np.zeros((samples, order + model.B.shape[1]))
        signals[:, order + channel] = 1
        signals[:, :order] = simulate(
            model.A, model.B, np.eye(order), 0 * model.B, signals[:, order:]
        )
        changed = simulate_many(
            model.A, self._changes[:, :order], model.C, self._changes[:, order:], signals
        )
        errors = [self.covariance.stderr(np.moveaxis(chunk, 0, -1)) for chunk in changed]
        return signals @ np.hstack([model.C, model.D]).T, np.concatenate(errors)


def transfer_changes(model: StateSpace, changes: Array, z: complex) -> tuple[Array, Array]:
    """Return the transfer matrix at z, and its derivative along each change of [A B; C D]."""
    value, to_state = model.transfer(z)
    left = np.hstack([model.C @ model.resolvent(z), np.eye(len(model.C))])
    return value, left @ changes @ np.vstack([to_state, np.eye(model.B.shape[1])])


def gain_is_unbounded(gain: Array, stderr: Array, poles: Array, pole_errors: Array) -> Array:
    """Whether neither a static gain nor some pole's distance from 1 is significant.

    The gain is a ratio of the two, so its confidence set is then unbounded (Fieller, 1954).
    """
    limit = np.sqrt(chi_square(1, 0.05))
    may_integrate = (np.isfinite(pole_errors) & (np.abs(1 - poles) < limit * pole_errors)).any()
    return may_integrate & (np.abs(gain) < limit * stderr)


def _local_model(evaluation: TrajectoryEvaluation) -> tuple[list[list[range]], LocalModel]:
    """Linearise on stretches of very long records, if those are excited as the whole is."""
    records = [fit.record for fit in evaluation.fits]
    if sum(map(len, records)) > _LONG * _SAMPLED:
        stretches = evaluation.stretches(_SAMPLED)
        if all(map(_are_typical, records, stretches)):
            local = evaluation.unconstrained(exact=False, stretches=stretches)
            if local.is_well_conditioned:
                return stretches, local
    return [[range(len(record))] for record in records], evaluation.unconstrained(exact=True)


def _are_typical(record: Trajectory, spans: list[range]) -> bool:
    """Whether each signal varies and changes as much within the spans as in the whole record."""
    if record.trend is not None or len(record.input_variances) > 1:
        return False
    for signal in record.signals.T:
        parts = [signal[span.start : span.stop] for span in spans]
        inside = np.mean([(part.var(), np.diff(part).var()) for part in parts], axis=0)
        if not np.allclose(inside, (signal.var(), np.diff(signal).var()), rtol=_TYPICAL, atol=0):
            return False
    return True


def _improved(evaluation: TrajectoryEvaluation, local: LocalModel) -> TrajectoryEvaluation:
    """Take the Gauss-Newton step, if it lowers the cost."""
    with suppress(LinAlgError):
        moved = evaluation.objective.evaluate(local.move(local.full_step))
        return min(evaluation, moved, key=lambda found: found.cost)
    return evaluation


def _is_spare(poles: Array, best: TrajectoryEvaluation, spare: int) -> Array:
    """Mark the poles that go when the weakest states are dropped, at no more than chance's cost."""
    objective, needed = best.objective, poles
    allowance = state_threshold(best) * best.cost / spare
    with suppress(LinAlgError):
        while objective.structure.family is None and may_have_negligible_state(best):
            left, right, _ = best.balancing
            smaller = objective.evaluate(best.point.projected(left[:-1], right[:, :-1]))
            smaller = _improved(smaller, smaller.unconstrained(exact=False))
            if smaller.cost > best.cost + allowance:
                break
            best, needed = smaller, smaller.point.poles
        if len(needed) == 1:
            static = replace(best.point, A=0 * best.point.A, B=0 * best.point.B, C=0 * best.point.C)
            needed = needed[: int(objective.evaluate(static).cost > best.cost + allowance)]
    lost = np.delete(poles, linear_sum_assignment(np.abs(needed[:, None] - poles))[1])
    return np.isin(poles, np.r_[lost, lost.conj()])


def _step_covariance(
    evaluation: TrajectoryEvaluation,
    local: LocalModel,
    best: TrajectoryEvaluation,
    spare: int,
    stretches: list[list[range]],
    is_step_test: bool,
) -> Covariance:
    """Return the covariance in `evaluation.coordinates`, with `spare` degrees of freedom."""
    classical, unknowns = Covariance.classical(local), len(local.singular_values)
    is_near_minimum = local.best_decrease <= unknowns * evaluation.cost / spare
    noise, axes = np.sqrt(best.cost / spare), classical.root
    whitening = noise_filter(best.residuals)
    spread = hessian = None
    if not is_spherical(whitening, sum(map(len, best.residuals))):
        spread = np.zeros((axes.shape[1],) * 2)
        for fit, spans in zip(evaluation.fits, stretches, strict=True):
            grams = (coloured_gram(_jacobian(evaluation, fit, axes, s), whitening) for s in spans)
            spread += sum(grams) * len(fit.record) / sum(map(len, spans))
        if noise > _NOISELESS and not passes_as_white(best.residuals, STRICT_LEVEL).all():
            bias = _bias(evaluation, axes) / noise
            spread += bias @ bias.T
    has_noisy_inputs = any(fit.record.input_variances.any() for fit in evaluation.fits)
    if has_noisy_inputs and is_near_minimum and noise > _NOISELESS:
        hessian = _hessian(evaluation, axes, noise)
    unit = classical.sandwich(spare + unknowns, hessian, spread)
    if is_step_test and noise > _NOISELESS and (slow := _slow_spread(evaluation, best, axes)):
        excess = slow_excess(np.linalg.lstsq(axes, unit.root)[0], np.sum(slow, axis=0) / noise**2)
        unit = replace(unit, root=np.c_[unit.root, axes @ excess])
    return replace(unit, root=np.c_[noise * unit.root, local.full_step], weak=noise * unit.weak)


def _jacobian(
    evaluation: TrajectoryEvaluation, fit: RecordFit, axes: Array, span: range
) -> Iterator[Array]:
    """Yield J @ axes less its part along the record's nuisances, as columns × samples × outputs."""
    tangent, count = evaluation.coordinates, fit.nuisances
    changes = np.tensordot(axes.T, fit.record.driver_changes(tangent, evaluation.point), 1)
    leading = triangular_factor(as_rows(fit.jacobian(changes[:1], span, tangent.basis)))
    whitened = np.linalg.pinv(leading[:count, :count], 1e-12)
    products = sum(
        (rows[:, :count] @ whitened).T @ rows[:, count:-1]
        for rows in as_rows(fit.jacobian(changes, span, tangent.basis))
    )
    along = whitened @ products
    for block in fit.jacobian(changes, span, tangent.basis):
        yield block[count:-1] - np.tensordot(along.T, block[:count], 1)


def _slow_spread(
    evaluation: TrajectoryEvaluation, best: TrajectoryEvaluation, axes: Array
) -> list[Array]:
    """Return JᵀΣJ for each output's slow disturbance, which a fit to a few steps absorbs."""
    fits, tangent = evaluation.fits, evaluation.coordinates
    if not axes.size or sum(fit.innovations.size for fit in fits) * axes.shape[1] > _MOST_ENTRIES:
        return []
    columns, own = [], []
    for fit in fits:
        span = range(len(fit.record))
        columns.append(np.concatenate(list(_jacobian(evaluation, fit, axes, span)), axis=1).T)
        changes = fit.record.driver_changes(tangent, evaluation.point)[:1]
        blocks = [block[: fit.nuisances] for block in fit.jacobian(changes, span, tangent.basis)]
        own.append(np.concatenate(blocks, axis=1).T)
    sides = [np.nan_to_num(part).T for part in best.residuals], columns, own
    grams = [slow_gram(*([part[i] for part in side] for side in sides)) for i in range(len(own[0]))]
    return [gram for gram in grams if gram is not None]


def _bias(evaluation: TrajectoryEvaluation, axes: Array) -> Array:
    """Return `bias_gradients` along the axes. They are zero for exact inputs."""
    model, fits = evaluation.coordinates.model, evaluation.fits
    (order, inputs), outputs = model.B.shape, len(model.C)
    variances = np.vstack([fit.record.input_variances[:, :inputs] for fit in fits]).min(axis=0)
    if not (axes.size and variances.any()):
        return np.zeros((axes.shape[1], 0))
    z = np.exp(2j * np.pi * np.fft.rfftfreq(SEGMENT_SAMPLES)[1:, None, None])
    resolvent = np.linalg.inv(z * np.eye(order) - model.A)
    left = model.C @ resolvent @ np.eye(order, order + outputs)
    left += np.eye(outputs, order + outputs, order)
    right = np.eye(order + inputs, order) @ resolvent @ model.B
    right = (right + np.eye(order + inputs, inputs, -order)) * np.sqrt(variances)
    changes = np.tensordot(axes.T, evaluation.coordinates.matrices, 1)
    corrections = [
        np.where(np.isnan(residual), np.nan, fit.record.y - fit.corrected()[1])
        for fit, residual in zip(fits, evaluation.residuals, strict=True)
    ]
    plant = np.hstack([model.C, model.D]) @ right
    return bias_gradients(corrections, plant, (left @ change @ right for change in changes))


def _hessian(evaluation: TrajectoryEvaluation, axes: Array, noise: float) -> Array:
    """Return half the Hessian along the axes, from differences of the exact gradient."""
    tangent = evaluation.coordinates
    centre, columns = evaluation.gradient(tangent), []
    for axis in axes.T:
        # A small part of a standard error, and never a large change of the model.
        length = min(1e-3 * noise, 1e-5 / np.linalg.norm(axis))
        moved = evaluation.objective.evaluate(tangent.in_first_basis(tangent.move(length * axis)))
        # A family's matrices are not linear in the step, so their derivatives are taken anew.
        along = tangent if evaluation.objective.structure.family is None else moved.coordinates
        columns.append(axes.T @ (moved.gradient(along) - centre) / length)
    return np.array(columns)
