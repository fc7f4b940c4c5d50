"""What the records suggest before any model is fitted: rest, drift and feedthrough."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.legendre import legvander

from sysid_stls._checks import Array
from sysid_stls.core.trajectory._fitting import PART_SAMPLES
from sysid_stls.core.trajectory._problem import TrajectoryProblem, most_excited_part
from sysid_stls.core.trajectory._rest import (
    QUIET_SAMPLES,
    count_steps,
    level_before,
    steady_samples,
)
from sysid_stls.frontends.identification._slow_modes import SMOOTH_DEGREE
from sysid_stls.stats._levels import chi_square
from sysid_stls.stats._robust import OUTLYING, noise_level

_SAMPLES_PER_DEGREE = 30  # of a drift, so that it takes little from the other parameters
# A drift that could pass for a larger share of an input would take too much of its response.
_CONFOUNDED = 0.25
_MILD_DRIFT = 0.5  # of an output's range, over the record; a steeper start is a transient
_MILD_CURVE = 0.03  # of an output's range: a transient that changes a gain by no more
_ARX_LAGS, _ROUNDING = 10, 1e-18


def from_rest(problem: TrajectoryProblem, levels: Array) -> TrajectoryProblem:
    """Return the problem that starts from rest at these inputs, experiments × inputs."""
    structure, is_steady = problem.structure, problem.steady_inputs.all()
    # Under inputs that never change, a jump at the first sample looks just like an offset.
    feedthrough = structure.feedthrough and not (structure.offset and is_steady)
    held = tuple(range(problem.data.inputs))
    structure = replace(structure, from_rest=True, held_inputs=held, feedthrough=feedthrough)
    own_levels = problem.own_levels or bool(np.ptp(levels, axis=0).any())
    return replace(problem, structure=structure, at_rest=levels, own_levels=own_levels)


def levels_at_rest(problem: TrajectoryProblem) -> Array | None:
    """Return the inputs before each experiment, if every one seems to start from rest."""
    pairs = list(zip(problem.data.u, problem.data.y, strict=True))
    if not problem.data.inputs:
        return None
    if problem.steady_inputs.all():  # only a step at the first sample can have moved the outputs
        is_step = all(np.nan_to_num(u).any() and _moves(y) for u, y in pairs)
        return problem.first_levels if is_step else None
    levels = np.array([level_before(u, y) for u, y in pairs])
    if not problem.structure.offset and levels.any():
        return None
    return levels if all(_begins_quietly(u, y) for u, y in pairs) else None


def _moves(y: Array) -> bool:
    channels = (channel[np.isfinite(channel)] for channel in y.T)
    return any(
        len(v) and abs(v[0] - np.median(v[-QUIET_SAMPLES:])) > OUTLYING * noise_level(v)
        for v in channels
    )


def _begins_quietly(u: Array, y: Array) -> bool:
    """Whether the outputs at most drift while the inputs wait. A lone early step needs no wait."""
    if (quiet := steady_samples(u)) < QUIET_SAMPLES:
        return count_steps(u) <= 1
    for channel in y.T:
        slope, curve, is_significant = _start(channel, quiet)
        size = np.ptp(channel[np.isfinite(channel)]) if np.isfinite(channel).any() else 0
        is_large = np.array([abs(slope) * len(y) > _MILD_DRIFT * size, curve > _MILD_CURVE * size])
        if (is_significant & is_large).any():
            return False
    return True


def shows_drift(problem: TrajectoryProblem) -> bool:
    """Whether some output has a slope before any input has moved."""
    pairs = zip(problem.data.u, problem.data.y, strict=True)
    return any(_start(channel, steady_samples(u))[2][0] for u, y in pairs for channel in y.T)


def _start(y: Array, quiet: int) -> tuple[float, float, Array]:
    """Return an output's slope and the swing of its curve in the first samples, and their tests."""
    times = np.flatnonzero(np.isfinite(y[:quiet]))
    if len(times) < QUIET_SAMPLES:
        return 0.0, 0.0, np.zeros(2, bool)
    basis, triangle = np.linalg.qr(legvander(2 * times / quiet - 1, SMOOTH_DEGREE))
    parts, variance = basis.T @ y[times], noise_level(y[np.isfinite(y)]) ** 2
    falls = np.array([parts[1] ** 2, parts[2:] @ parts[2:]])
    is_significant = falls > variance * np.array([chi_square(1), chi_square(SMOOTH_DEGREE - 1)])
    return 2 * parts[1] / triangle[1, 1] / quiet, np.ptp(basis[:, 2:] @ parts[2:]), is_significant


def drift_degree(problem: TrajectoryProblem) -> int:
    """Return the degree of the most flexible drift that the inputs can be told from."""
    most = min(SMOOTH_DEGREE, min(map(len, problem.data.y)) // _SAMPLES_PER_DEGREE)
    if problem.is_step_test or most <= 1 or not problem.data.inputs:
        return min(most, 1)
    explained, total = np.zeros((most, problem.data.inputs)), np.zeros(problem.data.inputs)
    for record in problem.objective.records:
        u = record.u[:: max(len(record) // PART_SAMPLES, 1)]
        u = u - u.mean(axis=0)
        basis = np.linalg.qr(legvander(np.linspace(-1, 1, len(u)), most))[0]
        explained[: basis.shape[1] - 1] += (basis.T @ u)[1:] ** 2
        total += (u**2).sum(axis=0)
    return max(int((explained.cumsum(axis=0) <= _CONFOUNDED * total).all(axis=1).sum()), 1)


def acts_at_once(problem: TrajectoryProblem) -> bool:
    """Whether the present inputs help a long ARX model to predict the outputs.

    In a state-space fit, D would also help to mimic a dead time. Here the lags do that.
    """
    inputs, outputs = problem.data.inputs, problem.data.outputs
    whole = problem.objective
    records = (whole if problem.is_step_test else most_excited_part(whole, PART_SAMPLES)).records
    lags = min(
        _ARX_LAGS, sum(map(len, records)) // (4 * (inputs + outputs)), min(map(len, records)) // 4
    )
    blocks = []
    for record in records:
        signals = np.hstack([record.u, record.y])
        if problem.structure.from_rest:
            signals = np.vstack([np.tile(np.r_[problem.rest, record.y[0]], (lags, 1)), signals])
        past = sliding_window_view(signals, lags + 1, axis=0)[:, :, :-1].reshape(
            len(signals) - lags, -1
        )
        blocks.append(np.c_[np.ones(len(past)), past, signals[lags:]])
    rows, sums = np.vstack(blocks), []
    for columns in rows[:, : -inputs - outputs], rows[:, :-outputs]:
        left = rows[:, -outputs:] - columns @ np.linalg.lstsq(columns, rows[:, -outputs:])[0]
        sums.append((left**2).sum(axis=0) + _ROUNDING * len(rows))
    evidence = (len(rows) - rows.shape[1]) * np.log(sums[0] / sums[1]).sum()
    return bool(evidence > chi_square(inputs * outputs))
