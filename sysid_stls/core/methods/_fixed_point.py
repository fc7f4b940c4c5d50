"""The loop shared by the methods that map one kernel to the next without a line search.

Nothing makes such a map descend, so the loop watches for divergence, cycles and stalls.
"""

from collections import deque
from collections.abc import Callable

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls._errors import spell
from sysid_stls.core.kernel._cost import KernelCost, KernelEvaluation
from sysid_stls.core.methods._stationarity import is_stationary
from sysid_stls.optimize._levenberg_marquardt import Solution

Step = Callable[[KernelEvaluation], Array]

_LONGEST_CYCLE = 32
# Steps below this angle that have stopped shrinking are rounding noise.
_NOISE_ANGLE = 1e-7
_PATIENCE = 4
_SUBOPTIMAL = "converged to a fixed point, which is suboptimal by design: it is not the minimum"


def iterate(
    step: Step, objective: KernelCost, start: Array, *, tol: float, max_iter: int, optimal: bool
) -> tuple[Solution, KernelEvaluation]:
    """Apply `step` until the kernel turns by less than `tol`. A failure returns the best point."""
    current = best = objective.evaluate(start)
    ceiling = current.cost * (1 + 1e-6) + 100 * current.error
    visited = deque([start], _LONGEST_CYCLE)
    smallest, idle, iterations = np.inf, 0, 0

    def stop(at: KernelEvaluation, message: str) -> tuple[Solution, KernelEvaluation]:
        converged = message.startswith("converged")
        return Solution(at.point, at.cost, converged, message, iterations), at

    def at_stationary_point() -> tuple[Solution, KernelEvaluation]:
        if current.cost > ceiling:
            return stop(best, "climbed to a stationary point whose cost is above the start's")
        return stop(current, "converged: the cost is stationary")

    while current.cost > current.error:
        if iterations >= max_iter:
            if optimal and is_stationary(current, tol):
                return at_stationary_point()
            return stop(best, f"stopped at {spell('max_iter', max_iter)} before it had settled")
        try:
            current = _advance(step, current)
        except LinAlgError:
            if optimal and is_stationary(current, tol):
                return at_stationary_point()
            return stop(best, "diverged, or met a singular matrix: its next step is not defined")
        iterations += 1
        best = min(best, current, key=lambda evaluation: evaluation.cost)
        turn, *returns = (_angle(objective, current.point, old) for old in reversed(visited))
        visited.append(current.point)
        smallest, idle = (turn, 0) if turn < smallest else (smallest, idle + 1)
        at_noise = turn == 0 or (turn < _NOISE_ANGLE and idle >= _PATIENCE)
        if turn <= tol or at_noise:
            if not optimal:
                return stop(current, _SUBOPTIMAL)
            if is_stationary(current, tol):
                return at_stationary_point()
            if at_noise:
                return stop(best, "stalled at a point where the cost is not stationary")
        elif turn >= _NOISE_ANGLE and min(returns, default=np.inf) < 1e-6 * turn:
            period = 2 + np.flatnonzero(np.array(returns) < 1e-6 * turn)[0]
            return stop(best, f"cycles between {period} points")
    return stop(current, "converged: the data fit to rounding error")


def _advance(step: Step, current: KernelEvaluation) -> KernelEvaluation:
    objective = current.objective
    with np.errstate(all="ignore"):
        kernel = step(current).reshape(current.point.shape)
    if not np.isfinite(kernel).all() or not kernel.any():
        raise LinAlgError("the step overflows")
    return objective.evaluate(objective.normalise(kernel))


def _angle(objective: KernelCost, first: Array, second: Array) -> float:
    """Return the sine of the angle between normalised kernels, whatever their sign or phase."""
    first, second = first * objective.column_norms, second * objective.column_norms
    return float(np.linalg.norm(first - second @ (second.conj().T @ first)))
