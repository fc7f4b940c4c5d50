"""From the poles of the signal that was fitted to a result on the caller's record."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core.poles._search import PoleSearch
from sysid_stls.core.poles._signal import ScaledSignal
from sysid_stls.frontends.damped_modes._band import Zoom
from sysid_stls.frontends.damped_modes._hits import side_by_side
from sysid_stls.frontends.damped_modes._parameters import ModeTable, mode_parameters, rows_of
from sysid_stls.frontends.damped_modes._physical import PHYSICAL, ModeReview, by_product_labels
from sysid_stls.frontends.damped_modes._result import ModesResult
from sysid_stls.optimize._levenberg_marquardt import Solution

_PER_CHANNEL = ("amplitudes", "amplitudes_stderr", "phases", "phases_stderr")
_EVIDENCE = [("order", int), ("relative_residual", float), ("criterion", float)]
_ORDER_MODES = [("order", int), ("frequency", float), ("decay_rate", float)]


@dataclass(frozen=True)
class RingDown:
    """The caller's samples × channels, their free decays, and the signal that is made of those.

    That signal has a column for each channel of each decay. So has `levels`, the stated noise.
    """

    values: Array
    decays: list[slice]
    zoom: Zoom
    dt: float
    levels: Array | None
    has_offset: bool
    is_vector: bool

    @property
    def is_real(self) -> bool:
        return not np.iscomplexobj(self.values)

    def by_hit(self, array: Array) -> Array:
        """Split a last axis of columns, and return hits × ... × channels."""
        shape = (*array.shape[:-1], len(self.decays), self.values.shape[1])
        return np.moveaxis(array.reshape(shape), -2, 0)


def report(
    record: RingDown, search: PoleSearch, solution: Solution, by_order: dict[int, Array] | None
) -> tuple[ModesResult, ModeTable]:
    """Return the result, and its modes with a column for each of the fitted signal's."""
    signal, poles, zoom = search.signal, solution.point, record.zoom
    evaluation = signal.objective.evaluate(poles)
    variances = signal.variances(evaluation)
    is_white = search.is_white(replace(solution, cost=evaluation.cost))
    table, offsets = mode_parameters(signal, poles, variances, zoom, record.dt)
    offsets = offsets * zoom.holds_zero
    errors = np.hypot(table["decay_rates_stderr"], 2 * np.pi * table["frequencies_stderr"])
    review = ModeReview(
        signal, poles, errors * record.dt * zoom.stride, by_order, is_white=is_white
    )
    table |= {"energy_shares": review.shares, "labels": review.labels}
    physical, table["labels"] = _physical_modes(record, table, review)
    modes = _in_band(table, record)
    if record.has_offset and not zoom.holds_zero:
        rest = record.values - _sum_of_modes(record, modes, offsets[0])
        rest = side_by_side(rest, record.decays)
        errors = np.nanstd(rest, axis=0) / np.sqrt((~np.isnan(rest)).sum(axis=0))
        offsets = np.array([np.nanmean(rest, axis=0), errors])
    y_hat = _sum_of_modes(record, modes, offsets[0], signal, evaluation.fitted())

    units = signal.scale if record.levels is None else signal.scale / record.levels
    noise = record.by_hit(np.sqrt(variances) * signal.scale)
    with np.errstate(over="ignore"):
        cost = float(evaluation.channel_costs @ units**2) * (1 + zoom.is_one_sided)
    shared = {
        "offset": record.by_hit(offsets[0])[0],
        "offset_stderr": record.by_hit(offsets[1].real)[0],
        "y": record.values,
        "output_noise": np.hypot.reduce(noise) / len(noise) ** 0.5,
    }
    result = ModesResult(
        **_mode_fields(record, modes, y_hat),
        **_shaped(record, shared),
        dt=record.dt,
        is_residual_white=is_white,
        order_evidence=None if by_order is None else _evidence(signal, by_order, poles, zoom),
        cost=cost,
        converged=solution.converged,
        message=solution.message,
        iterations=solution.iterations,
        hits=np.array([decay.start for decay in record.decays]),
        band=None if zoom.edges is None else (zoom.edges[0] / record.dt, zoom.edges[1] / record.dt),
        order_modes=None if by_order is None else _order_modes(record, by_order, poles),
    )
    if (modes["labels"] != PHYSICAL).any():
        physical = _in_band(physical, record)
        y_hat = _sum_of_modes(record, physical, offsets[0])
        fields = _mode_fields(record, physical, y_hat)
        levels = 1 if record.levels is None else record.by_hit(record.levels)[0]
        with np.errstate(over="ignore"):
            cost = float(np.nansum(np.abs((record.values - y_hat) / levels) ** 2))
        reduced = replace(result, **fields, is_residual_white=False, cost=cost)
        result = replace(result, _physical=reduced)
    return result, modes


def _in_band(table: ModeTable, record: RingDown) -> ModeTable:
    """Return the modes of the band, by rising frequency and then by rising decay rate."""
    zoom, poles = record.zoom, table["fitted_poles"]
    ranges = 2 * np.nanmax(np.abs(record.values - np.nanmean(record.values, axis=0)), axis=0)
    heights = record.by_hit(table["amplitudes"]) / np.where(ranges > 0, ranges, np.inf)
    table = rows_of(
        table, zoom.is_inside(poles) & ~zoom.is_background(poles, heights.max(axis=(0, 2)))
    )
    table["energy_shares"] /= table["energy_shares"].sum() or 1
    return rows_of(table, np.lexsort((table["decay_rates"], table["frequencies"])))


