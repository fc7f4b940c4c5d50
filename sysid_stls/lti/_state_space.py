"""The one state-space type: plain arrays, which unlike python-control's can be pickled."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from sysid_stls._checks import Array
from sysid_stls.lti._control import state_space


@dataclass(frozen=True, eq=False)
class StateSpace:
    """x⁺ = A x + B (u - input_offset) and y = C x + D (u - input_offset) + output_offset.

    `dt` is 0 in continuous time, and None in discrete time with an unknown period. The offsets
    are the operating point, and 0 unless given.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float | None = None
    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    input_offset: Array = field(default_factory=lambda: np.zeros(0), kw_only=True)
    output_offset: Array = field(default_factory=lambda: np.zeros(0), kw_only=True)

    def __post_init__(self) -> None:
        for name, channels in ("input_offset", self.B.shape[1]), ("output_offset", len(self.C)):
            if not len(getattr(self, name)):
                object.__setattr__(self, name, np.zeros(channels))

    @property
    def matrices(self) -> tuple[Array, Array, Array, Array]:
        return self.A, self.B, self.C, self.D

    @property
    def order(self) -> int:
        return len(self.A)

    @cached_property
    def poles(self) -> Array:
        return np.linalg.eigvals(self.A)

    @property
    def radius(self) -> float:
        """The largest modulus of a pole."""
        return float(np.abs(self.poles).max())

    def transfer(self, z: complex) -> tuple[Array, Array]:
        """Return the transfer matrices at z, from the inputs to the outputs and to the states."""
        to_state = self.resolvent(z) @ self.B
        return self.C @ to_state + self.D, to_state

    def resolvent(self, z: complex) -> Array:
        """Return (zI - A)⁻¹, which is huge but finite at a pole."""
        try:
            return np.linalg.inv(z * np.eye(self.order) - self.A)
        except scipy.linalg.LinAlgError:
            return self.resolvent(z + 1e-15)

    def projected(self, left: Array, right: Array) -> "StateSpace":
        """Return the model for the state ``left @ x``, where ``left @ right`` is the identity."""
        return replace(self, A=left @ self.A @ right, B=left @ self.B, C=self.C @ right)

    def clipped(self, radius: float, *, reflect: bool = False) -> "StateSpace":
        """Move every pole beyond `radius` straight in: onto that circle, or to its mirror image."""
        if self.radius <= radius:
            return self
        triangle, basis = scipy.linalg.schur(self.A)
        start = 0
        while start < self.order:
            size = 2 if start + 1 < self.order and triangle[start + 1, start] else 1
            block = triangle[start : start + size, start : start + size]
            shrink = radius / max(radius, abs(np.linalg.det(block)) ** (1 / size))
            block *= shrink**2 if reflect else shrink
            start += size
        return replace(self, A=basis @ triangle @ basis.T)

    @property
    def is_discrete(self) -> bool:
        return self.dt != 0

    def points(self, rates: Any) -> Any:
        """Return the s or z of complex frequencies in radians per unit of time."""
        return np.exp(rates * (self.dt or 1)) if self.is_discrete else rates

    def rates(self, points: Array) -> Array:
        """Undo `points`. A z of 0 becomes a decay to rounding error within one sample."""
        if not self.is_discrete:
            return points + 0j
        return np.log(np.where(np.abs(points) > 1e-16, points, 1e-16) + 0j) / (self.dt or 1)

    def looks_discrete(self) -> bool:
        """Whether this is an unstable continuous model that would be stable in discrete time."""
        if self.is_discrete or not self.order:
            return False
        return bool(self.poles.real.max() > 1e-3 and self.radius < 1 + 1e-8)

    @property
    def system(self) -> Any:
        """The model as a labelled python-control ``StateSpace``."""
        return state_space(self.A, self.B, self.C, self.D, self.dt, self.inputs, self.outputs)

    def __str__(self) -> str:
        return f"State-space model of order {self.order}, {self.layout}"

    @property
    def layout(self) -> str:
        """The channels and the kind of time, in words."""
        time = "discrete" if self.is_discrete else "continuous"
        period = f" with dt = {self.dt:g}" if self.dt else ""
        return f"{len(self.D)} × {len(self.D.T)} (outputs × inputs), {time} time{period}"

    def channel_names(self, row: int, column: int) -> tuple[str, str]:
        """Return the names of the input and the output of one entry of the transfer matrix."""
        source = self.inputs[column] if self.inputs else f"u[{column}]"
        return source, self.outputs[row] if self.outputs else f"y[{row}]"

    def part(self, states: slice | Array) -> "StateSpace":
        """Return the model with only these states, in this order."""
        return replace(self, A=self.A[states][:, states], B=self.B[states], C=self.C[:, states])

    def transposed(self) -> "StateSpace":
        return StateSpace(
            self.A.T, self.C.T, self.B.T, self.D.T, self.dt, self.outputs, self.inputs
        )

    def scaled(self, inputs: Array | float, outputs: Array | float) -> "StateSpace":
        """Return diag(outputs) G diag(inputs)."""
        rows = np.reshape(outputs, (-1, 1))
        return replace(self, B=self.B * inputs, C=rows * self.C, D=rows * self.D * inputs)

    def plus(self, other: "StateSpace") -> "StateSpace":
        """Return the two in parallel."""
        A = np.zeros((self.order + other.order,) * 2)
        A[: self.order, : self.order], A[self.order :, self.order :] = self.A, other.A
        B, C = np.vstack([self.B, other.B]), np.hstack([self.C, other.C])
        return replace(self, A=A, B=B, C=C, D=self.D + other.D)


def slowest_first(poles: Array) -> Array:
    """Sort discrete poles by modulus, with the upper one of a pair first."""
    return poles[np.lexsort((-poles.imag, -np.abs(poles)))].astype(complex)
