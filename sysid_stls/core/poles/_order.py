"""The choice of the number of poles: fit rising orders, and keep the lowest criterion."""

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core.poles._moves import pruned
from sysid_stls.core.poles._search import PoleSearch
from sysid_stls.core.poles._signal import ScaledSignal
from sysid_stls.core.poles._starts import subspaces
from sysid_stls.optimize._levenberg_marquardt import Solution

_PATIENCE_IN_MODES = 2
_HEAD = 8192
_LONG = 8 * _HEAD


def scan_orders(search: PoleSearch, max_order: int, known: dict[int, Array]) -> dict[int, Array]:
    """Return the best poles that were found for each order from 0 to past the best.

    `known` is an earlier answer, for other weights of the channels, from which to go on.
    """
    objective = search.objective
    sizes = (1, 2) if objective.is_real else (1,)
    views = subspaces(objective, max_order)
    apart: dict[int, Array] = {}
    needed = 0
    if (sides := search.split_at_gap) is not None and not known:
        apart = scan_orders(sides, min(max_order, sides.signal.largest_order), {})
        needed = len(min(apart.values(), key=sides.criterion))
    fits: dict[int, Solution] = {}
    criteria: dict[int, float] = {}

    def from_views(order: int) -> list[Array]:
        starts = [view.poles(order) for view in views if view.rank >= order]
        return [*starts, apart[order]] if order in apart else starts

    def chosen() -> int:
        return min(criteria, key=criteria.__getitem__)

    def offer(fit: Solution) -> None:
        order, criterion = len(fit.point), search.criterion(fit.point)
        if criterion < criteria.get(order, np.inf):
            fits[order], criteria[order] = fit, criterion

    def climb(last: int) -> None:
        """Go on to order `last` at least, and while the criterion falls."""
        while (order := len(fits)) <= max_order and not search.is_exact(fits[order - 1]):
            if order > max(last, chosen() + _PATIENCE_IN_MODES * len(sizes)):
                break
            starts = from_views(order)
            for size in sizes[:order]:
                starts += search.extended(fits[order - size].point, size)[:2]
            is_only_evidence = order > last and search.is_white(fits[chosen()])
            offer(search.best(starts, [(1, 4)] if is_only_evidence else [(2, 3), (1, 10)]))

    for poles in known.values() or [np.zeros(0, complex)]:
        offer(search.best([poles], [(1, 2)]))
    searched = {0}
    # Each step of the climb scans the whole residual, so a long record skips what its head shows.
    if not known and not apart and (shown := _order_of_head(search, max_order)):
        offer(top := search.fit(shown))
        searched.add(shown)
        for order in range(1, shown):
            offer(search.best(pruned(objective, top.point, order), [(1, 1)]))
    climb(needed)
    # Among many modes of like size in few samples, none pays for itself until most are in.
    if objective.counts.min() < 100 * max_order:
        ahead = [poles for n in range(len(fits), max_order + 1) for poles in from_views(n)]
        promising = min(ahead, key=search.criterion, default=None)
        if promising is not None and search.criterion(promising) < criteria[chosen()]:
            climb(len(promising))

    while (order := chosen()) not in searched:
        searched.add(order)
        offer(search.fit(order, [fits[order].point]))
        for smaller in search.reduced(fits[order].point):
            offer(smaller)
        climb(0)
    return {order: fit.point for order, fit in fits.items()}


def _order_of_head(search: PoleSearch, max_order: int) -> int:
    """Return the order that the first samples of a long record call for, and else 0."""
    signal = search.signal
    if len(signal.y) < _LONG or search.objective.missing[:_HEAD].mean(axis=0).max() > 0.5:
        return 0
    head = PoleSearch(
        ScaledSignal.of(
            signal.y[:_HEAD], offset=signal.offset, noise=signal.scale, precision=signal.precision
        )
    )
    if not head.objective.energies.any():
        return 0
    orders = scan_orders(head, min(max_order, head.signal.largest_order), {})
    return len(min(orders.values(), key=head.criterion))
