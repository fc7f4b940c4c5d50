"""From the fit of a plain simulation to one with noisy inputs or a disturbance model.

Under feedback or a random walk the simulation's minimum may be far from the plant, so differenced
data give a second start. A model's form is then chosen again on data that the disturbance model
has whitened, as in generalised least squares (Clarke, 1967).
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls.core.continuous import _sampled
from sysid_stls.core.continuous._fitting import SimulationFit
from sysid_stls.core.continuous._grid import is_near_grid, on_grid
from sysid_stls.core.continuous._problem import SimulationProblem
from sysid_stls.core.continuous._sampled import SampledFit, Sampling
from sysid_stls.core.prediction._noise import Arma
from sysid_stls.core.trajectory._fitting import TrajectoryFit
from sysid_stls.core.trajectory._problem import TrajectoryProblem
from sysid_stls.core.trajectory._scaling import interpolate
from sysid_stls.frontends.identification._disturbance_evidence import shows_disturbance
from sysid_stls.frontends.physical._request import FitRequest
from sysid_stls.lti._experiments import Experiments
from sysid_stls.stats._levels import chi_square

# Finds the best model for a problem, given the best for a similar one if that is known.
ModelSearch = Callable[[SimulationProblem, SimulationFit | None], SimulationFit]

_NOTABLE_MOVE = 0.05  # of an input's range; a straight line serves for a gap with a smaller one
_FIRST_SAMPLES = 5  # whose mean is an output's level before the record
_ROUNDS = 3  # of choosing the form, since a better one leaves another disturbance
# Differences, smoothed a little so that white noise on the outputs does not drown them.
_DIFFERENCES = np.array([1, -0.7]), np.array([1.0, -1.0])


def uncertain_inputs(given: Experiments, filled: Experiments) -> list[Array]:
    """Return the inputs with NaN in those gaps across which they move."""
    sizes, records = np.ptp(np.vstack(filled.u), axis=0), []
    for u, bridged in zip(given.u, filled.u, strict=True):
        rows = np.arange(len(u))[:, None]
        last = np.maximum.accumulate(np.where(np.isnan(u), 0, rows))
        following = np.minimum.accumulate(np.where(np.isnan(u), len(u) - 1, rows)[::-1])[::-1]
        moves = np.take_along_axis(bridged, following, 0) - np.take_along_axis(bridged, last, 0)
        records.append(np.where(np.abs(moves) > _NOTABLE_MOVE * sizes, np.nan, bridged))
    return records


def with_input_errors(
    fit: SimulationFit, stated: TrajectoryProblem, request: FitRequest
) -> SimulationFit:
    """Estimate the inputs too, if they are noisy or move within a gap."""
    sampling = _sampling(fit, stated, fit.problem)
    has_gaps = any(np.isnan(u).any() for u in sampling.inputs) and is_near_grid(stated.data)
    if not len(fit.point) or not (has_gaps or sampling.input_noise.any()):
        return fit
    best, conditions = _sampled.with_noisy_inputs(sampling), fit.problem.conditions
    if conditions.drift and request.disturbance is None:  # the inputs' errors may have mimicked it
        problem = replace(fit.problem, conditions=conditions._replace(drift=0))
        simpler = _sampled.with_noisy_inputs(_sampling(best, stated, problem))
        if best.evidence_against(simpler) < chi_square(conditions.drift * len(stated.data.y)):
            return simpler
    return best


def wanders(fit: SimulationFit, stated: TrajectoryProblem) -> bool:
    """Whether the residual is a slow disturbance, by the test of `identify`."""
    if fit.leaves_noise or stated.is_step_test:
        return False
    with suppress(LinAlgError):
        sampling = _sampling(fit, stated, fit.problem)
        errors = sampling.problem.objective.evaluate(sampling.family.system(fit.point))
        return shows_disturbance(TrajectoryFit(sampling.problem, fit.solution, errors))
    return False


def with_disturbance(
    fit: SimulationFit,
    stated: TrajectoryProblem,
    request: FitRequest,
    search: ModelSearch,
    *,
    in_loop: bool,
) -> SimulationFit:
    """Return the fit of the plant together with the disturbance model that the request names."""
    # A test of rest means little while the residual is far from white.
    is_at_rest = fit.problem.conditions.from_rest and request.problem(stated).conditions.from_rest
    problem = replace(request.problem(stated), noise=fit.problem.noise, offset=fit.problem.offset)
    problem = replace(
        problem,
        in_loop=in_loop,
        before=fit.problem.before if is_at_rest else problem.before,
        conditions=problem.conditions._replace(from_rest=is_at_rest, drift=0),
    )

    def joint(start: SimulationFit) -> SampledFit:
        own, is_ramped = problem, any(0 in path.system.poles for path in start.evaluation.paths)
        if is_ramped and problem.offset and not is_at_rest:
            own = replace(problem, conditions=problem.conditions._replace(drift=1))
        sampling = _sampling(start, stated, own)
        if request.disturbance == "innovations":
            return _sampled.with_kalman_gain(sampling)
        return _sampled.with_box_jenkins(sampling, request.arma)

    found = []
    if not (in_loop and request.is_open and any(p.system.D.any() for p in fit.evaluation.paths)):
        with suppress(LinAlgError):
            found.append(joint(fit))
    if not (found and fit.leaves_noise):
        with suppress(LinAlgError):
            found.append(joint(search(_filtered(problem, *_DIFFERENCES), None)))
    if not found:
        raise LinAlgError("no start has a finite prediction error")
    best = min(found, key=lambda each: each.variance)
    for _ in range(_ROUNDS * request.is_open):
        noise = best.prediction and best.prediction.model.noise
        if not isinstance(noise, Arma):
            break
        start = search(_filtered(problem, *noise.polynomials(0)), best)
        if _forms(start) == _forms(best):
            break
        best = joint(start)
    return best


def _forms(fit: SimulationFit) -> object:
    """Return the forms of a process model; a grey box has only one."""
    return getattr(fit.objective.build, "forms", None)


def _sampling(
    fit: SimulationFit, stated: TrajectoryProblem, problem: SimulationProblem
) -> Sampling:
    inputs = uncertain_inputs(stated.data, problem.data)
    objective = replace(fit.objective, problem=problem)
    return Sampling(objective, fit.point, inputs, stated.scaling.input_noise)


def _filtered(problem: SimulationProblem, c: Array, d: Array) -> SimulationProblem:
    """Pass inputs and outputs alike through D / C, which leaves the plant between them as it is."""
    from scipy.signal import lfilter  # slow to import

    data, inputs, outputs = on_grid(problem.data, is_linear=problem.is_linear), [], []
    for u, y, before in zip(data.u, data.y, problem.before, strict=True):
        rest = before if problem.conditions.from_rest else u[0]
        inputs.append(before + lfilter(d, c, u - rest, axis=0))
        interpolate(whole := y.copy(), missing := np.isnan(y))
        whole = lfilter(d, c, whole - whole[:_FIRST_SAMPLES].mean(axis=0), axis=0)
        missing[1:] |= missing[:-1].copy()
        outputs.append(np.where(missing, np.nan, whole))
    conditions = problem.conditions._replace(own_levels=len(outputs) > 1)
    data = replace(data, u=inputs, y=outputs)
    return replace(problem, data=data, offset=True, conditions=conditions, states=None)
