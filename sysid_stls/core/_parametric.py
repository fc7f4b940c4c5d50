"""Models whose matrices are any smooth function of bounded parameters.

The tangent comes from central differences of that function. They cost nothing beside a pass over
the data, and with a step of ∛ε they keep two thirds of the digits.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core._seams import Tangent
from sysid_stls.linalg._qr import EPS
from sysid_stls.lti._state_space import StateSpace

_DIFFERENCE = EPS ** (1 / 3)


@dataclass(frozen=True, eq=False)
class ParametricSystem(StateSpace):
    """A model that remembers its parameters."""

    parameters: Array = field(kw_only=True)


@dataclass(frozen=True)
class Parametric:
    """The parameterisation ``build(parameters)``, within bounds.

    A unit step changes a parameter by its `scale` or, where that is 0, by a factor of e. Such a
    parameter keeps its sign, and may be of any order of magnitude.
    """

    build: Callable[[Array], StateSpace]
    scale: Array
    lower: Array | float = -np.inf
    upper: Array | float = np.inf

    def system(self, parameters: Array) -> ParametricSystem:
        return ParametricSystem(*self.build(parameters).matrices, parameters=parameters)

    def tangent(self, system: StateSpace, offsets: Array, bases: tuple[Array, Array]) -> Tangent:
        assert isinstance(system, ParametricSystem)
        return ParameterCoordinates(self, system, offsets)


class ParameterCoordinates(Tangent):
    """A coordinate for each parameter, which a unit step changes by `units` to first order."""

    def __init__(self, family: Parametric, system: ParametricSystem, offsets: Array) -> None:
        self._family, self._parameters = family, system.parameters
        self.units = np.where(family.scale > 0, family.scale, np.abs(system.parameters))
        matrices = np.zeros((len(self.units), *_joined(system).shape))
        for index, step in enumerate(_DIFFERENCE * np.eye(len(self.units))):
            ahead, behind = self._moved(step), self._moved(-step)  # one-sided at a bound
            if length := ahead[index] - behind[index]:
                change = _joined(family.build(ahead)) - _joined(family.build(behind))
                matrices[index] = change * self.units[index] / length
        super().__init__(system, matrices, offsets, (np.eye(system.order),) * 2)

    def _moved(self, step: Array) -> Array:
        family, old = self._family, self._parameters
        with np.errstate(all="ignore"):
            new = np.where(
                family.scale > 0, old + family.scale * step, old * np.exp(np.sign(old) * step)
            )
        return np.clip(new, family.lower, family.upper)

    def move(self, step: Array) -> StateSpace:
        moved = self._family.system(self._moved(step[: len(self.units)]))
        inputs, outputs = self.moved_offsets(step)
        return replace(moved, input_offset=inputs, output_offset=outputs)

    def active_bounds(self) -> Array:
        normals = np.eye(len(self.units), len(self.matrices))
        at_upper = self._parameters >= self._family.upper
        return np.vstack([normals[at_upper], -normals[self._parameters <= self._family.lower]])


def _joined(system: StateSpace) -> Array:
    return np.block([[system.A, system.B], [system.C, system.D]])
