"""Minimising the prediction error, over the model and the innovations' covariance in turn."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls.core.prediction._cost import PredictionCost, PredictionEvaluation
from sysid_stls.core.prediction._noise import Arma, Disturbed
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.optimize._levenberg_marquardt import Solution, levenberg_marquardt

# Stop when a step promises less than this, in noise variances. That leaves every parameter within
# 3 % of a standard error, or is enough to compare two models.
_NEGLIGIBLE, _NEGLIGIBLE_IF_COARSE = 0.001, 0.3
_FLAT, _FLAT_IF_COARSE = (8, 0.2), (3, 1.0)  # so many steps that gain fewer variances than this
_ITERATIONS, _COARSE_ITERATIONS, _FIRST_ITERATIONS = 200, 20, 4
_WEIGHTINGS = 4  # the covariance converges at least as fast as the model does
_SINGULAR = 1e-10  # of the largest variance, so that a noise-free output keeps a finite weight
NOISE_FREE = 1e-16  # a scaled variance below which steps from JᵀJ have no digits left


@dataclass(frozen=True)
class PredictionFit:
    """A minimum of the prediction error."""

    solution: Solution
    evaluation: PredictionEvaluation

    @property
    def criterion(self) -> PredictionCost:
        return self.evaluation.objective

    @property
    def model(self) -> Disturbed:
        return cast(Disturbed, self.evaluation.point)

    @property
    def deviance(self) -> float:
        """Minus twice the log-likelihood, but for a constant. Differences are χ²."""
        return deviance(self.evaluation)

    @cached_property
    def bic(self) -> float:
        """The Bayesian information criterion. An initial state costs what Akaike's asks.

        In a loop the noise drives the plant too, so its slow modes could absorb noise as the
        predictor's would. They pay the same determinant, as far as the record can resolve them.
        """
        evaluation, model, samples = self.evaluation, self.evaluation.point, self.criterion.samples
        parameters, determinant = len(evaluation.coordinates.matrices), 0.0
        if isinstance(model, Disturbed) and isinstance(model.noise, Arma):
            in_loop, structure = self.criterion.in_loop, self.criterion.structure
            # A walk saves the offset. In a loop its root was fitted, before it was put at 1.
            parameters += sum(model.noise.walks) * (1 if in_loop else -int(structure.offset))
            if in_loop and not structure.from_rest:
                distances = np.abs(1 - np.outer(model.plant.poles, model.plant.poles))
                determinant = -np.log(distances + 1 / samples).sum()
        parameters += sum(fit.nuisances - model.order for fit in evaluation.fits)
        states = sum(model.order - fit.known for fit in evaluation.fits)
        return float(self.deviance + determinant + np.log(samples) * parameters + 2 * states)

    @property
    def covariance(self) -> Array:
        """The innovations' covariance."""
        colouring = np.linalg.inv(self.criterion.whitening)
        return variance(self.evaluation) * colouring @ colouring.T


def deviance(evaluation: PredictionEvaluation) -> float:
    mean_square = max(evaluation.cost / evaluation.equations, NOISE_FREE)
    return float(evaluation.objective.present.sum() * np.log(mean_square))


def variance(evaluation: PredictionEvaluation) -> float:
    """Return the whitened innovations' variance, allowing for all that was fitted."""
    unknowns = len(evaluation.coordinates.matrices)
    unknowns += sum(fit.nuisances - fit.known for fit in evaluation.fits)
    return evaluation.squares / max(evaluation.equations - unknowns, 1)


def minimise(
    criterion: PredictionCost, start: StateSpace, *, coarse: bool = False, iterations: int = 0
) -> PredictionFit:
    """Converge from a start. If `coarse`, the cost is wanted only to compare models."""
    equations = max(int(criterion.present.sum()), 1)
    negligible = _NEGLIGIBLE_IF_COARSE if coarse else _NEGLIGIBLE
    steps, variances = _FLAT_IF_COARSE if coarse else _FLAT
    most, spent = iterations or (_COARSE_ITERATIONS if coarse else _ITERATIONS), 0
    several = len(criterion.whitening) > 1
    if several:
        criterion = reweighted(criterion.evaluate(start))[0]
    for _ in range(1 if iterations else _WEIGHTINGS):
        solution, found = levenberg_marquardt(
            criterion,
            start,
            tol=np.sqrt(negligible / equations),
            max_iter=most,
            flat=(steps, variances / equations),
        )
        evaluation, spent = cast(PredictionEvaluation, found), spent + solution.iterations
        if not several:
            break
        (criterion, gain), start = reweighted(evaluation), solution.point
        evaluation = criterion.evaluate(start)
        if gain < 10 * negligible:
            break
    converged = solution.converged or evaluation.cost < NOISE_FREE * equations
    solution = replace(solution, cost=evaluation.cost, converged=converged, iterations=spent)
    return PredictionFit(solution, evaluation)


def reweighted(evaluation: PredictionEvaluation) -> tuple[PredictionCost, float]:
    """Return the criterion that whitens these innovations, and the deviance that it gains."""
    criterion, residuals = evaluation.objective, np.nan_to_num(np.vstack(evaluation.residuals))
    counts = np.maximum(criterion.present, 1)
    rows = residuals / np.sqrt(counts) @ np.linalg.inv(criterion.whitening).T
    covariance = rows.T @ rows
    floor = max(_SINGULAR * covariance.diagonal().max(), NOISE_FREE)
    whitening = np.linalg.inv(np.linalg.cholesky(covariance + floor * np.eye(len(counts))))
    size = np.exp(np.average(np.log(whitening.diagonal()), weights=counts))
    gain = counts.sum() * np.log(max(evaluation.squares / counts.sum(), NOISE_FREE) * size**2)
    return replace(criterion, whitening=whitening / size), float(gain)


def best_of(criterion: PredictionCost, starts: Iterable[StateSpace], tried: int) -> PredictionFit:
    """Give the `tried` best starts a few steps each, and converge coarsely from the best."""
    scored, fits = [], []
    for start in starts:
        with suppress(LinAlgError):
            evaluation = criterion.evaluate(start)
            scored.append((deviance(evaluation) - reweighted(evaluation)[1], start))
    for _, start in sorted(scored, key=lambda pair: pair[0])[:tried]:
        with suppress(LinAlgError):
            fits.append(minimise(criterion, start, coarse=True, iterations=_FIRST_ITERATIONS))
    if not fits:
        raise LinAlgError("no start has a finite prediction error")
    best = min(fits, key=lambda fit: fit.deviance)
    is_done = best.solution.converged and len(criterion.whitening) == 1
    return best if is_done else minimise(best.criterion, best.model, coarse=True)
