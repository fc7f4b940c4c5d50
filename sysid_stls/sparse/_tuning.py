"""Paths over λ, choosing λ, and undoing its bias by reweighting or a refit on the support."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import chdtri

from sysid_stls._checks import Array
from sysid_stls.linalg._qr import EPS
from sysid_stls.optimize._levenberg_marquardt import Solution, levenberg_marquardt
from sysid_stls.optimize._objective import LocalModel
from sysid_stls.sparse._descent import SparseSolution, lasso_start
from sysid_stls.sparse._noise import ColumnNoise, StructuredNoise
from sysid_stls.sparse._penalty import DataCorrection, Penalty, Perturbation, Quadratic

Solver = Callable[[Perturbation, Penalty, Array | None], SparseSolution]

PATH_LENGTH = 30
_DEPTH = 1e-3
_PATIENCE = 5
_FALSE_ALARMS = 0.2


def default_lams(noise: ColumnNoise | StructuredNoise, penalty: Penalty, count: int) -> Array:
    """Return falling values of λ, from where x is 0; `PATH_LENGTH` of them span a close fit.

    Correcting A shrinks the misfit by about 1 + ‖x‖², and the λ that gives one support with it.
    That factor, taken from the Lasso, keeps the path where the support changes, in any units.
    """
    model = noise.correct(noise.zero()).quadratic(frozen=True)
    # What unpenalised columns explain, such as an offset, pulls on no other.
    is_free = penalty.weights[penalty.labels] == 0
    free, units = model.design[:, is_free], model.norms[is_free, None]
    explained = np.linalg.pinv(free / units.T).conj().T @ (model.pull[is_free] / units)
    largest = penalty.largest_lam(model.pull - model.design.conj().T @ explained)
    if largest == 0:
        return np.zeros(1)
    ends = []
    for lam in (0.8 * largest, _DEPTH * largest):
        x = lasso_start(noise, penalty.at(lam))
        misfit, error = noise.correct(x).misfit, noise.prediction_error(x)
        ends.append(lam * min(misfit / error, 1) if error else lam)
    fall = min(ends[1] / ends[0], _DEPTH) ** (1 / (PATH_LENGTH - 2))
    return np.r_[largest, ends[0] * fall ** np.arange(count - 1)]


def follow_path(
    noise: Perturbation, penalty: Penalty, lams: Array, solve: Solver
) -> Iterator[SparseSolution]:
    """Yield the solution at each λ, started from the one before."""
    x = None
    for lam in lams:
        descent = solve(noise, penalty.at(lam), x)
        x = descent.point if descent.point.any() else None
        yield descent


def cross_validate(
    noise: ColumnNoise | StructuredNoise, penalty: Penalty, folds: int, solve: Solver
) -> tuple[Array, Array]:
    """Return the values of λ that were tried, and the mean squared error on held-out rows.

    The path goes on while the error falls, so nearly exact data get a small enough λ.
    """
    lams = default_lams(noise, penalty, 2 * PATH_LENGTH)
    parts: list[tuple[Any, Any]] = list(noise.folds(folds))
    paths = [follow_path(fit, penalty, lams * fit.rows / noise.rows, solve) for fit, _ in parts]
    errors: list[float] = []
    for descents in zip(*paths, strict=True):
        pairs = zip(parts, descents, strict=True)
        errors.append(sum(test.prediction_error(d.point) for (_, test), d in pairs) / noise.rows)
        best = int(np.argmin(errors))
        has_risen = len(errors) - best > _PATIENCE and errors[-1] > 1.2 * errors[best]
        is_flat = len(errors) >= PATH_LENGTH and errors[best] > 0.99 * min(errors[:-_PATIENCE])
        if is_flat or (has_risen and len(errors) > PATH_LENGTH // 2):
            break
    return lams[: len(errors)], np.array(errors)


def noise_lam(model: Quadratic, penalty: Penalty, factor: float) -> float:
    """Return the λ that noise of `factor` times the stated size seldom outpulls in any group."""
    penalised = penalty.weights > 0
    if not penalised.any():
        return 0.0
    sizes = np.bincount(penalty.labels)[penalised]
    freedom = sizes * len(model.scales) * (2 if np.iscomplexobj(model.pull) else 1)
    quantiles = chdtri(freedom, _FALSE_ALARMS / max(len(sizes), 4)) / freedom
    energies = np.bincount(penalty.labels, (np.abs(model.design) ** 2).sum(axis=0))[penalised]
    pulls = np.sqrt(quantiles * energies * model.scales.sum()) / penalty.weights[penalised]
    # The largest would let one long column, or one small weight, silence all the others.
    return 2 * factor * float(np.quantile(pulls[pulls > 0], 0.75)) if pulls.any() else 0.0


def solve_at_noise_level(
    noise: Perturbation, penalty: Penalty, factor: float, start: Array | None, solve: Solver
) -> tuple[Penalty, SparseSolution]:
    """Alternate between x and λ, since the noise in A reaches the residual through x."""

    def penalty_at(x: Array) -> Penalty:
        return penalty.at(noise_lam(noise.correct(x).quadratic(frozen=False), penalty, factor))

    x = lasso_start(noise, penalty_at(noise.zero())) if start is None else start
    following = penalty_at(x)
    for _ in range(10):
        penalty = following
        descent = solve(noise, penalty, x)
        x, following = descent.point, penalty_at(descent.point)
        if abs(following.lam - penalty.lam) <= 0.01 * penalty.lam:
            break
    return penalty, descent


def reweighted(penalty: Penalty, first: Array, x: Array) -> Penalty:
    """Linearise Remark 1's penalty δ log(1 + w ‖x_g‖ / δ) at x; δ comes from the first solution."""
    delta = 0.1 * (penalty.weights * penalty.norms(first)).max()
    if delta == 0:
        return penalty
    shrinkage = 1 + penalty.weights * penalty.norms(x) / delta
    return replace(penalty, weights=penalty.weights / shrinkage)


