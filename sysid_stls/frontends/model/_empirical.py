"""The frequency response of records, estimated without a model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import InputError, count
from sysid_stls._frozen import FrozenResult
from sysid_stls._tables import percent, text_table
from sysid_stls.core.trajectory._scaling import interpolate
from sysid_stls.lti._control import signal_labels
from sysid_stls.lti._experiments import Experiments
from sysid_stls.plotting._axes import Z_95, draw_band, extremes, frequency_label
from sysid_stls.plotting._bode import bode_panels, decibels
from sysid_stls.stats._local_response import fewest_samples, local_response

# Noise alone gives an estimate this many standard errors from 0 once in 8,000 (e⁻⁹).
_SIGNIFICANT = 3
# A plot shows no more detail than this many samples give, and must not take longer than the fit.
_MOST_SAMPLES_DRAWN = 2**15
_MOST_EXPERIMENTS_DRAWN = 6
_MOST_MISSING_DRAWN = 0.1  # interpolation then biases the gain by up to 1 dB


@dataclass(frozen=True, eq=False, repr=False)
class EmpiricalResponse(FrozenResult):
    """A frequency response that `empirical_response` estimated from time records.

    Attributes
    ----------
    frequencies : ndarray, shape (frequencies,)
        In cycles per unit of time, from 1 / duration to the Nyquist frequency.
    response : complex ndarray, shape (frequencies, outputs, inputs)
        1-D if u and y were. NaN where the inputs leave it open.
    stderr : ndarray, shaped as `response`
        The root-mean-square error in the complex plane. Neighbours share much of their error.
    coherence : ndarray, shape (frequencies, outputs)
        The share of each output's power that the inputs explain, from 0 to 1. 1-D if y was.
    dt : float or None
    input_names : tuple of str
    output_names : tuple of str
    """

    frequencies: Array
    response: Array
    stderr: Array
    coherence: Array
    dt: float | None
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    _independence: Array

    def _matrices(self, values: Array) -> Array:
        return values.reshape(-1, len(self.output_names), len(self.input_names))

    @property
    def _significant(self) -> Array:
        """The response as matrices, with NaN where it does not stand out from its error."""
        stands_out = np.abs(self.response) > _SIGNIFICANT * self.stderr
        return self._matrices(np.where(stands_out, self.response, np.nan))

    @property
    def system(self) -> Any:
        """The response as a python-control ``FRD``, without the frequencies that hold a NaN."""
        import control

        values = self._matrices(self.response)
        known = ~np.isnan(values).any(axis=(1, 2))
        return control.FrequencyResponseData(
            values[known].transpose(1, 2, 0),
            2 * np.pi * self.frequencies[known],
            dt=self.dt or True,
            inputs=signal_labels(self.input_names),
            outputs=signal_labels(self.output_names),
        )

    def plot(self, ax: Any = None) -> Any:
        """Plot gain and phase with 95 % bands, on (2 · outputs) × inputs axes; return those.

        Frequencies at which the response is lost in its error are left blank.
        """
        panels = bode_panels(ax, self.output_names, self.input_names, frequency_label(self.dt))
        values, errors = self._significant, self._matrices(self.stderr)
        for row, column in np.ndindex(values.shape[1:]):
            value, pair = values[:, row, column], panels[2 * row : 2 * row + 2, column]
            phase, known = np.angle(value), ~np.isnan(value)
            phase[known] = np.unwrap(phase[known])
            # Half of the complex error's variance is in the gain, and half in the phase.
            share = Z_95 / np.sqrt(2) * errors[:, row, column] / np.abs(value)
            gains = [decibels(value * (1 + side * share)) for side in (0, -1, 1)]
            phases = [np.degrees(phase + side * share) for side in (0, -1, 1)]
            for panel, curves in zip(pair, (gains, phases), strict=True):
                shown = extremes(curves[0], is_log=True)
                draw_band(panel, self.frequencies[shown], *(curve[shown] for curve in curves))
        panels[0, 0].legend(fontsize="small")
        return panels

    plot_bode = plot

    def __str__(self) -> str:
        seen = 100 * (~np.isnan(self._significant)).mean(axis=0)
        coherence = np.median(self.coherence.reshape(len(self.frequencies), -1), axis=0)
        header = ["output", "median coherence", *(f"seen from {u}" for u in self.input_names)]
        rows = zip(self.output_names, coherence, seen, strict=True)
        return (
            f"Empirical response at {len(self.frequencies):,} frequencies, from "
            f"{self.frequencies[0]:.4g} to {self.frequencies[-1]:.4g}\n"
            + text_table(header, ([y, f"{c:.3f}", *map(percent, s)] for y, c, s in rows))
            + f"\nThe response is seen where it exceeds {_SIGNIFICANT} standard errors."
        )


def estimate_response(data: Experiments) -> EmpiricalResponse:
    """Return the response of checked records, whose gaps are interpolated."""
    samples, needed = sum(map(len, data.y)), fewest_samples(data.inputs, len(data.y))
    if samples < needed:
        raise InputError(
            f"y has {count(samples, 'sample')}, and a response from {count(data.inputs, 'input')} "
            f"in {count(len(data.y), 'experiment')} needs {needed}; record more, or fit a model."
        )
    u, y = ([record.copy() for record in side] for side in (data.u, data.y))
    for record in *u, *y:
        interpolate(record, np.isnan(record))
    found = local_response(u, y)
    entries = np.s_[:, 0, 0] if all(data.flat) else np.s_[:]
    return EmpiricalResponse(
        found.frequencies / (data.dt or 1),
        found.response[entries],
        found.stderr[entries],
        found.coherence[:, 0] if data.flat[1] else found.coherence,
        data.dt,
        data.input_names,
        data.output_names,
        found.independence,
    )


def missing_share(data: Experiments) -> float:
    """Return the largest share of a channel's samples that is missing."""
    return max(float(np.isnan(np.vstack(side)).mean(axis=0).max()) for side in (data.u, data.y))


def response_to_draw(data: Experiments) -> EmpiricalResponse | None:
    """Return the response to draw behind a model, if the records can give one."""
    longest = np.argsort([-len(y) for y in data.y], kind="stable")[:_MOST_EXPERIMENTS_DRAWN]
    length = _MOST_SAMPLES_DRAWN // len(longest)
    data = data.windows([(index, _most_excited(data.u[index], length)) for index in longest])
    is_short = sum(map(len, data.y)) < fewest_samples(data.inputs, len(data.y))
    if is_short or missing_share(data) > _MOST_MISSING_DRAWN:
        return None
    return estimate_response(data)


def _most_excited(u: Array, length: int) -> slice:
    starts = range(0, max(len(u) - length, 0) + 1, length // 2)
    first = max(starts, key=lambda at: np.nan_to_num(u[at : at + length]).std(axis=0).prod())
    return slice(first, first + length)
