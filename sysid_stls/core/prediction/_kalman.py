"""Predictions some steps ahead with their variances, by a Kalman filter that sees no later output.

With the one-step estimate x̂ and its covariance P, the prediction k steps ahead is

    ŷ[t+k-1] = C Aᵏ⁻¹ x̂[t] + Σⱼ hⱼ u[t+k-1-j],    j < k,

for the impulse response h. Its variance is C Aᵏ⁻¹ P[t] (C Aᵏ⁻¹)ᵀ plus that of the noise which
arrives in between (Anderson and Moore, Optimal Filtering, 1979, section 5.5).
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls.core.trajectory._riccati import steady_covariance
from sysid_stls.core.trajectory._varying import fold, unfold, varying_gains
from sysid_stls.linalg._recursion import free_response
from sysid_stls.lti._state_space import StateSpace


@dataclass(frozen=True)
class KalmanPredictor:
    """A model whose outputs have white noise of unit variance, and a prior for its first state."""

    model: StateSpace
    mean: Array
    covariance: Array

    def predict(self, u: Array, variances: Array, y: Array, steps: int) -> tuple[Array, Array]:
        """Return predictions and their variances, for inputs that have these `variances`.

        NaN in `y` is a missing sample. Past its end, every output is used.
        """
        (values, spreads), ahead = self._filtered(u, variances, y, steps)
        if steps == 1:
            return values, spreads
        if (early := min(steps - 1, len(y))) > 0:  # no output is so far back
            blind = self._filtered(u[:early], variances[:early], y[:0], 1)[0]
            values[:early], spreads[:early] = blind
        if len(y) > early:
            taps = free_response(self.model.A, self.model.C, early, trim=False) @ self.model.B
            taps, rows = np.concatenate([self.model.D[None], taps]), len(y) - early
            values[early : len(y)] = ahead[0][:rows] + _convolved(taps, u[: len(y)])
            arriving = _convolved(taps**2, variances[: len(y)]).clip(0)
            spreads[early : len(y)] = ahead[1][:rows] + arriving + 1
        return values, spreads

    def _filtered(
        self, u: Array, variances: Array, y: Array, steps: int
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """Return the one-step predictions and C Aᵏ⁻¹ x̂, each with its variances.

        The second is read from further outputs, which are never measured.
        """
        model, (p, n), samples = self.model, self.model.C.shape, len(u)
        typical = np.zeros((n, n))
        with suppress(LinAlgError):
            typical = steady_covariance(model, variances.min(axis=0), samples)
        if steps > 1:
            far = model.C @ np.linalg.matrix_power(model.A, min(steps, samples) - 1)
            model = replace(model, C=np.vstack([model.C, far]), D=np.vstack([model.D, 0 * model.D]))
        measured, of_state = np.full((samples, len(model.C)), np.nan), []
        measured[: len(y), :p] = y
        present, measured = 1.0 * np.isfinite(measured), np.nan_to_num(measured)

        def note(P: Array) -> None:
            of_state.append(np.einsum("oi,oir->or", model.C, np.tensordot(model.C, P, 1)))

        gains = varying_gains(model, self.covariance, typical, variances, present, note)
        pushes = fold(np.hstack([u @ model.B.T, u @ model.D.T - measured]))
        sums = gains.forward(pushes[:, :, None], self.mean[:, None])
        values = unfold(sums[:, n:, 0], samples) + measured
        spreads = unfold(np.array(of_state), samples).clip(0) + variances @ model.D.T**2
        return (values[:, :p], spreads[:, :p] + 1), (values[:, p:], spreads[:, p:])


def _convolved(taps: Array, signals: Array) -> Array:
    """Apply taps × outputs × inputs wherever all of them reach a sample."""
    from scipy.signal import convolve  # slow to import

    total = np.zeros((len(signals) - len(taps) + 1, taps.shape[1]))
    for output, channel in np.ndindex(taps.shape[1:]):
        total[:, output] += convolve(signals[:, channel], taps[:, output, channel], "valid")
    return total
