"""The covariance of a fitted state-space model, and of what follows from it.

It is the sandwich of `stats`, in the evaluation's local coordinates. A model that is not the
cost's minimum, such as a subspace estimate, errs by the minimum's error plus its own distance from
the minimum. So the Gauss-Newton step is one more column of the covariance's root.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls.core.trajectory._cost import RecordFit, TrajectoryEvaluation, as_rows
from sysid_stls.core.trajectory._problem import TrajectoryProblem
from sysid_stls.linalg._qr import triangular_factor
from sysid_stls.linalg._recursion import simulate, simulate_many
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.stats._covariance import Covariance
from sysid_stls.stats._levels import chi_square
from sysid_stls.stats._residuals import coloured_gram, noise_filter

# Below this scaled noise, its share in J is negligible, and differences would be rounding.
_NOISELESS = 1e-6


class Uncertainty:
    """Standard errors of a model in the user's units; `covariance` is along `coordinates`."""

    def __init__(self, problem: TrajectoryProblem, model: StateSpace) -> None:
        scaling = problem.scaling
        evaluation = problem.objective.evaluate(scaling.from_user(model))
        self.coordinates = evaluation.coordinates
        self.covariance = step_covariance(evaluation, problem.spare(model.order))
        self._model = scaling.to_user(self.coordinates.model)
        rows = np.r_[np.ones(model.order), scaling.y_scale][:, None]
        columns = np.r_[np.ones(model.order), scaling.u_scale]
        self._changes = self.coordinates.matrices * rows / columns
        self._poles, slopes = self.coordinates.pole_slopes
        self._pole_errors = self.covariance.stderr(slopes)

    def poles_stderr(self, poles: Array) -> Array:
        """Return the root-mean-square error of each of the model's poles."""
        return self._pole_errors[np.abs(poles[:, None] - self._poles).argmin(axis=1)]

    def response(self, z: complex) -> tuple[Array, Array, Array]:
        """Return the transfer matrix at z, and the standard errors of its gains and phases."""
        model, covariance = self._model, self.covariance
        value, to_state = model.transfer(z)
        left = np.hstack([model.C @ model.resolvent(z), np.eye(len(model.C))])
        changes = left @ self._changes @ np.vstack([to_state, np.eye(model.B.shape[1])])
        slopes = np.moveaxis(changes * np.exp(-1j * np.angle(value)), 0, -1)
        turned = slopes @ covariance.root
        gain, across = np.linalg.norm([turned.real, turned.imag], axis=-1)
        is_open = covariance.is_undetermined(slopes)
        if z == 1:
            # A static gain is a ratio. If neither it nor a pole's distance from 1 is significant,
            # its confidence set is unbounded (Fieller).
            limit, errors = np.sqrt(chi_square(1, 0.05)), self._pole_errors
            may_integrate = (np.isfinite(errors) & (np.abs(1 - self._poles) < limit * errors)).any()
            is_open |= may_integrate & (np.abs(value) < limit * gain)
        phase = across / np.maximum(np.abs(value), 1e-100)
        return value, np.where(is_open, np.inf, gain), np.where(is_open, np.inf, phase)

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


def step_covariance(evaluation: TrajectoryEvaluation, spare: int) -> Covariance:
    """Return the covariance in `evaluation.coordinates`, with `spare` degrees of freedom."""
    local, best = evaluation.unconstrained(exact=True), evaluation
    classical, unknowns = Covariance.classical(local), len(local.singular_values)
    is_near_minimum = local.best_decrease <= unknowns * evaluation.cost / spare
    if not is_near_minimum:  # the model's own error must not pass for noise
        with suppress(LinAlgError):
            moved = evaluation.objective.evaluate(local.move(local.full_step))
            best = min(evaluation, moved, key=lambda found: found.cost)
    noise, axes = np.sqrt(best.cost / spare), classical.root
    whitening = noise_filter(best.residuals)
    spread = hessian = None
    if whitening.size > 1:
        jacobians = (_jacobian(evaluation, fit, axes) for fit in evaluation.fits)
        spread = np.sum([coloured_gram(chunks, whitening) for chunks in jacobians], axis=0)
    has_noisy_inputs = any(fit.record.input_variances.any() for fit in evaluation.fits)
    if has_noisy_inputs and is_near_minimum and noise > _NOISELESS:
        hessian = _hessian(evaluation, axes, noise)
    unit = classical.sandwich(spare + unknowns, hessian, spread)
    return replace(unit, root=np.c_[noise * unit.root, local.full_step], weak=noise * unit.weak)


def _jacobian(evaluation: TrajectoryEvaluation, fit: RecordFit, axes: Array) -> Iterator[Array]:
    """Yield J @ axes less its part along the record's nuisances, as columns × samples × outputs."""
    tangent, count, span = evaluation.coordinates, fit.nuisances, range(len(fit.record))
    changes = np.tensordot(axes.T, fit.record.driver_changes(tangent, evaluation.point), 1)
    triangle = triangular_factor(as_rows(fit.jacobian(changes, span, tangent.basis)))
    along = np.linalg.lstsq(triangle[:count, :count], triangle[:count, count:-1], 1e-12)[0]
    for block in fit.jacobian(changes, span, tangent.basis):
        yield block[count:-1] - np.tensordot(along.T, block[:count], 1)


def _hessian(evaluation: TrajectoryEvaluation, axes: Array, noise: float) -> Array:
    """Return half the Hessian along the axes, from differences of the exact gradient."""
    tangent = evaluation.coordinates
    centre, columns = evaluation.gradient(tangent), []
    for axis in axes.T:
        # A small part of a standard error, and never a large change of the model.
        length = min(1e-3 * noise, 1e-5 / np.linalg.norm(axis))
        moved = evaluation.objective.evaluate(tangent.in_first_basis(tangent.move(length * axis)))
        columns.append(axes.T @ (moved.gradient(tangent) - centre) / length)
    return np.array(columns)
