"""The search for the best of the H2 cost's many local minima.

Starts come from balanced truncations at and around the order, and from adding one best pole at a
time. The winner then swaps its weakest poles for those that its error calls for.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np
import scipy.linalg
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls.core.h2._cost import H2Cost
from sysid_stls.core.h2._pair import NormalPair
from sysid_stls.lti._balancing import Balancing, continuous_pair
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.optimize._levenberg_marquardt import Solution
from sysid_stls.optimize._multistart import multistart
from sysid_stls.optimize._objective import Objective

_COARSE_TOLERANCE = 3e-3
_ROUNDS = ((100, 6), (3, 25))
_SWAPS = 6
_WORTHWHILE = 0.998
_WEAKEST_TRIED = 3
_GRID_POINTS = 12
_PROBE_ENTRIES = 4_000_000


def pair_of(model: StateSpace) -> NormalPair:
    """Return the point of the costs that has this stable model's poles and input directions."""
    return NormalPair.spanning(*continuous_pair(model))


def defined(makers: Iterable[Callable[[], NormalPair]]) -> Iterator[NormalPair]:
    """Yield the starts that can be made."""
    for make in makers:
        with suppress(LinAlgError):
            yield make()


class H2Search:
    """The search at one order, which is below the minimal one.

    The H2 cost proposes poles. The starts compete on `objective`, by default the same cost.
    """

    def __init__(
        self, balancing: Balancing, order: int, objective: Objective | None = None
    ) -> None:
        self._balancing, self._order = balancing, order
        self._cost = H2Cost(balancing.continuous)
        self._objective = objective or self._cost
        self._poles = self._candidates()
        self._probes = np.array([self._probe(pole) for pole in self._poles])

    def _probe(self, pole: complex) -> Array:
        """Return the matrix that takes B̃ to the error's share in this pole's unit response."""
        full = self._balancing.continuous
        shifted = full.A + pole.conjugate() * np.eye(len(full.A))
        return np.sqrt(-2 * pole.real) * scipy.linalg.lapack.ztrtrs(shifted, full.C.T, trans=1)[0].T

    def best(self, *others: Callable[[], NormalPair]) -> Solution | None:
        """Return the best point found, close to its minimum. `others` make further starts."""
        order = self._order
        nearby = [order, order + 1, order + 2, 2 * order + 4, order - 1, order - 2, 0]
        sizes = dict.fromkeys(np.clip(nearby, 0, self._balancing.minimal_order).tolist())
        best = self._multistart([*(partial(self._from_truncation, n) for n in sizes), *others])
        for _ in range(_SWAPS if best else 0):
            assert best is not None
            swapped = self._multistart(self._swaps(best.point))
            if swapped is None or swapped.cost > _WORTHWHILE * best.cost:
                return swapped if swapped and swapped.cost < best.cost else best
            best = swapped
        return best

    def start_from(self, model: StateSpace) -> NormalPair:
        """Return a start of the right order, from a stable model of any order."""
        return self._resized(pair_of(model), self._order)

    def _multistart(self, makers: Iterable[Callable[[], NormalPair]]) -> Solution | None:
        solutions = multistart(self._objective, defined(makers), _ROUNDS, tol=_COARSE_TOLERANCE)
        return solutions[0] if solutions else None

    def _candidates(self) -> Array:
        """Return poles to try: those that dominate the model, and a grid of well-damped ones."""
        full = self._balancing.continuous
        room = max(_PROBE_ENTRIES // full.C.size, 8)
        model = self._balancing.truncated(min(2 * self._order + 30, room))
        poles = np.linalg.eigvals(continuous_pair(model)[0])
        speeds = np.abs(full.A.diagonal())
        decades = int(np.log10(speeds.max() / speeds.min()))
        grid = np.geomspace(speeds.min() / 3, speeds.max() * 3, _GRID_POINTS + decades)
        poles = poles[(poles.imag >= 0) & (poles.real < 0)]  # rounding may have moved a slow one
        return np.concatenate([-grid, (-0.4 + 0.9j) * grid, poles])

    def _from_truncation(self, size: int) -> NormalPair:
        return self.start_from(self._balancing.truncated(size))

    def _swaps(self, pair: NormalPair) -> Iterator[Callable[[], NormalPair]]:
        """Yield ways to swap poles: drop and then add, or add and then drop."""
        for rest in self._removals(pair)[:_WEAKEST_TRIED]:
            yield partial(self._replaced, pair, rest)
        for extra in (1, 2):
            if pair.order + extra <= self._balancing.minimal_order:
                yield partial(self._added_then_dropped, pair, extra)

    def _replaced(self, pair: NormalPair, rest: NormalPair) -> NormalPair:
        """Fill the gap with the best pole for the error of `pair`, not the one just removed."""
        pole = self._best_pole(pair, pair.order)[0]
        if pole.imag and rest.order + 2 > pair.order:
            rest = self._removals(rest)[0]
        share = self._probes[np.argmax(self._poles == pole)] @ self._cost.evaluate(rest).rest
        return self._resized(rest.extended(pole, np.linalg.svd(share, False)[2][0]), pair.order)

    def _added_then_dropped(self, pair: NormalPair, extra: int) -> NormalPair:
        larger = self._resized(pair, pair.order + extra)
        settled = multistart(self._cost, [larger], [(1, 4)], tol=_COARSE_TOLERANCE)
        return self._resized(settled[0].point if settled else larger, pair.order)

    def _resized(self, pair: NormalPair, order: int) -> NormalPair:
        while pair.order > order:
            pair = self._removals(pair)[0]
        while pair.order < order:
            pair = pair.extended(*self._best_pole(pair, order - pair.order))
        return pair

    def _removals(self, pair: NormalPair) -> list[NormalPair]:
        """Return the pair without each of its modes, least loss per state first."""
        options = pair.removals(self._cost.evaluate(pair).C)
        if not options:
            raise LinAlgError("the poles are too close to reorder")
        options.sort(key=lambda option: option[0] / (pair.order - option[1].order))
        return [rest for _, rest in options]

    def _best_pole(self, pair: NormalPair, room: int) -> tuple[complex, Array]:
        """Return the candidate that takes most from the error, and its input direction."""
        shares = self._probes @ self._cost.evaluate(pair).rest
        reductions = np.linalg.norm(shares, 2, axis=(1, 2))
        index = int(np.argmax(np.where((self._poles.imag == 0) | (room > 1), reductions, -1)))
        return complex(self._poles[index]), np.linalg.svd(shares[index], False)[2][0]
