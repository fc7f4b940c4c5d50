"""The options that process models and grey boxes share with `identify`, and their problem."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sysid_stls._checks import Array, as_choice, as_flag, refuse_extreme
from sysid_stls._errors import InputError, option
from sysid_stls.core.continuous._grid import is_near_grid
from sysid_stls.core.continuous._problem import Conditions, SimulationProblem
from sysid_stls.core.prediction._arma import ArmaChoice
from sysid_stls.core.trajectory._problem import TrajectoryProblem
from sysid_stls.frontends.identification import _hypotheses
from sysid_stls.frontends.identification._arguments import state_problem
from sysid_stls.frontends.identification._disturbance_result import NOISE_MODELS, check_disturbance
from sysid_stls.frontends.physical._stamps import filled_inputs
from sysid_stls.lti._experiments import Experiments


@dataclass(frozen=True)
class FitRequest:
    """The caller's options, as given. None leaves one to the data, or to its default."""

    input_noise: Any
    output_noise: Any
    offset: Any
    initial_state: Any
    input_at_rest: Any
    disturbance: Any
    robust: Any
    is_open: bool  # the form is to be chosen, and with it drift, levels and outliers
    is_absolute: bool = False  # the equations hold in the data's units, not about a level
    is_linear: bool = False
    states: Array | None = None  # experiments × states at the start, with NaN where unknown
    arma: ArmaChoice = ArmaChoice()  # noqa: RUF009
    integrates: bool = False  # so the input that balances the plant matters

    def __post_init__(self) -> None:
        if self.disturbance is not None:
            as_choice("disturbance", self.disturbance, ["white", "drift", *NOISE_MODELS])

    @property
    def leaves_out(self) -> bool:
        """Whether outliers and clipped readings are left out of the fit."""
        return self.is_open if self.robust is None else as_flag("robust", self.robust)

    @property
    def settles_start(self) -> bool:
        return self.initial_state is None and self.input_at_rest is None

    def stated(self, data: Experiments) -> TrajectoryProblem:
        """Check the options as `identify` does, and return its problem for these data."""
        rests_anywhere = self.is_absolute and self.offset is False
        problem = state_problem(
            data,
            input_noise=self.input_noise,
            output_noise=self.output_noise,
            offset=None if rests_anywhere else self.offset,
            initial_state=self.initial_state,
            input_at_rest=self.input_at_rest,
        )
        if self.disturbance in NOISE_MODELS:
            check_disturbance(problem, self.disturbance, self.arma, 1)
        needs_grid = self.disturbance in NOISE_MODELS or problem.scaling.input_noise.any()
        if needs_grid and not is_near_grid(data):
            asked = "disturbance" if self.disturbance in NOISE_MODELS else "input_noise"
            raise InputError(
                f"This {option(asked)} needs a steady sampling period, though with jitter or lost "
                f"rows, and these stamps have none. Resample the record, or drop {option(asked)}."
            )
        return problem

    def rests(self, stated: TrajectoryProblem) -> list[Array]:
        """Return the levels at which the inputs may have rested, the likeliest first."""
        zeros = np.zeros_like(stated.first_levels)
        if self.input_at_rest is not None:
            assert stated.at_rest is not None
            return [stated.at_rest]
        if self.initial_state == "estimate":
            return []
        if self.offset is False and not (self.is_absolute and self.settles_start):
            return [zeros]
        rests = [stated.first_levels, zeros][: 1 + bool(stated.first_levels.any())]
        return rests[:: -1 if self.is_absolute and not self.settles_start else 1]

    def problem(self, stated: TrajectoryProblem) -> SimulationProblem:
        """Return the widest problem that the options allow, from rest if the start looks so."""
        data, rests, offset = (
            filled_inputs(stated.data),
            self.rests(stated),
            self.offset is not False,
        )
        before = rests[0] if rests else stated.first_levels * offset
        from_rest = bool(rests)
        if self.settles_start:
            seen = _hypotheses.levels_at_rest(stated)
            from_rest = seen is not None and np.array_equal(seen, before)
        drifts = self.disturbance == "drift" or (self.disturbance != "white" and self.is_open)
        drift = max(_hypotheses.drift_degree(stated), int(self.disturbance == "drift")) * drifts
        if self.integrates and offset and not from_rest:  # an unknown balance looks like a ramp
            drift = max(drift, 1)
        may_differ = self.offset is None and not stated.steady_inputs.any()
        are_apart = from_rest and not self.is_absolute and np.ptp(before, axis=0).any()
        own_levels = len(data.y) > 1 and (isinstance(self.offset, str) or may_differ or are_apart)
        conditions = Conditions(from_rest, drift, bool(own_levels))
        noise = stated.scaling.output_noise
        return SimulationProblem(
            data, before, noise, offset, self.is_linear, conditions, states=self.states
        )

    def for_output(self, stated: TrajectoryProblem, output: int) -> "FitRequest":
        """Return the request for one of the outputs alone."""
        if self.output_noise is None:
            return self
        return replace(self, output_noise=stated.scaling.output_noise[output])


def check_samples(data: Experiments, parameters: int) -> None:
    """Refuse records that any model with so many parameters, and a level, would fit."""
    values = sum(int(np.isfinite(y).sum()) for y in data.y)
    if values <= parameters + data.outputs + 1 or min(time[-1] for time in data.stamps) <= 0:
        raise InputError(
            f"Too few samples: the model has {parameters} parameters, and y gives {values} values. "
            "Record for longer, or fix some parameters."
        )
    for name, records in ("u", data.u), ("y", data.y):
        for record in records:
            refuse_extreme(name, record)


def as_mapping(name: str, value: Any, example: str) -> dict[Any, Any]:
    """Return an option that goes by the parameters' names, such as `fixed`."""
    if value is not None and not (isinstance(value, Mapping) or hasattr(value, "to_dict")):
        raise InputError(f"{option(name)} is {value!r}; pass a dict, such as {example}.")
    return {} if value is None else dict(value)


def as_number(owner: str, name: object, value: Any) -> float:
    """Return the finite value that the option `owner` gives to a parameter."""
    given = np.asarray(value, object if isinstance(value, list | tuple) else None)
    if given.ndim or given.dtype.kind not in "iuf" or not np.isfinite(given):
        raise InputError(f"{option(owner)} gives {name} as {value!r}; pass a finite number.")
    return float(given)


def as_interval(name: object, value: Any) -> tuple[float, float]:
    """Return a parameter's bounds, in which None stands for no bound."""
    try:
        lower, upper = (
            sign * np.inf if edge is None else float(edge)
            for sign, edge in zip((-1, 1), value, strict=True)
        )
    except (TypeError, ValueError):
        lower = upper = np.nan
    if not lower < upper or isinstance(value, str):
        raise InputError(
            f"{option('bounds')} gives {name} as {value!r}; pass (lower, upper) with lower below "
            f"upper, and None for no bound. To hold a value, use {option('fixed')}."
        )
    return lower, upper
