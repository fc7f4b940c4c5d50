"""Choosing the dead times together with the order and the assumptions."""

from dataclasses import replace

from sysid_stls._checks import Array
from sysid_stls._errors import IdentifiabilityWarning, option
from sysid_stls.core.trajectory._dead_time import first_guess, longest_delay, refined
from sysid_stls.core.trajectory._fitting import Fitter, TrajectoryFit
from sysid_stls.core.trajectory._problem import TrajectoryProblem
from sysid_stls.frontends.identification import _hypotheses
from sysid_stls.frontends.identification._diagnostics import Doubt
from sysid_stls.frontends.identification._order import choose_order
from sysid_stls.frontends.identification._order_evidence import OrderEvidence
from sysid_stls.frontends.identification._selection import Unsaid
from sysid_stls.stats._levels import chi_square

_NEAR_EDGE = 0.95  # of the longest delay; the last steps towards it gain little
_EVIDENCE = chi_square(1)


def at_order(
    fitter: Fitter, problem: TrajectoryProblem, order: int, unsaid: Unsaid
) -> tuple[TrajectoryProblem, list[Doubt]]:
    """Return the problem with the dead times that suit this order."""
    if problem.is_step_test:
        # One edge is too little to find a dead time beside a free initial state and a free D.
        if unsaid.start and (rest := _hypotheses.levels_at_rest(problem)) is not None:
            problem = _hypotheses.from_rest(problem, rest)
        if unsaid.feedthrough:
            problem = problem.freed(feedthrough=False)
    delay = _best_delay(fitter, replace(problem, delay=first_guess(problem)), order)
    problem = replace(problem, delay=delay)
    return problem, edge_doubts(problem)


def edge_doubts(problem: TrajectoryProblem) -> list[Doubt]:
    """Return a warning for each dead time that ended at the edge of the search."""
    limit = longest_delay(problem)
    return [
        (
            f"The dead time of {name}, {delay} samples, is at the edge of the search, so it may be "
            f"longer. Record for longer, decimate the data, or state {option('delay')}.",
            IdentifiabilityWarning,
        )
        for name, delay in zip(problem.data.input_names, problem.delay, strict=True)
        if delay >= _NEAR_EDGE * limit > 0
    ]


def with_order(
    fitter: Fitter, problem: TrajectoryProblem, max_order: int
) -> tuple[TrajectoryFit, OrderEvidence]:
    """Choose the order and the delays together."""
    problem = replace(problem, delay=first_guess(problem))

    def at(delay: Array) -> tuple[TrajectoryFit, OrderEvidence]:
        return choose_order(fitter, replace(problem, delay=delay), max_order)

    fit, evidence = at(problem.delay)
    if ((delay := _best_delay(fitter, problem, evidence.order)) != problem.delay).any():
        fit, evidence = at(delay)
    # Spare states can stand in for a delay that is too short. With one fewer, it shows.
    while evidence.order > 1:
        longer = _best_delay(fitter, replace(problem, delay=delay), evidence.order - 1)
        if longer.sum() <= delay.sum():
            break
        other, its_evidence = at(longer)
        cost = other.variance / fit.variance * fit.cost
        if its_evidence.order >= evidence.order or fit.evidence_against(cost) > 2 * _EVIDENCE:
            break
        fit, evidence, delay = other, its_evidence, longer
    return fit, evidence


def _best_delay(fitter: Fitter, problem: TrajectoryProblem, order: int) -> Array:
    return refined(fitter, problem, order).problem.delay
