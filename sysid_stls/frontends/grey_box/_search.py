"""Finding a grey box's parameters from a rough start.

Steps multiply the parameters, so their orders of magnitude do not matter, and none passes through
0, where a mass or a resistance would make the equations singular. Only a parameter that the fit
pushes towards 0 is then allowed to reach a bound there, or to change its sign.

Unless the first descent leaves white noise, more starts are drawn around the user's.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls._errors import InputError
from sysid_stls.core._parametric import ParameterSpace
from sysid_stls.core.continuous._cost import Paths, SimulationCost
from sysid_stls.core.continuous._fitting import SimulationFit, minimise
from sysid_stls.core.continuous._problem import SimulationProblem
from sysid_stls.frontends.grey_box._equations import Equations

REACH = 1e8  # times the start, or over it: beyond that a parameter is as good as infinite, or 0
_SPREAD, _WIDE_SPREAD = 8, 300  # the largest factors between the user's start and another
_DRAWS_PER_PARAMETER, _MOST_DRAWS = 25, 200
_DESCENTS, _AGREEING = 12, 3
_SAME_MINIMUM = 1.01  # in cost
_POOR = 0.05  # of the outputs' energy; many descents may share a minimum that leaves more
_ITERATIONS = 60
_NOTICEABLE = 0.1  # of the outputs: what a unit step in a parameter that starts at 0 should change


@dataclass
class ParameterSearch:
    """A `ModelSearch` for a grey box."""

    equations: Equations

    def __call__(self, problem: SimulationProblem, near: SimulationFit | None) -> SimulationFit:
        objective = SimulationCost(problem, self.equations, self._space(problem), is_precise=True)
        fits = [] if near is None else [near.refitted(problem)]
        if not (fits and fits[0].leaves_noise):
            with suppress(LinAlgError):
                fits.append(_descend(objective, self.equations.start))
        for spread in _SPREAD, _WIDE_SPREAD:
            starts = self._starts(replace(objective, build=_tentative(self.equations)), spread)
            while not _is_settled(fits) and (start := next(starts, None)) is not None:
                with suppress(LinAlgError, InputError):  # the user did not ask for this start
                    fits.append(_descend(objective, start))
            if any(fit.cost < _POOR * problem.energy and not is_aliased(fit) for fit in fits):
                break
        if not fits:
            raise LinAlgError("its simulation overflows")
        # Of equal minima the first is kept, since it is likeliest to be the one that was meant.
        least = min(fits, key=lambda fit: fit.cost)
        fits.sort(key=is_aliased)
        return self._past_zero(next(f for f in fits if f.cost < least.cost + 2 * least.variance))

    def _space(self, problem: SimulationProblem) -> ParameterSpace:
        start, equations = self.equations.start, self.equations
        scale = np.array([0 if x else self._scale(problem, k) for k, x in enumerate(start)], float)
        near, far = start / REACH, start * REACH
        lower = np.where(start, np.maximum(np.minimum(near, far), equations.lower), equations.lower)
        upper = np.where(start, np.minimum(np.maximum(near, far), equations.upper), equations.upper)
        return ParameterSpace(scale, lower, upper)

    def _scale(self, problem: SimulationProblem, index: int) -> float:
        """Return the least change that shows in the outputs, for a parameter that starts at 0."""
        equations, point = self.equations, self.equations.start
        objective = SimulationCost(problem, _tentative(equations), ParameterSpace(0 * point))
        lower, upper = equations.lower[index], equations.upper[index]
        room = upper if upper >= -lower else lower
        with suppress(LinAlgError):
            base = objective.evaluate(point).misfit
            for size in np.minimum(10.0 ** np.arange(-12, 13), abs(room)):
                point[index] = np.copysign(size, room)
                change = objective.evaluate(point).misfit - base
                if change @ change > _NOTICEABLE**2 * min(problem.energy, float(base @ base)):
                    return float(size)
        return float(min(1.0, abs(room)))

    def _starts(self, objective: SimulationCost, spread: float) -> Iterator[Array]:
        """Yield the best of many points around the user's start, drawn by a Latin hypercube."""
        size, rng = len(self.equations.free), np.random.default_rng(0)
        draws = min(_DRAWS_PER_PARAMETER * size, _MOST_DRAWS)
        levels = np.tile(np.linspace(-1, 1, draws) * np.log(spread), (size, 1))
        scored = []
        for step in rng.permuted(levels, axis=1).T:
            with suppress(LinAlgError):
                point = objective.space.moved(self.equations.start, step)
                scored.append((objective.evaluate(point).cost, point))
        yield from (point for _, point in sorted(scored, key=lambda pair: pair[0])[:_DESCENTS])

    def _past_zero(self, fit: SimulationFit) -> SimulationFit:
        """Give linear steps to the parameters that could be 0 for all that the data show."""
        equations, space = self.equations, fit.objective.space
        start, may_vanish = equations.start, np.zeros(len(fit.point), bool)
        for index in np.flatnonzero(space.scale == 0):
            point = fit.point.copy()
            point[index] = start[index] / REACH
            with suppress(LinAlgError, InputError):
                may_vanish[index] = fit.at(point).cost < fit.cost + fit.variance
        if not may_vanish.any():
            return fit
        scale = np.where(may_vanish, np.abs(start), space.scale)
        # A bound at 0 is only approached, since the function may divide by the parameter.
        lower = np.where(may_vanish & (equations.lower < 0), equations.lower, space.lower)
        upper = np.where(may_vanish & (equations.upper > 0), equations.upper, space.upper)
        with suppress(LinAlgError, InputError):
            wider = replace(fit.objective, space=ParameterSpace(scale, lower, upper))
            return _descend(wider, fit.point)
        return fit


def is_aliased(fit: SimulationFit) -> bool:
    """Whether a mode lies above half the rate of even samples, where a slower one fits alike."""
    data, poles = fit.problem.data, fit.evaluation.paths[0].system.poles
    return data.time is None and bool(poles.imag.max() * (data.dt or 1) > np.pi)


def _descend(objective: SimulationCost, start: Array) -> SimulationFit:
    return minimise(objective, start, coarse=True, max_iter=_ITERATIONS)


def _tentative(equations: Equations) -> Callable[[Array], Paths]:
    """Return the equations for points that the user did not ask for, where they may fail."""

    def build(point: Array) -> Paths:
        try:
            return equations(point)
        except InputError as error:
            raise LinAlgError(str(error)) from None

    return build


def _is_settled(fits: list[SimulationFit]) -> bool:
    """Whether only noise is left, or several descents agree on a fair fit."""
    if not (fits := [fit for fit in fits if not (len(fit.point) and is_aliased(fit))]):
        return False
    best = min(fits, key=lambda fit: fit.cost)
    agreeing = sum(fit.cost < _SAME_MINIMUM * best.cost for fit in fits)
    is_fair = best.cost < _POOR * best.problem.energy
    return not len(best.point) or best.leaves_noise or (is_fair and agreeing >= _AGREEING)
