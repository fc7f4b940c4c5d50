"""Results that judge a model: its validation, and a comparison."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._frozen import FrozenResult
from sysid_stls._tables import percent, text_table
from sysid_stls.frontends.model._plots import plot_correlations, plot_simulations
from sysid_stls.lti._experiments import Experiments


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
        return plot_simulations(self._data, {"model": (self._simulated, self.fit)}, ax)

    def plot_residuals(self, ax: Any = None) -> Any:
        """Plot the correlations in their bands, on outputs × (1 + inputs) axes; return those."""
        values = np.dstack([self.autocorrelation, self.cross_correlation])
        bands = np.dstack([self.autocorrelation_band, self.cross_correlation_band])
        return plot_correlations(self._data, self.lags, values, bands, ax)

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
        pairs = zip(self.names, self.validations, strict=True)
        curves = {name: (found._simulated, found.fit) for name, found in pairs}
        return plot_simulations(self.validations[0]._data, curves, ax)

    def __str__(self) -> str:
        rows = [(name, *map(percent, fit)) for name, fit in zip(self.names, self.fit, strict=True)]
        table = text_table(("simulation fit", *self.validations[0]._data.output_names), rows)
        return f"{table}\nBest on this record: {self.best}."
