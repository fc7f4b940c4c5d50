"""The best model of one order, or the lowest order that meets a tolerance.

The costs are derived in core/h2. The optimum for the whole response starts the fit over a horizon
or a band.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._errors import InputError, count, spell, worded
from sysid_stls.core.h2._band import BandNodes, WithStaticGain
from sysid_stls.core.h2._cost import H2Cost
from sysid_stls.core.h2._horizon import HorizonCost, Nodes
from sysid_stls.core.h2._matched import MatchedCost
from sysid_stls.core.h2._pair import NormalPair
from sysid_stls.frontends.reduction._search import H2Search, defined, pair_of
from sysid_stls.frontends.reduction._windows import BandWindow, ErrorWindow, Start, TimeWindow
from sysid_stls.linalg._gramians import to_discrete
from sysid_stls.lti._balancing import Balancing, continuous_pair
from sysid_stls.lti._parts import EVERYWHERE, Band
from sysid_stls.lti._stability import is_stable
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.optimize._levenberg_marquardt import Solution, levenberg_marquardt
from sysid_stls.optimize._multistart import multistart
from sysid_stls.optimize._objective import Objective

# The cost is then within about the square of this of its minimum.
_TOLERANCE = 1e-5
_WINDOW_ROUNDS = ((10, 8), (2, 20))
_BARRIER = 1e-3  # over the relative error, so that it adds about a millionth to the cost
_BARRIER_STAGES = 6
# A pole outside the band creeps on for long; ten steps that gain 0.01 % in all are the end.
_FLAT = (10, 1e-4)
_GAIN_WEIGHT = 1e4  # leaves a gain error of 1e-8 of the misfit, which is then removed
_EXACT_FIT = 1e-9
_NO_START = "stopped: no start has a defined cost"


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

    def __init__(
        self,
        balancing: Balancing,
        horizon: float | None,
        max_iter: int,
        *,
        band: Band = EVERYWHERE,
        match_gain: bool = False,
    ) -> None:
        self._balancing, self._max_iter, self._full = balancing, max_iter, balancing.system
        self._window: ErrorWindow | None = None
        if horizon is not None:
            self._window = TimeWindow(balancing, horizon)
        elif band != EVERYWHERE:
            self._window = BandWindow(balancing, band)
        is_matched = match_gain and balancing.minimal_order > 0
        self._matched = MatchedCost(balancing.continuous) if is_matched else None

    @property
    def fewest(self) -> int:
        """The lowest order that the options allow."""
        return min(self._matched.fewest, self._balancing.minimal_order) if self._matched else 0

    def at_order(self, order: int) -> ReducedFit:
        """Return the best model found, which is the balanced truncation if none is better."""
        truncation = self._balancing.truncated(order)
        balanced_error = self._error(truncation)
        fit = ReducedFit(truncation, balanced_error, balanced_error)
        if order >= self._balancing.minimal_order or not (order or self._matched):
            return fit
        if order >= self.fewest:
            fit = self._optimised(fit, order)
        if order < self.fewest or fit.error == np.inf:
            needed = count(max(self.fewest, order + 1), "stable state")
            raise InputError(
                f"{spell('match_gain', True)} needs {needed} or more here, and the order leaves "
                f"{order}; raise it, or use "
                + worded("balanced_truncation", command_line="--method balanced")
                + ", which matches the gain by changing D."
            )
        return fit

    def _optimised(self, fit: ReducedFit, order: int) -> ReducedFit:
        truncation, others = fit.model, []
        fit = replace(fit, message="converged: balanced truncation is the best to rounding error")
        if self._matched:
            fit = replace(fit, error=np.inf)  # the truncation has another gain
            others.append(lambda: pair_of(self._balancing.truncated(order, match_gain=True)))
        cost: Objective = self._matched or H2Cost(self._balancing.continuous)
        if (found := H2Search(self._balancing, order, cost).best(*others)) is None:
            return replace(fit, converged=False, message=_NO_START)
        solution, model = self._finished(cost, found)
        fit = self._better(fit, solution, model)
        if self._window is None or self._window.holds_all(truncation, fit.model):
            return fit
        return self._within_window(self._window, fit, solution.point, truncation)

    def within(self, tol: float, fewest: int) -> ReducedFit:
        """Return the fit of the lowest order that meets `tol`, or else the minimal model."""
        balancing, at_order = self._balancing, cache(self.at_order)
        low = fewest = max(fewest, self.fewest)
        high = balancing.minimal_order
        # Balanced truncation is cheap, and gives an order that is enough. But it does not match
        # the gain, and may need far more states for a band.
        is_guide = not (self._matched or isinstance(self._window, BandWindow))
        while low < high:
            middle = min((low + high) // 2, 2 * low + 1)
            error = self._error(balancing.truncated(middle)) if is_guide else at_order(middle).error
            low, high = (low, middle) if error <= tol else (middle + 1, high)
        low, stride = fewest if is_guide else high, 1
        while low < high:
            middle = max((low + high) // 2, high - stride)
            if at_order(middle).error <= tol:
                high, stride = middle, 2 * stride
            else:
                low = middle + 1
        return at_order(high)

    def _finished(
        self, cost: Objective, found: Solution, *, polish: bool = True
    ) -> tuple[Solution, StateSpace]:
        flat = _FLAT if isinstance(self._window, BandWindow) else None
        solution, evaluation = levenberg_marquardt(
            cost, found.point, tol=_TOLERANCE, max_iter=self._max_iter * polish, flat=flat
        )
        if "noise" in solution.message:
            solution = replace(solution, message="converged: further steps gain less than 0.01 %")
        pair, C = solution.point, evaluation.C  # type: ignore[attr-defined]
        if self._matched:
            with suppress(LinAlgError):
                C = self._matched.corrected(pair.A, pair.B, C)[0]
        A, B = to_discrete(pair.A, pair.B) if self._full.is_discrete else (pair.A, pair.B)
        model = replace(self._full, A=A, B=B, C=C)
        return replace(solution, iterations=found.iterations + solution.iterations), model

    def _better(self, fit: ReducedFit, solution: Solution, model: StateSpace) -> ReducedFit:
        """Judge a model as it will be returned, and not by the optimiser's cost."""
        if not is_stable(model) or not (error := self._error(model)) < fit.error:
            return fit
        state = solution.converged, solution.message, solution.iterations
        return ReducedFit(model, error, fit.balanced_error, *state)

    def _within_window(
        self, window: ErrorWindow, fit: ReducedFit, optimum: NormalPair, truncation: StateSpace
    ) -> ReducedFit:
        grid = window.grid(fit.model, truncation)
        outputs, inputs = self._full.D.shape
        window.check_work(grid.size * inputs**2 * optimum.order * min(outputs, optimum.order))
        target = window.response(grid, window.minimal)
        norm = float(np.linalg.norm(target))
        nodes: Nodes = grid
        if self._matched:
            weight = _GAIN_WEIGHT * norm / self._balancing.singular_values[0]
            zero = BandNodes(np.zeros(1), np.array([weight]))
            gain = zero.responses(*continuous_pair(self._full), self._full.C)
            nodes, target = WithStaticGain(grid, zero), np.hstack([gain, target])
        error, iterations = min(fit.error, 1.0), 0
        cost = HorizonCost(nodes, target, _BARRIER * max(error, _EXACT_FIT))
        makers: list[Start] = [
            partial(pair_of, truncation),
            *window.starts(cost, grid, optimum.order),
        ]
        starts = [optimum, *defined(makers)]
        # The barrier is lowered in stages, as the error that it is measured against falls.
        for _ in range(_BARRIER_STAGES):
            cost = replace(cost, barrier=_BARRIER * max(error, _EXACT_FIT))
            if not (solutions := multistart(cost, starts, _WINDOW_ROUNDS, tol=1e-3)):
                return replace(fit, converged=False, message=_NO_START)
            starts, iterations = [solutions[0].point], iterations + solutions[0].iterations
            previous, error = error, solutions[0].cost ** 0.5 / norm
            if not _EXACT_FIT < error < previous / 3:
                break
        found = replace(solutions[0], iterations=iterations)
        fit = self._better(fit, *self._finished(cost, found, polish=error > _EXACT_FIT))
        if fit.error > _EXACT_FIT:
            return fit
        return replace(fit, converged=True, message="converged: the fit is exact to nine digits")

    def _error(self, model: StateSpace) -> float:
        return self._window.error(model) if self._window else self._balancing.h2_error(model)
