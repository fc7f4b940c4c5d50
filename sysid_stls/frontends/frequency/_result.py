"""The result of fitting a model to a frequency response."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sysid_stls._checks import Array, as_array
from sysid_stls._entry_point import entry_point
from sysid_stls._errors import spell
from sysid_stls._frozen import FrozenResult
from sysid_stls._tables import text_table
from sysid_stls.core._result import with_error
from sysid_stls.frontends.frequency._doubts import neglects_small_gains
from sysid_stls.frontends.frequency._plots import ResponseCurves, plot_bode, plot_nyquist
from sysid_stls.frontends.model._in_time import TimeMethods
from sysid_stls.io._model_file import save, saved_as
from sysid_stls.lti._dead_time import with_dead_time
from sysid_stls.lti._schur import frequency_response
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.plotting._axes import frequency_label, one_axes, over_integers
from sysid_stls.report._writing import Reported


@saved_as("frequency order evidence")
@dataclass(frozen=True, eq=False, repr=False)
class FrequencyOrderEvidence(FrozenResult):
    """Why `fit_frequency_response` chose an order. Each array has an entry for each order tried.

    Attributes
    ----------
    orders : ndarray of int
    relative_error : ndarray
        The weighted error, as a share of the weighted response.
    bic : ndarray
        The Bayesian information criterion, less that of the choice. It takes the noise to be as
        large, and as correlated, as the residual shows where the two models differ.
    order : int
        The choice.
    """

    orders: Array
    relative_error: Array
    bic: Array
    order: int

    def plot(self, ax: Any = None) -> Any:
        """Plot the error against the order, on `ax` or on a new figure, and return the axes."""
        ax = one_axes(ax)
        ax.semilogy(self.orders, 100 * np.maximum(self.relative_error, 1e-16), "o-")
        ax.axvline(self.order, color="k", lw=0.8, ls=":", label="chosen")
        return over_integers(ax, "order", "relative error (%)")

    def __str__(self) -> str:
        rows = [
            (f"{order}{' <' * int(order == self.order)}", f"{100 * error:.4g} %", f"{bic:.4g}")
            for order, error, bic in zip(self.orders, self.relative_error, self.bic, strict=True)
        ]
        return text_table(("order", "relative error", "BIC"), rows)


@saved_as("frequency fit")
@dataclass(frozen=True, eq=False, repr=False)
class FrequencyFitResult(TimeMethods, Reported):
    """A model that `fit_frequency_response` fitted.

    Attributes
    ----------
    frequencies, response : ndarray
        The data as they were given, with the frequencies in cycles per unit of time.
    weights : ndarray, shaped as `response`
        0 where a value is missing, outside the band, or left out as an outlier.
    poles : ndarray, shape (order,)
        By rising frequency: in radians per unit of time, or in the z-plane for a discrete model.
    poles_stderr : ndarray, shape (order,)
        The root-mean-square error in the complex plane.
    natural_frequencies, natural_frequencies_stderr : ndarray, shape (order,)
        Of each pole, in cycles per unit of time.
    damping_ratios, damping_ratios_stderr : ndarray, shape (order,)
        1 for a stable real pole.
    static_gain : ndarray, shape (outputs, inputs)
        The response at the frequency 0, which is an extrapolation unless the band is near it.
    static_gain_stderr : ndarray, shape (outputs, inputs)
    dead_time, dead_time_stderr : float
        In units of time. The error is 0 if the dead time was given, or is whole samples.
    cost : float
        ``Σ weights · |response − response_hat|²``.
    converged : bool
    message : str
    iterations : int
    warnings : tuple of str
        Those that the fit issued.
    order_evidence : FrequencyOrderEvidence or None
        None if the order was given.
    """

    frequencies: Array
    response: Array
    weights: Array
    poles: Array
    poles_stderr: Array
    natural_frequencies: Array
    natural_frequencies_stderr: Array
    damping_ratios: Array
    damping_ratios_stderr: Array
    static_gain: Array
    static_gain_stderr: Array
    dead_time: float
    dead_time_stderr: float
    cost: float
    converged: bool
    message: str
    iterations: int
    warnings: tuple[str, ...]
    order_evidence: FrequencyOrderEvidence | None
    _model: StateSpace
    _weighting: str

    _title = "Model of a frequency response"
    _reported_plots = (
        ("plot_bode", "The data, the model and the error."),
        ("plot_nyquist", "The same in the complex plane."),
    )

    @property
    def order(self) -> int:
        """The number of poles."""
        return len(self.poles)

    @property
    def stable(self) -> bool:
        """Whether every mode decays."""
        return bool((self.damping_ratios > 0).all())

    @property
    def dt(self) -> float | None:
        """The sampling period: 0 in continuous time, and None if it is unknown."""
        return self._model.dt

    @property
    def input_names(self) -> tuple[str, ...]:
        """The inputs' labels."""
        return self._model.inputs

    @property
    def output_names(self) -> tuple[str, ...]:
        """The outputs' labels."""
        return self._model.outputs

    @property
    def system(self) -> Any:
        """The model as a python-control ``StateSpace``, with further states for a dead time.

        In continuous time those are a Padé approximation, whose phase is good to 0.01 degrees
        up to the highest frequency that was fitted.
        """
        return self._whole_model.system

    @property
    def rational_system(self) -> Any:
        """The same without the dead time."""
        return self._model.system

    @property
    def _whole_model(self) -> StateSpace:
        return with_dead_time(self._model, self.dead_time, 2 * np.pi * self._band[1])

    @cached_property
    def response_hat(self) -> Array:
        """The model's response at every one of `frequencies`, shaped as `response`."""
        values = self.response_at(self.frequencies)
        values.flags.writeable = False
        return values

    @property
    def relative_error(self) -> float:
        """‖response − response_hat‖ / ‖response‖, both with the weights."""
        is_used = self.weights > 0
        parts = np.array([self.response - self.response_hat, self.response])[:, is_used]
        error, energy = np.abs(parts) ** 2 @ self.weights[is_used]
        return float(np.sqrt(error / energy))

    @entry_point
    def response_at(self, frequencies: Any) -> Array:
        """Return the model's response, with its exact dead time, at other frequencies.

        Parameters
        ----------
        frequencies : array_like, shape (frequencies,)
            In cycles per unit of time.

        Returns
        -------
        complex ndarray
            With a row for each frequency, and the other axes of `response`.
        """
        omega = 2 * np.pi * as_array("frequencies", frequencies).ravel()
        outputs, inputs = (list(range(count)) for count in self._model.D.shape)
        values = frequency_response(self._model, omega, outputs, inputs)
        values *= np.exp(-1j * omega * self.dead_time)[:, None, None]
        return values.reshape(len(omega), *self.response.shape[1:])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, with its data, as JSON that `load` reads back exactly."""
        save(self, path)

    def plot_bode(self, ax: Any = None) -> Any:
        """Plot the data, the model and the error on (2 · outputs) × inputs axes; return those."""
        return plot_bode(self._curves, frequency_label(None if self.dt is None else 1), ax)

    plot = plot_bode

    def plot_nyquist(self, ax: Any = None) -> Any:
        """Plot the same in the complex plane, on outputs × inputs axes; return those."""
        return plot_nyquist(self._curves, ax)

    @property
    def _band(self) -> tuple[float, float]:
        used = self.frequencies[self._matrices(self.weights).any(axis=(1, 2))]
        return used.min(), used.max()

    def _matrices(self, values: Array) -> Array:
        return values.reshape(-1, *self._model.D.shape)

    @property
    def _curves(self) -> ResponseCurves:
        rows = np.argsort(self.frequencies, kind="stable")
        is_measured = ~np.isnan(self._matrices(self.response)).all(axis=(1, 2))
        grid = self._grid(self.frequencies[is_measured & (self.frequencies > 0)])
        return ResponseCurves(
            self.frequencies[rows],
            self._matrices(self.response)[rows],
            self._matrices(self.response_hat)[rows],
            self._matrices(self.weights)[rows] > 0,
            grid,
            self._matrices(self.response_at(grid)),
            self.dead_time,
            self.input_names,
            self.output_names,
        )

    def _grid(self, measured: Array) -> Array:
        """Return frequencies that show every resonance, even one between two samples."""
        low, high = measured.min(), measured.max()
        if self.dt != 0:
            high = min(high, 0.5 / (self.dt or 1))
        offsets = np.tan(np.linspace(-1.5, 1.5, 41))
        peaks = self.natural_frequencies[:, None] * (1 + self.damping_ratios[:, None] * offsets)
        grid = np.r_[np.geomspace(low, high, 500), np.linspace(low, high, 500), peaks.ravel()]
        return np.unique(grid[(grid >= low) & (grid <= high)])

    def __str__(self) -> str:
        return summary(self, "")


def summary(fit: FrequencyFitResult, unit: str) -> str:
    """Return a fit in words; `unit` is that of time, if it is known to be "s"."""
    (low, high), hertz, seconds = fit._band, " Hz" * bool(unit), f" {unit}" * bool(unit)
    digits = 4 + max(int(np.log10(high / (high - low))), 0)
    chosen = " (chosen from the data)" * (fit.order_evidence is not None)
    copies = f", as common poles of {fit._model.order} states" * (fit._model.order > fit.order)
    used = fit._matrices(fit.weights).any(axis=(1, 2)).sum()
    lines = [
        f"Model of order {fit.order}{chosen}{copies}: {fit._model.layout}",
        f"Fitted to {used:,} frequencies from {low:.{digits}g} to {high:.{digits}g}{hertz}, with "
        f"{fit._weighting} weights",
        _error_line(fit),
    ]
    if fit.dead_time:
        lines.append(f"Dead time {_shown(fit.dead_time, fit.dead_time_stderr)}{seconds}")
    rows = [
        (
            "pair" if pole.imag else "real",
            _shown(fit.natural_frequencies[index], fit.natural_frequencies_stderr[index]),
            _shown(fit.damping_ratios[index], fit.damping_ratios_stderr[index] * bool(pole.imag)),
        )
        for index, pole in enumerate(fit.poles)
        if pole.imag >= 0
    ]
    header = "pole", "natural frequency" + " (Hz)" * bool(unit), "damping ratio"
    return "\n".join([*lines, text_table(header, rows)])


def _shown(value: float, error: float) -> str:
    return with_error(value, error) if error > 0 else f"{value:.6g}"


def _error_line(fit: FrequencyFitResult) -> str:
    is_used = (fit.weights > 0) & (fit.response != 0)
    typical = np.median(np.abs(fit.response_hat[is_used] / fit.response[is_used] - 1))
    line = (
        f"Relative error {100 * fit.relative_error:.4g} %, and {100 * typical:.3g} % at the median"
    )
    if fit._weighting == "uniform" and neglects_small_gains(typical, fit.relative_error):
        line += f"; if the small gains matter, pass {spell('weights', 'relative')}"
    return line
