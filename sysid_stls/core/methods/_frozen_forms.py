"""The two quadratic forms on which the fixed-point methods work.

Freeze Γ and the multipliers y = Γ⁻¹r at the current kernel. For any kernel K, flattened by rows
to v, define

    vᴴ M v = vec(S K)ᴴ Γ⁻¹ vec(S K)    and    vᴴ D v = yᴴ Γ(K) y.

At the current kernel both equal the cost, and (M - D) v is half its gradient. In Lemmerling et al.
(2001), M is SᵀD_v⁻¹S and D is τ²D_u. Each takes time linear in the number of rows.

A missing sample enters M at its current estimate and D not at all, which keeps that gradient.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core.kernel._cost import KernelEvaluation, per_equation
from sysid_stls.core.kernel._structured_matrix import StructuredMatrix
from sysid_stls.linalg._qr import triangular_factor


def data_root(evaluation: KernelEvaluation) -> Array:
    """Return the triangular R with Rᴴ R = M, which does not square the data's condition."""
    width = evaluation.point.shape[1]

    def source(record: StructuredMatrix, start: int, stop: int) -> Array:
        return per_equation(record.dense(start, stop), width)

    def whitened() -> Iterator[Array]:
        for record, projection, factor in zip(
            evaluation.objective.records, evaluation.projections, evaluation.factors, strict=True
        ):
            filled = record.filled(projection.corrections)
            yield from factor.whiten(partial(source, filled), record.rows)

    return triangular_factor(whitened())


def noise_form(evaluation: KernelEvaluation) -> Array:
    """Return D."""
    pairs = zip(evaluation.objective.records, evaluation.projections, strict=True)
    return np.sum([record.noise_form(p.multipliers) for record, p in pairs], axis=0)
