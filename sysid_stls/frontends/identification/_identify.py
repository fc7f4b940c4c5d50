"""Maximum-likelihood identification: the public function, and the order of its steps."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgError

from sysid_stls._checks import as_choice
from sysid_stls._entry_point import entry_point
from sysid_stls._errors import IdentifiabilityWarning, InputError, option, spell
from sysid_stls._progress import progress_bar
from sysid_stls.core.trajectory._fitting import (
    Fitter,
    TrajectoryFit,
)
from sysid_stls.core.trajectory._problem import TrajectoryProblem
from sysid_stls.frontends._experiments import read_experiments
from sysid_stls.frontends.identification import _delay
from sysid_stls.frontends.identification._arguments import (
    as_delay,
    as_order,
    as_start,
    check_length,
    state_problem,
)
from sysid_stls.frontends.identification._assembly import assemble
from sysid_stls.frontends.identification._diagnostics import Doubt, doubts
from sysid_stls.frontends.identification._order import choose_order
from sysid_stls.frontends.identification._order_evidence import OrderEvidence
from sysid_stls.frontends.identification._result import IdentificationResult
from sysid_stls.frontends.identification._stability import settle_stability
from sysid_stls.lti._stability import stable_radius
from sysid_stls.optimize._multistart import as_executor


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
    offset: bool = True,
    feedthrough: bool = True,
    initial_state: Literal["estimate", "zero"] = "estimate",
    stable: bool | None = None,
    init: Any = None,
    max_order: int = 20,
    progress: bool | None = None,
    executor: Executor | None = None,
) -> IdentificationResult:
    """Find the state-space model whose trajectories are nearest to the data.

    That is the maximum-likelihood model for white Gaussian noise on the outputs and, if you say
    so, on the inputs. Time and memory are linear in the number of samples.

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
    offset : bool, default True
        Fit constant offsets with the model.
    feedthrough : bool, default True
        Fit D, or hold it at 0.
    initial_state : {"estimate", "zero"}, default "estimate"
        Fit each experiment's initial state, or start from rest, as a step test does.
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
    problem = state_problem(
        data,
        input_noise=input_noise,
        output_noise=output_noise,
        offset=offset,
        feedthrough=feedthrough,
        initial_state=initial_state,
        stable=stable,
    )
    order = None if order is None else as_order("order", order)
    max_order = as_order("max_order", max_order)
    finds_delay = isinstance(delay, str) and as_choice("delay", delay, ["auto"]) and data.inputs
    if not isinstance(delay, str):
        inherits = isinstance(init, IdentificationResult) and init.delay.any() and not np.any(delay)
        problem = replace(problem, delay=as_delay(init.delay if inherits else delay, data))
    if init is not None:
        states = as_start(init, problem).order
        if order not in (None, states):
            raise InputError(
                f"{option('order')} is {order}, but {option('init')} has {states} states; leave "
                f"{option('order')} out, or reduce {option('init')}."
            )
        order = states
    check_length(problem, order or 1)
    with progress_bar(progress, "identifying") as tick:
        fitter = Fitter(as_executor(executor), tick)
        concerns: list[Doubt] = []
        try:
            find = partial(_find, fitter, problem, order, max_order, init, bool(finds_delay))
            # Spare unstable modes can mimic any disturbance, so stable models choose the order.
            fit, evidence = find(stable_sweep=stable is None)
            if stable is None:
                fit, concerns = settle_stability(fitter, fit, local=init is not None)
                if evidence is not None and fit.model.radius >= 1:
                    fit, evidence = find(stable_sweep=False)
                    fit, concerns = settle_stability(fitter, fit, local=False)
        except LinAlgError as error:
            raise InputError(
                f"No model could be fitted to these data ({error}). Check them for outliers or "
                f"runaway values, or pass {spell('stable', True)}."
            ) from None
        fit = fitter.polished(fit)
        concerns += doubts(fit)
    if evidence is not None and evidence.order == evidence.orders[-1] and max_order > 1:
        cause = (
            spell("max_order", max_order) if evidence.order == max_order else "the record's length"
        )
        message = f"Order {evidence.order} is the highest that {cause} allows; more may fit better."
        concerns.append((message, IdentifiabilityWarning))
    return assemble(fit, concerns, evidence)


def _find(
    fitter: Fitter,
    problem: TrajectoryProblem,
    order: int | None,
    max_order: int,
    init: Any,
    finds_delay: bool,
    *,
    stable_sweep: bool,
) -> tuple[TrajectoryFit, OrderEvidence | None]:
    """Settle the dead times and the order, each of which depends on the other, and then fit."""
    candidates = (
        problem.freed(max_radius=stable_radius(problem.longest)) if stable_sweep else problem
    )
    chosen = evidence = None
    if finds_delay:
        candidates = replace(candidates, delay=_delay.first_guess(problem))
    if order is None:
        choose = _delay.with_order if finds_delay else choose_order
        chosen, evidence = choose(fitter, candidates, max_order)
        order = evidence.order
    if finds_delay:
        delay = (
            _delay.refined(fitter, candidates, order) if chosen is None else chosen.problem.delay
        )
        problem = replace(problem, delay=delay)
        check_length(problem, order)
    if init is not None:
        return fitter.fit(problem, order, [as_start(init, problem)], local=True), None
    starts = [] if chosen is None else [chosen.model_for(problem)]
    return fitter.fit(problem, order, starts), evidence
