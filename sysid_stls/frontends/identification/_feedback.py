"""Whether the inputs respond to the outputs, as they do under a controller.

Two signs are sought for each input.

1. The output's past innovations help to predict the input (Sims, American Economic Review 62,
   1972). Unlike the output itself, they say nothing about the phase of a periodic test signal. The
   score test is robust to heteroscedasticity, so that a few steps count as a few samples.
2. A controller acts within the sample, which correlations cannot tell from feedthrough. But its
   law holds almost exactly, except where the set point moves; or it holds throughout, to the
   rounding of the log, and has an integrator. Least trimmed squares finds that law (Rousseeuw and
   Van Driessen, 2006).

A loop whose set point is itself noise or a sum of sines may show neither, and then cannot be told
from feedthrough or from a noisy input.
See Ljung, System Identification, 2nd edition (1999), section 13.4.
"""

from dataclasses import dataclass

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import DataWarning, IdentifiabilityWarning, SysidWarning, spell
from sysid_stls.core.trajectory._scaling import mean_and_spread
from sysid_stls.lti._experiments import Experiments
from sysid_stls.stats._least_squares import lag_windows, regression, unexplained, with_constant
from sysid_stls.stats._levels import chi_square
from sysid_stls.stats._residuals import passes_as_white

_ROWS, _STRETCHES = 4000, 8  # enough to show a share of 2 %, and spread over a long record
_ROWS_PER_COLUMN = 6
_MOST_COLUMNS, _MOST_LAGS = 128, 10
_TESTED_LAGS, _FADING = 3, (0.8, 0.96)  # and sums of the older ones, which integral action uses
_LAW_LAGS = 3  # a PID law has two, and an unknown set point takes one more
_LEVEL = 1e-6  # real records bend every assumption of the test, so it must be strict
_LEAST_SHARE = 0.04  # of an input's innovation; weaker feedback causes little bias
_KEPT, _TRIMMINGS = 0.6, 4  # the share of the samples at a steady set point, and the steps
_FOLLOWS = 0.25  # what a law may leave of the input's innovation, as a deviation
_JUMP = 10.0  # trimmed deviations, which is 4.6 standard deviations of Gaussian noise
_AS_GOOD = 3  # in variance: more lags also whiten the rounding errors of a law
_INTEGRATES = 5  # how much more a law must gain from the outputs' level than from the input's
# Noise on a measured input also lets the outputs predict it, by about that noise's deviation.
_INPUT_NOISE = 0.1
_WHITE = 0.9  # of a signal's spread: an innovation so large is that of a white test signal
_ROUNDING = 1e-6  # of a signal's spread: a smaller residual is not noise


@dataclass(frozen=True)
class Feedback:
    """The inputs that respond to the outputs, and those of them that do nothing else."""

    inputs: tuple[str, ...] = ()
    unexcited: tuple[str, ...] = ()
    proportional: tuple[str, ...] = ()  # which may be either the cause or the effect of the outputs

    def __bool__(self) -> bool:
        return bool(self.inputs)

    @property
    def finding(self) -> str:
        """What was found, as the start of a sentence."""
        return f"The data show feedback from the outputs to {', '.join(self.inputs)}"

    def doubts(self, *, has_noise_model: bool) -> list[tuple[str, type[SysidWarning]]]:
        """Return the warnings for a fit with or without a disturbance model."""
        if self.unexcited:
            message = (
                f"{self.finding}, with no outside excitation of {', '.join(self.unexcited)}, as "
                "in a loop at a fixed set point. Such data show the controller: a fit tends to "
                "its inverse, and the plant cannot be known. Record again with steps in the set "
                "point, or with a test signal added to the input."
            )
            return [(message, IdentifiabilityWarning)]
        if self.proportional:
            message = (
                f"{', '.join(self.proportional)} wanders in fixed proportion to the outputs. "
                "Either the plant has no dynamics, or this is feedback by a proportional "
                "controller at a fixed set point, and a fit is only that controller's inverse. In "
                "that case, record again with steps in the set point."
            )
            return [(message, IdentifiabilityWarning)]
        if not self or has_noise_model:
            return []
        message = (
            f"{self.finding}. That biases a fit without a disturbance model, above all its "
            f"feedthrough. Pass {spell('disturbance', 'box-jenkins')}."
        )
        return [(message, DataWarning)]


