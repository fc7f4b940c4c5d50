"""The pictures of a fit of damped modes."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import scipy.fft

from sysid_stls._checks import Array
from sysid_stls._errors import InputError
from sysid_stls.plotting._axes import (
    Axes,
    axes_grid,
    chosen_indices,
    frequency_label,
    new_figure,
    one_axes,
    over_integers,
    thinned,
)

MOST_CHANNELS = 4
_MOST_DOTS = 300
# Modes below this share of the band would crowd at the left end of a linear axis.
_CROWDED = 0.03
# The customary relative changes from one order to the next that a stable mode stays within.
_STABLE_FREQUENCY = 0.01
_STABLE_DAMPING = 0.05
_NO_ORDERS = "The order was given, so no others were tried; fit with order=None."


class FittedModes(Protocol):
    """What the pictures need of a fit; `ModesResult` describes each attribute."""

    @property
    def y(self) -> Array: ...
    @property
    def y_hat(self) -> Array: ...
    @property
    def frequencies(self) -> Array: ...
    @property
    def offset(self) -> Any: ...
    @property
    def dt(self) -> float: ...
    @property
    def band(self) -> tuple[float, float] | None: ...
    @property
    def hits(self) -> Array: ...
    @property
    def order_modes(self) -> Array | None: ...
    @property
    def physical(self) -> "FittedModes": ...


def figure_size(channels: int) -> tuple[float, float]:
    """Return the size in inches that suits this many channels side by side."""
    return 3.5 + 4.5 * channels, 8


def plot_modes(result: FittedModes, ax: "Sequence[Axes] | None", channel: int | None) -> Array:
    """Draw three panels for each channel, and return them as 3 × channels, or 3 for one."""
    y, y_hat = (signal.reshape(len(signal), -1) for signal in (result.y, result.y_hat))
    channels = chosen_indices("channel", channel, y.shape[1])[:MOST_CHANNELS]
    if ax is None:
        ax = new_figure(figure_size(len(channels))).subplots(3, len(channels))
    if np.size(np.asarray(ax)) != 3 * len(channels):
        raise InputError(
            f"ax must hold 3 × {len(channels)} axes: signal, residual and spectrum for each "
            "channel. Pass channel= to draw only one."
        )
    axes = axes_grid(ax, 3, len(channels))
    for index, (top, middle, bottom) in zip(channels, axes.T, strict=True):
        _draw_signal(top, middle, y[:, index], y_hat[:, index], result.dt)
        _draw_spectrum(bottom, y[:, index], y_hat[:, index], result)
        if y.shape[1] > 1:
            top.set_title(f"channel {index}")
    return axes[:, 0] if len(channels) == 1 else axes


def _draw_signal(top: "Axes", middle: "Axes", y: Array, y_hat: Array, dt: float) -> None:
    time = np.arange(len(y)) * dt
    style = "." if len(y) <= _MOST_DOTS else "-"
    top.plot(*thinned(time, y.real), style, color="0.6", lw=1.5, label="signal")
    top.plot(*thinned(time, y_hat.real), color="C0", lw=0.8, label="fit")
    # A fit that runs on beyond the data must not set the scale.
    low, high = np.nanmin(y.real), np.nanmax(y.real)
    if high > low:
        top.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))
    middle.plot(*thinned(time, (y - y_hat).real), style, color="C3", lw=0.6)
    middle.axhline(0, color="0.3", lw=0.5)
    middle.sharex(top)
    part = ", real part" if np.iscomplexobj(y) else ""
    top.set(xlabel="time", ylabel=f"signal{part}")
    middle.set(xlabel="time", ylabel=f"residual{part}")
    top.legend(loc="upper right")


def _draw_spectrum(ax: "Axes", y: Array, y_hat: Array, result: FittedModes) -> None:
    y, y_hat = _first_decay(result, y, y_hat)
    present = ~np.isnan(y)
    level = y[present].mean() if np.any(result.offset) else 0
    is_real = not np.iscomplexobj(y)
    frequencies = scipy.fft.fftshift(scipy.fft.fftfreq(len(y), result.dt))
    if is_real:
        frequencies = scipy.fft.rfftfreq(len(y), result.dt)
    is_log = _is_crowded(result, len(y))
    shown = slice(1 if is_log or level else 0, None) if is_real else slice(None)
    curves = {
        "signal": (y - level, {"color": "0.6", "lw": 1.5}),
        "residual": (y - y_hat, {"color": "C3", "lw": 0.5, "alpha": 0.7}),
        "fit": (y_hat - level, {"color": "C0", "lw": 1}),
    }
    heights = {}
    for label, (signal, style) in curves.items():
        filled = np.where(present, signal, 0)
        transform = scipy.fft.rfft(filled) if is_real else scipy.fft.fftshift(scipy.fft.fft(filled))
        heights[label] = np.abs(transform[shown]) / present.sum()
        curve = thinned(frequencies[shown], heights[label], is_log=is_log)
        ax.plot(*curve, label=label, **style)  # type: ignore[arg-type]
    if (peak := heights["signal"].max(initial=0)) > 0:
        ax.set_yscale("log")
        ax.set_ylim(max(np.median(heights["residual"]) / 30, 1e-17 * peak), 4 * peak)
    marked = result.physical.frequencies
    marked = marked[marked > 0] if is_log else marked
    if len(marked):
        along_top = ax.get_xaxis_transform()
        ax.plot(marked, np.full(len(marked), 0.97), "kv", ms=4, transform=along_top, label="modes")
    ax.set(
        xlabel=frequency_label(result.dt),
        ylabel="|DFT| / samples",
        xscale="log" if is_log else "linear",
    )
    ax.legend(loc="lower left", ncols=4, fontsize="small", columnspacing=1)
    if result.band is not None:
        ax.set_xlim(result.band)


def _first_decay(result: FittedModes, *signals: Array) -> list[Array]:
    """Cut signals to the first decay, since further hits would put a comb on the spectrum."""
    is_fitted = ~np.isnan(result.y_hat.reshape(len(result.y), -1)[:, 0])
    is_fitted[result.hits[1] if len(result.hits) > 1 else len(is_fitted) :] = False
    return [signal[is_fitted] for signal in signals]


def _is_crowded(result: FittedModes, samples: int) -> bool:
    """Whether the modes need a logarithmic axis of frequency."""
    cycles = result.frequencies[result.frequencies > 0] * result.dt
    is_whole = result.band is None and not np.iscomplexobj(result.y)
    return bool(is_whole and samples > _MOST_DOTS and cycles.min(initial=1) < 0.5 * _CROWDED)


def plot_stabilization(result: FittedModes, ax: "Axes | None") -> "Axes":
    """Draw the modes of each order, marked by their stability, over the channels' spectrum."""
    if (modes := result.order_modes) is None:
        raise InputError(_NO_ORDERS)
    ax, is_real = one_axes(ax), not np.iscomplexobj(result.y)
    (y,) = _first_decay(result, result.y.reshape(len(result.y), -1))
    y = np.nan_to_num(y - np.nanmean(y, axis=0))
    y = y / np.maximum(np.abs(y).max(axis=0), np.finfo(float).tiny)
    frequencies = scipy.fft.fftshift(scipy.fft.fftfreq(len(y), result.dt))
    heights = scipy.fft.fftshift(np.linalg.norm(scipy.fft.fft(y, axis=0), axis=1))
    low, high = result.band or (0 if is_real else frequencies[0], frequencies[-1])
    shown = (low <= frequencies) & (frequencies <= high) & (frequencies != 0)
    levels = np.log(np.maximum(heights[shown], 1e-6 * heights.max()))
    levels = 0.95 * (levels - levels.min()) / (np.ptp(levels) or 1)
    is_log = _is_crowded(result, len(y))
    curve, full_height = (
        thinned(frequencies[shown], levels, is_log=is_log),
        ax.get_xaxis_transform(),
    )
    ax.plot(*curve, color="0.75", lw=1, transform=full_height, label="spectrum (dB)")
    lines = result.physical.frequencies
    ax.vlines(lines, 0, 1, "C2", ":", lw=1, transform=full_height, label="physical mode")

    stability = _stability(modes, step=1 + is_real)
    for index, (label, style) in enumerate(
        {
            "new": "C7.",
            "stable frequency": "C0+",
            "stable frequency and damping": "C2o",
            "growing": "C3x",
        }.items()
    ):
        if len(own := modes[stability == index]):
            ax.plot(own["frequency"], own["order"], style, ms=4, label=label)
    ax.set(xlabel=frequency_label(result.dt), ylabel="poles", xscale="log" if is_log else "linear")
    if is_log:
        low = max(modes["frequency"][modes["frequency"] > 0].min() / 2, frequencies[shown][0])
    ax.set(xlim=(low, high), ylim=(0, modes["order"].max(initial=0) + 1))
    ax.locator_params(axis="y", integer=True)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, fontsize="small", frameon=False)
    return ax


