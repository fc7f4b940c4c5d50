"""Finding each input's dead time: a first guess from an ARX model, then likelihood ratios."""

from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls.core.trajectory._fitting import Fitter, TrajectoryFit
from sysid_stls.core.trajectory._problem import TrajectoryProblem, most_excited_part
from sysid_stls.core.trajectory._search import StateSpaceSearch
from sysid_stls.linalg._qr import triangular_factor
from sysid_stls.stats._levels import TEST_LEVEL, chi_square

MAX_DELAY = 2000  # samples; each is a state of `system`
_SHORT_STEP = 2  # samples; such a step needs only to lower the cost
_LONGEST_DELAY = 200  # in the ARX model, whose time goes with the square of its lags
_OUTPUT_LAGS = 12  # enough to whiten most residuals
_ROWS_PER_LAG = 4  # of an input; the outputs' lags take half as many rows again
_SAMPLES = 20 * _LONGEST_DELAY
_RIDGE = 1e-7  # keeps the lags of a step, which are nearly dependent, apart
# Long steps find the delay of a step test, where one sample more or less changes little.
_STEPS = (-1, 1, -2, 2, -8, 8, -40, 40, -200, 200)
# Far from the right delay the residual is the model's error, which a χ² test takes for coloured
# noise. A long step that lowers the cost by this share is therefore taken without a test.
_CLEAR_FALL = 0.02
_EVIDENCE = chi_square(1)
_BY_CHANCE = 0.5  # in noise variances: how far apart two coarse fits of one model can end


def longest_delay(problem: TrajectoryProblem) -> int:
    """Return the edge of the search."""
    return min(min(map(len, problem.data.y)) // 2, MAX_DELAY)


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


def refined(fitter: Fitter, problem: TrajectoryProblem, order: int) -> TrajectoryFit:
    """Move one input's delay at a time, for as long as a coarse fit of this order is better."""
    coarse = replace(fitter, coarse=True)
    limit = longest_delay(problem)
    fit = coarse.fit(problem, order)
    visited, moved = {tuple(problem.delay)}, True
    units = np.eye(problem.data.inputs, dtype=int)
    while moved:
        moved = False
        for step, unit in product(_STEPS, units):
            while tuple(delay := fit.problem.delay + step * unit) not in visited:
                visited.add(tuple(delay))
                other, reduction = _fit_at(coarse, fit, delay, limit)
                if other is None or reduction < (_EVIDENCE if abs(step) > _SHORT_STEP else 0):
                    break
                fit, moved = other, True
    # One sample more of delay, with feedthrough, holds every model that has none, so it always
    # fits a little better. Take that sample back unless the data insist.
    for unit in units if problem.structure.feedthrough else []:
        other, reduction = _fit_at(coarse, fit, fit.problem.delay - unit, limit)
        if other is not None and reduction > -chi_square(problem.data.outputs):
            fit = other
    return fit


def _fit_at(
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
        part = problem.objective  # no part stands for the whole of a step test
        part = part if problem.is_step_test else most_excited_part(part, _SAMPLES)
        search = StateSpaceSearch(part, fit.model.input_offset)
        starts = [search.starts.with_input_matrices(fit.model.A, fit.model.C)]
        if problem.longest <= _SAMPLES or not problem.is_step_test:
            starts += search.starts.quick(fit.model.order)
        found = search.multistart(starts, rounds=((2, 2),))
        if found is not None:
            other = fitter.finish(problem, found.point)
            holder = replace(fit.problem, skipped=skipped).objective.evaluate(fit.model)
            evidence = other.evidence_against(holder.cost) - _BY_CHANCE
            is_long = np.abs(delay - fit.problem.delay).max() > _SHORT_STEP
            if is_long and other.cost < (1 - _CLEAR_FALL) * holder.cost:
                evidence = max(evidence, (holder.cost - other.cost) / other.variance)
            return other, evidence
    return None, 0.0
