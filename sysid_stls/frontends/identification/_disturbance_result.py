"""The arguments of `identify` that ask for a disturbance model, and the result that has one."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import (
    ConvergenceWarning,
    IdentifiabilityWarning,
    InputError,
    StabilityWarning,
    option,
    spell,
)
from sysid_stls.core.prediction._arma import ArmaChoice
from sysid_stls.core.prediction._fitting import NOISE_FREE, PredictionFit, variance
from sysid_stls.core.prediction._noise import Arma, ArmaOrders
from sysid_stls.core.trajectory._fitting import TrajectoryFit
from sysid_stls.core.trajectory._problem import TrajectoryProblem
from sysid_stls.frontends.identification import _delay
from sysid_stls.frontends.identification._assembly import assemble, issued
from sysid_stls.frontends.identification._choices import describe
from sysid_stls.frontends.identification._diagnostics import Doubt, doubts_about_data
from sysid_stls.frontends.identification._disturbance import DisturbanceFinding
from sysid_stls.frontends.identification._estimation import Estimation
from sysid_stls.frontends.identification._feedback import Feedback
from sysid_stls.frontends.identification._order_evidence import OrderEvidence
from sysid_stls.frontends.identification._result import IdentificationResult
from sysid_stls.frontends.identification._selection import Unsaid
from sysid_stls.frontends.model._gain import with_gain_doubts
from sysid_stls.frontends.model._noise import NoiseModel, as_arma, refuse_noisy_inputs
from sysid_stls.frontends.model._screening import doubts_about
from sysid_stls.lti._experiments import Experiments
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.stats._residuals import mean_squares, passes_as_white

NOISE_MODELS = ("box-jenkins", "innovations")


def as_disturbance(
    disturbance: str | None, nc: Any, nd: Any, random_walk: Any
) -> tuple[str | None, ArmaChoice]:
    """Check the orders of a Box-Jenkins disturbance, which by themselves ask for one."""
    given = {"nc": nc, "nd": nd, "random_walk": random_walk}
    if not (names := [name for name, value in given.items() if value is not None]):
        return disturbance, ArmaChoice()
    if disturbance not in (None, "box-jenkins"):
        raise InputError(
            f"{option(names[0])} belongs to {spell('disturbance', 'box-jenkins')}; pass that, or "
            f"drop {option(names[0])}."
        )
    return "box-jenkins", as_arma(nc, nd, random_walk)


def allows_disturbance(problem: TrajectoryProblem) -> bool:
    """Whether a disturbance model may be taken unasked."""
    scaling = problem.scaling
    return bool(problem.data.inputs and scaling.y_spread.all() and not scaling.input_noise.any())


def check_disturbance(problem: TrajectoryProblem, kind: str, arma: ArmaChoice, order: int) -> None:
    """Refuse what the data cannot determine."""
    data = problem.data
    refuse_noisy_inputs(problem.scaling.input_noise, kind)
    for name in np.array(data.output_names)[problem.scaling.y_spread == 0]:
        raise InputError(f"The output {name} is constant, so it has no disturbance; drop it.")
    if kind == "box-jenkins" and not data.inputs:
        raise InputError(
            "Without inputs there is no plant to keep apart from the disturbance; pass "
            f"{spell('disturbance', 'innovations')} for a model of the time series."
        )
    own = order if kind == "innovations" else 2 * ((arma.nc or 0) + (arma.nd or 0))
    if problem.observations <= (
        unknowns := problem.unknowns(order) + (own + data.outputs) * data.outputs
    ):
        raise InputError(
            f"Too few samples for order {order} with a disturbance model: that has {unknowns} "
            f"unknowns, and y gives {problem.observations} usable values. Lower the orders, or "
            "record for longer."
        )


def result_of(
    found: DisturbanceFinding,
    data: Experiments,
    stated: TrajectoryProblem,
    asked: Estimation,
    feedback: Feedback,
    reason: str = "",
) -> IdentificationResult:
    """Return the result, and issue its warnings. `reason` is why nobody had to ask for it."""
    problem, fit = found.problem, found.fit
    plant = _at_mean_level(found)
    solution = replace(fit.solution, point=plant)
    simulation = TrajectoryFit(problem, solution, problem.objective.evaluate(plant))
    left_out = found.artefacts if asked.robust else None
    is_excited = not feedback or feedback.unexcited != data.input_names
    result = replace(
        assemble(simulation, _evidence(found), data, left_out),
        disturbance=NOISE_MODELS[not found.is_separate],
        cost=fit.evaluation.squares * np.exp(2 * np.log(problem.scaling.y_scale).mean()),
        _noise=replace(NoiseModel.of(fit, problem.scaling), is_excited=is_excited),
    )
    unsaid = asked.unsaid if asked.order is None else Unsaid(asked.unsaid.feedthrough)
    holds_d = bool(feedback) and unsaid.feedthrough
    choices = (
        *_described(found, result, reason),
        *[f"Under feedback D is held at 0 ({spell('feedthrough', False)})."] * holds_d,
        *describe(result, stated, replace(unsaid, feedthrough=unsaid.feedthrough and not holds_d)),
    )
    result = replace(result, choices=choices)
    concerns = [
        *doubts_about(data, found.artefacts, left_out=asked.robust),
        *feedback.doubts(has_noise_model=True),
        *_doubts(found, asked, feedback),
    ]
    return issued(result, with_gain_doubts(result, concerns))


def _at_mean_level(found: DisturbanceFinding) -> StateSpace:
    """A random walk leaves the offset open, so take the one that makes the walk's mean zero."""
    model = found.fit.model
    if not (isinstance(model.noise, Arma) and any(model.noise.walks)):
        return model.plant
    if not found.problem.structure.offset:
        return model.plant
    first = replace(found.problem, unknown_levels=True).objective.evaluate(model.plant).fits[0]
    shift = first.trend_coefficients[0] * model.noise.walks
    return replace(model.plant, output_offset=model.plant.output_offset + shift)


