"""Balanced truncation."""

from typing import Any

from sysid_stls._checks import as_flag
from sysid_stls._entry_point import entry_point
from sysid_stls._errors import IdentifiabilityWarning, warn, worded
from sysid_stls.frontends.reduction._balanced_result import BalancedResult
from sysid_stls.frontends.reduction._request import ReductionProblem, order_or_tolerance


@entry_point
def balanced_truncation(
    system: Any, order: int | None = None, *, tol: float | None = None, match_gain: bool = False
) -> BalancedResult:
    """Reduce a model by dropping the states that are hardest to reach and to see.

    It bounds the error at every frequency. For the least H2 error, use `reduce_model`.

    Parameters
    ----------
    system : system or tuple
        A python-control or ``scipy.signal`` system, a result that has a ``system``,
        ``(A, B, C, D)`` in continuous time, or ``(A, B, C, D, dt)``. It need not be minimal, and
        has at most 2,000 states. Unstable, integrating and undamped states are kept.
    order : int, optional
        The number of states of the result. At or above the minimal order, the result is the
        minimal model.
    tol : float, optional
        In place of `order`: take the lowest order whose error bound is at most `tol` times the
        largest Hankel singular value. The error is then at most `tol` times the peak gain.
    match_gain : bool, default False
        Set the dropped states to their steady values, not to zero. That keeps the static gain and
        the error bound, and changes D.

    Returns
    -------
    BalancedResult
        With `system`, `singular_values` and `error_bound`.

    Warns
    -----
    AccuracyWarning, IdentifiabilityWarning, DataWarning
        If rounding limits the error, `order` cuts between equal singular values, or a tuple
        seems to lack its dt.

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
    problem = ReductionProblem(system)
    balancing = problem.balancing
    if order is None:
        allowed = tol * balancing.singular_values.max(initial=0)
        size = problem.fewest
        while size < balancing.minimal_order and (
            balancing.error_bound(size) > allowed or len(balancing.tied_states(size))
        ):
            size += 1
    else:
        size = problem.stable_order(order)
    if len(balancing.tied_states(size)):
        warn(
            f"order {order} cuts between equal Hankel singular values, so this is one of many "
            "balanced truncations; choose another order, or use "
            + worded("reduce_model.", command_line="--method h2."),
            IdentifiabilityWarning,
        )
    model = balancing.truncated(size, match_gain=match_gain)
    error = balancing.h2_error(model)
    return BalancedResult(
        **problem.outcome(model, error, order),
        error_bound=balancing.error_bound(model.order) * problem.gain,
        h2_error=error,
    )
