"""FIR identification: the [Toeplitz, unstructured] problem (Markovsky et al., 2005, section 6)."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from sysid_stls._checks import Array, as_choice, as_flag, as_integer, as_positive
from sysid_stls._entry_point import entry_point
from sysid_stls._errors import IdentifiabilityWarning, InputError, option, spell, warn
from sysid_stls.frontends._experiments import as_experiment
from sysid_stls.frontends._noisy_record import (
    NoisyRecord,
    read_noisy_record,
    uncentred,
)
from sysid_stls.frontends._offset import warn_if_offset_matters
from sysid_stls.frontends.fir._direct import fit_directly
from sysid_stls.frontends.fir._noise_share import warn_if_mostly_noise
from sysid_stls.frontends.fir._outputs import OutputsFit
from sysid_stls.frontends.fir._result import FIRResult
from sysid_stls.frontends.fir._segments import fills_inputs
from sysid_stls.frontends.fir._solve import fit_outputs
from sysid_stls.lti._experiments import Experiments
from sysid_stls.stats._covariance import mapped_covariance, mark_undetermined, scaled_covariance


@dataclass(frozen=True)
class _FIROptions:
    """The checked options."""

    lags: int
    offset: bool
    regularized: bool
    from_rest: bool
    scale: bool
    pooled: bool  # one noise factor serves all outputs
    tol: float
    max_iter: int


@entry_point
def fir(
    u: ArrayLike,
    y: ArrayLike,
    taps: int,
    *,
    input_noise: ArrayLike = 0,
    output_noise: ArrayLike | None = None,
    offset: bool = False,
    regularization: str | None = None,
    initial_state: str = "estimate",
    dt: float | None = None,
    scale_covariance: bool = True,
    tol: float = 1e-10,
    max_iter: int = 200,
) -> FIRResult:
    """Estimate the impulse response h in ``y[t] = h[0] u[t] + h[1] u[t-1] + ... + offset``.

    The estimate is the maximum-likelihood one for white noise on the output, the input, or both.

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
    regularization : {None, "auto"}
        "auto" favours taps that are smooth and die out, by a stable-spline prior that is tuned to
        make y most likely. Use it if the input lacks some frequencies, or the record is short or
        noisy. It needs exact inputs, and leaves out the outputs that depend on a missing one.
    initial_state : {"estimate", "zero"}, default "estimate"
        By default the input before the record is unknown, so the first ``taps - 1`` outputs are
        not used. "zero" takes it as 0, as a step or a pulse at the first sample needs.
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
        If the input is too poor to determine every tap, or the taps are mostly noise.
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
    measured = as_experiment(u, y, (data.u, data.y), dt)
    settings = _FIROptions(
        lags=as_integer("taps", taps, minimum=1),
        offset=as_flag("offset", offset),
        regularized=_is_regularized(regularization, data),
        from_rest=as_choice("initial_state", initial_state, ["estimate", "zero"]) == "zero",
        scale=scale,
        pooled=output_noise is not None,
        tol=as_positive("tol", tol, allow_zero=True),
        max_iter=as_integer("max_iter", max_iter),
    )
    result = _estimate(data, measured, settings)
    if settings.regularized:
        _warn_if_input_is_constant(data.u, settings)
    else:
        matrices, noise = result._matrices, np.atleast_1d(result.output_noise)
        stderr = result.stderr.reshape(matrices.shape)
        warn_if_mostly_noise(data, matrices, stderr, noise, offset=settings.offset)
    if not settings.offset:
        refit = partial(_estimate, data, measured, replace(settings, offset=True))
        warn_if_offset_matters(data, result, refit)
    return result


def _is_regularized(regularization: object, data: NoisyRecord) -> bool:
    if regularization is None:
        return False
    as_choice("regularization", regularization, ["auto"])
    if data.input_noise.any():
        raise InputError(
            f"{spell('regularization', 'auto')} takes the inputs as exact. Leave out "
            f"{option('input_noise')}, which shrinks the response where the input is weak beside "
            f"its noise, or leave out {option('regularization')}."
        )
    return True


def _warn_if_input_is_constant(u: Array, settings: _FIROptions) -> None:
    """A prior gives finite error bars even to taps that the data say nothing about."""
    later = np.pad(u, ((1, 0), (0, 0))) if settings.from_rest else u[settings.lags - 1 :]
    is_constant = np.fmax.reduce(later) == np.fmin.reduce(later)
    for source in np.flatnonzero(is_constant)[:1]:
        remedy = "Leave it out, or use a record in which it moves."
        if np.nansum(np.abs(u[:, source])):
            remedy = f"If it was zero before the record, pass {spell('initial_state', 'zero')}."
        name = f"Input {source}" if u.shape[1] > 1 else "The input"
        warn(
            f"{name} is constant after its first samples, so the shape of its response is the "
            f"prior's guess. {remedy}",
            IdentifiabilityWarning,
        )


