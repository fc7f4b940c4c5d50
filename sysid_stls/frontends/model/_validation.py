"""Results that judge a model: its validation, and a comparison."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._entry_point import one_blas_thread
from sysid_stls._frozen import FrozenResult
from sysid_stls._tables import percent, text_table
from sysid_stls.frontends.model._artefacts import Artefacts
from sysid_stls.frontends.model._correction import percent_fit
from sysid_stls.frontends.model._plots import plot_correlations, plot_simulations
from sysid_stls.frontends.model._verdict import GOOD_FIT, Evidence, verdict
from sysid_stls.lti._experiments import Experiments


@dataclass(frozen=True, eq=False, repr=False)
class Validation(FrozenResult):
    """How well a model explains a record.

    Attributes
    ----------
    fit : ndarray, shape (outputs,)
        The simulation fit, 100 (1 - ‖y - ŷ‖ / ‖y - mean y‖) percent; NaN for a constant output.
    prediction_fit, persistence_fit : ndarray, shape (outputs,)
        The same for `predict`, `steps` samples ahead, and for repeating the last sample that was
        known. A prediction fit flatters, so judge it by how far it beats the second.
    steps : int
    y_simulated : ndarray in the shape of y, or a list of them
    lags : ndarray, shape (2 L + 1,)
        From -L to L samples. At a positive lag, the residual comes after the input.
    autocorrelation, autocorrelation_band : ndarray, shape (2 L + 1, outputs)
        Of the residuals, which for a model with a disturbance model are its one-step prediction
        errors, and the half-width within which 99 % of white noise's would lie.
    cross_correlation, cross_correlation_band : ndarray, shape (2 L + 1, outputs, inputs)
        Of the residuals with the inputs, and the 99 % half-width if they are independent.
    is_white : ndarray of bool, shape (outputs,)
    is_independent : ndarray of bool, shape (outputs, inputs)
        Whether the residual is free of the input's present and past.
    verdict : str
        All of this in plain words, with the likeliest cause of any pattern and its remedy. The
        remedies are tried on first use.
    """

    fit: Array
    lags: Array
    autocorrelation: Array
    autocorrelation_band: Array
    cross_correlation: Array
    cross_correlation_band: Array
    is_white: Array
    is_independent: Array
    steps: int
    prediction_fit: Array
    persistence_fit: Array
    _data: Experiments
    _evidence: Evidence
    _simulated: tuple[Array, ...]
    _predicts: bool = False  # the prediction is more than the simulation
    _predictions: tuple[Array, ...] = ()
    _is_diverging: bool = False  # the plant cannot be simulated without its controller
    _artefacts: Artefacts = field(default_factory=Artefacts)  # to mark, in the estimation data

    @cached_property
    def verdict(self) -> str:
        with one_blas_thread(), np.errstate(all="ignore"):
            return verdict(self._evidence, self.fit, self.prediction_fit)

    @property
    def y_simulated(self) -> Any:
        return self._data.as_given(self._simulated, flat=self._data.flat[1])

    def plot(self, ax: Any = None) -> Any:
        """Plot the data against the simulation, on one axes per output, and return the axes.

        An unstable plant cannot be simulated without its controller, so its prediction is shown.
        """
        if self._is_diverging:
            curves = {"model": (self._predictions, self.prediction_fit)}
            return plot_simulations(self._data, curves, ax, kind=f"{self.steps}-step prediction")
        curves = {"model": (self._simulated, self.fit)}
        return plot_simulations(self._data, curves, ax, self._artefacts)

    def plot_residuals(self, ax: Any = None) -> Any:
        """Plot the correlations in their bands, on outputs × (1 + inputs) axes; return those."""
        values = np.dstack([self.autocorrelation, self.cross_correlation])
        bands = np.dstack([self.autocorrelation_band, self.cross_correlation_band])
        return plot_correlations(self._data, self.lags, values, bands, ax)

    @property
    def _shown(self) -> tuple[Array, ...]:
        return self._predictions if self._is_diverging else self._simulated

    @property
    def _is_poor(self) -> bool:
        return bool(((self.prediction_fit if self._is_diverging else self.fit) < GOOD_FIT).any())

    def _window(self, index: int, rows: slice) -> "Validation":
        """Return the signals of part of an experiment, for drawing."""
        part, simulated = self._data.windows([(index, rows)]), (self._simulated[index][rows],)
        return replace(
            self,
            fit=percent_fit(part.y, simulated),
            _data=part,
            _simulated=simulated,
            _predictions=tuple(y[rows] for y in self._predictions[index : index + 1]),
            _artefacts=Artefacts(),
        )

    def __str__(self) -> str:
        fits = (map(percent, fit) for fit in (self.fit, self.prediction_fit, self.persistence_fit))
        tests = np.where([self.is_white, self.is_independent.all(axis=1)], "yes", "no")
        rows = list(zip(self._data.output_names, *fits, *tests, strict=True))
        header = (
            *("output", "simulation fit", f"{self.steps}-step prediction", "last sample repeated"),
            *("white residual", "independent of inputs"),
        )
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
    prediction_fit : ndarray, shape (models, outputs)
    best : str
        The name of the model with the highest mean fit. If one is an unstable plant from a closed
        loop, whose simulation diverges, the prediction fits decide.
    """

    names: tuple[str, ...]
    validations: tuple[Validation, ...]

    @property
    def fit(self) -> Array:
        return np.array([validation.fit for validation in self.validations])

    @property
    def prediction_fit(self) -> Array:
        return np.array([validation.prediction_fit for validation in self.validations])

    @property
    def best(self) -> str:
        fit = self.prediction_fit if self._by_prediction else self.fit
        return self.names[int(np.nansum(fit, axis=1).argmax())]

    def plot(self, ax: Any = None) -> Any:
        """Plot the data against every simulation, on one axes per output; return the axes.

        Where the prediction fits decide, the predictions are shown.
        """
        first, pairs = self.validations[0], zip(self.names, self.validations, strict=True)
        if not self._by_prediction:
            curves = {name: (found._simulated, found.fit) for name, found in pairs}
            return plot_simulations(first._data, curves, ax)
        curves = {name: (found._predictions, found.prediction_fit) for name, found in pairs}
        return plot_simulations(first._data, curves, ax, kind=f"{first.steps}-step prediction")

    @property
    def _by_prediction(self) -> bool:
        return any(validation._is_diverging for validation in self.validations)

    def __str__(self) -> str:
        first, tables = self.validations[0], []
        kinds = {"simulation fit": list(zip(self.names, self.fit, strict=True))}
        if any(validation._predicts for validation in self.validations):
            kinds[f"{first.steps}-step prediction fit"] = [
                *zip(self.names, self.prediction_fit, strict=True),
                ("last sample repeated", first.persistence_fit),
            ]
        for kind, fits in kinds.items():
            rows = [(name, *map(percent, fit)) for name, fit in fits]
            tables.append(text_table((kind, *first._data.output_names), rows))
        return "\n\n".join(tables) + f"\nBest on this record: {self.best}."
