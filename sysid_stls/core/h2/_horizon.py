"""The block-Hankel cost of a model's impulse response up to a horizon, over stable models.

The best fit to a short response can be unstable. A slight penalty on the reduced model's whole
energy, which on a `NormalPair` is ‖C‖², is a barrier that keeps the minimum among stable ones.
Responses are taken at nodes whose plain sum of squares is the energy.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from sysid_stls._checks import Array
from sysid_stls.core.h2._pair import NormalPair
from sysid_stls.linalg._gramians import to_discrete
from sysid_stls.linalg._qr import EPS
from sysid_stls.optimize._objective import LocalModel

# Gauss's rule on a panel of this many radians of the fastest live mode is good to ten digits.
_NODES = 16
_PANEL_RADIANS = 6.0
_FEWEST_PANELS = 4
_TAYLOR_TERMS = 12
_COMPLEX_STEP = 1e-30
_CHUNK_ENTRIES = 1 << 20


def lifetimes(poles: Array) -> Array:
    """Return when each stable continuous mode has died out; repeated poles last longer."""
    repeats = (np.abs(poles[:, None] - poles) < -0.5 * poles.real[:, None]).sum(axis=1)
    return (35 + 2 * repeats) / -poles.real


class Nodes(ABC):
    """Times or frequencies at which responses are compared."""

    @abstractmethod
    def resolution(self, poles: Array) -> Array:
        """Return the change in each continuous pole that the nodes just show."""

    @abstractmethod
    def responses(self, A: Array, B: Array, C: Array) -> Array:
        """Return the response as outputs × (nodes · inputs)."""

    def slopes(self, A: Array, B: Array, C: Array, dA: Array, dB: Array) -> Array:
        """Return the derivatives of `responses` along stacked changes of A and B."""
        # An imaginary step gives derivatives with no cancellation (Squire and Trapp, 1998).
        step = 1j * _COMPLEX_STEP
        return self.responses(A + step * dA, B + step * dB, C).imag / _COMPLEX_STEP


@dataclass(frozen=True)
class Samples(Nodes):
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
class Panels(Nodes):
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


@dataclass(frozen=True)
class HorizonCost:
    """‖target - response‖² + ‖barrier · C‖² at the nodes of `grid`, for the best C."""

    grid: Nodes
    target: Array
    barrier: float

    def evaluate(self, point: NormalPair) -> "HorizonEvaluation":
        identity = np.eye(len(point.poles))
        responses = self.grid.responses(point.A, point.B, identity)
        basis, triangle = np.linalg.qr(np.hstack([responses, self.barrier * identity]).T)
        target = np.pad(self.target, ((0, 0), (0, point.order)))
        shares = target @ basis
        C = scipy.linalg.solve_triangular(triangle, shares.T, check_finite=False).T
        if not np.isfinite(C).all():
            raise scipy.linalg.LinAlgError("the cost overflows")
        return HorizonEvaluation(self, point, C, basis, shares @ basis.T - target)


@dataclass(frozen=True)
class HorizonEvaluation:
    """The cost at one pair."""

    objective: HorizonCost
    point: NormalPair
    C: Array
    basis: Array
    residual: Array

    @property
    def cost(self) -> float:
        return float(np.vdot(self.residual, self.residual))

    @property
    def error(self) -> float:
        rounding = (
            10 * EPS * (len(self.basis) / self.point.B.shape[1]) ** 0.5 * np.linalg.norm(self.C)
        )
        return float(rounding * (rounding + self.cost**0.5))

    def linearise(self, *, exact: bool) -> LocalModel:
        pair, grid = self.point, self.objective.grid
        # The response moves only within the range of C.
        outputs, C = np.linalg.qr(self.C)
        changes, turns = _coordinates(pair, grid)
        rows = np.zeros((len(changes) + 1, len(C), len(self.basis)))
        chunk = max(1, _CHUNK_ENTRIES // (pair.order * len(self.basis)))
        for start in range(0, len(changes), chunk):
            Z, S = (part[start : start + chunk] for part in (changes, turns))
            slopes = grid.slopes(pair.A, pair.B, C, S - Z @ pair.B.T, Z)
            rows[start : start + len(Z), :, : -pair.order] = slopes
        rows -= rows @ self.basis @ self.basis.T
        rows[-1] = outputs.T @ self.residual

        def move(step: Array) -> NormalPair:
            turned = NormalPair(pair.A + np.tensordot(step, turns, 1), pair.B)
            return turned.moved(np.tensordot(step, changes, 1))

        return LocalModel.from_rows([rows.reshape(len(rows), -1).T], move)


def _coordinates(pair: NormalPair, grid: Nodes) -> tuple[Array, Array]:
    """Return what each coordinate adds to B, and the skew matrix that it adds to A.

    The first kind spans every change, but retunes a mode by no more than its damping in one step.
    The second is there for modes that outlast the horizon.
    """
    rates = grid.resolution(pair.poles)
    lasting = -pair.poles.real < rates
    first, second = np.nonzero(np.triu(np.outer(lasting, lasting), 1))
    count = pair.B.size + len(first)
    changes = np.eye(count, pair.B.size).reshape(-1, *pair.B.shape) * pair.step_scales[:, None]
    turns = np.zeros((count, *pair.A.shape))
    turns[np.arange(pair.B.size, count), first, second] = np.sqrt(rates[first] * rates[second])
    return changes, turns - turns.mT
