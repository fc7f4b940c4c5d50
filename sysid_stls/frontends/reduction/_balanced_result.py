"""The result of balanced truncation, and what every reduced model has."""

from dataclasses import dataclass

from sysid_stls._checks import Array
from sysid_stls.frontends.model._plain import ModelResult
from sysid_stls.frontends.reduction._plots import plot_response
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.plotting._axes import Axes, draw_singular_values

_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class ReducedModel(ModelResult):
    """A reduced model beside the full one. The subclasses document the attributes."""

    gain_error: float
    peak_error: float
    estimated: bool
    singular_values: Array
    minimal_order: int
    unstable_order: int
    notes: tuple[str, ...]
    _full_order: int
    _model: StateSpace
    _parts: tuple[StateSpace, StateSpace, StateSpace]  # stable and full, stable and reduced, kept

    _title = "Reduced model"
    _reported_plots = (
        ("plot", "The full model, the reduced one and the error."),
        ("plot_singular_values", "The Hankel singular values."),
    )

    def plot(
        self, ax: "Axes | None" = None, *, input: int | None = None, output: int | None = None
    ) -> "Axes":
        """Draw the gains of the full model, the reduced one and the error; return the axes.

        With several channels the gain is the largest singular value. `input` and `output` count
        from 0, and narrow it to one column, row or entry.
        """
        name = f"full, order {self._full_order}" + " (projected)" * self.estimated
        return plot_response(ax, self._parts, name, input, output, getattr(self, "band", None))

    def plot_singular_values(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the Hankel singular values, and where they were cut; return the axes."""
        kept = self.unstable_order
        values = self.singular_values[: self.minimal_order - kept]  # the rest are rounding errors
        return draw_singular_values(ax, values, kept + 1, self.order, "Hankel singular value")

    def _summary(self, method: str, errors: str, *lines: str) -> str:
        head = f"{method}: order {self._full_order} to {self.order}, {self._model.layout}"
        static, peak = (
            f"{x:.3g}" if x > _ROUNDING else "0" for x in (self.gain_error, self.peak_error)
        )
        gains = f"Relative error of the static gain {static}, and at the worst frequency {peak}"
        return "\n".join([head, errors, gains, *lines, *self.notes])


@dataclass(frozen=True, eq=False, repr=False)
class BalancedResult(ReducedModel):
    """A model reduced by `balanced_truncation`.

    Attributes
    ----------
    system : control.StateSpace
        The reduced model. Its stable states come first.
    order : int
        Its number of states.
    singular_values : ndarray, shape (stable states of the full model,)
        The Hankel singular values, largest first, in the units of the gain. If `estimated`, there
        are only as many as the projection has states.
    error_bound : float
        Twice the sum of those left out. The error's gain is below it at every frequency.
    h2_error : float
        The H2 norm of the error over that of the stable part. It is infinite in continuous time
        if matching the static gain changed D.
    gain_error, peak_error, estimated
        As in `ReductionResult`.
    minimal_order : int
        The order at which nothing but rounding errors is left out.
    unstable_order : int
        How many unstable, integrating or undamped states were kept.
    notes : tuple of str
        What was done other than as asked.
    """

    error_bound: float
    h2_error: float

    def __str__(self) -> str:
        return self._summary(
            "Balanced truncation",
            f"Relative H2 error {self.h2_error:.6g}; error's gain at most {self.error_bound:.4g}",
        )
