"""Deconvolution: the input from the output and a known or noisy impulse response."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgError
from scipy.special import chdtr

from sysid_stls._checks import (
    Array,
    as_choice,
    as_columns,
    as_flag,
    as_integer,
    as_noise_levels,
    as_positive,
    refuse_extreme,
)
from sysid_stls._entry_point import entry_point
from sysid_stls._errors import (
    ConvergenceWarning,
    DataWarning,
    IdentifiabilityWarning,
    InputError,
    warn,
)
from sysid_stls._time_index import sampling_period
from sysid_stls.core._result import outcome
from sysid_stls.frontends._noisy_record import output_levels
from sysid_stls.frontends._offset import has_mean
from sysid_stls.frontends.deconvolve import _edges
from sysid_stls.frontends.deconvolve._convolution import Convolution, Inversion
from sysid_stls.frontends.deconvolve._penalty import LEAST_SPARE, PenaltyChoice, most_likely_penalty
from sysid_stls.frontends.deconvolve._response import ResponseCost, ResponseEvaluation
from sysid_stls.frontends.deconvolve._result import DeconvolutionResult
from sysid_stls.optimize._levenberg_marquardt import Solution, levenberg_marquardt

_CONDITION_LIMIT = 1e14
_NEGLIGIBLE_PENALTY = 1e-10


@entry_point
def deconvolve(
    y: ArrayLike,
    impulse_response: ArrayLike,
    *,
    mode: str = "causal",
    regularization: float | None = None,
    differences: int = 0,
    edges: str = "auto",
    offset: bool = False,
    response_noise: ArrayLike = 0,
    output_noise: float | None = None,
    dt: float | None = None,
    scale_covariance: bool = True,
    tol: float = 1e-6,
    max_iter: int = 200,
) -> DeconvolutionResult:
    """Recover the input u of ``y = h * u``, in time and memory linear in its length.

    It minimises ``‖(h * u - y) / output_noise‖² + regularization ‖np.diff(u, differences)‖²``.

    Parameters
    ----------
    y : array_like, shape (samples,)
        NaN marks a missing sample.
    impulse_response : array_like, shape (taps,)
        h, from lag 0, in units of y per unit of u.
    mode : {"causal", "same", "full"}
        The part of the convolution that `y` is: that of ``scipy.signal.lfilter(h, 1, u)``, or of
        ``np.convolve(u, h, mode)``.
    regularization : float, optional
        The weight of the penalty; 0 for none. By default, the one that makes y most likely.
    differences : {0, 1, 2}, default 0
        Penalise the input's size, slope or curvature.
    edges : {"auto", "zero", "unknown"}, default "auto"
        The input before and after the record. "auto" takes it as zero at each edge, unless y
        contradicts that, as a baseline or a record cut from a running signal does. Then it is
        estimated, and a penalty on the input's size counts from its own level. If h
        passes no constant, that level is lost, and u is drawn to zero. With
        ``regularization=0`` it cannot be estimated, and "auto" means "zero".
    offset : bool, default False
        Fit a constant on y, such as a sensor's baseline. Only a zero input beyond an edge tells it
        from the input's own level. Failing that, u is given a mean of zero, with a warning.
    response_noise : float or one per tap, default 0
        Standard deviation of the noise on h. It widens the error bars, and h is corrected where y
        has more samples than u.
    output_noise : float, optional
        Standard deviation of the noise on y. A noisy h needs it; otherwise it counts as 1.
    dt : float, optional
        The sampling period, for the plot. By default, the step in seconds of a pandas time index.
    scale_covariance : bool, default True
        Scale the error bars by `noise_factor`. With False, the stated noise is taken
        as it is.
    tol : float, default 1e-6
    max_iter : int, default 200
        These two limit the correction of h, as in `fir`.

    Returns
    -------
    DeconvolutionResult

    Raises
    ------
    InputError
        If `regularization` is too small to determine the input.

    Warns
    -----
    DataWarning
        If `output_noise` is far too large, and the penalty was chosen for it, or if y has a mean
        that h cannot give.
    IdentifiabilityWarning, ConvergenceWarning

    Examples
    --------
    >>> import numpy as np
    >>> import sysid_stls as st
    >>> y = np.convolve([2.0, 1.0, 3.0], [1.0, 0.5, 0.25])
    >>> st.deconvolve(y, [1.0, 0.5, 0.25], mode="full", regularization=0).u.round(6)
    array([2., 1., 3.])
    """
    scale = as_flag("scale_covariance", scale_covariance)
    dt = sampling_period(dt, y, impulse_response)
    y = _one_channel("y", y, allow_nan=True)
    taps = _one_channel("impulse_response", impulse_response)
    deviations = as_noise_levels("response_noise", response_noise, len(taps), allow_zero=True)
    (stated,) = output_levels(output_noise, 1, deviations.any(), "response", scale)
    tol, max_iter = as_positive("tol", tol, allow_zero=True), as_integer("max_iter", max_iter)
    problem, measured = _convolution(y, taps, stated, mode, as_integer("differences", differences))
    problem = replace(problem, offset=as_flag("offset", offset))
    as_choice("edges", edges, ["auto", "zero", "unknown"])
    if regularization is not None:
        regularization = as_positive("regularization", regularization, allow_zero=True)

    before, after = _unknown_inputs(problem, edges, regularization, deviations)
    own = slice(before, before + problem.unknowns)
    problem = problem.extended(before, after)
    floats = bool(before or after or offset) and not _edges.is_anchored(problem)
    if floats:
        problem = _edges.with_free_level(problem)
    correction, response_covariance = _correct_response(problem, deviations, tol, max_iter)
    corrected = replace(problem, taps=taps + deviations * correction.point)
    trusts_noise = regularization is None and output_noise is not None
    if regularization is None:
        penalty = most_likely_penalty(corrected, noise_is_known=trusts_noise)
    else:
        penalty = PenaltyChoice(regularization)
    inversion, variances = _invert(corrected, penalty)
    evaluation = ResponseEvaluation(
        ResponseCost(problem, deviations, penalty.weight), correction.point, inversion
    )
    if deviations.any():
        variances += evaluation.added_variances(response_covariance)
    misfit = inversion.misfit + float(correction.point @ correction.point)
    spare = inversion.spare_equations if penalty.sees_noise else 0
    noise_factor = float(np.sqrt(misfit / spare)) if spare >= LEAST_SPARE else np.nan
    if trusts_noise and scale:
        _warn_if_overstated(stated, noise_factor, spare)
    factor = noise_factor if scale else 1.0
    offset_stderr = float(factor * np.sqrt(variances[-1])) if offset else 0.0
    u, constant = inversion.u[own], inversion.offset
    if offset and not problem.offset:
        _warn_of_open_level()
        u, constant, offset_stderr = u - u.mean(), float(u.mean() * corrected.taps.sum()), np.inf
    elif floats and not offset:
        _warn_if_mean_is_blocked(problem)
    return DeconvolutionResult(
        u=u,
        stderr=_stderr(corrected.data_band[0, own] == 0, variances[own], factor),
        y_hat=np.convolve(inversion.u, corrected.taps)[before:][measured] + inversion.offset,
        impulse_response=corrected.taps,
        regularization=float(penalty.weight),
        noise_factor=noise_factor,
        output_noise=float(noise_factor * stated),
        dt=dt,
        offset=constant,
        offset_stderr=np.inf if np.isnan(offset_stderr) else offset_stderr,
        unknown_edges=("start",) * bool(before) + ("end",) * bool(after),
        **outcome(replace(correction, cost=evaluation.cost)),
    )


def _one_channel(name: str, value: Any, **allowed: bool) -> Array:
    array = as_columns(name, value, **allowed)
    if array.shape[1] > 1:
        raise InputError(f"{name} has shape {array.shape}; pass one channel, as a 1-D array.")
    refuse_extreme(name, array)
    return array[:, 0]


def _convolution(
    y: Array, taps: Array, deviation: float, mode: str, differences: int
) -> tuple[Convolution, slice]:
    """Return the problem, and where y lies in the whole of the convolution."""
    as_choice("mode", mode, ["causal", "same", "full"])
    if differences > 2:
        raise InputError(f"differences is {differences}; pass 0, 1 or 2.")
    if not taps.any():
        raise InputError("impulse_response is all zeros, so y says nothing about the input.")
    whole = len(y) if mode == "full" else len(y) + len(taps) - 1
    present = ~np.isnan(y)
    if min(whole - len(taps) + 1, present.sum()) <= differences:
        raise InputError(
            f"y has {present.sum()} samples, too few for {len(taps)} taps with mode={mode!r} and "
            f"differences={differences}; pass y first, and the impulse response second."
        )
    first = (len(taps) - 1) // 2 if mode == "same" else 0
    measured = slice(first, first + len(y))
    margins = first, whole - measured.stop
    output, present = np.pad(np.where(present, y, 0), margins), np.pad(present, margins)
    return Convolution(taps, output, present, deviation, differences), measured


def _unknown_inputs(
    problem: Convolution, edges: str, regularization: float | None, response_noise: Array
) -> tuple[int, int]:
    """Return the number of inputs to estimate before the record, and after it."""
    if edges == "unknown":
        if regularization == 0:
            raise InputError(
                "edges='unknown' leaves more inputs than outputs, so it needs a penalty. Leave "
                "regularization out, to have it chosen."
            )
        return _edges.reach(problem), _edges.reach(problem.reversed())
    if edges == "zero" or regularization == 0:
        return 0, 0
    return _edges.contradicted_edges(problem, response_noise)


def _correct_response(
    problem: Convolution, deviations: Array, tol: float, max_iter: int
) -> tuple[Solution, Array]:
    """Return the correction of h in standard deviations, and its covariance.

    The penalty stays out of this. It grows with the record, and would be lowered by inflating h.
    """
    start = np.zeros(len(deviations))
    if not deviations.any() or problem.equations <= problem.unknowns + problem.offset:
        return Solution(start, 0.0, True, "solved directly", 0), np.eye(len(start))
    penalty = _NEGLIGIBLE_PENALTY * problem.unit
    objective = ResponseCost(replace(problem, differences=0), deviations, penalty)
    solution, _ = levenberg_marquardt(objective, start, tol=tol, max_iter=max_iter)
    if not solution.converged and max_iter:
        warn(f"The correction of h {solution.message}. Raise max_iter.", ConvergenceWarning)
    return solution, objective.evaluate(solution.point).covariance


def _invert(problem: Convolution, penalty: PenaltyChoice) -> tuple[Inversion, Array]:
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            inversion = penalty.inversion or problem.solve(penalty.weight)
            variances = inversion.variances()
            if (variances[:-1] * inversion.diagonal < _CONDITION_LIMIT).all():
                return inversion, variances
    except LinAlgError:
        pass
    raise InputError(
        f"y does not determine the input with regularization={penalty.weight:.3g}: the response "
        "has a delay, an unstable inverse or a stop band, or y has gaps. Leave regularization "
        "out, to have it chosen, or raise it."
    )


def _warn_if_overstated(stated: float, noise_factor: float, spare: float) -> None:
    """Too much noise asks for too strong a penalty, and then the scaling hides its bias."""
    if noise_factor < 0.5 and chdtr(spare, spare * noise_factor**2) < 1e-3:
        warn(
            f"output_noise is {stated:.3g}, but y has at most about {stated * noise_factor:.3g}, "
            "so the input is smoothed too much and its error bars are too small. Lower "
            "output_noise, or leave it out.",
            DataWarning,
        )


def _warn_of_open_level() -> None:
    warn(
        "No zero input beyond an edge of the record tells the offset from the input's own level. "
        "u is given a mean of zero, and its standard errors leave that level out. If the sensor "
        "has no offset, pass offset=False.",
        IdentifiabilityWarning,
    )


def _warn_if_mean_is_blocked(problem: Convolution) -> None:
    if _edges.blocks_constants(problem.taps) and has_mean(problem.output[problem.measured]):
        warn(
            "y has a mean, though impulse_response passes next to no constant, so u may be "
            "distorted to explain it. If it is the sensor's offset, pass offset=True.",
            DataWarning,
        )


def _stderr(unseen: Array, variances: Array, level: float) -> Array:
    if np.isnan(level):
        warn(
            "The fit cannot tell the noise from the input, so the standard errors are infinite. "
            "State output_noise, and pass scale_covariance=False.",
            IdentifiabilityWarning,
        )
        return np.full(len(variances), np.inf)
    if unseen.any():
        warn(
            f"{unseen.sum()} input samples reach no measured output, so only the penalty sets "
            "them, and their standard errors are infinite. Drop any leading zeros of "
            "impulse_response and as many samples from the start of y.",
            IdentifiabilityWarning,
        )
    return np.where(unseen, np.inf, level * np.sqrt(variances))
