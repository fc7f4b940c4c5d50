"""Algorithm 1 of Markovsky et al. (2006), with Levenberg-Marquardt as its safeguard.

The paper solves G(X) X⁺ = h(X). As h(X) = G(X) X − f0′(X) / 2, that is the step
−G⁻¹ f0′ / 2, in which form rounding errors in G do not move the limit.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls._errors import spell
from sysid_stls.optimize._levenberg_marquardt import Solution, levenberg_marquardt
from sysid_stls.regression._cost import Evaluated, evaluate_moments, evaluate_rows
from sysid_stls.regression._problem import RegressionProblem, orthonormal

METHODS = ("fixed-point", "lm")
_SETTLING_STEPS = 3
_SLOWEST_RATE = 0.25


class RowCost:
    """The cost of independent rows. It keeps its last evaluation, where the next stage starts."""

    def __init__(self, problem: RegressionProblem) -> None:
        self._problem = problem
        is_plain = problem.width == 1 and not np.iscomplexobj(problem.data)
        self._evaluate = evaluate_moments if is_plain else evaluate_rows
        self._last: Evaluated | None = None

    def evaluate(self, point: Array) -> Evaluated:
        if self._last is None or self._last.point is not point:
            self._last = self._evaluate(self._problem, point)
        return self._last


@dataclass(frozen=True)
class LocalSolver:
    """The caller's choice of how to go from a start to a minimum."""

    method: str = "fixed-point"
    tol: float = 1e-10
    max_iter: int = 500

    def run(self, problem: RegressionProblem, start: Array) -> tuple[Solution, Evaluated]:
        """Descend from `start`, or raise ``LinAlgError`` if the cost is not defined there."""
        objective = RowCost(problem)
        current, steps = objective.evaluate(start), 0
        if not problem.unknowns:
            return Solution(start, current.cost, True, "the exact rows determine X", 0), current
        if self.method == "fixed-point":
            current, steps = self._iterate(objective, current)
        # Only the optimiser's test of the gradient declares convergence.
        solution, _ = levenberg_marquardt(
            objective, current.point, tol=self.tol, max_iter=self.max_iter - steps
        )
        left, allowed = (spell("max_iter", n) for n in (self.max_iter - steps, self.max_iter))
        message = solution.message.replace(left, allowed)
        if self.method == "fixed-point" and solution.iterations:
            message += f"; Levenberg-Marquardt took {solution.iterations} of the steps"
        solution = replace(solution, iterations=steps + solution.iterations, message=message)
        return solution, objective.evaluate(solution.point)

    def _iterate(self, objective: RowCost, current: Evaluated) -> tuple[Evaluated, int]:
        """Take the paper's steps for as long as they descend, and shrink quickly."""
        problem, last_promise = current.problem, np.inf
        basis = problem.steps_in_x
        for steps in range(self.max_iter):
            gradient = current.gradient(basis)
            try:
                step = np.linalg.solve(current.fixed_point_matrix(), -gradient)
                promise = -float(np.vdot(gradient, step).real)
                is_slow = steps >= _SETTLING_STEPS and promise > _SLOWEST_RATE * last_promise
                if is_slow or not self.tol**2 * current.cost < promise < np.inf:
                    return current, steps
                moved = current.point + basis @ step.reshape(-1, problem.width)
                if not moved.any():  # a kernel with no part in B has no X to step from
                    return current, steps
                trial = objective.evaluate(orthonormal(moved))
            except LinAlgError:
                return current, steps
            if trial.cost > current.cost and trial.cost > current.cost + current.error:
                return current, steps
            current, last_promise = trial, promise
        return current, self.max_iter
