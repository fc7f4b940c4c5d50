"""A model as a stable part and a kept one, and the scale on which its errors are judged."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.lti._pencil import DirectSolve
from sysid_stls.lti._schur import response_at, schur_poles
from sysid_stls.lti._state_space import StateSpace

Band = tuple[float, float]  # in radians per unit of time
EVERYWHERE: Band = (0.0, np.inf)

_PER_DECADE = 10
_MOST_DECADES = 40
_RESONANT = 0.3  # a peak with less damping than this falls between the points of that grid


@dataclass(frozen=True, eq=False)
class ModelParts:
    """Two models in parallel."""

    stable: StateSpace  # in real Schur form, with D
    kept: StateSpace  # the unstable, integrating and undamped states

    def scaled(self, inputs: Array | float, outputs: Array | float) -> "ModelParts":
        """Return diag(outputs) G diag(inputs)."""
        return ModelParts(self.stable.scaled(inputs, outputs), self.kept.scaled(inputs, outputs))

    @cached_property
    def stable_rates(self) -> Array:
        """The stable poles, in continuous time."""
        return self.stable.rates(schur_poles(self.stable))

    @cached_property
    def rates(self) -> Array:
        """All poles, in continuous time."""
        return np.concatenate([self.stable_rates, self.kept.rates(self.kept.poles)])

    def response(self, rates: Array) -> Array:
        """Return the whole response, with D, at complex frequencies."""
        return response_at(self.stable, rates) + response_at(self.kept, rates) + self.stable.D

    def distances(self, rates: Array) -> Array:
        """Return how far each complex frequency is from the nearest pole."""
        return np.asarray(np.abs(rates[:, None] - self.rates).min(axis=1, initial=np.inf))

    @cached_property
    def gains(self) -> tuple[Array, Array]:
        """Frequencies that resolve the stable part, and its response there, less D."""
        omega = resolving_frequencies(self.stable_rates, self.stable)
        return omega, response_at(self.stable, 1j * omega)

    def scale(self, rates: Array, response: Array, band: Band = EVERYWHERE) -> Array:
        """Return the size against which an error at each frequency counts.

        An error of a share of this, everywhere, is about that share of both the peak gain and the
        H2 norm. `response` is the model's at `rates`, less D.
        """
        omega, stable = self.gains
        inside = (band[0] <= omega) & (omega <= band[1])
        sizes, omega = sizes_of(stable[inside]), omega[inside]
        widths = np.abs(1j * omega[:, None] - self.stable_rates).min(axis=1, initial=np.inf)
        norm = (sizes * np.sqrt(widths)).max(initial=0) if self.stable.order else 0.0
        level = np.minimum(sizes.max(initial=0), norm / np.sqrt(np.abs(rates)))
        return np.maximum(np.maximum(level, sizes_of(response)), np.finfo(float).tiny ** 0.5)

    def mismatches(
        self, solves: list[DirectSolve], D: Array, band: Band = EVERYWHERE
    ) -> tuple[Array, Array]:
        """Return the relative gaps to direct solves of a model with this D, and their rounding."""
        rates = np.array([solve.rate for solve in solves], complex)
        exact = np.array([solve.response for solve in solves]).reshape(-1, *D.shape)
        shifted = replace(self, stable=replace(self.stable, D=self.stable.D - D))
        scale = self.scale(rates, exact, band)
        noise = np.array([solve.noise for solve in solves])
        return sizes_of(shifted.response(rates) - exact) / scale, noise / scale


def sizes_of(responses: Array) -> Array:
    """Return the Frobenius norm at each frequency, without overflow."""
    return np.asarray(np.hypot.reduce(np.hypot.reduce(np.abs(responses), axis=2), axis=1))


def resolving_frequencies(rates: Array, model: StateSpace, per_decade: int = _PER_DECADE) -> Array:
    """Return a logarithmic grid over these poles of the model, with the resonances added."""
    speeds = np.abs(rates[rates != 0])
    low, high = (speeds.min() / 10, speeds.max() * 10) if len(speeds) else (0.01, 100)
    if model.is_discrete:
        high = 0.9999 * np.pi / (model.dt or 1)
        low = min(low, high / 100)
    is_peak = (rates.real < 0) & (_RESONANT * rates.imag > -rates.real) & (rates.imag < high)
    count = int(per_decade * min(np.log10(high / low), _MOST_DECADES)) + 1
    return np.union1d(np.geomspace(low, high, count), rates.imag[is_peak])
