"""Transfer functions: the [Hankel, Hankel] problem of Markovsky et al. (2005), section 6."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgError, block_diag

from sysid_stls._checks import Array, as_flag, as_integer, as_positive
from sysid_stls._entry_point import entry_point
from sysid_stls._errors import InputError, StabilityWarning, warn
from sysid_stls.core._covariance import mark_undetermined, scaled_covariance, solution_covariance
from sysid_stls.core._kernel_cost import KernelCost, KernelEvaluation
from sysid_stls.core._kernel_starts import solution_of
from sysid_stls.core.methods._solve import minimise, warn_if_doubtful
from sysid_stls.frontends._noisy_record import NoisyRecord, corrected_signals, read_noisy_record
from sysid_stls.frontends.transfer_function._equation import Orders, as_record, poles_of
from sysid_stls.frontends.transfer_function._profile import widened
from sysid_stls.frontends.transfer_function._result import TransferFunctionResult
from sysid_stls.frontends.transfer_function._search import best_start, fits_only_noise, spare_orders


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
    dt: float | None = None,
    scale_covariance: bool = True,
    tol: float = 1e-10,
    max_iter: int = 200,
) -> TransferFunctionResult:
    """Estimate ``z⁻ᵈᵉˡᵃʸ (b₀ + ... + b_nb z⁻ⁿᵇ) / (1 + a₁ z⁻¹ + ... + a_na z⁻ⁿᵃ)``.

    The estimate is the maximum-likelihood one for white noise on the output, or on both signals,
    with an unknown initial state. With an exact input it is the output-error estimate.

    Parameters
    ----------
    u, y : array_like, shape (samples,)
        NaN marks a missing sample. The model has no offset, so remove any first.
    nb, na : int
        Degrees of the numerator and the denominator; each has one coefficient more.
    input_noise : float, default 0
        Standard deviation of the noise on `u`, in its units. 0 means exact.
    output_noise : float, optional
        The same for `y`. A noisy input needs it; otherwise it is estimated.
    delay : int, default 0
        Samples before the input first acts on the output.
    dt : float, optional
        The sampling period, for `system` and the plot.
    scale_covariance : bool, default True
        Scale the covariance by `noise_factor`, so that only the ratio of the stated
        deviations matters. With False, they are taken as they are.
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
        If lower orders fit as well, or the input is too poor.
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
    orders = Orders(as_integer("nb", nb), as_integer("na", na), as_integer("delay", delay))
    dt = None if dt is None else as_positive("dt", dt)
    tol, max_iter = as_positive("tol", tol, allow_zero=True), as_integer("max_iter", max_iter)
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
    covariance, noise_factor = _error_bars(evaluation, X, orders, scale)
    radius = np.abs(poles_of(objective.records[0], evaluation.point)).max(initial=0)
    if radius >= 1:
        warn(
            f"The model is unstable: a pole has modulus {radius:.6g}. Remove offsets and drifts "
            "from the signals, or use st.identify with stable=True.",
            StabilityWarning,
        )
    u_hat, y_hat = data.u.copy(), data.y.copy()
    inputs, outputs = orders.spans(len(y_hat))
    u_hat[inputs], y_hat[outputs] = corrected_signals(evaluation)[0]
    coefficients = _placement(orders) @ X[:, 0]
    coefficients[orders.delay + orders.nb + 1] = 1
    num, den = np.split(coefficients, [orders.delay + orders.nb + 1])
    return TransferFunctionResult(
        num=num,
        den=den,
        delay=orders.delay,
        covariance=covariance,
        noise_factor=noise_factor,
        input_noise=float(noise_factor * data.input_noise[0]),
        output_noise=float(noise_factor * data.output_noise[0]),
        u_hat=u_hat.reshape(np.shape(u)),
        y_hat=y_hat.reshape(np.shape(y)),
        dt=dt,
        cost=solution.cost,
        converged=solution.converged,
        message=solution.message,
        iterations=solution.iterations,
    )


def _objective(data: NoisyRecord, orders: Orders) -> KernelCost:
    if data.u.shape[1] > 1 or data.y.shape[1] > 1:
        raise InputError(
            f"u has {data.u.shape[1]} channels and y has {data.y.shape[1]}, but a transfer "
            "function has one of each; for several, use st.identify or st.fir."
        )
    unknowns, equations = orders.nb + 1 + orders.na, len(data.y) - orders.reach
    if equations >= unknowns:
        objective = KernelCost([as_record(data, orders)])
        equations = objective.equations(1)
    if equations < unknowns:
        raise InputError(
            f"nb and na make {unknowns} unknowns, but the record gives only {max(equations, 0)} "
            "equations; lower the orders or the delay, or pass more samples."
        )
    return objective


def _placement(orders: Orders) -> Array:
    """Return the map from X = [b_nb ... b₀, -a_na ... -a₁] to its places in num and den."""
    numerator = np.eye(orders.delay + orders.nb + 1)[:, orders.delay :]
    return block_diag(numerator[:, ::-1], -np.eye(orders.na + 1)[:, :0:-1])


def _error_bars(
    evaluation: KernelEvaluation, X: Array, orders: Orders, scale: bool
) -> tuple[Array, float]:
    spare = evaluation.objective.equations(1) - X.size
    unit, mend = solution_covariance(evaluation, X), "Lower the orders, or use a richer input."
    if orders.na and fits_only_noise(evaluation, spare):
        unit = mark_undetermined(unit, np.arange(X.size) > orders.nb)
        mend = "The output shows no response above its noise; check the signals and the delay."
    elif surplus := spare_orders(evaluation, spare):
        # A common factor of num and den changes every coefficient but the first.
        unit = mark_undetermined(unit, np.arange(X.size) != orders.nb)
        mend = f"nb={orders.nb - surplus} and na={orders.na - surplus} fit as well."
    own, noise_factor = scaled_covariance(
        unit, evaluation.cost, spare, scale=scale, what="coefficient", mend=mend
    )
    own = widened(evaluation, X, own, noise_factor**2 if scale else 1.0)
    placement = _placement(orders)
    covariance = placement @ np.where(np.isfinite(own), own, 0) @ placement.T
    return mark_undetermined(covariance, placement @ np.isinf(own.diagonal()) != 0), noise_factor
