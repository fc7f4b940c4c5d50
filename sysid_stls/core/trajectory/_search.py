"""The search for the lowest misfit at one order.

The cost has many local minima, which differ in the modes that they hold, so starts matter more
than iterations. A minimum that lacks a mode leaves it in the residual, where a score test finds
it. The search therefore tries a subspace estimate, then all other starts, then exchanges of modes,
and ends as soon as that test finds nothing.
"""

import sys
from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls._progress import Tick, no_tick
from sysid_stls.core.trajectory._cost import TrajectoryCost, TrajectoryEvaluation
from sysid_stls.core.trajectory._residual_modes import (
    ResidualMode,
    neighbour_of_slowest,
    residual_modes,
)
from sysid_stls.core.trajectory._starts import Starts
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.optimize._levenberg_marquardt import Solution
from sysid_stls.optimize._multistart import multistart
from sysid_stls.stats._levels import TEST_LEVEL, chi_square

# A step may still gain its square, 4e-6 of the cost. Minima that close are ranked as equal.
_TOLERANCE = 2e-3
_EQUAL = 1 + 2.5 * _TOLERANCE**2
# Starts and iterations in each round. Three steps settle the linear parameters, which ranks the
# starts; about thirty reach the tolerance. A coarse search ranks its starts as they are.
_ALL = sys.maxsize
_ROUNDS = ((_ALL, 3), (3, 7), (2, 20))
_COARSE_ROUNDS = ((_ALL, 0), (2, 2), (1, 6))
_LOCAL_ROUNDS = ((_ALL, 0), (2, 3), (1, 20))
_ONE_ROUND = ((_ALL, 0), (1, 20))
_GROWN_ROUNDS = ((1, 8),)  # enough for added modes to show which of the old ones are spare
_SWAPS = 4  # each replaces up to four states, and costs as much as the first search
_WORTHWHILE = 0.002  # of the cost: a tenth of a point of fit, the last digit that is printed
# With fewer, a mode must explain over 5 % of the residual to pass the score test.
_POWERFUL_TEST = 600
_GRID_POLES = 10_000  # distinct ones among which `residual_modes` takes the best
_ENERGY_MARGIN = 10  # the energy is only a rough guide to the cost of dropping a state
_NOISE_FREE = 1e-14  # a scaled mean square below which a balanced state is rounding error


