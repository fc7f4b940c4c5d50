"""What both ways of reducing a model do before and after their own work."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import scipy.linalg

from sysid_stls._checks import Array, as_array, as_integer, as_positive
from sysid_stls._errors import AccuracyWarning, DataWarning, InputError, option, spell, warn
from sysid_stls.frontends.reduction._full_model import FullModel
from sysid_stls.frontends.reduction._gain_errors import GainCheck, GainErrors
from sysid_stls.frontends.reduction._reducer import Reducer
from sysid_stls.linalg._qr import EPS
from sysid_stls.lti._balancing import Balancing, continuous_equivalent
from sysid_stls.lti._parts import EVERYWHERE, Band
from sysid_stls.lti._split import split_stable
from sysid_stls.lti._state_space import StateSpace

Found = TypeVar("Found")

_HARMLESS = 1e-8
_NOTICEABLE = 0.1  # of the reported error
# Any fine mesh's rounding shows at a sharp resonance. Below this and the error, it harms nobody.
_MESH_NOISE = 1e-3
# A gain or peak error surprises if it is so many times the H2 error, and matters from 5 %.
_FAR_ABOVE, _MATTERS = 10, 0.05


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


def as_band(band: Any, model: StateSpace) -> Band:
    """Return a band in cycles as radians, for a model with this sampling period."""
    if band is None:
        return EVERYWHERE
    edges = as_array("band", band, allow_inf=True)
    if edges.shape != (2,) or not 0 <= edges[0] < edges[1]:
        raise InputError(
            f"{option('band')} is {band!r}; pass a low and a high frequency, from 0 up, in cycles "
            "per unit of time."
        )
    nyquist = 0.5 / (model.dt or 1) if model.is_discrete else np.inf
    if edges[0] >= nyquist or nyquist * (1 + 1e-9) < edges[1] < np.inf:
        raise InputError(
            f"{option('band')} goes beyond the Nyquist frequency, {nyquist:g}; give it in cycles "
            "per unit of time, not radians."
        )
    return 2 * np.pi * float(edges[0]), 2 * np.pi * float(edges[1])


def settled(
    full: FullModel,
    orders: list[int],
    reduce: Callable[["ReductionProblem"], tuple[Found, float]],
) -> tuple["ReductionProblem", Found]:
    """Reduce, and again while a projection is not far more accurate than the error returned."""
    problem = ReductionProblem(full)
    # Balanced truncation foretells that error at little cost.
    while full.is_projected and orders:
        size = max(max(orders) - problem.unstable_order, 0)
        if not full.refine(problem.balancing.h2_error(problem.balancing.truncated(size))):
            break
        problem = ReductionProblem(full)
    found, error = reduce(problem)
    while full.refine(error):
        found, error = reduce(problem := ReductionProblem(full))
    return problem, found


class ReductionProblem:
    """A model, split, with its stable part weighted, brought to a gain near 1, and balanced."""

    def __init__(self, full: FullModel) -> None:
        self.full, self._parts = full, full.parts
        self._stable, self._kept = full.parts.stable, full.parts.kept
        inputs, outputs = full.weights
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

    @cached_property
    def gains(self) -> GainCheck:
        return GainCheck(self._parts.scaled(*self.full.weights), self.full.band)

    def reducer(self, horizon: float | None, max_iter: int, *, match_gain: bool) -> Reducer:
        return Reducer(
            self.balancing, horizon, max_iter, band=self.full.band, match_gain=match_gain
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
                + " If the model is discrete, give its dt." * self._looks_discrete()
                + " A structure needs damping to be reduced." * self._looks_undamped()
            )
        return min(order - self.unstable_order, self.balancing.minimal_order)

    def _looks_discrete(self) -> bool:
        return self._stable.plus(self._kept).looks_discrete()

    def _looks_undamped(self) -> bool:
        kept = self._parts.rates[self._stable.order :]
        return bool(np.sum(np.abs(kept.real) < 1e-6 * np.abs(kept.imag)) > len(kept) / 2)

    def _sensitivity(self, explicit: StateSpace) -> float:
        """Return the stable part's relative H2 change when the last digits of A change."""
        A = explicit.A
        signs = np.random.default_rng(0).choice([-1.0, 1.0], A.shape)
        twin = split_stable(replace(explicit, A=A + EPS * signs * A))[0]
        if twin.order != self._stable.order:
            return np.inf
        continuous = self.balancing.continuous
        return self.balancing.relative(
            continuous.distance(continuous_equivalent(self._oriented(twin))), continuous.norm
        )

    def _check_accuracy(self, error: float) -> None:
        """Warn if the model that was reduced differs noticeably from the caller's."""
        full, allowed = self.full, max(_NOTICEABLE * min(error, 1), _HARMLESS)
        gap, noise = full.check()
        floor = noise if full.explicit is None else self._sensitivity(full.explicit)
        tolerated = allowed if full.explicit is not None else max(allowed, min(error, _MESH_NOISE))
        doubt = f"so the reported relative error of {error:.2g} may be too low"
        if max(gap, full.estimate) > max(allowed, _FAR_ABOVE * max(floor, noise)):
            remedy = "Scale its states and equations alike, or give it in modal form."
            if full.is_projected:
                remedy = (
                    "It has too many resonances or channels: choose a lower order, fewer inputs "
                    f"and outputs, or H2 reduction with a {option('band')}."
                )
            warn(
                f"the {'projection' if full.is_projected else 'Schur form'} of system is off by "
                f"about {max(gap, full.estimate):.1g} of its response, {doubt}. {remedy}",
                AccuracyWarning,
            )
        elif (floor := max(gap, floor)) > tolerated:
            effect = f"its response by {floor:.1g}" if floor < np.inf else "which poles are stable"
            remedy = "Give it in modal form, or by its zeros and poles."
            if full.explicit is None:
                remedy = "If it comes from a mesh, a coarser one holds the slow modes better."
            warn(
                f"system is ill-conditioned: rounding the entries of its matrices changes "
                f"{effect}, {doubt}. {remedy}",
                AccuracyWarning,
            )

    def _check_gains(self, errors: GainErrors, error: float) -> None:
        """Warn if the H2 error gives too good an impression."""
        limit, beside = max(_FAR_ABOVE * error, _MATTERS), f"though the H2 error is {error:.2g}"
        if errors.static > limit and not self.unstable_order and not self.full.band[0]:
            warn(
                f"the static gain is off by {100 * errors.static:.3g} %, {beside}. Keep it with "
                f"{spell('match_gain', True)}, or raise the order.",
                AccuracyWarning,
            )
        elif errors.peak > limit:
            warn(
                f"the error at the frequency {errors.frequency / (2 * np.pi):.3g} is "
                f"{100 * errors.peak:.3g} % of the peak gain"
                + " above the slow poles" * (self.gains.cancellation is not None)
                + f", {beside}. If that frequency matters, raise the order.",
                AccuracyWarning,
            )

    def outcome(
        self,
        model: StateSpace,
        error: float,
        asked: int | None,
        *,
        lacks_dt: bool,
        has_horizon: bool = False,
    ) -> dict[str, Any]:
        """Return the fields of a `ReducedModel`, for this reduction of the stable part."""
        if lacks_dt and self.unstable_order and self._looks_discrete():
            warn(
                "system has no dt, so it is taken as continuous, and is then unstable; in discrete "
                "time it would be stable. Pass (A, B, C, D, dt), with dt = 0 if it is continuous.",
                DataWarning,
            )
        # D is carried as a change, so that an unchanged one comes back to the last digit.
        model = replace(model, D=model.D - self.balancing.system.D)
        model = model.transposed() if self._is_transposed else model
        model = model.scaled(1 / self._inputs, 1 / self._outputs)
        B, C = model.B / self._spread, model.C * self._spread
        stable = replace(self._stable, A=model.A, B=B, C=C, D=self._stable.D + model.D)
        errors = GainErrors(0.0, 0.0, 0.0)
        if self.balancing.minimal_order:
            errors = self.gains.errors(stable.scaled(*self.full.weights))
            self._check_accuracy(error if error < np.inf else errors.peak)
        if not has_horizon:  # which leaves out the slow part on purpose
            self._check_gains(errors, error)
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
        if (self._stable.D != self.full.static.D).any():
            notes.append("The algebraic equations pass the inputs straight on, which adds to D.")
        if self.full.is_projected:
            notes.append(
                f"Errors and singular values are estimates, from a projection on "
                f"{len(self._parts.rates)} states that is accurate to about "
                f"{max(self.full.estimate, self.full.check()[0], EPS):.1g}"
                + " within the band" * (self.full.band != EVERYWHERE)
                + "."
            )
        return {
            "gain_error": errors.static,
            "peak_error": errors.peak,
            "estimated": self.full.is_projected,
            "singular_values": self.balancing.singular_values * self.gain,
            "minimal_order": minimal,
            "unstable_order": self.unstable_order,
            "notes": tuple(notes),
            "_full_order": self.full.order,
            "_model": reduced,
            "_parts": (self._stable, stable, self._kept),
        }


def _power_of_two(matrix: Array) -> float:
    size = scipy.linalg.norm(matrix.ravel())
    return float(2.0 ** np.round(np.log2(size))) if size else 1.0
