"""The forms of a process model, and their matrices.

                     K (Tz s + 1) exp(-θ s)
    G(s) = ------------------------------------------
           s (τ₁ s + 1) (τ₂ s + 1) (τ₃ s + 1)

The zero, the integrator and any lag may be absent, and an underdamped pair τ² s² + 2 ζ τ s + 1 may
stand for the first two lags. The states form a chain, so that equal lags need no special care.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.lti._continuous import DelayedSystem
from sysid_stls.lti._state_space import StateSpace

LAGS = ("tau1", "tau2", "tau3")
ZERO = "zero_time_constant"
NAMES = ("gain", *LAGS, "damping", ZERO, "dead_time")

Values = dict[str, float]  # of one pair's parameters


class Form(NamedTuple):
    """The terms of one input-output pair. Without lags or an integrator, it has no effect."""

    lags: int
    underdamped: bool = False
    zero: bool = False
    integrator: bool = False

    @property
    def is_absent(self) -> bool:
        return not (self.lags or self.integrator)

    @property
    def acts_at_once(self) -> bool:
        """Whether a step in the input makes the output jump."""
        return self.zero and self.lags + self.integrator == 1

    @property
    def lag_names(self) -> tuple[str, ...]:
        """The real lags. An underdamped pair has `tau1` and `damping`."""
        return LAGS[2 * self.underdamped : self.lags]

    @property
    def names(self) -> tuple[str, ...]:
        pair = ("tau1", "damping") * self.underdamped
        names = ("gain", *pair, *self.lag_names, *(ZERO,) * self.zero, "dead_time")
        return () if self.is_absent else names

    @property
    def size(self) -> int:
        """The number of parameters. Oscillation counts as one, since it too must be shown."""
        return len(self.names) + self.underdamped

    def __str__(self) -> str:
        terms = ["integrator"] * self.integrator + ["underdamped pair"] * self.underdamped
        if real := len(self.lag_names):
            terms.append(("one lag", "two lags", "three lags")[real - 1])
        return ", ".join(terms + ["zero"] * self.zero) or "no effect"


ABSENT = Form(0)


def realised(form: Form, values: Mapping[str, float]) -> StateSpace:
    """Return the model without its dead time. The gain and the zero affect only C and D."""
    n = form.lags + form.integrator
    joined = np.zeros((n, n + 1))  # [A B], in which the input is column -1
    state, last = int(form.integrator), int(form.integrator) - 1
    joined[:state, -1] = 1
    if form.underdamped:
        rate = 1 / values["tau1"]
        joined[state, state + 1] = rate
        joined[state + 1, [last, state, state + 1]] = rate, -rate, -2 * values["damping"] * rate
        state, last = state + 2, state
    for name in form.lag_names:
        joined[state, last], joined[state, state] = 1 / values[name], -1 / values[name]
        state, last = state + 1, state
    readout = np.zeros((1, n + 1))
    if n:
        readout[0, last] = 1
        readout = values["gain"] * (readout + values.get(ZERO, 0) * joined[last])
    return StateSpace(joined[:, :n], joined[:, n:], readout[:, :n], readout[:, n:], 0)


@lru_cache(maxsize=64)  # the cost simulates again only those paths that are new objects
def pair_path(form: Form, values: tuple[float, ...], source: int, offset: float) -> DelayedSystem:
    """Return the path from one input, for values in the order of the form's names."""
    named = dict(zip(form.names, values, strict=True))
    system = StateSpace(*realised(form, named).matrices, 0, input_offset=np.array([offset]))
    return DelayedSystem(system, named.get("dead_time", 0.0), (source,), (0,))


@dataclass(frozen=True, eq=False)
class ProcessStructure:
    """The forms from each input to one output, which turns free parameters into paths."""

    forms: tuple[Form, ...]
    fixed: tuple[Values, ...]
    offsets: tuple[float, ...]

    @cached_property
    def free(self) -> list[tuple[int, str]]:
        """The input and the name of each free parameter."""
        pairs = enumerate(zip(self.forms, self.fixed, strict=True))
        return [(j, name) for j, (form, held) in pairs for name in form.names if name not in held]

    def values(self, point: Array) -> list[Values]:
        pairs = zip(self.forms, self.fixed, strict=True)
        values = [{name: held.get(name, 0.0) for name in form.names} for form, held in pairs]
        for (source, name), value in zip(self.free, point.tolist(), strict=True):
            values[source][name] = value
        return values

    def point(self, values: list[Values]) -> Array:
        return np.array([values[source][name] for source, name in self.free], float)

    def __call__(self, point: Array) -> list[DelayedSystem]:
        given = enumerate(zip(self.forms, self.values(point), self.offsets, strict=True))
        return [pair_path(form, tuple(own.values()), j, level) for j, (form, own, level) in given]
