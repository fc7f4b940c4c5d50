"""What the plots share: axes, labels, bands, and the thinning of long curves."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from sysid_stls._checks import Array, as_integer
from sysid_stls._errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:  # matplotlib is slow to import, and most calls draw nothing
    Axes = Any

Z_95 = 1.96
DECIBELS = 20 / np.log(10)  # per unit of log(gain)

_MOST_POINTS = 4000
_kept: ContextVar[list[Any] | None] = ContextVar("figures", default=None)


def new_figure(size: tuple[float, float]) -> Any:
    """Return a figure of so many inches, which pyplot shows unless `kept_figures` is on."""
    if (kept := _kept.get()) is None:
        import matplotlib.pyplot as plt

        return plt.figure(figsize=size, layout="constrained")
    from matplotlib.figure import Figure

    kept.append(Figure(size, layout="constrained"))
    return kept[-1]


@contextmanager
def kept_figures() -> Iterator[list[Any]]:
    """Collect the figures that the block's plots make, and keep them from pyplot."""
    figures: list[Any] = []
    token = _kept.set(figures)
    try:
        yield figures
    finally:
        _kept.reset(token)


def axes_grid(
    ax: Any, rows: int, columns: int, *, width: float = 3.6, height: float = 2.2, share: bool = True
) -> Array:
    """Return the caller's axes, or a new figure's, as rows × columns; sizes are per panel."""
    if ax is None:
        figure = new_figure((max(6.4, width * columns), max(3.6, height * rows)))
        return figure.subplots(rows, columns, sharex="col" if share else False, squeeze=False)
    import matplotlib.axes

    panels = np.array(ax, dtype=object)
    for panel in panels.flat:
        if not isinstance(panel, matplotlib.axes.Axes):
            raise InputError(f"ax holds a {type(panel).__name__}; pass matplotlib axes, or None.")
    if panels.size != rows * columns:
        raise InputError(f"ax holds {panels.size} axes; this plot needs {rows} × {columns}.")
    return panels.reshape(rows, columns)


def one_axes(ax: Any) -> Any:
    """Return the caller's axes, or a new figure's."""
    return axes_grid(ax, 1, 1, height=4.4)[0, 0]


def chosen_indices(name: str, index: int | None, count: int) -> list[int]:
    """Return the one channel that the caller asked for, or else all of them."""
    if index is not None and as_integer(name, index) >= count:
        raise InputError(f"{name} is {index}; pass an index below {count}, from 0 to {count - 1}.")
    return list(range(count)) if index is None else [index]


def plain(name: str) -> str:
    """Escape a name, which matplotlib would read as mathematics between dollar signs."""
    return name.replace("$", r"\$")


def pair_name(source: str, output: str) -> str:
    """Return the label of the path from an input to an output."""
    return plain(f"{source} → {output}")


def time_label(dt: float | None, unit: str | None = None) -> str:
    """Return the label of a time axis; `dt` is None where time counts samples."""
    return "sample" if dt is None else f"time ({unit})" if unit else "time"


def frequency_label(dt: float | None, unit: str | None = None) -> str:
    """Return the label of a frequency axis; `unit` is that of time."""
    per = "sample" if dt is None else "unit time"
    return "frequency (Hz)" if unit == "s" else f"frequency (cycles per {per})"


def draw_band(panel: Any, x: Array, curve: Array, low: Array, high: Array) -> None:
    """Draw a curve in its 95 % band, whose widest parts may run off the axes."""
    (line,) = panel.plot(x, curve)
    limits = panel.dataLim.frozen()
    bottom, top = np.fmin.reduce(curve), np.fmax.reduce(curve)
    span = top - bottom + 0.1 * max(top, -bottom)
    low, high = (np.clip(edge, bottom - 10 * span, top + 10 * span) for edge in (low, high))
    panel.fill_between(x, low, high, color=line.get_color(), alpha=0.25, lw=0, label="95 % band")
    # Near a zero the band is huge, and must not set the scale.
    panel.dataLim.set(limits)
    if not np.isnan(low + high).all():
        edges = np.nanquantile(low, 0.1), np.nanquantile(high, 0.9)
        panel.update_datalim([(x[0], y) for y in np.clip(edges, bottom - span, top + span)])
    panel.grid(alpha=0.3)


def draw_singular_values(ax: Any, values: Array, first: int, order: int, label: str) -> Any:
    """Draw the values of the states from `first` on, and the cut after `order`."""
    ax, states = one_axes(ax), first + np.arange(len(values))
    for shown, colour, name in (states <= order, "C0", "kept"), (states > order, "0.6", "left out"):
        if shown.any():
            ax.plot(states[shown], values[shown], "o", ms=3.5, color=colour, label=name)
    ax.axvline(order + 0.5, color="C1", lw=0.8, label=f"order {order}")
    ax.set_yscale("log" if values.any() else "linear")
    return over_integers(ax, "state", label)


def over_integers(ax: Any, xlabel: str, ylabel: str) -> Any:
    """Finish a plot against whole numbers, such as orders."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.locator_params(axis="x", integer=True)
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def thinned(x: Array, y: Array, *, is_log: bool = False) -> tuple[Array, Array]:
    """Return the points of a curve that `extremes` keeps."""
    shown = extremes(y, is_log=is_log)
    return x[shown], y[shown]


def extremes(values: Array, *, is_log: bool = False) -> Array:
    """Return the indices of a curve's ends, local extremes and gaps: enough to draw it faithfully.

    With `is_log`, they are spread evenly over a logarithmic axis.
    """
    if len(values) <= _MOST_POINTS:
        return np.arange(len(values))
    spaced = np.geomspace if is_log else np.linspace
    edges = np.unique(spaced(1, len(values) + 1, _MOST_POINTS // 2).astype(int)) - 1
    indices = [0, len(values) - 1]
    for signed in values, -values:
        known = np.where(np.isnan(signed), np.inf, signed)
        indices += [start + known[start:end].argmin() for start, end in pairwise(edges)]
    return np.unique(indices)
