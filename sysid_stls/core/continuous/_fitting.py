"""Minimising the simulation cost, and weighing one minimum against another.

A model with more unknowns moves the residual along some direction d, and lowers the cost by
(dᵀe)² / dᵀd by chance alone. For noise e of covariance Σ, that is dᵀΣd / dᵀd times a χ². Slow
disturbances thus make a slow lag or a drift far less significant than white noise would.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core.continuous._cost import SimulationCost, SimulationEvaluation
from sysid_stls.core.continuous._problem import SimulationProblem
from sysid_stls.optimize._bounds import active_set_model
from sysid_stls.optimize._levenberg_marquardt import Solution, levenberg_marquardt
from sysid_stls.optimize._objective import Evaluation
from sysid_stls.stats._covariance import Covariance
from sysid_stls.stats._residuals import coloured_gram, noise_filter, passes_as_white
from sysid_stls.stats._slow_noise import slow_excess, slow_gram

# Stop when a step promises less than so many noise variances: enough to compare models by a χ²,
# or to be within a hundredth of a standard error of the minimum.
_COARSE, _FINE = 0.3, 1e-4
# Also stop when so many steps together gain less than so many variances.
_FLAT_IF_COARSE, _FLAT = (2, 0.5), (5, 0.01)
_ITERATIONS_IF_COARSE, _ITERATIONS = 25, 200
_NOISE_FREE = 1e-14  # of the outputs' energy: a smaller cost is the error of the differences
_NEAR_MINIMUM = 0.01  # of the cost, which a step from a kink may still promise


@dataclass(frozen=True, eq=False)
class SimulationFit:
    """A minimum of a `SimulationCost`."""

    solution: Solution
    evaluation: SimulationEvaluation

    @property
    def problem(self) -> SimulationProblem:
        return self.evaluation.problem

    @property
    def objective(self) -> SimulationCost:
        return self.evaluation.objective

    @property
    def point(self) -> Array:
        return self.evaluation.point

    @property
    def residuals(self) -> list[Array]:
        return self.evaluation.residuals

    @property
    def y_hat(self) -> list[Array]:
        """The model's outputs, with NaN for those that stem from unknown inputs."""
        outputs = self.evaluation.y_hat
        for y, time in zip(outputs, self.problem.data.stamps, strict=True):
            y[: self.problem.first(time)] = np.nan
        return outputs

    @property
    def cost(self) -> float:
        """The cost, but no less than what counts as exact."""
        return max(self.evaluation.cost, _NOISE_FREE * self.problem.energy, 1e-300)

    @property
    def is_exact(self) -> bool:
        return self.cost > self.evaluation.cost

    @property
    def variance(self) -> float:
        return self.cost / max(self.evaluation.spare, 1)

    @cached_property
    def leaves_noise(self) -> bool:
        """Whether the residuals show nothing that a better model could explain."""
        return self.is_exact or bool(passes_as_white(self.residuals).all())

    @cached_property
    def _whitening(self) -> Array:
        return noise_filter(self.residuals)

    def _coloured(self, columns: Array) -> Array | None:
        """Return columnsᵀ Σ columns for noise like the residuals, or None if that is white."""
        if self.is_exact or self._whitening.size == 1 or not columns.size:
            return None
        parts = self.evaluation.by_record(columns)
        return np.sum([coloured_gram([np.moveaxis(p, 2, 0)], self._whitening) for p in parts], 0)

    def _slow(self, columns: Array) -> Array | None:
        """Return what slow disturbances add to columnsᵀ Σ columns, or None if none shows."""
        if self.is_exact or not columns.size:
            return None
        evaluation, grams = self.evaluation, []
        bases = [fit.projection.basis for fit in evaluation.fits]
        own = [
            b.reshape(*fit.record.y.shape, b.shape[1])
            for b, fit in zip(bases, evaluation.fits, strict=True)
        ]
        sides = evaluation.by_record(evaluation.misfit), evaluation.by_record(columns), own
        for output in range(self.problem.data.outputs):
            grams.append(slow_gram(*([part[:, output] for part in side] for side in sides)))
        found = [gram for gram in grams if gram is not None]
        return np.sum(found, axis=0) / self.variance if found else None

    def evidence_against(self, other: "SimulationFit") -> float:
        """Return how much worse another fit of the same samples is, as a χ²."""
        if other.cost <= self.cost:
            return (other.cost - self.cost) / self.variance
        change = other.evaluation.misfit - self.evaluation.misfit
        power = self._coloured(change[:, None]) if change.any() else None
        inflation = 1.0 if power is None else max(power.item() / (change @ change), 1.0)
        return (other.cost - self.cost) / self.variance / inflation

    def at(self, point: Array) -> "SimulationFit":
        """Return the fit with other parameters, for a comparison."""
        return SimulationFit(self.solution, self.objective.evaluate(point))

    def refitted(self, problem: SimulationProblem, *, coarse: bool = True) -> "SimulationFit":
        """Descend from this minimum to that of another problem."""
        fit = minimise(replace(self.objective, problem=problem), self.point, coarse=coarse)
        iterations = self.solution.iterations + fit.solution.iterations
        return replace(fit, solution=replace(fit.solution, iterations=iterations))

    def covariance(self, point: Array | None = None) -> Covariance:
        """Return the covariance of a step, with the Jacobian taken here or at another point."""
        there = self.evaluation if point is None else self.evaluation.objective.evaluate(point)
        jacobian = there.jacobian(exact=True)
        unit = Covariance.classical(there.local_model(jacobian))
        columns, identity = jacobian @ unit.root, np.eye(unit.root.shape[1])
        meat = (
            replace(unit, root=identity)
            .sandwich(self.problem.observations, None, self._coloured(columns))
            .root
        )
        if (slow := self._slow(columns)) is not None:
            meat = np.c_[meat, slow_excess(meat, slow)]
        unit = replace(unit, root=unit.root @ meat)
        return replace(unit, root=np.sqrt(self.variance) * unit.root)


def minimise(
    objective: SimulationCost, start: Array, *, coarse: bool, max_iter: int | None = None
) -> SimulationFit:
    """Descend from one start. If `coarse`, the cost is wanted only for a comparison."""
    if not len(start):
        evaluation = objective.evaluate(start)
        return SimulationFit(
            Solution(start, evaluation.cost, True, "nothing to fit", 0), evaluation
        )
    observations = max(objective.problem.observations, 1)
    steps, variances = _FLAT_IF_COARSE if coarse else _FLAT
    solution, last = levenberg_marquardt(
        objective,
        start,
        tol=np.sqrt((_COARSE if coarse else _FINE) / observations),
        max_iter=max_iter or (_ITERATIONS_IF_COARSE if coarse else _ITERATIONS),
        flat=(steps, variances / observations),
    )
    fit = SimulationFit(solution, cast(SimulationEvaluation, last))
    return fit if coarse else replace(fit, solution=judged(solution, last, fit))


def judged(solution: Solution, last: Evaluation, fit: SimulationFit) -> Solution:
    """Accept a stalled fit that is exact, or at a kink, as where a dead time meets a stamp."""
    if solution.converged or not (fit.is_exact or solution.message.startswith("stalled")):
        return solution
    if not fit.is_exact:
        model = last.linearise(exact=True)
        assert model.bounds is not None
        share = active_set_model(model, model.bounds).best_decrease / last.cost
        if share > max(fit.variance / fit.cost, _NEAR_MINIMUM):
            return solution
    return replace(solution, converged=True, message="converged: no step lowers the cost")
