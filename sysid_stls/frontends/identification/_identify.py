"""Maximum-likelihood identification: the public function, and the order of its steps."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgError

from sysid_stls._checks import as_choice, as_flag
from sysid_stls._entry_point import entry_point
from sysid_stls._errors import InputError, option, spell
from sysid_stls._progress import progress_bar
from sysid_stls.core.trajectory._fitting import Fitter
from sysid_stls.core.trajectory._problem import TrajectoryProblem
from sysid_stls.frontends._experiments import read_experiments
from sysid_stls.frontends.identification._arguments import (
    as_delay,
    as_order,
    as_start,
    check_length,
    state_problem,
)
from sysid_stls.frontends.identification._assembly import assemble, issued
from sysid_stls.frontends.identification._choices import describe
from sysid_stls.frontends.identification._diagnostics import doubts
from sysid_stls.frontends.identification._disturbance import DisturbanceEstimation
from sysid_stls.frontends.identification._disturbance_evidence import shows_disturbance
from sysid_stls.frontends.identification._disturbance_result import (
    NOISE_MODELS,
    allows_disturbance,
    as_disturbance,
    check_disturbance,
    result_of,
)
from sysid_stls.frontends.identification._estimation import Estimation
from sysid_stls.frontends.identification._feedback import find_feedback
from sysid_stls.frontends.identification._result import IdentificationResult
from sysid_stls.frontends.identification._selection import Unsaid
from sysid_stls.frontends.model._gain import with_gain_doubts
from sysid_stls.frontends.model._screening import doubts_about
from sysid_stls.lti._experiments import Experiments
from sysid_stls.optimize._multistart import as_executor

DISTURBANCES = ("white", "drift", *NOISE_MODELS)


@entry_point
def identify(
    u: Any,
    y: Any = None,
    order: int | None = None,
    *,
    dt: float | None = None,
    input_noise: ArrayLike = 0,
    output_noise: ArrayLike | None = None,
    delay: int | Sequence[int] | Literal["auto"] = 0,
    offset: bool | Literal["each"] | None = None,
    feedthrough: bool | None = None,
    initial_state: Literal["estimate", "zero"] | None = None,
    input_at_rest: ArrayLike | None = None,
    disturbance: str | None = None,
    nc: int | None = None,
    nd: int | None = None,
    random_walk: bool | None = None,
    robust: bool | None = None,
    stable: bool | None = None,
    init: Any = None,
    max_order: int = 20,
    progress: bool | None = None,
    executor: Executor | None = None,
) -> IdentificationResult:
    """Find the state-space model whose trajectories are nearest to the data.

    That is the maximum-likelihood model for white Gaussian noise on the outputs and, if you say
    so, on the inputs. Time and memory are linear in the number of samples.

    With the order left open, the data also settle each of `offset`, `feedthrough`,
    `initial_state`, `disturbance` and `robust` that you leave out, and the result prints what was
    chosen. With an order or `init`, those are True, True, "estimate", "white" and False.

    Parameters
    ----------
    u, y : array_like, shapes (samples, inputs) and (samples, outputs)
        1-D means one channel, NaN a missing sample, and a list of arrays several experiments.
        Pandas objects give their names as labels. `u` may be None for a free response, or a
        python-control ``TimeResponseData`` that holds both.
    order : int, optional
        The number of states, without dead times. By default it is chosen, and
        ``order_evidence`` in the result shows why.
    dt : float, optional
        The sampling period. By default that of a pandas time index, in seconds, or unknown.
    input_noise, output_noise : float or array_like
        Standard deviations, in the channels' units; one for all, or one per channel. Only their
        ratios affect the model. Inputs are exact by default, and noisy ones need both given.
        By default the outputs' weights come from the data.
    delay : int, sequence of int or "auto", default 0
        The dead time of each input, in samples.
    offset : bool or "each", optional
        Fit constant offsets with the model. "each" gives each experiment its own output level.
    feedthrough : bool, optional
        Fit D, or hold it at 0.
    initial_state : {"estimate", "zero"}, optional
        Fit each experiment's initial state, or start from rest, as a step test does.
    input_at_rest : float or array_like, shape (inputs,) or (experiments, inputs), optional
        The inputs before the record began, in their units. It implies a start from rest.
    disturbance : {"white", "drift", "box-jenkins", "innovations"}, optional
        What the outputs hold besides the plant's response: white noise; a slow drift too; an ARMA
        process on each output; or noise that enters the states through a Kalman gain. The last
        two minimise the prediction error, which is right in closed loop too, and only the last
        can hold an unstable plant. They need exact inputs, estimate the noise's covariance, and
        settle `feedthrough` at any order.
    nc, nd : int, optional
        The degrees of a Box-Jenkins disturbance's numerator and denominator. By default BIC
        chooses them for each output.
    random_walk : bool, optional
        Whether that denominator has the further factor 1 - 1/z. By default BIC chooses, unless
        `nd` is given.
    robust : bool, optional
        Leave outliers and a clipped sensor's readings out of the fit.
    stable : bool, optional
        True enforces stability and False ignores it. By default a model is unstable only if that
        fits clearly better and a forward simulation reproduces the fit.
    init : IdentificationResult, python-control or scipy.signal system, optional
        A model to refine, in place of the search from our own starts.
    max_order : int, default 20
        The highest order to try when `order` is None.
    progress : bool, optional
        Show a progress bar on standard error. By default, for slow work on a terminal.
    executor : concurrent.futures.Executor, optional
        Runs the starts and the orders. The result does not depend on it.

    Returns
    -------
    IdentificationResult

    Warns
    -----
    IdentifiabilityWarning, DataWarning, StabilityWarning, ConvergenceWarning, AccuracyWarning

    Examples
    --------
    >>> import numpy as np, scipy.signal, sysid_stls as st
    >>> u, noise = np.random.default_rng(0).normal(size=(2, 1000))
    >>> y = scipy.signal.lfilter([0, 0.5], [1, -0.8], u) + 0.02 * noise
    >>> model = st.identify(u, y, dt=0.1)
    >>> print(model.order, model.poles.real.round(2), model.static_gain.round(1))
    1 [0.8] [[2.5]]
    """
    data = read_experiments(u, y, dt)
    is_open = order is None and init is None
    order = None if order is None else as_order("order", order)
    max_order = as_order("max_order", max_order)
    if disturbance is not None:
        as_choice("disturbance", disturbance, DISTURBANCES)
    disturbance, arma = as_disturbance(disturbance, nc, nd, random_walk)
    finds_delay = isinstance(delay, str) and as_choice("delay", delay, ["auto"]) and data.inputs
    if isinstance(init, IdentificationResult) and init.delay.any() and not np.any(delay):
        delay = list(init.delay)
    dead_times = as_delay(0 if isinstance(delay, str) else delay, data)
    unsaid = Unsaid(
        feedthrough=feedthrough is None,
        start=initial_state is None and input_at_rest is None,
        levels=offset is None,
        drift=disturbance is None,
        delay=not (finds_delay or dead_times.any()),
    )

    def state(kept: Experiments) -> TrajectoryProblem:
        problem = state_problem(
            kept,
            input_noise=input_noise,
            output_noise=output_noise,
            offset=offset,
            feedthrough=feedthrough,
            initial_state=initial_state,
            input_at_rest=input_at_rest,
            drifts=disturbance == "drift",
            stable=stable,
        )
        return replace(problem, delay=dead_times)

    problem = state(data)
    order = order if init is None else _order_of(init, order, problem)
    check_length(problem, order or 1)
    if disturbance in NOISE_MODELS:
        check_disturbance(problem, disturbance, arma, order or 1)
    feedback = find_feedback(data)
    may_choose = is_open and disturbance is None and allows_disturbance(problem)
    robust = is_open if robust is None else as_flag("robust", robust)
    with progress_bar(progress, "identifying") as tick:
        fitter = Fitter(as_executor(executor), tick)
        estimation = Estimation(
            fitter, order, max_order, init, bool(finds_delay), stable, unsaid, robust
        )

        def stated(kept: Experiments) -> TrajectoryProblem:
            return problem if kept is data else state(kept)

        try:
            if disturbance in NOISE_MODELS or (may_choose and feedback):
                modelled = DisturbanceEstimation(estimation, disturbance, arma, bool(feedback))
                reason = "" if disturbance else feedback.finding
                return result_of(
                    modelled.run(data, stated), data, problem, estimation, feedback, reason
                )
            found = estimation.run(data, stated)
            if may_choose and shows_disturbance(found.fit):
                modelled = DisturbanceEstimation(estimation, "box-jenkins", arma, in_loop=False)
                if (better := modelled.if_confirmed(data, stated)) is not None:
                    reason = "The residual wanders by itself"
                    return result_of(better, data, problem, estimation, feedback, reason)
        except LinAlgError as error:
            raise InputError(
                f"No model could be fitted to these data ({error}). Check them for outliers or "
                f"runaway values, or pass {spell('stable', True)}."
            ) from None
        is_rough = is_open and fitter.allowing_for(found.fit).independent < 1
        fit = found.fit if is_rough else fitter.polished(found.fit)
        result = assemble(fit, found.evidence, data, found.artefacts if robust else None)
        result = replace(result, choices=describe(result, problem, unsaid if is_open else Unsaid()))
        concerns = [
            *doubts_about(data, found.artefacts, left_out=robust),
            *feedback.doubts(has_noise_model=False),
            *found.doubts,
            *doubts(fit),
        ]
        return issued(result, with_gain_doubts(result, concerns))


def _order_of(init: Any, order: int | None, problem: TrajectoryProblem) -> int:
    states = as_start(init, problem).order
    if order not in (None, states):
        raise InputError(
            f"{option('order')} is {order}, but {option('init')} has {states} states; leave "
            f"{option('order')} out, or reduce {option('init')}."
        )
    return states
