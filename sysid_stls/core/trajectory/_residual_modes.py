"""Finding the one mode that would explain most of a model's residual: a score test.

With φ the input filtered by 1 / (z - λ), adding the pole λ lowers the cost by |Σ e φ|² / Σ |φ|².
Both sums are z-transforms of correlations, so one FFT gives them for a whole ring of poles.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

from sysid_stls._checks import Array
from sysid_stls.core.trajectory._cost import TrajectoryEvaluation
from sysid_stls.linalg._correlation import lagged_products
from sysid_stls.lti._state_space import StateSpace

# Time constants of the rings, in samples. A pole between two keeps 90 % of its score.
_MEMORIES = 3.0 ** np.arange(7)
_SETTLING = 3  # time constants of a correlation that are summed
_LEAKAGE = 0.01  # of the input's mean power: what that truncation leaves uncertain in a band


class ResidualMode(NamedTuple):
    """A real pole or a complex pair, and the fall in cost that it promises by itself."""

    A: Array
    C: Array
    reduction: float


def residual_modes(evaluation: TrajectoryEvaluation) -> tuple[ResidualMode, ResidualMode]:
    """Return the best real pole and the best pair, over a grid that covers the unit disc."""
    longest = max(len(fit.record) for fit in evaluation.fits)
    memories = _MEMORIES[longest >= _MEMORIES]
    cross, auto = _correlations(evaluation, min(longest, int(_SETTLING * memories[-1])))
    best: list[tuple[float, complex, Array]] = [(-1.0, 0j, cross[0])] * 2
    for memory in memories:
        radius, lags = np.exp(-1 / memory), int(_SETTLING * memory) + 1
        size = 2 * scipy.fft.next_fast_len(2 * lags)
        fading = radius ** np.arange(len(auto))[:lags, None]
        overlap = scipy.fft.rfft(cross[:lags] * fading[..., None], size, axis=0)
        energy = 2 * scipy.fft.rfft(auto[:lags] * fading, size, axis=0).real - auto[0]
        energy = np.maximum(energy, _LEAKAGE * auto[0] / memory + 1e-300) / (1 - radius**2)
        scores = overlap / np.sqrt(energy)[:, None]
        reductions = (scores.real**2 + scores.imag**2).sum(axis=(1, 2))
        ends, inner = max((0, size // 2), key=reductions.__getitem__), 1 + reductions[1:-1].argmax()
        for kind, index in enumerate([ends, inner]):
            if (1 + kind) * reductions[index] > best[kind][0]:
                pole = radius * np.exp(2j * np.pi * index / size)
                best[kind] = (1 + kind) * reductions[index], pole, scores[index]
    (real_reduction, real, real_scores), (pair_reduction, pair, pair_scores) = best
    real_shape, pair_shape = (np.linalg.svd(s)[0][:, :1] for s in (real_scores.real, pair_scores))
    return (
        ResidualMode(np.array([[real.real]]), real_shape, real_reduction),
        ResidualMode(
            np.array([[pair.real, pair.imag], [-pair.imag, pair.real]]),
            np.hstack([pair_shape.real, pair_shape.imag]),
            pair_reduction,
        ),
    )


def neighbour_of_slowest(model: StateSpace) -> ResidualMode:
    """Return a real pole beside the slowest. A fit absorbs most of it, so no residual shows it."""
    poles, vectors = np.linalg.eig(model.A)
    slowest = np.abs(poles).argmax()
    shape = model.C @ vectors[:, [slowest]]
    shape = max(shape.real, shape.imag, key=np.linalg.norm)
    pole = min(abs(poles[slowest]), np.exp(-1 / _MEMORIES[-1])) ** _MEMORIES[1]  # a ring faster
    return ResidualMode(np.array([[pole]]), shape / (np.linalg.norm(shape) or 1), 0.0)


def _correlations(evaluation: TrajectoryEvaluation, lags: int) -> tuple[Array, Array]:
    """Correlate the residuals with the sources, and those with themselves.

    The sources are the inputs and, for the initial state, an impulse.
    """
    outputs, inputs = evaluation.point.D.shape
    cross, auto = np.zeros((lags, outputs, inputs + 1)), np.zeros((lags, inputs + 1))
    for fit in evaluation.fits:
        cross[: len(fit.record), :, -1] += fit.innovations[:lags]
        auto[0, -1] += 1
        # The residual holds the inputs' noise, so even the true model's correlates with them.
        is_noisy = fit.record.input_variances.min(axis=0).any()
        sources = fit.corrected()[0] if is_noisy else fit.record.u
        sources = sources - np.ones(len(sources)) @ sources / len(sources)
        products = lagged_products(np.hstack([fit.innovations, sources]), sources, lags - 1)
        cross[:, :, :-1] += products[:, :outputs]
        auto[:, :-1] += products[:, outputs:].diagonal(axis1=1, axis2=2)
    return cross, auto
