"""A stable-spline prior on the taps, tuned by marginal likelihood.

Each input's taps are h[k] = d[k] g[k], where d[k] = c exp(-k / τ) and g is a first-order
autoregression of unit variance and correlation ρ. With ρ = exp(-1 / τ) this is the first-order
stable spline, or TC kernel; we start there and then free ρ, which is the DC kernel (Chen, Ohlsson
and Ljung, Automatica 48, 2012). The prior's covariance is in units of the noise variance σ².

The precision T of g is tridiagonal. With G = AᵀA, b = Aᵀy and D = diag(d), the most probable g
solves M g = D b for M = D G D + T, and leaves the cost q = yᵀy - gᵀD b. For m equations, minus
twice the log likelihood of y is

    q / σ² + m log σ² + log det M - log det T,

in which an unknown σ² is q / m. With W = M⁻¹ + g gᵀ / σ², its slope is 2 - 2 (T W)[k, k] along
log d[k], and trace(W dT) - d log det T along ρ. An offset has no prior: its d is 1 and its T is 0.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, cho_solve, lapack
from scipy.optimize import minimize

from sysid_stls._checks import Array

# Of c² G. Above the second, the rounding errors of G would outweigh T.
_SIGNAL_TO_NOISE = 1e-2, 1e12
_LONGEST_DECAY = 100  # times the number of taps
_SHORTEST_DECAY = 0.2  # samples
_CORRELATION = -0.9, 1 - 1e-5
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
    diagonal: Array
    links: Array
    inputs: int

    @classmethod
    def of(cls, parameters: Array, lags: int, offset: bool) -> "SplinePrior":
        """Build it from the rows log c, log τ and artanh ρ, which have an entry for each input."""
        size, decay, rho = np.exp(parameters[0]), np.exp(parameters[1]), np.tanh(parameters[2])
        shape = np.maximum(np.exp(-np.arange(lags)[:, None] / decay), _SMALLEST_SHAPE)
        diagonal = 1 + _neighbours(lags) * rho**2 / (1 - rho**2)
        links = np.tile(-rho / (1 - rho**2), lags - 1)
        nothing = np.zeros(int(offset))
        return cls(
            np.r_[nothing + 1, (size * shape).ravel()],
            np.r_[nothing, diagonal.ravel()],
            np.r_[nothing, links],
            len(size),
        )

    def added_to(self, gram: Array) -> Array:
        """Return the lower triangle of D gram D + T."""
        total = gram * self.deviations
        total *= self.deviations[:, None]
        index = np.arange(len(total))
        total[index, index] += self.diagonal
        total[index[self.inputs :], index[: -self.inputs]] += self.links
        return total

    def times(self, g: Array) -> Array:
        """Return T g."""
        product = self.diagonal * g
        product[self.inputs :] += self.links * g[: -self.inputs]
        product[: -self.inputs] += self.links * g[self.inputs :]
        return product

    def trace_with(self, symmetric: Array) -> float:
        """Return the trace of T times a matrix."""
        below = symmetric.diagonal(-self.inputs)
        return float(self.diagonal @ symmetric.diagonal() + 2 * self.links @ below)


def _neighbours(lags: int) -> Array:
    """Count each lag's neighbours, as a column."""
    lag = np.arange(lags)[:, None]
    return (lag > 0).astype(float) + (lag < lags - 1)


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

    def most_likely_prior(self) -> SplinePrior:
        """Scan the decay of the stable spline, and descend from the best."""
        inputs, power = (len(self.right) - self.offset) // self.lags, max(self.equations, 1)
        sizes = np.log(np.array(_SIGNAL_TO_NOISE) / power) / 2
        decays = np.log([_SHORTEST_DECAY, _LONGEST_DECAY * self.lags])
        bounds = np.repeat([sizes, decays, np.arctanh(_CORRELATION)], inputs, axis=0)

        def spline(size: float, decay: float) -> Array:
            start = np.repeat([size, np.log(decay), np.arctanh(np.exp(-1 / decay))], inputs)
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
        start = starts[int(np.argmin(values))]
        best = minimize(from_start, start, jac=True, bounds=bounds, options=options).x
        return SplinePrior.of(best.reshape(3, -1), self.lags, self.offset)

    def _solve(self, point: Array) -> tuple[Array, Array, float, SplinePrior]:
        """Return the Cholesky factor of M, g, q and the prior."""
        prior = SplinePrior.of(point.reshape(3, -1), self.lags, self.offset)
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
        _, decay, turn = point.reshape(3, -1)
        rho, inputs, lags = np.tanh(turn), len(turn), self.lags
        variance = self.variance or cost / self.equations
        value = cost / variance + self.equations * np.log(variance)
        value += 2 * np.log(root.diagonal()).sum() + (lags - 1) * np.log1p(-(rho**2)).sum()
        if not slope:
            return value, 0 * point
        inverse = lapack.dpotri(root, lower=True, overwrite_c=True)[0]
        own = inverse.diagonal() + g**2 / variance
        linked = inverse.diagonal(-inputs) + g[inputs:] * g[:-inputs] / variance
        across = prior.links * linked
        along = 2 - 2 * (prior.diagonal * own + np.pad(across, (0, inputs)))
        along[inputs:] -= 2 * across
        along, own, linked = (a[self.offset :].reshape(-1, inputs) for a in (along, own, linked))
        falls = np.arange(lags)[:, None] / np.exp(decay)
        falls[falls > -np.log(_SMALLEST_SHAPE)] = 0
        bend = rho * (_neighbours(lags) * own).sum(axis=0) - (1 + rho**2) * linked.sum(axis=0)
        by_turn = 2 * bend / (1 - rho**2) - 2 * (lags - 1) * rho
        return value, np.r_[along.sum(axis=0), (falls * along).sum(axis=0), by_turn]
