"""The search for the best poles of one order.

The cost has a local minimum for each choice of the spectral peaks that the poles sit on. So a
multistart from subspace estimates is followed by exchanges: the weakest mode goes, and the mode
that best matches the residual comes in. The search ends when no exchange lowers the cost, or when
the residual is white and every mode is significant.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core.poles._basis import separations
from sysid_stls.core.poles._cost import PoleCost
from sysid_stls.core.poles._moves import (
    Candidate,
    Ranking,
    around_long_gap,
    candidates,
    cycle_slips,
    pruned,
    residual_of,
    splits,
)
from sysid_stls.core.poles._signal import ScaledSignal
from sysid_stls.core.poles._starts import Subspace, subspaces
from sysid_stls.optimize._levenberg_marquardt import Solution, levenberg_marquardt
from sysid_stls.optimize._multistart import multistart

# In noise variances: a search stops at steps that promise less, and ignores smaller wins.
_NEGLIGIBLE_STEP = 0.01
_NEGLIGIBLE_WIN = 0.1
_GROWTH = 6
_CANDIDATES = 4
_SWAP_ROUNDS = [(4, 3), (2, 5), (1, 30)]
_CLEARLY = 3
_APART = 3  # line widths


class PoleSearch:
    """Fits of one signal, to a tolerance that is enough to compare them."""

    def __init__(self, signal: ScaledSignal) -> None:
        self.signal, self.objective = signal, signal.objective
        self._count = int(self.objective.counts.sum())
        self._tol = min(np.sqrt(_NEGLIGIBLE_STEP / self._count), 1e-2)
        self._scanned: dict[bytes, list[Candidate]] = {}

    def best(self, starts: Iterable[Array], rounds: Sequence[tuple[int, int]]) -> Solution:
        """Evaluate all starts, and return the winner of these rounds."""
        starts = list(starts)
        if not len(starts[0]):
            return Solution(starts[0], self.objective.evaluate(starts[0]).cost, True, "", 0)
        if len(starts) > rounds[0][0]:
            starts.sort(key=lambda poles: self.objective.evaluate(poles).cost)
        return multistart(self.objective, starts[: rounds[0][0]], rounds, tol=self._tol)[0]

    def is_exact(self, fit: Solution) -> bool:
        """Whether only rounding is left to explain."""
        return fit.cost <= self.signal.floors.sum()

    def candidates(self, poles: Array) -> list[Candidate]:
        """Return the modes that the residual of these poles suggests."""
        if (key := poles.tobytes()) not in self._scanned:
            residual = residual_of(self.objective.evaluate(poles))
            self._scanned[key] = candidates(self.objective, residual, _CANDIDATES)
        return self._scanned[key]

    def extended(self, poles: Array, size: int) -> list[Array]:
        """Return the poles with each candidate of `size` poles added."""
        return [np.append(poles, c.poles) for c in self.candidates(poles) if len(c.poles) == size]

    def is_white(self, fit: Solution) -> bool:
        """Whether the residual holds no mode that stands out from noise.

        `passes_as_white` would miss a weak, long mode, whose correlation is small at every lag.
        """
        variance = fit.cost / self.signal.freedom(len(fit.point)).sum()
        reduction = self.candidates(fit.point)[0].reduction
        return self.is_exact(fit) or reduction < self.signal.threshold * variance

    def has_no_weak_mode(self, poles: Array) -> bool:
        """Whether all modes are so strong and so far apart that none need be tried without."""
        signal, objective = self.signal, self.objective
        if (
            4 * len(poles) > signal.largest_order
            or separations(poles, objective.samples).min() < _APART
        ):
            return False
        cost = max(objective.evaluate(poles).cost, signal.floors.sum())
        needed = _CLEARLY * signal.threshold * cost / signal.freedom(len(poles)).sum()
        return min(Ranking(objective, poles).losses().values()) > needed

    def reduced(self, poles: Array) -> list[Solution]:
        """Return the best fits near these poles that lack a pole or, if real, two."""
        orders = range(len(poles) - 1, max(len(poles) - 2 - self.objective.is_real, -1), -1)
        return [self.best(pruned(self.objective, poles, n, 2), [(2, 3), (1, 5)]) for n in orders]

    def criterion(self, poles: Array) -> float:
        return self.signal.criterion(self.objective.evaluate(poles))

    def starts(self, order: int) -> list[Array]:
        """Return subspace starts of this order, and those that pruning a larger one leaves."""
        larger = max(min(order + max(4, order // 2), self.signal.largest_order), order)
        views = subspaces(self.objective, larger)
        starts: list[Array] = []
        by_scale: dict[int, Array] = {}
        for view in views:
            starts.append(self._refitted(self._filled(view.poles(order), order), view))
            if view.rank > order:
                starts += pruned(self.objective, self._refitted(view.poles(larger), view), order)
            by_scale.setdefault(view.stride, starts[-1])
        # Fast modes show at one time scale, and slow ones at another.
        if len(by_scale) > 1 and len(by_scale) * order < self.signal.largest_order:
            starts += pruned(self.objective, np.concatenate(list(by_scale.values())), order)
        return starts

    @cached_property
    def split_at_gap(self) -> "PoleSearch | None":
        """The search on the two sides of a long gap as separate channels, if there is one.

        The sides share their poles but not their phases, so no cycles need to be counted.
        """
        if (sides := around_long_gap(self.objective)) is None:
            return None
        parts = [self.objective.values[times[0] : times[-1] + 1] for times in sides]
        longest = max(map(len, parts))
        pads = [((0, longest - len(part)), (0, 0)) for part in parts]
        values = np.hstack(
            [np.pad(*pair, constant_values=np.nan) for pair in zip(parts, pads, strict=True)]
        )
        values = values[:, ~np.isnan(values).all(axis=0)]
        signal = ScaledSignal.of(
            values, offset=self.objective.offset, noise=np.ones(values.shape[1])
        )
        is_usable = signal.largest_order > 0 and signal.objective.energies.any()
        return PoleSearch(signal) if is_usable else None

    def _filled(self, poles: Array, order: int) -> Array:
        """Make up the number of poles from the residual."""
        while len(poles) < order:
            fitting = (c for c in self.candidates(poles) if len(c.poles) <= order - len(poles))
            poles = np.append(poles, next(fitting).poles)
        return poles

    def _refitted(self, poles: Array, view: Subspace) -> Array:
        """Refit on ever longer heads of the record, so that no slow mode slips a cycle."""
        length = view.stop
        while 2 * length < self.objective.samples:
            head = PoleCost(self.objective.values[:length], offset=self.objective.offset)
            if head.counts.min() > 2 * len(poles) + 1:
                poles = levenberg_marquardt(head, poles, tol=self._tol, max_iter=5)[0].point
            length *= _GROWTH
        return poles

    def fit(self, order: int, known: Sequence[Array] = ()) -> Solution:
        """Return the best fit of this order that the search finds; `known` are further starts."""
        fit = self.best([*known, *self.starts(order)], [(5, 4), (2, 10), (1, 40)])
        if self.split_at_gap is not None and order <= self.split_at_gap.signal.largest_order:
            bridged = self.best([self.split_at_gap.fit(order, [fit.point]).point], [(1, 40)])
            fit = min(fit, bridged, key=lambda rival: rival.cost)
        margin = 1 - min(_NEGLIGIBLE_WIN / self._count, 1e-4)
        for _ in range(2 * order + 8):
            rivals = () if self.is_exact(fit) else self._rivals(fit)
            winner = next((rival for rival in rivals if rival.cost < margin * fit.cost), None)
            if winner is None:
                break
            fit = replace(winner, iterations=fit.iterations + winner.iterations)
        return fit

    def _rivals(self, fit: Solution) -> Iterator[Solution]:
        """Yield fits that may beat this one, the likeliest first."""
        objective, order = self.objective, len(fit.point)
        if slipped := list(cycle_slips(objective, fit.point)):
            yield self.best(slipped, [(8, 3), (2, 5), (1, 20)])
        is_white = self.is_white(fit)
        if is_white and self.has_no_weak_mode(fit.point):
            return
        smaller = self.reduced(fit.point)
        loss = min(other.cost for other in smaller) - fit.cost
        variance = fit.cost / self.signal.freedom(order).sum()
        if is_white and loss > _CLEARLY * self.signal.threshold * variance:
            return
        # Swap the weakest mode for the residual's best, dropping it before or after.
        starts, neighbours = [], []
        for size, other in enumerate(smaller, start=1):
            starts += self.extended(other.point, size)
            starts += self._through_larger(self.extended(fit.point, size), order)
        yield self.best(starts, _SWAP_ROUNDS)
        for size in range(1, len(smaller) + 1):
            split = sorted(splits(objective, fit.point, size), key=self._predicted_cost)
            neighbours += self._through_larger(split[:2], order)
        if neighbours:
            yield self.best(neighbours, _SWAP_ROUNDS)
        if objective.missing.any() and not is_white:
            yield self._refilled(fit.point)

    def _through_larger(self, starts: list[Array], order: int) -> list[Array]:
        """Fit starts that have a mode too many, and prune the best."""
        if not starts or len(starts[0]) > self.signal.largest_order:
            return []
        return pruned(self.objective, self.best(starts, [(2, 3), (1, 5)]).point, order, 2)

    def _refilled(self, poles: Array) -> Solution:
        """Start again from the subspace of the record with its gaps filled by a fit."""
        objective, order = self.objective, len(poles)
        filled = np.where(objective.missing, objective.evaluate(poles).fitted(), objective.values)
        views = subspaces(PoleCost(filled, offset=objective.offset), order)
        return self.best([self._filled(view.poles(order), order) for view in views], [(1, 30)])

    def _predicted_cost(self, poles: Array) -> float:
        """Return the cost that a Gauss-Newton step from these poles promises."""
        evaluation = self.objective.evaluate(poles)
        return evaluation.cost - evaluation.linearise(exact=True).best_decrease
