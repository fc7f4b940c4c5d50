"""A measured frequency response, scaled for the core, and the way back to the user's units.

The core knows continuous time alone. The bilinear map z = (1 + s) / (1 - s) carries the unit circle
to the imaginary axis, and keeps a model's order and its stability. A discrete model without
feedthrough vanishes at s = 1, so it is (1 - s) times a strictly proper function of s.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.lti._state_space import StateSpace

# Beyond this factor from the band, a pole changes the response by less than a part in a million.
_POLE_RANGE = 1e6
_NYQUIST = 1e8  # tan(π / 2), to the digits with which a frequency may be given


@dataclass(frozen=True)
class ResponseSamples:
    """The problem of minimising Σ |roots · (values · exp(j angular · delay) - G(j omega))|²."""

    omega: Array  # rising, in units of `unit`
    angular: Array  # the user's angular frequencies
    values: Array  # outputs × inputs × frequencies, and 0 where missing
    roots: Array  # of the weights; it has one output if all have the same
    unit: float
    dt: float  # 0 in continuous time
    stable: bool
    feedthrough: bool
    input_scales: Array  # the user's response is `values` times these
    delay_is_free: bool = False
    # Where it is known: 1 / the number of neighbours that share an error, shaped as `values`.
    independence: Array | float = 1.0

    @classmethod
    def of(
        cls,
        frequencies: Array,
        response: Array,
        weights: Array,
        *,
        dt: float,
        stable: bool,
        feedthrough: bool,
    ) -> "ResponseSamples":
        """Take rising frequencies in cycles, and arrays of frequencies × outputs × inputs."""
        angular = 2 * np.pi * frequencies
        omega = np.abs(np.tan(angular * dt / 2)) if dt else angular
        values, roots = response.transpose(1, 2, 0), np.sqrt(weights).transpose(1, 2, 0)
        if dt and not feedthrough:
            values, roots = values / (1 - 1j * omega), roots * np.hypot(1, omega)
        inner = omega[(omega > 0) & ((omega < _NYQUIST) | (not dt))]
        unit = float(np.sqrt(inner[0]) * np.sqrt(inner[-1])) if len(inner) else 1.0
        # A step in B should mean as much for each input, whatever its unit.
        logs = np.log(np.where(roots > 0, roots, 1)).sum(axis=(0, 2)) / (roots > 0).sum(axis=(0, 2))
        scales = np.exp2(np.round((logs[0] - logs) / np.log(2)))
        values = np.ascontiguousarray(np.where(roots > 0, values / scales[:, None], 0), complex)
        roots = _shared(roots * scales[:, None])
        return cls(omega / unit, angular, values, roots, unit, dt, stable, feedthrough, scales)

    @cached_property
    def interior(self) -> Array:
        """The distinct frequencies, without 0 and the Nyquist frequency, which is infinite here."""
        is_finite = (self.omega * self.unit < _NYQUIST) | (not self.dt)
        inner = np.unique(self.omega[(self.omega > 0) & is_finite])
        return inner if len(inner) else np.ones(1)

    @property
    def pole_range(self) -> tuple[float, float]:
        """The least and the greatest modulus of a pole."""
        return self.interior[0] / _POLE_RANGE, self.interior[-1] * _POLE_RANGE

    @property
    def inputs(self) -> int:
        return self.values.shape[1]

    @cached_property
    def observed(self) -> Array:
        return np.broadcast_to(self.roots > 0, self.values.shape)

    @cached_property
    def equations(self) -> int:
        """The number of real values that were measured."""
        return 2 * int(self.observed.sum())

    @cached_property
    def energy(self) -> float:
        """The cost of the model 0."""
        return float(np.linalg.norm(self.roots * self.values) ** 2)

    def parameters(self, order: int) -> int:
        """Return the degrees of freedom of a model."""
        outputs, inputs, _ = self.values.shape
        return order * (outputs + inputs) + self.feedthrough * outputs * inputs + self.delay_is_free

    def advanced(self, delay: float) -> Array:
        """Return the values with a dead time taken out."""
        return self.values * np.exp(1j * delay * self.angular) if delay else self.values

    @cached_property
    def entries(self) -> "ResponseSamples":
        """The same with each entry as an output, so that all share their poles and nothing else."""
        if self.inputs == 1:
            return self
        shape = -1, 1, len(self.omega)
        roots = _shared(np.broadcast_to(self.roots, self.values.shape).reshape(shape))
        independence = np.reshape(self.independence, shape) if np.ndim(self.independence) else 1.0
        return replace(
            self, values=self.values.reshape(shape), roots=roots, independence=independence
        )

    def thinned(self, most: int) -> "ResponseSamples":
        """Return about `most` of the frequencies, with half of them spread on a log scale."""
        if (count := len(self.omega)) <= 2 * most:
            return self
        even, low = np.linspace(1, count, most // 2), np.geomspace(1, count, most // 2)
        kept = np.unique(np.r_[even, low].astype(int)) - 1
        values, roots = (np.ascontiguousarray(x[..., kept]) for x in (self.values, self.roots))
        return replace(
            self,
            omega=self.omega[kept],
            angular=self.angular[kept],
            values=values,
            roots=roots,
            independence=1.0,
        )

    def user_model(self, model: StateSpace) -> StateSpace:
        """Return a model of these samples, or of their `entries`, in the user's units."""
        if model.D.shape != self.values.shape[:2]:
            model = _with_common_poles(model, *self.values.shape[:2])
        model = model.scaled(self.input_scales, 1)
        root = np.sqrt(self.unit)
        A, B, C, D = model.A * self.unit, model.B * root, model.C * root, model.D
        if not self.dt:
            return StateSpace(A, B, C, D, 0)
        inverse = np.linalg.inv(np.eye(len(A)) - A)
        A, B = 2 * inverse - np.eye(len(A)), inverse @ B
        if self.feedthrough:
            return StateSpace(A, B, 2 * C @ inverse, D + C @ B, self.dt)
        return StateSpace(A, B, 2 * C, D, self.dt)


def _with_common_poles(entries: StateSpace, outputs: int, inputs: int) -> StateSpace:
    """Realise a column of entries as a matrix, with the poles once for each input or output."""
    C, D = entries.C.reshape(outputs, inputs, -1), entries.D.reshape(outputs, inputs)
    copies = np.eye(min(outputs, inputs))
    A, B = np.kron(copies, entries.A), np.kron(copies, entries.B)
    if inputs <= outputs:
        return StateSpace(A, B, C.reshape(outputs, -1), D, 0)
    return StateSpace(A.T, C.mT.reshape(-1, inputs), B.T, D, 0)


def _shared(roots: Array) -> Array:
    return np.ascontiguousarray(roots[:1] if (roots == roots[:1]).all() else roots)
