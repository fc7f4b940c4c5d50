"""The weight of the penalty that makes the measured output most likely.

Read the penalty as a prior: Δᵏu is white with variance σ² / λ, for noise of variance σ². With m
measured outputs, n inputs and the normal matrix N, minus twice the log likelihood is

    cost / σ² + (m - k) log σ² + log det N - (n - k) log λ.

An unknown σ² is replaced by its best value, cost / (m - k), which gives Wahba's generalised
maximum likelihood (1985).
"""

import numpy as np
from scipy.linalg import LinAlgError
from scipy.optimize import brentq, minimize_scalar

from sysid_stls.frontends.fir._convolution import Convolution, Inversion
from sysid_stls.stats._levels import chi_square

_DECADES = np.arange(-13, 10, 1.5)
# Twice the log likelihood ratio at which one parameter is significant.
_LIKELY, _CERTAIN = chi_square(1, 0.05), chi_square(1)
_REFUSED = 1e100


def most_likely_penalty(problem: Convolution, *, noise_is_known: bool) -> tuple[float, bool]:
    """Return λ, and whether the data tell their noise from the input at all."""
    order, unit = problem.differences, float(problem.data_band[0].max())
    measured = np.count_nonzero(problem.weights) - order

    def deviance(decade: float) -> float:
        penalty = unit * 10**decade
        try:
            inversion = problem.solve(penalty)
        except LinAlgError:
            return _REFUSED
        cost = max(inversion.cost, np.finfo(float).tiny)
        fit = cost if noise_is_known else measured * np.log(cost)
        return fit + inversion.log_determinant - (problem.unknowns - order) * np.log(penalty)

    coarse = [deviance(decade) for decade in _DECADES]
    best = int(np.argmin(coarse))
    bounds = _DECADES[max(best - 1, 0)], _DECADES[min(best + 1, len(coarse) - 1)]
    found = minimize_scalar(deviance, bounds=bounds, options={"xatol": 0.02})
    has_spare_outputs = np.count_nonzero(problem.weights) > problem.unknowns
    if not (noise_is_known or has_spare_outputs or coarse[0] > found.fun + _CERTAIN):
        return unit * 10 ** _DECADES[0], False
    decade, limit = found.x, found.fun + _LIKELY
    if coarse[-1] <= limit < coarse[0]:
        # No input shows. The likeliest λ would claim that there is none, with tiny error bars.
        decade = brentq(lambda decade: deviance(decade) - limit, _DECADES[0], decade, xtol=0.02)
    return unit * 10**decade, True


def spare_equations(inversion: Inversion) -> float:
    """Return the measured outputs less the effective number of unknowns, n - λ trace(N⁻¹ΔᵀΔ)."""
    problem = inversion.problem
    spare = float(np.count_nonzero(problem.weights) - problem.unknowns)
    if inversion.penalty:
        # The trace is the slope of log det N against log λ.
        more, less = (problem.solve(inversion.penalty * np.exp(step)) for step in (0.02, -0.02))
        spare += (more.log_determinant - less.log_determinant) / 0.04
    return spare
