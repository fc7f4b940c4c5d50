"""The parameters of each mode in the caller's units, and their standard errors.

The covariance is the inverse of the Fisher information at the fit. A weight's error has two
independent parts: its least-squares error at fixed poles, and what the poles' error moves it by.
"""

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core.poles._cost import RIDGE, PoleEvaluation
from sysid_stls.core.poles._signal import ScaledSignal
from sysid_stls.frontends.damped_modes._band import Zoom
from sysid_stls.stats._covariance import Covariance

# Arrays with a row for each mode, by their names in the result. "poles" has no conjugates, and
# "fitted_poles" are those of the signal that was fitted.
ModeTable = dict[str, Array]


def rows_of(table: ModeTable, rows: Array) -> ModeTable:
    """Return some of the modes."""
    return {name: array[rows] for name, array in table.items()}


def mode_parameters(
    signal: ScaledSignal, poles: Array, variances: Array, zoom: Zoom, dt: float
) -> tuple[ModeTable, Array]:
    """Return the modes, and the offsets over their errors, for this noise in the scaled signal."""
    evaluation = signal.objective.evaluate(poles, modal=True)
    errors = _Errors(evaluation, variances)
    basis, count = evaluation.basis, evaluation.basis.simple.size - signal.offset
    modes = poles[poles.imag >= 0] if basis.is_real else poles
    is_flat = basis.is_real & (modes.imag == 0)
    logs, own_logs = zoom.record_logs(modes), np.log(modes + 0j)
    simple = basis.simple
    rates = np.where(simple.is_backward, -1, 1) * simple.widths / simple.inside
    own_slopes = (rates[:, None] * basis.step_lift)[:count]
    log_slopes = own_slopes / zoom.stride
    lengths = np.where(logs == 0, 1, np.abs(logs))
    # The ratio -Re s / |s| depends on the angle of s alone.
    ratio_slopes = (-1j * logs.imag * logs.conj() / lengths**3)[:, None] * log_slopes
    found = {
        "poles": modes if zoom.stride == 1 else np.exp(logs),
        "fitted_poles": modes,
        "frequencies": logs.imag / (2 * np.pi * dt),
        "frequencies_stderr": errors.of(-1j * log_slopes) / (2 * np.pi * dt),
        "decay_rates": -logs.real / dt + 0.0,
        "decay_rates_stderr": errors.of(log_slopes) / dt,
        "damping_ratios": -logs.real / lengths + 0.0,
        "damping_ratios_stderr": errors.of(ratio_slopes),
    }

    # A weight holds at the record's first sample or, for a growing mode, at its last.
    anchors = signal.first + simple.is_backward[:count] * (signal.objective.samples - 1)
    weights = basis.lift @ evaluation.weights
    turns = np.exp(-1j * np.angle(weights[:count]))
    sizes = np.abs(weights[:count])
    along, across = np.empty((2, *sizes.shape))
    offset_errors = np.zeros(sizes.shape[1])
    for channel, (own, coupled) in enumerate(errors.of_weights()):
        turn = turns[:, [channel]]
        moved = turn * coupled[:count] - (sizes[:, channel] * anchors)[:, None] * own_slopes
        along[:, channel] = errors.of(moved, turn * own[:count])
        across[:, channel] = errors.of(-1j * moved, -1j * turn * own[:count])
        if signal.offset:
            offset_errors[channel] = errors.of(coupled[count:], own[count:])[0]
    phases = np.angle(weights[:count] * np.exp(-1j * anchors * own_logs.imag)[:, None])
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        factors = np.exp(-anchors * own_logs.real)[:, None] * signal.scale * zoom.gain
        found["amplitudes"] = np.where(sizes > 0, sizes * factors, 0)
        found["amplitudes_stderr"] = np.where(np.isinf(along), np.inf, along * factors)
        phase_errors = np.where(sizes > 0, across / sizes, np.inf)
    found["phases"] = np.where(is_flat[:, None], np.pi * (np.abs(phases) > np.pi / 2), phases)
    found["phases_stderr"] = np.where(is_flat[:, None], 0, phase_errors)

    level = weights[count] * signal.scale if signal.offset else 0
    offsets = signal.centre + (np.real(level) if basis.is_real else level)
    return found, np.array([offsets, offset_errors * signal.scale]) * zoom.gain


class _Errors:
    """Standard errors of the real parts of quantities that are linear in the noise."""

    def __init__(self, evaluation: PoleEvaluation, variances: Array) -> None:
        self._evaluation, self._is_real = evaluation, evaluation.basis.is_real
        # The scaling has made the variances equal, but for channels that have next to no noise.
        self._variance = variances.max() / (1 if self._is_real else 2)
        self._shares = np.sqrt(variances / (variances.max() or 1))
        self._covariance: Covariance | None = None
        if len(evaluation.point):
            self._covariance = Covariance.classical(evaluation.linearise(exact=True))

    def of(self, slopes: Array, own: Array | None = None) -> Array:
        """Return the errors of ``slopes @ step + own @ noise``, for white noise."""
        variances = np.zeros(len(slopes))
        if self._covariance is not None:
            slopes = slopes.real if self._is_real else slopes
            variances += self._covariance.stderr(slopes) ** 2
        if own is not None:
            unaided = (np.abs(own.real if self._is_real else own) ** 2).sum(axis=1)
            variances += np.where(unaided > (0.01 / RIDGE) ** 2, np.inf, unaided)
        finite = np.isfinite(variances)
        return np.where(finite, np.sqrt(np.where(finite, variances, 0) * self._variance), np.inf)

    def of_weights(self) -> list[tuple[Array, Array]]:
        """Return how each channel's complex weights depend on its noise, and on a step."""
        evaluation, basis = self._evaluation, self._evaluation.basis
        sensitivity, size = basis.sensitivity(evaluation.weights), basis.size
        found = {}
        for channels, factor, _ in evaluation.parts():
            own = basis.lift @ np.linalg.inv(factor[:size, :size])
            for channel in channels:
                coupled = -own @ factor[:size, size:] @ sensitivity[channel]
                found[channel] = own * self._shares[channel], coupled
        return [found[channel] for channel in sorted(found)]
