"""The result of a fit of damped modes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import count
from sysid_stls._frozen import FrozenResult
from sysid_stls._tables import text_table
from sysid_stls.core._result import with_error
from sysid_stls.report._writing import Reported

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ORDERS_SHOWN_AROUND = 4


@dataclass(frozen=True, eq=False, repr=False)
class ModesResult(FrozenResult, Reported):
    """Damped modes, in order of rising frequency and then of rising decay rate.

    At time t from the sample ``hits[0]``, a real signal is ``offset + Σ amplitude ·
    exp(-decay_rate · t) · cos(2π · frequency · t + phase)``. A complex one has ``exp(j (…))`` for
    the cosine. Where y is 1-D, no array has a channel axis. If some modes only mimic a
    nonlinearity, read the structure's own from `physical`.

    Attributes
    ----------
    poles : ndarray of complex, shape (order,)
        In discrete time, mode by mode. A cosine's pole is followed by its conjugate.
    frequencies : ndarray, shape (modes,)
        Damped frequencies in cycles per unit of `dt`: 0 for a pure decay, and negative only
        for a complex signal.
    decay_rates : ndarray, shape (modes,)
        Per unit of `dt`; negative for a growing mode.
    damping_ratios : ndarray, shape (modes,)
        ``decay_rate / hypot(decay_rate, 2π · frequency)``.
    amplitudes, phases : ndarray, shape (modes, channels)
        In the units of y, never negative, and in radians. A negative decay has the phase π.
    offset : ndarray, shape (channels,)
        0 unless one was fitted.
    frequencies_stderr, decay_rates_stderr, damping_ratios_stderr : ndarray, shape (modes,)
    amplitudes_stderr, phases_stderr, offset_stderr : ndarray
        Standard errors for white noise; infinite where the data leave the value open. That of
        a complex offset holds for each of its parts.
    energy_shares : ndarray, shape (modes,)
        Each mode's share of the energy of all, with the channels counted equally. They sum to 1.
    labels : ndarray of str, shape (modes,)
        "physical"; "cluster" for one of several modes that together stand for fewer; or, for a
        weak mode that patches the misfit, "growing" or "not persistent" across orders. Beside a
        cluster, a weak mode may also be its "harmonic", or "background" if it makes no peak.
    hits : ndarray of int, shape (hits,)
        The sample at which each fitted decay starts; only 0 unless `hits` was passed.
    hit_amplitudes : ndarray of complex, shape (hits, modes, channels)
        ``amplitude · exp(j · phase)`` at the start of each decay.
    band : (float, float) or None
        The range of frequencies that was fitted.
    y, y_hat : ndarray, shape (samples, channels)
        The signal as given, and the fit, which also fills the gaps. It is NaN outside the decays.
    dt : float
    output_noise : ndarray, shape (channels,)
        The estimated standard deviation of the noise, in the units of y.
    is_residual_white : bool
        False if a further mode stands out in the residual. Modes are then missing or the noise
        is coloured, and the standard errors are only a guide.
    order_evidence : structured ndarray or None
        If the order was chosen: for each ``"order"`` that was tried, its
        ``"relative_residual"`` and its ``"criterion"``, which is 0 for the best. With `band`,
        these orders also count the poles beside it.
    order_modes : structured ndarray or None
        The ``"order"``, ``"frequency"`` and ``"decay_rate"`` of every mode of those fits.
    cost : float
        The sum of squared residuals, each divided by the call's `output_noise` if that was given.
    converged : bool
    message : str
        Why the iteration stopped.
    iterations : int
    """

    poles: Array
    frequencies: Array
    frequencies_stderr: Array
    decay_rates: Array
    decay_rates_stderr: Array
    damping_ratios: Array
    damping_ratios_stderr: Array
    amplitudes: Array
    amplitudes_stderr: Array
    phases: Array
    phases_stderr: Array
    offset: Array
    offset_stderr: Array
    y: Array
    y_hat: Array
    dt: float
    output_noise: Array
    is_residual_white: bool
    order_evidence: Array | None
    cost: float
    converged: bool
    message: str
    iterations: int
    energy_shares: Array = field(default_factory=lambda: np.zeros(0))
    labels: Array = field(default_factory=lambda: np.zeros(0, str))
    hits: Array = field(default_factory=lambda: np.zeros(1, int))
    hit_amplitudes: Array = field(default_factory=lambda: np.zeros((1, 0), complex))
    band: tuple[float, float] | None = None
    order_modes: Array | None = None
    _physical: "ModesResult | None" = None

    _title = "Damped modes"
    _reported_plots = (("plot", "The signal, the residual and their spectra."),)

    @property
    def physical(self) -> "ModesResult":
        """The physical modes alone, with each cluster as its equivalent linear modes.

        This is the result itself if every label is "physical".
        """
        return self if self._physical is None else self._physical

    @property
    def order(self) -> int:
        """The number of poles, two to a cosine. An offset does not count."""
        return len(self.poles)

    @property
    def continuous_poles(self) -> Array:
        """``log(poles) / dt``, in radians per unit of `dt`."""
        return np.log(self.poles) / self.dt

    @property
    def mode_shapes(self) -> Array:
        """Complex amplitudes, modes × channels, scaled so that each mode's largest is 1."""
        shapes = _by_channel(self.amplitudes * np.exp(1j * self.phases))
        largest = shapes[np.arange(len(shapes)), np.abs(shapes).argmax(axis=1)][:, None]
        return shapes / np.where(largest == 0, 1, largest)

    @property
    def residual(self) -> Array:
        """``y - y_hat``, with NaN where a sample is missing."""
        return self.y - self.y_hat

    @property
    def relative_residual(self) -> float:
        """``‖y - y_hat‖ / ‖y‖`` over the samples that were fitted, and within `band`."""
        both = np.array([self.residual, self.y]) / np.nanmax(np.abs(self.y))
        both = np.where(np.isnan(self.residual), 0, both)
        if self.band is not None:
            frequencies = np.fft.fftfreq(len(self.y), self.dt)
            frequencies = frequencies if np.iscomplexobj(self.y) else np.abs(frequencies)
            is_inside = (self.band[0] <= frequencies) & (frequencies <= self.band[1])
            both = np.fft.fft(both, axis=1)[:, is_inside]
        return float(np.linalg.norm(both[0]) / (np.linalg.norm(both[1]) or 1))

    def plot(self, ax: "Sequence[Axes] | None" = None, *, channel: int | None = None) -> Array:
        """Draw the signal with its fit, the residual, and their spectra; return the axes.

        Parameters
        ----------
        ax : sequence of Axes, optional
            Three axes for each channel that is drawn. By default, a new figure's.
        channel : int, optional
            The one channel to draw. By default the first four, side by side.
        """
        from sysid_stls.frontends.damped_modes._plots import plot_modes

        return plot_modes(self, ax, channel)

    def plot_order(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the criterion against the order, if that was chosen; return the axes."""
        from sysid_stls.frontends.damped_modes._plots import plot_order

        return plot_order(ax, self.order_evidence)

    def plot_stabilization(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the modes of each order over the spectrum, if the order was chosen; return the axes.

        A mode is stable in frequency if the fit with one mode fewer has it within 1 %, and in
        damping if its damping ratio is also within 5 %. Lines mark the physical modes.
        """
        from sysid_stls.frontends.damped_modes._plots import plot_stabilization

        return plot_stabilization(self, ax)

    def __str__(self) -> str:
        channels = _by_channel(self.y).shape[1]
        return summary(self, [f"channel {index}" for index in range(channels)], None)


def summary(result: ModesResult, names: Sequence[str], time_unit: str | None) -> str:
    """Return the table of modes, the physical ones first, and what a reader needs to judge it."""
    modes, physical = len(result.frequencies), result.physical
    found = f"{count(modes, 'mode')} ({count(result.order, 'pole')})" if modes else "No modes"
    if result.band is not None:
        found += f" from {result.band[0]:.6g} to {result.band[1]:.6g}{' Hz' * (time_unit == 's')}"
    samples = f"{(~np.isnan(_by_channel(result.y_hat)[:, 0])).sum():,} samples"
    if result.hits.any():
        starts = ", ".join(map(str, result.hits))
        samples += f" after {count(len(result.hits), 'hit')} (at sample {starts})"
    noise = ", ".join(f"{level:.3g}" for level in np.atleast_1d(result.output_noise))
    lines = [
        f"{found} in {samples}: relative residual {result.relative_residual:.4g}, noise {noise}"
    ]
    if physical is not result:
        lines.append(
            f"They stand for {count(len(physical.labels), 'physical mode')}, with a relative "
            f"residual of {physical.relative_residual:.4g}:"
        )
    lines += _mode_tables(physical, names, time_unit)
    if physical is not result:
        every = _shared_columns(result, time_unit) | {"label": result.labels.tolist()}
        lines += ["", "All modes of the fit:", *_table(every)]
    elif result.order_evidence is not None:
        lines += ["", "The order has the lowest criterion:", *_evidence(result.order_evidence)]
    if not result.is_residual_white:
        lines.append("The residual is not white noise, so the standard errors are only a guide.")
    if not result.converged or "suboptimal" in result.message:
        lines.append(f"{result.message[0].upper()}{result.message[1:]}.")
    return "\n".join(lines)


def _shared_columns(result: ModesResult, time_unit: str | None) -> dict[str, list[str]]:
    units = (" (Hz)", " (1/s)") if time_unit == "s" else ("", "")
    return {
        "mode": [str(index) for index in range(len(result.frequencies))],
        "frequency" + units[0]: _cells(result.frequencies, result.frequencies_stderr),
        "decay rate" + units[1]: _cells(result.decay_rates, result.decay_rates_stderr),
        "damping ratio": _cells(result.damping_ratios, result.damping_ratios_stderr),
        "energy": [f"{100 * share:.3g} %" for share in result.energy_shares],
    }


def _mode_tables(result: ModesResult, names: Sequence[str], time_unit: str | None) -> list[str]:
    modes, shared = len(result.frequencies), _shared_columns(result, time_unit)
    lines = _table(shared) if modes and len(names) > 1 else []
    for channel, name in enumerate(names):
        sizes = (result.amplitudes, result.amplitudes_stderr, result.phases, result.phases_stderr)
        amplitudes, amplitude_errors, phases, phase_errors = (
            _by_channel(array)[:, channel] for array in sizes
        )
        own = {
            "amplitude": _cells(amplitudes, amplitude_errors),
            "phase (rad)": _cells(phases, phase_errors),
        }
        offset, error = (np.atleast_1d(x)[channel] for x in (result.offset, result.offset_stderr))
        if len(names) > 1 and (modes or offset or error):
            lines += ["", f"{name}:"]
        if modes:
            lines += _table(({"mode": shared["mode"]} if len(names) > 1 else shared) | own)
        if offset or error:
            lines.append(f"offset {with_error(offset, error)}")
    return lines


def _by_channel(array: Array) -> Array:
    return array[:, None] if array.ndim == 1 else array


def _cells(values: Array, errors: Array) -> list[str]:
    pairs = zip(values, errors, strict=True)
    return [with_error(value, error) if error else f"{value:.6g}" for value, error in pairs]


def _evidence(evidence: Array) -> list[str]:
    chosen = evidence["order"][evidence["criterion"].argmin()]
    near = evidence[np.abs(evidence["order"] - chosen) <= _ORDERS_SHOWN_AROUND]
    return _table(
        {
            "poles": [str(order) for order in near["order"]],
            "relative residual": [f"{share:.5g}" for share in near["relative_residual"]],
            "criterion": [f"{value:.1f}" for value in near["criterion"]],
        }
    )


def _table(columns: dict[str, list[str]]) -> list[str]:
    return text_table(list(columns), zip(*columns.values(), strict=True)).splitlines()
