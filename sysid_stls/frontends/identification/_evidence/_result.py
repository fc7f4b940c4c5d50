"""Results that judge a model: the evidence for its order, its validation, and a comparison."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._frozen import FrozenResult
from sysid_stls._tables import text_table
from sysid_stls.lti._experiments import Experiments


def percent(value: float) -> str:
    """Format a fit, which may be undefined or hugely negative."""
    return "-" if np.isnan(value) else f"{value:.1f} %" if value > -1e4 else "diverges"


@dataclass(frozen=True, eq=False, repr=False)
class OrderEvidence(FrozenResult):
    """Why `identify` chose an order. Each array has one entry for each order tried.

    Attributes
    ----------
    orders : ndarray of int
    estimation_fit, held_back_fit : ndarray
        Fit of the corrected outputs in percent, all outputs together. With exact inputs that is
        the simulation fit. The second is NaN if no samples could be held back.
    bic : ndarray
        The Bayesian information criterion, less its lowest value.
    is_white : ndarray of bool
        Whether the residuals pass as white noise.
    order : int
        The choice.
    rule : str
        Its reason, in words.
    """

    orders: Array
    estimation_fit: Array
    held_back_fit: Array
    bic: Array
    is_white: Array
    order: int
    rule: str

    def plot(self, ax: Any = None) -> Any:
        """Plot the misfit against the order, on `ax` or on a new figure, and return the axes."""
        from sysid_stls.report._evidence_plots import plot_order

        return plot_order(self, ax)

    def __str__(self) -> str:
        columns = self.orders, self.estimation_fit, self.held_back_fit, self.bic, self.is_white
        rows = [
            (f"{n}{' <' * int(n == self.order)}", percent(fit), percent(held), f"{bic:.0f}",
             "white" if white else "coloured")
            for n, fit, held, bic, white in zip(*columns, strict=True)
        ]  # fmt: skip
        header = "order", "corrected fit", "held-back fit", "BIC", "residuals"
        return f"{text_table(header, rows)}\nOrder {self.order} was chosen: {self.rule}."


@dataclass(frozen=True, eq=False, repr=False)
class Validation(FrozenResult):
    """How well a model explains a record.

    Attributes
    ----------
    fit : ndarray, shape (outputs,)
        The simulation fit, 100 (1 - ‖y - ŷ‖ / ‖y - mean y‖) percent; NaN for a constant output.
    y_simulated : ndarray in the shape of y, or a list of them
    lags : ndarray, shape (2 L + 1,)
        From -L to L samples. At a positive lag, the residual comes after the input.
    autocorrelation, autocorrelation_band : ndarray, shape (2 L + 1, outputs)
        Of the residuals, and the half-width within which 99 % of white noise's would lie.
    cross_correlation, cross_correlation_band : ndarray, shape (2 L + 1, outputs, inputs)
        Of the residuals with the inputs, and the 99 % half-width if they are independent.
    is_white : ndarray of bool, shape (outputs,)
    is_independent : ndarray of bool, shape (outputs, inputs)
        Whether the residual is free of the input's present and past.
    verdict : str
        All of this in plain words.
    """

    fit: Array
    lags: Array
    autocorrelation: Array
    autocorrelation_band: Array
    cross_correlation: Array
    cross_correlation_band: Array
    is_white: Array
    is_independent: Array
    verdict: str
    _data: Experiments
    _simulated: tuple[Array, ...]

    @property
    def y_simulated(self) -> Any:
        return self._data.as_given(self._simulated, flat=self._data.flat[1])

    def plot(self, ax: Any = None) -> Any:
        """Plot the data against the simulation, on one axes per output, and return the axes."""
        from sysid_stls.report._identification_plots import plot_simulations

        return plot_simulations(self._data, {"model": (self._simulated, self.fit)}, ax)

    def plot_residuals(self, ax: Any = None) -> Any:
        """Plot the correlations in their bands, on outputs × (1 + inputs) axes; return those."""
        from sysid_stls.report._evidence_plots import plot_correlations

        return plot_correlations(self, ax)

    def __str__(self) -> str:
        columns = self._data.output_names, self.fit, self.is_white, self.is_independent
        rows = [
            (name, percent(fit), "yes" if white else "no", "yes" if free.all() else "no")
            for name, fit, white, free in zip(*columns, strict=True)
        ]
        header = "output", "simulation fit", "white residual", "independent of inputs"
        return f"{text_table(header, rows)}\n{self.verdict}"


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(FrozenResult):
    """Several models, validated on one record.

    Attributes
    ----------
    names : tuple of str
    validations : tuple of Validation
    fit : ndarray, shape (models, outputs)
        Simulation fits in percent.
    best : str
        The name of the model with the highest mean fit.
    """

    names: tuple[str, ...]
    validations: tuple[Validation, ...]

    @property
    def fit(self) -> Array:
        return np.array([validation.fit for validation in self.validations])

    @property
    def best(self) -> str:
        return self.names[int(np.nansum(self.fit, axis=1).argmax())]

    def plot(self, ax: Any = None) -> Any:
        """Plot the data against every simulation, on one axes per output; return the axes."""
        from sysid_stls.report._identification_plots import plot_simulations

        pairs = zip(self.names, self.validations, strict=True)
        curves = {name: (found._simulated, found.fit) for name, found in pairs}
        return plot_simulations(self.validations[0]._data, curves, ax)

    def __str__(self) -> str:
        rows = [(name, *map(percent, fit)) for name, fit in zip(self.names, self.fit, strict=True)]
        table = text_table(("simulation fit", *self.validations[0]._data.output_names), rows)
        return f"{table}\nBest on this record: {self.best}."
