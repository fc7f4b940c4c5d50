"""The entry point of noisy realisation."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from sysid_stls._checks import Array, as_array, as_flag, as_integer
from sysid_stls._entry_point import entry_point
from sysid_stls._errors import (
    ConvergenceWarning,
    DataWarning,
    IdentifiabilityWarning,
    InputError,
    StabilityWarning,
    warn,
)
from sysid_stls._time_index import sampling_period
from sysid_stls.core._result import outcome
from sysid_stls.frontends._channel_weights import as_channel_weights
from sysid_stls.frontends.realization._fitting import (
    LARGEST_CHOSEN_ORDER,
    MarkovFitter,
    Realisation,
)
from sysid_stls.frontends.realization._kung import Kung, hankel_shape
from sysid_stls.frontends.realization._result import RealizationResult
from sysid_stls.lti._stability import instability_is_evident, is_stable

# Each input is a record to loop over, and each output adds unknowns. Up to this many outputs,
# the loop costs more.
_CHEAP_OUTPUTS = 6
_CLEAR_EVIDENCE = 12.0  # in the BIC, by which a response must beat none; 10 is "very strong"
_UNDETERMINED = 1e-12
_DOUBTFUL_FILL = 0.2


@entry_point
def realize(
    markov: ArrayLike,
    order: int | None = None,
    *,
    dt: float | None = None,
    stable: bool | None = None,
    input_weights: ArrayLike | None = None,
    output_weights: ArrayLike | None = None,
    max_iter: int = 200,
) -> RealizationResult:
    """Fit a discrete state-space model to a measured impulse response, in least squares.

    This is block-Hankel low-rank approximation, started from Kung's method (ERA). With white
    noise it is the maximum-likelihood estimate.

    Parameters
    ----------
    markov : array_like, shape (samples, outputs, inputs), (samples, outputs) or (samples,)
        The response to a pulse of height 1 that lasts one sample, whatever `dt` is:
        ``markov[0]`` is D, and ``markov[k]`` is ``C @ A**(k - 1) @ B``. NaN marks a missing entry.
        python-control's impulse has height ``1 / dt``, so multiply its response by `dt`.
    order : int, optional
        The number of states. By default the Bayesian information criterion chooses, up to 30.
    dt : float, optional
        The sampling period; by default the step in seconds of a pandas time index. It labels
        the model, and scales nothing.
    stable : bool, optional
        True keeps the poles inside the unit circle, and False leaves them free. By default an
        unstable model is returned, with a warning, only if it fits clearly better.
    input_weights, output_weights : array_like, shape (inputs,) and (outputs,), optional
        Positive factors on each channel's residual, before it is squared: best, one over its
        noise's standard deviation. Without them, channels with large numbers dominate.
    max_iter : int, default 200
        The most iterations after the best start is chosen.

    Returns
    -------
    RealizationResult
        With `system` and `markov_hat`.

    Warns
    -----
    StabilityWarning, IdentifiabilityWarning, DataWarning, ConvergenceWarning
        If an unstable model fits clearly better, poles or missing entries are left open, or the
        response does not stand out from the noise.

    Examples
    --------
    >>> import numpy as np
    >>> import sysid_stls as st
    >>> markov = np.r_[0, 0.8 ** np.arange(20) - 0.5 ** np.arange(20)]
    >>> markov[4] = np.nan
    >>> result = st.realize(markov, dt=0.1)
    >>> np.sort(result.system.poles().real).round(6)
    array([0.5, 0.8])
    >>> round(float(result.markov_hat[4]), 6)  # 0.8³ - 0.5³
    0.387
    """
    given = as_array("markov", markov, allow_nan=True)
    blocks = _as_blocks(given)
    order = None if order is None else as_integer("order", order, minimum=1)
    dt = sampling_period(None if dt is True else dt, markov)
    stable = None if stable is None else as_flag("stable", stable)
    max_iter = as_integer("max_iter", max_iter, minimum=1)
    inputs, outputs = as_channel_weights(input_weights, output_weights, blocks.shape[1:])
    weighted = outputs[:, None] * blocks[1:] * inputs
    highest, size = _highest_order(weighted, order), float(np.nanmax(np.abs(weighted)))
    is_transposed = (len(inputs) > len(outputs)) == (max(blocks.shape[1:]) <= _CHEAP_OUTPUTS)
    is_transposed &= len(inputs) != len(outputs)
    fitter = MarkovFitter((weighted.mT if is_transposed else weighted) / size, highest, max_iter)
    is_chosen = order is None
    if order is None:
        order = fitter.choose_order(highest)
        if order == LARGEST_CHOSEN_ORDER:
            warn(f"the search ended at its limit, order {order}; pass a higher order.", DataWarning)
    fit = _fit(fitter, order, stable)
    if is_chosen and not fitter.stands_out(fit, _CLEAR_EVIDENCE):
        warn(
            "no response stands out from the noise in markov, so the poles may be a fit to noise. "
            "Check the channel, or average more measurements.",
            DataWarning,
        )
    if np.isnan(blocks[0]).any():
        warn("markov[0] has a missing entry, and nothing else tells D: it is 0 there.", DataWarning)
    if not fit.solution.converged:
        remedy = "a higher max_iter" if fit.model.radius < 1 else "stable=True"
        warn(f"realize {fit.solution.message}; try a lower order, or {remedy}.", ConvergenceWarning)
    model = fit.model.transposed() if is_transposed else fit.model
    response = fit.response.mT if is_transposed else fit.response
    D = np.nan_to_num(blocks[0])
    fitted = np.concatenate([D[None], response * size / inputs / outputs[:, None]])
    return RealizationResult(
        markov=given,
        markov_hat=fitted.reshape(given.shape),
        singular_values=fitter.singular_values * size,
        stable=fit.model.radius < 1,
        noise_factor=size * fitter.noise_factor(fit),
        **outcome(replace(fit.solution, cost=fit.cost * size * size)),
        _model=replace(model.scaled(size**0.5 / inputs, size**0.5 / outputs), D=D, dt=dt),
    )


def _as_blocks(markov: Array) -> Array:
    if not 1 <= markov.ndim <= 3 or not markov.size:
        raise InputError(f"markov has shape {markov.shape}; pass samples × outputs × inputs.")
    blocks = markov.reshape(markov.shape + (1,) * (3 - markov.ndim))
    if len(blocks) < 3 or (len(blocks) < 10 and markov.shape[-1] > 4 * len(blocks)):
        raise InputError(
            f"markov has shape {markov.shape}, which is too few samples. Time runs along the "
            "first axis: if it is the last, as in python-control, pass np.moveaxis(markov, -1, 0)."
        )
    for side, axes in ("output", (0, 2)), ("input", (0, 1)):
        if len(empty := np.flatnonzero(np.isnan(blocks[1:]).all(axis=axes))):
            raise InputError(f"markov has no value for {side} {empty[0]}; remove that {side}.")
    if not np.nan_to_num(blocks[1:]).any():
        raise InputError("markov is zero after its first sample: the model is the gain markov[0].")
    return blocks


def _highest_order(markov: Array, order: int | None) -> int:
    """Return the highest order to try, refusing one that these data cannot determine."""
    observations, channels = int((~np.isnan(markov)).sum()), sum(markov.shape[1:])
    most = min(observations // channels, hankel_shape(*markov.shape)[1])
    if (order or 1) > most:
        remedy = f"pass an order of at most {most}, or " if most else "pass "
        raise InputError(
            f"{observations} values in {len(markov)} samples after D cannot determine a model of "
            f"order {order or 1}; {remedy}more samples."
        )
    return order or min(most, LARGEST_CHOSEN_ORDER)


def _fit(fitter: MarkovFitter, order: int, stable: bool | None) -> Realisation:
    fit = fitter.fit(order)
    if stable is not False and not is_stable(fit.model):
        bounded = fitter.fit(order, stable=True)
        is_clear = instability_is_evident(fitter.evidence(bounded, fit))
        if is_clear:
            remedy = "stable=True forbids it" if stable else "pass stable=True to forbid it"
            warn(
                f"a model that is not stable, with a pole of modulus {fit.model.radius:.6g}, fits "
                f"clearly better than any stable one; {remedy}.",
                StabilityWarning,
            )
        fit = fit if is_clear and not stable else bounded
    values = Kung(fit.response, order).singular_values
    if (rank := int((values > _UNDETERMINED * values[0]).sum())) < order:
        warn(
            f"the fitted response needs only {rank} states, so the other poles are arbitrary; "
            f"pass order={rank}.",
            IdentifiabilityWarning,
        )
    # The data are scaled so that the largest value is 1.
    leverage = fitter.gap_leverage(fit)
    if leverage > 3 and (doubt := leverage * fitter.noise_factor(fit)) > _DOUBTFUL_FILL:
        warn(
            f"the missing entries are poorly determined: one has a standard error of {doubt:.2g} "
            "times the largest value, or more. Lower the order, or measure the first samples.",
            IdentifiabilityWarning,
        )
    return fit
