"""From a checked signal to its best poles: the order, the channels' weights and the last steps."""

from dataclasses import dataclass, replace

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core.poles._order import scan_orders
from sysid_stls.core.poles._polynomial import solve_by_polynomial
from sysid_stls.core.poles._search import PoleSearch
from sysid_stls.core.poles._signal import ScaledSignal
from sysid_stls.optimize._levenberg_marquardt import Solution, levenberg_marquardt

_TOL = 1e-7
_MOST_SEARCHES = 3
_MOST_REWEIGHTINGS = 20
# Ratios between the changes of the channels' weights: one worth a new search, and one worth none.
_NEW_SEARCH = 2.0
_SETTLED = 1 + 1e-4


@dataclass(frozen=True)
class Settings:
    """The caller's choice of iteration."""

    method: str
    tol: float | None
    max_iter: int


def search_order(signal: ScaledSignal, max_order: int) -> tuple[ScaledSignal, dict[int, Array]]:
    """Return the signal with its channels weighted, and the best poles of each order tried."""
    by_order: dict[int, Array] = {}
    for _ in range(_MOST_SEARCHES):
        search = PoleSearch(signal)
        by_order = scan_orders(search, max_order, by_order)
        signal, change = _reweighted(signal, min(by_order.values(), key=search.criterion))
        if change < _NEW_SEARCH:
            break
    return signal, by_order


def search_poles(signal: ScaledSignal, order: int) -> tuple[ScaledSignal, Solution]:
    """Return the signal with its channels weighted, and the best fit of this order."""
    known: list[Array] = []
    for _ in range(_MOST_SEARCHES):
        fit = PoleSearch(signal).fit(order, known)
        signal, change = _reweighted(signal, fit.point)
        known = [fit.point]
        if change < _NEW_SEARCH:
            break
    return signal, fit


def subspace_start(signal: ScaledSignal, order: int) -> Array:
    """Return the best subspace start as it is."""
    starts = PoleSearch(signal).starts(order)
    return min(starts, key=lambda poles: signal.objective.evaluate(poles).cost)


def finish(signal: ScaledSignal, poles: Array, settings: Settings) -> tuple[ScaledSignal, Solution]:
    """Iterate to the tolerance, in turn with the channels' weights until those settle."""
    signal, spent = _reweighted(signal, poles)[0], 0
    if not len(poles):
        cost = signal.objective.evaluate(poles).cost
        return signal, Solution(poles, cost, True, "converged: there are no poles to fit", 0)
    for _ in range(_MOST_REWEIGHTINGS):
        if settings.method == "lm":
            tol = _TOL if settings.tol is None else settings.tol
            solution, _ = levenberg_marquardt(
                signal.objective, poles, tol=tol, max_iter=settings.max_iter
            )
        else:
            solution = solve_by_polynomial(
                signal.objective,
                poles,
                settings.method,
                tol=settings.tol,
                max_iter=settings.max_iter,
            )
        poles, spent = solution.point, spent + solution.iterations
        signal, change = _reweighted(signal, poles)
        if change < _SETTLED or not solution.converged:
            break
    return signal, replace(solution, iterations=spent)


def _reweighted(signal: ScaledSignal, poles: Array) -> tuple[ScaledSignal, float]:
    if signal.is_weighted:
        return signal, 1.0
    weighted = signal.reweighted(signal.objective.evaluate(poles))
    changes = (weighted.scale / signal.scale)[signal.objective.energies > 0]
    return weighted, float(np.max(changes) / np.min(changes))
