"""A model's corrected signals, initial states and simulation, in the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core.trajectory._cost import RecordFit, TrajectoryCost, TrajectoryEvaluation
from sysid_stls.core.trajectory._problem import TrajectoryProblem
from sysid_stls.core.trajectory._scaling import (
    MISSING_VARIANCE,
    interpolate,
    mean_and_spread,
)
from sysid_stls.linalg._recursion import simulate
from sysid_stls.lti._dead_time import delayed
from sysid_stls.lti._state_space import StateSpace


@dataclass(frozen=True)
class Correction:
    """The trajectory of a model that is nearest to each experiment."""

    evaluation: TrajectoryEvaluation
    u_hat: tuple[Array, ...]
    y_hat: tuple[Array, ...]
    initial_states: tuple[Array, ...]  # the delay lines' contents follow the model's states
    baselines: tuple[Array, ...]  # what drift and own levels add to the outputs; () if nothing
    cost: float


def correct(problem: TrajectoryProblem, fitted: TrajectoryEvaluation) -> Correction:
    """Extend an evaluation of the problem's objective to whole records.

    Inputs that are missing, or that stem from before a record, are taken to vary as the known
    ones do. Left wholly free, as they are in the fit, they would mimic the outputs' noise.
    """
    data, scaling, delay, evaluation = problem.data, problem.scaling, problem.delay, fitted
    from_rest = problem.structure.from_rest
    if any(np.isnan(u).any() for u in data.u) or (delay.any() and not from_rest):
        gap_variance = min(max(problem.observations, 1) / (fitted.cost + 1e-100), MISSING_VARIANCE)
        records = [problem.record(index, 0, gap_variance) for index in range(len(data.y))]
        evaluation = TrajectoryCost(records, problem.structure).evaluate(fitted.point)
    parts = [_unscaled(problem, evaluation.point, *pair) for pair in enumerate(evaluation.fits)]
    u_hat, y_hat, states, baselines = zip(*parts, strict=True)
    baselines = baselines if problem.drift or problem.own_levels or problem.unknown_levels else ()
    cost = evaluation.cost * scaling.cost_factor
    if evaluation is not fitted:
        noise = np.r_[
            np.where(scaling.input_noise, scaling.input_noise, np.inf), scaling.output_noise
        ]
        cost = sum(
            float(np.nansum((np.hstack([u - u_fit, y - y_fit]) / noise) ** 2))
            for u, u_fit, y, y_fit in zip(data.u, u_hat, data.y, y_hat, strict=True)
        )
    return Correction(evaluation, u_hat, y_hat, states, baselines, float(cost))


def _unscaled(
    problem: TrajectoryProblem, model: StateSpace, index: int, fit: RecordFit
) -> tuple[Array, Array, Array, Array]:
    scaling, shift = problem.scaling, problem.shift(index)
    u_hat, state = problem.data.u[index].copy(), [fit.initial_state]
    inputs, outputs = fit.corrected()
    for channel, lag in enumerate(problem.delay):
        corrected, scale = inputs[:, channel], scaling.u_scale[channel]
        before = (corrected[:lag] - model.input_offset[channel]) * scale
        state.append(np.pad(before * (not problem.structure.from_rest), (0, lag - len(before))))
        seen = u_hat[: len(corrected[lag:]), channel]
        changed = np.isnan(seen) | (scaling.input_noise[channel] > 0)
        if changed.any():
            np.copyto(
                seen, corrected[lag:] * scale + (scaling.u_centre + shift)[channel], where=changed
            )
    if problem.delay.any():  # the last inputs reach no output
        interpolate(u_hat, np.isnan(u_hat))
    start, baseline = (
        np.concatenate(state),
        np.broadcast_to(fit.trend * scaling.y_scale, outputs.shape),
    )
    if shift.any():  # the experiment rested at another equilibrium
        gain, to_state = scaling.to_user(model).transfer(1.0)
        start = start + np.r_[to_state @ shift, np.repeat(shift, problem.delay)]
        baseline = baseline - gain @ shift
    return u_hat, outputs * scaling.y_scale + scaling.y_centre, start, baseline


def run_forward(model: StateSpace, delay: Array, u: Array, state: Array) -> Array:
    """Simulate a model with dead times, from a state laid out as `Correction` does."""
    arriving = delayed(u - model.input_offset, delay, state[model.order :])
    with np.errstate(over="ignore", invalid="ignore"):
        outputs = simulate(model.A, model.B, model.C, model.D, arriving, state[: model.order])
        return outputs + model.output_offset


def simulated(problem: TrajectoryProblem, correction: Correction) -> list[Array]:
    """Simulate each experiment from its measured inputs, with the gaps in them filled."""
    model = problem.scaling.to_user(correction.evaluation.point)
    given = zip(problem.data.u, correction.u_hat, correction.initial_states, strict=True)
    plant = [run_forward(model, problem.delay, filled(u, u_hat), x) for u, u_hat, x in given]
    return list(map(np.add, plant, correction.baselines)) or plant


def filled(u: Array, u_hat: Array) -> Array:
    """Return the measured inputs, and the estimates where they are missing."""
    missing = np.isnan(u)
    return np.where(missing, u_hat, u) if missing.any() else u


def percent_fit(measured: Sequence[Array], modelled: Sequence[Array]) -> Array:
    """Return 100 (1 - ‖y - ŷ‖ / ‖y - mean y‖) per output, which is NaN if y is constant."""
    spread = mean_and_spread(measured)[1]
    squares = counts = np.zeros(len(spread))
    with np.errstate(all="ignore"):
        for y, y_model in zip(measured, modelled, strict=True):
            errors, missing = (y - y_model) / spread, np.isnan(y)
            errors[missing] = 0
            squares = squares + np.einsum("tc,tc->c", errors, errors)
            counts = counts + len(y) - (missing.sum(axis=0) if missing.any() else 0)
        fit = 100 * (1 - np.sqrt(np.where(np.isnan(squares), np.inf, squares) / counts))
    return np.where(spread > 0, fit, np.nan)
