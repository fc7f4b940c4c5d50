"""A stable-spline prior on the taps, tuned by marginal likelihood.

Each input's taps are h[k] = d[k] g[k], where d[k] = c exp(-k / τ) and g is an autoregression of
unit variance, with partial correlations ρ₁ and ρ₂. With ρ₁ = exp(-1 / τ) and ρ₂ = 0 this is the
first-order stable spline, or TC kernel. We start there and free ρ₁, which is the DC kernel (Chen,
Ohlsson and Ljung, Automatica 48, 2012). Then ρ₂ is freed if that is significant, as it is for a
smooth or a ringing response. The prior's covariance is in units of the noise variance σ².

The precision T of g is banded. With G = AᵀA, b = Aᵀy and D = diag(d), the most probable g solves
M g = D b for M = D G D + T, and leaves the cost q = yᵀy - gᵀD b. For m equations, minus twice the
log likelihood of y is

    q / σ² + m log σ² + log det M - log det T,

in which an unknown σ² is q / m. With W = M⁻¹ + g gᵀ / σ², its slope is 2 - 2 (T W)[k, k] along
log d[k], and trace(W dT) - d log det T along ρ. An offset has no prior: its d is 1 and its T is 0.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import LinAlgError, cho_solve, lapack
from scipy.optimize import minimize

from sysid_stls._checks import Array
from sysid_stls.stats._levels import TEST_LEVEL, chi_square

# Of c² G. Above the second, the rounding errors of G would outweigh T.
_SIGNAL_TO_NOISE = 1e-2, 1e12
_LONGEST_DECAY = 100  # times the number of taps
_SHORTEST_DECAY = 0.2  # samples
_CORRELATION, _SECOND_CORRELATION = (-0.9, 1 - 1e-5), (-0.999, 0.9)
# The cautious prior's decay time over the likeliest one: enough for 95 % intervals in the tail.
_CAUTION = 1.5
_COMPLEX_STEP = 1e-20  # gives a derivative with no cancellation
_LEAST_COST = 1e-13  # of yᵀy; the rounding error of q
_SMALLEST_SHAPE = 1e-12  # of d / c; products of smaller ones would underflow, which is slow
_MOST_EVALUATIONS = 100
# Differences in twice the log likelihood that are too small to change the taps.
_FLAT = 0.02
_REFUSED = 1e100


@dataclass(frozen=True)
class SplinePrior:
    """D and T. The taps come lag by lag after any offset, so T links entries `inputs` apart."""

    deviations: Array  # d
    band: Array  # entry [k, j] is T[j + k inputs, j], for k up to 2
    inputs: int

    @classmethod
    def of(cls, parameters: Array, lags: int, offset: bool) -> "SplinePrior":
        """Build it from the rows log c, log τ, artanh ρ₁ and artanh ρ₂, each by input."""
        size, decay = np.exp(parameters[:2])
        shape = np.maximum(np.exp(-np.arange(lags)[:, None] / decay), _SMALLEST_SHAPE)
        band = _precision(parameters[2:], lags)[0].reshape(3, -1)
        deviations = np.r_[np.ones(int(offset)), (size * shape).ravel()]
        return cls(deviations, np.pad(band, ((0, 0), (int(offset), 0))), len(size))

    def added_to(self, gram: Array) -> Array:
        """Return the lower triangle of D gram D + T."""
        total = gram * self.deviations
        total *= self.deviations[:, None]
        for lag, diagonal in enumerate(self.band):
            index = np.arange(len(total) - lag * self.inputs)
            total[index + lag * self.inputs, index] += diagonal[index]
        return total

    def times(self, g: Array) -> Array:
        """Return T g."""
        return self.row_sums(self.band * self.shifted(g), self.band * g)

    def trace_with(self, symmetric: Array) -> float:
        """Return the trace of T times a matrix."""
        products = self.band * self.band_of(symmetric)
        return float(self.row_sums(products, products).sum())

    def band_of(self, lower: Array) -> Array:
        """Return the entries of a matrix at the places of `band`."""
        diagonals = (lower.diagonal(-lag * self.inputs) for lag in range(3))
        return np.array([np.pad(part, (0, len(lower) - len(part))) for part in diagonals])

    def shifted(self, g: Array) -> Array:
        """Return g[j + k inputs] at the places of `band`."""
        padded = np.pad(g, (0, 2 * self.inputs))
        return np.array([padded[lag * self.inputs :][: len(g)] for lag in range(3)])

    def row_sums(self, upper: Array, lower: Array) -> Array:
        """Sum each row of the matrix with these bands. The diagonal is that of `upper`."""
        moved = (np.pad(lower[lag], (lag * self.inputs, 0))[: lower.shape[1]] for lag in (1, 2))
        return upper.sum(axis=0) + sum(moved)


def _precision(turns: Array, lags: int) -> tuple[Array, Array]:
    """Return the band of T, 3 × lags × inputs, and log det T by input, for the rows artanh ρ.

    T = BᵀB, where B g holds the normalised prediction errors of the Levinson recursion.
    """
    first, second = np.tanh(turns)
    lag = np.arange(lags + 2)[:, None]
    first, second = first * (lag >= 1), second * (lag >= 2)
    own = (lag < lags) / np.sqrt((1 - first**2) * (1 - second**2))
    last, older = -own * first * (1 - second), -own * second
    band = [
        own[:-2] ** 2 + last[1:-1] ** 2 + older[2:] ** 2,
        (own * last)[1:-1] + (last * older)[2:],
        (own * older)[2:],
    ]
    return np.array(band), 2 * np.log(own[:lags]).sum(axis=0)


@dataclass(frozen=True)
class MarginalLikelihood:
    """Of the prior's parameters, for inputs whose mean square is about 1."""

    gram: Array  # the lower triangle of G
    right: Array  # b
    energy: float  # yᵀy
    equations: int  # m, less one for an offset
    lags: int
    offset: bool
    variance: float | None  # σ², if it is known

    def priors(self) -> tuple[SplinePrior, SplinePrior]:
        """Return the likeliest prior, and a cautious one of first order that decays more slowly.

        The likeliest is too sure where a response is unlike it: at a jump, and in the tail.
        """
        inputs, power = (len(self.right) - self.offset) // self.lags, max(self.equations, 1)
        sizes = np.log(np.array(_SIGNAL_TO_NOISE) / power) / 2
        decays = np.log([_SHORTEST_DECAY, _LONGEST_DECAY * self.lags])
        limits = [sizes, decays, *np.arctanh([_CORRELATION, _SECOND_CORRELATION])]
        bounds = np.repeat(limits, inputs, axis=0)

        def spline(size: float, decay: float) -> Array:
            start = np.repeat([size, np.log(decay), np.arctanh(np.exp(-1 / decay)), 0], inputs)
            return start.clip(*bounds.T)

        # A weak prior shows the noise, and with it the size of the taps beside the noise.
        cost = self._solve(spline(sizes[1] - np.log(100), self.lags))[2]
        size = np.log(max(self.energy / cost, 1)) / 2
        starts = [spline(size, decay) for decay in self.lags / np.array([2, 8, 32, 128])]
        values = [self._deviance(start, slope=False)[0] for start in starts]

        def from_start(point: Array) -> tuple[float, Array]:
            value, slope = self._deviance(point)
            return value - min(values), slope

        options = {"maxfun": _MOST_EVALUATIONS, "gtol": _FLAT, "ftol": 1e-4}
        descend = partial(minimize, from_start, jac=True, options=options)
        first_order = np.r_[bounds[:-inputs], np.zeros((inputs, 2))]
        first = descend(starts[int(np.argmin(values))], bounds=first_order)
        second = descend(first.x, bounds=bounds)
        best = second if first.fun - second.fun > chi_square(inputs, TEST_LEVEL) else first
        slower = first.x + np.repeat([0, np.log(_CAUTION), 0, 0], inputs)
        first_order[inputs : 2 * inputs] = slower[inputs : 2 * inputs, None]
        cautious = descend(slower, bounds=first_order).x
        build = partial(SplinePrior.of, lags=self.lags, offset=self.offset)
        return build(best.x.reshape(4, -1)), build(cautious.reshape(4, -1))

    def _solve(self, point: Array) -> tuple[Array, Array, float, SplinePrior]:
        """Return the Cholesky factor of M, g, q and the prior."""
        prior = SplinePrior.of(point.reshape(4, -1), self.lags, self.offset)
        root, failed = lapack.dpotrf(prior.added_to(self.gram), lower=True, overwrite_a=True)
        if failed:
            raise LinAlgError("the prior is too weak to determine the taps")
        right = prior.deviations * self.right
        g = cho_solve((root, True), right, check_finite=False)
        return root, g, max(self.energy - g @ right, _LEAST_COST * self.energy, 1e-300), prior

    def _deviance(self, point: Array, *, slope: bool = True) -> tuple[float, Array]:
        try:
            root, g, cost, prior = self._solve(point)
        except LinAlgError:
            return _REFUSED, 0 * point
        parameters, lags = point.reshape(4, -1), self.lags
        variance = self.variance or cost / self.equations
        value = cost / variance + self.equations * np.log(variance)
        value += 2 * np.log(root.diagonal()).sum() - _precision(parameters[2:], lags)[1].sum()
        if not slope:
            return value, 0 * point
        inverse = lapack.dpotri(root, lower=True, overwrite_c=True)[0]
        W = prior.band_of(inverse) + g * prior.shifted(g) / variance
        along = 2 - 2 * prior.row_sums(prior.band * W, prior.band * W)
        along, W = along[self.offset :].reshape(lags, -1), W[:, self.offset :].reshape(3, lags, -1)
        falls = np.arange(lags)[:, None] / np.exp(parameters[1])
        falls[falls > -np.log(_SMALLEST_SHAPE)] = 0
        slopes = [along.sum(axis=0), (falls * along).sum(axis=0)]
        for step in 1j * _COMPLEX_STEP * np.eye(2)[:, :, None]:
            band, log_det = _precision(parameters[2:] + step, lags)
            slopes.append(([1, 2, 2] @ (band * W).sum(axis=1) - log_det).imag / _COMPLEX_STEP)
        return value, np.concatenate(slopes)