@dataclass
class StateSpaceSearch:
    """Searches on one objective, which should be short: a long record sends a part of itself."""

    objective: TrajectoryCost
    rest: Array
    executor: Executor | None = None
    tick: Tick = no_tick
    starts: Starts = field(init=False)

    def __post_init__(self) -> None:
        self.starts = Starts(self.objective, self.rest)

    def run(
        self,
        order: int,
        given: Sequence[StateSpace] = (),
        *,
        coarse: bool = False,
        is_part: bool = False,
    ) -> Solution:
        """Return the best fit found, trying further starts until its residual looks like noise.

        That proves little if the record is short, or if a negligible state may belong elsewhere.
        Then the search goes on, unless it is `coarse` or only prepares a longer record's fit.
        Of a large model's starts, only the best is followed.
        """
        observations = self.objective.observations

        def is_settled(solution: Solution) -> bool:
            evaluation = self.objective.evaluate(solution.point)
            is_doubtful = observations < _POWERFUL_TEST or may_have_negligible_state(evaluation)
            return (coarse or is_part or not is_doubtful) and leaves_only_noise(evaluation)

        if self.objective.is_large(order):
            starts = [*given, *self.starts.quick(order)]
            starts += [] if given else self.starts.thorough(order)
            creeping = (3, chi_square(1, TEST_LEVEL) / observations)
            if (best := self.multistart(starts, rounds=_ONE_ROUND, flat=creeping)) is None:
                raise LinAlgError("no start has a finite cost")
            return best
        rounds = _COARSE_ROUNDS if coarse else _ROUNDS
        # What gains less than this on a part is noise that the whole does not share.
        flat = (3, chi_square(1, TEST_LEVEL) / observations) if is_part else None
        best = self.multistart([*given, *self.starts.quick(order)], rounds=rounds, flat=flat)
        if best is not None and is_settled(best):
            return best
        best = self.multistart(self.starts.thorough(order), best, rounds)
        if best is None:
            raise LinAlgError("no start has a finite cost")
        for _ in range(0 if coarse else _SWAPS):
            if is_settled(best):
                break
            before = best.cost
            best = self.multistart(self._swapped(best), best) or best
            if best.cost > (1 - _WORTHWHILE) * before:
                break
        return best

    def refine(self, given: Sequence[StateSpace], *, coarse: bool = False) -> Solution:
        """Return the best fit near the given models or, if `coarse`, only the best start."""
        starts = list(given)
        for model in given:
            with suppress(LinAlgError):
                starts.append(self.starts.with_input_matrices(model.A, model.C))
        best = self.multistart(starts, rounds=_LOCAL_ROUNDS[: 1 if coarse else None])
        if best is None:
            raise LinAlgError("no start has a finite cost")
        return best

    def multistart(
        self,
        starts: Sequence[StateSpace],
        incumbent: Solution | None = None,
        rounds: Sequence[tuple[int, int]] = _ROUNDS,
        flat: tuple[int, float] | None = None,
    ) -> Solution | None:
        """Return the best that the starts lead to, unless the `incumbent` is as good."""
        entries = multistart(
            self.objective,
            starts,
            rounds,
            tol=_TOLERANCE,
            flat=flat,
            executor=self.executor,
            test_last=False,
        )
        self.tick()
        if not entries or (incumbent is not None and incumbent.cost <= _EQUAL * entries[0].cost):
            return incumbent
        return entries[0]

    def grown(self, model: StateSpace, modes: Sequence[ResidualMode]) -> StateSpace:
        """Add modes to a model."""
        A = scipy.linalg.block_diag(model.A, *(mode.A for mode in modes))
        size = np.linalg.norm(model.C) / np.sqrt(model.order) or 1.0
        return self.starts.with_input_matrices(
            A, np.hstack([model.C, *(size * mode.C for mode in modes)])
        )

    def _swapped(self, solution: Solution) -> list[StateSpace]:
        """Add the modes that the residual shows, fit that larger model, and reduce it again."""
        model, starts = solution.point, []
        with suppress(LinAlgError):
            modes = residual_modes(self.objective.evaluate(model))
            larger = self.grown(model, [*modes, neighbour_of_slowest(model)])
            fitted = self.multistart([larger], rounds=_GROWN_ROUNDS)
            if fitted is not None:
                starts.append(self.starts.reduced(fitted.point, model.order))
                starts.append(self._pruned(fitted.point, model.order))
        return starts

    def _pruned(self, model: StateSpace, order: int) -> StateSpace:
        """Drop the modes that explain least, which keeps the other poles where they are."""
        poles, right = np.linalg.eig(model.A)
        kept = list(np.flatnonzero(poles.imag >= 0))
        evaluation = self.objective.evaluate(model)
        left, _, values = evaluation.balancing
        in_balance = left @ right
        coordinates = np.linalg.inv(in_balance)
        energies = (np.abs(in_balance.T) ** 2 @ values) * (np.abs(coordinates) ** 2 @ values)
        kept.sort(key=lambda index: -energies[index])
        blocks: list[list[list[float]]] = []
        shapes: list[Array] = []
        for index in kept:
            pole, shape = poles[index], model.C @ right[:, index]
            room = order - len(shapes)
            if pole.imag and room >= 2:
                blocks.append([[pole.real, pole.imag], [-pole.imag, pole.real]])
                shapes += [shape.real, shape.imag]
            elif room >= 1:
                blocks.append([[pole.real]])
                shapes.append(max(shape.real, shape.imag, key=np.linalg.norm))
        return self.starts.with_input_matrices(scipy.linalg.block_diag(*blocks), np.array(shapes).T)


def state_threshold(evaluation: TrajectoryEvaluation) -> float:
    """Return how much a state that only fits noise can lower the cost, in noise variances."""
    # It has a parameter for each channel, and its pole picks the best of about N frequencies.
    level = TEST_LEVEL / evaluation.objective.observations
    return chi_square(sum(evaluation.point.D.shape), level)


def may_have_negligible_state(evaluation: TrajectoryEvaluation) -> bool:
    """The weakest state's energy, over the longest memory, is a quick floor on its worth."""
    records, model = [fit.record for fit in evaluation.fits], evaluation.point
    memory = 1 / max(abs(1 - model.radius), 1 / max(map(len, records)))
    energy = evaluation.balancing[2][-1] ** 2 * sum(map(len, records))
    limit = (
        _ENERGY_MARGIN
        * state_threshold(evaluation)
        * memory
        * max(evaluation.mean_square, _NOISE_FREE)
    )
    return model.order > 1 and energy < limit


def significant_mode(evaluation: TrajectoryEvaluation) -> ResidualMode | None:
    """Return the best residual mode, if it lowers the cost more than chance explains."""
    record = evaluation.fits[0].record
    unknowns = 2 * record.outputs * (record.u.shape[1] + 1)
    by_chance = chi_square(unknowns, TEST_LEVEL / _GRID_POLES)
    best = max(residual_modes(evaluation), key=lambda mode: mode.reduction)
    return None if best.reduction <= by_chance * evaluation.mean_square else best


def leaves_only_noise(evaluation: TrajectoryEvaluation) -> bool:
    """Whether the residual shows no further mode."""
    return significant_mode(evaluation) is None
