"""What the result of any continuous-time fit says: its assumptions, and its doubts."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._errors import (
    ConvergenceWarning,
    DataWarning,
    IdentifiabilityWarning,
    count,
    option,
    spell,
    warn,
)
from sysid_stls.core.continuous._fitting import SimulationFit
from sysid_stls.core.continuous._sampled import SampledFit
from sysid_stls.core.prediction._noise import Arma
from sysid_stls.frontends.identification import _hypotheses
from sysid_stls.frontends.identification._disturbance_result import NOISE_MODELS, _in_words
from sysid_stls.frontends.model._gain import Doubt
from sysid_stls.frontends.model._screening import doubts_about
from sysid_stls.frontends.physical._estimate import ContinuousEstimate
from sysid_stls.frontends.physical._estimation import Settled, simulation_fit
from sysid_stls.frontends.physical._model import ContinuousModel
from sysid_stls.frontends.physical._request import FitRequest
from sysid_stls.frontends.physical._stamps import uncertain_inputs
from sysid_stls.lti._experiments import Experiments
from sysid_stls.stats._levels import chi_square

Model = TypeVar("Model", bound=ContinuousModel)

_NOTABLE_DRIFT = 0.03  # of the response: a smaller drift changes no parameter by much more


def common_fields(
    found: Sequence[Settled], estimate: ContinuousEstimate, request: FitRequest
) -> dict[str, Any]:
    """Return the fields of a `ContinuousModel`, from the fits of all outputs or of each."""
    fits = [settled.fit for settled in found]
    worst = min((fit.solution for fit in fits), key=lambda solution: solution.converged)
    choices = [line for settled in found for line in _choices(settled, request)]
    return {
        "fit": np.concatenate([simulation_fit(fit) for fit in fits]),
        "cost": float(sum(fit.cost for fit in fits)),
        "converged": bool(worst.converged),
        "message": worst.message,
        "iterations": sum(fit.solution.iterations for fit in fits),
        "warnings": (),
        "disturbance": max(map(_disturbance, fits), key=["white", "drift", *NOISE_MODELS].index),
        "choices": tuple(dict.fromkeys(choices)),
        "_fitted": estimate,
    }


def _disturbance(fit: SimulationFit) -> str:
    if isinstance(fit, SampledFit) and fit.prediction is not None:
        return NOISE_MODELS[not isinstance(fit.prediction.model.noise, Arma)]
    return "drift" if fit.problem.conditions.drift else "white"


def _noise_choices(settled: Settled, request: FitRequest) -> list[str]:
    fit, lines = settled.fit, []
    if not isinstance(fit, SampledFit):
        return []
    if fit.prediction is not None:
        reason = settled.feedback.finding if settled.feedback else "The residual wanders"
        start = f"{reason}, so the" if request.disturbance is None else "The"
        model = "a Kalman gain"
        if isinstance(noise := fit.prediction.model.noise, Arma):
            pairs = zip(fit.problem.data.output_names, noise.orders, strict=True)
            model = ", ".join(f"{_in_words(orders)} on {name}" for name, orders in pairs)
        stating = spell("disturbance", _disturbance(fit))
        lines.append(f"{start} disturbance has a model of its own: {model} ({stating}).")
    if request.states is not None:
        lines.append(f"The noise model fits its own first state, beside {option('initial_state')}.")
    return lines


def _choices(settled: Settled, request: FitRequest) -> list[str]:
    """Return a sentence for each choice, with the option that states it."""
    problem, lines = settled.fit.problem, _noise_choices(settled, request)
    data, conditions = problem.data, problem.conditions
    if conditions.from_rest and request.input_at_rest is None:
        rests = ", ".join(
            f"{name} at {' or '.join(dict.fromkeys(f'{level:.6g}' for level in column))}"
            for name, column in zip(data.input_names, problem.before.T, strict=True)
        )
        lines.append(
            f"The plant is taken to start at rest, with {rests} ({option('input_at_rest')})."
        )
    elif request.settles_start:
        lines.append(f"The initial state was fitted ({spell('initial_state', 'estimate')}).")
    if conditions.drift:
        swings = np.max([np.ptp(fit.baseline, axis=0) for fit in settled.fit.evaluation.fits], 0)
        for swing, name in zip(swings, data.output_names, strict=True):
            stating = spell("disturbance", "drift")
            lines.append(f"A drift of {swing:.3g} in {name} is kept out of the model ({stating}).")
    if request.offset is None and conditions.own_levels:
        lines.append(f"Each experiment has its own level ({spell('offset', 'each')}).")
    elif request.offset is None and request.is_absolute:
        verdict = "need an" if problem.offset else "need no"
        lines.append(f"The outputs {verdict} offset ({spell('offset', problem.offset)}).")
    left_out = sum(map(len, settled.artefacts.outliers + settled.artefacts.clipped))
    if left_out and request.leaves_out:
        names, stating = ", ".join(data.output_names), spell("robust", True)
        lines.append(f"The fit leaves out {count(left_out, 'reading')} of {names} ({stating}).")
    return lines


def common_doubts(settled: Settled, data: Experiments, request: FitRequest) -> list[Doubt]:
    """Return the doubts about the data, the assumptions and the iteration."""
    fit, stated = settled.fit, settled.stated
    doubts = list(doubts_about(data, settled.artefacts, left_out=request.leaves_out))
    has_noise_model = _disturbance(fit) in NOISE_MODELS
    doubts += settled.feedback.doubts(has_noise_model=has_noise_model)
    has_gaps = any(np.isnan(u).any() for u in uncertain_inputs(stated.data))
    if has_gaps and not isinstance(fit, SampledFit):
        message = (
            "An input moves while its samples are missing, and is taken to move in a straight "
            "line. That can bias a dead time or a short lag: fill in the input, if you know it."
        )
        doubts.append((message, DataWarning))
    if request.settles_start and fit.problem.conditions.from_rest and stated.steady_inputs.all():
        message = (
            f"{', '.join(data.input_names)} never changes, so it was taken to step from 0 at the "
            f"first sample. The result depends on that: state the level before in "
            f"{option('input_at_rest')}."
        )
        doubts.append((message, IdentifiabilityWarning))
    if request.disturbance is None and not request.is_open and _drifts(settled):
        message = (
            f"{', '.join(data.output_names)} seems to drift, which biases the parameters. Pass "
            f"{spell('disturbance', 'drift')} to keep the drift out of the model."
        )
        doubts.append((message, DataWarning))
    if not fit.solution.converged:
        message = f"The fit did not converge ({fit.solution.message}). Fix or bound a parameter."
        doubts.append((message, ConvergenceWarning))
    return doubts


def _drifts(settled: Settled) -> bool:
    """Whether a ramp clearly helps a fit that has none. In a step test it must show early."""
    stated, fit = settled.stated, SimulationFit(settled.fit.solution, settled.fit.evaluation)
    if fit.is_exact or (
        not _hypotheses.shows_drift(stated) if stated.is_step_test else fit.leaves_noise
    ):
        return False
    with suppress(LinAlgError):
        conditions = fit.problem.conditions._replace(drift=1)
        other = fit.refitted(replace(fit.problem, conditions=conditions))
        records = other.evaluation.fits
        drift = np.max([np.ptp(record.baseline, axis=0) for record in records], axis=0)
        size = np.max([np.ptp(record.outputs, axis=0) for record in records], axis=0)
        is_clear = other.evidence_against(fit) > chi_square(len(size) * len(records))
        return bool(is_clear and (drift > _NOTABLE_DRIFT * size).any())
    return False


def issued(result: Model, doubts: Sequence[Doubt]) -> Model:
    """Issue the warnings, and return the result that lists them."""
    distinct = dict(doubts)
    for message, category in distinct.items():
        warn(message, category)
    return replace(result, warnings=tuple(distinct))
