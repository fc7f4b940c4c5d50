"""Settling from the data what the caller left unsaid, along with the order.

The orders are compared with drift and own levels in the model, so that no state is spent on them.
Each such term is then dropped again unless a likelihood-ratio test asks for it.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls.core.trajectory._fitting import NOISE_FREE, Fitter, TrajectoryFit
from sysid_stls.core.trajectory._problem import TrajectoryProblem
from sysid_stls.frontends.identification import _hypotheses
from sysid_stls.frontends.identification._order_evidence import OrderEvidence
from sysid_stls.frontends.identification._slow_modes import slow_poles, undriven_pole
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.stats._levels import TEST_LEVEL, chi_square
from sysid_stls.stats._residuals import passes_as_white

# Moving the poles seldom wins back more than nine tenths of what dropping a term costs.
_HOPELESS = 10
_WEAK = 0.1  # a share of independent residuals below which a weak D cannot be their whole cause

ChooseOrder = Callable[[TrajectoryProblem], tuple[TrajectoryFit, OrderEvidence]]


@dataclass(frozen=True)
class Unsaid:
    """What is left to the data."""

    feedthrough: bool = False
    start: bool = False
    levels: bool = False
    drift: bool = False
    delay: bool = False  # it stays 0, but may be advised


def settle(
    fitter: Fitter,
    problem: TrajectoryProblem,
    unsaid: Unsaid,
    choose: ChooseOrder,
    finds_delay: bool,
) -> tuple[TrajectoryFit, OrderEvidence]:
    """Return a rough fit of the whole record, whose problem holds what was settled."""
    coarse = replace(fitter, coarse=True)
    rest = _hypotheses.levels_at_rest(problem) if unsaid.start else None
    problem = _widest(problem, unsaid)
    if rest is not None and problem.is_step_test:  # which says little about a free initial state
        problem, rest = _hypotheses.from_rest(problem, rest), None
    may_feed_through = unsaid.feedthrough and problem.structure.feedthrough and problem.data.inputs
    # With a dead time to find, D stands for a fraction of a sample, which one step cannot show.
    if may_feed_through and (
        problem.is_step_test if finds_delay else not _hypotheses.acts_at_once(problem)
    ):
        problem = problem.freed(feedthrough=False)

    def sweep(candidates: TrajectoryProblem) -> tuple[TrajectoryFit, OrderEvidence]:
        fit, evidence = choose(candidates)
        if fit.problem.data is not candidates.data:  # the sweep saw a part of a long record
            whole = replace(fit.problem, data=candidates.data)
            fit = coarse.finish(whole, fit.model)
        return fit, evidence

    fit, evidence = sweep(problem)
    coarse = coarse.allowing_for(fit)
    if unsaid.drift and unseen_drift(fit) > 1:  # so the plant integrates, or is very slow
        fit, evidence = sweep(replace(fit.problem, drift=0))
    if may_feed_through and _needs_feedthrough(coarse, fit):
        fit, evidence = sweep(fit.problem.freed(feedthrough=True))
    order, outputs, records = fit.model.order, problem.data.outputs, len(problem.data.y)
    if rest is not None:
        fit = _simpler(coarse, fit, _hypotheses.from_rest(fit.problem, rest), order * records)
    lowest = int(not unsaid.drift)
    for degree in range(lowest, min(fit.problem.drift, 2)):
        if (dropped := fit.problem.drift - degree) > 0:
            fit = _simpler(
                coarse, fit, replace(fit.problem, drift=degree), dropped * outputs * records
            )
    is_shifted = any(fit.problem.shift(index).any() for index in range(records))
    if unsaid.levels and fit.problem.own_levels and not is_shifted:
        fit = _simpler(coarse, fit, replace(fit.problem, own_levels=False), outputs * (records - 1))
    if may_feed_through and fit.problem.structure.feedthrough:
        without = fit.problem.freed(feedthrough=False)
        fit = _simpler(coarse, fit, without, fit.model.D.size, as_if_white=True)
    return fit, evidence


def unseen_drift(fit: TrajectoryFit) -> float:
    """Return a step test's drift over its response, unless the drift shows before the step."""
    if (
        not fit.problem.drift
        or not fit.problem.is_step_test
        or _hypotheses.shows_drift(fit.problem)
    ):
        return 0.0
    drifts = np.max([np.ptp(record.trend, axis=0) for record in fit.evaluation.fits], axis=0)
    responses = [np.ptp(f.corrected()[1] - f.trend, axis=0) for f in fit.evaluation.fits]
    return float(drifts.max() / (np.max(responses) + 1e-300))


def _widest(problem: TrajectoryProblem, unsaid: Unsaid) -> TrajectoryProblem:
    # Without inputs, the slow modes are the very signal.
    if unsaid.drift and problem.data.inputs:
        problem = replace(problem, drift=_hypotheses.drift_degree(problem))
    if unsaid.levels and len(problem.data.y) > 1 and not problem.steady_inputs.any():
        problem = replace(problem, own_levels=True)
    return problem


def _simpler(
    fitter: Fitter,
    fit: TrajectoryFit,
    problem: TrajectoryProblem,
    dropped: int,
    *,
    as_if_white: bool = False,
) -> TrajectoryFit:
    """Return the fit to a problem with so many parameters fewer, unless it is clearly worse."""
    threshold = chi_square(dropped, TEST_LEVEL) * fit.variance
    threshold /= 1 if as_if_white else fit.independent
    with suppress(LinAlgError):
        start = _start(fit, problem)
        if problem.structure.from_rest == fit.problem.structure.from_rest:
            excess = problem.objective.evaluate(start).cost - fit.cost
            if excess > _HOPELESS * threshold and fit.variance > NOISE_FREE:
                return fit
        rival = fitter.finish(problem, start, fit.solution.iterations)
        is_as_good = rival.cost - fit.cost < threshold or rival.variance < NOISE_FREE
        has_slowed = len(slow_poles(rival)) > len(slow_poles(fit))
        if is_as_good and not (has_slowed and undriven_pole(rival) is not None):
            return rival
    return fit


def _start(fit: TrajectoryFit, problem: TrajectoryProblem) -> StateSpace:
    start = replace(fit.model, D=fit.model.D * problem.structure.feedthrough)
    if problem.structure.from_rest and not fit.problem.structure.from_rest:
        start = replace(start, input_offset=problem.rest)
    return problem.objective.with_best_input_matrices(start, exact=False)


def _needs_feedthrough(fitter: Fitter, fit: TrajectoryFit) -> bool:
    """Whether a D that was too weak for the ARX test clearly helps, and leaves white noise."""
    if fit.problem.structure.feedthrough or fit.variance < NOISE_FREE or fitter.independent < _WEAK:
        return False
    with suppress(LinAlgError):
        problem = fit.problem.freed(feedthrough=True)
        rival = fitter.finish(problem, _start(fit, problem))
        is_clear = rival.evidence_against(fit.cost) > chi_square(fit.model.D.size)
        is_white = rival.variance < NOISE_FREE or passes_as_white(rival.evaluation.residuals).all()
        return bool(is_clear and is_white and not fit.problem.is_step_test)
    return False
