"""Whether the residual of an output-error fit is a wandering disturbance.

A model's own error is coloured too, and a prediction-error fit would then simulate worse. But a
disturbance is driven by noise of its own. So once the residual has been regressed on its past and
on any linear response, what is left has nothing to do with the inputs. Two tests look for such a
tie: products of the inputs and the response predict it (Ramsey, JRSS B 31, 1969), or its size
changes with them (Glejser, JASA 64, 1969).

Output error copes well with a disturbance that is soon forgotten. Whether one wanders is read from
the regression of Dickey and Fuller (JASA 74, 1979).
"""

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core.trajectory._fitting import TrajectoryFit
from sysid_stls.stats._least_squares import lag_windows, regression, unexplained, with_constant
from sysid_stls.stats._levels import COLOURED_LEVEL, chi_square
from sysid_stls.stats._residuals import passes_as_white

_LAGS, _PRODUCT_LAGS = 8, 3
_ROWS, _ROWS_PER_COLUMN = 4000, 4
_COLOURED = 1.5  # a residual's variance over its innovation's; below it, little can be gained
_LEAST_RESIDUAL = 1e-3  # of an output's spread: a smaller one cannot move the model much
_UNIT_ROOT = 5.1  # a t ratio that a random walk, less a cubic, seldom exceeds
_MEMORY = 10  # samples; a level that is kept for longer misleads output error as a walk does


def shows_disturbance(fit: TrajectoryFit) -> bool:
    """Whether some output's residual wanders, and none is tied to the inputs."""
    residuals, data = fit.evaluation.residuals, fit.problem.data
    stride = -(-sum(map(len, residuals)) // _ROWS)
    windows = lag_windows(residuals, _LAGS, stride)
    is_whole = np.isfinite(windows.sum(axis=1))
    columns = (_LAGS + 2 * _PRODUCT_LAGS + 3) * (data.inputs + 2)
    if is_whole.sum(axis=0).min() < _ROWS_PER_COLUMN * columns:
        return False
    outputs = [windows[is_whole[:, j], :, j] for j in range(data.outputs)]
    spreads = fit.problem.scaling.y_spread / fit.problem.scaling.y_scale
    # A step test moves its inputs too seldom to show that the residual is free of them.
    if not any(map(_wanders, outputs, spreads)) or fit.problem.is_step_test:
        return False
    pairs = ((record.corrected(), record.trend) for record in fit.evaluation.fits)
    signals = lag_windows([np.hstack([u, y - trend]) for (u, y), trend in pairs], _LAGS, stride)
    signals -= signals[:, 0].mean(axis=0)
    inputs, responses = signals[:, :, : data.inputs], signals[:, :, data.inputs :]
    return not any(
        _is_tied(residual, inputs[rows], responses[rows, :, j, None])
        for j, (residual, rows) in enumerate(zip(outputs, is_whole.T, strict=True))
    )


def _wanders(windows: Array, spread: float) -> bool:
    if (size := windows[:, 0].std()) < _LEAST_RESIDUAL * spread:
        return False
    changes = -np.diff(windows, axis=1)
    both = np.column_stack([changes[:, 0], windows[:, 1]])
    change, level = unexplained(with_constant(changes[:, 1:]), both).T
    energy = level @ level + 1e-300
    leak = -(change @ level) / energy
    noise = np.std(change + leak * level)
    is_slow = leak * _MEMORY < 1 or leak * np.sqrt(energy) < _UNIT_ROOT * noise
    return bool(is_slow and size**2 > _COLOURED * noise**2)


def _is_tied(residual: Array, inputs: Array, response: Array) -> bool:
    """All three are rows × lags, the last two with a further axis for their channels."""
    driven = np.dstack([inputs, response])
    recent = driven[:, : _PRODUCT_LAGS + 1]
    products = recent[:, :, :-1] ** 2, recent * recent[:, :, -1:], recent[:, :, -1] ** 3
    both = with_constant(*products, residual[:, 0])[:, 1:]
    both = unexplained(with_constant(residual[:, 1:], driven), both)
    if not passes_as_white([both[:, -1:]], COLOURED_LEVEL)[0]:  # so the tests below do not hold
        return True
    moves = (np.diff(recent, axis=1) ** 2).sum(axis=1)
    activity = np.hstack([driven[:, 0], driven[:, 0] ** 2, moves])
    return _predicts(both[:, :-1], both[:, -1]) or _predicts(activity, np.abs(both[:, -1]))


def _predicts(columns: Array, target: Array) -> bool:
    columns, target = columns - columns.mean(axis=0), target - target.mean()
    explained = target @ columns @ regression(columns, target)
    return bool(explained >= target.var() * chi_square(columns.shape[1], COLOURED_LEVEL))
