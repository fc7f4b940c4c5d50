"""Finding what a model misses, by trying each likely remedy on the record.

A remedy counts if it lowers the residual's mean square by more than chance would, and removes most
of what stands above the white noise. Of several such, the one with the lowest BIC is the cause.
Levels, drift and static nonlinearity are tried by regression, and so for every kind of model. A
dead time and further states need a refit in state space.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls._errors import count, spell, worded
from sysid_stls.core.trajectory._cost import TrajectoryEvaluation
from sysid_stls.core.trajectory._dead_time import first_guess, longest_delay, refined
from sysid_stls.core.trajectory._fitting import SPARE_SAMPLES, Fitter, TrajectoryFit
from sysid_stls.core.trajectory._problem import TrajectoryProblem
from sysid_stls.core.trajectory._residual_modes import neighbour_of_slowest, residual_modes
from sysid_stls.core.trajectory._rest import count_steps
from sysid_stls.core.trajectory._scaling import mean_and_spread
from sysid_stls.core.trajectory._search import StateSpaceSearch
from sysid_stls.frontends.model._estimate import Estimate, Replay, StateSpaceEstimate
from sysid_stls.lti._experiments import Experiments
from sysid_stls.lti._stability import stable_radius
from sysid_stls.stats._levels import chi_square
from sysid_stls.stats._residuals import independent_share, innovation_variances, mean_squares

_MOST = 0.5  # of the residual's excess over white noise: what its main cause must remove
_DEGREE = 3  # a cubic follows a warm-up, and a saturating or a one-sided characteristic
_FEW_STEPS = 4  # with no more, a nonlinearity cannot be told from a wrong lag
_MOST_SAMPLES = 20_000  # these show any cause that explains a thousandth of the residual
_MOST_STATES = 20  # any further ones are a delay line, whose effect is brief
_DEPENDENT = 1e-9  # of unit columns: a combination this small is rounding error
_FEW_UNKNOWNS = 25  # with more, a search over the dead times is slow, so their guess must do
_MOST_UNKNOWNS = 150  # a larger model takes too long to refit several times for one sentence


class Remedy(NamedTuple):
    """A change to the model, and the errors that it would leave, each over its output's spread."""

    finding: str
    advice: str
    parameters: int
    errors: Sequence[Array]


class Diagnosis(NamedTuple):
    """The remedy that helps, if any, with the share of the RMS error that it removes."""

    remedy: Remedy | None
    reduction: float
    has_refitted: bool  # so a dead time and more states were among those tried


