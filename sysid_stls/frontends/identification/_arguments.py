"""Checking the arguments of `identify` and `n4sid`, and stating their problem."""

from dataclasses import replace
from typing import Any

import numpy as np

from sysid_stls._checks import Array, as_choice, as_flag, as_integer, as_noise_levels
from sysid_stls._errors import InputError, option, spell, worded
from sysid_stls.core.trajectory._coordinates import ModelStructure
from sysid_stls.core.trajectory._dead_time import MAX_DELAY
from sysid_stls.core.trajectory._fitting import pole_bound
from sysid_stls.core.trajectory._problem import MOST_MEMORY, TrajectoryProblem
from sysid_stls.core.trajectory._scaling import Scaling
from sysid_stls.frontends.identification import _hypotheses
from sysid_stls.frontends.identification._result import IdentificationResult
from sysid_stls.lti._experiments import Experiments
from sysid_stls.lti._linear_system import as_system
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.lti._zero_order_hold import sampled

MAX_ORDER = 60
MAX_CHANNELS = 64


def state_problem(
    data: Experiments,
    *,
    input_noise: Any = 0,
    output_noise: Any = None,
    offset: Any = None,
    feedthrough: Any = None,
    initial_state: Any = None,
    input_at_rest: Any = None,
    drifts: bool = False,
    stable: Any = False,
) -> TrajectoryProblem:
    """Return the problem, as yet without dead times."""
    _check_channels(data)
    own_levels = isinstance(offset, str) and bool(as_choice("offset", offset, ["each"]))
    offset = offset is None or own_levels or as_flag("offset", offset)
    feedthrough = feedthrough is None or as_flag("feedthrough", feedthrough)
    if initial_state is None:
        initial_state = "estimate" if input_at_rest is None else "zero"
    from_rest = as_choice("initial_state", initial_state, ["estimate", "zero"]) == "zero"
    if from_rest and not data.inputs:
        raise InputError(
            f"Without an input nothing moves from rest; drop {spell('initial_state', 'zero')}."
        )
    input_levels = as_noise_levels("input_noise", input_noise, data.inputs, allow_zero=True)
    if output_noise is not None:
        output_noise = as_noise_levels("output_noise", output_noise, data.outputs, allow_zero=False)
    elif input_levels.any():
        raise InputError(
            f"{option('input_noise')} needs {option('output_noise')} too, since the data cannot "
            "tell their ratio; pass both standard deviations."
        )
    scaling = Scaling.of(data, input_levels, output_noise, offset=offset)
    stable = None if stable is None else as_flag("stable", stable)
    structure = ModelStructure(
        feedthrough, offset, from_rest, (), pole_bound(stable, max(map(len, data.y)))
    )
    problem = TrajectoryProblem(
        data, scaling, structure, np.zeros(data.inputs, int), output_noise is None
    )
    problem = replace(problem, own_levels=own_levels and len(data.y) > 1)
    if input_at_rest is not None:
        problem = _hypotheses.from_rest(problem, _as_levels(input_at_rest, problem))
    elif from_rest and own_levels:
        problem = _hypotheses.from_rest(problem, problem.first_levels)
    elif from_rest:
        is_known = problem.steady_inputs | np.all([u[0] == 0 for u in data.u], axis=0)
        held = tuple(int(channel) for channel in np.flatnonzero(is_known))
        # Under inputs that never change, a jump at the first sample looks just like an offset.
        feedthrough &= not (offset and problem.steady_inputs.all())
        structure = replace(structure, held_inputs=held, feedthrough=feedthrough)
        problem = replace(problem, structure=structure)
    return replace(problem, drift=max(_hypotheses.drift_degree(problem), 1)) if drifts else problem


def _as_levels(given: Any, problem: TrajectoryProblem) -> Array:
    """Return the inputs at rest, experiments × inputs."""
    name, data = option("input_at_rest"), problem.data
    if not problem.structure.from_rest:
        raise InputError(
            f"{name} means a start from rest; drop {spell('initial_state', 'estimate')}."
        )
    levels, shape = np.asarray(given), (len(data.y), data.inputs)
    if data.inputs == 1 and levels.shape == shape[:1]:
        levels = levels[:, None]
    is_numbers = levels.dtype.kind in "iuf" and np.isfinite(levels).all()
    if not is_numbers or levels.shape not in ((), (1,), shape[1:], shape):
        raise InputError(
            f"{name} is {given!r}; pass one finite level, or one for each of the {data.inputs} "
            "inputs, or a row of those for each experiment."
        )
    if levels.any() and not problem.structure.offset:
        raise InputError(
            f"Without offsets the inputs rest at 0; drop {name} or {spell('offset', False)}."
        )
    return np.broadcast_to(levels, shape).astype(float)