def _stability(modes: Array, step: int) -> Array:
    """Return 0 for a new mode, 1 if its frequency is stable, 2 with its damping, 3 if it grows."""
    frequencies, rates = modes["frequency"], modes["decay_rate"]
    is_earlier = modes["order"][:, None] - step == modes["order"]
    same_frequency, same_damping = (
        np.abs(values - values[:, None]) <= share * np.abs(values[:, None])
        for values, share in ((frequencies, _STABLE_FREQUENCY), (rates, _STABLE_DAMPING))
    )
    is_matched = is_earlier & same_frequency
    stability = is_matched.any(axis=1).astype(int) + (is_matched & same_damping).any(axis=1)
    return np.where(rates < 0, 3, stability)


def plot_order(ax: "Axes | None", evidence: Any) -> "Axes":
    """Draw the criterion of each order that was tried."""
    if evidence is None:
        raise InputError(_NO_ORDERS)
    ax, order = one_axes(ax), evidence["order"][evidence["criterion"].argmin()]
    ax.plot(evidence["order"], evidence["criterion"], "o-")
    ax.axvline(order, color="C1", lw=1, label=f"chosen: {order}")
    ax.set_yscale("symlog", linthresh=10)
    ax.set_ylim(-1, 2 * max(evidence["criterion"].max(), 5))
    return over_integers(ax, "poles", "criterion above its minimum")
