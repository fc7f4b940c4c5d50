"""A state-space model as plain arrays."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._frozen import FrozenResult
from sysid_stls.lti._control import state_space


@dataclass(frozen=True, eq=False, repr=False)
class LinearSystem(FrozenResult):
    """A model as plain arrays, which unlike python-control's can be pickled.

    `dt` is 0 in continuous time, and None in discrete time with an unknown period.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float | None
    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()

    @property
    def order(self) -> int:
        return len(self.A)

    @property
    def is_discrete(self) -> bool:
        return self.dt != 0

    def looks_discrete(self) -> bool:
        """Whether this is an unstable continuous model that would be stable in discrete time."""
        if self.is_discrete or not self.order:
            return False
        poles = np.linalg.eigvals(self.A)
        return bool(poles.real.max() > 1e-3 and np.abs(poles).max() < 1 + 1e-8)

    @property
    def system(self) -> Any:
        """The model as a labelled python-control ``StateSpace``."""
        return state_space(self.A, self.B, self.C, self.D, self.dt, self.inputs, self.outputs)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON that `load` reads back exactly."""
        from sysid_stls.io._model_file import save

        save(self, path)

    def __str__(self) -> str:
        return f"State-space model of order {self.order}, {self.layout}"

    @property
    def layout(self) -> str:
        """The channels and the kind of time, in words."""
        time = "discrete" if self.is_discrete else "continuous"
        period = f" with dt = {self.dt:g}" if self.dt else ""
        return f"{len(self.D)} × {len(self.D.T)} (outputs × inputs), {time} time{period}"

    def projected(self, left: Array, right: Array) -> "LinearSystem":
        """Return the model for the state ``left @ x``, where ``left @ right`` is the identity."""
        return replace(self, A=left @ self.A @ right, B=left @ self.B, C=self.C @ right)

    def part(self, states: slice | Array) -> "LinearSystem":
        """Return the model with only these states, in this order."""
        return replace(self, A=self.A[states][:, states], B=self.B[states], C=self.C[:, states])

    def transposed(self) -> "LinearSystem":
        return LinearSystem(
            self.A.T, self.C.T, self.B.T, self.D.T, self.dt, self.outputs, self.inputs
        )

    def scaled(self, inputs: Array | float, outputs: Array | float) -> "LinearSystem":
        """Return diag(outputs) G diag(inputs)."""
        rows = np.reshape(outputs, (-1, 1))
        return replace(self, B=self.B * inputs, C=rows * self.C, D=rows * self.D * inputs)

    def plus(self, other: "LinearSystem") -> "LinearSystem":
        """Return the two in parallel."""
        A = np.zeros((self.order + other.order,) * 2)
        A[: self.order, : self.order], A[self.order :, self.order :] = self.A, other.A
        B, C = np.vstack([self.B, other.B]), np.hstack([self.C, other.C])
        return replace(self, A=A, B=B, C=C, D=self.D + other.D)


class ModelResult(FrozenResult):
    """A result whose product is one plain model, which a subclass holds as `_model`."""

    _model: LinearSystem

    @property
    def system(self) -> Any:
        """The model as a python-control ``StateSpace``, with its `dt` and labels."""
        return self._model.system

    @property
    def order(self) -> int:
        """The number of states, any unstable ones included."""
        return self._model.order

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model alone, as JSON. `load` returns it as a `SavedSystem`."""
        self._model.save(path)


@dataclass(frozen=True, eq=False, repr=False)
class SavedSystem(ModelResult):
    """A reduced or realised model, as `load` returns it."""

    _model: LinearSystem

    def __str__(self) -> str:
        return str(self._model)
