"""The covariance of an identified model, and of what follows from it.

It is the sandwich H⁻¹ JᵀΣJ H⁻¹. Σ comes from an autoregression of the residuals, so it widens
when they are coloured. H is JᵀJ for exact inputs. With noisy ones J holds noise that would pass
for information, so H is the cost's true curvature.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import scipy.fft

from sysid_stls._checks import Array
from sysid_stls.core.trajectory._cost import RecordFit, TrajectoryEvaluation, as_rows
from sysid_stls.core.trajectory._problem import TrajectoryProblem
from sysid_stls.linalg._qr import triangular_factor
from sysid_stls.linalg._recursion import simulate, simulate_many
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.stats._residuals import autoregression

_BLOCK_SAMPLES = 1 << 14
_UNSEEN = 1e-13


class Uncertainty:
    """A model in the user's units, with independent changes of one standard deviation each."""

    def __init__(self, problem: TrajectoryProblem, model: StateSpace) -> None:
        scaling = problem.scaling
        evaluation = problem.objective.evaluate(scaling.from_user(model))
        root = _covariance_root(evaluation) * np.sqrt(
            problem.observations / problem.spare(model.order)
        )
        self._model, self._order = scaling.to_user(evaluation.coordinates.model), model.order
        rows = np.r_[np.ones(model.order), scaling.y_scale][:, None]
        columns = np.r_[np.ones(model.order), scaling.u_scale]
        self._changes = np.tensordot(root.T, evaluation.coordinates.matrices, 1) * rows / columns
        self._poles, slopes = evaluation.coordinates.pole_slopes
        self._pole_errors = np.linalg.norm(slopes @ root, axis=1)

    def poles_stderr(self, poles: Array) -> Array:
        """Return the root-mean-square error of each of the model's poles."""
        return self._pole_errors[np.abs(poles[:, None] - self._poles).argmin(axis=1)]

    def transfer(self, z: complex) -> tuple[Array, Array]:
        """Return the transfer matrix at z, and its changes."""
        model = self._model
        value, to_state = model.transfer(z)
        left = np.hstack([model.C @ model.resolvent(z), np.eye(len(model.C))])
        return value, left @ self._changes @ np.vstack([to_state, np.eye(model.B.shape[1])])

    def step(self, samples: int, channel: int) -> tuple[Array, Array]:
        """Return the response to a unit step in one input, and its standard error."""
        model, order = self._model, self._order
        signals = np.zeros((samples, order + model.B.shape[1]))
        signals[:, order + channel] = 1
        signals[:, :order] = simulate(
            model.A, model.B, np.eye(order), 0 * model.B, signals[:, order:]
        )
        changed = simulate_many(
            model.A, self._changes[:, :order], model.C, self._changes[:, order:], signals
        )
        errors = np.concatenate([np.linalg.norm(c, axis=0) for c in changed])
        return signals @ np.hstack([model.C, model.D]).T, errors


def _covariance_root(evaluation: TrajectoryEvaluation) -> Array:
    """Return R for which R Rᵀ is the covariance in the coordinates of the coordinates."""
    local = evaluation.unconstrained(exact=True)
    seen = local.singular_values > 0
    whitening = local.directions[:, seen] / local.singular_values[seen]
    noise_filter = autoregression(evaluation.residuals)
    spread = np.zeros((whitening.shape[1],) * 2)
    for fit in evaluation.fits:
        for block in _joined(_whitened_jacobian(evaluation, fit, whitening)):
            spread += _coloured_gram(block, noise_filter)
    variance = evaluation.mean_square
    if any(fit.record.input_variances.any() for fit in evaluation.fits):
        whitening = whitening @ _inverse_curvature(evaluation, whitening, np.sqrt(variance))
    powers, axes = np.linalg.eigh(spread)
    # Where the data say nothing, the error is as large as floating point can tell.
    blind = (
        local.directions[:, ~seen]
        * max(np.sqrt(variance) / _UNSEEN, 1e6)
        / local.singular_values.max()
    )
    return np.hstack([whitening @ axes * np.sqrt(np.maximum(powers, 0)), blind])


def _whitened_jacobian(
    evaluation: TrajectoryEvaluation, fit: RecordFit, whitening: Array
) -> Iterator[Array]:
    """Yield J @ whitening less its part along the free response, as columns × samples × outputs."""
    order, span = evaluation.point.order, range(len(fit.record))
    changes = np.tensordot(
        whitening.T, fit.record.driver_changes(evaluation.coordinates, evaluation.point), 1
    )
    triangle = triangular_factor(as_rows(fit.jacobian(changes, span, evaluation.coordinates.basis)))
    along = np.linalg.lstsq(triangle[:order, :order], triangle[:order, order:-1], 1e-12)[0]
    for block in fit.jacobian(changes, span, evaluation.coordinates.basis):
        yield block[order:-1] - np.tensordot(along.T, block[:order], 1)


def _joined(chunks: Iterable[Array]) -> Iterator[Array]:
    """Join chunks into blocks so long that the correlation between two is negligible."""
    waiting: list[Array] = []
    for chunk in chunks:
        waiting.append(chunk)
        if sum(part.shape[1] for part in waiting) >= _BLOCK_SAMPLES:
            yield np.concatenate(waiting, axis=1)
            waiting = []
    if waiting:
        yield np.concatenate(waiting, axis=1)


def _coloured_gram(block: Array, noise_filter: Array) -> Array:
    """Return JᵀΣJ as a sum over frequencies, for the noise that `noise_filter` whitens."""
    size = scipy.fft.next_fast_len(2 * max(block.shape[1], len(noise_filter)), real=True)
    colouring = np.linalg.inv(scipy.fft.rfft(noise_filter, size, axis=0))
    spectra = scipy.fft.rfft(block, size, axis=1).transpose(1, 2, 0)
    filtered = scipy.fft.irfft(colouring.conj().mT @ spectra, size, axis=0).reshape(-1, len(block))
    return filtered.T @ filtered


def _inverse_curvature(evaluation: TrajectoryEvaluation, whitening: Array, noise: float) -> Array:
    """Invert the Hessian, from differences of the exact gradient, in coordinates where JᵀJ = I."""
    identity = np.eye(whitening.shape[1])
    if noise < 1e-6:  # the noise in J is then negligible, and the differences would be rounding
        return identity
    coordinates = evaluation.coordinates
    centre, columns = evaluation.gradient(coordinates), []
    for direction in whitening.T:
        length = min(1e-3 * noise, 1e-5 / np.linalg.norm(direction))
        moved = evaluation.objective.evaluate(
            coordinates.in_first_basis(coordinates.move(length * direction))
        )
        columns.append(whitening.T @ (moved.gradient(coordinates) - centre) / length)
    curvatures, axes = np.linalg.eigh((np.array(columns) + np.array(columns).T) / 2)
    return axes / np.maximum(curvatures, 1e-2) @ axes.T
