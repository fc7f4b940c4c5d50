"""The frequency response of a reduced model beside the full one's."""

from collections.abc import Sequence

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._entry_point import one_blas_thread
from sysid_stls.lti._schur import frequency_response
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.plotting._axes import Axes, chosen_indices, frequency_label, one_axes, pair_name

_FREQUENCIES, _PER_DECADE = 500, 100
_FAINT = 1e-6  # of the peak gain


def plot_response(
    ax: "Axes | None",
    parts: Sequence[StateSpace],
    name: str,
    input: int | None,
    output: int | None,
    band: tuple[float, float] | None,
) -> "Axes":
    """Draw the gains of two models and their difference, from two stable parts and the kept one."""
    model, reduced = parts[0], parts[1].plus(parts[2])
    rows = chosen_indices("output", output, len(model.D))
    columns = chosen_indices("input", input, len(model.D.T))
    with one_blas_thread():
        omega = _frequencies(reduced, parts[:2])
        before, after, kept = (frequency_response(part, omega, rows, columns) for part in parts)
        curves = before + kept, after + kept, before - after
        gains = [np.linalg.norm(curve, 2, axis=(1, 2)) for curve in curves]
    # A mesh's fastest poles lie decades beyond anything that shows, and would squeeze the rest.
    stable = np.linalg.norm(before, axis=(1, 2))
    fastest = np.abs(reduced.rates(reduced.poles)).max(initial=0)
    shown = omega <= max(omega[stable >= _FAINT * stable.max()][-1], 100 * fastest, 100 * omega[0])
    omega, gains = omega[shown], [gain[shown] for gain in gains]
    ax, cycles = one_axes(ax), omega / (2 * np.pi)
    ax.plot(cycles, gains[0], color="C0", lw=2, label=name)
    ax.plot(cycles, gains[1], "--", color="C1", label=f"reduced, order {reduced.order}")
    ax.plot(cycles, gains[2], color="0.45", lw=0.8, label="error")
    label = "largest singular value"
    if len(rows) == len(columns) == 1:
        label = f"gain, {pair_name(*model.channel_names(rows[0], columns[0]))}"
    ax.set(xscale="log", xlabel=frequency_label(model.dt), ylabel=label)
    ax.set_yscale("log" if gains[0].any() else "linear")
    # A steep roll-off ends in rounding noise, which would squeeze the rest.
    if (envelope := np.max(gains, axis=0)).all():
        ax.set_ylim(max(ax.get_ylim()[0], 1e-5 * envelope.min()), 3 * envelope.max())
    if band is not None:
        ax.axvspan(*np.clip(band, cycles[0], cycles[-1]), color="C2", alpha=0.1, label="band")
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def _frequencies(model: StateSpace, stable_parts: Sequence[StateSpace]) -> Array:
    """Return a logarithmic grid in radians, with the peaks of the stable resonances added."""
    stable = np.concatenate([part.poles for part in stable_parts]) + 0j
    poles = np.concatenate([stable, model.poles])
    if model.is_discrete:
        stable, poles = (np.log(z[z != 0]) / (model.dt or 1) for z in (stable, poles))
    speeds = np.abs(poles)
    # An integrator's pole is zero only to rounding error.
    slowest = min(np.abs(stable).min(initial=np.inf), 1e-6 * speeds.max(initial=0))
    speeds = speeds[(speeds >= slowest) & (speeds > 0)]
    low, high = (speeds.min() / 10, speeds.max() * 10) if len(speeds) else (0.01, 100)
    if model.is_discrete:
        high = 0.9999 * np.pi / (model.dt or 1)
        low = min(low, high / 100)
    peaks = stable.imag[(stable.imag > -5 * stable.real) & (stable.imag < high)]
    count = max(_FREQUENCIES, int(_PER_DECADE * np.log10(high / low)))
    return np.union1d(np.geomspace(low, high, count), peaks)
