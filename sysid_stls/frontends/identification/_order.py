"""Choosing the order.

With white residuals the choice is Schwarz's (1978) BIC. Coloured residuals count as fewer
independent samples, by Bartlett's formula, and the misfit on held-back samples then has a say.
"""

import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls.core.trajectory._fitting import (
    NOISE_FREE,
    PART_SAMPLES,
    SPARE_SAMPLES,
    Fitter,
    TrajectoryFit,
    with_likelihood_weights,
)
from sysid_stls.core.trajectory._problem import (
    MOST_MEMORY,
    TrajectoryProblem,
    most_excited_part,
    most_excited_start,
)
from sysid_stls.core.trajectory._record import Trajectory
from sysid_stls.core.trajectory._residual_modes import residual_modes
from sysid_stls.core.trajectory._search import StateSpaceSearch, leaves_only_noise
from sysid_stls.frontends.identification._order_evidence import OrderEvidence
from sysid_stls.frontends.identification._slow_modes import (
    has_unsettled_gain,
    undriven_pole,
    without_mode,
)
from sysid_stls.lti._experiments import Experiments
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.optimize._levenberg_marquardt import levenberg_marquardt
from sysid_stls.stats._levels import TEST_LEVEL, chi_square
from sysid_stls.stats._residuals import (
    innovation_variances,
    mean_squares,
    passes_as_white,
)

# These show any state that explains a thousandth of the residual.
_MOST_SAMPLES, _LEAST_PER_EXPERIMENT = 20_000, 1000
_HELD_BACK = 0.3  # the customary share
_SHORTEST_HELD_BACK = 30  # samples; the mean square of fewer is off by over a quarter
_AT_REST = 0.02  # of the inputs' variance: a held-back part with less tests no dynamics
_PATIENCE = 2  # orders past the best: a pair of poles
_THOROUGH_ORDERS = 2  # every start is tried up to here, since all later orders grow from these
_ROUNDS = ((sys.maxsize, 0), (3, 2))  # starts and iterations, before the best is finished
_ROUGH_ROUNDS = ((sys.maxsize, 0), (2, 1))  # where coloured residuals blur the orders anyway
_REFITS, _REFITTED = 2, 0.02  # iterations, and the cosine at which the cost is within 0.04 %
_LEAST_INDEPENDENT = 8  # samples; below e², BIC's penalty would be less than AIC's
# A spare mode seeks out the luckiest frequency, so it gains more than BIC allows on short records.
_LEAST_PENALTY = chi_square(1, TEST_LEVEL)
# With coloured residuals, a state must lower the expected misfit by at least this share.
# It was tuned on the DaISy sets.
_LEAST_REDUCTION = 0.07
# A static gain that the record hardly determines must be worth a third of the misfit.
_UNSETTLED = np.log(1.5)
_CLOSE_FIT = 0.05**2  # a fit of 95 %, beyond which real plants are seldom linear
_PROMISING = 1.1  # a start this near to a fit's cost may end below it


class _Score(NamedTuple):
    misfit: float
    held_back_misfit: float
    whitened: float  # the BIC for each sample, once an autoregression has whitened the residuals
    unknowns: int
    independent: float  # how many of the estimation residuals count as independent
    bic: float
    is_white: bool
    is_unsettled: bool


def choose_order(
    fitter: Fitter, problem: TrajectoryProblem, max_order: int
) -> tuple[TrajectoryFit, OrderEvidence]:
    """Fit rising orders until they stop helping, and return the chosen fit with the evidence."""
    sweep = _Sweep(fitter, _representative(problem))
    whole = sweep.problem
    fitting = [n for n in range(1, max_order + 1) if whole.working_memory(n) <= MOST_MEMORY]
    most = max(
        (n for n in fitting if SPARE_SAMPLES * whole.unknowns(n) <= whole.observations), default=1
    )
    chosen, rule = 0, ""
    while len(sweep.fits) < min(most, chosen + 1 + sweep.patience(chosen)):
        sweep.extend()
        chosen, rule = _decide(sweep.scores, sweep.undriven)
    scores = sweep.scores
    bic = np.array([score.bic for score in scores])
    if (bic[list(sweep.undriven)] < bic[chosen]).any():
        rule += ", among those whose slow modes the inputs demonstrably drive"
    return sweep.fits[chosen], OrderEvidence(
        orders=np.arange(1, len(scores) + 1),
        estimation_fit=_percent([score.misfit for score in scores]),
        held_back_fit=_percent([score.held_back_misfit for score in scores]),
        bic=bic - bic.min(),
        is_white=np.array([score.is_white for score in scores]),
        order=chosen + 1,
        rule=rule,
    )