def diagnose(estimate: Estimate, data: Experiments, replay: Replay, *, is_own: bool) -> Diagnosis:
    """Try the remedies on a record that `replay` has followed."""
    spread = mean_and_spread(data.y)[1]
    spread = np.where(spread > 0, spread, np.inf)
    stride = -(-sum(map(len, data.y)) // _MOST_SAMPLES)
    rows = np.s_[replay.first :: stride]
    modelled = [y[rows] / spread for y in replay.simulated]
    errors = [y[rows] / spread - model for y, model in zip(data.y, modelled, strict=True)]
    if not np.isfinite(np.vstack(modelled)).all():
        return Diagnosis(None, 0, False)
    remedies = _regressions(estimate, data, modelled, errors, rows, is_own)
    trials = [(errors, remedy) for remedy in remedies]
    refits = []
    if isinstance(estimate, StateSpaceEstimate) and estimate.noise is None:
        with suppress(LinAlgError):
            refits = list(_refits(estimate, data, spread, is_own))
    return Diagnosis(*_best(trials + refits), bool(refits))


def _best(trials: list[tuple[list[Array], Remedy]]) -> tuple[Remedy | None, float]:
    """Judge each remedy against the errors on the same samples without it."""
    ratios = np.array([_size(remedy.errors) / _size(before) for before, remedy in trials])
    counts = np.array([_independent(remedy.errors) for _, remedy in trials])
    parameters = np.array([remedy.parameters for _, remedy in trials])
    white = min(innovation_variances(trials[0][0]).mean() / _size(trials[0][0]), ratios.min())
    helps = 1 - ratios > _MOST * (1 - white)
    helps &= counts * (1 - ratios) > ratios * np.array([chi_square(k) for k in parameters])
    if not helps.any():
        return None, 0.0
    samples = counts[helps].max()
    bic = np.where(helps, samples * np.log(ratios) + parameters * np.log(samples), np.inf)
    return trials[bic.argmin()][1], float(1 - np.sqrt(ratios[bic.argmin()]))


def _size(errors: Sequence[Array]) -> float:
    return float(mean_squares(errors).mean()) + 1e-300


def _independent(errors: Sequence[Array]) -> float:
    return sum(int(np.isfinite(part).sum()) for part in errors) * independent_share(errors)


def _regressions(
    estimate: Estimate,
    data: Experiments,
    modelled: list[Array],
    errors: list[Array],
    rows: slice,
    is_own: bool,
) -> Iterator[Remedy]:
    outputs, records = data.outputs, len(errors)
    trends = [legvander(np.linspace(-1, 1, len(part)), _DEGREE) for part in errors]
    free = [_free_responses(estimate, u, outputs)[rows] for u in data.u]
    response = np.vstack(modelled) - np.vstack(modelled).mean(axis=0)
    ends = np.cumsum([len(part) for part in errors])[:-1]

    def remedy(finding: str, advice: str, degree: int, *shared: Array) -> Remedy:
        """Give each record a polynomial and an initial state, and all of them `shared`."""
        left = np.vstack(errors)
        for output, target in enumerate(left.T):
            columns = np.column_stack([target, *(part[:, output] for part in shared)])
            for block, trend, modes in zip(np.split(columns, ends), trends, free, strict=True):
                _remove(block, np.hstack([trend[:, : degree + 1], modes[:, output]]))
            _remove(columns[:, :1], columns[:, 1:])
            target[:] = columns[:, 0]
        parameters = outputs * (records * (degree + 1) + len(shared))
        return Remedy(finding, advice, parameters, np.split(left, ends))

    advice = f"pass {spell('offset', 'each')} and fit all records together"
    yield remedy("The outputs sit at another level than the model's", advice, 0)
    if not data.inputs:
        return
    advice = f"pass {spell('disturbance', 'drift')}"
    if any(np.ptp(part, axis=0).any() for part in estimate.artefacts.baselines):
        advice = "no simulation foresees a drift, so a controller needs integral action"
        advice = f"{spell('disturbance', 'box-jenkins')} follows any drift" if is_own else advice
    yield remedy("The outputs drift", advice, _DEGREE, response)
    if not is_own:
        advice = "the plant has changed or is nonlinear, so fit a model for these conditions"
        yield remedy("The gain is different in this record", advice, 0, response)
    if sum(map(count_steps, data.u)) <= _FEW_STEPS * records:
        return
    own = [response**power for power in range(1, _DEGREE + 1)]
    own += _responses_to_powers(estimate, data, rows)
    advice = "keep to a narrower range of operation, or linearise the actuator or the sensor first"
    yield remedy("The plant is nonlinear: its gain varies with the level", advice, 0, *own)


def _responses_to_powers(estimate: Estimate, data: Experiments, rows: slice) -> Iterator[Array]:
    """Yield the model's response to each input's square and cube, as of a bent actuator."""
    rest, (mean, spread) = 0 * estimate.initial_states[0], mean_and_spread(data.u)
    for channel in np.flatnonzero(spread):
        for power in range(2, _DEGREE + 1):
            parts = []
            for u in data.u:
                level, bent = np.tile(mean, (len(u), 1)), np.tile(mean, (len(u), 1))
                scaled = np.nan_to_num((u[:, channel] - mean[channel]) / spread[channel])
                bent[:, channel] += spread[channel] * (scaled**power - scaled[0] ** power)
                parts.append((estimate.run(bent, rest) - estimate.run(level, rest))[rows])
            if np.isfinite(joined := np.vstack(parts)).all():
                yield joined


def _free_responses(estimate: Estimate, u: Array, outputs: int) -> Array:
    """Return the response to each initial state: samples × outputs × states."""
    rest, level = 0 * estimate.initial_states[0], np.zeros(u.shape)
    states = np.eye(min(len(rest), _MOST_STATES), len(rest))
    forced, free = estimate.run(level, rest), np.zeros((len(u), outputs, len(states)))
    for index, state in enumerate(states):
        free[:, :, index] = estimate.run(level, state) - forced
    return np.nan_to_num(free, posinf=0, neginf=0)


def _remove(targets: Array, columns: Array) -> None:
    """Subtract, in place, the regression on the rows where the first target is known."""
    known, columns = np.isfinite(targets[:, 0]), columns / (np.abs(columns).max(axis=0) + 1e-300)
    targets -= columns @ np.linalg.lstsq(columns[known], targets[known], _DEPENDENT)[0]


def _refits(
    estimate: StateSpaceEstimate, data: Experiments, spread: Array, is_own: bool
) -> Iterator[tuple[list[Array], Remedy]]:
    problem, order = estimate.problem_on(data, from_rest=None), estimate.model.order
    if sum(map(len, data.y)) > _MOST_SAMPLES and not problem.is_step_test:
        head = slice(max(_MOST_SAMPLES // len(data.y), _MOST_SAMPLES // 20))
        problem = replace(problem, data=data.windows([(i, head) for i in range(len(data.y))]))
    unknowns = problem.unknowns(order + 2)
    if unknowns > min(_MOST_UNKNOWNS, problem.observations / SPARE_SAMPLES):
        return
    if estimate.model.radius < stable_radius(problem.longest):
        problem = problem.freed(max_radius=stable_radius(problem.longest))
    model, fitter = problem.scaling.from_user(estimate.model), Fitter(coarse=True)
    channels, scale = data.inputs + data.outputs, problem.scaling.y_scale / spread

    moved = order * channels + data.outputs  # the parameters that a refit may change

    def trial(
        base: TrajectoryEvaluation, fit: TrajectoryFit, finding: str, advice: str, extra: int
    ) -> tuple[list[Array], Remedy]:
        before, after = ([e * scale for e in each.residuals] for each in (base, fit.evaluation))
        return before, Remedy(finding, advice, extra + moved * (not is_own), after)

    given = problem.objective.evaluate(model)
    fit = fitter.finish(problem, model)
    fitter = fitter.allowing_for(fit)
    finding = "A model of this order can follow this record, but with other parameters"
    advice = "the plant has changed or is nonlinear, so fit a model for these conditions"
    if is_own:
        finding, advice = (
            "This is not the best model of its order",
            worded("use st.identify, from this model as init", command_line="pass it to --init"),
        )
    yield trial(given, fit, finding, advice, moved * is_own)
    with suppress(LinAlgError):
        if data.inputs and (delayed := _with_dead_time(fitter, problem, order)) is not None:
            lags = zip(data.input_names, delayed.problem.delay, problem.delay, strict=True)
            listed = [f"{count(new, 'sample')} for {name}" for name, new, old in lags if new != old]
            finding = f"The model misses a dead time, of about {' and '.join(listed)}"
            # A dead time leaves out the first outputs, which alone makes the rest easier to fit.
            same = replace(problem, skipped=max(delayed.problem.skipped, *delayed.problem.delay))
            base = (
                fitter.finish(same, model).evaluation if is_own else same.objective.evaluate(model)
            )
            yield trial(base, delayed, finding, f"pass {spell('delay', 'auto')}", len(listed))
    for larger in _with_more_states(fitter, fit):
        advice, extra = f"try order {larger.model.order}", (larger.model.order - order) * channels
        yield trial(given, larger, "The order is too low", advice, extra)


def _with_dead_time(fitter: Fitter, problem: TrajectoryProblem, order: int) -> TrajectoryFit | None:
    # Beside a free D, one edge is too little to find a dead time.
    problem = problem.freed(feedthrough=problem.structure.feedthrough and not problem.is_step_test)
    guessed = replace(problem, delay=np.minimum(first_guess(problem), longest_delay(problem)))
    if problem.unknowns(order) <= _FEW_UNKNOWNS:
        fit = refined(fitter, guessed, order)
    elif (guessed.delay != problem.delay).any():
        fit = fitter.fit(guessed, order)
    else:
        return None
    return fit if (fit.problem.delay != problem.delay).any() else None


def _with_more_states(fitter: Fitter, fit: TrajectoryFit) -> Iterator[TrajectoryFit]:
    """Yield the fits with one and with two more states, unless those only mimic a drift."""
    problem, model = fit.problem, fit.model
    search, slow = StateSpaceSearch(problem.objective, problem.rest), len(fit.unsettled_poles)
    for extra, mode in enumerate(residual_modes(fit.evaluation), start=1):
        with suppress(LinAlgError):
            starts = [search.grown(model, [mode]), *search.starts.quick(model.order + extra)]
            starts += [search.grown(model, [neighbour_of_slowest(model)])] * (extra == 1)
            if (found := search.multistart(starts, rounds=((3, 3),))) is not None:
                larger = fitter.finish(problem, found.point)
                if len(larger.unsettled_poles) <= slow or not problem.data.inputs:
                    yield larger
