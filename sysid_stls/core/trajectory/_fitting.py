"""The best model of one order: on long records, with likelihood weights, and from rest.

A long record is searched on its most excited part, and only the best model is finished on the
whole. Minimising over unknown output variances alternates with the fit, since at a given model
the likeliest variances are the residuals' mean squares.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls._progress import Tick, no_tick
from sysid_stls.core.trajectory._cost import TrajectoryEvaluation
from sysid_stls.core.trajectory._problem import TrajectoryProblem, equations, most_excited_part
from sysid_stls.core.trajectory._search import StateSpaceSearch, may_have_negligible_state
from sysid_stls.core.trajectory._weak_modes import exchanged, start_for_whole
from sysid_stls.lti._stability import stable_radius
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.optimize._levenberg_marquardt import Solution, levenberg_marquardt
from sysid_stls.stats._levels import COLOURED_LEVEL, chi_square
from sysid_stls.stats._residuals import independent_share, mean_squares, passes_as_white

# Below this, the time of an iteration is the interpreter's, and a shorter part saves nothing.
PART_SAMPLES = 3000
_EQUATIONS_PER_UNKNOWN = 60  # in a part, whose best model is then under 2 % above the whole's
# A search takes about 40 evaluations, so on this share it costs one of the whole record.
_PART_SHARE, _LARGEST_FIRST_PART = 40, 100_000
_GROWTH = 8  # of a part that has misled; the earlier searches then add little to the time
_REPRESENTATIVE = 1.1  # the whole's mean square over the part's: four standard errors at 3,000
_SAME_MINIMUM = 0.99  # of the cost: a larger part that ends above this found nothing new
_SETTLING = 4  # time constants that a record must hold to show a mode's final value, to 2 %
_WEIGHTINGS = 4  # the weights converge at least as fast as the model does
_EQUAL_NOISE = 1.15  # a ratio of deviations at which equal weights lose 2 % of efficiency
_QUIETEST = 1e-4  # of the noisiest output, so that a noise-free one does not take all the weight
_EXCHANGES = 3  # each is several passes over the whole record
_SHORT_RECORD = 20_000  # samples up to which an iteration takes milliseconds
_MAX_ITERATIONS, _FEW_ITERATIONS = 200, 10
_POLISHED = 1e-9  # the cosine at which the cost has all its digits
_DISTANT_ZERO = 1e4  # spreads; an input this far from 0 has not stepped from there
SPARE_SAMPLES = 3  # for each unknown; with fewer, a residual says little about the noise
NOISE_FREE = 1e-20  # a scaled variance that is only the rounding error of a fit
# Stop when a step promises less than this, in noise variances. Every parameter is then within a
# tenth of a standard error of the minimum. Comparisons by χ² need only a third of a variance.
_NEGLIGIBLE, _NEGLIGIBLE_IF_COARSE = 0.01, 0.3
# A spare pole can creep on for long. So also stop when so many steps lower the cost by less than
# so many variances: well within a standard error, or about one where steps are dear.
_FLAT, _FLAT_IF_LONG = (8, 0.2), (3, 2.0)
# With coloured residuals, models are compared only to a few per cent, as so many samples allow.
_COLOURED_COMPARISON = 60
_COLOURED_SHARE = 0.5  # of independent residuals; with more, the usual tolerance costs little
# A model that grows by more than this over a record cannot be simulated along it.
_SIMULABLE_GROWTH = 1e11


@dataclass(frozen=True)
class TrajectoryFit:
    """A solution of a problem."""

    problem: TrajectoryProblem
    solution: Solution
    evaluation: TrajectoryEvaluation

    @property
    def model(self) -> StateSpace:
        return self.solution.point

    @property
    def cost(self) -> float:
        return self.solution.cost

    @property
    def variance(self) -> float:
        """The scaled noise variance, never less than what rounding leaves."""
        return max(self.cost / self.problem.spare(self.model.order), NOISE_FREE / 100)

    @cached_property
    def independent(self) -> float:
        """The share of the residuals that count as independent."""
        return independent_share(self.evaluation.residuals)

    @property
    def unsettled_poles(self) -> Array:
        """The poles whose modes do not settle within the record."""
        poles = self.model.poles
        return poles[np.abs(poles) > np.exp(-_SETTLING / self.problem.longest)]

    def model_for(self, problem: TrajectoryProblem) -> StateSpace:
        """Return the model in the scaling of another problem."""
        return problem.scaling.from_user(self.problem.scaling.to_user(self.model))

    def evidence_against(self, cost: float) -> float:
        """Return how much worse a rival's `cost` is, as a χ² that allows for coloured noise."""
        return self.independent * (cost - self.cost) / self.variance

    def __reduce__(self) -> tuple[object, ...]:
        return _evaluated, (self.problem, self.solution)


