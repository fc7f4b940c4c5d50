"""FIR identification: the [Toeplitz, unstructured] problem (Markovsky et al., 2005, section 6)."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from sysid_stls._checks import Array, as_flag, as_integer, as_positive
from sysid_stls._entry_point import entry_point
from sysid_stls.frontends._experiments import as_experiment
from sysid_stls.frontends._noisy_record import (
    NoisyRecord,
    read_noisy_record,
    uncentred,
)
from sysid_stls.frontends._offset import warn_if_offset_matters
from sysid_stls.frontends.fir._result import FIRResult
from sysid_stls.frontends.fir._solve import OutputsFit, fit_outputs
from sysid_stls.lti._experiments import Experiments
from sysid_stls.stats._covariance import mapped_covariance, mark_undetermined, scaled_covariance


@entry_point
def fir(
    u: ArrayLike,
    y: ArrayLike,
    taps: int,
    *,
    input_noise: ArrayLike = 0,
    output_noise: ArrayLike | None = None,
    offset: bool = False,
    dt: float | None = None,
    scale_covariance: bool = True,
    tol: float = 1e-10,
    max_iter: int = 200,
) -> FIRResult:
    """Estimate the impulse response h in ``y[t] = h[0] u[t] + h[1] u[t-1] + ... + offset``.

    The estimate is the maximum-likelihood one for white noise on the output, the input, or both.
    Nothing is assumed about the input before the record, so the first ``taps - 1`` outputs are
    not used.

    Parameters
    ----------
    u : array_like, shape (samples,) or (samples, inputs)
    y : array_like, shape (samples,) or (samples, outputs)
        NaN marks a missing sample in either.
    taps : int
        Length of the impulse response.
    input_noise : float or one per input, default 0
        Standard deviation of the noise on `u`, in its units. 0 means exact.
    output_noise : float or one per output, optional
        The same for `y`. Noisy inputs need it; otherwise it is estimated for each output.
    offset : bool, default False
        Fit a constant on each output, as signals about an operating point need.
    dt : float, optional
        The sampling period, for `system` and the plot. By default, the step in seconds of a
        pandas time index.
    scale_covariance : bool, default True
        Take the noise's level and colour in the covariance from the residuals, so that only the
        ratios of the stated deviations matter. With False, it is white, with those deviations.
    tol : float, default 1e-10
        Stop when the cosine between the residual and the Jacobian's range is below this.
    max_iter : int, default 200

    Returns
    -------
    FIRResult

    Raises
    ------
    InputError
        If the record is too short for this many taps.

    Warns
    -----
    IdentifiabilityWarning
        If the input is too poor to determine every tap.
    DataWarning
        If the signals have an offset that is not fitted.
    ConvergenceWarning, AccuracyWarning

    Examples
    --------
    >>> import numpy as np
    >>> import sysid_stls as st
    >>> rng = np.random.default_rng(0)
    >>> u = rng.normal(size=20_000)
    >>> y = np.convolve(u, [1.0, 0.5, -0.3])[: len(u)]
    >>> u, y = u + 0.3 * rng.normal(size=len(u)), y + 0.1 * rng.normal(size=len(u))
    >>> st.fir(u, y, 3, input_noise=0.3, output_noise=0.1).taps.round(1)
    array([ 1. ,  0.5, -0.3])
    """
    scale = as_flag("scale_covariance", scale_covariance)
    data = read_noisy_record(u, y, input_noise, output_noise, scale_covariance=scale)
    lags = as_integer("taps", taps, minimum=1)
    offset = as_flag("offset", offset)
    estimate = partial(
        _estimate,
        data,
        lags,
        measured=as_experiment(u, y, (data.u, data.y), dt),
        scale=scale,
        pooled=output_noise is not None,
        tol=as_positive("tol", tol, allow_zero=True),
        max_iter=as_integer("max_iter", max_iter),
    )
    result = estimate(offset)
    if not offset:
        warn_if_offset_matters(data, result, partial(estimate, True))
    return result


def _estimate(
    given: NoisyRecord,
    lags: int,
    offset: bool,
    *,
    measured: Experiments,
    scale: bool,
    pooled: bool,
    tol: float,
    max_iter: int,
) -> FIRResult:
    data, u_mean, y_mean = given.centred(offset)
    outputs, pairs = measured.outputs, zip((data.u, data.y), measured.flat, strict=True)
    u_shape, y_shape = (signal.shape[: 2 - flat] for signal, flat in pairs)
    # Only noise on the inputs links the outputs.
    groups = [slice(None)] if data.input_noise.any() else [slice(i, i + 1) for i in range(outputs)]
    parts = (replace(data, y=data.y[:, own], output_noise=data.output_noise[own]) for own in groups)
    fits = [fit_outputs(part, lags, offset, tol, max_iter, scale=scale) for part in parts]
    covariance, factors = _error_bars(fits, scale, pooled=pooled)
    coefficients = np.concatenate([fit.coefficients for fit in fits])
    places = np.arange(coefficients.size).reshape(outputs, -1)[:, offset:]
    places = places.reshape(outputs, lags, -1).swapaxes(0, 1)
    taps = coefficients.ravel()[places]
    # The offset is the centred fit's constant, plus what the taps leave of the output's mean.
    to_offsets = np.kron(np.eye(outputs), np.r_[np.ones(int(offset)), np.tile(-u_mean, lags)])
    offsets = y_mean + to_offsets @ coefficients.ravel()
    offset_stderr = np.sqrt(mapped_covariance(to_offsets, covariance).diagonal())
    noise_factor = float(np.sqrt(np.mean(factors**2)))
    worst = min((fit.solution for fit in fits), key=lambda solution: solution.converged)
    u_hat = fits[0].u_hat
    if len(fits) > 1:
        u_hat = np.where(np.isnan(data.u), np.mean([fit.u_hat for fit in fits], axis=0), u_hat)
    y_hat = np.hstack([fit.y_hat for fit in fits])
    return FIRResult(
        taps=taps.ravel() if len(u_shape) == len(y_shape) == 1 else taps,
        covariance=covariance[np.ix_(places.ravel(), places.ravel())],
        offset=offsets.reshape(y_shape[1:])[()],
        offset_stderr=offset_stderr.reshape(y_shape[1:])[()],
        noise_factor=noise_factor,
        input_noise=(noise_factor * data.input_noise).reshape(u_shape[1:])[()],
        output_noise=(factors * data.output_noise).reshape(y_shape[1:])[()],
        u_hat=uncentred(u_hat, u_mean, given.u).reshape(u_shape),
        y_hat=uncentred(y_hat, y_mean, given.y).reshape(y_shape),
        dt=measured.dt,
        _data=measured,
        cost=sum(fit.solution.cost for fit in fits),
        converged=worst.converged,
        message=worst.message,
        iterations=max(fit.solution.iterations for fit in fits),
    )


def _error_bars(fits: list[OutputsFit], scale: bool, *, pooled: bool) -> tuple[Array, Array]:
    """Return the covariance of all coefficients, output by output, and each fit's noise factor."""
    costs = np.array([fit.solution.cost for fit in fits])
    spares = np.array([fit.spare for fit in fits])
    if pooled:
        costs, spares = np.full(len(fits), costs.sum()), np.full(len(fits), spares.sum())
    remedy = "Ask for fewer taps, drop a dependent input, or use an input with more frequencies."
    size = len(fits[0].covariance)
    covariance, levels = np.zeros((len(fits), size, len(fits), size)), np.zeros(len(fits))
    for index, fit in enumerate(fits):
        covariance[index, :, index], levels[index] = scaled_covariance(
            fit.covariance, costs[index], spares[index], scale=scale, what="tap", remedy=remedy
        )
    whole = covariance.reshape(len(fits) * size, -1)
    return mark_undetermined(whole, np.isinf(whole.diagonal())), levels
