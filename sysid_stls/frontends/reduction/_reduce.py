"""The two ways to reduce a model: to the least H2 error, or by balanced truncation."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sysid_stls._checks import as_flag, as_integer, as_positive
from sysid_stls._entry_point import entry_point
from sysid_stls._errors import (
    AccuracyWarning,
    ConvergenceWarning,
    IdentifiabilityWarning,
    InputError,
    option,
    spell,
    warn,
    worded,
)
from sysid_stls._progress import progress_bar
from sysid_stls.frontends._channel_weights import as_channel_weights
from sysid_stls.frontends.reduction._balanced_result import BalancedResult
from sysid_stls.frontends.reduction._full_model import FullModel
from sysid_stls.frontends.reduction._reducer import ReducedFit
from sysid_stls.frontends.reduction._request import (
    ReductionProblem,
    as_band,
    order_or_tolerance,
    settled,
)
from sysid_stls.frontends.reduction._result import ReductionResult
from sysid_stls.lti._implicit import as_model
from sysid_stls.lti._pencil import Pencil
from sysid_stls.lti._state_space import StateSpace


@entry_point
def reduce_model(
    system: Any,
    order: int | None = None,
    *,
    tol: float | None = None,
    mass: Any = None,
    match_gain: bool = False,
    band: tuple[float, float] | None = None,
    horizon: float | None = None,
    input_weights: ArrayLike | None = None,
    output_weights: ArrayLike | None = None,
    max_iter: int = 300,
    progress: bool | None = None,
) -> ReductionResult:
    """Find the model of a lower order whose impulse response is closest in least squares.

    This is block-Hankel low-rank approximation, from balanced truncation and further starts. The
    result is real, keeps D, and without `match_gain` is never worse than balanced truncation.
    Unstable, integrating and undamped states are kept as they are, and the rest stays stable.

    Parameters
    ----------
    system : system or tuple
        A python-control or ``scipy.signal`` system, a result that has a ``system``, a
        `SecondOrder`, ``(A, B, C, D)`` in continuous time, or ``(A, B, C, D, dt)``. It need not be
        minimal. Matrices may be sparse; above 2,000 states the model is projected first.
    order : int, optional
        The number of states of the result, the kept ones included. At or above the minimal order,
        the result is the minimal model.
    tol : float, optional
        In place of `order`: take the lowest order whose relative H2 error is at most `tol`.
        It is a target for the model, and does not set when the iteration stops. If slow poles
        only cancel an integrator, the error is held against the faster dynamics instead.
    mass : array_like or sparse matrix, shape (states, states), optional
        E in E x' = A x + B u. It may be singular, if the equations have index 1.
    match_gain : bool, default False
        Take the best among the models with the exact static gain. It needs as many stable states
        as there are inputs or outputs, whichever are fewer.
    band : (float, float), optional
        Count the error only between these frequencies, in cycles per unit of time. The upper one
        may be infinite. Outside them the result may be far off.
    horizon : int or float, optional
        Count the error only so far: in discrete time over this many samples after D, and in
        continuous time up to this time. By default the whole response counts: the H2 norm.
    input_weights, output_weights : array_like, shape (inputs,) and (outputs,), optional
        Positive factors on the channels' amplitudes, not inverse variances: the norm is that of
        ``diag(output_weights) @ error @ diag(input_weights)``.
    max_iter : int, default 300
        The most iterations after the best start is chosen.
    progress : bool, optional
        Count the factorisations on standard error. By default, for slow work on a terminal.

    Returns
    -------
    ReductionResult
        With `system`, `h2_error`, `gain_error` and `peak_error`.

    Warns
    -----
    AccuracyWarning, ConvergenceWarning, DataWarning
        If the static gain's or the peak error is above 5 % and ten times the H2 error; if rounding
        or the projection changes the response by a tenth of that error, and by 1e-8 (a stiff
        model's rounding may reach that error, up to 0.1 %); if the descent stops early; or if a
        tuple seems to lack its dt.

    Examples
    --------
    >>> import numpy as np
    >>> import sysid_stls as st
    >>> full = np.diag([-1, -2, -30]), np.ones((3, 1)), np.ones((1, 3)), 0
    >>> print(st.reduce_model(full, 2))
    H2 reduction: order 3 to 2, 1 × 1 (outputs × inputs), continuous time
    Relative H2 error 0.0212169 (balanced truncation 0.0355377)
    Relative error of the static gain 0.0198, and at the worst frequency 0.0198
    >>> st.reduce_model(full, tol=0.2).order
    1
    """
    order, tol = order_or_tolerance(order, tol)
    max_iter = as_integer("max_iter", max_iter, minimum=1)
    match_gain = as_flag("match_gain", match_gain)
    model = as_model(system, mass)
    full = model.static if isinstance(model, Pencil) else model
    if horizon is None or (isinstance(horizon, float) and horizon == np.inf):
        horizon = None
    elif full.is_discrete:
        horizon = as_integer("horizon (in samples, for a discrete model)", horizon, minimum=1)
    else:
        horizon = as_positive("horizon", horizon)
    if band is not None and horizon is not None:
        raise InputError(f"give either {option('band')} or {option('horizon')}, not both.")
    radians = as_band(band, full)
    weights = as_channel_weights(input_weights, output_weights, full.D.shape)

    def reduce(problem: ReductionProblem) -> tuple[ReducedFit, float]:
        reducer = problem.reducer(horizon, max_iter, match_gain=match_gain)
        if order is None:
            fit = reducer.within(tol * problem.gains.shares()[0], problem.fewest)
        else:
            fit = reducer.at_order(problem.stable_order(order))
        return fit, fit.error

    with progress_bar(progress, "reducing", unit="factorisation") as tick:
        whole = FullModel(model, weights, radians, tick)
        whole.refine(tol or 1.0)
        problem, fit = settled(whole, [order] if order and band is None else [], reduce)
        whole.check()
    if order is None and fit.error > tol:
        warn(
            f"{spell('tol', tol)} is below rounding error: the minimal model, which is "
            f"returned, has a relative error of {fit.error:.2g}.",
            AccuracyWarning,
        )
    if not fit.converged:
        warn(
            f"reduce_model {fit.message}. The model's error is as reported, but a better one may "
            "exist.",
            ConvergenceWarning,
        )
    outcome = problem.outcome(
        fit.model, fit.error, order, lacks_dt=_lacks_dt(system), has_horizon=horizon is not None
    )
    is_minimal = order is not None and order >= outcome["minimal_order"]
    return ReductionResult(
        **outcome,
        h2_error=fit.error,
        balanced_h2_error=fit.balanced_error,
        horizon=horizon,
        band=None if band is None else (float(np.ravel(band)[0]), float(np.ravel(band)[1])),
        match_gain=match_gain,
        converged=fit.converged,
        message=outcome["notes"][0] if is_minimal else fit.message,
        iterations=fit.iterations,
        _full=model,
        _weights=weights,
        _max_iter=max_iter,
    )


@entry_point
def balanced_truncation(
    system: Any,
    order: int | None = None,
    *,
    tol: float | None = None,
    match_gain: bool = False,
    mass: Any = None,
    progress: bool | None = None,
) -> BalancedResult:
    """Reduce a model by dropping the states that are hardest to reach and to see.

    It bounds the error at every frequency. For the least H2 error, use `reduce_model`.

    Parameters
    ----------
    system : system or tuple
        As for `reduce_model`. Unstable, integrating and undamped states are kept.
    order : int, optional
        The number of states of the result. At or above the minimal order, the result is the
        minimal model.
    tol : float, optional
        In place of `order`: take the lowest order whose error bound is at most `tol` times the
        largest Hankel singular value. The error is then at most `tol` times the peak gain.
    match_gain : bool, default False
        Set the dropped states to their steady values, not to zero. That keeps the static gain and
        the error bound, and changes D.
    mass : array_like or sparse matrix, shape (states, states), optional
        E in E x' = A x + B u. It may be singular, if the equations have index 1.
    progress : bool, optional
        Count the factorisations on standard error. By default, for slow work on a terminal.

    Returns
    -------
    BalancedResult
        With `system`, `singular_values` and `error_bound`.

    Warns
    -----
    AccuracyWarning, IdentifiabilityWarning, DataWarning
        As `reduce_model` does, and if `order` cuts between equal singular values.

    Examples
    --------
    >>> import numpy as np
    >>> import sysid_stls as st
    >>> full = np.diag([-1, -2, -30]), np.ones((3, 1)), np.ones((1, 3)), 0
    >>> result = st.balanced_truncation(full, 2, match_gain=True)
    >>> result.singular_values.round(3)
    array([0.734, 0.024, 0.009])
    >>> round(float(result.system.dcgain()), 6)  # 1 + 1/2 + 1/30
    1.533333
    """
    order, tol = order_or_tolerance(order, tol)
    match_gain = as_flag("match_gain", match_gain)

    def reduce(problem: ReductionProblem) -> tuple[tuple[int, StateSpace], float]:
        balancing = problem.balancing
        if order is None:
            allowed = tol * problem.gains.shares()[1] * balancing.singular_values.max(initial=0)
            size = problem.fewest
            while size < balancing.minimal_order and (
                balancing.error_bound(size) > allowed or len(balancing.tied_states(size))
            ):
                size += 1
        else:
            size = problem.stable_order(order)
        error = balancing.h2_error(balancing.truncated(size)) if full.is_projected else 1.0
        return (size, balancing.truncated(size, match_gain=match_gain)), error

    with progress_bar(progress, "reducing", unit="factorisation") as tick:
        full = FullModel(as_model(system, mass), tick=tick)
        problem, (size, model) = settled(full, [], reduce)
        full.check()
    balancing = problem.balancing
    if len(balancing.tied_states(size)):
        warn(
            f"order {order} cuts between equal Hankel singular values, so this is one of many "
            "balanced truncations; choose another order, or use "
            + worded("reduce_model.", command_line="--method h2."),
            IdentifiabilityWarning,
        )
    error = balancing.h2_error(model)
    return BalancedResult(
        **problem.outcome(model, error, order, lacks_dt=_lacks_dt(system)),
        error_bound=balancing.error_bound(model.order) * problem.gain,
        h2_error=error,
    )


def _lacks_dt(system: Any) -> bool:
    return isinstance(system, tuple | list) and len(system) < 5
