"""Bode panels, and measured points on them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.plotting._axes import DECIBELS, axes_grid, extremes, pair_name

MEASURED: dict[str, Any] = {"color": "0.55", "marker": ".", "ms": 3, "ls": "", "zorder": 1}


def bode_panels(ax: Any, outputs: Sequence[str], inputs: Sequence[str], xlabel: str) -> Array:
    """Return labelled axes, (2 · outputs) × inputs, with each gain above its phase."""
    panels = axes_grid(ax, 2 * len(outputs), len(inputs), height=1.8)
    for (row, column), panel in np.ndenumerate(panels):
        panel.set(xscale="log", ylabel="phase (degrees)" if row % 2 else "gain (dB)")
        panel.grid(alpha=0.3)
        if not row % 2:
            panel.set_title(pair_name(inputs[column], outputs[row // 2]), fontsize="medium")
    for panel in panels[-1]:
        panel.set_xlabel(xlabel)
    return panels


def decibels(values: Array) -> Array:
    """Return the gain in dB, and NaN for 0, which has no place on the axis."""
    return DECIBELS * np.log(np.where(values == 0, np.nan, np.abs(values)))


def draw_points(
    pair: Array, frequencies: Array, values: Array, near: Array, label: str, **style: Any
) -> None:
    """Draw a response on its two panels, with each phase in the turn of the phase `near`."""
    known = ~np.isnan(values)
    frequencies, values, near = frequencies[known], values[known], near[known]
    phases = np.degrees(near + np.angle(values * np.exp(-1j * near)))
    for panel, curve in zip(pair, (decibels(values), phases), strict=True):
        shown = extremes(curve, is_log=True)
        panel.plot(frequencies[shown], curve[shown], label=label, **MEASURED | style)
