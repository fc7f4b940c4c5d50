"""Predicting outputs from earlier measurements, and forecasting them past the last."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import count
from sysid_stls._frozen import FrozenResult
from sysid_stls._tables import percent, text_table
from sysid_stls.core.trajectory._scaling import interpolate
from sysid_stls.frontends.model._correction import percent_fit
from sysid_stls.frontends.model._estimate import Estimate, Predicting
from sysid_stls.lti._experiments import Experiments
from sysid_stls.plotting._axes import Z_95, axes_grid, extremes, plain, time_label
from sysid_stls.stats._residuals import mean_squares


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(FrozenResult):
    """A model's predictions, in the outputs' units.

    Attributes
    ----------
    values : ndarray, shape (samples, outputs), or a list of them
        Row t predicts ``y[t]`` from the outputs up to ``t - steps`` and the inputs up to t. Rows
        past the end of y are forecasts from all of it. 1-D if y is.
    stderr : ndarray in the shape of `values`, or a list of them
        The standard deviation of each error, from the noise and the unknown initial state. It
        leaves out the error of the model itself.
    steps : int
    fit, persistence_fit : ndarray, shape (outputs,)
        The fit of `values` to y in percent, and that of repeating the last sample that was known.
        Both leave out the first samples, from which the initial state is learnt.
    """

    steps: int
    fit: Array
    persistence_fit: Array
    _data: Experiments  # with NaN for y past its end
    _values: tuple[Array, ...]
    _stderr: tuple[Array, ...]
    _first: int

    @property
    def values(self) -> Any:
        return self._data.as_given(self._values, flat=self._data.flat[1])

    @property
    def stderr(self) -> Any:
        return self._data.as_given(self._stderr, flat=self._data.flat[1])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype, copy=copy)

    def plot(self, ax: Any = None) -> Any:
        """Plot the data and the predictions in 95 % bands, on one axes per output; return them."""
        data, dt = self._data, self._data.dt or 1
        panels = axes_grid(ax, data.outputs, 1, width=9)[:, 0]
        is_settled = np.concatenate([np.arange(len(y)) >= self._first for y in data.y])
        measured, values, errors = map(np.vstack, (data.y, self._values, self._stderr))
        values = np.where(is_settled[:, None] | ~is_settled.any(), values, np.nan)
        for output, panel in enumerate(panels):
            y, curve, half = measured[:, output], values[:, output], Z_95 * errors[:, output]
            shown = extremes(y)
            panel.plot(shown * dt, y[shown], ".-", color="0.6", lw=0.7, ms=1.5, label="measured")
            shown = extremes(curve)
            label = f"{self.steps}-step prediction: fit {percent(self.fit[output])}"
            panel.plot(shown * dt, curve[shown], lw=1, label=label)
            edges = (curve - half)[shown], (curve + half)[shown]
            panel.fill_between(shown * dt, *edges, alpha=0.25, lw=0, label="95 % band")
            panel.set_ylabel(plain(data.output_names[output]))
            panel.legend(
                ncols=3, frameon=False, fontsize="small", loc="lower right", bbox_to_anchor=(1, 1)
            )
        panels[-1].set_xlabel(time_label(data.dt))
        return panels

    def __str__(self) -> str:
        columns = (
            self._data.output_names,
            map(percent, self.fit),
            map(percent, self.persistence_fit),
        )
        header = "output", "prediction fit", "repeating the last sample"
        table = text_table(header, list(zip(*columns, strict=True)))
        return f"Prediction {count(self.steps, 'step')} ahead\n{table}"


def predict(
    estimate: Estimate, own: Experiments, data: Experiments, lengths: Sequence[int], steps: int
) -> Prediction:
    """Predict experiments whose outputs end at `lengths`. `own` are the estimation data."""
    if isinstance(estimate, Predicting):
        records = zip(data.u, data.y, lengths, strict=True)
        pairs = [estimate.predict(u, y[:length], steps) for u, y, length in records]
    else:  # which can only simulate
        replay = estimate.replay(own := estimate.artefacts.masked(own), from_rest=False)
        noise = np.sqrt(mean_squares([y - s for y, s in zip(own.y, replay.simulated, strict=True)]))
        pairs = [(y := _simulated(estimate, u), noise + 0 * y) for u in data.u]
    values, stderr = zip(*pairs, strict=True)
    first = estimate.memory + steps
    return Prediction(steps, *fits(data, values, first, steps), data, values, stderr, first)


def _simulated(estimate: Estimate, u: Array) -> Array:
    interpolate(u := u.copy(), np.isnan(u))
    return estimate.run(u, estimate.steady_state(u[0]))


def fits(data: Experiments, values: Sequence[Array], first: int, steps: int) -> tuple[Array, Array]:
    """Return the fit of predictions from a sample on, and that of the last known output."""
    measured, repeated = [], []
    for y in data.y:
        rows = np.where(np.isnan(y), 0, np.arange(len(y))[:, None])
        held = np.take_along_axis(y, np.maximum.accumulate(rows), 0)
        repeated.append(held[first - steps :][: len(y[first:])])
        measured.append(np.where(np.isnan(repeated[-1]), np.nan, y[first:]))
    return percent_fit(measured, [v[first:] for v in values]), percent_fit(measured, repeated)
