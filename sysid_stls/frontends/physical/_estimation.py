"""The steps from a request to its fit: the start, drift and levels, weights and outliers.

As in `identify`, a model is first sought with drift and own levels allowed, so that no parameter
is spent on them. Each is then dropped again unless a likelihood-ratio test asks for it.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls.core.continuous._fitting import SimulationFit
from sysid_stls.core.continuous._grid import is_near_grid
from sysid_stls.core.continuous._problem import SimulationProblem
from sysid_stls.core.trajectory._problem import TrajectoryProblem
from sysid_stls.frontends.identification import _hypotheses
from sysid_stls.frontends.identification._disturbance_result import NOISE_MODELS, allows_disturbance
from sysid_stls.frontends.identification._feedback import Feedback, find_feedback
from sysid_stls.frontends.model._artefacts import Artefacts
from sysid_stls.frontends.model._correction import percent_fit
from sysid_stls.frontends.model._screening import REVIEWS, reviewed, screen, were_gross
from sysid_stls.frontends.physical._disturbance import (
    ModelSearch,
    may_be_controlled,
    wanders,
    with_disturbance,
    with_input_errors,
)
from sysid_stls.frontends.physical._request import FitRequest
from sysid_stls.lti._experiments import Experiments
from sysid_stls.stats._levels import STRICT_LEVEL, TEST_LEVEL, chi_square
from sysid_stls.stats._residuals import mean_squares

_REWEIGHTINGS, _SETTLED = 10, 1.02  # weights that are off by 2 % lose no accuracy to speak of
_MOST_WEIGHT = 1e4  # beyond its share; an output without noise must not hide the others
_EXTREME = 0.1  # of an output's range
# A drift of this share of the output is none, if a model without it errs by so many times less.
_LARGE_DRIFT, _MIMICKED = 0.25, 20
_SKIP_MARGIN = 1.1  # a dead time may still grow when the first samples no longer hold it down


@dataclass(frozen=True)
class Settled:
    """A final fit, with the data's problem for `identify` and the readings that are suspect."""

    fit: SimulationFit
    stated: TrajectoryProblem
    artefacts: Artefacts
    feedback: Feedback

    @property
    def shows_only_controller(self) -> bool:
        """Whether no input has any outside excitation, so that nothing is known of the plant."""
        return self.feedback.unexcited == self.stated.data.input_names


def simulation_fit(fit: SimulationFit) -> Array:
    """Return each output's fit in percent, over the samples that were fitted."""
    outputs = fit.y_hat
    pairs = zip(fit.problem.data.y, outputs, strict=True)
    return percent_fit([np.where(np.isnan(model), np.nan, y) for y, model in pairs], outputs)


def estimate(data: Experiments, request: FitRequest, search: ModelSearch) -> Settled:
    """Fit the data, without their outliers and clipped readings if the request says so."""
    suspects = screen(data)
    stated = request.stated(suspects.masked(data) if request.leaves_out else data)
    fit = _settle(stated, request, search)
    for remaining in reversed(range(REVIEWS)):
        update = reviewed(data, suspects, fit.y_hat)
        if not request.leaves_out or update.has_places_of(suspects):
            suspects = update
            break
        suspects, stated = update, request.stated(update.masked(data))
        kept = replace(fit.problem.data, y=stated.data.y)
        before, fit = fit, fit.refitted(replace(fit.problem, data=kept))
        if remaining and were_gross(before.variance, fit.variance):
            fit = _settle(stated, request, search)
    fit, is_asked = fit.refitted(fit.problem, coarse=False), request.disturbance in NOISE_MODELS
    feedback = _feedback(fit, stated, is_asked)
    is_free = request.disturbance is None and request.is_open and allows_disturbance(stated)
    is_free = is_free and is_near_grid(data) and len(fit.point) > 0 and not feedback.unexcited
    if is_asked or (is_free and (feedback or wanders(fit, stated))):
        fit = with_disturbance(fit, stated, request, search, in_loop=bool(feedback))
    else:
        fit = with_input_errors(fit, stated, request)
    return Settled(fit, stated, suspects, feedback)


def _feedback(fit: SimulationFit, stated: TrajectoryProblem, has_noise_model: bool) -> Feedback:
    """Return the feedback that matters. Even an exact fit may be that of the controller."""
    is_sound = fit.leaves_noise and not has_noise_model
    if stated.is_step_test or (is_sound and not may_be_controlled(stated.data)):
        return Feedback()
    found = find_feedback(stated.data)
    is_harmless = is_sound and not any(path.system.D.any() for path in fit.evaluation.paths)
    return Feedback() if is_harmless and not found.unexcited else found


def _settle(stated: TrajectoryProblem, request: FitRequest, search: ModelSearch) -> SimulationFit:
    problem, rests = request.problem(stated), request.rests(stated)
    fit = _started(problem, rests, stated, request, search)
    if request.output_noise is None and problem.data.outputs > 1:
        fit = _reweighted(fit)
    if request.disturbance != "drift" and _has_unseen_drift(fit, stated):
        fit = search(_with(fit.problem, drift=0), fit)
    elif request.disturbance != "drift" and (swing := _large_drift(fit)):
        with suppress(LinAlgError):
            steady = _started(_with(problem, drift=0), rests, stated, request, search)
            if swing > _MIMICKED * np.sqrt(steady.variance) * steady.problem.noise.max():
                fit = steady
    widest, fit = fit, _simplest(fit, request, rests)
    fit = without_unknown_start(fit)
    return fit if fit is widest or not request.is_open else search(fit.problem, fit)