def _physical_modes(
    record: RingDown, table: ModeTable, review: ModeReview
) -> tuple[ModeTable, Array]:
    """Return the physical modes, some of which stand for clusters, and the labels of `table`."""
    labels = review.labels.copy()
    singles = np.flatnonzero(labels == PHYSICAL)
    parts = [rows_of(table, singles)]
    for merged in review.clusters:
        part, _ = mode_parameters(
            merged.signal, merged.poles, merged.variances, record.zoom, record.dt
        )
        shares = review.shares[merged.members].sum() * merged.shares
        parts.append(part | {"energy_shares": shares, "labels": np.full(len(shares), PHYSICAL)})
    modes = {name: np.concatenate([part[name] for part in parts]) for name in table}
    # A complex signal has been shifted in frequency, so multiples and ratios mean nothing in it.
    if not review.clusters or not record.is_real:
        return modes, labels
    duration = record.dt * max(decay.stop - decay.start for decay in record.decays)
    rates = np.abs(modes["decay_rates"]) + 1 / duration + 2j * np.pi * modes["frequencies"]
    is_merged = np.arange(len(rates)) >= len(singles)
    found = by_product_labels(rates, modes["energy_shares"], is_merged)
    labels[singles] = found[~is_merged]
    return rows_of(modes, found == PHYSICAL), labels


def _mode_fields(record: RingDown, modes: ModeTable, y_hat: Array) -> dict[str, Any]:
    """Return the result's attributes that depend on which modes it holds."""
    fields = {name: modes[name] for name in modes if name not in (*_PER_CHANNEL, "fitted_poles")}
    pairs = [[z, z.conjugate()] if record.is_real and z.imag else [z] for z in modes["poles"]]
    fields["poles"] = np.array([pole for pair in pairs for pole in pair], complex)
    own = {name: record.by_hit(modes[name])[0] for name in _PER_CHANNEL}
    with np.errstate(invalid="ignore"):  # an amplitude that is carried back may be infinite
        own["hit_amplitudes"] = record.by_hit(modes["amplitudes"] * np.exp(1j * modes["phases"]))
    return fields | _shaped(record, own | {"y_hat": y_hat})


def _shaped(record: RingDown, arrays: dict[str, Array]) -> dict[str, Any]:
    """Drop the channel axis if the caller's signal had none."""
    return {
        name: array[..., 0][()] if record.is_vector else array for name, array in arrays.items()
    }


def _sum_of_modes(
    record: RingDown, modes: ModeTable, offsets: Array,
    signal: ScaledSignal | None = None, fitted: Array | None = None,
) -> Array:  # fmt: skip
    """Return the fit in each decay, and NaN elsewhere.

    The search's own `fitted` samples are preferred, as near poles lose no digits there.
    """
    longest = max(decay.stop - decay.start for decay in record.decays)
    total = np.empty((longest, len(offsets)), record.values.dtype)
    is_open = np.ones(longest, bool)
    if signal is not None and fitted is not None and record.zoom.edges is None:
        rows = slice(signal.first, signal.first + len(fitted))
        total[rows], is_open[rows] = fitted * signal.scale + signal.centre, False
    times = np.flatnonzero(is_open)[:, None] * record.dt
    summed = np.zeros((len(times), len(offsets)), complex) + offsets
    rates = 2j * np.pi * modes["frequencies"] - modes["decay_rates"]
    with np.errstate(all="ignore"):
        for rate, log in zip(
            rates, np.log(modes["amplitudes"]) + 1j * modes["phases"], strict=True
        ):
            summed += np.exp(rate * times + log)
    total[is_open] = summed.real if record.is_real else summed
    y_hat = np.full_like(record.values, np.nan)
    for decay, part in zip(record.decays, record.by_hit(total), strict=True):
        y_hat[decay] = part[: decay.stop - decay.start]
    return y_hat


def _evidence(signal: ScaledSignal, by_order: dict[int, Array], final: Array, zoom: Zoom) -> Array:
    shares = (signal.scale / np.nanmax(np.abs(signal.y))) ** 2
    energy = np.nansum(np.abs(signal.y / signal.scale) ** 2, axis=0) @ shares
    rows = []
    for order, poles in sorted(by_order.items()):
        tried = [poles, final] if order == len(final) else [poles]
        fit = min(map(signal.objective.evaluate, tried), key=signal.criterion)
        residual = np.sqrt(fit.channel_costs @ shares / energy)
        rows.append((order * (1 + zoom.is_one_sided), residual, signal.criterion(fit)))
    evidence = np.array(rows, _EVIDENCE)
    evidence["criterion"] -= evidence["criterion"].min()
    return evidence


def _order_modes(record: RingDown, by_order: dict[int, Array], final: Array) -> Array:
    zoom, rows = record.zoom, []
    for order, poles in sorted((by_order | {len(final): final}).items()):
        is_upper = (poles.imag >= 0) | np.iscomplexobj(zoom.values)
        rates = zoom.record_logs(poles[is_upper & zoom.is_inside(poles)]) / record.dt
        rows += [(order * (1 + zoom.is_one_sided), s.imag / (2 * np.pi), -s.real) for s in rates]
    return np.array(rows, _ORDER_MODES)
