"""The picture of a line fit."""

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.special

from sysid_stls.core._result import with_error
from sysid_stls.frontends.regression._result import LineResult
from sysid_stls.plotting._axes import Z_95, one_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_WITH_ERRORS = 300
_MOST_POINTS = 20_000


def plot_line(line: LineResult, ax: "Axes | None") -> "Axes":
    """Draw the points, their errors where they are few enough to see, and the line."""
    ax = one_axes(ax)
    _draw_points(line, ax)
    ends = np.concatenate([line.x, line.x_hat])
    x = np.linspace(ends.min(), ends.max(), 200)
    y = line.slope * x + line.intercept
    label = (
        f"slope {with_error(line.slope, line.slope_stderr)}\n"
        f"intercept {with_error(line.intercept, line.intercept_stderr)}"
    )
    ax.plot(x, y, color="C1", label=label, zorder=3)
    if np.isfinite(line.stderr).all():
        quantile = scipy.special.stdtrit(len(line.x) - 2, 0.975) if line._is_scaled else Z_95
        half = quantile * line._stderr_at(x)
        ax.fill_between(x, y - half, y + half, color="C1", alpha=0.2, lw=0, label="95 % band")
    ax.set(xlabel="x", ylabel="y")
    # Matplotlib's search for the best place is slow among many points.
    corner: Any = "upper left" if line.slope > 0 else "upper right"
    ax.legend(loc="best" if len(line.x) <= _MOST_WITH_ERRORS else corner, fontsize="small")
    return ax


def _draw_points(line: LineResult, ax: "Axes") -> None:
    points = len(line.x)
    if points > _MOST_WITH_ERRORS:
        shown = slice(None, None, -(-points // _MOST_POINTS))
        label = "data" if shown.step == 1 else f"data, 1 in {shown.step}"
        ax.plot(line.x[shown], line.y[shown], ".", color="C0", ms=2, alpha=0.4, label=label)
        return
    if not line._is_noise_given:
        ax.plot(line.x, line.y, "o", color="C0", ms=3, label="data")
        return
    x_std, y_std, label = line.x_std, line.y_std, "data, with the stated 1 σ"
    if not line.correlation.any():
        ax.errorbar(line.x, line.y, y_std, x_std, "o", color="C0", ms=3, lw=0.8, label=label)
        return
    angle = np.linspace(0, 2 * np.pi, 49)[:, None]
    across = line.x + x_std * np.cos(angle)
    up = line.y + y_std * np.cos(angle - np.arccos(line.correlation))
    ax.plot(across, up, color="C0", lw=0.6, alpha=0.6)
    ax.plot(line.x, line.y, "o", color="C0", ms=3, label=label)