def _started(
    problem: SimulationProblem,
    rests: list[Array],
    stated: TrajectoryProblem,
    request: FitRequest,
    search: ModelSearch,
) -> SimulationFit:
    """Search from the start that the records suggest, and from others if that leaves a pattern."""
    fit, from_rest = search(problem, None), problem.conditions.from_rest
    is_plain = from_rest and stated.is_step_test
    is_doubtful = not request.settles_start or (_begins_at_extreme(problem) and not is_plain)
    if len(rests) > 1 and is_doubtful and not fit.leaves_noise:
        with suppress(LinAlgError):
            other = search(replace(_with(problem, from_rest=True), before=rests[1]), None)
            alike = other.refitted(replace(other.problem, skipped=fit.problem.skipped))
            allowance = 0 if from_rest else chi_square(_states(fit), TEST_LEVEL)
            fit = other if fit.evidence_against(alike) < allowance else fit
    if request.settles_start and fit.problem.conditions.from_rest and _may_move(fit, stated):
        with suppress(LinAlgError):
            free = fit.refitted(_with(fit.problem, from_rest=False))
            if free.evidence_against(fit) > chi_square(_states(fit)):
                fit = search(free.problem, free)
    return fit


def _begins_at_extreme(problem: SimulationProblem) -> bool:
    """Whether the outputs begin as they would if the inputs had just been switched on."""
    for y in problem.data.y:
        channels = [values for channel in y.T if len(values := channel[np.isfinite(channel)])]
        if not any(min(v[0] - v.min(), v.max() - v[0]) <= _EXTREME * np.ptp(v) for v in channels):
            return False
    return True


def _large_drift(fit: SimulationFit) -> float:
    """Return a drift's swing, if it is so large that it may stand for a part of the response."""
    if not fit.problem.conditions.drift or fit.leaves_noise:
        return 0.0
    swing = max(np.ptp(record.baseline) for record in fit.evaluation.fits)
    size = max(np.ptp(record.outputs) for record in fit.evaluation.fits)
    return float(swing) * bool(swing > _LARGE_DRIFT * size)


def _may_move(fit: SimulationFit, stated: TrajectoryProblem) -> bool:
    """Whether a start that looks like rest should be tested against a free state."""
    return not stated.steady_inputs.all() and not (stated.is_step_test and fit.leaves_noise)


def _with(problem: SimulationProblem, **changes: Any) -> SimulationProblem:
    return replace(problem, conditions=problem.conditions._replace(**changes))


def _states(fit: SimulationFit) -> int:
    return len(fit.problem.data.y) * sum(path.system.order for path in fit.evaluation.paths)


def without_unknown_start(fit: SimulationFit) -> SimulationFit:
    """Unless at rest, leave out the outputs that stem from inputs before the record."""
    problem, longest = fit.problem, max(path.dead_time for path in fit.evaluation.paths)
    wanted = 0.0
    if longest and not problem.conditions.from_rest:
        wanted = _SKIP_MARGIN * longest + (problem.data.dt or 1)
    is_apt = wanted / _SKIP_MARGIN**2 <= problem.skipped <= 2 * wanted
    return fit if is_apt else fit.refitted(replace(problem, skipped=wanted))


def _reweighted(fit: SimulationFit) -> SimulationFit:
    """Weigh each output by the noise that it shows, which maximises the likelihood."""
    spreads = fit.problem.noise
    for _ in range(_REWEIGHTINGS):
        shares = np.sqrt(mean_squares(fit.residuals)) * fit.problem.noise / spreads
        if fit.is_exact:
            break
        noise = spreads * np.maximum(shares / shares.max(), 1 / _MOST_WEIGHT)
        if (change := noise / fit.problem.noise).max() < _SETTLED * change.min():
            break
        fit = fit.refitted(replace(fit.problem, noise=noise))
    return fit


def _has_unseen_drift(fit: SimulationFit, stated: TrajectoryProblem) -> bool:
    """Whether a step test's drift exceeds its response, yet does not show before the step."""
    if not fit.problem.conditions.drift or not stated.is_step_test:
        return False
    records = fit.evaluation.fits
    drift = max(np.ptp(record.baseline) for record in records)
    response = max(np.ptp(record.outputs - record.baseline) for record in records)
    return bool(drift > response) and not _hypotheses.shows_drift(stated)


def _simplest(fit: SimulationFit, request: FitRequest, rests: list[Array]) -> SimulationFit:
    """Drop what was left to the data, unless they ask for it."""
    outputs, records = fit.problem.data.outputs, len(fit.problem.data.y)
    for before in rests:
        if not fit.problem.conditions.from_rest:
            problem = replace(_with(fit.problem, from_rest=True), before=before)
            fit = _simpler(fit, problem, _states(fit), TEST_LEVEL)
    for degree in range(int(request.disturbance == "drift"), 2):
        if (dropped := fit.problem.conditions.drift - degree) > 0:
            fit = _simpler(fit, _with(fit.problem, drift=degree), dropped * outputs * records)
    if request.offset is None and fit.problem.conditions.own_levels:
        fit = _simpler(fit, _with(fit.problem, own_levels=False), outputs * (records - 1))
    if request.offset is None and request.is_absolute and not fit.problem.conditions.own_levels:
        fit = _simpler(fit, replace(fit.problem, offset=False), outputs)
    return fit


def _simpler(
    fit: SimulationFit, problem: SimulationProblem, dropped: int, level: float = STRICT_LEVEL
) -> SimulationFit:
    """Return the fit to a problem with so many unknowns fewer, unless it is clearly worse."""
    with suppress(LinAlgError):
        other = fit.refitted(problem)
        if fit.evidence_against(other) < chi_square(dropped, level):
            return other
    return fit
