"""Simulating an impulse response by convolution, since its state space would be huge."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core.trajectory._scaling import interpolate
from sysid_stls.frontends.model._artefacts import Artefacts
from sysid_stls.frontends.model._estimate import Replay
from sysid_stls.lti._experiments import Experiments


@dataclass(frozen=True)
class FIREstimate:
    """Taps, lags × outputs × inputs, and an offset. The state is the past inputs, newest first.

    Unless the fit took the inputs before its record as zero, they are taken as steady.
    """

    taps: Array
    offset: Array
    u_hat: Sequence[Array]
    from_rest: bool
    artefacts = Artefacts()

    @property
    def initial_states(self) -> list[Array]:
        return [self.steady_state(_bridged(u)[0] * (not self.from_rest)) for u in self.u_hat]

    @property
    def memory(self) -> int:
        return len(self.taps) - 1

    def steady_state(self, u: Array) -> Array:
        return np.tile(u, self.memory)

    def run(self, u: Array, state: Array) -> Array:
        from scipy.signal import oaconvolve  # slow to import

        inputs = np.vstack([state.reshape(-1, u.shape[1])[::-1], u])
        return oaconvolve(inputs[:, None], self.taps, "valid", axes=0).sum(axis=2) + self.offset

    def replay(self, data: Experiments, *, from_rest: bool) -> Replay:
        """Unless from rest, leave out the outputs that stem from before a record."""
        inputs = [_bridged(u) for u in data.u]
        simulated = [self.run(u, self.steady_state(u[0] * (not from_rest))) for u in inputs]
        first = 0 if from_rest else self.memory
        for record in simulated:
            record[:first] = np.nan
        residuals = [y - model for y, model in zip(data.y, simulated, strict=True)]
        return Replay(simulated, residuals, inputs, first)


def _bridged(u: Array) -> Array:
    interpolate(u := u.copy(), np.isnan(u))
    return u
