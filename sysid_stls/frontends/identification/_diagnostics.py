"""Reasons to doubt an identified model, each with its cause."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import LinAlgError

from sysid_stls._errors import (
    AccuracyWarning,
    ConvergenceWarning,
    DataWarning,
    IdentifiabilityWarning,
    StabilityWarning,
    SysidWarning,
    spell,
    worded,
)
from sysid_stls.core.trajectory._fitting import PART_SAMPLES, TrajectoryFit
from sysid_stls.core.trajectory._problem import TrajectoryProblem, most_excited_part
from sysid_stls.core.trajectory._search import (
    StateSpaceSearch,
    may_have_negligible_state,
    state_threshold,
)
from sysid_stls.frontends.identification._selection import unseen_drift
from sysid_stls.lti._stability import stable_radius
from sysid_stls.optimize._multistart import multistart

Doubt = tuple[str, type[SysidWarning]]

_LAGS = 125  # more than the highest order needs
_UNEXCITED = 1e-5  # of the strongest component's power: the noise of an 8-bit converter
_COLLINEAR = 1e-3  # an eigenvalue of the correlations that inflates an error bar 30 times
_INVOLVED = 0.1  # an input's least part in a collinear combination of unit length
_MAIN_LOBE, _PURE_SINE = 3, 0.99  # bins of a Hann window's peak, and their share of the power
_AT_BOUND, _NEAR_BOUND = 1e-8, 1e-4  # where rounding leaves a single and a double pole
_FOUR_DIGITS, _NOISE_FREE = 1e-4, 1e-14  # rounding that is harmless: relative, and per sample
_CONFOUNDED = 0.2  # of a step's response: a smaller drift cannot change the gain by more
_MODEL_MARGIN = 3  # a fit seldom gains more than so many times what Gauss-Newton promises


def doubts_about_data(problem: TrajectoryProblem, order: int) -> Iterator[Doubt]:
    """Yield the reasons why the data cannot determine a model of this order."""
    for name, spread in zip(problem.data.output_names, problem.scaling.y_spread, strict=True):
        if not spread:
            yield f"The output {name} is constant, so it shows no dynamics. Drop it.", DataWarning
    yield from _poor_inputs(problem, order)
    yield from _collinear_inputs(problem)


def doubts(fit: TrajectoryFit) -> Iterator[Doubt]:
    """Yield what the user should know before trusting the model."""
    problem, order = fit.problem, fit.model.order
    yield from doubts_about_data(problem, order)
    if problem.scaling.y_spread.any() and _has_a_spare_state(fit):
        yield (
            f"Order {order} fits no better than order {order - 1}: a pole is nearly cancelled by "
            "a zero, and its place is arbitrary. "
            + ("Lower the order." if order > 1 else "These data show no dynamics."),
            IdentifiabilityWarning,
        )
    poles, bound = fit.model.poles, stable_radius(problem.longest)
    cycles = np.angle(poles) * problem.longest / (2 * np.pi)
    is_held = (np.abs(np.abs(poles) - bound) < _AT_BOUND) & (cycles > 1)
    if is_held.any() and problem.data.inputs and fit.model.radius < 1:
        yield (
            f"An oscillation with a period of {2 * np.pi / np.angle(poles[is_held][0]):.4g} "
            "samples is held just inside the stability limit, so it never dies out. Unless the "
            "plant is undamped, it mimics a disturbance: lower the order.",
            StabilityWarning,
        )
    if (share := unseen_drift(fit)) > _CONFOUNDED:
        yield (
            f"The drift is {100 * share:.0f} % of the response, and too little was recorded before "
            "the step to tell it from a slow part of the plant, so the static gain is doubtful. "
            f"Step back as well, or pass {spell('disturbance', 'white')} if nothing drifts.",
            IdentifiabilityWarning,
        )
    if not fit.solution.converged:
        cause = (
            "Several poles are held at the stability limit, so the plant may be unstable: try "
            f"{spell('stable', False)}."
            if fit.model.radius < 1 and (np.abs(poles) > bound - _NEAR_BOUND).sum() > 1
            else "An order that is too high or a missed dead time is the usual cause; "
            + worded("init=result", command_line="--init with the saved model")
            + " goes on from here."
        )
        yield f"The fit did not converge: it {fit.solution.message}. {cause}", ConvergenceWarning
    if fit.evaluation.error > _FOUR_DIGITS * fit.cost + _NOISE_FREE * problem.observations:
        yield (
            "Rounding errors may have spoilt the cost, since the model's time scales or noise "
            "levels differ too widely. Try a lower order, or split the record at its long gaps.",
            AccuracyWarning,
        )


def _poor_inputs(problem: TrajectoryProblem, order: int) -> Iterator[Doubt]:
    """Count the independent lags of each input: one sine gives two, whatever its length."""
    data, from_rest = problem.data, problem.structure.from_rest
    records = most_excited_part(problem.objective, PART_SAMPLES).records
    for channel, name in enumerate(data.input_names):
        needed = order / data.outputs + order / data.inputs + problem.structure.feedthrough
        if problem.steady_inputs[channel]:
            if not (from_rest and any(np.nan_to_num(u[:, channel]).any() for u in data.u)):
                yield (
                    f"The input {name} is constant, so its effect cannot be found. If it stepped "
                    f"at the first sample, pass {spell('initial_state', 'zero')}; otherwise drop "
                    "it.",
                    IdentifiabilityWarning,
                )
            continue
        # The outputs may vary most where this input rests, so look at its own activity too.
        signals = [r.u[:, channel] for r in records]
        rank = max(
            _independent_lags(choice, problem.rest[channel] if from_rest else None)
            for choice in (signals, [_around_largest_step(problem, channel)])
        )
        if _is_one_sine(max(signals, key=len)):
            rank = min(rank, 2)
        if rank < min(needed, max(map(len, signals)) // 3 - 1):
            yield (
                f"The input {name} is too poor for order {order}: it holds about {rank} "
                "independent components, and one sine holds 2. Use a richer input, such as noise "
                "or a binary sequence, or lower the order."
                + (
                    "" if from_rest else f" For a step test, pass {spell('initial_state', 'zero')}."
                ),
                IdentifiabilityWarning,
            )


def _is_one_sine(signal: np.ndarray) -> bool:
    """Whether nearly all power is at one frequency; a measured sine has noise and harmonics."""
    power = np.abs(np.fft.rfft(np.hanning(len(signal)) * (signal - signal.mean()))) ** 2
    peak = int(power.argmax())
    lobe = power[peak - _MAIN_LOBE : peak + _MAIN_LOBE + 1]
    return peak > _MAIN_LOBE and lobe.sum() > _PURE_SINE * power.sum()


def _around_largest_step(problem: TrajectoryProblem, channel: int) -> np.ndarray:
    signal = max((r.u[:, channel] for r in problem.objective.records), key=np.ptp)
    middle = int(np.abs(np.diff(signal)).argmax())
    return signal[max(middle - 3 * _LAGS, 0) : middle + 3 * _LAGS]


def _independent_lags(signals: list[np.ndarray], rest: float | None) -> int:
    lags = max(min(_LAGS, max(map(len, signals)) // 3), 1)
    gram = np.zeros((lags, lags))
    for signal in signals:
        padded = signal if rest is None else np.r_[np.full(lags, rest), signal]
        if len(padded) > lags:
            windows = sliding_window_view(padded, lags)
            windows = windows - windows.mean(axis=0)
            gram += windows.T @ windows
    powers = np.linalg.eigvalsh(gram)
    return int((powers > _UNEXCITED * powers[-1]).sum())


def _collinear_inputs(problem: TrajectoryProblem) -> Iterator[Doubt]:
    from_rest = problem.structure.from_rest
    used = np.flatnonzero((problem.scaling.u_spread > 0) | (from_rest & (problem.rest != 0)))
    if len(used) < 2:
        return
    inputs, records = problem.data.inputs, problem.objective.records
    moments = np.sum([(r.signals.T @ r.signals)[: inputs + 1, : inputs + 1] for r in records], 0)
    level = problem.rest if from_rest else moments[-1, :-1] / moments[-1, -1]
    centring = np.column_stack([np.eye(inputs), -level])[used]
    gram = centring @ moments @ centring.T
    sizes = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    powers, combinations = np.linalg.eigh(gram / np.outer(sizes, sizes))
    if powers[0] < _COLLINEAR:
        names = [problem.data.input_names[i] for i in used[np.abs(combinations[:, 0]) > _INVOLVED]]
        yield (
            f"The inputs {', '.join(names)} are collinear, so their separate effects cannot be "
            "told apart. Drop one, or excite them independently.",
            IdentifiabilityWarning,
        )


def _has_a_spare_state(fit: TrajectoryFit) -> bool:
    """Whether a model without the weakest state fits as well, but for chance."""
    problem, order = fit.problem, fit.model.order
    threshold = state_threshold(fit.evaluation) * fit.variance
    if order == 1:
        static = replace(fit.model, A=0 * fit.model.A, B=0 * fit.model.B, C=0 * fit.model.C)
        return problem.objective.evaluate(static).cost < fit.cost + threshold
    if not may_have_negligible_state(fit.evaluation):
        return False
    left, right, _ = fit.evaluation.balancing
    starts = [fit.model.projected(left[:-1], right[:, :-1])]
    with suppress(LinAlgError):
        truncated = problem.objective.evaluate(starts[0])
        excess = truncated.cost - fit.cost - threshold
        if (
            excess < 0
            or excess > _MODEL_MARGIN * truncated.linearise(exact=False).best_decrease + threshold
        ):
            return excess < 0
    with suppress(LinAlgError):
        search = StateSpaceSearch(most_excited_part(problem.objective, PART_SAMPLES), problem.rest)
        smaller = search.multistart([search.starts.reduced(fit.model, order - 1)], rounds=[(1, 5)])
        starts += [] if smaller is None else [smaller.point]
        field = multistart(
            problem.objective, starts, [(2, 0), (1, 2)], tol=1 / np.sqrt(problem.observations)
        )
        return bool(field) and field[0].cost < fit.cost + threshold
    return False
