"""The result of H2-optimal reduction."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from sysid_stls._checks import Array, as_integer
from sysid_stls._entry_point import entry_point
from sysid_stls._errors import InputError
from sysid_stls.frontends.reduction._balanced_result import ReducedModel
from sysid_stls.frontends.reduction._reducer import Reducer
from sysid_stls.frontends.reduction._request import ReductionProblem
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
        truncation to the same order. Both use the weights and the horizon.
    singular_values : ndarray, shape (stable states of the full model,)
        The Hankel singular values of the weighted model, largest first.
    minimal_order : int
        The order at which nothing but rounding errors is left out.
    unstable_order : int
        How many unstable, integrating or undamped states were kept.
    horizon : float or None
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
    converged: bool
    message: str
    iterations: int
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
        problem = ReductionProblem(self._full, *self._weights)
        sizes = [problem.stable_order(as_integer("an order", n, minimum=1)) for n in orders]
        fits = list(map(Reducer(problem.balancing, self.horizon, self._max_iter).at_order, sizes))
        return np.array([fit.error for fit in fits]), np.array([fit.balanced_error for fit in fits])

    def plot_errors(
        self, ax: "Axes | None" = None, *, orders: Iterable[int] | None = None
    ) -> "Axes":
        """Draw `errors_by_order`, by default at a dozen orders around this one; return the axes."""
        if orders is None:
            lowest = max(self.unstable_order, 1)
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
        errors = (
            f"Relative H2 error{span} {self.h2_error:.6g} "
            f"(balanced truncation {self.balanced_h2_error:.6g})"
        )
        return self._summary("H2 reduction", errors, *[self.message] * (not self.converged))