def _check_channels(data: Experiments) -> None:
    if data.inputs + data.outputs > MAX_CHANNELS:
        raise InputError(
            f"u and y have {data.inputs + data.outputs} channels, and the limit is {MAX_CHANNELS}. "
            + worded(
                "Time runs along the first axis: transpose them, or pass fewer columns.",
                command_line="Choose fewer columns.",
            )
        )
    data.refuse_empty_channels()


def as_order(name: str, order: Any) -> int:
    """Return an order within the limit."""
    if as_integer(name, order, minimum=1) > MAX_ORDER:
        raise InputError(
            f"{option(name)} is {order}, and the limit is {MAX_ORDER}; pass a lower one."
        )
    return int(order)


def as_delay(delay: Any, data: Experiments) -> Array:
    """Return one dead time per input."""
    given = np.asarray(delay)
    is_whole = given.dtype.kind in "iuf" and np.all((given >= 0) & (given == np.round(given)))
    if not is_whole or given.shape not in ((), (1,), (data.inputs,)):
        raise InputError(
            f"{option('delay')} is {delay!r}; pass {spell('delay', 'auto')}, or a whole number of "
            f"samples, not negative, for all inputs or for each of the {data.inputs}."
        )
    limit = min(MAX_DELAY, min(map(len, data.y)) - 1)
    if np.any(given > limit):
        raise InputError(
            f"{option('delay')} is {delay!r}, and the limit for these records is {limit} samples; "
            "pass a shorter one, or decimate the data."
        )
    return np.broadcast_to(given, data.inputs).astype(int)


def check_length(problem: TrajectoryProblem, order: int) -> None:
    """Refuse records that any model of this order would fit, and models too large to fit."""
    if (needed := problem.working_memory(order)) > MOST_MEMORY:
        raise InputError(
            f"A model of order {order} with {problem.data.inputs} inputs and "
            f"{problem.data.outputs} outputs needs about {needed / 1e9:.0f} GB of memory, and the "
            f"limit is {MOST_MEMORY / 1e9:.0f} GB. Lower the order, or fit fewer outputs at a time."
        )
    if problem.observations <= problem.unknowns(order):
        raise InputError(
            f"Too few samples for order {order}: the model has {problem.unknowns(order)} "
            f"unknowns, and y gives {max(problem.observations, 0)} usable values. Lower the "
            "order, or record for longer."
        )


def as_start(init: Any, problem: TrajectoryProblem) -> StateSpace:
    """Return the caller's model, scaled, and with the likeliest offsets unless it has its own."""
    data, scaling, structure = problem.data, problem.scaling, problem.structure
    if isinstance(init, IdentificationResult):
        model, dt = init._estimate.model, init.dt
    else:
        try:
            system = as_system(init)
        except InputError as error:
            raise InputError(f"{option('init')}: {error}") from None
        A, B, dt = system.A, system.B, system.dt
        if not system.is_discrete:
            if data.dt is None:
                raise InputError(
                    f"{option('init')} is in continuous time; pass {option('dt')}, so that it can "
                    "be sampled."
                )
            (A, B), dt = sampled(A, B, data.dt), data.dt
        model = StateSpace(A, B, system.C, system.D)
    if model.D.shape != (data.outputs, data.inputs):
        raise InputError(
            f"{option('init')} has {model.D.shape[1]} inputs and {model.D.shape[0]} outputs; pass "
            f"a model with {data.inputs} and {data.outputs}, as the data have."
        )
    if dt and data.dt and not np.isclose(dt, data.dt, rtol=0.01, atol=0):
        raise InputError(
            f"{option('init')} has the period {dt:g}, but the data have {data.dt:g}; resample it."
        )
    as_order(f"the order of {option('init')}", model.order)
    model = scaling.from_user(model)
    model = replace(model, D=model.D * structure.feedthrough)
    if not structure.offset:
        model = StateSpace(model.A, model.B, model.C, model.D)
    elif structure.from_rest:
        model = replace(model, input_offset=problem.rest)
    return model if structure.max_radius is None else model.clipped(structure.max_radius)