class _Sweep:
    """A fit for each order from 1 up. Each starts from the two before it, and from a subspace."""

    def __init__(self, fitter: Fitter, problem: TrajectoryProblem) -> None:
        self.problem, self._fitter = problem, replace(fitter, coarse=True)
        self._searches_whole = False
        self._search, self._split = self._searching(problem), _split(problem)
        self.fits: list[TrajectoryFit] = []
        self.scores: list[_Score] = []
        self.undriven: set[int] = set()  # the indices of fits with a mode that no input drives

    def patience(self, chosen: int) -> int:
        """Return how many orders to try past the chosen one: enough for a pair of poles."""
        # A disturbance may have taken the states that the plant needs.
        is_hidden = chosen < _THOROUGH_ORDERS and chosen + 1 in self.undriven
        if len(self.fits) - 1 in self.undriven:
            misfit = self.scores[chosen].misfit
            is_hidden |= misfit > max(2 * self.scores[-1].misfit, _CLOSE_FIT)
        return _PATIENCE + (is_hidden and not leaves_only_noise(self.fits[chosen].evaluation))

    def extend(self) -> None:
        """Fit the next order."""
        order, search = len(self.fits) + 1, self._search
        starts = search.starts.quick(order)
        for kind, base in enumerate(reversed(self.fits[-2:])):
            with suppress(LinAlgError):
                modes = [residual_modes(base.evaluation)[kind]]
                starts.append(search.grown(base.model_for(self.problem), modes))
        if order <= _THOROUGH_ORDERS or not starts:
            starts += search.starts.thorough(order)
        fit = self._fitted(starts)
        is_part = search.objective is not self.problem.objective
        is_worse = self.fits and fit.variance > _PROMISING * max(self.fits[-1].variance, NOISE_FREE)
        if is_part and is_worse:
            # A further state cannot fit worse, so the part has misled, as a nonlinear plant's does.
            self._searches_whole = True
            self._search = self._searching(self.problem)
            self.extend()
            return
        if (reweighted := with_likelihood_weights(fit)) is not None:
            fit = self._fitter.finish(reweighted, fit.model_for(reweighted))
            self.problem, self._search = reweighted, self._searching(reweighted)
        self.fits.append(fit)
        self.scores.append(_score(fit, self._split))
        self._fitter = self._fitter.allowing_for(fit)
        if (pole := undriven_pole(fit)) is None:
            return
        self.undriven.add(order - 1)
        with suppress(LinAlgError):
            if order > 1 + bool(pole.imag):  # the other modes may be the best of a lower order
                start = self._search.starts.with_input_matrices(*without_mode(fit.model, pole))
                self._offer([start])
            if _THOROUGH_ORDERS < order <= _THOROUGH_ORDERS + _PATIENCE:  # its base may be at fault
                self._offer(self._search.starts.thorough(order))

    def _offer(self, starts: list[StateSpace]) -> None:
        """Let what other starts lead to replace the fit of their order, if it is a better plant."""
        index = starts[0].order - 1
        is_open, cost = index in self.undriven, self.fits[index].cost
        if not is_open and self.problem.objective.evaluate(starts[0]).cost > _PROMISING * cost:
            return
        fit = self._fitted(starts)
        if (is_open or fit.cost < cost) and undriven_pole(fit) is None:
            self.fits[index], self.scores[index] = fit, _score(fit, self._split)
            self.undriven.discard(index)

    def _searching(self, problem: TrajectoryProblem) -> StateSpaceSearch:
        part = problem.objective
        is_whole = problem.is_step_test or self._searches_whole
        part = part if is_whole else most_excited_part(part, PART_SAMPLES)
        return StateSpaceSearch(part, problem.rest, self._fitter.executor, self._fitter.tick)

    def _fitted(self, starts: list[StateSpace]) -> TrajectoryFit:
        is_rough = self._fitter.independent < 1 and len(self.fits) >= _THOROUGH_ORDERS
        rounds = _ROUGH_ROUNDS if is_rough else _ROUNDS
        if (found := self._search.multistart(starts, rounds=rounds)) is None:
            raise LinAlgError("no start has a finite cost")
        return self._fitter.finish(self.problem, found.point)


def _log_likelihood(fit: TrajectoryFit) -> float:
    """Twice the log-likelihood per sample. Free weights keep their product, so costs compare."""
    return -float(np.log(max(fit.cost / fit.problem.observations, NOISE_FREE)))


def _score(fit: TrajectoryFit, split: tuple[Experiments, Experiments] | None) -> _Score:
    problem, residuals = fit.problem, fit.evaluation.residuals
    unknowns, samples = problem.unknowns(fit.model.order), problem.observations
    bic = -samples * _log_likelihood(fit) + unknowns * max(np.log(samples), _LEAST_PENALTY)
    held_back = np.nan
    if split is not None:
        try:
            held_back = _held_back_misfit(fit, *split)
        except LinAlgError:
            held_back = np.inf
    is_white = fit.variance < NOISE_FREE or passes_as_white(residuals).all()
    independent = max(samples * fit.independent, _LEAST_INDEPENDENT)
    whitened = np.nan
    if split is None:
        whitened = np.log(innovation_variances(residuals).mean() + NOISE_FREE)
        whitened += unknowns * np.log(samples) / samples
    misfit = _misfit(residuals, problem)
    is_unsettled = not is_white and has_unsettled_gain(fit)
    return _Score(
        misfit, held_back, whitened, unknowns, independent, bic, bool(is_white), is_unsettled
    )


