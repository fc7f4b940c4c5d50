"""Finding each input's dead time: a first guess from an ARX model, then likelihood ratios."""

from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls._errors import IdentifiabilityWarning, option
from sysid_stls.core.trajectory._fitting import Fitter, TrajectoryFit
from sysid_stls.core.trajectory._problem import TrajectoryProblem, most_excited_part
from sysid_stls.core.trajectory._search import StateSpaceSearch
from sysid_stls.frontends.identification import _hypotheses
from sysid_stls.frontends.identification._arguments import MAX_DELAY
from sysid_stls.frontends.identification._diagnostics import Doubt
from sysid_stls.frontends.identification._order import choose_order
from sysid_stls.frontends.identification._order_evidence import OrderEvidence
from sysid_stls.frontends.identification._selection import Unsaid
from sysid_stls.linalg._qr import triangular_factor
from sysid_stls.stats._levels import TEST_LEVEL, chi_square

_LONGEST_DELAY = 200  # in the ARX model, whose time goes with the square of its lags
_OUTPUT_LAGS = 12  # enough to whiten most residuals
_ROWS_PER_LAG = 4  # of an input; the outputs' lags take half as many rows again
_SAMPLES = 20 * _LONGEST_DELAY
_RIDGE = 1e-7  # keeps the lags of a step, which are nearly dependent, apart
# Long steps find the delay of a step test, where one sample more or less changes little.
_STEPS = (-1, 1, -2, 2, -8, 8, -40, 40)
_NEAR_EDGE = 0.95  # of the longest delay; the last steps towards it gain little
_EVIDENCE = chi_square(1)
_BY_CHANCE = 0.5  # in noise variances: how far apart two coarse fits of one model can end


