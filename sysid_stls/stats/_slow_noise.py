"""The slow part of a disturbance, of which a fit to a few steps absorbs the most.

The residual's own spectrum then hides it, and error bars come out several times too short.
Restricted maximum likelihood (Patterson and Thompson, Biometrika 58, 1971) allows for what the
regressors take. The model is white noise plus a first-order lag, up to a random walk. Their cosine
coefficients are nearly independent, with variances σ² (1 + r / (ω² + a²)).
"""

from collections.abc import Sequence

import numpy as np
import scipy.fft
import scipy.linalg

from sysid_stls._checks import Array
from sysid_stls.stats._levels import TEST_LEVEL, chi_square

_COEFFICIENTS = 128  # of each record; faster noise is seen well enough in the residual
_CORNERS = np.array([0, 2, 6, 18])  # a, in half cycles over the longest record
_RATIOS = np.geomspace(1, 1e8, 25)  # r, in those units
_SPARE = 10  # coefficients that the regressors must leave


def slow_gram(
    residuals: Sequence[Array], columns: Sequence[Array], others: Sequence[Array]
) -> Array | None:
    """Return JᵀΣJ for the slow part of one channel's noise, or None if it shows none.

    Each record gives its residual, with 0 in the gaps, its rows of J, and the regressors that were
    fitted to it alone. Σ is the mean over all models, weighted by their likelihoods.
    """
    longest = max(map(len, residuals))
    e, J, own = ([_lowest(part) for part in parts] for parts in (residuals, columns, others))
    rates = np.concatenate(
        [np.arange(len(k)) * longest / len(r) for k, r in zip(e, residuals, strict=True)]
    )
    regressors = np.c_[np.vstack(J), scipy.linalg.block_diag(*own)]
    left, sizes, _ = np.linalg.svd(regressors, full_matrices=False)
    X, target = left[:, sizes > 1e-8 * sizes.max(initial=0)], np.concatenate(e)
    if (spare := len(X) - X.shape[1]) < _SPARE or not target.any():
        return None
    shapes = 1 / (rates.clip(0.5) ** 2 + _CORNERS[:, None] ** 2)
    slow = np.vstack([0 * rates, (_RATIOS[:, None, None] * shapes).reshape(-1, len(rates))])
    weighted = np.c_[X, target] / np.sqrt(1 + slow)[:, :, None]
    pivots = np.diagonal(np.linalg.qr(weighted, mode="r"), axis1=1, axis2=2) ** 2 + 1e-300
    deviances = np.log1p(slow).sum(axis=1) + np.log(pivots) @ np.r_[np.ones(X.shape[1]), spare]
    if deviances[0] - deviances.min() < chi_square(1, TEST_LEVEL):
        return None
    weights = np.exp((deviances.min() - deviances) / 2)
    variances = (weights * pivots[:, -1] / spare) @ slow / weights.sum()
    return np.vstack(J).T * variances @ np.vstack(J)


def slow_excess(meat: Array, slow: Array) -> Array:
    """Return the columns that widen a root of JᵀΣJ to I + `slow`, wherever that is larger."""
    excess, axes = np.linalg.eigh(np.eye(len(meat)) + slow - meat @ meat.T)
    return axes * np.sqrt(excess.clip(0))


def _lowest(signals: Array) -> Array:
    if not signals.size:
        return signals[:_COEFFICIENTS]
    return scipy.fft.dct(signals, axis=0, norm="ortho")[:_COEFFICIENTS]
