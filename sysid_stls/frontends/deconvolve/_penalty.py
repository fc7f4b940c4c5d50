"""Choosing the penalty's weight λ that makes y most likely.

An unknown noise variance is replaced by its best value, cost / (m - k), which gives Wahba's
generalised maximum likelihood (1985). Each trial is a factorisation. Where those are slow, the
search runs on the `StationaryModel`, and the exact problem checks its answer. The deviance is flat
at a fixed point of MacKay's step (Neural Computation 4, 1992):

    λ ← σ² (effective unknowns - k) / ‖Δᵏu‖², with σ² = misfit / spare equations.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.linalg import LinAlgError
from scipy.optimize import brentq, minimize_scalar

from sysid_stls.frontends.deconvolve._convolution import Convolution, Inversion
from sysid_stls.frontends.deconvolve._stationary import StationaryModel
from sysid_stls.stats._levels import chi_square

_DECADES = np.arange(-13, 10, 1.5)  # of λ over the problem's unit
# Twice the log likelihood ratio at which one parameter is significant.
_LIKELY, _CERTAIN = chi_square(1, 0.05), chi_square(1)
_REFUSED = 1e100
# Inputs times taps squared, up to which the whole search takes well under a second.
_SMALL = 1e8
# Below this many taps, a factorisation takes no longer than the FFTs do.
_FEW_TAPS = 32
# In decades. The error of u is flat at the best λ, so a quarter more or less changes it by 1 %.
_CLOSE_ENOUGH = 0.1
_NEARBY = 1.5
_MOST_STEPS = 4
# With fewer spare equations, the misfit says nothing about the noise.
LEAST_SPARE = 0.5


@dataclass(frozen=True)
class PenaltyChoice:
    """A weight λ, and what the search learnt."""

    weight: float
    sees_noise: bool = True  # the data tell their noise from the input
    inversion: Inversion | None = None  # for this weight, if the search has made it


class _Deviance:
    """The deviance as a function of the decade of λ."""

    def __init__(self, problem: Convolution, *, exact: bool, noise_is_known: bool) -> None:
        self.problem, self.noise_is_known = problem, noise_is_known
        self.stationary = None if exact else StationaryModel.of(problem)
        self.equations = problem.equations - problem.differences
        if self.stationary:
            self.equations = self.stationary.equations
        self.parts: Callable[[float], tuple[float, float]] = cache(self._parts)

    def weight(self, decade: float) -> float:
        return float(self.problem.unit * 10**decade)

    def _parts(self, decade: float) -> tuple[float, float]:
        try:
            if self.stationary:
                return self.stationary.evaluate(self.weight(decade))
            inversion = self.problem.solve(self.weight(decade))
            return inversion.cost, inversion.complexity
        except LinAlgError:
            return 1.0, _REFUSED

    def __call__(self, decade: float) -> float:
        cost, complexity = self.parts(decade)
        cost = max(cost, np.finfo(float).tiny)
        return complexity + (cost if self.noise_is_known else self.equations * np.log(cost))

    def step(self, inversion: Inversion, spare: float) -> tuple[float, bool]:
        """Return the fixed-point step in decades, and whether it is too small to matter."""
        tiny = np.sqrt(np.finfo(float).tiny)
        spare, used = max(spare, tiny), max(self.equations - spare, tiny)
        variance = 1 if self.noise_is_known else max(inversion.misfit, tiny) / spare
        step = float(np.log10(variance * used / max(inversion.cost - inversion.misfit, tiny)))
        # Each of the two variances is a mean of squares, and no more certain than that.
        stderr = np.sqrt(2 / used + 2 / spare * (not self.noise_is_known)) / np.log(10)
        return step, abs(step) < np.clip(2 * stderr, _CLOSE_ENOUGH, _NEARBY / 3)

    def minimum(self, low: float, high: float, tolerance: float = 0.02) -> float:
        bounds = np.clip([low, high], _DECADES[0], _DECADES[-1])
        return float(minimize_scalar(self, bounds=bounds, options={"xatol": tolerance}).x)

    def scan(self, tolerance: float = 0.02) -> float:
        stride = 2 if self.stationary else 1  # whose answer is only a guess
        best = min(_DECADES[::stride], key=self)
        return self.minimum(best - stride * _NEARBY, best + stride * _NEARBY, tolerance)


def rough_penalty(problem: Convolution) -> tuple[float, float]:
    """Return about the likeliest λ and noise variance, for a problem with unknown edges."""
    likelihood = _Deviance(problem, exact=_is_small(problem), noise_is_known=False)
    decade = likelihood.scan(_CLOSE_ENOUGH)
    return likelihood.weight(decade), likelihood.parts(decade)[0] / likelihood.equations


def most_likely_penalty(problem: Convolution, *, noise_is_known: bool) -> PenaltyChoice:
    """Return λ, and whether the data tell their noise from the input at all."""
    exact = _Deviance(problem, exact=True, noise_is_known=noise_is_known)
    if not _is_small(problem):
        rough = _Deviance(problem, exact=False, noise_is_known=noise_is_known)
        with suppress(LinAlgError):
            if (penalty := _checked_guess(rough, exact)) is not None:
                return penalty
    return _judged(exact, exact.scan())


def _is_small(problem: Convolution) -> bool:
    return problem.unknowns * max(len(problem.taps), _FEW_TAPS) ** 2 <= _SMALL


def _judged(likelihood: _Deviance, decade: float) -> PenaltyChoice:
    """Allow for data that show no noise, or no input."""
    problem, least = likelihood.problem, likelihood(decade)
    weakest, strongest = likelihood(_DECADES[0]), likelihood(_DECADES[-1])
    has_spare_outputs = problem.equations > problem.unknowns
    if not (likelihood.noise_is_known or has_spare_outputs or weakest > least + _CERTAIN):
        return PenaltyChoice(likelihood.weight(_DECADES[0]), sees_noise=False)
    if strongest <= (limit := least + _LIKELY) < weakest:
        # No input shows. The likeliest λ would claim that there is none, with tiny error bars.
        decade = brentq(lambda decade: likelihood(decade) - limit, _DECADES[0], decade, xtol=0.02)
    return PenaltyChoice(likelihood.weight(decade))


def _checked_guess(rough: _Deviance, exact: _Deviance) -> PenaltyChoice | None:
    """Return the stationary model's λ, or the exact one near it, or else None."""
    decade, problem = rough.scan(), exact.problem
    guess = _judged(rough, decade)
    inversion = problem.solve(guess.weight)
    if guess.weight != rough.weight(decade):
        # Unless gaps or a resting edge tell otherwise, no noise shows, or no input.
        is_whole = rough.equations == exact.equations
        if is_whole and (guess.sees_noise or inversion.sampled_spare_equations() < LEAST_SPARE):
            return replace(guess, inversion=inversion)
        decade = np.log10(guess.weight / problem.unit)
    for _ in range(_MOST_STEPS):
        step, is_small = exact.step(inversion, inversion.sampled_spare_equations())
        if is_small:
            break
        decade = float(np.clip(decade + step, _DECADES[0], _DECADES[-1]))
        inversion = problem.solve(exact.weight(decade))
    step, is_small = exact.step(inversion, problem.equations - inversion.effective_unknowns)
    if is_small or (step < 0 and decade < _DECADES[1]):
        return PenaltyChoice(inversion.penalty, inversion=inversion)
    far = decade + np.sign(step) * _NEARBY
    found = exact.minimum(min(decade, far), max(decade, far), _CLOSE_ENOUGH)
    return PenaltyChoice(exact.weight(found)) if abs(found - far) > 2 * _CLOSE_ENOUGH else None
