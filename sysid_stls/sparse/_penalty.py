"""The quadratic model of the misfit, the penalty λ Σ w_g ‖x_g‖, and the Lasso step on the two.

`Perturbation` is the one interface between every kind of noise and the sparse solvers.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.optimize import brentq

from sysid_stls._checks import Array
from sysid_stls.linalg._qr import triangular_factor
from sysid_stls.sparse._lasso import column_norms, group_lasso, group_norms, lasso

_SMALLEST_MULTIPLIER = 1e-16


@dataclass(frozen=True)
class Quadratic:
    """The model ‖Z D V diag(√s)‖² - 2 Re ⟨pull, D⟩ of the misfit's change for a step D."""

    design: Array  # Z
    pull: Array  # minus half the gradient, exactly
    scales: Array  # s, one for each column of x
    rotation: Array | None = None  # V, unitary

    @cached_property
    def norms(self) -> Array:
        """The root of the curvature along each row of x, in its stiffest direction."""
        return column_norms(self.design) * np.sqrt(self.scales.max())

    def stiffened(self, factor: float) -> "Quadratic":
        """Return the model with its curvature multiplied, which shortens the step."""
        return replace(self, scales=factor * self.scales)


class DataCorrection(Protocol):
    """The smallest correction of the data for which one x solves the equations."""

    @property
    def misfit(self) -> float:
        """Its weighted sum of squares."""

    def quadratic(self, *, frozen: bool) -> Quadratic:
        """Return the Gauss-Newton model or, if `frozen`, the misfit with A's correction held.

        The frozen one is the Lasso step of Zhu, Leus and Giannakis (2011), (17) and (30).
        """


class Perturbation(Protocol):
    """Data, and the ways in which they may be wrong."""

    def zero(self) -> Array:
        """Return x = 0 as a matrix, in the layout and type that `correct` takes."""

    def correct(self, x: Array) -> DataCorrection:
        """Find the smallest correction, or raise ``LinAlgError`` if there is none."""


@dataclass(frozen=True)
class Penalty:
    """`labels` gives each row of x its group, from 0, and `weights` has one entry per group."""

    labels: Array
    weights: Array
    lam: float = 0.0
    bound: float | None = None  # on the sum, in place of λ, which is then 0
    nonnegative: bool = False

    def at(self, lam: float) -> "Penalty":
        """Return the same penalty with another λ, and no bound."""
        return replace(self, lam=float(lam), bound=None)

    def norms(self, x: Array) -> Array:
        return group_norms(x, self.labels)

    def size(self, x: Array) -> float:
        """Return Σ w_g ‖x_g‖."""
        return float(self.weights @ self.norms(x))

    def value(self, x: Array) -> float:
        return self.lam * self.size(x)

    def feasible(self, x: Array) -> Array:
        """Return x, clipped and shrunk as far as the constraints need."""
        x = np.maximum(x, 0) if self.nonnegative else x
        if self.bound is None or (size := self.size(x)) <= self.bound:
            return x
        return x * (self.bound / size)

    def largest_lam(self, pull: Array) -> float:
        """Return the least λ that holds every penalised group at 0 against this pull."""
        strengths = self.norms(np.maximum(pull, 0) if self.nonnegative else pull)
        penalised = self.weights > 0
        return float((2 * strengths[penalised] / self.weights[penalised]).max(initial=0))

    def multiplier(self, x: Array, pull: Array) -> float:
        """Return λ or, with a bound, the λ that best balances the pull at x."""
        if self.bound is None or self.size(x) < self.bound * (1 - 1e-9):
            return self.lam
        return max(2 * float(np.vdot(pull, x).real) / self.bound, 0.0)

    def imbalance(self, x: Array, pull: Array) -> Array:
        """Return, for each group, half the norm of the cost's smallest subgradient."""
        thresholds = self.multiplier(x, pull) * self.weights / 2
        norms = self.norms(x)
        if self.nonnegative:
            pull = np.where(x > 0, pull, np.maximum(pull, 0))
        directions = x / np.where(norms > 0, norms, 1)[self.labels, None]
        left = self.norms(pull - thresholds[self.labels, None] * directions)
        return np.where(norms > 0, left, np.maximum(left - thresholds, 0))

    def step(self, model: Quadratic, x: Array) -> Array:
        """Return the minimiser of the penalty plus the quadratic model around x."""
        design, pull, rotation = model.design, model.pull, model.rotation
        if len(design) > 2 * design.shape[1]:
            design = triangular_factor([design])
        if rotation is not None:
            x, pull = x @ rotation, pull @ rotation
        linear = pull + ((design @ x).conj().T @ design).conj().T * model.scales
        if self.bound is None:
            x = self._solve(design, model.scales, linear, x)
        else:
            x = self._solve_bounded(design, model.scales, linear, x)
        return x if rotation is None else x @ rotation.conj().T

    def _solve(self, design: Array, scales: Array, linear: Array, start: Array) -> Array:
        thresholds = self.lam * self.weights / 2
        if np.iscomplexobj(linear) or linear.size > len(thresholds):
            return group_lasso(design, scales, linear, self.labels, thresholds, start)
        linear, thresholds = linear[:, 0] / scales, thresholds[self.labels] / scales
        return lasso(design, linear, thresholds, start[:, 0], nonnegative=self.nonnegative)[:, None]

    def _solve_bounded(self, design: Array, scales: Array, linear: Array, x: Array) -> Array:
        """Find the λ at which the solution meets the bound; its size falls as λ rises."""
        largest = self.largest_lam(linear)

        def overshoot(share: float) -> float:
            nonlocal x
            x = self.at(share * largest)._solve(design, scales, linear, x)
            return self.size(x) - (self.bound or 0)

        upper = 1.01
        while upper > _SMALLEST_MULTIPLIER:
            if overshoot(upper / 8) > 0:
                overshoot(brentq(overshoot, upper / 8, upper, xtol=1e-14 * upper, disp=False))
                break
            upper /= 8
        return self.feasible(x)
