"""Models whose matrices are any smooth function of bounded parameters.

The tangent comes from central differences of that function. They cost nothing beside a pass over
the data, and with a step of ∛ε they keep two thirds of the digits.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core._seams import Tangent
from sysid_stls.linalg._qr import EPS
from sysid_stls.lti._state_space import StateSpace

_DIFFERENCE = EPS ** (1 / 3)


@dataclass(frozen=True)
class ParameterSpace:
    """Parameters within bounds, and the coordinates of a step among them.

    A unit step changes a parameter by its `scale` or, where that is 0, by a factor of e. Such a
    parameter keeps its sign, and may be of any order of magnitude.
    """

    scale: Array
    lower: Array | float = -np.inf
    upper: Array | float = np.inf

    def units(self, parameters: Array) -> Array:
        """Return what a unit step adds to each parameter, to first order."""
        return np.where(self.scale > 0, self.scale, np.abs(parameters))

    def moved(self, old: Array, step: Array) -> Array:
        with np.errstate(all="ignore"):
            new = np.where(
                self.scale > 0, old + self.scale * step, old * np.exp(np.sign(old) * step)
            )
        return np.clip(new, self.lower, self.upper)

    def neighbours(self, parameters: Array) -> Iterator[tuple[Array, Array, float]]:
        """Yield the ends of each coordinate's difference, one-sided at a bound, and its length."""
        steps, units = _DIFFERENCE * np.eye(len(parameters)), self.units(parameters)
        ahead, behind = self.moved(parameters, steps), self.moved(parameters, -steps)
        lengths = (ahead - behind).diagonal() / np.where(units > 0, units, 1)
        return zip(ahead, behind, np.where(lengths > 0, lengths, np.inf), strict=True)

    def active_bounds(self, parameters: Array, coordinates: int) -> Array:
        """Return the outward normal of each bound that the parameters touch."""
        normals = np.eye(len(parameters), coordinates)
        return np.vstack([normals[parameters >= self.upper], -normals[parameters <= self.lower]])


@dataclass(frozen=True, eq=False)
class ParametricSystem(StateSpace):
    """A model that remembers its parameters."""

    parameters: Array = field(kw_only=True)


@dataclass(frozen=True)
class Parametric:
    """The parameterisation ``build(parameters)``. The other fields are a `ParameterSpace`'s."""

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
    """A coordinate for each parameter."""

    def __init__(self, family: Parametric, system: ParametricSystem, offsets: Array) -> None:
        self._family, self._parameters = family, system.parameters
        self._space = ParameterSpace(family.scale, family.lower, family.upper)
        matrices = np.zeros((len(system.parameters), *_joined(system).shape))
        for index, (ahead, behind, length) in enumerate(self._space.neighbours(system.parameters)):
            matrices[index] = (
                _joined(family.build(ahead)) - _joined(family.build(behind))
            ) / length
        super().__init__(system, matrices, offsets, (np.eye(system.order),) * 2)

    def move(self, step: Array) -> StateSpace:
        old = self._parameters
        moved = self._family.system(self._space.moved(old, step[: len(old)]))
        inputs, outputs = self.moved_offsets(step)
        return replace(moved, input_offset=inputs, output_offset=outputs)

    def active_bounds(self) -> Array:
        return self._space.active_bounds(self._parameters, len(self.matrices))


def _joined(system: StateSpace) -> Array:
    return np.block([[system.A, system.B], [system.C, system.D]])
