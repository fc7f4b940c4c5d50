"""Refitting on the support without the penalty: a smooth problem, for the core's optimiser."""

from dataclasses import dataclass

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.linalg._qr import EPS
from sysid_stls.optimize._levenberg_marquardt import Solution, levenberg_marquardt
from sysid_stls.optimize._objective import LocalModel
from sysid_stls.sparse._quadratic import DataCorrection, Perturbation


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