def _held_back_misfit(fit: TrajectoryFit, head: Experiments, tail: Experiments) -> float:
    """Refit to the head, which takes few steps from so near, and simulate the tail."""
    problem = fit.problem
    objective = replace(problem, data=head).objective
    refit, _ = levenberg_marquardt(
        objective, fit.model, tol=_REFITTED, max_iter=_REFITS, test_last=False
    )
    is_adrift = bool(problem.drift or problem.own_levels)
    unseen = replace(problem, data=tail, unknown_levels=is_adrift, drift=min(problem.drift, 1))
    unseen = replace(unseen, structure=replace(problem.structure, from_rest=False))
    return _misfit(unseen.objective.evaluate(refit.point).residuals, unseen)


def _misfit(residuals: list[Array], problem: TrajectoryProblem) -> float:
    """Return the mean over the outputs of the residual's variance over the output's."""
    scaling = problem.scaling
    varying = scaling.y_spread > 0
    relative = scaling.y_scale[varying] / scaling.y_spread[varying]
    return float(np.sum(mean_squares(residuals)[varying] * relative**2) / max(varying.sum(), 1))


def _percent(misfits: list[float]) -> Array:
    return 100 * (1 - np.sqrt(misfits))


def _decide(scores: list[_Score], excluded: set[int]) -> tuple[int, str]:
    """Return the index of the chosen order, and the rule in words."""
    misfit, held_back, whitened, unknowns, independent, bic, is_white, is_unsettled = np.array(
        scores, float
    ).T
    bic[list(excluded)] = misfit[list(excluded)] = np.inf
    if is_white[bic.argmin()]:
        return int(bic.argmin()), "its residuals are white, and it has the lowest BIC"
    # Two rough estimates of the log misfit on new data; their mean is steadier than either.
    count = independent[-1]
    expected = np.log(misfit + NOISE_FREE) + unknowns * np.log(count) / count
    if np.isnan(held_back).all():
        # Bartlett's count is too harsh on a fast mode, which the whitened residuals show well.
        expected = (expected + whitened) / 2
        rule = "it has the lowest BIC once the residuals' colour is allowed for"
    else:
        # No state helps more on unseen samples than on its own, except by luck.
        held_back = np.maximum(
            held_back, misfit * min(held_back[0] / (scores[0].misfit + NOISE_FREE) + NOISE_FREE, 1)
        )
        expected = (expected + np.log(held_back + NOISE_FREE)) / 2
        rule = "the residuals are coloured, and held-back samples support no higher order"
    expected += _LEAST_REDUCTION * np.arange(len(scores)) + _UNSETTLED * is_unsettled
    return int(expected.argmin()), rule


def _representative(problem: TrajectoryProblem) -> TrajectoryProblem:
    """Return the problem on the most excited part of each experiment, if they are very long."""
    data, total = problem.data, sum(map(len, problem.data.y))
    if total <= _MOST_SAMPLES or problem.is_step_test:
        return problem
    spans = []
    for index, record in enumerate(problem.objective.records):
        skipped = len(data.y[index]) - len(record)
        length = min(len(record), max(_LEAST_PER_EXPERIMENT, _MOST_SAMPLES * len(record) // total))
        start = 0 if problem.structure.from_rest else most_excited_start(record, length)
        spans.append((index, slice(start, skipped + start + length)))
    return replace(problem, data=data.windows(spans))


def _split(problem: TrajectoryProblem) -> tuple[Experiments, Experiments] | None:
    """Hold back the end of each experiment, unless too little happens there, as after a step."""
    data, records = problem.data, problem.objective.records
    cuts = [round((1 - _HELD_BACK) * len(record)) for record in records]
    ends = [
        len(y) - len(record) + cut for y, record, cut in zip(data.y, records, cuts, strict=True)
    ]
    head = data.windows([(index, slice(end)) for index, end in enumerate(ends)])
    tail = data.windows([(index, slice(cut, None)) for index, cut in enumerate(cuts)])
    if problem.is_step_test or min(map(len, tail.y)) < _SHORTEST_HELD_BACK + problem.delay.max(
        initial=0
    ):
        return None
    early = [record.window(0, cut) for record, cut in zip(records, cuts, strict=True)]
    late = [record.window(cut, len(record)) for record, cut in zip(records, cuts, strict=True)]
    return (head, tail) if _activity(late) > _AT_REST * _activity(early) else None


def _activity(records: Sequence[Trajectory]) -> float:
    """Return the variance of the inputs, or of the outputs if there is no input."""
    return sum(float((r.u if r.u.size else r.y).var(axis=0).sum()) for r in records)
