"""Transfer functions that are fitted in state space: from rest, or with a disturbance model."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls._errors import (
    ConvergenceWarning,
    IdentifiabilityWarning,
    InputError,
    StabilityWarning,
    spell,
    warn,
)
from sysid_stls.core._parametric import ParametricSystem
from sysid_stls.core._result import outcome
from sysid_stls.core._seams import Tangent
from sysid_stls.core.prediction._arma import ArmaChoice
from sysid_stls.core.prediction._cost import PredictionEvaluation
from sysid_stls.core.prediction._fitting import NOISE_FREE, PredictionFit, variance
from sysid_stls.core.prediction._noise import Arma, Disturbed
from sysid_stls.core.prediction._uncertainty import step_covariance
from sysid_stls.core.trajectory._uncertainty import Uncertainty
from sysid_stls.frontends._noisy_record import NoisyRecord
from sysid_stls.frontends.identification._feedback import Feedback
from sysid_stls.frontends.model._correction import correct
from sysid_stls.frontends.transfer_function._equation import Orders
from sysid_stls.frontends.transfer_function._polynomials import PolynomialSearch
from sysid_stls.frontends.transfer_function._result import TransferFunctionResult, assumptions_of
from sysid_stls.lti._experiments import Experiments
from sysid_stls.lti._stability import instability_is_evident
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.optimize._levenberg_marquardt import Solution, levenberg_marquardt
from sysid_stls.optimize._objective import Evaluation, Objective
from sysid_stls.stats._covariance import Covariance, mark_undetermined

_DIFFERENCE = 1e-7  # of a step; all that is differenced but the offset is linear in it
_LEAST_TOL = 1e-7  # steps come from JᵀJ, which halves the digits
_FLAT = 8, 1e-3  # so many steps that gain fewer noise variances than this


@dataclass(frozen=True)
class StateSpaceFitting:
    """The checked arguments of `transfer_function`, but for the orders."""

    data: NoisyRecord
    measured: Experiments
    disturbance: str
    arma: ArmaChoice
    from_rest: bool
    feedback: Feedback
    scale: bool
    tol: float
    max_iter: int

    def __call__(self, orders: Orders) -> TransferFunctionResult:
        search = self._search(orders)
        try:
            if self.disturbance == "white":
                return self._output_error(search, orders)
            return self._prediction_error(search, orders)
        except LinAlgError as error:
            raise InputError(
                f"No transfer function could be fitted ({error}). Check the signals for runaway "
                "values, or lower the orders."
            ) from None

    def _search(self, orders: Orders) -> PolynomialSearch:
        # States that the denominator needs anyway hold the dead time without losing an equation.
        held = min(orders.delay, max(orders.na - orders.nb, 0))
        noise = self.data.input_noise, self.data.output_noise
        assumed = assumptions_of(*noise, offset=orders.offset, from_rest=self.from_rest)
        problem = assumed.problem(self.measured, np.array([orders.delay - held]))
        return PolynomialSearch(problem, replace(orders, delay=held), bool(self.feedback))

    def _output_error(self, search: PolynomialSearch, orders: Orders) -> TransferFunctionResult:
        problem, coarse = search.problem.freed(family=search.plants), search.output_error()
        solution = self._converged(problem.objective, coarse)[0]
        evaluation = problem.objective.evaluate(solution.point)
        tangent = evaluation.coordinates
        noise = solution.cost / max(problem.observations - len(tangent.matrices), 1)
        if self.scale:
            covariance = Uncertainty(problem, problem.scaling.to_user(solution.point)).covariance
        else:
            unit = Covariance.classical(evaluation.unconstrained(exact=True))
            covariance = replace(unit, root=unit.root / np.sqrt(problem.scaling.cost_factor))
        is_spare = False
        if smaller := self._smaller(orders):
            with suppress(LinAlgError):
                excess = smaller.output_error().cost - solution.cost
                is_spare = excess < 2 * np.log(problem.observations) * max(noise, NOISE_FREE)
        return self._result(search, orders, solution, tangent, covariance, noise, is_spare)

    def _prediction_error(self, search: PolynomialSearch, orders: Orders) -> TransferFunctionResult:
        is_spare, is_separate = False, self.disturbance == "box-jenkins"
        coarse = search.box_jenkins(self.arma) if is_separate else search.armax(self.arma.nc)
        if is_separate:  # in the other forms, a factor that cancels may serve the disturbance
            is_spare = self._is_spare(coarse, orders)
            self._warn_if_unstable(search, coarse)
        solution, evaluation = self._converged(search.whole(coarse), coarse.solution)
        evaluation = cast(PredictionEvaluation, evaluation)
        covariance, noise = step_covariance(evaluation), variance(evaluation)
        if not self.scale and noise:
            stated = 1 / search.problem.scaling.cost_factor
            covariance = replace(covariance, root=covariance.root * np.sqrt(stated / noise))
        if self.feedback.unexcited:  # only the assumed orders single out a plant
            covariance = replace(covariance, null_space=np.eye(len(covariance.root)))
        solution, tangent = replace(solution, cost=evaluation.squares), evaluation.coordinates
        return self._result(search, orders, solution, tangent, covariance, noise, is_spare)

    def _converged(self, objective: Objective, coarse: Solution) -> tuple[Solution, Evaluation]:
        samples = len(self.data.y)
        solution, evaluation = levenberg_marquardt(
            objective,
            coarse.point,
            tol=max(self.tol, _LEAST_TOL),
            max_iter=self.max_iter,
            flat=(_FLAT[0], _FLAT[1] / samples),
        )
        converged = solution.converged or solution.cost < NOISE_FREE * samples
        if not converged:
            message = f"The fit {solution.message}. Raise max_iter, or lower the orders."
            warn(message, ConvergenceWarning)
        iterations = solution.iterations + coarse.iterations
        return replace(solution, converged=converged, iterations=iterations), evaluation

    def _smaller(self, orders: Orders) -> PolynomialSearch | None:
        lower = replace(orders, nb=orders.nb - 1, na=orders.na - 1)
        return replace(self._search(lower), thorough=False) if orders.nb and orders.na else None

    def _is_spare(self, fit: PredictionFit, orders: Orders) -> bool:
        """Whether one pole and one zero fewer give a BIC at least as low."""
        assert isinstance(fit.model.noise, Arma)
        if smaller := self._smaller(orders):
            with suppress(LinAlgError):
                return smaller.box_jenkins(ArmaChoice(*fit.model.noise.orders[0])).bic <= fit.bic
        return False

    def _warn_if_unstable(self, search: PolynomialSearch, fit: PredictionFit) -> None:
        if not (self.feedback and search.starts_unstable()):
            return
        with suppress(LinAlgError):
            other = search.armax(None)
            if other.evaluation.point.radius > 1 and instability_is_evident(fit.bic - other.bic):
                warn(
                    "The plant seems to be unstable, which a Box-Jenkins model cannot be. Pass "
                    f"{spell('disturbance', 'armax')}.",
                    StabilityWarning,
                )

    def _coefficients(self, search: PolynomialSearch, model: StateSpace) -> list[Array]:
        """Return num, den, the disturbance's two polynomials and the offset, unscaled."""
        plant = model.plant if isinstance(model, Disturbed) else model
        assert isinstance(plant, ParametricSystem)
        (num, den, c), scaling = search.polynomials(plant.parameters), search.problem.scaling
        num = np.r_[np.zeros(search.problem.delay[0]), num * scaling.y_scale / scaling.u_scale]
        d = c if self.disturbance == "white" else den
        if isinstance(model, Disturbed) and isinstance(model.noise, Arma):
            c, d = model.noise.polynomials(0)
        offset = scaling.y_centre + scaling.y_scale * plant.output_offset
        if (level := scaling.u_centre + scaling.u_scale * plant.input_offset[0]).any():
            offset = offset - level * num.sum() / (den.sum() or np.nan)
        return [num, den, c, d, offset]

    def _result(
        self,
        search: PolynomialSearch,
        orders: Orders,
        solution: Solution,
        tangent: Tangent,
        covariance: Covariance,
        noise: float,
        is_spare: bool,
    ) -> TransferFunctionResult:
        problem, measured = search.problem, self.measured
        num, den, c, d, offset = parts = self._coefficients(search, solution.point)

        def moved(step: Array) -> Array:
            return np.concatenate(self._coefficients(search, tangent.move(step)))

        steps = _DIFFERENCE * np.eye(len(tangent.matrices))
        slopes = np.column_stack([moved(step) - moved(-step) for step in steps]) / (2 * _DIFFERENCE)
        whole, size = covariance.of(np.nan_to_num(slopes)), len(num) + len(den)
        own = whole[:size, :size]
        remedy = "Lower the orders, or use a richer input."
        if orders.offset and problem.steady_inputs.all() and self.from_rest:
            remedy = "A step at the first sample cannot be told from an offset; start earlier."
        elif is_spare:  # a common factor changes every coefficient but the first
            own = mark_undetermined(
                own, slopes[:size].any(axis=1) & (np.arange(size) > orders.delay)
            )
            remedy = f"nb={orders.nb - 1} and na={orders.na - 1} fit as well."
        if np.isinf(own.diagonal()).any() and not self.feedback.unexcited:
            warn(
                "The data do not determine every coefficient, so some standard errors are "
                f"infinite. {remedy}",
                IdentifiabilityWarning,
            )
        errors = np.split(np.sqrt(whole.diagonal()), np.cumsum([len(part) for part in parts[:-1]]))
        plant = _plant(solution.point)
        correction = correct(problem, problem.objective.evaluate(plant))
        factor = float(np.sqrt(noise * problem.scaling.cost_factor))
        return TransferFunctionResult(
            num=num,
            den=den,
            delay=orders.delay,
            covariance=own,
            offset=float(offset[0]),
            offset_stderr=float(errors[4][0]),
            noise_factor=factor,
            input_noise=float(factor * self.data.input_noise[0]),
            output_noise=float(factor * self.data.output_noise[0]),
            u_hat=measured.as_given(correction.u_hat, flat=measured.flat[0]),
            y_hat=measured.as_given(correction.y_hat, flat=measured.flat[1]),
            dt=measured.dt,
            _data=measured,
            disturbance=self.disturbance,
            initial_state="zero" if self.from_rest else "estimate",
            noise_num=c,
            noise_den=d,
            noise_num_stderr=errors[2],
            noise_den_stderr=errors[3],
            _in_loop=bool(self.feedback),
            **outcome(replace(solution, cost=solution.cost * problem.scaling.cost_factor)),
        )


def _plant(model: StateSpace) -> StateSpace:
    """Drop the disturbance, and the input that carries it."""
    plant = model.plant if isinstance(model, Disturbed) else model
    return replace(plant, B=plant.B[:, :1], D=plant.D[:, :1], input_offset=plant.input_offset[:1])
