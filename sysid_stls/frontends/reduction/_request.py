"""What both ways of reducing a model do before and after their own work."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from sysid_stls._checks import Array, as_integer, as_positive
from sysid_stls._errors import AccuracyWarning, DataWarning, InputError, option, warn
from sysid_stls.linalg._qr import EPS
from sysid_stls.lti._balancing import Balancing, continuous_equivalent
from sysid_stls.lti._linear_system import as_system
from sysid_stls.lti._split import split_stable
from sysid_stls.lti._state_space import StateSpace

_HARMLESS = 1e-8


def order_or_tolerance(order: Any, tol: Any) -> tuple[int | None, float]:
    """Return the order, or None and the tolerance."""
    if (order is None) == (tol is None):
        problem = "neither was" if order is None else "both were"
        raise InputError(f"give either order or tol, such as tol=0.01 for 1 %; {problem} given.")
    if order is not None:
        return as_integer("order", order, minimum=1), 0.0
    if as_positive("tol", tol) >= 1:
        raise InputError(
            f"{option('tol')} is {tol!r}; it is relative, so pass a number below 1: 0.01 is 1 %."
        )
    return None, float(tol)


class ReductionProblem:
    """A model, split, with its stable part weighted, brought to a gain near 1, and balanced."""

    def __init__(self, system: Any, inputs: Array | float = 1, outputs: Array | float = 1) -> None:
        self.full = as_system(system)
        self._lacks_dt = isinstance(system, tuple | list) and len(system) < 5
        self._stable, self._kept = split_stable(self.full)
        weighted = self._stable.scaled(inputs, outputs)
        sizes = [_power_of_two(matrix) for matrix in (weighted.B, weighted.C)]
        self.gain = sizes[0] * sizes[1]
        self._inputs, self._outputs = inputs / sizes[0], outputs / sizes[1]
        self._spread = sizes[0] ** 0.5 / sizes[1] ** 0.5  # undone, so that the result is balanced
        # The searches have fewer unknowns, and fewer minima, with the fewer channels as inputs.
        self._is_transposed = weighted.B.shape[1] > len(weighted.C)
        self.balancing = Balancing(self._oriented(self._stable))

    def _oriented(self, stable: StateSpace) -> StateSpace:
        weighted = stable.scaled(self._inputs, self._outputs)
        # Reversing the states keeps the Schur form.
        return (
            weighted.transposed().part(slice(None, None, -1)) if self._is_transposed else weighted
        )

    @property
    def unstable_order(self) -> int:
        return self._kept.order

    @property
    def fewest(self) -> int:
        """The lowest order of the stable part that a tolerance may choose."""
        return min(int(not self.unstable_order), self.balancing.minimal_order)

    def stable_order(self, order: int) -> int:
        """Return the states that a model of this order has left for the stable part."""
        if order < self.unstable_order:
            raise InputError(
                f"{option('order')} is {order}, but the model has {self.unstable_order} unstable, "
                "integrating or undamped states (to rounding error), which are kept; pass at "
                f"least {self.unstable_order}."
                + " If the model is discrete, give its dt."
                * self.full.looks_discrete()
            )
        return min(order - self.unstable_order, self.balancing.minimal_order)

    def _sensitivity(self) -> float:
        """Return the stable part's relative H2 change when the last digits of A change."""
        A = self.full.A
        signs = np.random.default_rng(0).choice([-1.0, 1.0], A.shape)
        twin = split_stable(replace(self.full, A=A + EPS * signs * A))[0]
        if twin.order != self._stable.order:
            return np.inf
        continuous = self.balancing.continuous
        return self.balancing.relative(
            continuous.distance(continuous_equivalent(self._oriented(twin))), continuous.norm
        )

    def outcome(self, model: StateSpace, error: float, asked: int | None) -> dict[str, Any]:
        """Return the fields of a `ReducedModel`, for this reduction of the stable part."""
        if self._lacks_dt and self.unstable_order and self.full.looks_discrete():
            warn(
                "system has no dt, so it is taken as continuous, and is then unstable; in discrete "
                "time it would be stable. Pass (A, B, C, D, dt), with dt = 0 if it is continuous.",
                DataWarning,
            )
        if (floor := self._sensitivity()) > max(0.1 * min(error, 1), _HARMLESS):
            effect = f"its response by {floor:.1g}" if floor < np.inf else "which poles are stable"
            warn(
                f"system is ill-conditioned: rounding the entries of A changes {effect}, so the "
                f"reported relative error of {error:.2g} may be too low. Give it in modal form, "
                "or by its zeros and poles.",
                AccuracyWarning,
            )
        # D is carried as a change, so that an unchanged one comes back to the last digit.
        model = replace(model, D=model.D - self.balancing.system.D)
        model = model.transposed() if self._is_transposed else model
        model = model.scaled(1 / self._inputs, 1 / self._outputs)
        B, C = model.B / self._spread, model.C * self._spread
        stable = replace(self._stable, A=model.A, B=B, C=C, D=self.full.D + model.D)
        reduced, notes = stable.plus(self._kept), []
        minimal = self.balancing.minimal_order + self.unstable_order
        if asked is not None and asked >= minimal == reduced.order:
            notes.append(
                f"Order {asked} is not below the minimal order {minimal}, so this is the minimal "
                "model."
            )
        elif asked is not None and reduced.order < asked:
            notes.append(
                f"Rounding errors left no stable model of order {asked}, so this one has order "
                f"{reduced.order}."
            )
            warn(notes[-1], AccuracyWarning)
        if self.unstable_order:
            notes.append(
                f"Unstable, integrating or undamped states kept as they are: "
                f"{self.unstable_order}. Errors and singular values are those of the stable part."
            )
        return {
            "singular_values": self.balancing.singular_values * self.gain,
            "minimal_order": minimal,
            "unstable_order": self.unstable_order,
            "notes": tuple(notes),
            "_full": self.full,
            "_model": reduced,
            "_stable_parts": (self._stable, stable),
        }


def _power_of_two(matrix: Array) -> float:
    size = scipy.linalg.norm(matrix.ravel())
    return float(2.0 ** np.round(np.log2(size))) if size else 1.0
