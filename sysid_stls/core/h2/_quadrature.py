"""Impulse responses up to a horizon, at nodes whose plain sum of squares is the energy."""

from dataclasses import dataclass

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.linalg._gramians import to_discrete

# Gauss's rule on a panel of this many radians of the fastest live mode is good to ten digits.
_NODES = 16
_PANEL_RADIANS = 6.0
_FEWEST_PANELS = 4
_TAYLOR_TERMS = 12


def lifetimes(poles: Array) -> Array:
    """Return when each stable continuous mode has died out; repeated poles last longer."""
    repeats = (np.abs(poles[:, None] - poles) < -0.5 * poles.real[:, None]).sum(axis=1)
    return (35 + 2 * repeats) / -poles.real


@dataclass(frozen=True)
class Samples:
    """The first Markov parameters of the discrete model that `to_discrete` gives."""

    size: int

    def resolution(self, poles: Array) -> Array:
        """Return the change in each continuous pole that the horizon just shows."""
        return np.abs(1 - poles) ** 2 / (2 * self.size)

    def responses(self, A: Array, B: Array, C: Array) -> Array:
        """Return the response as outputs × (nodes · inputs); A and B may be stacked."""
        A, B = to_discrete(A, B)
        return C @ _advance(A - np.eye(A.shape[-1]), B, self.size)


@dataclass(frozen=True)
class Panels:
    """Gauss nodes on panels that double in width as the fast modes die, which suits stiffness."""

    first_width: float
    counts: tuple[int, ...]  # of the panels of each width

    @classmethod
    def resolving(cls, poles: Array, horizon: float) -> "Panels":
        """Return panels that cover the horizon and resolve the modes of these poles."""
        speeds, lives = np.abs(poles), lifetimes(poles)
        needed = max(horizon * speeds.max() / _PANEL_RADIANS, _FEWEST_PANELS)
        total = 2 ** int(np.ceil(np.log2(needed)))
        first_width = width = horizon / total
        counts, done = [], 0
        while done < total:
            # Go on at this width while a mode that needs it lives, and stop on the coarser grid.
            until = lives[2 * width * speeds > _PANEL_RADIANS].max(initial=0)
            stop = min(max(2 * int(np.ceil(until / width / 2)), done + 2 + done % 2), total)
            stop = total if total <= _FEWEST_PANELS else stop
            counts.append(stop - done)
            width, done, total = 2 * width, stop // 2, total // 2
        return cls(first_width, tuple(counts))

    @property
    def size(self) -> int:
        return _NODES * sum(self.counts)

    def resolution(self, poles: Array) -> Array:
        """Return the change in each pole that the horizon just shows."""
        horizon = self.first_width * sum(n * 2.0**level for level, n in enumerate(self.counts))
        return np.full(len(poles), 1 / horizon)

    def responses(self, A: Array, B: Array, C: Array) -> Array:
        """Return the response as outputs × (nodes · inputs); A and B may be stacked."""
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        times = self.first_width * np.append((nodes + 1) / 2, 1)
        changes = _expm1(A[..., None, :, :] * times[:, None, None])
        parts, inputs = [], B.shape[-1]
        for level, count in enumerate(self.counts):
            states = _advance(changes[..., -1, :, :], B, count + 1)
            roots = np.sqrt(weights * self.first_width * 2.0 ** (level - 1))[:, None, None]
            values = roots * (C + C @ changes[..., :-1, :, :]) @ states[..., None, :, :-inputs]
            parts.append(values.swapaxes(-3, -2).reshape(*A.shape[:-2], len(C), -1))
            B, changes = states[..., -inputs:], _doubled(changes)
        return np.concatenate(parts, axis=-1)


def _doubled(change: Array) -> Array:
    """Square I + change. Holding only the change keeps slow modes over a short step."""
    return 2 * change + change @ change


def _expm1(X: Array) -> Array:
    halvings = max(0, int(np.frexp(np.abs(X).sum(axis=-1).max())[1]) + 2)
    change = X = X / 2.0**halvings
    for term in range(_TAYLOR_TERMS, 1, -1):
        change = X + X @ change / term
    for _ in range(halvings):
        change = _doubled(change)
    return change


def _advance(change: Array, states: Array, count: int) -> Array:
    """Return (I + change)ᵏ states for k below `count`, side by side."""
    columns = count * states.shape[-1]
    while (missing := columns - states.shape[-1]) > 0:
        head = states[..., :missing]
        states, change = np.concatenate([states, head + change @ head], axis=-1), _doubled(change)
    return states