def refit(noise: Perturbation, x: Array, *, nonnegative: bool, max_iter: int) -> Solution:
    """Minimise the misfit over the rows of x that are not 0. Those that turn negative leave."""
    while x.any():
        objective = _OnSupport(noise, np.flatnonzero(x.any(axis=1)))
        solution, _ = levenberg_marquardt(objective, x, tol=1e-10, max_iter=max_iter)
        if not nonnegative or (solution.point >= 0).all():
            return solution
        x = np.maximum(solution.point, 0)
    return Solution(x, noise.correct(x).misfit, True, "converged: the support is empty", 0)


@dataclass(frozen=True)
class _OnSupport:
    noise: Perturbation
    rows: Array

    def evaluate(self, point: Array) -> "_SupportEvaluation":
        return _SupportEvaluation(self.rows, point, self.noise.correct(point))


class _SupportEvaluation:
    def __init__(self, rows: Array, point: Array, correction: DataCorrection) -> None:
        self.rows, self.point, self.cost = rows, point, correction.misfit
        self.model = correction.quadratic(frozen=False)
        self.size = float(self.model.norms @ np.linalg.norm(point, axis=1))
        self.error = 10 * EPS * self.size * (np.sqrt(self.cost) + 10 * EPS * self.size)

    def linearise(self, *, exact: bool) -> LocalModel:
        model, rows = self.model, self.rows
        rotation = np.eye(len(model.scales)) if model.rotation is None else model.rotation
        # A step of length 1 changes the fitted values by about their own size.
        units = self.size / model.norms[rows, None]
        columns = model.design[:, rows] * units.T
        gram = np.kron(columns.conj().T @ columns, np.diag(model.scales))

        def move(step: Array) -> Array:
            moved = self.point.copy()
            moved[rows] += units * step.reshape(len(rows), -1) @ rotation.conj().T
            return moved

        return LocalModel.from_gram(gram, -(units * model.pull[rows] @ rotation).ravel(), move)
