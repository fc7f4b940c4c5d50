"""Fitting Markov parameters: each input's response is a free response of one (A, C).

Column j of C Aᵏ B is the output from the initial state B[:, j]. So the trajectory cost, with one
record for each input, eliminates B and minimises over A and C. This is the approximate realisation
of Markovsky, Van Huffel and Pintelon (2005). The starts are from Kung's method (1978).
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls.core.trajectory._coordinates import ModelStructure
from sysid_stls.core.trajectory._cost import TrajectoryCost
from sysid_stls.core.trajectory._record import Trajectory
from sysid_stls.frontends.realization._inside import fit_inside, is_affordable
from sysid_stls.frontends.realization._kung import Kung
from sysid_stls.frontends.reduction._reducer import Reducer
from sysid_stls.linalg._recursion import free_response
from sysid_stls.lti._balancing import Balancing
from sysid_stls.lti._split import split_stable
from sysid_stls.lti._stability import stable_radius
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.optimize._levenberg_marquardt import Solution
from sysid_stls.optimize._multistart import multistart

LARGEST_CHOSEN_ORDER = 30

_TOLERANCE = 1e-6
_EXACT = 1e-24  # a cost below this share of the energy is rounding
_SPARE_STATES = 4
_FILLING_ROUNDS = 3
_PATIENCE = 2
_NOT_OPTIMISED = Solution(None, np.inf, False, "stopped: no optimised model can be simulated", 0)


@dataclass(frozen=True)
class Realisation:
    """A model, with its response and its cost by plain simulation."""

    model: StateSpace
    response: Array
    cost: float
    solution: Solution = _NOT_OPTIMISED

    @property
    def is_stable_minimum(self) -> bool:
        """Whether it is a stable minimum."""
        return self.solution.converged and self.model.radius < 1


class MarkovFitter:
    """Fits C Aᵏ B to `markov`, which is samples × outputs × inputs with NaN where missing."""

    def __init__(self, markov: Array, largest_order: int, max_iter: int) -> None:
        self._present, self._max_iter = ~np.isnan(markov), max_iter
        self._markov, self._largest_order = np.nan_to_num(markov), largest_order
        self.observations = int(self._present.sum())
        self._energy = float(np.vdot(self._markov, self._markov))
        self._floor = _EXACT * self._energy
        samples, outputs, inputs = markov.shape
        self._records = [
            Trajectory(
                np.column_stack([np.ones(samples), self._markov[:, :, column]]),
                outputs,
                np.zeros(0, int),
                np.zeros((1, 1)),
                None if self._present[:, :, column].all() else self._present[:, :, column],
            )
            for column in range(inputs)
        ]
        self._kungs = self._factorise(_interpolated(self._markov, self._present))
        if not self._present.all():  # zeros suit a fast oscillation better than straight lines
            self._kungs += self._factorise(self._markov)

    @property
    def singular_values(self) -> Array:
        return self._kungs[0].singular_values

    def unknowns(self, order: int) -> int:
        return order * sum(self._markov.shape[1:])

    def evidence(self, worse: Realisation, better: Realisation) -> float:
        """Return twice the log-likelihood ratio, for white noise of unknown level."""
        ratio = max(worse.cost, self._floor) / max(better.cost, self._floor)
        return self.observations * float(np.log(ratio))

    def stands_out(self, fit: Realisation, margin: float) -> bool:
        """Whether its criterion beats that of no response at all, by this margin."""
        gain = self.evidence(replace(fit, cost=self._energy), fit)
        return bool(gain > margin + self.unknowns(fit.model.order) * np.log(self.observations))

    def gap_leverage(self, fit: Realisation) -> float:
        """Return the largest standard error of a filled entry over the noise's, for known poles."""
        with np.errstate(all="ignore"):
            seen = free_response(fit.model.A, fit.model.C, len(self._markov), trim=False)
        largest = 0.0
        for present in np.moveaxis(self._present, 2, 0) if np.isfinite(seen).all() else ():
            triangle = np.linalg.qr(seen[present], "r")
            spread = seen[~present] @ np.linalg.pinv(triangle, 1e-18)
            largest = max(largest, float(np.linalg.norm(spread, axis=1).max(initial=0)))
        return largest

    def noise_factor(self, fit: Realisation) -> float:
        spare = self.observations - self.unknowns(fit.model.order)
        return (fit.cost / spare) ** 0.5 if spare else np.nan

    def fit(self, order: int, *, stable: bool = False, thorough: bool = True) -> Realisation:
        """Return the best fit that the starts lead to."""
        best = self._multistart(list(self._starts(self._kungs, order, thorough)), stable, thorough)
        for _ in range(0 if self._present.all() else _FILLING_ROUNDS):
            # The fit bridges gaps better than straight lines, so Kung's method may now do better.
            kungs = self._factorise(np.where(self._present, self._markov, best.response))
            rival = self._multistart(list(self._starts(kungs, order, False)), stable, thorough)
            if not rival.cost < 0.999 * best.cost:
                break
            best = rival
        return self._polished_inside(best) if stable and not best.is_stable_minimum else best

    def _polished_inside(self, fit: Realisation) -> Realisation:
        """Go on from a stable fit that stalled. A sound one is worth a slightly higher cost."""
        if not is_affordable(self._markov.shape, fit.model.order):
            return fit
        for _ in range(1 if self._present.all() else _FILLING_ROUNDS):
            filled = np.where(self._present, self._markov, fit.response)
            try:
                solution = fit_inside(filled, fit.model, fit.cost, self._max_iter)
            except LinAlgError:
                break
            rival = replace(self._simulated(solution.point), solution=solution)
            allowed = fit.cost * (1 if fit.is_stable_minimum else 1.01)
            if rival.model.radius >= 1 or rival.cost > allowed:
                break
            fit = rival
        return fit

    def choose_order(self, highest: int) -> int:
        """Return the order of least Bayesian information criterion, near Kung's best."""
        rough = {
            order: min(self._simulated(start).cost for start in self._starts(self._kungs, order))
            for order in range(1, highest + 1)
        }
        best = min(rough, key=lambda order: self._criterion(order, rough[order]))
        scores: dict[int, float] = {}
        while nearby := [n for n in rough if abs(n - best) <= _PATIENCE and n not in scores]:
            for order in nearby:
                scores[order] = self._criterion(order, self.fit(order, thorough=False).cost)
            best = min(scores, key=scores.__getitem__)
        return best

    def _criterion(self, order: int, cost: float) -> float:
        count, unknowns = self.observations, self.unknowns(order)
        # The last factor stops a short record from being fitted exactly.
        penalty = unknowns * np.log(count) * count / max(count - unknowns, 0.5)
        return float(count * np.log(max(cost, self._floor)) + penalty)

    def _factorise(self, filled: Array) -> list[Kung]:
        """Factorise ever shorter heads as well: a long tail of noise can hide a brief response."""
        lengths = [len(filled)]
        while lengths[-1] >= 36:
            lengths.append(lengths[-1] // 3)
        return [Kung(filled[:n], 2 * self._largest_order + _SPARE_STATES) for n in lengths]

    def _starts(
        self, kungs: list[Kung], order: int, thorough: bool = False
    ) -> Iterator[StateSpace]:
        usable = [kungs[0], *(kung for kung in kungs[1:] if kung.capacity >= order)]
        yield from (kung.model(order) for kung in usable)
        if not thorough:
            return
        # A model with spare states holds every mode, and its best reduction picks among them.
        larger = (k.model(min(2 * order + _SPARE_STATES, k.capacity)) for k in usable)
        fits = [self._simulated(model.clipped(0.9999, reflect=True)) for model in larger]
        fit = min(fits, key=lambda fit: fit.cost)
        with suppress(LinAlgError):
            reduced = Reducer(Balancing(split_stable(fit.model)[0]), None, 10).at_order(order).model
            if reduced.order == order:
                yield StateSpace(reduced.A, reduced.B[:, :0], reduced.C, reduced.D[:, :0])

    def _multistart(self, starts: list[StateSpace], stable: bool, thorough: bool) -> Realisation:
        radius = stable_radius(len(self._markov))
        limit = radius if stable else None
        inside = [start.clipped(radius, reflect=True) for start in starts]
        starts = inside if stable else starts + [m for m in inside[:1] if m is not starts[0]]
        cost = TrajectoryCost(
            self._records, ModelStructure(feedthrough=False, offset=False, max_radius=limit)
        )
        if thorough:
            rounds, tol = [(len(starts), 6), (2, 20), (1, self._max_iter)], _TOLERANCE
        else:
            rounds, tol = [(len(starts), 3), (1, 20)], 1e-2
        solutions = multistart(cost, starts, rounds, tol=tol)
        fits = [replace(self._simulated(entry.point), solution=entry) for entry in solutions]
        # The optimiser's cost is also low for modes that grow too fast to be simulated.
        if fits and fits[0].cost <= 1.001 * solutions[0].cost + self._floor:
            return fits[0]
        return min([*fits, *map(self._simulated, inside)], key=lambda fit: fit.cost)

    def _simulated(self, model: StateSpace) -> Realisation:
        """Return the model with its best B."""
        samples, _, inputs = self._markov.shape
        with np.errstate(all="ignore"):
            seen = free_response(model.A, model.C, samples, trim=False)
        B = np.zeros((model.order, inputs))
        if not np.abs(seen).max() < 1e100:
            seen = np.zeros_like(seen)
        for column in range(inputs):
            present = self._present[:, :, column]
            B[:, column] = np.linalg.lstsq(seen[present], self._markov[present, column])[0]
        response = seen @ B
        misfit = (response - self._markov)[self._present]
        model = StateSpace(model.A, B, model.C, np.zeros(self._markov.shape[1:]))
        return Realisation(model, response, float(misfit @ misfit))


def _interpolated(markov: Array, present: Array) -> Array:
    filled, times = markov.copy(), np.arange(len(markov))
    for row, column in np.argwhere(present.any(axis=0) & ~present.all(axis=0)):
        known = present[:, row, column]
        filled[:, row, column] = np.interp(times, times[known], markov[known, row, column], right=0)
    return filled
