"""The errors that a control engineer checks: at steady state, and at the worst frequency.

The H2 error averages over frequency, so it hardly sees a slow mode, however large its gain.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.lti._parts import Band, ModelParts, resolving_frequencies
from sysid_stls.lti._schur import response_at, schur_form, schur_poles
from sysid_stls.lti._state_space import StateSpace

_NO_GAIN = 1e-6  # of the peak: such a static gain is zero but for rounding
_GAP = 5  # the ratio of two poles' speeds that parts slow dynamics from fast ones
_CANCELLED = 0.2  # the whole gain over the stable part's
_FAINT = 1e-8  # of the peak: dynamics 160 dB down are outside any one loop's range
_SLOW_POLES = 2  # beyond one for each kept pole
_PEAKS_REFINED, _REFINING_POINTS = 3, 7


@dataclass(frozen=True)
class GainErrors:
    """Relative errors, with the frequency of the larger one in radians."""

    static: float
    peak: float
    frequency: float


class GainCheck:
    """Compares reductions of a weighted model's stable part with it, within a band."""

    def __init__(self, parts: ModelParts, band: Band) -> None:
        self._parts, self._band, self._stable = parts, band, parts.stable
        omega, response = parts.gains
        top = np.pi / (self._stable.dt or 1) if self._stable.is_discrete else 1e3 * omega[-1]
        edges = np.array([band[0], min(band[1], max(top, band[0]))])
        inside = (edges[0] < omega) & (omega < edges[1])
        self._omega = np.r_[edges[0], omega[inside], edges[1]]
        ends = response_at(self._stable, 1j * edges)
        self._response = np.concatenate([ends[:1], response[inside], ends[1:]]) + self._stable.D

    @cached_property
    def cancellation(self) -> tuple[float, Array] | None:
        """Where the fast dynamics begin and the whole gain from there, if slow poles hide them.

        In 1 / (s (s + 0.01) (s + 1)), the stable part is almost -100 / (s + 0.01), which above that
        pole only cancels the integrator. Beside it, any error in the rest seems small.
        """
        kept, speeds = self._parts.kept, np.sort(np.abs(self._parts.stable_rates))
        speeds = speeds[: (kept.order + _SLOW_POLES + 1) * bool(kept.order)]
        for start in speeds[1:][speeds[1:] > _GAP * speeds[:-1]]:
            above = self._omega >= min(start, self._omega[-1] / 2)
            above[0] &= self._omega[0] > 0
            whole = _gains(self._response[above] + response_at(kept, 1j * self._omega[above]))
            if whole[0] < _CANCELLED * _gains(self._response[above])[0]:
                return float(self._omega[above][0]), whole
        return None

    def shares(self) -> tuple[float, float]:
        """Return the fast dynamics' H2 norm and peak gain over the stable part's, at most 1."""
        if self.cancellation is None:
            return 1.0, 1.0
        whole, stable = self.cancellation[1], _gains(self._response - self._stable.D)
        energy = np.trapezoid((whole / stable.max()) ** 2, self._omega[-len(whole) :])
        energy /= np.trapezoid((stable / stable.max()) ** 2, self._omega)
        return min(float(energy) ** 0.5, 1.0), min(float(whole.max() / stable.max()), 1.0)

    def errors(self, reduced: StateSpace) -> GainErrors:
        """Return the errors of a reduced stable part."""
        reduced = schur_form(reduced)[0]

        def gaps(omega: Array, full: Array | None = None) -> Array:
            if full is None:
                full = response_at(self._stable, 1j * omega) + self._stable.D
            return _gains(full - response_at(reduced, 1j * omega) - reduced.D)

        added = resolving_frequencies(reduced.rates(schur_poles(reduced)), reduced, per_decade=1)
        added = added[(self._omega[0] < added) & (added < self._omega[-1])]
        omega, errors = (
            np.r_[self._omega, added],
            np.r_[gaps(self._omega, self._response), gaps(added)],
        )
        for _ in range(3):  # each round narrows the highest peaks fourfold
            omega, first = np.unique(omega, return_index=True)
            errors = errors[first]
            padded = np.pad(errors, 1)
            heights = errors * (errors >= padded[:-2]) * (errors >= padded[2:])
            peaks = np.argsort(-heights)[:_PEAKS_REFINED]
            around = omega[np.clip([peaks - 1, peaks, peaks + 1], 0, len(omega) - 1)]
            added = np.linspace(around[:-1], around[1:], _REFINING_POINTS)[1:-1].ravel()
            omega, errors = np.r_[omega, added], np.r_[errors, gaps(added)]
        peak = max(_gains(self._response).max(), np.finfo(float).tiny ** 0.5)
        errors_over = errors / peak
        if self.cancellation is not None and self.cancellation[1].max() > _FAINT * peak:
            start, whole = self.cancellation
            errors_over = np.maximum(errors_over, errors * (omega >= start) / whole.max())
        zero = np.zeros(1)
        gain = _gains(response_at(self._stable, zero) + self._stable.D)[0]
        static = gaps(zero)[0] / (gain if gain > _NO_GAIN * peak else peak)
        return GainErrors(float(static), float(errors_over.max()), omega[np.argmax(errors_over)])


def _gains(responses: Array) -> Array:
    return np.asarray(np.linalg.norm(responses, 2, axis=(1, 2)) if len(responses) else [])