def _estimate(given: NoisyRecord, measured: Experiments, settings: _FIROptions) -> FIRResult:
    lags, offset = settings.lags, settings.offset
    before = (lags - 1) * settings.from_rest
    rest = ((before, 0), (0, 0))
    padded = replace(given, u=np.pad(given.u, rest), y=np.pad(given.y, rest))
    data, u_mean, y_mean = padded.centred(offset)
    outputs, pairs = measured.outputs, zip((given.u, given.y), measured.flat, strict=True)
    u_shape, y_shape = (signal.shape[: 2 - flat] for signal, flat in pairs)
    # Only noise on the inputs links the outputs.
    groups = [slice(None)] if data.input_noise.any() else [slice(i, i + 1) for i in range(outputs)]
    parts = (replace(data, y=data.y[:, own], output_noise=data.output_noise[own]) for own in groups)
    fits = [_fit(part, settings) for part in parts]
    covariance, factors = _error_bars(fits, settings, given)
    coefficients = np.concatenate([fit.coefficients for fit in fits])
    places = np.arange(coefficients.size).reshape(outputs, -1)[:, offset:]
    places = places.reshape(outputs, lags, -1).swapaxes(0, 1)
    taps = coefficients.ravel()[places]
    offsets, offset_stderr = np.zeros((2, outputs))
    if offset:
        # It is the centred fit's constant, plus what the taps leave of the output's mean.
        to_offsets = np.kron(np.eye(outputs), np.r_[1, np.tile(-u_mean, lags)])
        offsets = y_mean + to_offsets @ coefficients.ravel()
        offset_stderr = np.sqrt(mapped_covariance(to_offsets, covariance).diagonal())
    if offset or outputs > 1:
        covariance = covariance[np.ix_(places.ravel(), places.ravel())]
    noise_factor = float(np.sqrt(np.mean(factors**2)))
    worst = min((fit.solution for fit in fits), key=lambda solution: solution.converged)
    u_hat = fits[0].u_hat
    if len(fits) > 1:
        u_hat = np.where(np.isnan(data.u), np.mean([fit.u_hat for fit in fits], axis=0), u_hat)
    y_hat = np.hstack([fit.y_hat for fit in fits])
    return FIRResult(
        taps=taps.ravel() if len(u_shape) == len(y_shape) == 1 else taps,
        covariance=covariance,
        offset=offsets.reshape(y_shape[1:])[()],
        offset_stderr=offset_stderr.reshape(y_shape[1:])[()],
        noise_factor=noise_factor,
        input_noise=(noise_factor * data.input_noise).reshape(u_shape[1:])[()],
        output_noise=(factors * data.output_noise).reshape(y_shape[1:])[()],
        u_hat=uncentred(u_hat[before:], u_mean, given.u).reshape(u_shape),
        y_hat=uncentred(y_hat[before:], y_mean, given.y).reshape(y_shape),
        dt=measured.dt,
        _data=measured,
        cost=sum(fit.solution.cost for fit in fits),
        converged=worst.converged,
        message=worst.message,
        iterations=max(fit.solution.iterations for fit in fits),
        regularization="auto" if settings.regularized else None,
        initial_state="zero" if settings.from_rest else "estimate",
    )


def _fit(data: NoisyRecord, settings: _FIROptions) -> OutputsFit:
    lags, offset, scale = settings.lags, settings.offset, settings.scale
    if settings.regularized or not (data.input_noise.any() or fills_inputs(data, lags)):
        fit = fit_directly(data, lags, offset, regularized=settings.regularized, scale=scale)
        if fit is not None:
            return fit
    limits = settings.tol, settings.max_iter
    return fit_outputs(data, lags, offset, *limits, scale=scale, from_rest=settings.from_rest)


def _error_bars(
    fits: list[OutputsFit], settings: _FIROptions, data: NoisyRecord
) -> tuple[Array, Array]:
    """Return the covariance of all coefficients, output by output, and each fit's noise factor."""
    costs = np.array([fit.solution.cost for fit in fits])
    spares = np.array([fit.spare for fit in fits])
    if settings.pooled:
        costs, spares = np.full(len(fits), costs.sum()), np.full(len(fits), spares.sum())
    scaled = partial(
        scaled_covariance, scale=settings.scale, what="tap", remedy=_remedy(data, settings)
    )
    parts = zip((fit.covariance for fit in fits), costs, spares, strict=True)
    blocks, levels = zip(*(scaled(*part) for part in parts), strict=True)
    if len(blocks) == 1:
        return blocks[0], np.array(levels)
    whole = block_diag(*blocks)
    return mark_undetermined(whole, np.isinf(whole.diagonal())), np.array(levels)


def _remedy(data: NoisyRecord, settings: _FIROptions) -> str:
    """Say what would determine the taps."""
    later = data.u[settings.lags - 1 :]
    if data.u.any() and not (later != later[:1]).any():
        if not settings.from_rest:
            return (
                "The input is constant after its first samples. If it was zero before the record, "
                f"pass {spell('initial_state', 'zero')}."
            )
        if settings.offset:
            return (
                "A step at the first sample cannot be told from an offset. Include some samples "
                f"before it, or pass {spell('offset', False)}."
            )
    prior = "" if data.input_noise.any() else f"pass {spell('regularization', 'auto')}, "
    return f"Ask for fewer taps, {prior}drop a dependent input, or use one with more frequencies."
