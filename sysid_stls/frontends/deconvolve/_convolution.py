"""Penalised least squares for the input of a known filter, by banded Cholesky factorisation.

    minimise ‖w (h * u - y)‖² + λ ‖Δᵏ u‖²

The output runs over the whole of the convolution, and w is 0 wherever it was not measured. This is
Tikhonov regularisation: N u = Hᵀ W² y, where N = Hᵀ W² H + λ ΔᵏᵀΔᵏ has the bandwidth of h. The
input beyond an edge becomes unknown by making u longer, with no more measured outputs.

A few terms may be free of the penalty, such as an offset on y. The output of each is deconvolved as
y is, and their amounts are a least-squares fit of what that leaves of them to what it leaves of y.

If Δᵏu is white with variance σ² / λ and the noise has σ², then for m measured outputs and n inputs
minus twice the log likelihood is

    cost / σ² + (m - k) log σ² + log det N - (n - k) log λ.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded

from sysid_stls._checks import Array
from sysid_stls.frontends.deconvolve._band import (
    convolution_gram,
    inverse_band,
    inverse_generators,
    run_ends,
)

# With this many taps for each end of a run of outputs, the generators of N⁻¹ are the quicker way.
_TAPS_PER_END = 50
# Of the least variance. Standard errors need no more digits.
_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Convolution:
    """One filter and the output that it must explain."""

    taps: Array
    output: Array
    measured: Array  # of bool, for each output
    deviation: float  # of the noise, as stated
    differences: int  # k
    # The terms without a penalty: a constant output, a constant input, and the first input sample.
    offset: bool = False
    level: bool = False
    pulse: bool = False
    leak: float = 0.0  # the weight of ‖u‖² in the penalty, beside that of ‖Δᵏu‖²

    @property
    def unknowns(self) -> int:
        return len(self.output) - len(self.taps) + 1

    @property
    def equations(self) -> int:
        return int(np.count_nonzero(self.measured))

    @property
    def unit(self) -> float:
        """The λ that weighs as much as the data do on one input sample."""
        return float(self.taps @ self.taps) / self.deviation**2

    @cached_property
    def weights(self) -> Array:
        return self.measured / self.deviation

    @cached_property
    def data_band(self) -> Array:
        """Hᵀ W² H."""
        return convolution_gram(self.taps / self.deviation, self.measured)

    @property
    def penalty_rows(self) -> tuple[Array, Array]:
        """Δᵏ as a filter, and the rows of its convolution that lie within the input."""
        order = self.differences
        stencil = np.diff(np.eye(order + 1), order)[:, 0]
        return stencil, np.pad(np.ones(self.unknowns - order, bool), order)

    @cached_property
    def penalty_band(self) -> Array:
        """ΔᵏᵀΔᵏ, with the leak."""
        band = convolution_gram(*self.penalty_rows)
        band[0] += self.leak
        return band

    def extended(self, before: int, after: int) -> "Convolution":
        """Return the problem with this many more inputs to estimate at each end."""
        output, measured = (np.pad(a, (before, after)) for a in (self.output, self.measured))
        return replace(self, output=output, measured=measured)

    def reversed(self) -> "Convolution":
        """Return the problem with time running backward."""
        return replace(
            self, taps=self.taps[::-1], output=self.output[::-1], measured=self.measured[::-1]
        )

    def roughness(self, u: Array) -> Array:
        """Return the vector whose square λ weighs."""
        rough = np.diff(u, self.differences)
        return np.r_[rough, np.sqrt(self.leak) * u] if self.leak else rough

    def residual(self, u: Array, output: Array) -> Array:
        return self.weights * (np.convolve(u, self.taps) - output)

    def gradient(self, u: Array, residual: Array, penalty: float) -> Array:
        """Return half the gradient of the cost with respect to the input."""
        order = self.differences
        rough = (-1) ** order * np.diff(np.pad(np.diff(u, order), order), order) + self.leak * u
        return np.correlate(self.weights * residual, self.taps) + penalty * rough

    def solve(self, penalty: float) -> "Inversion":
        """Factorise for this λ, or raise ``LinAlgError`` if the input is not determined."""
        band = np.zeros((max(len(self.taps), self.differences + 1), self.unknowns), order="F")
        band[: len(self.taps)] = self.data_band
        band[: self.differences + 1] += penalty * self.penalty_band
        diagonal = band[0].copy()
        root = cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
        return Inversion(self, penalty, root, diagonal)


@dataclass(frozen=True)
class Inversion:
    """The solution for one λ, from the Cholesky factor and the diagonal of N."""

    problem: Convolution
    penalty: float
    root: Array
    diagonal: Array

    def apply_inverse(self, right: Array) -> Array:
        """Return N⁻¹ @ right."""
        return cho_solve_banded((self.root, True), right, check_finite=False)

    def _deconvolved(self, output: Array) -> tuple[Array, Array]:
        """Return the input for this output, and the vector whose square is its cost."""
        problem = self.problem
        u, residual = np.zeros(problem.unknowns), -problem.weights * output
        # The second pass wins back digits that the normal equations lose.
        for _ in range(2):
            u = u - self.apply_inverse(problem.gradient(u, residual, self.penalty))
            residual = problem.residual(u, output)
        return u, np.r_[residual, np.sqrt(self.penalty) * problem.roughness(u)]

    @cached_property
    def _terms(self) -> tuple[Array, Array, Array, Array]:
        """How the penalised input, the whole input, the offset and the cost's vector move.

        Each has a column for each free term, in coordinates that make the last orthonormal.
        """
        problem, size = self.problem, self.problem.unknowns
        shapes = [np.zeros(size)] * problem.offset + [np.ones(size)] * problem.level
        shapes += [np.eye(1, size)[0]] * problem.pulse
        rows = len(problem.output) + len(problem.roughness(np.zeros(size)))
        constants = np.eye(1, len(shapes))[0] * problem.offset
        penalised, vectors = np.empty((size, len(shapes))), np.empty((rows, len(shapes)))
        for index, (shape, constant) in enumerate(zip(shapes, constants, strict=True)):
            output = np.convolve(shape, problem.taps) + constant
            penalised[:, index], vectors[:, index] = self._deconvolved(-output)
        to_amounts = np.linalg.inv(np.linalg.qr(vectors, mode="r"))
        whole = penalised + np.reshape(shapes, (-1, size)).T
        parts = penalised, whole, constants, vectors
        penalised, whole, constants, vectors = (part @ to_amounts for part in parts)
        return penalised, whole, constants, vectors

    @cached_property
    def _solution(self) -> tuple[Array, Array, float, Array]:
        u, vector = self._deconvolved(self.problem.output)
        penalised, whole, constants, vectors = self._terms
        steps = -vector @ vectors
        offset = float(constants @ steps)
        return u + penalised @ steps, u + whole @ steps, offset, vector + vectors @ steps

    @property
    def penalised(self) -> Array:
        """The input less its free terms."""
        return self._solution[0]

    @property
    def u(self) -> Array:
        return self._solution[1]

    @property
    def offset(self) -> float:
        return self._solution[2]

    @property
    def residual(self) -> Array:
        """The weighted misfit of the output."""
        return self._solution[3][: len(self.problem.output)]

    @property
    def misfit(self) -> float:
        return float(self.residual @ self.residual)

    @property
    def cost(self) -> float:
        return float(self._solution[3] @ self._solution[3])

    @property
    def free_terms(self) -> tuple[Array, Array]:
        """How the estimates and the residual move with each free term's standard deviation.

        The estimates are the input samples, and then the offset.
        """
        _, whole, constants, vectors = self._terms
        return np.vstack([whole, constants]), vectors[: len(self.problem.output)]

    @property
    def complexity(self) -> float:
        """The part of the deviance that does not depend on y: log det N - (n - k) log λ."""
        rank = self.problem.unknowns - self.problem.differences
        return float(2 * np.log(self.root[0]).sum() - rank * np.log(self.penalty))

    @cached_property
    def _inverse(self) -> tuple[Array, float]:
        """The diagonal of N⁻¹, and trace(N⁻¹ΔᵀΔ)."""
        problem = self.problem
        ends = np.count_nonzero(np.diff(problem.measured))
        if _TAPS_PER_END * (ends + 2) <= len(problem.taps) and (found := self._by_generators()):
            return found
        band = inverse_band(self.root, problem.differences + 1)
        sums = np.sum(band * problem.penalty_band, axis=1)
        return band[0], float(2 * sums.sum() - sums[0])

    def _by_generators(self) -> tuple[Array, float] | None:
        """Sum the changes along the diagonal, or return None if they do not come back to zero."""
        problem, order = self.problem, self.problem.differences
        data, data_signs = run_ends(problem.taps / problem.deviation, problem.measured)
        rough, rough_signs = run_ends(*problem.penalty_rows)
        G, signs = np.c_[data, np.sqrt(self.penalty) * rough], np.r_[data_signs, rough_signs]
        left, right = inverse_generators(self.root, G, signs)
        diagonals = []
        for times in (0, order):
            X, Y = (np.pad(part, ((times, times), (0, 0))) for part in (left, right))
            total = np.sum(np.diff(X, times, 0) * np.diff(Y, times, 0), axis=1).cumsum()
            diagonals.append(total[times : problem.unknowns])
            if not abs(total[-1]) < _TOLERANCE * diagonals[-1].min():
                return None
        return diagonals[0], float(diagonals[1].sum() + problem.leak * diagonals[0].sum())

    def variances(self) -> Array:
        """Return the posterior variances of the input and then the offset, at the stated noise."""
        return np.append(self._inverse[0], 0) + np.sum(self.free_terms[0] ** 2, axis=1)

    @property
    def effective_unknowns(self) -> float:
        """N - λ trace(N⁻¹ΔᵀΔ), which leaves out the free terms."""
        return self.problem.unknowns - self.penalty * self._inverse[1]

    def sampled_spare_equations(self) -> float:
        """Estimate `spare_equations` from the fit to one draw of noise, which is much quicker."""
        problem = self.problem
        noise = np.random.default_rng(0).choice([-1, 1], len(problem.output)) * problem.deviation
        return float(np.sum(self._deconvolved(noise)[1] ** 2))

    @property
    def spare_equations(self) -> float:
        """The measured outputs less the trace of the map from y to its fit."""
        free = float(np.sum(self.free_terms[1] ** 2))
        return self.problem.equations - self.effective_unknowns - free
