"""One output's fit for exact inputs: the normal equations, with or without a prior."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import blas, cho_solve, lapack

from sysid_stls._checks import Array
from sysid_stls.frontends._noisy_record import NoisyRecord
from sysid_stls.frontends.fir._outputs import OutputsFit, check_length, with_filled_outputs
from sysid_stls.frontends.fir._prior import MarginalLikelihood, SplinePrior
from sysid_stls.frontends.fir._regression import LaggedRegression, autocovariance_of, symmetrised
from sysid_stls.optimize._levenberg_marquardt import Solution
from sysid_stls.stats._residuals import noise_filter, passes_as_white

# At this reciprocal condition number, the inverse of AᵀA still has four digits.
_GRAM_LIMIT = 1e-12
# A residual below this share of the output's energy is mostly rounding, whose colour means nothing.
_ROUNDING = 1e-22


def fit_directly(
    data: NoisyRecord, lags: int, offset: bool, *, regularized: bool, scale: bool
) -> OutputsFit | None:
    """Fit the rows that miss no sample, or return None if they are too ill-conditioned.

    A regularised fit always succeeds.
    """
    y, u = data.y[:, 0] / data.output_noise, np.nan_to_num(data.u)
    unknown = np.cumsum(np.r_[0, np.isnan(data.u).any(axis=1)])
    used = (
        ~np.isnan(y) & np.r_[np.zeros(lags - 1, bool), unknown[lags:] == unknown[:-lags]][: len(y)]
    )
    rows, sizes = int(used.sum()), np.sqrt(np.mean(u**2, axis=0))
    sizes[sizes == 0] = 1
    regression = LaggedRegression(u / sizes, used, lags, offset)
    check_length(rows, regression.unknowns, lags, data, regularized=regularized)
    y = np.where(used, y, 0)
    units = data.output_noise / np.r_[np.ones(int(offset)), np.tile(sizes, lags)]
    gram, fit_with = regression.gram(), partial(_fit, data, regression, y, units, scale=scale)
    if not regularized:
        return fit_with(gram, None)
    right, known = regression.adjoint_times(y), None if scale else 1.0
    likelihood = MarginalLikelihood(gram, right, float(y @ y), rows - offset, lags, offset, known)
    fit, cautious = (fit_with(prior.added_to(gram), prior) for prior in likelihood.priors())
    if fit is None or cautious is None:
        return fit
    # The mean square error of the fit, if the two posteriors are equally likely to be right.
    variance = known or max(fit.solution.cost / max(fit.spare, 1), np.finfo(float).tiny)
    shift = (cautious.coefficients - fit.coefficients) / np.sqrt(variance)
    return replace(fit, covariance=(fit.covariance + cautious.covariance + shift.T @ shift) / 2)


def _fit(
    data: NoisyRecord,
    regression: LaggedRegression,
    y: Array,
    units: Array,
    gram: Array,
    prior: SplinePrior | None,
    *,
    scale: bool,
) -> OutputsFit | None:
    """Solve the normal equations, whose matrix `gram` includes any prior and is overwritten."""
    used, rows = regression.used, int(regression.used.sum())
    norm = lapack.dlange("1", gram)  # of one triangle, so right to a factor of two
    root, failed = lapack.dpotrf(gram, lower=True, overwrite_a=True)
    if prior is None and (failed or lapack.dpocon(root, norm, "L")[0] < _GRAM_LIMIT):
        return None
    shape = prior.deviations if prior else np.ones(len(root))
    g, residual = np.zeros(len(root)), y
    # The second pass wins back digits that the normal equations lose.
    for _ in range(2):
        slope = shape * regression.adjoint_times(residual) - (prior.times(g) if prior else 0)
        g = g + cho_solve((root, True), slope, check_finite=False)
        fitted = regression.times(shape * g)
        residual = np.where(used, y - fitted, 0)
    covariance = symmetrised(lapack.dpotri(root, lower=True, overwrite_c=True)[0])
    cost, spare = float(residual @ residual), float(rows - len(g))
    if prior:
        spare += prior.trace_with(covariance)
    # A fit that takes most of the degrees of freedom shapes the residual more than the noise does.
    if scale and 2 * spare >= rows and cost > _ROUNDING * (y @ y):
        covariance = _coloured(covariance, regression, prior, residual)
    units = shape * units
    covariance *= units
    covariance *= units[:, None]
    coefficients = (units * g)[None]
    y_hat = np.where(used[:, None], fitted[:, None] * data.output_noise, data.y)
    y_hat = with_filled_outputs(y_hat, data.u, coefficients, regression.offset)
    solution = Solution(g, cost, True, "solved directly", 0)
    return OutputsFit(coefficients, covariance.T, spare, data.u.copy(), y_hat, solution)


def _coloured(
    inverse: Array, regression: LaggedRegression, prior: SplinePrior | None, residual: Array
) -> Array:
    """Return the sandwich of `stats` if the residual shows colour, and else `inverse`."""
    residuals = [np.where(regression.used, residual, np.nan)[regression.lags - 1 :, None]]
    # Among many lags the test can miss a correlation that matters, so the first is tried alone too.
    if passes_as_white(residuals) & passes_as_white(residuals, lags=1):
        return inverse
    if (whitening := noise_filter(residuals)).size == 1:
        return inverse
    spread = regression.gram(autocovariance_of(whitening))
    half = blas.dsymm(1.0, prior.added_to(spread) if prior else spread, inverse, lower=True)
    # The fit takes its band's excess of power out of the residual, as in `Covariance.sandwich`.
    excess = max(half.trace() - len(half), 0) / regression.used.sum()
    return symmetrised(blas.dgemm((1 + excess) ** 2, inverse, half, c=spread, overwrite_c=True))
