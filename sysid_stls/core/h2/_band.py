"""The H2 error within a band of frequencies, as a sum of squares at Gauss nodes.

`HorizonCost` minimises it: a band limits the error in frequency as a horizon does in time. Its
start is balanced truncation by Gramians that are integrated over the band alone (Gawronski and
Juang, 1990), here at the same nodes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core.h2._horizon import Nodes
from sysid_stls.linalg._qr import triangular_factor
from sysid_stls.lti._schur import response_at
from sysid_stls.lti._state_space import StateSpace

# Gauss's rule on a panel no wider than its distance from every pole is good to seven digits.
_NODES = 6
_MOST_HALVINGS = 200
_NODES_AT_ONCE = 200


@dataclass(frozen=True)
class BandNodes(Nodes):
    """Frequencies in radians, and the roots of their weights in the energy."""

    omega: Array
    roots: Array

    @classmethod
    def resolving(cls, poles: Array, low: float, high: float, fewest: int) -> "BandNodes":
        """Return nodes on at least `fewest` panels, which resolve these poles' responses."""
        top = min(high, max(4 * np.abs(poles).max(), 2 * low))
        edges = np.linspace(low, top, fewest + 1)
        for _ in range(_MOST_HALVINGS):
            middles = (edges[1:] + edges[:-1]) / 2
            is_wide = np.diff(edges) > np.abs(1j * middles[:, None] - poles).min(axis=1)
            if not is_wide.any():
                break
            edges = np.union1d(edges, middles[is_wide])
        omega, weights = _gauss(edges)
        if top < high:  # beyond every pole the response is smooth in 1 / ω
            periods, shares = _gauss(np.array([1 / high, 1 / top]))
            omega, weights = np.r_[omega, 1 / periods], np.r_[weights, shares / periods**2]
        return cls(omega, np.sqrt(weights / np.pi))

    @property
    def size(self) -> int:
        return 2 * len(self.omega)

    def resolution(self, poles: Array) -> Array:
        """Return each pole's distance from the band, along the axis."""
        heights = np.abs(poles.imag)
        return np.asarray(np.abs(heights - heights.clip(self.omega.min(), self.omega.max())))

    def weighted(self, values: Array) -> Array:
        """Lay out values of … × nodes × outputs × inputs as `responses` does."""
        values = (values * self.roots[:, None, None]).swapaxes(-3, -2)
        return np.concatenate([values.real, values.imag], axis=-2).reshape(*values.shape[:-2], -1)

    def responses(self, A: Array, B: Array, C: Array) -> Array:
        return self.weighted(C @ np.linalg.solve(self._shifted(A), B[None]))

    def slopes(self, A: Array, B: Array, C: Array, dA: Array, dB: Array) -> Array:
        resolvents = np.linalg.inv(self._shifted(A))
        # At each node the changes stand side by side, which makes a few large products.
        (count, order, inputs), nodes = dB.shape, len(self.omega)
        loads = dA.swapaxes(0, 1).reshape(-1, order) @ (resolvents @ B)
        loads = loads.reshape(nodes, order, -1) + dB.swapaxes(0, 1).reshape(order, -1)
        slopes = (C @ resolvents @ loads).reshape(nodes, len(C), count, inputs)
        return self.weighted(np.moveaxis(slopes, 2, 0))

    def _shifted(self, A: Array) -> Array:
        return np.asarray(1j * self.omega[:, None, None] * np.eye(len(A)) - A)

    def balanced(self, system: StateSpace, order: int) -> StateSpace:
        """Return the first states of a continuous model, balanced in the band; maybe unstable."""
        inputs, outputs = (
            triangular_factor(self._states(side)) for side in (system, system.transposed())
        )
        left, values, right = np.linalg.svd(outputs @ inputs.T)
        scales = values[: min(order, np.count_nonzero(values))] ** -0.5
        count = len(scales)
        return system.projected(
            (left[:, :count] * scales).T @ outputs, inputs.T @ right[:count].T * scales
        )

    def _states(self, system: StateSpace) -> Iterator[Array]:
        """Yield rows whose Gram matrix is the controllability Gramian within the band."""
        states = replace(system, C=np.eye(system.order), D=0 * system.B)
        for start in range(0, len(self.omega), _NODES_AT_ONCE):
            nodes = slice(start, start + _NODES_AT_ONCE)
            part = BandNodes(self.omega[nodes], self.roots[nodes])
            yield part.weighted(response_at(states, 1j * part.omega)).T


@dataclass(frozen=True)
class WithStaticGain(Nodes):
    """Other nodes, and one at frequency 0 whose large weight holds the static gain."""

    others: Nodes
    zero: BandNodes

    def resolution(self, poles: Array) -> Array:
        return self.others.resolution(poles)

    def responses(self, A: Array, B: Array, C: Array) -> Array:
        return np.hstack([nodes.responses(A, B, C) for nodes in (self.zero, self.others)])

    def slopes(self, A: Array, B: Array, C: Array, dA: Array, dB: Array) -> Array:
        parts = [nodes.slopes(A, B, C, dA, dB) for nodes in (self.zero, self.others)]
        return np.concatenate(parts, axis=-1)


def _gauss(edges: Array) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()