def _evidence(found: DisturbanceFinding) -> OrderEvidence | None:
    if not found.sweep:
        return None
    bic = np.array([fit.bic for fit in found.sweep])
    return OrderEvidence(
        orders=np.array([fit.model.plant.order for fit in found.sweep]),
        estimation_fit=np.array([_prediction_fit(fit) for fit in found.sweep]),
        held_back_fit=np.full(len(bic), np.nan),
        bic=bic - bic.min(),
        is_white=np.array([_is_white(fit) for fit in found.sweep]),
        order=found.order,
        rule="its one-step prediction, whose fit is listed, has the lowest BIC",
    )


def _prediction_fit(fit: PredictionFit) -> float:
    outputs = len(fit.model.C)
    spread: Array = np.vstack([record.u[:, -outputs:] for record in fit.criterion.records]).var(0)
    return float(100 * (1 - np.sqrt(mean_squares(fit.evaluation.errors).sum() / spread.sum())))


def _is_white(fit: PredictionFit) -> bool:
    evaluation = fit.evaluation
    return bool(variance(evaluation) < NOISE_FREE or passes_as_white(evaluation.residuals).all())


def _described(found: DisturbanceFinding, result: IdentificationResult, reason: str) -> list[str]:
    noise, stating = found.fit.model.noise, spell("disturbance", result.disturbance)
    start = f"{reason}, so the" if reason else "The"
    if not isinstance(noise, Arma):
        lines = [f"{start} model has a Kalman gain for the disturbances ({stating})."]
        if not result.stable and found.fit.criterion.in_loop:
            lines.append("The plant is unstable, so judge the model by its prediction.")
        return lines
    pairs = zip(result.output_names, noise.orders, strict=True)
    forms = ", ".join(f"{_in_words(orders)} on {name}" for name, orders in pairs)
    return [f"{start} disturbance has a model of its own: {forms} ({stating})."]


def _in_words(orders: ArmaOrders) -> str:
    if not orders.nc + orders.nd:
        return "a random walk" if orders.walks else "white noise"
    return f"{'a random walk with ' * orders.walks}nc={orders.nc} and nd={orders.nd}"


def _doubts(found: DisturbanceFinding, asked: Estimation, feedback: Feedback) -> Iterator[Doubt]:
    order, plant, solution = found.order, found.fit.model.plant, found.fit.solution
    yield from doubts_about_data(found.problem, order)
    if asked.finds_delay:
        yield from _delay.edge_doubts(found.problem)
    if found.has_spare_state:
        message = f"Order {order} predicts no better than order {order - 1}. Lower the order."
        yield message, IdentifiabilityWarning
    if found.sweep and order == asked.max_order > 1:
        limit = spell("max_order", asked.max_order)
        message = f"Order {order} is the highest that {limit} allows; more may fit better."
        yield message, IdentifiabilityWarning
    if found.hides_instability:
        message = (
            "The plant seems to be unstable, which a Box-Jenkins model cannot be. Pass "
            f"{spell('disturbance', 'innovations')}."
        )
        yield message, StabilityWarning
    elif found.may_settle and not feedback.unexcited:
        message = (
            "The model integrates, but under this feedback a slow lag predicts about as well, so "
            "the static gain is unknown. Hold the set point at each level for longer."
        )
        yield message, IdentifiabilityWarning
    if plant.radius >= 1 and asked.stable is None and not feedback:
        message = (
            f"The model is unstable: it has a pole of modulus {plant.radius:.6g}. Pass "
            f"{spell('stable', True)} for a stable one."
        )
        yield message, StabilityWarning
    if not solution.converged:
        message = f"The fit did not converge: it {solution.message}. Try lower orders."
        yield message, ConvergenceWarning
