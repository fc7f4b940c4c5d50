"""The angular spectrum."""

from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.plotting._axes import Axes, one_axes

_MOST_LABELS = 8


def plot_spectrum(
    ax: "Axes | None", sources: Array, beam: Array, sparse: Array, grid: Array
) -> "Axes":
    """Draw rows of angles and powers, in dB below the strongest; sources add a row of errors."""
    ax, (angles, powers, stderr) = one_axes(ax), sources
    top = max(beam[1].max(), powers.max(initial=0))
    levels, beam_levels, sparse_levels = (
        10 * np.log10(np.maximum(part[1] / top, 1e-30)) for part in (sources, beam, sparse)
    )
    bottom = min(-40, levels.min(initial=0) - 10)
    ax.plot(beam[0], beam_levels, color="0.6", lw=1, label="beam scan")
    shown = sparse_levels > bottom
    ax.vlines(sparse[0, shown], bottom, sparse_levels[shown], color="C0", label="WSS-TLS")
    errors, label = np.minimum(2 * stderr, 180), "sources, ± 2 standard errors"
    ax.errorbar(angles, levels, xerr=errors, fmt="o", color="C1", ms=4, label=label, zorder=3)
    if len(levels) <= _MOST_LABELS:
        style: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "size": "small"}
        for angle, level in zip(angles, levels, strict=True):
            ax.annotate(f"{angle:.1f}°", (angle, level), (0, 6), rotation=90, **style)
    ends = np.r_[grid, angles]
    ax.set(xlabel="angle from broadside (degrees)", ylabel="relative power (dB)")
    ax.set(xlim=(ends.min() - 1, ends.max() + 1), ylim=(bottom, -0.3 * bottom))
    ax.legend(loc="upper center", ncols=3, fontsize="small", frameon=False)
    return ax
