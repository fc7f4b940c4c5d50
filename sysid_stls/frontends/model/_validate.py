"""Validating a model on a record: its simulation, and the tests on its residuals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.special

from sysid_stls._checks import Array
from sysid_stls._errors import DataWarning, warn
from sysid_stls.frontends.model._correction import percent_fit
from sysid_stls.frontends.model._estimate import Estimate, Predicting
from sysid_stls.frontends.model._prediction import fits
from sysid_stls.frontends.model._validation import Validation
from sysid_stls.frontends.model._verdict import Evidence
from sysid_stls.lti._experiments import Experiments
from sysid_stls.stats._residuals import (
    TEST_LEVEL,
    autocorrelations,
    covariances,
    passes_as_white,
    tested_lags,
)

_MOST_MISSING = 0.2
_EXACT_FIT = 100 - 1e-6


def validate(model: Any, data: Experiments, *, from_rest: bool, steps: int = 1) -> Validation:
    """Simulate and predict the experiments, and test what a fitted model leaves of them."""
    estimate: Estimate = model._estimate
    for name, share in zip(data.input_names, np.isnan(np.vstack(data.u)).mean(axis=0), strict=True):
        if share > _MOST_MISSING:
            warn(
                f"The input {name} is missing in {100 * share:.0f} % of the samples. It is "
                "estimated from the outputs there, which flatters the fit.",
                DataWarning,
            )
    replay = estimate.replay(data, from_rest=from_rest)
    y_simulated, residuals, inputs, first = replay[:4]
    fit = percent_fit([y[first:] for y in data.y], [y[first:] for y in y_simulated])
    predicted = y_simulated
    if replay.uses_outputs and isinstance(estimate, Predicting):
        predicted = [estimate.predict(u, y, steps)[0] for u, y in zip(data.u, data.y, strict=True)]
    prediction_fit, persistence_fit = fits(data, predicted, estimate.memory + steps, steps)
    is_diverging = replay.in_loop and replay.is_unstable
    lags = tested_lags(residuals)
    auto, pairs = (np.vstack([half[:0:-1], half]) for half in autocorrelations(residuals, lags))
    cross, deviation = _cross_correlation(residuals, inputs, lags)
    # Rounding errors have patterns, but they say nothing about the model.
    is_exact = ~(fit < _EXACT_FIT)
    is_white = is_exact | passes_as_white(residuals)
    causal = lags + replay.in_loop  # a controller answers the present residual
    bound = -scipy.special.ndtri(TEST_LEVEL / 2 / max(cross[lags:].size, 1))
    is_independent = is_exact[:, None] | (np.abs(cross) <= bound * deviation)[causal:].all(axis=0)
    half_width = -scipy.special.ndtri(TEST_LEVEL / 2)
    return Validation(
        fit=fit,
        lags=np.arange(-lags, lags + 1),
        autocorrelation=auto,
        autocorrelation_band=half_width / np.sqrt(np.maximum(pairs, 1)),
        cross_correlation=cross,
        cross_correlation_band=half_width * deviation,
        is_white=is_white,
        is_independent=is_independent,
        steps=steps,
        prediction_fit=prediction_fit,
        persistence_fit=persistence_fit,
        _predicts=replay.uses_outputs,
        _predictions=tuple(predicted),
        _is_diverging=is_diverging,
        _data=data,
        _evidence=Evidence(model, estimate, data, replay, is_white, is_independent),
        _simulated=tuple(y_simulated),
    )


def _cross_correlation(
    residuals: Sequence[Array], u_hat: Sequence[Array], lags: int
) -> tuple[Array, Array]:
    """Return the correlation with the inputs, and its standard deviation by Bartlett's formula."""
    if not u_hat[0].size:
        return (np.zeros((2 * lags + 1, residuals[0].shape[1], 0)),) * 2
    inputs = [_standardised(u) for u in u_hat]
    centred = [part - np.nan_to_num(part).mean(axis=0) for part in residuals]
    values, pairs = covariances(centred, inputs, lags)
    sizes = [np.sqrt(covariances(side, side, 0)[0][0].diagonal()) for side in (centred, inputs)]
    memory = max(lags, min(500, max(map(len, u_hat)) // 10))
    first, second = (autocorrelations(side, memory)[0][1:] for side in (centred, inputs))
    inflation = np.maximum(1 + 2 * first.T @ second, 1)
    scale = np.outer(*sizes)
    return values / np.where(scale > 0, scale, 1), np.sqrt(inflation / np.maximum(pairs, 1))


def _standardised(u: Array) -> Array:
    return (u - u.mean(axis=0)) * (np.ptp(u, axis=0) > 0)
