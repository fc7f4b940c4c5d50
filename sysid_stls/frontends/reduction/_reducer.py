"""The best model of one order, or the lowest order that meets a tolerance.

The costs are derived in core/h2. The optimum for the whole response starts the fit over a horizon.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import InputError, spell
from sysid_stls.core.h2._cost import H2Cost
from sysid_stls.core.h2._horizon import HorizonCost, Panels, Samples, lifetimes
from sysid_stls.core.h2._pair import NormalPair
from sysid_stls.frontends.reduction._search import H2Search, defined, pair_of
from sysid_stls.linalg._gramians import to_discrete
from sysid_stls.lti._balancing import Balancing, continuous_pair
from sysid_stls.lti._schur import schur_form
from sysid_stls.lti._stability import is_stable
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.optimize._levenberg_marquardt import Solution, levenberg_marquardt
from sysid_stls.optimize._multistart import multistart

# The cost is then within about the square of this of its minimum.
_TOLERANCE = 1e-5
_HORIZON_ROUNDS = ((10, 8), (2, 20))
_BARRIER = 1e-3  # over the relative error, so that it adds about a millionth to the cost
_BARRIER_STAGES = 6
_EXACT_FIT = 1e-9
_NO_START = "stopped: no start has a defined cost"
_MOST_ENTRIES = 50_000_000


@dataclass(frozen=True)
class ReducedFit:
    """A reduced stable part, with its relative error and that of balanced truncation."""

    model: StateSpace
    error: float
    balanced_error: float
    converged: bool = True
    message: str = "converged: there is nothing to optimise"
    iterations: int = 0


class Reducer:
    """Reduces one balanced model, which should have no more inputs than outputs."""

    def __init__(self, balancing: Balancing, horizon: float | None, max_iter: int) -> None:
        self._balancing, self._horizon, self._max_iter = balancing, horizon, max_iter
        self._full = balancing.system

    def at_order(self, order: int) -> ReducedFit:
        """Return the best model found, which is the balanced truncation if none is better."""
        truncation = self._balancing.truncated(order)
        balanced_error = self._error(truncation)
        fit = ReducedFit(truncation, balanced_error, balanced_error)
        if not 0 < order < self._balancing.minimal_order:
            return fit
        fit = replace(fit, message="converged: balanced truncation is the best to rounding error")
        if (found := H2Search(self._balancing, order).best()) is None:
            return replace(fit, converged=False, message=_NO_START)
        solution, model = self._finished(H2Cost(self._balancing.continuous), found)
        fit = self._better(fit, solution, model)
        if self._horizon is None or self._outlasts(truncation, fit.model):
            return fit
        return self._within_horizon(fit, solution.point, truncation)

    def within(self, tol: float, fewest: int) -> ReducedFit:
        """Return the fit of the lowest order that meets `tol`, or else the minimal model."""
        balancing = self._balancing
        low, high = fewest, balancing.minimal_order
        # Balanced truncation is cheap, and gives an order that is enough.
        while low < high:
            middle = min((low + high) // 2, 2 * low + 1)
            is_enough = self._error(balancing.truncated(middle)) <= tol
            low, high = (low, middle) if is_enough else (middle + 1, high)
        best, low, stride = None, fewest, 1
        while low < high:
            middle = max((low + high) // 2, high - stride)
            if (fit := self.at_order(middle)).error <= tol:
                best, high, stride = fit, middle, 2 * stride
            else:
                low = middle + 1
        return best or self.at_order(high)

    def _finished(
        self, cost: H2Cost | HorizonCost, found: Solution, *, polish: bool = True
    ) -> tuple[Solution, StateSpace]:
        solution, evaluation = levenberg_marquardt(
            cost, found.point, tol=_TOLERANCE, max_iter=self._max_iter * polish
        )
        pair: NormalPair = solution.point
        A, B = to_discrete(pair.A, pair.B) if self._full.is_discrete else (pair.A, pair.B)
        model = replace(self._full, A=A, B=B, C=evaluation.C)  # type: ignore[attr-defined]
        return replace(solution, iterations=found.iterations + solution.iterations), model

    def _better(self, fit: ReducedFit, solution: Solution, model: StateSpace) -> ReducedFit:
        """Judge a model as it will be returned, and not by the optimiser's cost."""
        if not is_stable(model) or not (error := self._error(model)) < fit.error:
            return fit
        state = solution.converged, solution.message, solution.iterations
        return ReducedFit(model, error, fit.balanced_error, *state)

    def _within_horizon(
        self, fit: ReducedFit, optimum: NormalPair, truncation: StateSpace
    ) -> ReducedFit:
        assert self._horizon is not None
        grid = self._grid(fit.model, truncation)
        outputs, inputs = self._full.D.shape
        self._check_work(grid.size * inputs**2 * optimum.order * min(outputs, optimum.order))
        target = _response(grid, self._minimal)
        starts = [optimum, *defined([partial(pair_of, truncation)])]
        starts += defined(partial(self._early, optimum.order, rate) for rate in (1, 4))
        error, iterations = fit.error, 0
        # The barrier is lowered in stages, as the error that it is measured against falls.
        for _ in range(_BARRIER_STAGES):
            cost = HorizonCost(grid, target, _BARRIER * max(error, _EXACT_FIT))
            if not (solutions := multistart(cost, starts, _HORIZON_ROUNDS, tol=1e-3)):
                return replace(fit, converged=False, message=_NO_START)
            starts, iterations = [solutions[0].point], iterations + solutions[0].iterations
            previous, error = error, solutions[0].cost ** 0.5 / float(np.linalg.norm(target))
            if not _EXACT_FIT < error < previous / 3:
                break
        found = replace(solutions[0], iterations=iterations)
        fit = self._better(fit, *self._finished(cost, found, polish=error > _EXACT_FIT))
        if fit.error > _EXACT_FIT:
            return fit
        return replace(fit, converged=True, message="converged: the fit is exact to nine digits")

    def _early(self, order: int, rate: float) -> NormalPair:
        """Return the balanced truncation of a response that fades `rate` times over the horizon."""
        assert self._horizon is not None
        full, fading = self._full, rate / self._horizon
        A = full.A * np.exp(-fading) if full.is_discrete else full.A - fading * np.eye(full.order)
        return H2Search(self._balancing, order).start_from(
            Balancing(replace(full, A=A)).truncated(order)
        )

    @cached_property
    def _minimal(self) -> StateSpace:
        """The full model, with fewer states if that saves much work."""
        balancing = self._balancing
        if self._full.order <= max(100, 2 * balancing.minimal_order):
            return self._full
        return balancing.truncated(balancing.minimal_order)

    def _error(self, model: StateSpace) -> float:
        if self._horizon is None or self._outlasts(model):
            return self._balancing.h2_error(model)
        grid = self._grid(model)
        target = _response(grid, self._minimal)
        error = np.linalg.norm(target - _response(grid, model))
        return self._balancing.relative(float(error), float(np.linalg.norm(target)))

    def _poles(self, *models: StateSpace) -> Array:
        """Return the poles of these models and the full one, per sample if they are discrete."""
        parts = [schur_form(model)[0].poles for model in (self._minimal, *models)]
        poles = np.concatenate(parts).astype(complex)
        return np.log(np.maximum(np.abs(poles), 0.4)) + 0j if self._full.is_discrete else poles

    def _outlasts(self, *models: StateSpace) -> bool:
        """Whether the horizon is as good as infinite for these models and the full one."""
        return bool(lifetimes(self._poles(*models)).max(initial=0) <= self._horizon)

    def _grid(self, *models: StateSpace) -> Panels | Samples:
        assert self._horizon is not None
        grid: Panels | Samples = (
            Samples(int(self._horizon))
            if self._full.is_discrete
            else Panels.resolving(self._poles(*models), self._horizon)
        )
        states = self._minimal.order // (1 if self._full.is_discrete else 16)
        self._check_work(grid.size * self._full.D.shape[1] * max(len(self._full.D), states))
        return grid

    def _check_work(self, entries: int) -> None:
        if entries > _MOST_ENTRIES:
            raise InputError(
                f"{spell('horizon', self._horizon)} needs {entries:.2g} values of the response and "
                f"its derivatives, and the limit is {_MOST_ENTRIES:.2g}; shorten it, or leave it "
                "out to use the closed form of the whole response."
            )


def _response(grid: Panels | Samples, model: StateSpace) -> Array:
    if not model.order:
        return np.zeros((len(model.D), grid.size * model.D.shape[1]))
    return grid.responses(*continuous_pair(model), model.C)