def first_guess(problem: TrajectoryProblem) -> Array:
    """Return, for each input, the first lag that matters in a long ARX model."""
    whole = replace(problem, delay=0 * problem.delay).objective
    records = most_excited_part(whole, _SAMPLES).records
    inputs, outputs = problem.data.inputs, problem.data.outputs
    samples, longest = sum(map(len, records)), max(map(len, records))
    lags = max(
        2,
        min(
            _LONGEST_DELAY + _OUTPUT_LAGS,
            samples // (_ROWS_PER_LAG * inputs),
            longest // _ROWS_PER_LAG,
        ),
    )
    y_lags = max(1, min(_OUTPUT_LAGS, lags, samples // (2 * _ROWS_PER_LAG * outputs)))
    blocks = []
    for record in records:
        # Inputs before the record are taken as steady, so that an early step keeps its onset.
        before = problem.rest if problem.structure.from_rest else record.u[0]
        u = np.vstack([np.tile(before, (lags, 1)), record.u])
        is_flat = problem.structure.from_rest or (record.u[:3] == record.u[0]).all()
        rows = np.arange(y_lags if is_flat else lags, len(record))[:, None]
        past_u = u[lags + rows - np.arange(lags)[::-1]].mT.reshape(len(rows), inputs * lags)
        past_y = record.y[rows - np.arange(1, y_lags + 1)].reshape(len(rows), outputs * y_lags)
        blocks.append(np.hstack([np.ones_like(rows), past_y, past_u, record.y[rows[:, 0]]]))
    triangle = triangular_factor(blocks)
    triangle = np.vstack([triangle, _RIDGE * np.eye(len(triangle))])
    spare = max(sum(map(len, blocks)) - len(triangle) // 2, 1)
    guess = np.zeros(inputs, int)
    for channel in range(inputs):
        own = 1 + outputs * y_lags + channel * lags + np.arange(lags)
        others = np.setdiff1d(np.arange(triangle.shape[1] - outputs), own)
        ordered = triangular_factor([triangle[:, np.r_[others, own, -outputs:0]]])
        # With the newest lags last, each row is what its lag adds to all the older ones.
        added = ordered[-outputs - lags : -outputs, -outputs:][::-1]
        noise = (ordered[-outputs:, -outputs:] ** 2).sum(axis=0) / spare
        # A CUSUM of what each lag adds beyond chance finds the onset.
        # A late guess is soon put right, but extra states would hide an early one.
        excess = np.cumsum((added**2 / noise).sum(axis=1) - chi_square(outputs, TEST_LEVEL))
        rise = excess - np.minimum.accumulate(np.minimum(excess, 0))
        if (rise > _EVIDENCE).any():
            quiet = np.flatnonzero(rise[: (rise > _EVIDENCE).argmax()] <= 0)
            guess[channel] = quiet[-1] + 1 if len(quiet) else 0
    return guess if problem.structure.feedthrough else np.maximum(guess - 1, 0)


def at_order(
    fitter: Fitter, problem: TrajectoryProblem, order: int, unsaid: Unsaid
) -> tuple[TrajectoryProblem, list[Doubt]]:
    """Return the problem with the dead times that suit this order."""
    if problem.is_step_test:
        # One edge is too little to find a dead time beside a free initial state and a free D.
        if unsaid.start and (rest := _hypotheses.levels_at_rest(problem)) is not None:
            problem = _hypotheses.from_rest(problem, rest)
        if unsaid.feedthrough:
            problem = problem.freed(feedthrough=False)
    delay = refined(fitter, replace(problem, delay=first_guess(problem)), order)
    problem = replace(problem, delay=delay)
    return problem, edge_doubts(problem)


def edge_doubts(problem: TrajectoryProblem) -> list[Doubt]:
    """Return a warning for each dead time that ended at the edge of the search."""
    limit = _limit(problem)
    return [
        (
            f"The dead time of {name}, {delay} samples, is at the edge of the search, so it may be "
            f"longer. Record for longer, decimate the data, or state {option('delay')}.",
            IdentifiabilityWarning,
        )
        for name, delay in zip(problem.data.input_names, problem.delay, strict=True)
        if delay >= _NEAR_EDGE * limit > 0
    ]


def _limit(problem: TrajectoryProblem) -> int:
    return min(min(map(len, problem.data.y)) // 2, MAX_DELAY)


def with_order(
    fitter: Fitter, problem: TrajectoryProblem, max_order: int
) -> tuple[TrajectoryFit, OrderEvidence]:
    """Choose the order and the delays together."""
    problem = replace(problem, delay=first_guess(problem))

    def at(delay: Array) -> tuple[TrajectoryFit, OrderEvidence]:
        return choose_order(fitter, replace(problem, delay=delay), max_order)

    fit, evidence = at(problem.delay)
    if ((delay := refined(fitter, problem, evidence.order)) != problem.delay).any():
        fit, evidence = at(delay)
    # Spare states can stand in for a delay that is too short. With one fewer, it shows.
    while evidence.order > 1:
        longer = refined(fitter, replace(problem, delay=delay), evidence.order - 1)
        if longer.sum() <= delay.sum():
            break
        rival, its_evidence = at(longer)
        cost = rival.variance / fit.variance * fit.cost
        if its_evidence.order >= evidence.order or fit.evidence_against(cost) > 2 * _EVIDENCE:
            break
        fit, evidence, delay = rival, its_evidence, longer
    return fit, evidence


def refined(fitter: Fitter, problem: TrajectoryProblem, order: int) -> Array:
    """Move one input's delay at a time, for as long as a model of this order fits better."""
    coarse = replace(fitter, coarse=True)
    limit = _limit(problem)
    fit = coarse.fit(problem, order)
    visited, moved = {tuple(problem.delay)}, True
    units = np.eye(problem.data.inputs, dtype=int)
    while moved:
        moved = False
        for step, unit in product(_STEPS, units):
            while tuple(delay := fit.problem.delay + step * unit) not in visited:
                visited.add(tuple(delay))
                rival, reduction = _rival(coarse, fit, delay, limit)
                if rival is None or reduction < (_EVIDENCE if abs(step) > 2 else 0):
                    break
                fit, moved = rival, True
    # One sample more of delay, with feedthrough, holds every model that has none, so it always
    # fits a little better. Take that sample back unless the data insist.
    for unit in units if problem.structure.feedthrough else []:
        rival, reduction = _rival(coarse, fit, fit.problem.delay - unit, limit)
        if rival is not None and reduction > -chi_square(problem.data.outputs):
            fit = rival
    return fit.problem.delay


def _rival(
    fitter: Fitter, fit: TrajectoryFit, delay: Array, limit: int
) -> tuple[TrajectoryFit | None, float]:
    """Return the fit at another delay, and the χ² by which it is better."""
    skipped = int(max(delay.max(), fit.problem.delay.max()))
    problem = replace(fit.problem, delay=delay, skipped=skipped)
    if (
        delay.min() < 0
        or skipped > limit
        or problem.observations <= problem.unknowns(fit.model.order)
    ):
        return None, 0.0
    with suppress(LinAlgError):
        search = StateSpaceSearch(
            most_excited_part(problem.objective, _SAMPLES), fit.model.input_offset
        )
        starts = [search.starts.with_input_matrices(fit.model.A, fit.model.C)]
        found = search.multistart(starts + search.starts.quick(fit.model.order), rounds=((2, 2),))
        if found is not None:
            rival = fitter.finish(problem, found.point)
            holder = replace(fit.problem, skipped=skipped).objective.evaluate(fit.model)
            return rival, rival.evidence_against(holder.cost) - _BY_CHANCE
    return None, 0.0
