"""Choosing the order of a fit to a frequency response.

Each order starts from the two below it, and from vector fitting. A larger model replaces the
present choice if its fall in cost, in noise variances, exceeds the penalty of the Bayesian
information criterion (Schwarz, 1978): log(equations) for each further parameter. The variance is
that where the two models differ, so a pole that chases a few noisy points gains nothing.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core.frequency._cost import FrequencyFit
from sysid_stls.core.frequency._moves import grown, shrunk
from sysid_stls.core.frequency._noise import in_variances, is_white, noise_variances
from sysid_stls.core.frequency._placement import Placement
from sysid_stls.core.frequency._samples import ResponseSamples
from sysid_stls.core.frequency._search import BRIEF, improved, lowest, polished, started
from sysid_stls.core.frequency._sections import ModeSet

# Orders to try beyond the choice: if it leaves white noise, and if it leaves a pattern.
# A large pattern doubles the second.
_PATIENCE, _LONG_PATIENCE = 2, 6
# A pattern in the residual passes for correlated noise only up to this share of the response.
_LARGEST_PATTERN = 0.2
_TRUE_GAIN = 0.5  # the most of the cost that a pole may leave if it is undamped or far away
_LAST_CAREFUL = 12  # up to this order, each has fresh starts
_LAST_SCANNED = 12  # higher orders keep the dead time that the lower ones found


class OrderSearch(NamedTuple):
    """The chosen fit, and for each order tried its error and its criterion against the choice."""

    fit: FrequencyFit
    orders: Array
    relative_error: Array
    bic: Array
    is_cut_short: (
        bool  # by the largest order allowed while it still gained, or with a large pattern
    )


def choose_order(data: ResponseSamples, largest: int, delay: float | None) -> OrderSearch:
    """Return the order with the lowest criterion. A `delay` of None is scanned for."""
    leader = _next_fit(data, 1, [], delay)
    recent, tried = [leader], {1: leader.modes}
    for order in range(2, largest + 1):
        if _is_settled(leader, order - 1):
            break
        # Fresh starts are dear at high orders, and are tried once the growth has stalled.
        is_hurried = order > _LAST_CAREFUL and order != leader.point.order + _PATIENCE + 1
        fit = _hurried_fit(recent) if is_hurried else _next_fit(data, order, recent, delay)
        recent, tried[order] = [fit, recent[0]], fit.modes
        leader = fit if _advantage(fit, leader) > 0 else leader
    is_near_limit = largest < leader.point.order + _PATIENCE and not is_white(leader)
    # Swaps cannot make up for the many modes that a limit has left out.
    leader = polished(leader) if is_near_limit else improved(data, leader)
    tried |= {fit.point.order: fit.modes for fit in _pruned(leader, tried)}
    orders = np.array(sorted(tried))
    errors, bic = np.transpose([_compared(FrequencyFit.of(data, tried[n]), leader) for n in orders])
    chosen = FrequencyFit.of(data, tried[orders[bic.argmin()]])
    is_cut_short = is_near_limit or _misses_dynamics(chosen)
    return OrderSearch(chosen, orders, errors, bic - bic.min(), is_cut_short)


def _is_settled(leader: FrequencyFit, last: int) -> bool:
    """Whether the orders up to `last` show that no higher one will beat the leader."""
    patience = _PATIENCE if is_white(leader) else _LONG_PATIENCE * (1 + _misses_dynamics(leader))
    return leader.is_exact or last >= leader.point.order + patience


def _misses_dynamics(fit: FrequencyFit) -> bool:
    return fit.relative_error > _LARGEST_PATTERN and not is_white(fit)


def _next_fit(
    data: ResponseSamples, order: int, recent: list[FrequencyFit], delay: float | None
) -> FrequencyFit:
    if delay is None and order > _LAST_SCANNED:
        delay = recent[0].point.delay
    trials = [started(data, order, delay, starts=1).modes]
    for states, smaller in enumerate(recent, 1):
        trials += [each.modes for each in grown(smaller, states, 1)]
    return lowest(polished(FrequencyFit.of(data, modes)) for modes in trials)


def _hurried_fit(recent: list[FrequencyFit]) -> FrequencyFit:
    """Grow the last two fits, and polish briefly: later orders carry the polish on."""
    trials = (each for states, fit in enumerate(recent, 1) for each in grown(fit, states, 1))
    return polished(lowest(trials), BRIEF)


def _pruned(leader: FrequencyFit, tried: dict[int, ModeSet]) -> Iterator[FrequencyFit]:
    """Yield the leader, and lower orders from it, since it may only make up for their minima."""
    pending = [leader]
    yield leader
    while pending:
        larger, pending = pending[-1], []
        for states in (1, 2)[: larger.point.order - 1]:
            known = FrequencyFit.of(leader.data, tried[larger.point.order - states])
            yield (smaller := lowest([known, *map(polished, shrunk(larger, states, 2))]))
            if _advantage(leader, smaller) <= 0:
                pending.append(smaller)


def _compared(fit: FrequencyFit, leader: FrequencyFit) -> tuple[float, float]:
    """Return a fit's error, and its criterion less the leader's."""
    excess = fit.point.order - leader.point.order
    bic = -_advantage(fit, leader) if excess > 0 else _advantage(leader, fit) if excess else 0.0
    return fit.relative_error, bic


def _credible_fall(larger: FrequencyFit, smaller: FrequencyFit) -> float:
    """Return the fall in cost, discounted for each further pole on the axis or far away.

    Such a pole can chase one noisy sample, or bend the model towards any pattern in the errors.
    A true integrator, inductance or sharp resonance removes most of the cost, or leaves noise.
    """
    share = _TRUE_GAIN ** max(_misplaced(larger) - _misplaced(smaller), 0)
    only_bends = share < 1 and larger.cost > share * smaller.cost and not is_white(larger)
    return 0.0 if smaller.is_exact or only_bends else share * (smaller.cost - larger.cost)


def _misplaced(fit: FrequencyFit) -> int:
    placement = Placement.of(fit.modes.poles, fit.data.interior)
    return int(fit.modes.sizes @ (placement.is_far | placement.is_undamped))


def _advantage(larger: FrequencyFit, smaller: FrequencyFit) -> float:
    """Return by how much the larger model's criterion is the lower."""
    data = larger.data
    extra = data.parameters(larger.point.order) - data.parameters(smaller.point.order)
    turn = np.exp(1j * (larger.point.delay - smaller.point.delay) * data.angular)
    change = smaller.errors * turn - larger.errors
    fall = _credible_fall(larger, smaller)
    variances = noise_variances(larger, long_run=not _misses_dynamics(smaller))
    return in_variances(fall, change, variances) - extra * np.log(data.equations)
