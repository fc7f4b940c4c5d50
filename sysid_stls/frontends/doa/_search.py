"""Starts for the exact fit: sources are added one by one, moved, and taken from the grid.

With the others held, a source with steering vector a lowers the misfit by ‖aᴴ R‖² / ‖P a‖², where R
is the residual and P projects off the others. A scan of that is one step of alternating projection
(Ziskind and Wax, 1988).
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import LinAlgError
from scipy.special import chdtri

from sysid_stls._checks import Array
from sysid_stls.frontends.doa._exact import ExactEvaluation, ExactResponse
from sysid_stls.optimize._levenberg_marquardt import Solution
from sysid_stls.optimize._multistart import multistart
from sysid_stls.stats._source_count import SourceTest

# Noise below this share of the data's power is taken as rounding, as in single precision.
_LEAST_NOISE = 1e-13
_COARSE = 1e-3
_RIVALS = 8
_MOST_WIDENED = 5
_ROUNDS = ((100, 4), (2, 15))


@dataclass(frozen=True)
class DirectionFit:
    """`cost` is the misfit of a calibrated array, or one that is as likely."""

    solution: Solution
    evaluation: ExactEvaluation
    cost: float
    variance: float  # of the noise's real part

    @property
    def freedom(self) -> float:
        return self.evaluation.objective.freedom(len(self.evaluation.directions))


class DirectionSearch:
    """The best fit so far with each number of sources, from 0 up."""

    def __init__(self, objective: ExactResponse, scan: Array, variance: float | None) -> None:
        self.objective, self.scan, self.known_variance = objective, scan, variance
        self.pitch = float(scan[1] - scan[0])
        nothing = objective.evaluate(np.zeros(objective.array.error_count))
        self.power = nothing.misfit / objective.freedom(0)
        solution = Solution(nothing.point, nothing.cost, True, "converged: no source was found", 0)
        self.fits = [DirectionFit(solution, nothing, nothing.misfit, variance or self.power)]
        looks = 1 + 2 * objective.array.aperture * float(np.ptp(scan))
        # With errors in the array, the cost holds more than the stated noise.
        belief = (variance, 1e7) if variance and not objective.array.error_count else (0.0, 0.0)
        self.test = SourceTest(looks, [belief], _LEAST_NOISE * self.power)

    def count(self) -> int:
        """Return the number of sources that the fits so far support."""
        return self.test.count(self.fits)

    def is_exact(self, sources: int) -> bool:
        """Whether this many sources leave nothing but rounding."""
        return self.fits[sources].cost <= self.test.least_variance * self.fits[sources].freedom

    def is_complete(self, sources: int) -> bool:
        """Whether they leave no more than rounding, or than a noise level that is known."""
        fit = self.fits[sources]
        return self.is_exact(sources) or fit.cost < 2 * (self.known_variance or 0) * fit.freedom

    def excess_noise(self, sources: int) -> float | None:
        """Return the residual's RMS over the stated noise level, if it is clearly above that."""
        fit = self.fits[sources]
        if not self.known_variance or self.is_exact(sources):
            return None
        squares = fit.evaluation.misfit / self.known_variance
        is_clear = squares > max(2 * fit.freedom, chdtri(fit.freedom, 1e-4))
        return float(np.sqrt(squares / fit.freedom)) if is_clear else None

    def grow(self, most: int, patience: int | None) -> None:
        """Add sources up to `most`, or until the last `patience` of them were not significant."""
        while len(self.fits) <= most:
            last, size = self.fits[-1], len(self.fits) - 1
            if patience and (size - self.count() >= patience or self.is_exact(size)):
                break
            fit = self.best(self._with_one_more(last.evaluation, 3), last.variance)
            if fit is None:
                break
            self.fits.append(fit)
            size = len(self.fits) - 1
            while size > 2 and self._offer_removal(size):
                size -= 1

    def widen(self, most: int) -> None:
        """Search again while keeping several rivals at each size, in case a side lobe misled us."""
        rivals = [self.fits[0].evaluation]
        for size in range(1, min(most, len(self.fits) - 1, _MOST_WIDENED) + 1):
            objective = replace(self.objective, variance=self.fits[size].variance)
            starts = [s for rival in rivals for s in self._with_one_more(rival, _RIVALS)]
            solutions = multistart(objective, starts, [(len(starts), 2)], tol=_COARSE)
            self.offer([entry.point for entry in solutions[:_RIVALS]], size)
            if self.is_exact(size):
                break
            distinct: list[Array] = []
            for entry in solutions:
                directions = np.sort(entry.point[:size])
                gaps = [np.abs(directions - np.sort(kept[:size])).max() for kept in distinct]
                if len(distinct) < 2 * _RIVALS and min(gaps, default=1) > self.pitch:
                    distinct.append(entry.point)
            rivals = [objective.evaluate(point) for point in distinct]

    def offer(self, starts: list[Array], sources: int) -> bool:
        """Keep the best fit from these starts, if it is the best, and say if it is so clearly."""
        held = self.fits[sources]
        fit = self.best(starts, held.variance)
        if fit is None or fit.cost >= held.cost * (1 - 1e-3 / held.freedom):
            return False
        self.fits[sources] = fit
        return fit.cost < held.cost * (1 - 1 / held.freedom)

    def _offer_removal(self, sources: int) -> bool:
        """Try the fit with this many sources, less the one that it misses least."""
        evaluation = self.fits[sources].evaluation
        inverse = np.linalg.inv(evaluation.triangle)
        energies = np.linalg.norm(inverse @ evaluation.coordinates, axis=1)
        weakest = int(np.argmin(energies / np.linalg.norm(inverse, axis=1)))
        is_older = weakest != sources - 1
        return is_older and self.offer([np.delete(evaluation.point, weakest)], sources - 1)

    def exchange(self, sources: int) -> None:
        """Move each source in turn to the best other place, for as long as that helps."""
        for _ in range(2 * sources if sources > 1 else 0):
            point, starts = self.fits[sources].evaluation.point, []
            for index in range(sources):
                others = self.objective.evaluate(np.delete(point, index))
                moved = self._with_one_more(others, 2)
                distances = [abs(start[sources - 1] - point[index]) for start in moved]
                far = np.greater(distances, 1.5 * self.pitch)
                starts += [start for start, is_far in zip(moved, far, strict=True) if is_far][:1]
            if not self.offer(starts, sources):
                break

    def _with_one_more(self, evaluation: ExactEvaluation, count: int) -> list[Array]:
        """Return starts with a source at the highest peaks of what it would explain."""
        steering = self.objective.array.response(self.scan, evaluation.errors)[0]
        lengths = (np.abs(evaluation.unexplained(steering)) ** 2).sum(axis=0)
        reductions = (np.abs(evaluation.residual.conj().T @ steering) ** 2).sum(axis=0)
        reductions /= lengths + 1e-6 * len(steering)
        padded = np.r_[-1, reductions, -1]
        peaks = np.flatnonzero((reductions >= padded[:-2]) & (reductions > padded[2:]))
        peaks = peaks[np.argsort(-reductions[peaks])[:count]]
        peaks = peaks[reductions[peaks] >= 0.3 * reductions.max()]
        return [
            np.r_[evaluation.directions, direction, evaluation.errors]
            for direction in self.scan[peaks]
        ]

    def best(self, starts: list[Array], variance: float) -> DirectionFit | None:
        """Return the best fit from these starts, to a coarse tolerance."""
        return self._fit(replace(self.objective, variance=variance), starts, _ROUNDS, _COARSE)

    def finish(
        self, start: Array, variance: float, *, tol: float, max_iter: int
    ) -> DirectionFit | None:
        """Converge from `start`, among the visible directions."""
        objective = replace(self.objective, variance=variance, visible_only=True)
        return self._fit(objective, [start], [(1, max_iter)], tol)

    def _fit(
        self,
        objective: ExactResponse,
        starts: Iterable[Array],
        rounds: Iterable[tuple[int, int]],
        tol: float,
    ) -> DirectionFit | None:
        """Alternate with the noise's variance, which weighs the array's errors."""
        fit, rounds = None, list(rounds)
        for _ in range(5):
            solutions = multistart(objective, starts, rounds, tol=tol)
            if not solutions:
                break
            fit = self.assess(objective, solutions[0])
            is_settled = abs(np.log(fit.variance / objective.variance)) < 0.3
            if is_settled or not objective.array.error_count:
                break
            objective, starts = replace(objective, variance=fit.variance), [solutions[0].point]
        return fit

    def assess(self, objective: ExactResponse, solution: Solution) -> DirectionFit:
        """Return the fit at a solution, with the noise that it implies."""
        evaluation = objective.evaluate(solution.point)
        cost = evaluation.misfit
        variance = max(
            cost / objective.freedom(len(evaluation.directions)), self.test.least_variance
        )
        if objective.array.error_count:
            # The linearisation is trusted only near the present variance.
            tried = min(objective.variance, self.power) * np.geomspace(1e-2, 1e2, 401)
            try:
                variance, cost = evaluation.evidence(np.maximum(tried, 1e-10 * self.power))
            except LinAlgError:
                cost = evaluation.cost
        return DirectionFit(solution, evaluation, cost, self.known_variance or variance)
