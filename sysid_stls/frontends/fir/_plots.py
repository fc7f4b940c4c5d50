"""Pictures of an impulse response and of a recovered input."""

from typing import TYPE_CHECKING

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.lti._experiments import Experiments
from sysid_stls.plotting._axes import Z_95, extremes, one_axes, pair_name, time_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_WITH_BARS = 60


def plot_taps(data: Experiments, taps: Array, stderr: Array, ax: "Axes | None") -> "Axes":
    """Draw one curve for each pair of an input and an output."""
    ax = one_axes(ax)
    ax.axhline(0, color="0.6", lw=0.6)
    for output, source in np.ndindex(taps.shape[1:]):
        label = pair_name(data.input_names[source], data.output_names[output])
        _draw(ax, taps[:, output, source], stderr[:, output, source], data.dt, label)
    unit = "samples" if data.dt is None else "time"
    ax.set(xlabel=f"lag ({unit})", ylabel="tap", title=_title("Impulse response", stderr))
    if taps[0].size > 1:
        ax.legend(ncols=taps.shape[2])
    return ax


def plot_input(u: Array, stderr: Array, dt: float | None, ax: "Axes | None") -> "Axes":
    """Draw the recovered input."""
    ax = one_axes(ax)
    _draw(ax, u, stderr, dt, "recovered input")
    xlabel = time_label(dt)
    ax.set(xlabel=xlabel, ylabel="input", title=_title("Recovered input", stderr))
    return ax


def _draw(ax: "Axes", values: Array, stderr: Array, dt: float | None, label: str) -> None:
    shown = np.union1d(extremes(values), extremes(stderr))
    times, values, stderr = shown * (dt or 1), values[shown], stderr[shown]
    known = np.isfinite(stderr)
    half = np.where(known, Z_95 * stderr, np.nan)
    if len(values) <= _MOST_WITH_BARS:
        line = ax.errorbar(times, values, half, fmt="o-", ms=3, lw=0.8, capsize=2, label=label)[0]
    else:
        (line,) = ax.plot(times, values, lw=1, label=label)
        ax.fill_between(
            times, values - half, values + half, color=line.get_color(), alpha=0.25, lw=0
        )
    ax.plot(times[~known], values[~known], "x", color=line.get_color())


def _title(subject: str, stderr: Array) -> str:
    note = "with 95 % intervals" if np.isfinite(stderr).all() else "not determined at ×"
    return f"{subject}, {note}"
