"""The cost of a real record with many lags and stationary noise, by FFT.

Γ is the leading part of a block-circulant matrix C of size N ≥ rows + lags - 1, which the FFT
diagonalises. Let the columns of E be the N - rows equations of padding, and G's columns for the
missing samples. Both may take any value at no cost, so exactly

    Γ⁻¹ = C⁻¹ - C⁻¹ E (Eᵀ C⁻¹ E)⁻¹ Eᵀ C⁻¹.

The columns of E and of the Jacobian are shifted copies of a few signals, so all their products
through C⁻¹ are read off a few correlations. An iteration takes O(N log N + lags³), where a banded
factor needs O(N lags²) for JᵀJ. The true Hessian costs no more, and gives Newton steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.linalg import LinAlgError, block_diag, cho_solve, cholesky, solve_triangular

from sysid_stls._checks import Array
from sysid_stls.core.kernel._cost import KernelCost, KernelEvaluation, per_equation
from sysid_stls.core.kernel._factorisation import Projection
from sysid_stls.core.kernel._structured_matrix import StructuredMatrix
from sysid_stls.optimize._objective import LocalModel

_MOST_MISSING = 2000
_SPARE_PADDING = 400
_TOLERANCE = 1e-8


@dataclass(frozen=True)
class _Shifts:
    """Columns x[t + shift] of equations, for one signal x with this spectrum, frequencies × d."""

    spectrum: Array
    shifts: Array


class _Circulant:
    """Γ⁻¹ of one record at one kernel."""

    def __init__(self, record: StructuredMatrix, kernel: Array) -> None:
        self._record, self._kernel, self._width = record, kernel, kernel.shape[1]
        least = record.rows + max(signal.lags for signal in record.signals) - 1
        fast = next_fast_len(least)
        self._size = size = fast if (fast - least) * self._width <= _SPARE_PADDING else least
        self._responses = [rfft(taps, size, axis=0).conj() for taps in record.taps(kernel)]
        self._variances = [
            np.where(np.isinf(s.variances), 0, s.variances).max(axis=0) for s in record.signals
        ]
        spectrum = sum(
            np.einsum("c,fca,fcb->fab", variances, response, response.conj())
            for variances, response in zip(self._variances, self._responses, strict=True)
        )
        self._inverse = 1 / spectrum if self._width == 1 else np.linalg.inv(spectrum)
        padding = -np.arange(record.rows, size)
        self._gaps = [
            (index, channel, np.flatnonzero(mask[:, channel]))
            for index, mask in enumerate(record.missing_masks())
            for channel in np.flatnonzero(mask.any(axis=0))
        ]
        self._free = [_Shifts(self._responses[i][:, c], -times) for i, c, times in self._gaps]
        self._free += [
            _Shifts(np.tile(e, (size // 2 + 1, 1)), padding) for e in np.eye(self._width)
        ]

    def free_root(self) -> Array:
        """Return the Cholesky factor of EᵀC⁻¹E. Kept for every record, it would fill the memory."""
        products = self._products(self._free, self._free)
        lengths = np.sqrt(products.diagonal())
        root = cholesky(products.T, overwrite_a=True, check_finite=False)
        if not (root.diagonal() > 1e-6 * lengths).all():
            raise LinAlgError("the data do not determine a missing sample")
        return root

    def _products(self, left: Sequence[_Shifts], right: Sequence[_Shifts]) -> Array:
        """Return leftᵀ C⁻¹ right."""
        columns = []
        for second in right:
            weighted = np.einsum("fab,fb->fa", self._inverse, second.spectrum)
            blocks = []
            for first in left:
                product = np.einsum("fa,fa->f", first.spectrum.conj(), weighted)
                lags = second.shifts - first.shifts[:, None]
                blocks.append(irfft(product, self._size).take(lags, mode="wrap"))
            columns.append(np.vstack(blocks))
        return np.hstack(columns)

    def project(self) -> Projection:
        """Correct the record."""
        record, size = self._record, self._size
        residual = record.times(self._kernel)
        spectrum = rfft(residual, size, axis=0)
        products = self._products(self._free, [_Shifts(spectrum, np.zeros(1, int))])[:, 0]
        amounts = cho_solve((self.free_root(), False), products)
        parts = np.split(amounts, np.cumsum([len(free.shifts) for free in self._free])[:-1])
        for free, part in zip(self._free, parts, strict=True):
            spectrum -= free.spectrum * rfft(np.bincount(-free.shifts, part, size))[:, None]
        spectrum = np.einsum("fab,fb->fa", self._inverse, spectrum)
        multipliers = irfft(spectrum, size, axis=0)[: record.rows]
        corrections = record.with_variances(self._variances).spread(self._kernel, multipliers)
        for (index, channel, times), part in zip(self._gaps, parts, strict=False):
            corrections[index][times, channel] += part
        cost = record.inner(corrections, corrections)
        error = abs(cost - float(np.vdot(residual, multipliers)))
        return Projection(cost, error, multipliers, corrections)

    def curvatures(self, corrected: StructuredMatrix, multipliers: Array) -> tuple[Array, Array]:
        """Return JᵀJ and half the Hessian, for a change dK of the kernel, flattened by rows.

        With e = vec(Ŝ dK) and h = G(dK)ᵀ y, the second is (e - G V h)ᵀ Γ⁻¹ (e - G V h) - hᵀ V h.
        """
        width, size = self._width, self._size
        transform = rfft(multipliers, size, axis=0)
        direct, through_noise, order, noise_blocks = [], [], [], []
        numbers = corrected.taps(np.arange(corrected.columns)[:, None])
        for index, signal in enumerate(corrected.signals):
            lags, spectra = np.arange(signal.lags), rfft(signal.values, size, axis=0)
            own = np.block(
                [
                    [irfft(a.conj() * b, size)[lags[:, None] - lags] for b in transform.T]
                    for a in transform.T
                ]
            )
            for channel, variance in enumerate(self._variances[index]):
                noise_blocks.append(variance * own)
                response = variance * self._responses[index][:, channel]
                for column, unit in enumerate(np.eye(width)):
                    direct.append(_Shifts(spectra[:, channel, None] * unit, lags))
                    through_noise.append(_Shifts(response * transform[:, column, None], -lags))
                    order.append(numbers[index][:, channel, 0] * width + column)
        gram, free = self._products(direct, direct), self._products(self._free, direct)
        cross = self._products(direct, through_noise)
        hessian = gram - cross - cross.T + self._products(through_noise, through_noise)
        hessian -= block_diag(*noise_blocks)
        pushed = free - self._products(self._free, through_noise)
        at_gaps = self._h_at_gaps(multipliers)[:, np.concatenate(order)]
        pushed[: len(at_gaps)] += at_gaps
        places = np.ix_(*[np.argsort(np.concatenate(order))] * 2)
        root = self.free_root()
        free, pushed = (solve_triangular(root, products, "T") for products in (free, pushed))
        return (gram - free.T @ free)[places], (hessian - pushed.T @ pushed)[places]

    def _h_at_gaps(self, multipliers: Array) -> Array:
        """Return h at each missing sample, for each entry of the kernel."""
        record = self._record
        numbers = record.taps(np.arange(record.columns)[:, None])
        parts = [np.zeros((0, record.columns, self._width))]
        for index, channel, times in self._gaps:
            columns = numbers[index][:, channel, 0]
            # Rows before the first wrap round to the zeros after the last.
            padded = np.pad(multipliers, ((0, len(columns)), (0, 0)))
            parts.append(np.zeros((len(times), record.columns, self._width)))
            parts[-1][:, columns] = padded[times[:, None] - np.arange(len(columns))]
        return np.concatenate(parts).reshape(-1, record.columns * self._width)


class SpectralCost(KernelCost):
    """The cost of real records whose noise is the same at all times, but for missing samples.

    It falls back on the banded factorisations wherever the FFT is not accurate.
    """

    def evaluate(self, point: Array) -> KernelEvaluation:
        if max(record.missing for record in self.records) <= _MOST_MISSING:
            try:
                with np.errstate(all="ignore"):
                    circulants = [_Circulant(record, point) for record in self.records]
                    projections = [circulant.project() for circulant in circulants]
                found = SpectralEvaluation(self, point, [], projections, circulants)
                if found.factorisation_error <= _TOLERANCE * found.cost + 1e8 * self.rounding_cost:
                    return found
            except (LinAlgError, ValueError):  # SciPy raises the second on an overflow
                pass
        return super().evaluate(point)


@dataclass(frozen=True)
class SpectralEvaluation(KernelEvaluation):
    """An evaluation that holds no banded factor."""

    circulants: Sequence[_Circulant]

    @cached_property
    def _curvatures(self) -> tuple[Array, Array]:
        basis = per_equation(self.tangents, self.point.shape[1])
        gram, hessian = total = np.zeros((2, len(basis), len(basis)))
        for circulant, corrected, projection in zip(
            self.circulants, self.corrected, self.projections, strict=True
        ):
            total += circulant.curvatures(corrected, projection.multipliers)
        return basis.T @ gram @ basis, basis.T @ hessian @ basis

    @cached_property
    def _gauss_newton(self) -> LocalModel:
        model = LocalModel.from_gram(self._curvatures[0], self.step_gradient, self.move)
        if self._curvatures[0].any() and model.is_well_conditioned:
            return model
        return KernelCost.evaluate(self.objective, self.point).linearise_by_rows()

    def gauss_newton(self) -> LocalModel:
        return self._gauss_newton

    def linearise(self, *, exact: bool) -> LocalModel:
        newton = LocalModel.from_gram(self._curvatures[1], self.step_gradient, self.move)
        is_convex = self._curvatures[1].trace() > 0 and newton.is_well_conditioned
        return newton if is_convex else self._gauss_newton

    def hessian(self, axes: Array, lengths: Array) -> Array:
        return axes.T @ self._curvatures[1] @ axes