def _evaluated(problem: TrajectoryProblem, solution: Solution) -> TrajectoryFit:
    return TrajectoryFit(problem, solution, problem.objective.evaluate(solution.point))


def pole_bound(stable: bool | None, samples: int) -> float | None:
    """Return the bound on the poles' moduli under which a search runs."""
    if stable is None:
        return _SIMULABLE_GROWTH ** (1 / samples)
    return stable_radius(samples) if stable else None


@dataclass(frozen=True)
class Fitter:
    """Fits models. If `coarse`, costs are wanted only to compare orders or delays."""

    executor: Executor | None = None
    tick: Tick = no_tick
    coarse: bool = False
    independent: float = 1.0  # the share of the residuals that count as independent

    def fit(
        self,
        problem: TrajectoryProblem,
        order: int,
        given: Sequence[StateSpace] = (),
        *,
        local: bool = False,
    ) -> TrajectoryFit:
        """Return the best model, from the `given` starts and, unless `local`, from our own."""
        return self._with_rest_levels(self._minimise(problem, order, given, local))

    def allowing_for(self, fit: TrajectoryFit) -> "Fitter":
        """Return a fitter that seeks no more digits than a fit's coloured residuals determine."""
        share = fit.independent if fit.variance > NOISE_FREE else 1.0
        return replace(self, independent=share if share < _COLOURED_SHARE else 1.0)

    def _minimise(
        self, problem: TrajectoryProblem, order: int, given: Sequence[StateSpace], local: bool
    ) -> TrajectoryFit:
        """Search on part of a long record, and on more of it if the part has misled."""
        samples = max(
            PART_SAMPLES,
            _EQUATIONS_PER_UNKNOWN * problem.unknowns(order) // problem.data.outputs,
            min(sum(map(len, problem.data.y)) // _PART_SHARE, _LARGEST_FIRST_PART),
        )
        if problem.is_step_test:
            samples = sum(map(len, problem.data.y))
        best = None
        for size in (samples, _GROWTH * samples, _GROWTH**2 * samples):
            rough = self._search(problem, order, given, local, size)
            problem, part = rough.problem, rough.evaluation.objective
            if (
                local
                or part is problem.objective
                or not may_have_negligible_state(rough.evaluation)
            ):
                fit = self.finish(problem, rough.model, rough.solution.iterations)
            else:
                fit = self._with_weak_modes(rough)
            seen, total = equations(part), problem.observations
            has_held = (
                fit.cost * seen <= (_REPRESENTATIVE * rough.cost + fit.evaluation.error) * total
            )
            if (
                part is problem.objective
                or has_held
                or (best is not None and fit.cost > _SAME_MINIMUM * best.cost)
            ):
                return fit if best is None or fit.cost < best.cost else best
            best, given = fit, [fit.model]
        return fit

    def _with_weak_modes(self, rough: TrajectoryFit) -> TrajectoryFit:
        """Converge on the whole record, and use the states that were negligible on its part."""
        problem, search = (
            rough.problem,
            StateSpaceSearch(rough.evaluation.objective, rough.problem.rest),
        )
        start = start_for_whole(search, rough.model, problem.objective)
        fit = self.finish(problem, start, rough.solution.iterations)
        with suppress(LinAlgError):
            for _ in range(0 if self.coarse else _EXCHANGES):
                if (model := exchanged(search, fit.evaluation)) is None:
                    break
                rival = self.finish(problem, model, fit.solution.iterations)
                if rival.cost > fit.cost - fit.variance:
                    break
                fit = rival
        return fit

    def _search(
        self,
        problem: TrajectoryProblem,
        order: int,
        given: Sequence[StateSpace],
        local: bool,
        samples: int,
    ) -> TrajectoryFit:
        """Search on about so many samples, and again for as long as the outputs' weights change."""
        for _ in range(_WEIGHTINGS):
            part = most_excited_part(problem.objective, samples)
            search = StateSpaceSearch(part, problem.rest, self.executor, self.tick)
            if local:
                found = search.refine(given, coarse=self.coarse)
            else:
                found = search.run(
                    order, given, coarse=self.coarse, is_part=part is not problem.objective
                )
            fit = TrajectoryFit(problem, found, part.evaluate(found.point))
            if (reweighted := with_likelihood_weights(fit)) is None:
                break
            problem, given = reweighted, [fit.model_for(reweighted)]
        return fit

    def finish(
        self, problem: TrajectoryProblem, start: StateSpace, spent: int = 0
    ) -> TrajectoryFit:
        """Converge on the whole record."""
        observations = max(problem.observations * self.independent, 1)
        if self.coarse and self.independent < 1:
            observations = min(observations, _COLOURED_COMPARISON)
        tol = np.sqrt((_NEGLIGIBLE_IF_COARSE if self.coarse else _NEGLIGIBLE) / observations)
        steps, variances = _FLAT if problem.observations < _SHORT_RECORD else _FLAT_IF_LONG
        steps = min(steps, _FLAT_IF_LONG[0]) if self.independent < 1 else steps
        solution, evaluation = levenberg_marquardt(
            problem.objective,
            start,
            tol=tol,
            max_iter=_FEW_ITERATIONS if self.coarse else _MAX_ITERATIONS,
            flat=(steps, variances / observations),
            on_iteration=lambda _: self.tick(),
        )
        solution = replace(solution, iterations=spent + solution.iterations)
        return TrajectoryFit(problem, solution, cast(TrajectoryEvaluation, evaluation))

    def polished(self, fit: TrajectoryFit) -> TrajectoryFit:
        """Add the digits that statistics do not need, where they are cheap."""
        if not fit.solution.converged or fit.problem.observations > _SHORT_RECORD:
            return fit
        last, evaluation = levenberg_marquardt(
            fit.problem.objective, fit.model, tol=_POLISHED, max_iter=_FEW_ITERATIONS
        )
        iterations = fit.solution.iterations + last.iterations
        solution = replace(fit.solution, point=last.point, cost=last.cost, iterations=iterations)
        return TrajectoryFit(fit.problem, solution, cast(TrajectoryEvaluation, evaluation))

    def _with_rest_levels(self, free: TrajectoryFit) -> TrajectoryFit:
        """Hold the inputs' levels at rest to their first samples, or to 0, if the data allow.

        A few samples before a step cannot tell its size, so a fitted level would spoil the gain.
        """
        problem, scaling = free.problem, free.problem.scaling
        every_input = tuple(range(problem.data.inputs))
        if not (problem.structure.from_rest and problem.structure.offset):
            return free
        if problem.structure.held_inputs == every_input:
            return free
        held = problem.freed(held_inputs=every_input)
        for level in (problem.rest, -scaling.u_centre / scaling.u_scale):
            if np.abs(level).max() < _DISTANT_ZERO:
                start = StateSpaceSearch(held.objective, level).starts.with_input_matrices(
                    free.model.A, free.model.C
                )
                fit = self.finish(held, start, free.solution.iterations)
                if free.evidence_against(fit.cost) < chi_square(len(every_input)):
                    return fit
        return free


def with_likelihood_weights(fit: TrajectoryFit) -> TrajectoryProblem | None:
    """Weight the outputs by their residuals, if these differ and the largest is white noise.

    A coloured residual is the model's error and not noise. Weighting by it would give up the
    outputs that are hardest to fit, so they then keep the weights of their spreads.
    """
    problem, scaling = fit.problem, fit.problem.scaling
    if not problem.weights_are_free or problem.data.outputs == 1 or fit.variance < NOISE_FREE:
        return None
    residuals, varying = fit.evaluation.residuals, scaling.y_spread > 0
    if not varying.any() or sum(map(len, residuals)) < SPARE_SAMPLES * problem.unknowns(
        fit.model.order
    ):
        return None
    relative = scaling.y_scale / np.where(varying, scaling.y_spread, scaling.y_scale)
    noise = np.sqrt(mean_squares(residuals)) * relative
    noisiest = int(noise.argmax())
    noise = np.where(varying, np.maximum(noise, _QUIETEST * noise.max()), noise.max()) / relative
    if (
        noise.max() < _EQUAL_NOISE * noise.min()
        or not passes_as_white([r[:, [noisiest]] for r in residuals], COLOURED_LEVEL).all()
    ):
        return None
    return replace(problem, scaling=scaling.reweighted(noise))
