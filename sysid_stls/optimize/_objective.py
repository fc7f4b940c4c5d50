"""The one interface between every cost and the optimiser."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import scipy.linalg

from sysid_stls._checks import Array
from sysid_stls.linalg._qr import EPS, triangular_factor

# Below this ratio of singular values, the eigenvalues of JᴴJ keep too few digits.
_GRAM_LIMIT = 1e-6
_RANK_LIMIT = 1e-13  # a few hundred rounding errors of the largest singular value


@dataclass(frozen=True)
class LocalModel:
    """The Gauss-Newton model ‖F + J step‖² near a point, by the SVD J = U Σ Vᴴ.

    The optimiser bounds the norm of a step, so an objective should scale its coordinates alike.
    """

    singular_values: Array  # 0 in directions that the data do not determine
    directions: Array  # V
    residual: Array  # Uᴴ F
    move: Callable[[Array], Any]  # step -> the point that it leads to
    is_exact: bool = True  # False if J comes from part of the data; Jᴴ F is always exact
    # Optional, for real steps: step -> the evaluation there, and a function for Jᵀ F there.
    probe: "Callable[[Array], tuple[Evaluation, Callable[[], Array]]] | None" = None
    bounds: Array | None = None  # the outward normals of the bounds that the point touches

    @property
    def gradient(self) -> Array:
        """Jᴴ F, which is half the gradient of the cost."""
        return self.directions @ (self.singular_values * self.residual)

    @property
    def best_decrease(self) -> float:
        """The decrease in cost that a full Gauss-Newton step promises."""
        return float(np.vdot(self.residual, self.residual).real)

    @classmethod
    def from_gram(
        cls, gram: Array, gradient: Array, move: Callable[[Array], Any], *, is_exact: bool = True
    ) -> "LocalModel":
        """Build the model from JᴴJ and Jᴴ F. Singular values are no less than rounding."""
        squares, directions = np.linalg.eigh(gram)
        floor = max(EPS * squares.max(initial=0), np.finfo(float).tiny)
        sigma = np.sqrt(np.maximum(squares, floor))
        return cls(sigma, directions, directions.conj().T @ gradient / sigma, move, is_exact)

    @classmethod
    def from_rows(cls, blocks: Iterable[Array], move: Callable[[Array], Any]) -> "LocalModel":
        """Build the model from the rows of ``[J F]`` by QR, without squaring J's condition."""
        triangle = triangular_factor(blocks)
        left, sigma, right = scipy.linalg.svd(triangle[:-1, :-1], lapack_driver="gesvd")
        seen = sigma > _RANK_LIMIT * sigma.max(initial=0)
        return cls(sigma * seen, right.conj().T, left.conj().T @ triangle[:-1, -1] * seen, move)

    @property
    def full_step(self) -> Array:
        """The Gauss-Newton step."""
        sigma = self.singular_values
        return -self.directions @ (self.residual / np.where(sigma > 0, sigma, 1))

    def restricted(self, basis: Array) -> "LocalModel":
        """Return the model for steps within the span of orthonormal columns."""
        jacobian = self.singular_values[:, None] * (self.directions.conj().T @ basis)
        rows = np.column_stack([jacobian, self.residual])
        model = self.from_rows([rows], lambda step: self.move(basis @ step))
        if (probe := self.probe) is None:
            return replace(model, is_exact=self.is_exact)

        def probe_within(step: Array) -> "tuple[Evaluation, Callable[[], Array]]":
            evaluation, gradient = probe(basis @ step)
            return evaluation, lambda: basis.T @ gradient()

        return replace(model, is_exact=self.is_exact, probe=probe_within)

    @property
    def is_well_conditioned(self) -> bool:
        """Whether a model built by `from_gram` can be trusted in every direction."""
        return bool(
            (
                self.singular_values
                > max(_GRAM_LIMIT * self.singular_values.max(initial=0), 1e-150)
            ).all()
        )


class Evaluation(Protocol):
    """A cost at one point, with whatever was factorised to find it."""

    @property
    def point(self) -> Any:
        """Where the cost was evaluated."""

    @property
    def cost(self) -> float:
        """The sum of squares ‖F‖²."""

    @property
    def error(self) -> float:
        """An estimate of the rounding error in `cost`."""

    def linearise(self, *, exact: bool) -> LocalModel:
        """Return the local model; unless `exact`, JᴴJ may come from part of the data."""


class Objective(Protocol):
    """A sum of squares, over points of a type of its own choice."""

    def evaluate(self, point: Any) -> Evaluation:
        """Evaluate the cost, or raise ``LinAlgError`` where it is not defined."""


def sample_stretches(rows: int, wanted: int, shortest: int) -> list[range]:
    """Spread stretches of about `wanted` rows in all over a record, or take all of it."""
    count = int(np.clip(wanted // shortest, 1, 4))
    length = max(shortest, wanted // count)
    if 2 * count * length > rows:
        return [range(rows)]
    starts = np.linspace(0, rows - length, count).astype(int)
    return [range(start, start + length) for start in starts]
