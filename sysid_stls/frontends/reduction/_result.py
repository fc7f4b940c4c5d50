"""The result of H2-optimal reduction."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from sysid_stls._checks import Array, as_integer
from sysid_stls._entry_point import entry_point
from sysid_stls._errors import InputError
from sysid_stls.frontends.reduction._balanced_result import ReducedModel
from sysid_stls.frontends.reduction._full_model import FullModel
from sysid_stls.frontends.reduction._reducer import ReducedFit
from sysid_stls.frontends.reduction._request import ReductionProblem, as_band, settled
from sysid_stls.lti._pencil import Pencil
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.plotting._axes import Axes, one_axes, over_integers

_ORDERS_PLOTTED = 12


@dataclass(frozen=True, eq=False, repr=False)
class ReductionResult(ReducedModel):
    """A model reduced by `reduce_model`.

    Attributes
    ----------
    system : control.StateSpace
        The reduced model. Its stable states come first.
    order : int
        Its number of states.
    h2_error, balanced_h2_error : float
        The H2 norm of the error over that of the stable part, for this model and for balanced
        truncation to the same order. Both use the weights, and the horizon or the band. In
        discrete time the norm includes D; in continuous time it leaves D out.
    gain_error : float
        The error of the stable part's static gain, over that gain; over the peak gain if the
        static one is 0. With several channels a gain is the largest singular value, with weights.
    peak_error : float
        The largest error at any frequency of the band, over the stable part's peak gain there.
        Where slow poles only cancel an integrator, the errors above them count against the whole
        model's gain at those frequencies, which is far lower.
    estimated : bool
        Whether the model was projected first. The errors, `singular_values` and `minimal_order`
        are then those of the projection, whose accuracy `notes` gives.
    singular_values : ndarray, shape (stable states of the full model,)
        The Hankel singular values of the weighted model, largest first.
    minimal_order : int
        The order at which nothing but rounding errors is left out.
    unstable_order : int
        How many unstable, integrating or undamped states were kept.
    horizon, band, match_gain
        As given.
    notes : tuple of str
        What was done other than as asked.
    cost : float
        The square of `h2_error`.
    converged, message, iterations
        How the optimiser ended, from the best start.
    """

    h2_error: float
    balanced_h2_error: float
    horizon: float | None
    band: tuple[float, float] | None
    match_gain: bool
    converged: bool
    message: str
    iterations: int
    _full: StateSpace | Pencil
    _weights: tuple[Array, Array]
    _max_iter: int

    @property
    def cost(self) -> float:
        """The square of `h2_error`."""
        return self.h2_error**2

    @entry_point
    def errors_by_order(self, orders: Iterable[int]) -> tuple[Array, Array]:
        """Reduce the full model anew to each order; return `h2_error` and `balanced_h2_error`."""
        if not isinstance(orders, Iterable):
            raise InputError(f"orders is {orders!r}; pass several, such as range(1, 11).")
        asked = [as_integer("an order", n, minimum=1) for n in orders]

        def reduce(problem: ReductionProblem) -> tuple[list[ReducedFit], float]:
            reducer = problem.reducer(self.horizon, self._max_iter, match_gain=self.match_gain)
            fits = [reducer.at_order(problem.stable_order(order)) for order in asked]
            return fits, min((fit.error for fit in fits), default=1.0)

        full = FullModel(self._full, self._weights, as_band(self.band, self._model))
        fits = settled(full, asked, reduce)[1]
        return np.array([fit.error for fit in fits]), np.array([fit.balanced_error for fit in fits])

    def plot_errors(
        self, ax: "Axes | None" = None, *, orders: Iterable[int] | None = None
    ) -> "Axes":
        """Draw `errors_by_order`, by default at a dozen orders around this one; return the axes."""
        if orders is None:
            lowest = max(self.unstable_order + self.match_gain * min(self._model.D.shape), 1)
            highest = max(min(max(3 * self.order // 2, 10), self.minimal_order - 1), lowest)
            stride = -(-(highest - lowest + 1) // _ORDERS_PLOTTED)
            orders = sorted({*range(highest, lowest - 1, -stride), max(self.order, 1)})
        orders = list(orders) if isinstance(orders, Iterable) else orders
        (errors, balanced), ax = self.errors_by_order(orders), one_axes(ax)
        ax.plot(orders, balanced, "s--", color="0.5", ms=4, label="balanced truncation")
        ax.plot(orders, errors, "o-", color="C0", ms=4, label="H2 reduction")
        ax.plot(self.order, self.h2_error, "o", color="C1", ms=10, mfc="none", label="this model")
        ax.set_yscale("log" if errors.any() else "linear")
        return over_integers(ax, "order", "relative H2 error")

    def __str__(self) -> str:
        span = "" if self.horizon is None else f" up to the horizon {self.horizon:g}"
        if self.band is not None:
            span = f" at frequencies {self.band[0]:.4g} to {self.band[1]:.4g}:"
        errors = (
            f"Relative H2 error{span} {self.h2_error:.6g} "
            f"(balanced truncation {self.balanced_h2_error:.6g})"
        )
        return self._summary("H2 reduction", errors, *[self.message] * (not self.converged))
