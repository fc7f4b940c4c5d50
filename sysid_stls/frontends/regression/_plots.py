"""The picture of a line fit."""

from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.plotting._axes import Axes

_MOST_WITH_ERRORS = 300
_MOST_POINTS = 20_000


def draw_line(ax: "Axes", x: Array, y: Array, half: Array | None, label: str, points: int) -> None:
    """Draw a line through so many `points`, within a band of half-width `half`."""
    ax.plot(x, y, color="C1", label=label, zorder=3)
    if half is not None:
        ax.fill_between(x, y - half, y + half, color="C1", alpha=0.2, lw=0, label="95 % band")
    ax.set(xlabel="x", ylabel="y")
    # Matplotlib's search for the best place is slow among many points.
    corner: Any = "upper left" if y[-1] > y[0] else "upper right"
    ax.legend(loc="best" if points <= _MOST_WITH_ERRORS else corner, fontsize="small")


def draw_points(ax: "Axes", x: Array, y: Array, errors: tuple[Array, Array, Array] | None) -> None:
    """Draw the points and, if they are few enough, their errors: x_std, y_std and correlation."""
    if len(x) > _MOST_WITH_ERRORS:
        shown = slice(None, None, -(-len(x) // _MOST_POINTS))
        label = "data" if shown.step == 1 else f"data, 1 in {shown.step}"
        ax.plot(x[shown], y[shown], ".", color="C0", ms=2, alpha=0.4, label=label)
        return
    if errors is None:
        ax.plot(x, y, "o", color="C0", ms=3, label="data")
        return
    (x_std, y_std, correlation), label = errors, "data, with the stated 1 σ"
    if not correlation.any():
        ax.errorbar(x, y, y_std, x_std, "o", color="C0", ms=3, lw=0.8, label=label)
        return
    angle = np.linspace(0, 2 * np.pi, 49)[:, None]
    across = x + x_std * np.cos(angle)
    up = y + y_std * np.cos(angle - np.arccos(correlation))
    ax.plot(across, up, color="C0", lw=0.6, alpha=0.6)
    ax.plot(x, y, "o", color="C0", ms=3, label=label)
