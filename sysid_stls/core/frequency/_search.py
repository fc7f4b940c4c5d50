"""The search for the best model of one order: vector fitting, a polish, and swaps of poles.

The polish finds the nearest minimum. The larger gains come from moving a pole that fits little to
where the residual calls for one, which no small step can do.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls.core.frequency._cost import FrequencyCost, FrequencyFit
from sysid_stls.core.frequency._moves import grown, shrunk
from sysid_stls.core.frequency._samples import ResponseSamples
from sysid_stls.core.frequency._starts import (
    spread_poles,
    trial_delays,
    vector_fit,
    with_directions,
)
from sysid_stls.optimize._levenberg_marquardt import Solution, levenberg_marquardt
from sysid_stls.stats._levels import COLOURED_LEVEL, chi_square

SEARCHED = 1000  # frequencies; a finer grid is thinned for the starts and the swaps
BRIEF, _THOROUGH = 4, 40  # iterations to judge a trial, and to settle one
_WORTHWHILE = 1e-3  # the share of the cost that a swap must gain
_MOST_SWAPS = 30
_TRIALS = 3
_HOPELESS = 1.3  # a trial that is this much worse after a brief polish does not catch up
_DELAYS_POLISHED = 3


def polished(fit: FrequencyFit, iterations: int = _THOROUGH) -> FrequencyFit:
    """Return the nearest minimum, roughly."""
    if fit.is_exact:
        return fit
    flat = 2, min(_WORTHWHILE / 3, 1 / fit.data.equations)
    return _minimum(fit, tol=flat[1] ** 0.5, max_iter=iterations, flat=flat)[1]


def finished(fit: FrequencyFit, *, tol: float, max_iter: int) -> tuple[Solution, FrequencyFit]:
    """Return the nearest minimum, and how the iteration ended."""
    # A fiftieth of one noise variance moves no estimate by more than 0.15 standard errors.
    flat = 5, 0.02 / fit.data.equations
    return _minimum(FrequencyFit.of(fit.data, fit.modes), tol=tol, max_iter=max_iter, flat=flat)


def _minimum(
    fit: FrequencyFit, *, tol: float, max_iter: int, flat: tuple[int, float]
) -> tuple[Solution, FrequencyFit]:
    solution, found = levenberg_marquardt(
        FrequencyCost(fit.data), fit.point, tol=tol, max_iter=max_iter, flat=flat
    )
    assert isinstance(found, FrequencyFit)
    return solution, found


def lowest(fits: Iterable[FrequencyFit]) -> FrequencyFit:
    """Return the fit of least cost, or the first exact one."""
    best = None
    for fit in fits:
        if best is None or fit.cost < best.cost:
            best = fit
        if best.is_exact:
            break
    if best is None:
        raise LinAlgError("no start has a finite cost")
    return best


def started(
    data: ResponseSamples, order: int, delay: float | None, starts: int = 3
) -> FrequencyFit:
    """Return the best polished start, on a thinned grid. A `delay` of None is scanned for."""
    part = data.thinned(SEARCHED)
    entries, sets = part.entries, spread_poles(part, order)[:starts]
    scan: list[FrequencyFit] = []
    if delay is None:
        scan = [vector_fit(entries, sets[0], each) for each in trial_delays(data, order)]
        scan = [lowest(map(polished, sorted(scan, key=lambda fit: fit.cost)[:_DELAYS_POLISHED]))]
        delay, sets = scan[0].point.delay, sets[1:]
    best = lowest(chain(scan, (polished(vector_fit(entries, poles, delay)) for poles in sets)))
    if data.inputs > 1:
        best = lowest(polished(FrequencyFit.of(part, x)) for x in with_directions(part, best))
    return best


def best_fit(data: ResponseSamples, order: int, delay: float | None) -> FrequencyFit:
    """Return the best model of an order that the search finds."""
    return improved(data, started(data, order, delay))


def improved(data: ResponseSamples, fit: FrequencyFit) -> FrequencyFit:
    """Return the best that swaps make of a fit to the data, or to a thinned copy."""
    if fit.data is not data:
        fit = polished(FrequencyFit.of(data, swapped(fit).modes))
    # A mode may be too weak or too sharp for the thinned grid.
    return swapped(fit, _TRIALS if data.thinned(SEARCHED) is data else 1)


def with_whole_delay(fit: FrequencyFit) -> FrequencyFit:
    """Return the best discrete model whose dead time is whole samples, near the fit's."""
    data, order = replace(fit.data, delay_is_free=False), fit.point.order
    nearest, trials = round(fit.point.delay / data.dt), []
    for delay in data.dt * np.arange(max(nearest - 1, 0), nearest + 2):
        for modes in replace(fit.modes, delay=delay), started(data, order, delay, starts=1).modes:
            trials.append(polished(FrequencyFit.of(data, modes)))
    return lowest(trials)


def swapped(fit: FrequencyFit, trials: int = _TRIALS) -> FrequencyFit:
    """Trade poles for others while that lowers the cost."""
    for _ in range(_MOST_SWAPS):
        if fit.is_exact:
            break
        enough = (1 - _WORTHWHILE) * fit.cost
        better = next((trial for trial in _swaps(fit, trials) if trial.cost < enough), None)
        if better is None:
            break
        fit = better
    return fit


def _swaps(fit: FrequencyFit, trials: int) -> Iterator[FrequencyFit]:
    """Yield polished trials: first add and then drop, and next the other way round."""
    data, order = fit.data, fit.point.order
    variance = fit.cost / max(data.equations - data.parameters(order), 1)
    by_chance = variance * chi_square(data.parameters(2) - data.parameters(0), COLOURED_LEVEL)
    is_noise = True
    for states in 2, 1:
        for larger in grown(fit, states, trials):
            larger = polished(larger, BRIEF)
            is_noise &= fit.cost - larger.cost < by_chance
            yield from _settled(fit, shrunk(larger, states, 2))
            if is_noise:
                break
    if is_noise:  # no mode is missing, so no swap can gain more than noise does
        return
    for states in 2, 1:
        for smaller in shrunk(fit, states, trials) if order > states else ():
            yield from _settled(fit, grown(polished(smaller, BRIEF), states, 2))


def _settled(fit: FrequencyFit, trials: list[FrequencyFit]) -> Iterator[FrequencyFit]:
    for trial in trials:
        if not _is_same(trial, fit):
            trial = polished(trial, BRIEF)
            if trial.cost < _HOPELESS * fit.cost and not _is_same(trial, fit):
                yield polished(trial)


def _is_same(trial: FrequencyFit, fit: FrequencyFit) -> bool:
    """Whether a trial is no better, and each pole is near one of the fit's, for its bandwidth."""
    ours, theirs = trial.modes.poles, fit.modes.poles
    if trial.cost < (1 - _WORTHWHILE) * fit.cost or len(ours) != len(theirs):
        return False
    reach = np.abs(1j * fit.data.interior - theirs[:, None]).min(axis=1)
    is_near = np.abs(ours[:, None] - theirs) < 0.3 * reach
    return bool(is_near.any(axis=0).all() and is_near.any(axis=1).all())


def unconstrained(fit: FrequencyFit) -> FrequencyFit:
    """Return a quick fit of the same order whose poles may be unstable."""
    free = replace(fit.data, stable=False)
    found = started(free, fit.point.order, fit.point.delay, starts=1)
    return found if found.data is free else FrequencyFit.of(free, found.modes)
