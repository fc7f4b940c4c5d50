"""A fitted model's gains and poles, as tables."""

from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._tables import Table, percent


def output_table(result: Any, fits: Array) -> Table:
    """Return the fit and the static gains, with a row per output."""
    header = ["output", "simulation fit", *(f"gain from {name}" for name in result.input_names)]
    rows = zip(result.output_names, fits, gain_cells(result), strict=True)
    return header, [[name, percent(fit), *cells] for name, fit, cells in rows]


def gain_cells(result: Any) -> list[list[str]]:
    """Return each static gain with its error or, for an integrator, its slope."""
    unit, none = "unit time" if result.dt else "sample", np.full(result.static_gain.shape, np.nan)
    slopes = (getattr(result, name, none) for name in ("slope", "slope_stderr"))
    parts = result.static_gain, result.static_gain_stderr, *slopes
    return [
        [
            f"integrates, slope {slope:.5g} ± {spread:.2g} per {unit}"
            if np.isfinite(slope)
            else f"{gain:.5g} ± {error:.2g}"
            for gain, error, slope, spread in row
        ]
        for row in np.dstack(parts)
    ]


def pole_table(result: Any) -> Table:
    """Return the poles as time constants, or natural frequencies and damping ratios."""
    rows, dt = [], result.dt or 1
    for pole, error in zip(result.poles, result.poles_stderr, strict=True):
        if pole.imag < 0:
            continue
        rate = np.log(pole or 1e-300 + 0j) / dt
        place = f"{pole.real:.6g}" + (f" + {pole.imag:.6g}j, a pair" if pole.imag else "")
        time_constant = f"{-1 / rate.real:.4g}" if rate.real < 0 else "does not decay"
        swing = [f"{abs(rate) / (2 * np.pi):.4g}", f"{-rate.real / (abs(rate) or 1):.3g}"]
        rows.append([place, f"{error:.2g}", time_constant, *(swing if rate.imag else ["", ""])])
    units = ("", "") if result.dt else (" (samples)", " (per sample)")
    header = ["pole", "std. error", f"time constant{units[0]}", f"frequency{units[1]}", "damping"]
    width = len(header) if any(row[-1] for row in rows) else 3
    return header[:width], [row[:width] for row in rows]
