"""The weighted misfit to a frequency response, as a function of the poles.

G = C (sI - A)⁻¹ B + D is linear in C and D, so each output's row is projected out (Golub and
Pereyra, 1973). With Q an orthonormal basis of the weighted states' responses, the residual is
(I - QQᵀ) h, and its Jacobian is -(I - QQᵀ) dG at fixed C (Kaufman, 1975), where

    dG = C (sI - A)⁻¹ (dA (sI - A)⁻¹ B + dB).

A complex value counts as two real equations, so the model is real. A unit step changes a section's
denominator by at most its own size on the measured frequencies, however sharp its resonance is.

In every entry, G and dG are real combinations of 1 and of each section's partial fractions 1 / d,
s / d, 1 / d² and s / d². A QR of those replaces the frequencies by 2 · order + 1 equations, which
is what makes a Jacobian cheap where there are several inputs.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from sysid_stls._checks import Array
from sysid_stls.core.frequency._samples import ResponseSamples
from sysid_stls.core.frequency._sections import ModeSet, Sections
from sysid_stls.linalg._qr import EPS, triangular_factor
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.optimize._objective import LocalModel

_RIDGE = 1e-12  # on columns of unit length: keeps the basis whole where poles coincide
_TOUCHING = 1e-3  # a bound moves a little with the section's other coefficient
_NEARLY_EXACT = 1e-4
EXACT = 1e-11  # a relative error that the rounding of data and sums can explain


def as_real(values: Array) -> Array:
    """Return … × inputs × frequencies as … × real equations."""
    *leading, inputs, frequencies = values.shape
    return np.ascontiguousarray(values).reshape(*leading, inputs * frequencies).view(float)


@dataclass(frozen=True)
class FrequencyCost:
    """The objective, whose points are `Sections`.

    It takes no `Parameterisation`: steps in a full [A B; C D] could neither project C and D out
    nor bound each pole, and its Jacobian would not compress.
    """

    data: ResponseSamples

    def evaluate(self, point: Sections) -> "FrequencyFit":
        return FrequencyFit(self.data, point)


class FrequencyFit:
    """The best C and D for some sections, and what they leave of the data."""

    def __init__(self, data: ResponseSamples, point: Sections) -> None:
        self.data, self.point = data, point
        with np.errstate(all="ignore"):
            self.regressors = self.regressors_at(1j * data.omega)
        if not np.isfinite(self.regressors).all():
            raise scipy.linalg.LinAlgError("a pole lies on a measured frequency")
        # One pair of Qᵀ and R⁻¹ for each output, or one for all if they have the same weights.
        factors = [_orthonormal(as_real(self.regressors * roots)) for roots in data.roots]
        self.bases, self.inverses, norms = zip(*factors, strict=True)
        self.target = as_real(data.roots * data.advanced(point.delay))
        targets = self.target.reshape(len(factors), -1, self.target.shape[1])
        parts = [each @ basis.T for each, basis in zip(targets, self.bases, strict=True)]
        self.rows = np.vstack(
            [x @ inverse.T for x, inverse in zip(parts, self.inverses, strict=True)]
        )
        self.residual = self.target - np.vstack(list(map(np.matmul, parts, self.bases)))
        self.cost = float(np.vdot(self.residual, self.residual))
        # Terms that cancel each other round on their own scale.
        largest = np.abs(self.rows * np.array(norms)).max() + np.sqrt(data.energy)
        self.error = 20 * EPS * largest * (np.sqrt(self.cost) + 20 * EPS * largest)

    @classmethod
    def of(cls, data: ResponseSamples, modes: ModeSet, *, merging: bool = True) -> "FrequencyFit":
        return cls(data, modes.sections(data, merging=merging))

    @property
    def is_exact(self) -> bool:
        return self.cost <= EXACT**2 * self.data.energy

    @property
    def is_nearly_exact(self) -> bool:
        """Whether directions that JᵀJ rounds away may hold much of what is left."""
        return self.relative_error < _NEARLY_EXACT

    @property
    def relative_error(self) -> float:
        return float(np.sqrt(self.cost / self.data.energy))

    @cached_property
    def modes(self) -> ModeSet:
        return self.point.modes()

    @property
    def errors(self) -> Array:
        """The weighted complex residual, outputs × inputs × frequencies."""
        return self.residual.view(complex).reshape(self.data.values.shape)

    @property
    def model(self) -> StateSpace:
        C, D = np.hsplit(self.rows, [self.point.order])
        return self.point.model(C, D if D.size else np.zeros(self.data.values.shape[:2]))

    def regressors_at(self, s: Array) -> Array:
        """Return what a row of [C D] multiplies, as columns × inputs × frequencies."""
        states, inputs = self.point.states(s), self.data.inputs
        if not self.data.feedthrough:
            return states
        return np.vstack([states, np.repeat(np.eye(inputs)[..., None], len(s), axis=2)])

    def group(self, output: int) -> int:
        """Return the index of an output's weights and basis."""
        return output % len(self.bases)

    def projected(self, rows: Array, output: int) -> Array:
        """Remove from real rows what the output's C and D could fit."""
        basis = self.bases[self.group(output)]
        return rows - (rows @ basis.T) @ basis

    @cached_property
    def units(self) -> Array:
        """What a unit step adds to a, b and c."""
        omega = self.data.omega
        second, first = map(np.abs, self.point.denominators(1j * omega))
        by_a = (second / np.where(omega > 0, omega, EPS * self.data.interior[0])).min(axis=1)
        return np.concatenate([by_a, second.min(axis=1), first.min(axis=1)])

    @cached_property
    def delay_unit(self) -> float:
        """The dead time that turns the phase by a radian over the band."""
        return 1 / float(np.ptp(self.data.angular))

    @cached_property
    def _turns(self) -> Array:
        return self.point.free_directions()

    def slopes(self, output: int, s: Array, regressors: Array) -> Array:
        """Return dG for an output, as coordinates but the delay's × inputs × frequencies."""
        point = self.point
        costates = point.costates(s, self.rows[output, : point.order])
        (X1, X2, X3), (_, L2, L3) = point.split(regressors[: point.order]), point.split(costates)
        by_poles = np.vstack([L2, L2, L3]) * -self.units[:, None]
        by_poles = by_poles[:, None] * np.vstack([X2, X1, X3])
        return np.vstack([by_poles, self._turns.mT @ costates]) if len(self._turns) else by_poles

    def weighted_slopes(self, output: int) -> Array:
        """Return minus the residual's Jacobian at fixed C and D, coordinates × real equations."""
        data = self.data
        slopes = self.slopes(output, 1j * data.omega, self.regressors)
        slopes = as_real(slopes * data.roots[self.group(output)])
        if not data.delay_is_free:
            return slopes
        target = self.target[output].view(complex).reshape(data.inputs, -1)
        return np.vstack([slopes, as_real(-1j * self.delay_unit * data.angular * target)])

    def linearise(self, *, exact: bool = True) -> LocalModel:
        model = self._local_model(exact)
        point, normals = self.point, np.eye(len(model.residual))
        (lower, upper), values = point.limits(self.data), point.coefficients
        bounds = [
            -normals[: len(values)][values <= lower + _TOUCHING * np.abs(lower)],
            normals[: len(values)][values >= upper],
            -normals[-1:][: int(self.data.delay_is_free and point.delay <= 0)],
        ]
        return replace(model, bounds=np.vstack(bounds))

    def _local_model(self, exact: bool) -> LocalModel:
        if self.data.inputs == 1:
            return LocalModel.from_rows(self._blocks(), self._moved)
        rows = np.vstack(list(self._compressed_blocks()))
        if not exact:
            gram = rows.T @ rows
            model = LocalModel.from_gram(gram[:-1, :-1], gram[:-1, -1], self._moved)
            if model.is_well_conditioned or not self.is_nearly_exact:
                return model
        return LocalModel.from_rows([rows], self._moved)

    def _blocks(self) -> Iterator[Array]:
        """Yield rows of [J F] for data with one input."""
        if len(self.bases) == 1 < len(self.residual) and not self.data.delay_is_free:
            yield self._shared_rows()
            return
        for output, residual in enumerate(self.residual):
            yield np.vstack([self.projected(self.weighted_slopes(output), output), -residual]).T

    def _compressed_blocks(self) -> Iterator[Array]:
        """Yield each output's rows of [J F], in an orthonormal basis of the partial fractions."""
        data, point, order = self.data, self.point, self.point.order
        fractions = point.partial_fractions(1j * data.omega)
        count, sides = len(fractions), [-self.errors]
        if data.delay_is_free:
            target = self.target.view(complex).reshape(data.values.shape)
            sides.insert(0, -1j * self.delay_unit * data.angular * target)
        regressors = np.zeros((data.inputs, self.rows.shape[1], count))
        regressors[:, :order, :order] = point.state_fractions()
        if data.feedthrough:
            regressors[:, order:, -1] = np.eye(data.inputs)
        groups = np.arange(len(self.rows)).reshape(len(data.roots), -1)
        for roots, outputs in zip(data.roots, groups, strict=True):
            others = np.stack([side[outputs] for side in sides], axis=1)
            others = others.reshape(-1, *roots.shape).swapaxes(0, 1)
            R = np.array(
                [
                    triangular_factor([np.vstack([fractions * root, other]).view(float).T]).T
                    for root, other in zip(roots, others, strict=True)
                ]
            )  # inputs × functions × equations
            basis = _orthonormal(np.hstack(list(regressors @ R[:, :count])))[0]
            for output, last in zip(outputs, np.split(R[:, count:], len(outputs), 1), strict=True):
                row = self.rows[output, :order]
                by_poles = point.slope_fractions(row) * self.units[:, None] @ R[:, : 2 * order]
                by_turns = self._turns.transpose(2, 0, 1) @ (
                    point.costate_fractions(row) @ R[:, :order]
                )
                rows = np.hstack(list(np.concatenate([by_poles, by_turns, last], axis=1)))
                rows[:-1] -= rows[:-1] @ basis.T @ basis
                yield rows.T

    def _shared_rows(self) -> Array:
        """Return rows of [J F] for outputs with one input and equal weights, from a single QR.

        Once projected, every output's slopes are combinations of 1 / d², s / d² and 1 / (s + c)².
        """
        point, order = self.point, self.point.order
        X1, X2, X3 = point.split(self.regressors[:order])
        squares = as_real(np.vstack([X1 * X1, X1 * X2, X3 * X3]) * self.data.roots[0])
        columns = np.vstack([self.projected(squares, 0), self.residual]).T
        triangle = triangular_factor([columns])[:order]
        R1, R2, R3 = point.split(triangle.T[:order, None])
        C1, C2, C3 = point.split(self.rows.T[:order, :, None])
        a, b = point.a[:, None, None], point.b[:, None, None]
        slopes = np.vstack([C1 * R2 - C2 * (a * R2 + b * R1), C1 * R1 + C2 * R2, C3 * R3])
        slopes = slopes.reshape(order, -1) * self.units[:, None]
        return np.vstack([slopes, triangle.T[order:].ravel()]).T

    def _moved(self, step: Array) -> Sections:
        point, order = self.point, self.point.order
        a, b, c = point.split(point.coefficients + self.units * step[:order])
        B = point.B + np.tensordot(step[order : order + len(self._turns)], self._turns, 1)
        delay = point.delay + self.data.delay_is_free * self.delay_unit * step[-1]
        return Sections(a, b, c, B, delay).bounded(self.data)


def _orthonormal(rows: Array) -> tuple[Array, Array, Array]:
    """Return Qᵀ, R⁻¹ and the columns' norms of the matrix whose columns are `rows`."""
    count, length = rows.shape
    norms = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    norms[norms == 0] = 1
    stacked = np.hstack([rows / norms[:, None], _RIDGE * np.eye(count)]).T
    Q, R = scipy.linalg.qr(stacked, mode="economic", overwrite_a=True, check_finite=False)
    return Q[:length].T, scipy.linalg.lapack.dtrtri(R)[0] / norms[:, None], norms
