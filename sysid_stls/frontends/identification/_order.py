"""Choosing the order.

With white residuals the choice is Schwarz's (1978) BIC. Coloured residuals count as fewer
independent samples, by Bartlett's formula, and the misfit on held-back samples then has a say.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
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
)
from sysid_stls.core.trajectory._problem import (
    TrajectoryProblem,
    most_excited_part,
    most_excited_start,
)
from sysid_stls.core.trajectory._record import Trajectory
from sysid_stls.core.trajectory._residual_modes import residual_modes
from sysid_stls.core.trajectory._search import StateSpaceSearch, leaves_only_noise
from sysid_stls.frontends.identification._order_evidence import OrderEvidence
from sysid_stls.lti._experiments import Experiments
from sysid_stls.optimize._multistart import run_all
from sysid_stls.stats._levels import TEST_LEVEL, chi_square
from sysid_stls.stats._residuals import (
    independent_share,
    mean_squares,
    passes_as_white,
)

# These show any state that explains a thousandth of the residual.
_MOST_SAMPLES, _LEAST_PER_EXPERIMENT = 20_000, 1000
_HELD_BACK = 0.3  # the customary share
_SHORTEST_HELD_BACK = 30  # samples; the mean square of fewer is off by over a quarter
_AT_REST = 0.02  # of the inputs' variance: a held-back part with less tests no dynamics
_PATIENCE = 3  # orders past the best: a pair of poles, and one more
_LEAST_INDEPENDENT = 8  # samples; below e², BIC's penalty would be less than AIC's
# A spare mode seeks out the luckiest frequency, so it gains more than BIC allows on short records.
_LEAST_PENALTY = chi_square(1, TEST_LEVEL)
# With coloured residuals, a state must lower the expected misfit by at least this share.
# It was tuned on the DaISy sets.
_LEAST_REDUCTION = 0.05


class _Score(NamedTuple):
    misfit: float
    held_back_misfit: float
    unknowns: int
    independent: float  # how many of the estimation residuals count as independent
    bic: float
    is_white: bool


def choose_order(
    fitter: Fitter, problem: TrajectoryProblem, max_order: int
) -> tuple[TrajectoryFit, OrderEvidence]:
    """Fit rising orders until they stop helping, and return the chosen fit with the evidence."""
    head, tail = _split(problem)
    most = max(
        (
            n
            for n in range(1, max_order + 1)
            if SPARE_SAMPLES * head.unknowns(n) <= head.observations
        ),
        default=1,
    )
    job = partial(_fit_alone, head)
    fits: list[TrajectoryFit] = []
    scores: list[_Score] = []
    chosen, rule = 0, ""
    while len(fits) < (last := min(most, chosen + 1 + _PATIENCE)):
        for fit in run_all(job, range(len(fits) + 1, last + 1), fitter.executor):
            fits.append(_or_grown(fit, fits[-2:]))
            scores.append(_score(fits[-1], tail))
            fitter.tick()
        chosen, rule = _decide(scores)
    bic = np.array([score.bic for score in scores])
    return fits[chosen], OrderEvidence(
        orders=np.arange(1, len(fits) + 1),
        estimation_fit=_percent([score.misfit for score in scores]),
        held_back_fit=_percent([score.held_back_misfit for score in scores]),
        bic=bic - bic.min(),
        is_white=np.array([score.is_white for score in scores]),
        order=chosen + 1,
        rule=rule,
    )


def _fit_alone(problem: TrajectoryProblem, order: int) -> TrajectoryFit:
    return Fitter(coarse=True).fit(problem, order)


def _or_grown(fit: TrajectoryFit, smaller: list[TrajectoryFit]) -> TrajectoryFit:
    """Challenge a fit with the two before it, grown by a real pole and by a pair."""
    if not smaller or (
        _log_likelihood(fit) >= _log_likelihood(smaller[-1]) and leaves_only_noise(fit.evaluation)
    ):
        return fit
    problem = smaller[-1].problem
    search = StateSpaceSearch(most_excited_part(problem.objective, PART_SAMPLES), problem.rest)
    with suppress(LinAlgError):
        starts = [
            search.grown(base.model_for(problem), [residual_modes(base.evaluation)[kind]])
            for kind, base in enumerate(reversed(smaller))
        ]
        if (found := search.multistart(starts, rounds=((2, 2),))) is not None:
            return max(fit, Fitter(coarse=True).finish(problem, found.point), key=_log_likelihood)
    return fit


def _log_likelihood(fit: TrajectoryFit) -> float:
    """Twice the log-likelihood per sample. Free weights keep their product, so costs compare."""
    return -float(np.log(max(fit.cost / fit.problem.observations, NOISE_FREE)))


def _score(fit: TrajectoryFit, tail: Experiments | None) -> _Score:
    problem, residuals = fit.problem, fit.evaluation.residuals
    unknowns, samples = problem.unknowns(fit.model.order), problem.observations
    bic = -samples * _log_likelihood(fit) + unknowns * max(np.log(samples), _LEAST_PENALTY)
    held_back = np.nan
    if tail is not None:
        unseen = replace(problem, data=tail, structure=replace(problem.structure, from_rest=False))
        try:
            held_back = _misfit(unseen.objective.evaluate(fit.model).residuals, unseen)
        except LinAlgError:
            held_back = np.inf
    is_white = fit.variance < NOISE_FREE or passes_as_white(residuals).all()
    independent = max(samples * independent_share(residuals), _LEAST_INDEPENDENT)
    return _Score(
        _misfit(residuals, problem), held_back, unknowns, independent, bic, bool(is_white)
    )


def _misfit(residuals: list[Array], problem: TrajectoryProblem) -> float:
    """Return the mean over the outputs of the residual's variance over the output's."""
    scaling = problem.scaling
    varying = scaling.y_spread > 0
    relative = scaling.y_scale[varying] / scaling.y_spread[varying]
    return float(np.sum(mean_squares(residuals)[varying] * relative**2) / max(varying.sum(), 1))


def _percent(misfits: list[float]) -> Array:
    return 100 * (1 - np.sqrt(misfits))


def _decide(scores: list[_Score]) -> tuple[int, str]:
    """Return the index of the chosen order, and the rule in words."""
    misfit, held_back, unknowns, independent, bic, is_white = np.array(scores, float).T
    if is_white[bic.argmin()]:
        return int(bic.argmin()), "its residuals are white, and it has the lowest BIC"
    # Two rough estimates of the log misfit on new data; their mean is steadier than either.
    count = independent[-1]
    expected = np.log(misfit + NOISE_FREE) + unknowns * np.log(count) / count
    rule = "it has the lowest BIC once the residuals' colour is allowed for"
    if not np.isnan(held_back).all():
        expected = (expected + np.log(held_back + NOISE_FREE)) / 2
        rule = "the residuals are coloured, and held-back samples support no higher order"
    return int(np.argmin(expected + _LEAST_REDUCTION * np.arange(len(scores)))), rule


def _split(problem: TrajectoryProblem) -> tuple[TrajectoryProblem, Experiments | None]:
    """Hold back the end of each experiment, unless too little happens there, as after a step."""
    data, total = problem.data, sum(map(len, problem.data.y))
    heads, tails, wholes = [], [], []
    for index, record in enumerate(problem.objective.records):
        skipped = len(data.y[index]) - len(record)
        length = min(len(record), max(_LEAST_PER_EXPERIMENT, _MOST_SAMPLES * len(record) // total))
        start = 0 if problem.structure.from_rest else most_excited_start(record, length)
        cut = start + round((1 - _HELD_BACK) * length)
        heads.append((index, slice(start, skipped + cut)))
        tails.append((index, slice(cut, skipped + start + length)))
        wholes.append((index, slice(start, skipped + start + length)))
    head, tail = replace(problem, data=data.windows(heads)), data.windows(tails)
    free = replace(problem.structure, from_rest=False)
    unseen = (
        replace(problem, data=tail, structure=free).objective.records
        if min(map(len, tail.y)) >= _SHORTEST_HELD_BACK + problem.delay.max(initial=0)
        else []
    )
    if unseen and _activity(unseen) > _AT_REST * _activity(head.objective.records):
        return head, tail
    return replace(problem, data=data.windows(wholes)), None


def _activity(records: Sequence[Trajectory]) -> float:
    """Return the variance of the inputs, or of the outputs if there is no input."""
    return sum(float((r.u if r.u.size else r.y).var(axis=0).sum()) for r in records)