def find_feedback(data: Experiments) -> Feedback:
    """Test each input. The time is bounded but for one pass over the records."""
    channels = data.inputs + data.outputs
    if not data.inputs:
        return Feedback()
    mean, spread = (
        np.r_[a, b] for a, b in zip(*map(mean_and_spread, (data.u, data.y)), strict=True)
    )
    pieces = [(piece - mean) / np.where(spread > 0, spread, np.inf) for piece in _stretches(data)]
    responds, only_responds = _follows_innovations(pieces, data.inputs), np.zeros(data.inputs, bool)
    windows, is_static = lag_windows(pieces, _LAW_LAGS), np.zeros(data.inputs, bool)
    for channel in range(data.inputs):
        own = windows[:, :, [channel, *range(data.inputs, channels)]]
        whole = own[np.isfinite(own).all(axis=(1, 2))]
        follows, only_responds[channel] = _follows_law(
            whole, responds[channel], [piece[:, [channel]] for piece in pieces]
        )
        responds[channel] |= follows
        is_static[channel] = not responds[channel] and _is_proportional(whole)
    names = np.array(data.input_names)
    return Feedback(*(tuple(names[m].tolist()) for m in (responds, only_responds, is_static)))


def _stretches(data: Experiments) -> list[Array]:
    """Return stretches of (u, y), of which one in each record holds the inputs' largest move."""
    total, pieces = sum(map(len, data.y)), []
    for u, y in zip(data.u, data.y, strict=True):
        length = max(_ROWS * len(y) // (total * _STRETCHES), 10 * _MOST_LAGS)
        starts = np.zeros(1, int)
        if total <= 2 * _ROWS or len(y) <= 2 * length * _STRETCHES:
            length = len(y)
        else:
            starts = np.linspace(0, len(y) - length, _STRETCHES).astype(int)
            largest = np.nan_to_num(np.abs(np.diff(u, axis=0))).sum(axis=1).argmax()
            start = np.clip(largest - length // 2, 0, len(y) - length)
            starts[np.abs(starts - start).argmin()] = start
        pieces += [np.hstack([u[at : at + length], y[at : at + length]]) for at in starts]
    return pieces


def _follows_innovations(pieces: list[Array], inputs: int) -> Array:
    """Return, for each input, whether it shows the first sign."""
    channels = pieces[0].shape[1]
    for lags in range(min(_MOST_LAGS, _MOST_COLUMNS // channels), 1, -1):
        windows = lag_windows(pieces, lags + (tested := min((lags + 1) // 2, _TESTED_LAGS)))
        windows = windows[np.isfinite(windows).all(axis=(1, 2))]
        if len(windows) >= _ROWS_PER_COLUMN * channels * (lags + 1):
            break
    else:
        return np.zeros(inputs, bool)
    u, y = windows[:, :, :inputs], windows[:, :, inputs:]

    def regressors(lag: int) -> Array:
        return with_constant(u[:, lag : lag + lags + 1], y[:, lag + 1 : lag + lags + 1])

    arx = regression(regressors(1), y[:, 1])
    noise = np.hstack([y[:, lag] - regressors(lag) @ arx for lag in range(1, tested + 1)])
    latest = noise[:, : channels - inputs]
    noise = np.hstack([noise, *(_faded(latest, pole) for pole in _FADING[: tested - 1])])
    own_past = with_constant(u[:, 1:])
    both = np.hstack([u[:, 0], noise[:, noise.std(axis=0) > _ROUNDING]])
    moves, noise = np.hsplit(unexplained(own_past, both), [inputs])
    scores = [
        (products := noise * move[:, None]).sum(axis=0) @ regression(products, np.ones(len(move)))
        for move in moves.T
    ]
    sizes, left = moves.std(axis=0), unexplained(noise, moves).std(axis=0)
    responds = (np.array(scores) > chi_square(noise.shape[1], _LEVEL)) & (sizes > _ROUNDING)
    responds &= left**2 < (1 - _LEAST_SHARE) * sizes**2
    responds &= sizes**2 - left**2 > _INPUT_NOISE**2
    return responds & ~_repeats(moves) if responds.any() else responds


def _faded(signals: Array, pole: float) -> Array:
    """Return x[t] = pole · x[t-1] + signals[t], by doubling the span of the sum."""
    total, span = signals.copy(), 1
    while pole**span > _ROUNDING:
        total[span:] += pole**span * total[:-span]
        span *= 2
    return total


def _repeats(moves: Array) -> Array:
    """Mark periodic test signals, to which a nonlinear plant's innovations are locked."""
    power = np.abs(np.fft.rfft(moves, 2 * len(moves), axis=0)) ** 2
    sums = np.fft.irfft(power, axis=0)[: len(moves) // 2 + 1]
    means = sums / (len(moves) - np.arange(len(sums)))[:, None]
    return means[_MOST_LAGS:].max(axis=0) > _KEPT * means[0]


def _follows_law(windows: Array, responds: bool, own: list[Array]) -> tuple[bool, bool]:
    """Return whether one input shows the second sign, and whether it has no outside excitation.

    `windows` hold that input and all outputs, `own` that input alone, and `responds` is the first
    sign.
    """
    u, past, y = windows[:, 0, 0], windows[:, 1:, 0], windows[:, :, 1:]
    alone, with_outputs = with_constant(past), with_constant(past, y)
    if _KEPT * len(u) < _ROWS_PER_COLUMN * with_outputs.shape[1]:
        return False, False
    if np.mean(u == past[:, 0]) > _KEPT:  # steps, pulses or a binary sequence
        return False, False
    # A move of the set point spoils every row that holds it, so begin with the calmest rows.
    unrest = np.abs(np.diff(windows[:, :, 0], axis=1)).max(axis=1)
    moves, size = _trimmed_fit(alone, u, unrest)
    left, scale = _trimmed_fit(with_outputs, u, unrest)
    if size < _ROUNDING or scale > _FOLLOWS * size:
        return False, False
    # A move of the set point shows in the input. An outlier in y breaks the law too, but does not.
    jumps = np.abs(left) > _JUMP * max(scale, _ROUNDING)
    moved = jumps & (np.abs(moves - left) < np.abs(left) / 2)
    if (moved & (np.abs(moves) > _JUMP * size)).any():
        return True, False
    # The inverse of a high-pass plant integrates too. Most such plants follow their input, where
    # most controllers oppose the output, so a law that follows needs more to be believed.
    opposes = (moves @ unexplained(alone, y[:, 0]) < 0).all()
    is_doubtful = not opposes and (scale < _ROUNDING or passes_as_white(own, _LEVEL)[0])
    if not responds and (is_doubtful or _is_test_signal(own, size)):
        return False, False
    fits = [_law_variances(windows[~jumps, : lags + 1]) for lags in range(1, _LAW_LAGS + 1)]
    # Spare lags would let a common factor pass for an integrator.
    free, integrating, neither = next(fit for fit in fits if fit[0] < _AS_GOOD * fits[-1][0])
    if neither < (1 + _LEAST_SHARE) * free:  # what the law leaves out is a smooth set point
        return bool(size < _FOLLOWS), False
    chance = chi_square(y.shape[2], _LEVEL) * integrating / len(u)
    integrates = neither - integrating > max(chance, _INTEGRATES * (integrating - free))
    # Noise on the outputs blurs the inverse of a plant, but not a controller's law.
    integrates &= integrating < _AS_GOOD * free and scale < _rounding(with_outputs, u, windows)
    return integrates, (integrates or responds) and not moved.any()


def _is_test_signal(own: list[Array], size: float) -> bool:
    """Whether an input is periodic or band-limited. A short past leaves `size` of it."""
    windows = lag_windows(own, 2 * _MOST_LAGS)[:, :, 0]
    windows = windows[np.isfinite(windows).all(axis=1)]
    if len(windows) < _ROWS_PER_COLUMN * windows.shape[1]:
        return False
    moves = unexplained(with_constant(windows[:, 1:]), windows[:, :1])
    return bool(moves.std() < size / 2 or _repeats(moves)[0])


def _rounding(columns: Array, target: Array, windows: Array) -> float:
    """Return the largest error that rounding the logged signals leaves in a law."""
    steps = np.diff(np.sort(windows[:, 0], axis=0), axis=0)
    units = np.where(steps > _ROUNDING, steps, np.inf).min(axis=0)
    units = np.where(np.isfinite(units), units, 0)
    lags = windows.shape[1]
    of_columns = np.r_[0, np.full(lags - 1, units[0]), np.tile(units[1:], lags)]
    errors = np.r_[units[0], of_columns * regression(columns, target)]
    return float(np.linalg.norm(errors) / np.sqrt(12) + _ROUNDING)


def _is_proportional(windows: Array) -> bool:
    """Whether an input wanders as noise does, and the present outputs give it all but exactly."""
    if len(windows) < _ROWS_PER_COLUMN * windows[:1].size or not len(windows):
        return False
    u, past, y = windows[:, 0, 0], windows[:, 1:, 0], windows[:, 0, 1:]
    moves, left = (unexplained(with_constant(part), u).std() for part in (past, y))
    wanders = _INPUT_NOISE < moves < _WHITE and np.mean(u == past[:, 0]) < _KEPT
    return bool(wanders and left < _INPUT_NOISE * moves)


def _law_variances(windows: Array) -> list[float]:
    """Return what a law leaves if it has both signals' levels, the outputs' alone, or neither."""
    changes = np.diff(windows, axis=1)
    columns = with_constant(changes[:, 1:, 0], changes[:, :, 1:], windows[:, 1, ::-1])
    target, width = changes[:, 0, 0], columns.shape[1]
    parts = columns, columns[:, :-1], columns[:, : width - windows.shape[2]]
    return [np.var(unexplained(part, target)) + _ROUNDING**2 for part in parts]


def _trimmed_fit(columns: Array, target: Array, residuals: Array) -> tuple[Array, float]:
    """Improve on a guess of the residuals, and return the root mean square of the smallest too."""
    count = int(_KEPT * len(target))
    for _ in range(_TRIMMINGS):
        kept = np.argpartition(np.abs(residuals), count)[:count]
        residuals = target - columns @ regression(columns[kept], target[kept])
    return residuals, float(np.sqrt(np.mean(np.partition(residuals**2, count)[:count])))
