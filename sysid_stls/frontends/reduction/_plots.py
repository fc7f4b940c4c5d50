"""The pictures of reduced and realised models."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import scipy.linalg

from sysid_stls._checks import Array, as_integer
from sysid_stls._entry_point import one_blas_thread
from sysid_stls._errors import InputError
from sysid_stls.frontends.realization._result import RealizationResult
from sysid_stls.frontends.reduction._balanced_result import ReducedModel
from sysid_stls.frontends.reduction._result import ReductionResult
from sysid_stls.linalg._gramians import TriangularSystem
from sysid_stls.lti._schur import schur_form
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.plotting._axes import (
    draw_singular_values,
    extremes,
    frequency_label,
    one_axes,
    over_integers,
    pair_name,
    time_label,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FREQUENCIES = 500
_MOST_CHANNELS = 10


def _chosen(name: str, index: int | None, count: int) -> list[int]:
    if index is not None and as_integer(name, index) >= count:
        raise InputError(f"{name} is {index}; pass a number from 0 to {count - 1}.")
    return list(range(count)) if index is None else [index]


def plot_response(
    result: ReducedModel, ax: "Axes | None", input: int | None, output: int | None
) -> "Axes":
    """Draw the gains of both models and of their difference."""
    model = result._full
    rows, columns = _chosen("output", output, len(model.D)), _chosen("input", input, len(model.D.T))
    with one_blas_thread():
        omega = _frequencies(result)
        full, stable, reduced = (
            _frequency_response(part, omega, rows, columns)
            for part in (model, *result._stable_parts)
        )
        curves = full, _frequency_response(result._model, omega, rows, columns), stable - reduced
        gains = [np.linalg.norm(curve, 2, axis=(1, 2)) for curve in curves]
    ax, cycles = one_axes(ax), omega / (2 * np.pi)
    ax.plot(cycles, gains[0], color="C0", lw=2, label=f"full, order {model.order}")
    ax.plot(cycles, gains[1], "--", color="C1", label=f"reduced, order {result.order}")
    ax.plot(cycles, gains[2], color="0.45", lw=0.8, label="error")
    label = "largest singular value"
    if len(rows) == len(columns) == 1:
        label = f"gain, {_pair_name(model, rows[0], columns[0])}"
    ax.set(xscale="log", xlabel=frequency_label(model.dt), ylabel=label)
    ax.set_yscale("log" if gains[0].any() else "linear")
    # A steep roll-off ends in rounding noise, which would squeeze the rest.
    if (envelope := np.max(gains, axis=0)).all():
        ax.set_ylim(max(ax.get_ylim()[0], 1e-5 * envelope.min()), 3 * envelope.max())
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def _pair_name(model: StateSpace, row: int, column: int) -> str:
    source = model.inputs[column] if model.inputs else f"u[{column}]"
    return pair_name(source, model.outputs[row] if model.outputs else f"y[{row}]")


def _frequencies(result: ReducedModel) -> Array:
    """Return a logarithmic grid in radians, with the peaks of the stable resonances added."""
    model = result._full
    stable = np.concatenate([np.linalg.eigvals(part.A) for part in result._stable_parts]) + 0j
    poles = np.concatenate([stable, np.linalg.eigvals(result._model.A)])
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
    return np.union1d(np.geomspace(low, high, _FREQUENCIES), peaks)


def _frequency_response(
    model: StateSpace, omega: Array, rows: list[int], columns: list[int]
) -> Array:
    response = np.repeat(model.D[np.ix_(rows, columns)][None] + 0j, len(omega), axis=0)
    if not model.order:
        return response
    model = schur_form(model)[0]
    form = TriangularSystem.from_schur(model.A, model.B[:, columns], model.C[rows])
    shifted, poles = np.asfortranarray(-form.A), form.A.diagonal()
    points = np.exp(1j * omega * (model.dt or 1)) if model.is_discrete else 1j * omega
    for point, value in zip(points, response, strict=True):
        np.fill_diagonal(shifted, np.where(point == poles, 1e-16 * point, point - poles))
        value += form.C @ scipy.linalg.lapack.ztrtrs(shifted, form.B)[0]
    return response


def plot_singular_values(result: ReducedModel, ax: "Axes | None") -> "Axes":
    """Draw the values down to the minimal order, past which they are rounding errors."""
    kept = result.unstable_order
    values = result.singular_values[: result.minimal_order - kept]
    return draw_singular_values(ax, values, kept + 1, result.order, "Hankel singular value")


def plot_data_singular_values(result: RealizationResult, ax: "Axes | None") -> "Axes":
    """Draw the leading singular values of the block-Hankel matrix."""
    values = result.singular_values[: 2 * result.order + 10]
    return draw_singular_values(ax, values, 1, result.order, "singular value of the data")


def plot_errors(result: ReductionResult, orders: Sequence[int], ax: "Axes | None") -> "Axes":
    """Draw both methods' errors against the order."""
    errors, balanced = result.errors_by_order(orders)
    ax = one_axes(ax)
    ax.plot(orders, balanced, "s--", color="0.5", ms=4, label="balanced truncation")
    ax.plot(orders, errors, "o-", color="C0", ms=4, label="H2 reduction")
    ax.plot(result.order, result.h2_error, "o", color="C1", ms=10, mfc="none", label="this model")
    ax.set_yscale("log" if errors.any() else "linear")
    return over_integers(ax, "order", "relative H2 error")


def plot_markov(
    result: RealizationResult, ax: "Axes | None", input: int | None, output: int | None
) -> "Axes":
    """Draw the data as dots, and the model's response as lines."""
    model = result._model
    data, fitted = (part.reshape(-1, *model.D.shape) for part in (result.markov, result.markov_hat))
    rows, columns = _chosen("output", output, len(model.D)), _chosen("input", input, len(model.D.T))
    channels = [(row, column) for row in rows for column in columns]
    channels.sort(key=lambda channel: -np.abs(fitted[:, *channel]).max())
    time, ax = np.arange(len(data)) * (model.dt or 1), one_axes(ax)
    for index, (row, column) in enumerate(sorted(channels[:_MOST_CHANNELS])):
        dots, line = data[:, row, column], fitted[:, row, column]
        shown = extremes(dots)
        ax.plot(time[shown], dots[shown], ".", color=f"C{index}", ms=3, alpha=0.5)
        shown = extremes(line)
        ax.plot(time[shown], line[shown], color=f"C{index}", label=_pair_name(model, row, column))
    ax.set(xlabel=time_label(model.dt), ylabel="response to a unit pulse")
    ax.legend(title=f"data (dots), order {result.order} (lines)", ncols=1 + (len(channels) > 4))
    return ax
