"""N4SID as an estimator of its own."""

from typing import Any

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import as_integer
from sysid_stls._entry_point import entry_point
from sysid_stls._errors import DataWarning, InputError, StabilityWarning
from sysid_stls.core.trajectory._fitting import TrajectoryFit
from sysid_stls.core.trajectory._starts import Starts
from sysid_stls.frontends._experiments import read_experiments
from sysid_stls.frontends.identification._arguments import as_order, check_length, state_problem
from sysid_stls.frontends.identification._assembly import assemble, issued
from sysid_stls.frontends.identification._diagnostics import doubts_about_data
from sysid_stls.frontends.identification._result import SubspaceResult
from sysid_stls.lti._subspace import HankelData, longest_horizon, shortest_horizon
from sysid_stls.optimize._levenberg_marquardt import Solution

_HORIZON = 20


@entry_point
def n4sid(
    u: Any,
    y: Any,
    order: int,
    *,
    horizon: int | None = None,
    dt: float | None = None,
    offset: bool = True,
    feedthrough: bool = True,
) -> SubspaceResult:
    """Estimate a state-space model by N4SID, without iterating, in memory linear in the length.

    A and C come from the oblique projection of future outputs on the past, and B and D from
    least squares on the simulation. Noise on the inputs biases it; `identify` has no such bias.

    Parameters
    ----------
    u, y : array_like, shapes (samples, inputs) and (samples, outputs)
        As for `identify`, but missing samples are interpolated, with a warning.
    order : int
        The number of states.
    horizon : int, optional
        Samples of the past, and of the future, in the Hankel matrix. By default 20, or what the
        order needs and the record allows.
    dt, offset, feedthrough
        As for `identify`.

    Returns
    -------
    SubspaceResult

    Examples
    --------
    >>> import numpy as np, scipy.signal, sysid_stls as st
    >>> u = np.random.default_rng(0).normal(size=500)
    >>> estimate = st.n4sid(u, scipy.signal.lfilter([0, 1], [1, -0.8], u), 1)
    >>> print(estimate.system.A.round(6))
    [[0.8]]
    """
    data, order = read_experiments(u, y, dt), as_order("order", order)
    problem = state_problem(data, offset=offset, feedthrough=feedthrough)
    check_length(problem, order)
    least = shortest_horizon(order, data.outputs)
    most = longest_horizon([len(record) for record in data.y], data.inputs + data.outputs)
    if most < least:
        raise InputError(
            f"Too few samples for N4SID at order {order}, which needs a horizon of {least}. Lower "
            "the order, record for longer, or use identify."
        )
    if horizon is None:
        horizon = max(least, min(max(_HORIZON, 2 * least), most // 2))
    elif not least <= as_integer("horizon", horizon) <= most:
        raise InputError(f"horizon is {horizon}; this order and record allow {least} to {most}.")
    records = [np.hstack([record.u, record.y]) for record in problem.objective.records]
    hankel = HankelData(records, data.inputs, horizon, remove_constant=offset)
    directions, singular_values = hankel.subspace(horizon, oblique=True)
    try:
        model = Starts(problem.objective, problem.rest).with_input_matrices(
            *hankel.dynamics(directions, order)
        )
        evaluation = problem.objective.evaluate(model)
    except LinAlgError:
        raise InputError("N4SID's model overflows on these data; use identify.") from None
    concerns = list(doubts_about_data(problem, order))
    if any(np.isnan(record).any() for record in (*data.u, *data.y)):
        message = "N4SID interpolates missing samples, which biases it; identify fits through them."
        concerns.append((message, DataWarning))
    if model.radius >= 1:
        message = f"The N4SID model is unstable, with a pole of modulus {model.radius:.6g}."
        concerns.append((message, StabilityWarning))
    fit = TrajectoryFit(
        problem, Solution(model, evaluation.cost, True, "not iterated", 0), evaluation
    )
    return SubspaceResult(singular_values, int(horizon), issued(assemble(fit), concerns))
