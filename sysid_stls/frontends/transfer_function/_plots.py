"""The Bode plot of an estimated transfer function."""

from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.frontends.model._polynomial_responses import response_slopes
from sysid_stls.plotting._axes import DECIBELS, Z_95, axes_grid, draw_band, frequency_label


def plot_bode(
    numerator: Array, denominator: Array, covariance: Array, dt: float | None, ax: Any
) -> Any:
    """Draw the gain and, if there are axes for it, the phase."""
    panels = axes_grid(ax, 1 if ax is not None and np.size(ax) == 1 else 2, 1)[:, 0]
    angles = _angles(denominator)
    frequencies = angles / (2 * np.pi * (dt or 1))
    response, slopes = response_slopes(numerator, denominator, angles)
    response[response == 0] = np.nan
    with np.errstate(invalid="ignore"):
        slopes /= response[:, None]  # both curves are parts of the response's logarithm
    curves = [
        ("gain (dB)", DECIBELS * np.log(np.abs(response)), DECIBELS * slopes.real),
        ("phase (degrees)", np.degrees(np.unwrap(np.angle(response))), np.degrees(slopes.imag)),
    ]
    has_band = np.isfinite(covariance).all()
    for panel, (label, curve, slope) in zip(panels, curves, strict=False):
        half = np.full(len(curve), np.nan)
        if has_band:
            half = Z_95 * np.sqrt(np.abs(np.einsum("fi,fi->f", slope @ covariance, slope)))
        draw_band(panel, frequencies, curve, curve - half, curve + half)
        panel.set(xscale="log", ylabel=label)
    note = "with 95 % bands" if has_band else "whose coefficients are not determined"
    panels[0].set_title(f"Transfer function, {note}")
    panels[-1].set_xlabel(frequency_label(dt))
    return panels if ax is None else ax


def _angles(den: Array) -> Array:
    """Return radians per sample from below the slowest pole, with a point on each resonance."""
    poles = np.roots(den)
    slowest = np.abs(1 - poles).min(initial=0.1)
    lowest = np.clip(slowest / 30, 1e-7, 0.03)
    peaks = np.angle(poles[np.abs(np.abs(poles) - 1) > 1e-9])
    grid = np.r_[np.geomspace(lowest, np.pi, 600)[:-1], np.linspace(0, 0.999 * np.pi, 400), peaks]
    return np.unique(grid[grid >= lowest])
