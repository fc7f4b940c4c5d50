"""The noise on a frequency response, as a fit's residual shows it.

Weights are seldom the true inverse variances: instruments have absolute and relative noise, and
users leave the weights uniform. Error bars and the choice of order must not rest on them. So each
entry's variance is modelled as a shape times a local mean, where the shape says that the weights
are right, that the noise is absolute, or that it is relative. The model that best predicts each
squared residual from the others wins.

Errors that neighbouring frequencies share average out more slowly. A smooth function of the
frequency sees their long-run variance, the sum of their autocovariances, which is cut off where it
stops rising (Geyer, "Practical Markov chain Monte Carlo", 1992).
"""

import numpy as np
from scipy.ndimage import convolve1d

from sysid_stls._checks import Array
from sysid_stls.core.frequency._cost import EXACT, FrequencyFit
from sysid_stls.stats._levels import TEST_LEVEL, chi_square

_REACHES = 30, 8  # neighbours on each side: variances good to 13 % and to 25 %
_LONGEST_LAG = 200


def noise_variances(fit: FrequencyFit, *, long_run: bool = True) -> Array:
    """Return the variance of each weighted real equation, shaped as the data.

    Without `long_run`, a correlation that only the residual shows does not count.
    """
    data, errors = fit.data, fit.errors
    squares = np.abs(errors) ** 2 / 2 + (EXACT**2 * data.energy / data.equations) * data.observed
    counts = data.observed * data.independence
    spare = max(1 - data.parameters(fit.point.order) / float(2 * counts.sum()), 1 / data.equations)
    if np.ndim(data.independence):  # the estimator of the response has stated all but a factor
        return data.observed * (squares.sum(axis=2) / counts.sum(axis=2) / spare)[..., None]
    fitted = np.abs(fit.target.view(complex).reshape(errors.shape) - errors) ** 2
    absolute = np.broadcast_to(data.roots**2, errors.shape)
    variances = np.zeros(errors.shape)
    for entry in np.ndindex(errors.shape[:2]):
        seen = (*entry, data.observed[entry])
        variances[seen] = _profile(squares[seen], absolute[seen], fitted[seen])
    scores = errors / np.sqrt(np.where(data.observed, variances, 1))
    return variances / spare * (_correlation_length(scores) if long_run else 1)


def _profile(squares: Array, *shapes: Array) -> Array:
    """Return the variances behind one entry's squared residuals."""
    count, best = len(squares), np.full(len(squares), squares.mean())
    if count <= _REACHES[-1]:
        return best
    trials: list[Array] = []
    varying = [each for each in shapes if np.ptp(each) > 0 and each.all()]
    for shape in np.array([np.ones(count), *varying]):
        ratios = squares / shape
        trials.append(shape * (ratios.sum() * (1 + 1e-12) - ratios) / (count - 1))
        for reach in _REACHES:
            others = np.r_[np.ones(reach), 0, np.ones(reach)]
            sums = convolve1d(np.array([ratios, np.ones(count)]), others, mode="constant")
            trials.append(shape * sums[0] / sums[1])
    deviances = 2 * np.sum(np.log(trials) + squares / np.array(trials), axis=1)
    winner = int(np.argmin(deviances))
    return trials[winner] if deviances[0] - deviances[winner] > chi_square(1, TEST_LEVEL) else best


def is_white(fit: FrequencyFit) -> bool:
    """Whether a fit leaves nothing, or errors whose phases are independent of their neighbours'."""
    return fit.is_exact or _correlation_length(np.sign(fit.errors)) == 1


def _correlation_length(scores: Array) -> float:
    """Return how many neighbours share an error: 1 unless they are significantly correlated."""
    total, length = np.vdot(scores, scores).real + 1e-300, 1.0
    threshold = np.sqrt(chi_square(1, TEST_LEVEL) / (2 * int(np.count_nonzero(scores)) + 1))
    for lag in range(1, min(_LONGEST_LAG, scores.shape[-1] // 4)):
        product = np.vecdot(scores[..., lag:], scores[..., :-lag]).real.sum()
        if product <= total * threshold * (lag == 1):
            break
        length += 2 * product / total
    return length


def in_variances(fall: float, change: Array, variances: Array) -> float:
    """Return a fall in cost in units of the noise where the model made this weighted change."""
    squares = np.abs(change.reshape(variances.shape)) ** 2
    return fall * squares.sum() / np.vdot(squares, variances) if squares.any() else 0.0
