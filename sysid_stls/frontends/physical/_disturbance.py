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
from sysid_stls._errors import InputError, option
from sysid_stls.core.continuous import _sampled
from sysid_stls.core.continuous._fitting import SimulationFit
from sysid_stls.core.continuous._grid import is_near_grid, on_grid
from sysid_stls.core.continuous._problem import SimulationProblem
from sysid_stls.core.continuous._sampled import SampledFit, Sampling
from sysid_stls.core.prediction._noise import Arma
from sysid_stls.core.trajectory._cost import TrajectoryEvaluation
from sysid_stls.core.trajectory._fitting import TrajectoryFit
from sysid_stls.core.trajectory._problem import TrajectoryProblem
from sysid_stls.core.trajectory._scaling import interpolate
from sysid_stls.frontends.identification._disturbance_evidence import shows_disturbance
from sysid_stls.frontends.model._correction import correct
from sysid_stls.frontends.physical._request import FitRequest
from sysid_stls.frontends.physical._stamps import uncertain_inputs
from sysid_stls.lti._experiments import Experiments
from sysid_stls.stats._levels import chi_square

# Finds the best model for a problem, given the best for a similar one if that is known.
ModelSearch = Callable[[SimulationProblem, SimulationFit | None], SimulationFit]

_FIRST_SAMPLES = 5  # whose mean is an output's level before the record
_ROUNDS = 3  # of choosing the form, since a better one leaves another disturbance
# Differences, smoothed a little so that white noise on the outputs does not drown them.
_DIFFERENCES = np.array([1, -0.7]), np.array([1.0, -1.0])


def with_input_errors(
    fit: SimulationFit, stated: TrajectoryProblem, request: FitRequest
) -> SimulationFit:
    """Estimate the inputs too, if they are noisy or move within a gap."""
    problem, is_noisy = fit.problem, stated.scaling.input_noise.any()
    has_gaps = any(np.isnan(u).any() for u in uncertain_inputs(stated.data))
    if not len(fit.point) or not (is_noisy or (has_gaps and is_near_grid(stated.data))):
        return fit
    if is_noisy and request.settles_start and not stated.steady_inputs.any():
        # A few noisy samples do not give the level at which the inputs rested.
        problem = replace(problem, conditions=problem.conditions._replace(from_rest=False))
    best = _sampled.with_noisy_inputs(_sampling(fit, stated, problem))
    if (drift := problem.conditions.drift) and request.disturbance is None:
        problem = replace(problem, conditions=problem.conditions._replace(drift=0))
        simpler = _sampled.with_noisy_inputs(_sampling(best, stated, problem))
        if best.evidence_against(simpler) < chi_square(drift * len(stated.data.y)):
            best = simpler  # the inputs' errors had mimicked a drift
    return _with_gaps_filled(best) if has_gaps and problem.data.time is None else best


def _with_gaps_filled(fit: SampledFit) -> SampledFit:
    """Simulate with the estimated inputs in the gaps, in place of straight lines."""
    assert isinstance(fit.errors, TrajectoryEvaluation)
    sampling, data, inputs = fit.sampling, fit.problem.data, []
    found = correct(sampling.problem, fit.errors).u_hat
    for u, changes, estimated in zip(data.u, sampling.data.u, found, strict=True):
        known = changes[:, : data.inputs]
        values = estimated[:, : data.inputs] + np.nanmean(u - known, axis=0)
        inputs.append(np.where(np.isnan(known) & np.isfinite(values), values, u))
    objective = replace(fit.objective, problem=replace(fit.problem, data=replace(data, u=inputs)))
    return replace(fit, evaluation=objective.evaluate(fit.point))


def may_be_controlled(data: Experiments) -> bool:
    """Whether an input changes at most samples, as a controller's output does."""
    changes = np.nan_to_num(np.vstack([np.diff(u, axis=0) for u in data.u]))
    return bool((np.count_nonzero(changes, axis=0) > len(changes) / 2).any())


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
    if not len(fit.point):
        raise InputError(
            f"A disturbance model needs a free parameter; take one out of {option('fixed')}."
        )
    in_loop |= may_be_controlled(fit.problem.data)  # since feedback can pass unnoticed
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
    inputs = uncertain_inputs(stated.data)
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
