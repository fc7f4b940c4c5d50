"""Transfer functions: the [Hankel, Hankel] problem of Markovsky et al. (2005), section 6."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgError, block_diag

from sysid_stls._checks import Array, as_choice, as_flag, as_integer, as_positive
from sysid_stls._entry_point import entry_point
from sysid_stls._errors import IdentifiabilityWarning, InputError, spell, warn
from sysid_stls.core._result import outcome
from sysid_stls.core.kernel._colour import coloured_spread
from sysid_stls.core.kernel._cost import KernelCost, KernelEvaluation
from sysid_stls.core.kernel._covariance import solution_covariance
from sysid_stls.core.kernel._starts import solution_of
from sysid_stls.core.methods._solve import minimise, warn_if_doubtful
from sysid_stls.core.prediction._arma import ArmaChoice
from sysid_stls.frontends._experiments import as_experiment
from sysid_stls.frontends._noisy_record import (
    NoisyRecord,
    corrected_signals,
    read_noisy_record,
    uncentred,
)
from sysid_stls.frontends._offset import warn_if_offset_matters
from sysid_stls.frontends.identification._feedback import find_feedback
from sysid_stls.frontends.model._noise import as_arma, refuse_noisy_inputs
from sysid_stls.frontends.transfer_function._doubts import warn_if_input_is_narrow, warn_if_unstable
from sysid_stls.frontends.transfer_function._equation import Orders, as_record
from sysid_stls.frontends.transfer_function._profile import widened
from sysid_stls.frontends.transfer_function._result import TransferFunctionResult
from sysid_stls.frontends.transfer_function._search import best_start, fits_only_noise, worth_of
from sysid_stls.frontends.transfer_function._state_space_fit import StateSpaceFitting
from sysid_stls.lti._experiments import Experiments
from sysid_stls.stats._covariance import mapped_covariance, mark_undetermined, scaled_covariance

# A pole that gains less than this many times its price may owe much of that to the noise.
_CLEARLY_SEEN = 2
_DEGREES = {"white": (), "arx": (), "armax": ("nc",), "box-jenkins": ("nc", "nd")}


@entry_point
def transfer_function(
    u: ArrayLike,
    y: ArrayLike,
    nb: int,
    na: int,
    *,
    input_noise: float = 0,
    output_noise: float | None = None,
    delay: int = 0,
    offset: bool = False,
    disturbance: str = "white",
    nc: int | None = None,
    nd: int | None = None,
    feedthrough: bool | None = None,
    initial_state: str | None = None,
    dt: float | None = None,
    scale_covariance: bool = True,
    tol: float = 1e-10,
    max_iter: int = 200,
) -> TransferFunctionResult:
    """Estimate ``z⁻ᵈᵉˡᵃʸ (b₀ + ... + b_nb z⁻ⁿᵇ) / (1 + a₁ z⁻¹ + ... + a_na z⁻ⁿᵃ)``.

    The estimate is the maximum-likelihood one for white noise on the output, or on both signals,
    with an unknown initial state. With an exact input it is the output-error estimate. With a
    `disturbance` model it minimises the prediction error, which is right in closed loop too.

    Parameters
    ----------
    u, y : array_like, shape (samples,)
        NaN marks a missing sample.
    nb, na : int
        Degrees of the numerator and the denominator; each has one coefficient more.
    input_noise : float, default 0
        Standard deviation of the noise on `u`, in its units. 0 means exact.
    output_noise : float, optional
        The same for `y`. A noisy input needs it; otherwise it is estimated.
    delay : int, default 0
        Samples before the input first acts on the output.
    offset : bool, default False
        Fit a constant on the output, as signals about an operating point need.
    disturbance : {"white", "arx", "armax", "box-jenkins"}, default "white"
        The filter through which white noise reaches the output: 1, 1 / den, C / den or C / D.
        All but the first need an exact input, and the last needs a stable plant.
    nc, nd : int, optional
        Degrees of C and D. BIC chooses one that is left out, and D may then hold a random walk.
    feedthrough : bool, optional
        With ``delay=0``, whether the input acts within the sample. By default it does, unless
        there is a disturbance model and the data show feedback.
    initial_state : {"estimate", "zero"}, optional
        "zero" starts from rest at an input of 0, as a step or a pulse at the first sample needs.
        The default is "estimate", or "zero" with a warning if the input is one constant step.
    dt : float, optional
        The sampling period, for `system` and the plot. By default, the step in seconds of a
        pandas time index.
    scale_covariance : bool, default True
        Take the noise's level and colour in the covariance from the residuals, so that only the
        ratio of the stated deviations matters. With False, it is white, with those deviations.
    tol : float, default 1e-10
        Stop when the cosine between the residual and the Jacobian's range is below this.
    max_iter : int, default 200

    Returns
    -------
    TransferFunctionResult

    Raises
    ------
    InputError
        If a signal has several channels, or the record is too short for these orders.

    Warns
    -----
    IdentifiabilityWarning
        If lower orders fit as well or nearly so, or the input is too poor.
    DataWarning
        If the signals have an offset that is not fitted, or feedback biases the fit.
    StabilityWarning, ConvergenceWarning, AccuracyWarning

    Examples
    --------
    >>> import numpy as np
    >>> import sysid_stls as st
    >>> from scipy.signal import lfilter
    >>> rng = np.random.default_rng(0)
    >>> u = rng.normal(size=5000)
    >>> y = lfilter([0, 0.5], [1, -1.5, 0.7], u) + 0.1 * rng.normal(size=len(u))
    >>> result = st.transfer_function(u, y, nb=0, na=2, delay=1)
    >>> result.num.round(2), result.den.round(2)
    (array([0. , 0.5]), array([ 1. , -1.5,  0.7]))
    """
    scale = as_flag("scale_covariance", scale_covariance)
    data = read_noisy_record(u, y, input_noise, output_noise, scale_covariance=scale)
    orders = Orders(
        as_integer("nb", nb),
        as_integer("na", na),
        as_integer("delay", delay),
        as_flag("offset", offset),
    )
    arma = _as_disturbance(disturbance, nc, nd, data)
    _check_channels(data)
    if initial_state is None:
        initial_state = "zero" if _is_step_from_zero(data, orders) else "estimate"
    from_rest = as_choice("initial_state", initial_state, ["estimate", "zero"]) == "zero"
    tol, max_iter = as_positive("tol", tol, allow_zero=True), as_integer("max_iter", max_iter)
    measured, is_white = as_experiment(u, y, (data.u, data.y), dt), disturbance == "white"
    feedback = find_feedback(measured)
    choices: tuple[str, ...] = ()
    if feedthrough is None and feedback and not is_white and not orders.delay:
        feedthrough = False
        choices = (f"{feedback.finding}, so num[0] is held at 0 ({spell('feedthrough', False)}).",)
    if not (feedthrough is None or as_flag("feedthrough", feedthrough) or orders.delay):
        if not orders.nb:
            cause = f"{feedback.finding}, so the" if choices else "The"
            raise InputError(f"{cause} input cannot act at once; pass delay=1, or a higher nb.")
        orders = replace(orders, nb=orders.nb - 1, delay=1)
    estimate: Callable[[Orders], TransferFunctionResult]
    if is_white and not from_rest:
        estimate = partial(_estimate, data, measured, scale, tol, max_iter)
    else:
        _check_length(data, orders, (arma.nc or 0) + (arma.nd or 0), from_rest)
        fitting = disturbance, arma, from_rest, feedback, scale, tol, max_iter
        estimate = StateSpaceFitting(data, measured, *fitting)
    result = replace(estimate(orders), choices=choices)
    warn_if_unstable(result)
    warn_if_input_is_narrow(result, data)
    for doubt in feedback.doubts(has_noise_model=not is_white):
        warn(*doubt)
    if not orders.offset:

        def refit() -> TransferFunctionResult:
            other = estimate(replace(orders, offset=True))
            return other if is_white else replace(other, y_hat=data.y)  # whose errors are white

        warn_if_offset_matters(data, result, refit)
    return result


def _as_disturbance(disturbance: str, nc: Any, nd: Any, data: NoisyRecord) -> ArmaChoice:
    degrees = _DEGREES[as_choice("disturbance", disturbance, list(_DEGREES))]
    for name, given in ("nc", nc), ("nd", nd):
        if given is not None and name not in degrees:
            owners = " or ".join(spell("disturbance", k) for k, v in _DEGREES.items() if name in v)
            raise InputError(f"{name} belongs to {owners}; pass that, or drop {name}.")
    if disturbance != "white":
        refuse_noisy_inputs(data.input_noise, disturbance)
        if np.nanmin(data.y) == np.nanmax(data.y):
            raise InputError("y is constant, so it has no disturbance to model; check the signal.")
    return as_arma(0 if disturbance == "arx" else nc, nd, None)


def _check_channels(data: NoisyRecord) -> None:
    if data.u.shape[1] > 1 or data.y.shape[1] > 1:
        raise InputError(
            f"u has {data.u.shape[1]} channels and y has {data.y.shape[1]}, but a transfer "
            "function has one of each; for several, use st.identify or st.fir."
        )


def _is_step_from_zero(data: NoisyRecord, orders: Orders) -> bool:
    """Whether the input is constant while the output sets out from 0; if so, warn."""
    u, y = (signal[np.isfinite(signal)] for signal in (data.u, data.y))
    if orders.offset or not (len(u) and len(y) and u[0]) or np.ptp(u) or not np.ptp(y):
        return False
    if abs(y[0]) > np.abs(y).max() / 2:
        return False
    warn(
        "The input is constant, so it was taken to step from 0 at the first sample, with the "
        f"plant at rest. Pass {spell('initial_state', 'zero')} to confirm that.",
        IdentifiabilityWarning,
    )
    return True


def _check_length(data: NoisyRecord, orders: Orders, of_noise: int, from_rest: bool) -> None:
    lost = orders.delay if from_rest else orders.reach
    _refuse_few(int(np.isfinite(data.y).sum()) - lost - 2 * of_noise - 1, orders)


def _refuse_few(equations: int, orders: Orders) -> None:
    if equations < orders.unknowns:
        raise InputError(
            f"nb and na make {orders.unknowns} unknowns, but the record gives only "
            f"{max(equations, 0)} equations; lower the orders or the delay, or pass more samples."
        )


def _estimate(
    given: NoisyRecord,
    measured: Experiments,
    scale: bool,
    tol: float,
    max_iter: int,
    orders: Orders,
) -> TransferFunctionResult:
    data, u_mean, y_mean = given.centred(orders.offset)
    objective = _objective(data, orders)
    try:
        start = best_start(objective, tol, max_iter)
        solution, evaluation = minimise(
            objective, start.point, "lm", tol=tol, max_iter=max_iter, spent=start.iterations
        )
        X = solution_of(objective, evaluation.point)
    except (LinAlgError, InputError):
        raise InputError(
            "No transfer function fits: the best relation leaves the present output out. Check "
            "that u and y are not swapped, lower delay or the orders, or use a richer input."
        ) from None
    warn_if_doubtful(solution, evaluation, "lm", "Raise max_iter, or lower the orders.")
    covariance, noise_factor = _error_bars(evaluation, X, orders, scale, _starts_early(given))
    u_hat, y_hat = data.u.copy(), data.y.copy()
    inputs, outputs = orders.spans(len(y_hat))
    u_hat[inputs], y_hat[outputs] = corrected_signals(evaluation)[0]
    placement = _placement(orders)
    num, den = np.split(placement @ X[:, 0], [orders.delay + orders.nb + 1])
    den[0] = 1
    offset, offset_stderr = 0.0, 0.0
    if orders.offset:
        offset, offset_stderr = _offset(X[:, 0], covariance, orders, u_mean[0], y_mean[0])
    return TransferFunctionResult(
        num=num,
        den=den,
        delay=orders.delay,
        covariance=mapped_covariance(placement, covariance),
        offset=offset,
        offset_stderr=offset_stderr,
        noise_factor=noise_factor,
        input_noise=float(noise_factor * data.input_noise[0]),
        output_noise=float(noise_factor * data.output_noise[0]),
        u_hat=measured.as_given([uncentred(u_hat, u_mean, given.u)], flat=measured.flat[0]),
        y_hat=measured.as_given([uncentred(y_hat, y_mean, given.y)], flat=measured.flat[1]),
        dt=measured.dt,
        _data=measured,
        **outcome(solution),
    )


def _objective(data: NoisyRecord, orders: Orders) -> KernelCost:
    if (equations := len(data.y) - orders.reach) >= orders.unknowns:
        objective = KernelCost([as_record(data, orders)])
        equations = objective.equations(1)
    _refuse_few(equations, orders)
    return objective


def _placement(orders: Orders) -> Array:
    """Return the map from X = [any constant, b_nb ... b₀, -a_na ... -a₁] to num and den."""
    numerator = np.eye(orders.delay + orders.nb + 1)[:, orders.delay :]
    constant = np.zeros((0, int(orders.offset)))
    return block_diag(constant, numerator[:, ::-1], -np.eye(orders.na + 1)[:, :0:-1])


def _offset(
    x: Array, covariance: Array, orders: Orders, u_mean: float, y_mean: float
) -> tuple[float, float]:
    """Return the output at rest for an input of zero, and its standard error."""
    constant, num, feedback = np.split(x, [1, orders.nb + 2])
    if not (leak := 1 - feedback.sum()):
        return np.nan, np.inf  # an integrator has no level of rest
    level = (constant[0] - num.sum() * u_mean) / leak
    slopes = np.r_[1, np.full(len(num), -u_mean), np.full(len(feedback), level)] / leak
    return float(y_mean + level), float(np.sqrt(mapped_covariance(slopes[None], covariance)[0, 0]))


def _starts_early(data: NoisyRecord) -> bool:
    """Whether the input is a step or a pulse at the first sample, which an initial state mimics."""
    return bool(np.nan_to_num(data.u[0]).any() and not np.nan_to_num(np.diff(data.u[1:, 0])).any())


def _error_bars(
    evaluation: KernelEvaluation, X: Array, orders: Orders, scale: bool, is_early: bool
) -> tuple[Array, float]:
    """Return the covariance of X, and the noise factor."""
    spare = evaluation.objective.equations(1) - X.size
    after_first = np.arange(X.size) - orders.offset - orders.nb  # 0 at b₀
    unit = white = solution_covariance(evaluation, X)
    if scale and (spread := coloured_spread(evaluation)) is not None:
        unit = solution_covariance(evaluation, X, spread=spread)
    remedy = "Lower the orders, or use a richer input."
    worths = {surplus: worth_of(surplus, evaluation, spare) for surplus in (1, 2)}
    if orders.na and fits_only_noise(evaluation, spare):
        unit = mark_undetermined(unit, after_first > 0)
        remedy = "The output shows no response above its noise; check the signals and the delay."
    elif surplus := max((surplus for surplus, worth in worths.items() if worth <= 1), default=0):
        # A common factor of num and den changes every coefficient but the first.
        unit = mark_undetermined(unit, after_first != 0)
        remedy = f"nb={orders.nb - surplus} and na={orders.na - surplus} fit as well."
    elif worths[1] < _CLEARLY_SEEN and np.isfinite(unit).all():
        warn(
            f"nb={orders.nb - 1} and na={orders.na - 1} fit nearly as well, so one pole is barely "
            "visible, and the coefficients may be further off than their standard errors say. "
            "Lower the orders, or pass more samples.",
            IdentifiabilityWarning,
        )
    if is_early:
        remedy = (
            "The input is constant after its first sample. If it was zero before the record, pass "
            f"{spell('initial_state', 'zero')}."
        )
    own, noise_factor = scaled_covariance(
        unit, evaluation.cost, spare, scale=scale, what="coefficient", remedy=remedy
    )
    return widened(evaluation, X, own, white), noise_factor
