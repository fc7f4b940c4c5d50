"""The search for the lowest misfit at one order. Starts matter more than iterations."""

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

_RACE_TOLERANCE = 2e-3
_ROUNDS = ((99, 3), (3, 7), (2, 20))
_HURRIED_ROUNDS = ((99, 0), (2, 2), (1, 6))
_SWAPS = 4
_TELLING_OBSERVATIONS = 600
_WORTHWHILE = 0.002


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

        That proves little if the record is short, or if a state is idle and may belong elsewhere.
        Then the search goes on, unless it is in a `coarse` or only prepares a longer record's fit.
        """
        observations = self.objective.observations

        def is_settled(solution: Solution) -> bool:
            evaluation = self.objective.evaluate(solution.point)
            is_doubtful = observations < _TELLING_OBSERVATIONS or may_have_negligible_state(
                evaluation
            )
            return (coarse or is_part or not is_doubtful) and leaves_only_noise(evaluation)

        rounds = _HURRIED_ROUNDS if coarse else _ROUNDS
        # What gains less than this on a part is noise that the whole does not share.
        flat = (3, 8 / observations) if is_part else None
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

    def refine(self, given: Sequence[StateSpace]) -> Solution:
        """Return the best fit near the given models."""
        starts = list(given)
        for model in given:
            with suppress(LinAlgError):
                starts.append(self.starts.with_input_matrices(model.A, model.C))
        best = self.multistart(starts, rounds=((99, 0), (2, 3), (1, 20)))
        if best is None:
            raise LinAlgError("no start has a finite cost")
        return best

    def multistart(
        self,
        starts: Sequence[StateSpace],
        champion: Solution | None = None,
        rounds: Sequence[tuple[int, int]] = _ROUNDS,
        flat: tuple[int, float] | None = None,
    ) -> Solution | None:
        """Race the starts, and return the winner unless the `champion` is as good."""
        entries = multistart(
            self.objective, starts, rounds, tol=_RACE_TOLERANCE, flat=flat, executor=self.executor
        )
        self.tick()
        if not entries or (champion is not None and champion.cost <= 1.00001 * entries[0].cost):
            return champion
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
            fitted = self.multistart([larger], rounds=[(1, 8)])
            if fitted is not None:
                starts.append(self.starts.reduced(fitted.point, model.order))
                starts.append(self._pruned(fitted.point, model.order))
        return starts

    def _pruned(self, model: StateSpace, order: int) -> StateSpace:
        """Drop the modes that explain least, which keeps the other poles where they are."""
        poles, right = np.linalg.eig(model.A)
        kept = list(np.flatnonzero(poles.imag >= 0))
        evaluation = self.objective.evaluate(model)
        left, _, strengths = evaluation.balancing
        in_balance = left @ right
        coordinates = np.linalg.inv(in_balance)
        worth = (np.abs(in_balance.T) ** 2 @ strengths) * (np.abs(coordinates) ** 2 @ strengths)
        kept.sort(key=lambda index: -worth[index])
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
    observations = evaluation.objective.observations
    return float(2 * sum(evaluation.point.D.shape) + 2 * np.log(observations) + 4)


def may_have_negligible_state(evaluation: TrajectoryEvaluation) -> bool:
    """The weakest state's energy, over the longest memory, is a quick floor on its worth."""
    records, model = [fit.record for fit in evaluation.fits], evaluation.point
    memory = min(1 / max(abs(1 - model.radius), 1e-9), max(map(len, records)))
    energy = evaluation.balancing[2][-1] ** 2 * sum(map(len, records))
    limit = 10 * state_threshold(evaluation) * memory * max(evaluation.mean_square, 1e-14)
    return model.order > 1 and energy < limit


def significant_mode(evaluation: TrajectoryEvaluation) -> ResidualMode | None:
    """Return the best missed mode, if it gains more than the luckiest one does for white noise."""
    record = evaluation.fits[0].record
    unknowns = 2 * record.outputs * (record.u.shape[1] + 1)
    by_chance = unknowns + 6 * np.sqrt(unknowns) + 18
    best = max(residual_modes(evaluation), key=lambda mode: mode.gain)
    return None if best.gain <= by_chance * evaluation.mean_square else best


def leaves_only_noise(evaluation: TrajectoryEvaluation) -> bool:
    """Whether the residual shows no further mode."""
    return significant_mode(evaluation) is None
