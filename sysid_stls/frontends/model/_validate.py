"""Validating a model on a record: its simulation, the tests on its residuals, and a verdict."""

from collections.abc import Sequence

import numpy as np
import scipy.special

from sysid_stls._checks import Array
from sysid_stls._errors import DataWarning, warn
from sysid_stls._tables import percent
from sysid_stls.frontends.model._correction import percent_fit
from sysid_stls.frontends.model._estimate import Estimate, Predicting
from sysid_stls.frontends.model._prediction import fits
from sysid_stls.frontends.model._validation import Validation
from sysid_stls.lti._experiments import Experiments
from sysid_stls.stats._residuals import (
    TEST_LEVEL,
    autocorrelations,
    covariances,
    passes_as_white,
    tested_lags,
)

_OWN_LEVEL = " The level was fitted to this record, since it varied in the estimation data."
_MOST_MISSING = 0.2
_TELLING_SAMPLES = 50
_EXACT_FIT = 100 - 1e-6


def validate(
    estimate: Estimate, data: Experiments, *, from_rest: bool, steps: int = 1
) -> Validation:
    """Simulate and predict the experiments, and test what the model leaves of them."""
    for name, share in zip(data.input_names, np.isnan(np.vstack(data.u)).mean(axis=0), strict=True):
        if share > _MOST_MISSING:
            warn(
                f"The input {name} is missing in {100 * share:.0f} % of the samples. It is "
                "estimated from the outputs there, which flatters the fit.",
                DataWarning,
            )
    replay = estimate.replay(data, from_rest=from_rest)
    y_simulated, residuals, inputs, first, has_own_level = replay[:5]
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
        verdict=_verdict(data, fit, is_white, is_independent) + _OWN_LEVEL * has_own_level,
        steps=steps,
        prediction_fit=prediction_fit,
        persistence_fit=persistence_fit,
        _predicts=replay.uses_outputs,
        _predicted=tuple(predicted) if is_diverging else (),
        _data=data,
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


def _verdict(data: Experiments, fit: Array, is_white: Array, is_independent: Array) -> str:
    if np.isnan(fit).all():
        return "The outputs are constant, so this record cannot test the model."
    worst, name = np.nanmin(fit), data.output_names[int(np.nanargmin(fit))]
    quality = "well" if worst >= 80 else "only roughly" if worst >= 50 else "poorly"
    where = f", at worst, for {name}" if data.outputs > 1 else ""
    sentences = [f"The simulation follows the data {quality} ({percent(worst)}{where})."]
    if not is_independent.all():
        names = np.array(data.input_names)[~is_independent.all(axis=0)]
        sentences.append(
            f"The residuals still depend on {', '.join(names)}, so the model misses part of the "
            "response: try a higher order or a dead time. Feedback and nonlinearity do this too."
        )
    elif not is_white.all():
        sentences.append(
            "The residuals are coloured"
            + (" but do not depend on the inputs" if data.inputs else "")
            + ", which points to disturbances, drift or nonlinearity."
        )
    elif np.isfinite(np.vstack(data.y)).sum(axis=0).min() < _TELLING_SAMPLES:
        sentences.append("The record is too short to tell what is left from noise.")
    else:
        sentences.append("What is left looks like white noise, so a better model is unlikely.")
    return " ".join(sentences)
