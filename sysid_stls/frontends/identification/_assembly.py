"""Turning a fit into the caller's result."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sysid_stls._errors import warn
from sysid_stls.core.trajectory._fitting import TrajectoryFit
from sysid_stls.frontends.identification._diagnostics import Doubt
from sysid_stls.frontends.identification._order_evidence import OrderEvidence
from sysid_stls.frontends.identification._result import IdentificationResult
from sysid_stls.frontends.model._artefacts import Artefacts
from sysid_stls.frontends.model._correction import correct, percent_fit, simulated
from sysid_stls.lti._experiments import Experiments
from sysid_stls.lti._state_space import StateSpace

# An equilibrium this many standard deviations from the data, as an integrator's, is of no use.
_FARTHEST_EQUILIBRIUM = 10.0


def assemble(
    fit: TrajectoryFit,
    evidence: OrderEvidence | None = None,
    data: Experiments | None = None,
    left_out: Artefacts | None = None,
) -> IdentificationResult:
    """Return the result, as yet without warnings. `data` still hold what was `left_out`."""
    problem, solution = fit.problem, fit.solution
    correction = correct(problem, fit.evaluation)
    model, states = problem.scaling.to_user(fit.model), correction.initial_states
    if problem.structure.offset and not problem.structure.from_rest:
        model, states = _about_mean_input(fit, model, states)
    return IdentificationResult(
        A=model.A.copy(),
        B=model.B.copy(),
        C=model.C.copy(),
        D=model.D.copy(),
        delay=problem.delay.copy(),
        input_offset=model.input_offset,
        output_offset=model.output_offset,
        initial_states=states,
        fit=percent_fit(problem.data.y, simulated(problem, correction)),
        cost=correction.cost,
        converged=solution.converged,
        message=solution.message,
        iterations=solution.iterations,
        warnings=(),
        order_evidence=evidence,
        _data=data or problem.data,
        _assumptions=problem.assumptions,
        _u_hat=correction.u_hat,
        _y_hat=correction.y_hat,
        disturbance="drift" if problem.drift else "white",
        _artefacts=replace(left_out or Artefacts(), baselines=correction.baselines),
    )


def issued(result: IdentificationResult, doubts: Sequence[Doubt]) -> IdentificationResult:
    """Issue the warnings, and return the result that lists them."""
    for message, category in doubts:
        warn(message, category)
    listed = replace(result, warnings=tuple(message for message, _ in doubts))
    vars(listed)["_estimate"] = result._estimate  # with any error bars that the doubts needed
    return listed


def _about_mean_input(
    fit: TrajectoryFit, model: StateSpace, states: tuple[np.ndarray, ...]
) -> tuple[StateSpace, tuple[np.ndarray, ...]]:
    """Any equilibrium serves as the offsets, so take the one at the mean input if it is near."""
    scaling = fit.problem.scaling
    gain, to_state = model.transfer(1.0)
    shift = scaling.u_centre - model.input_offset
    if not np.abs(gain @ shift / scaling.y_scale).max() < _FARTHEST_EQUILIBRIUM:
        return model, states
    state_shift = np.r_[to_state @ shift, np.repeat(shift, fit.problem.delay)]
    output_offset = model.output_offset + gain @ shift
    moved = replace(model, input_offset=scaling.u_centre.copy(), output_offset=output_offset)
    return moved, tuple(state - state_shift for state in states)
