"""Bode and Nyquist plots of a fit to a frequency response."""

from typing import Any, NamedTuple

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.plotting._axes import axes_grid, extremes, pair_name
from sysid_stls.plotting._bode import MEASURED, bode_panels, decibels, draw_points

_NARROW = 12  # a band of a smaller ratio gets a linear axis
_ERROR_DEPTH = 60  # dB below the smallest gain; an error beneath that would squeeze the curves
_MOST_POINTS = 2000
_UNUSED = {"color": "0.8"}


class ResponseCurves(NamedTuple):
    """Data and model at rising frequencies, as frequencies × outputs × inputs."""

    frequencies: Array
    measured: Array
    fitted: Array
    is_used: Array
    grid: Array
    model: Array  # on the grid
    dead_time: float
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]


def plot_bode(curves: ResponseCurves, xlabel: str, ax: Any) -> Array:
    """Draw gain above phase for each entry, with the error's gain below the response's."""
    panels, grid = bode_panels(ax, curves.outputs, curves.inputs, xlabel), curves.grid
    # The dead time's phase is added after unwrapping, since it turns faster than the grid.
    lag = 2 * np.pi * grid * curves.dead_time
    is_drawn = curves.frequencies > 0
    frequencies = curves.frequencies[is_drawn]
    for row, column in np.ndindex(curves.model.shape[1:]):
        top, bottom = pair = panels[2 * row : 2 * row + 2, column]
        measured, fitted, is_used = (each[is_drawn, row, column] for each in curves[1:4])
        model = curves.model[:, row, column]
        phase = np.unwrap(np.angle(model * np.exp(1j * lag))) - lag
        near = np.interp(frequencies, grid, phase)
        draw_points(pair, frequencies, np.where(is_used, measured, np.nan), near, "data")
        if not np.isnan(unused := np.where(is_used, np.nan, measured)).all():
            draw_points(pair, frequencies, unused, near, "not fitted", **_UNUSED)
        top.plot(grid, decibels(model), lw=1.2, label="model")
        bottom.plot(grid, np.degrees(phase), lw=1.2, label="model")
        floor = top.dataLim.y0 - _ERROR_DEPTH
        error = decibels(measured - fitted)[is_used]
        shown = extremes(error, is_log=True)
        top.plot(frequencies[is_used][shown], error[shown], "C3", lw=0.6, zorder=0, label="error")
        if top.dataLim.y0 < floor:
            top.dataLim.y0 = floor
            top.autoscale_view()
        for panel in pair if grid[-1] < _NARROW * grid[0] else ():
            panel.set_xscale("linear")
    panels[0, 0].legend(fontsize="small")
    return panels


def plot_nyquist(curves: ResponseCurves, ax: Any) -> Array:
    """Draw each entry in the complex plane, with a line from each point to the model's."""
    panels = axes_grid(ax, len(curves.outputs), len(curves.inputs), height=3.2, share=False)
    for (row, column), panel in np.ndenumerate(panels):
        rows = np.flatnonzero(curves.is_used[:, row, column])
        low, high = curves.frequencies[rows[[0, -1]]]
        rows = rows[:: 1 + len(rows) // _MOST_POINTS]
        measured, fitted = curves.measured[rows, row, column], curves.fitted[rows, row, column]
        model = curves.model[(curves.grid >= low) & (curves.grid <= high), row, column]
        errors = np.column_stack([measured, fitted, np.full(len(rows), np.nan)]).ravel()
        panel.plot(measured.real, measured.imag, label="data", **MEASURED)
        panel.plot(model.real, model.imag, lw=1.2, label="model")
        panel.plot(errors.real, errors.imag, "C3", lw=0.6, zorder=0, label="error")
        panel.plot(fitted[0].real, fitted[0].imag, "oC0", mfc="none", label="lowest frequency")
        panel.set_title(pair_name(curves.inputs[column], curves.outputs[row]), fontsize="medium")
        panel.set(xlabel="real part", ylabel="imaginary part")
        panel.set_aspect("equal", adjustable="datalim")
        panel.grid(alpha=0.3)
    panels[0, 0].legend(fontsize="small")
    return panels
