"""The point and the data of the state-space cost."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from sysid_stls._checks import Array


@dataclass(frozen=True)
class StateModel:
    """x[t+1] = A x + B (u - input_offset) and y = C x + D (u - input_offset) + output_offset."""

    A: Array
    B: Array
    C: Array
    D: Array
    input_offset: Array
    output_offset: Array

    @classmethod
    def centred(cls, A: Array, B: Array, C: Array, D: Array) -> "StateModel":
        """Return the model with zero offsets."""
        return cls(A, B, C, D, np.zeros(B.shape[1]), np.zeros(len(C)))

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

    def projected(self, left: Array, right: Array) -> "StateModel":
        """Return the model for the state ``left @ x``, where ``left @ right`` is the identity."""
        return replace(self, A=left @ self.A @ right, B=left @ self.B, C=self.C @ right)

    def clipped(self, radius: float, *, reflect: bool = False) -> "StateModel":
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


@dataclass(frozen=True)
class Trajectory:
    """One record, scaled so that the noise of every output has unit variance.

    `signals` is samples × (inputs, levels, outputs), with a finite guess where a sample is
    missing. Levels are exact signals that carry the offsets. The first is 1 throughout; a delayed
    input that starts from rest has one of its own, which is 0 until the input arrives.
    """

    signals: Array
    outputs: int
    level_of_input: Array
    input_variances: Array  # one row or one per sample, over inputs and levels
    present: Array | None = None  # samples × outputs; None if no output is missing

    def __len__(self) -> int:
        return len(self.signals)

    @property
    def drivers(self) -> int:
        """The number of inputs and levels."""
        return self.signals.shape[1] - self.outputs

    @property
    def u(self) -> Array:
        return self.signals[:, : len(self.level_of_input)]

    @property
    def levels(self) -> Array:
        return self.signals[:, len(self.level_of_input) : self.drivers]

    @property
    def y(self) -> Array:
        return self.signals[:, self.drivers :]

    @property
    def observations(self) -> int:
        """The number of output samples that are present."""
        return self.y.size if self.present is None else int(self.present.sum())

    @cached_property
    def energy(self) -> float:
        """The sum of squares of all signals, which sets the size of rounding errors."""
        return float(np.vdot(self.signals, self.signals))

    def window(self, start: int, stop: int) -> "Trajectory":
        """Return a stretch of the record. If it has no gaps, the steady filter serves it."""
        variances = self.input_variances
        variances = variances if len(variances) == 1 else variances[start:stop]
        present = None if self.present is None else self.present[start:stop]
        is_steady = (variances == self.input_variances.min(axis=0)).all()
        return replace(
            self,
            signals=self.signals[start:stop],
            input_variances=variances[:1] if is_steady else variances,
            present=None if present is None or present.all() else present,
        )

    def centring(self, input_offset: Array) -> Array:
        """Return the matrix that takes inputs and levels to u - input_offset."""
        inputs = len(input_offset)
        matrix = np.eye(inputs, self.drivers)
        matrix[np.arange(inputs), inputs + self.level_of_input] = -input_offset
        return matrix

    def driver_matrices(self, model: StateModel) -> tuple[Array, Array]:
        """Return B and D with a column for each input and level, which hold the offsets."""
        centring = self.centring(model.input_offset)
        through = model.D @ centring
        through[:, len(centring)] += model.output_offset
        return model.B @ centring, through
