"""Alternating descent: Algorithm 2 of Zhu, Leus and Giannakis (2011), and a faster form of it.

An iteration corrects the data for the present x, and solves a Lasso on the corrected matrix. The
paper's Lasso holds the correction fixed, which makes it 1 + ‖x‖² times too stiff, so it needs
about that many iterations for each digit. The faster form weights the same Lasso by the
covariance of the residual, which makes it a proximal Gauss-Newton step, and extrapolates. Both
have the same stationary points, and take only steps that lower the cost.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls.linalg._qr import EPS
from sysid_stls.optimize._levenberg_marquardt import Solution
from sysid_stls.sparse._noise import ColumnNoise
from sysid_stls.sparse._penalty import Penalty, Perturbation

_MEMORY = 5
_HALVINGS = 30
_LEAST_START = 1e-6
_WORTH_NARROWING = 20_000  # entries of A
_SPARE_GROUPS = 30


@dataclass(frozen=True)
class SparseSolution(Solution):
    """Where the descent stopped. `history` has the cost at the start and after each iteration."""

    history: list[float]
    stationarity: float


def lasso_start(noise: Perturbation, penalty: Penalty) -> Array:
    """Return the Lasso solution, which is the paper's start."""
    zero = noise.zero()
    model = noise.correct(zero).quadratic(frozen=True)
    least = _LEAST_START * penalty.largest_lam(model.pull)
    return (penalty.at(least) if 0 < penalty.lam < least else penalty).step(model, zero)


def descend(
    noise: Perturbation,
    penalty: Penalty,
    start: Array | None = None,
    *,
    tol: float,
    max_iter: int,
    accelerate: bool = True,
) -> SparseSolution:
    """Descend until no group's smallest subgradient is above `tol`, as a cosine.

    It is divided by the root of the cost and of the group's curvature, so that no unit matters.
    """
    x = lasso_start(noise, penalty) if start is None else penalty.feasible(start)
    if accelerate and isinstance(noise, ColumnNoise) and noise.A.size > _WORTH_NARROWING:
        return _descend_on_few_columns(noise, penalty, x, tol, max_iter)
    return _descend(noise, penalty, x, tol, max_iter, accelerate)


def _descend_on_few_columns(
    noise: ColumnNoise, penalty: Penalty, x: Array, tol: float, max_iter: int
) -> SparseSolution:
    """Iterate on the groups that are in use or nearly so, and visit the rest only to check."""
    history: list[float] = []
    kept = np.zeros(len(penalty.weights), bool)
    while True:
        pull = noise.correct(x).pull
        shares = penalty.norms(pull) / np.maximum(penalty.weights, np.finfo(float).eps)
        is_wanted = (penalty.norms(x) > 0) | (penalty.imbalance(x, pull) > 0)
        if history and not (is_wanted & ~kept).any():
            break
        kept |= is_wanted
        kept[np.argsort(-shares)[:_SPARE_GROUPS]] = True
        rows = kept[penalty.labels]
        labels = (np.cumsum(kept) - 1)[penalty.labels[rows]]
        narrow = replace(penalty, labels=labels, weights=penalty.weights[kept])
        steps = max_iter - max(len(history) - 1, 0)
        part = _descend(noise.columns(rows), narrow, x[rows], tol, steps, True)
        x = np.zeros_like(x)
        x[rows], history = part.point, history + part.history[bool(history) :]
        if not part.converged:
            break
    return replace(part, point=x, history=history, iterations=len(history) - 1)


