"""The pictures of sparse solutions."""

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.plotting._axes import Axes, one_axes

_MOST_LABELS = 8


def plot_coefficients(ax: "Axes | None", x: Array, support: Array, lam: float) -> "Axes":
    """Draw a stem for each coefficient in use."""
    ax, count = one_axes(ax), len(x)
    heights, label = _heights(x[None])
    ax.axhline(0, color="0.5", lw=0.8)
    ax.vlines(support, 0, heights[0, support], color="C0")
    ax.plot(support, heights[0, support], "o", color="C0", ms=4)
    ax.set(xlabel="column of A", ylabel=label, xlim=(-0.02 * count - 0.5, 1.02 * count - 0.5))
    ax.set_title(f"{len(support)} of {count} coefficients, λ = {lam:.3g}")
    ax.locator_params(axis="x", integer=True)
    return ax


def plot_path(ax: "Axes | None", lams: Array, x: Array) -> "Axes":
    """Draw each coefficient that is ever in use, and name the largest."""
    ax, order = one_axes(ax), np.argsort(lams)
    heights, label = _heights(x[order])
    sizes = np.abs(heights).sum(axis=0)
    ranked = np.argsort(-sizes)[: np.count_nonzero(sizes)]
    for rank, column in enumerate(ranked):
        if rank < _MOST_LABELS:
            ax.plot(lams[order], heights[:, column], ".-", ms=3, label=str(column), zorder=3)
        else:
            ax.plot(lams[order], heights[:, column], color="0.7", lw=0.7)
    ax.set(xlabel="λ", ylabel=label, xscale="log" if lams.min() > 0 else "linear")
    if len(ranked):
        ax.legend(title="column of A", ncols=2, fontsize="small")
    return ax


def _heights(solutions: Array) -> tuple[Array, str]:
    """Return one real number for each coefficient of each solution, and what it is."""
    if solutions.ndim == 3:
        return np.linalg.norm(solutions, axis=2), "norm of the row of x"
    return (np.abs(solutions), "|x|") if np.iscomplexobj(solutions) else (solutions, "x")
