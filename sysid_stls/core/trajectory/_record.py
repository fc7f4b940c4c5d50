"""The data of the state-space cost."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core._seams import Tangent
from sysid_stls.lti._state_space import StateSpace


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
    output_variances: Array | None = None  # samples × outputs: the inverse weights, if not all 1
    trend: Array | None = None  # samples × terms, of which each output holds an unknown mix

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
        noise = self.output_variances
        is_steady = (variances == self.input_variances.min(axis=0)).all()
        return replace(
            self,
            signals=self.signals[start:stop],
            input_variances=variances[:1] if is_steady else variances,
            present=None if present is None or present.all() else present,
            output_variances=None if noise is None else noise[start:stop],
            trend=None if self.trend is None else self.trend[start:stop],
        )

    def centring(self, input_offset: Array) -> Array:
        """Return the matrix that takes inputs and levels to u - input_offset."""
        inputs = len(input_offset)
        matrix = np.eye(inputs, self.drivers)
        matrix[np.arange(inputs), inputs + self.level_of_input] = -input_offset
        return matrix

    def driver_matrices(self, model: StateSpace) -> tuple[Array, Array]:
        """Return B and D with a column for each input and level, which hold the offsets."""
        centring = self.centring(model.input_offset)
        through = model.D @ centring
        through[:, len(centring)] += model.output_offset
        return model.B @ centring, through

    def driver_changes(self, tangent: Tangent, model: StateSpace) -> Array:
        """Return each coordinate's [dA dB; dC dD] over all drivers, at a model of the tangent.

        The model and the changes are in the tangent's first basis.
        """
        n, m = model.B.shape
        drivers = tangent.matrices[:, :, n:] @ self.centring(model.input_offset)
        changes = np.concatenate([tangent.matrices[:, :, :n] @ tangent.to_basis, drivers], axis=2)
        changes[:, :n] = tangent.basis @ changes[:, :n]
        if tangent.offsets.any():
            levels = np.eye(changes.shape[2])[n + m + self.level_of_input]
            changes -= (np.vstack([model.B, model.D]) * tangent.offsets[:, None, :m]) @ levels
            changes[:, n:, n + m] += tangent.offsets[:, m:]
        return changes
