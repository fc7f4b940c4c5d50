"""What the cost asks of a factorisation of Γ = G V Gᴴ."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

from sysid_stls._checks import Array
from sysid_stls.core.kernel._structured_matrix import StructuredMatrix

RowSource = Callable[[int, int], Array]
"""Maps a range of a record's rows to right-hand sides, (rows · d) × any number."""


@dataclass(frozen=True)
class Projection:
    """The smallest correction Δp of one record for which S(p - Δp) @ kernel = 0."""

    cost: float
    error: float  # an estimate of the rounding error in `cost`
    multipliers: Array  # Γ⁻¹r, rows × d
    corrections: list[Array]  # Δp, per signal


class Factorisation(Protocol):
    """A factorisation of Γ at one kernel. It raises ``LinAlgError`` where it does not exist."""

    def project(self, record: StructuredMatrix) -> Projection:
        """Correct the record."""

    def whiten(self, source: RowSource, rows: int) -> Iterator[Array]:
        """Yield the rows of a matrix Z with Zᴴ Z = Mᴴ Γ⁻¹ M, for the M that `source` gives."""