def _descend(
    noise: Perturbation, penalty: Penalty, x: Array, tol: float, max_iter: int, accelerate: bool
) -> SparseSolution:
    search = _LineSearch(noise, penalty, x)
    history, stiffness = [search.cost], 1.0

    def stop(converged: bool, message: str) -> SparseSolution:
        steps = len(history) - 1
        return SparseSolution(x, history[-1], converged, message, steps, history, stationarity)

    while True:
        x, correction = search.x, search.correction
        model = correction.quadratic(frozen=False)
        curvatures = penalty.norms(model.norms[:, None])
        slope = float((penalty.imbalance(x, model.pull) / curvatures).max())
        residual_error = 100 * EPS * float(curvatures @ penalty.norms(x))
        stationarity = max(slope - residual_error, 0) / np.sqrt(search.cost) if search.cost else 0.0
        if stationarity <= tol:
            return stop(True, "converged: x is stationary")
        if len(history) > max_iter:
            return stop(False, "stopped at max_iter before x was stationary")
        if not accelerate:
            model = correction.quadratic(frozen=True)
        share = search.backtrack(penalty.step(model.stiffened(stiffness), x), model.pull)
        if not share:
            rounding = 100 * EPS * search.cost + residual_error * np.sqrt(correction.misfit)
            if slope**2 <= 100 * rounding:
                return stop(True, "converged: the cost is at its minimum to rounding error")
            return stop(False, "stalled: no step lowers the cost, though it is not flat")
        stiffness = max(1.0, stiffness / 2) if share == 1 else stiffness / share
        if accelerate and share == 1:
            search.extrapolate(x, model.norms[:, None])
        history.append(search.cost)


class _LineSearch:
    """The best point so far, and the ways of looking for a better one."""

    def __init__(self, noise: Perturbation, penalty: Penalty, x: Array) -> None:
        self.noise, self.penalty = noise, penalty
        self.x, self.correction = x, noise.correct(x)
        self.cost = self.correction.misfit + penalty.value(x)
        self._steps: list[tuple[Array, Array]] = []  # where recent steps ended, and the steps

    def accept(self, x: Array, gain: float = 0.0) -> bool:
        """Move to x if that lowers the cost by more than `gain`."""
        try:
            correction = self.noise.correct(x)
        except LinAlgError:
            return False
        cost = correction.misfit + self.penalty.value(x)
        if not cost < self.cost - gain:
            return False
        self.x, self.correction, self.cost = x, correction, cost
        return True

    def backtrack(self, target: Array, pull: Array) -> float:
        """Move towards `target` by Armijo's rule, and return the share of the way, or 0."""
        x, value = self.x, self.penalty.value
        promise = max(2 * np.vdot(pull, target - x).real + value(x) - value(target), 0)
        for share in 0.5 ** np.arange(_HALVINGS):
            if self.accept((1 - share) * x + share * target, 0.05 * share * promise):
                return float(share)
            if share * promise < EPS * self.cost:
                break
        return 0.0

    def extrapolate(self, previous: Array, units: Array) -> None:
        """Try Anderson's mixing (1965) of the steps on this support, or else a longer step."""
        x, step = self.x, self.x - previous
        if not np.array_equal(x.any(axis=1), previous.any(axis=1)):
            self._steps = []
            return
        self._steps = [*self._steps[-_MEMORY:], (x, step)]
        if len(self._steps) < 2:
            return
        ends, steps = (np.array(part) for part in zip(*self._steps, strict=True))
        scaled = np.ascontiguousarray(steps * units).reshape(len(steps), -1).view(float)
        mix = np.linalg.lstsq(np.diff(scaled, axis=0).T, scaled[-1], rcond=1e-10)[0]
        if self.accept(self._clipped(x, x - np.tensordot(mix, np.diff(ends, axis=0), 1))):
            return
        # Mixing seeks a fixed point, which lies behind us where the cost is concave.
        for length in 2.0 ** np.arange(_HALVINGS):
            if not self.accept(self._clipped(x, x + length * step)):
                break

    def _clipped(self, x: Array, moved: Array) -> Array:
        """Return `moved` without the groups that passed through 0 on the way from x."""
        labels = self.penalty.labels
        along = np.bincount(labels, (x.conj() * moved).real.sum(axis=1))
        return self.penalty.feasible(moved * (along > 0)[labels, None])
