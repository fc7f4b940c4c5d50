"""Turning the arguments of `stls` into records, and refusing problems with no solution."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sysid_stls._checks import Array, as_array, as_columns, refuse_extreme
from sysid_stls._errors import InputError
from sysid_stls.core.kernel._affine_matrix import AffineMatrix
from sysid_stls.core.kernel._cost import KernelCost
from sysid_stls.core.kernel._noise_covariance import as_covariance, with_correlated_noise
from sysid_stls.core.kernel._parse import split_records
from sysid_stls.core.kernel._structure import Affine, ShiftBlock, as_structure, basis_of
from sysid_stls.core.kernel._structured_matrix import StructuredMatrix


@dataclass(frozen=True)
class Problem:
    """The caller's data, as one group of records for each matrix ``[A B]``."""

    groups: list[list[StructuredMatrix]]
    unknowns: int  # columns of A
    width: int  # columns of B
    is_list: bool
    is_vector: bool
    block_rows: int
    # A block with too many columns for the kernel form. The groups then hold one column of B.
    wide_block: ShiftBlock | None = None

    @property
    def records(self) -> list[StructuredMatrix]:
        return [record for group in self.groups for record in group]

    @property
    def kind(self) -> np.dtype[Any]:
        return self.groups[0][0].signals[0].values.dtype


def read_problem(
    A: Any,
    B: Any,
    structure: Any,
    block_rows: int,
    weights: Any,
    covariance: Any,
    *,
    narrow: bool = False,
) -> Problem:
    """Check the data against the structure, and read the signals out of them.

    If `narrow`, a wide Hankel or Toeplitz problem is restated with one column in B.
    """
    is_list = isinstance(A, list | tuple) and len(A) > 0 and getattr(A[0], "ndim", 0) == 2
    if is_list and (not isinstance(B, list | tuple) or len(B) != len(A)):
        raise InputError(f"A is a list of {len(A)} records; pass B as a list of as many.")
    As, Bs = (A, B) if is_list else ([A], [B])
    all_weights = _per_record("weights", weights, len(As), 1) if is_list else [weights]
    covariances = (
        _per_record("noise_covariance", covariance, len(As), 2) if is_list else [covariance]
    )
    matrices, unknowns = _as_matrices(As, Bs)
    if isinstance(structure, list | tuple) and len(structure) == 1:
        structure = structure[0]
    width = matrices[0].shape[1] - unknowns
    rows = [len(data) // block_rows for data in matrices]
    is_wide = (
        narrow
        and isinstance(structure, ShiftBlock)
        and structure.block_columns == 1
        and sum(rows) * block_rows > unknowns
        and max(rows) * width > max(rows) + unknowns + width - 1  # more equations than samples
    )
    groups = [
        _read_group(data, structure, block_rows, unknowns + 1 if is_wide else None, *noise)
        for data, *noise in zip(matrices, all_weights, covariances, strict=True)
    ]
    if is_wide:
        return Problem(groups, unknowns, 1, is_list, False, block_rows, structure)
    return Problem(groups, unknowns, width, is_list, np.ndim(Bs[0]) == 1, block_rows)


def read_sides(A: Any, B: Any, *, allow_nan: bool = False) -> tuple[Array, Array]:
    """Return the two sides of ``A X ≈ B`` as real or complex matrices with the same rows."""
    left = as_columns("A", A, allow_complex=True, allow_nan=allow_nan)
    right = as_columns("B", B, allow_complex=True, allow_nan=allow_nan)
    if len(left) != len(right):
        raise InputError(
            f"A has {len(left)} rows and B has {len(right)}; give them one row per equation, and "
            "transpose one if need be."
        )
    return left, right


def read_start(x0: Any, shape: tuple[int, int], *, is_complex: bool) -> Array:
    """Return the caller's guess of X as a matrix of this shape."""
    start = as_array("x0", x0, allow_complex=is_complex)
    if start.shape != shape and (shape[1] > 1 or np.atleast_1d(start).shape != shape[:1]):
        raise InputError(f"x0 has shape {start.shape}; pass X's shape, {shape}.")
    return start.reshape(shape)


def check_solvable(objective: KernelCost, width: int) -> None:
    """Refuse too few equations, too few noisy samples, and exact rows that no X satisfies."""
    if all(exact.all() for exact in objective.exact_rows):
        raise InputError(
            "structure and weights leave 0 noisy samples; declare fewer entries exact."
        )
    unknowns, equations = objective.unknowns(width), objective.equations(width)
    if unknowns < 0:
        raise InputError(
            "No X satisfies all the rows that have no noisy entry; give some of their entries a "
            "finite weight."
        )
    if equations < unknowns:
        raise InputError(
            f"X has {unknowns} free entries, but the data give only {equations} equations; add "
            "rows, drop columns of A, or pass regularization."
        )
    for record, exact in zip(objective.records, objective.exact_rows, strict=True):
        if record.adjustable < (~exact).sum() * width:
            raise InputError(
                f"structure leaves {record.adjustable} noisy samples to satisfy "
                f"{(~exact).sum() * width} equations. Declare fewer entries exact, or give B no "
                "more columns than there are noisy channels."
            )


def _per_record(name: str, value: Any, records: int, least_dimensions: int) -> Sequence[Any]:
    """Return one value for each record, from a list of arrays or from one that they share."""
    if not isinstance(value, list | tuple) or not value or np.ndim(value[0]) < least_dimensions:
        return [value] * records
    if len(value) != records:
        raise InputError(f"A is a list of {records} records; pass {name} as a list of as many.")
    return value


def _as_matrices(As: Sequence[Any], Bs: Sequence[Any]) -> tuple[list[Array], int]:
    """Return each ``[A B]``, and the number of columns in A."""
    pairs = [read_sides(A, B, allow_nan=True) for A, B in zip(As, Bs, strict=True)]
    columns = pairs[0][0].shape[1], pairs[0][1].shape[1]
    kind = np.result_type(*(matrix.dtype for pair in pairs for matrix in pair))
    for A, B in pairs:
        refuse_extreme("A", A)
        refuse_extreme("B", B)
        if (A.shape[1], B.shape[1]) != columns:
            raise InputError("The records differ in their numbers of columns; they share one X.")
    return [np.hstack(pair, dtype=kind) for pair in pairs], columns[0]


def _read_group(
    data: Array, structure: Any, block_rows: int, lags: int | None, weights: Any, covariance: Any
) -> list[StructuredMatrix]:
    if isinstance(structure, Affine):
        if block_rows != 1:
            raise InputError("block_rows has no meaning with st.Affine; leave it out.")
        return [_read_affine(data, basis_of(structure, data.shape), weights, covariance)]
    blocks = as_structure(structure, data.shape[1])
    if weights is not None:
        wanted = (
            f"each entry of [A B], {data.shape}, for each column, {data.shape[1:]}, or for each "
            f"row, {(len(data), 1)}"
        )
        weights = _as_weights(weights, data.shape, wanted)
    records = split_records(data, weights, blocks, block_rows)
    if lags is not None:
        records = [StructuredMatrix((replace(r.signals[0], lags=lags),)) for r in records]
    return records if covariance is None else [with_correlated_noise(records, blocks, covariance)]


def _read_affine(data: Array, basis: Any, weights: Any, covariance: Any) -> AffineMatrix:
    count = basis.shape[1]
    if np.isnan(data).any():
        raise InputError(
            "[A B] has a NaN, which hides S₀ of an st.Affine structure. Give the missing "
            "parameter any value, and the weight 0."
        )
    if np.iscomplexobj(basis) and not np.iscomplexobj(data):
        raise InputError("basis is complex and the data are real; pass A as a complex array.")
    variances = np.ones(count)
    if weights is not None:
        with np.errstate(divide="ignore", over="ignore"):
            variances = 1 / _as_weights(weights, (count,), f"each basis matrix, {(count,)}")
    if covariance is not None:
        covariance = as_covariance(covariance, [(count, 1)], is_complex=np.iscomplexobj(data))
    return AffineMatrix.build(data, basis, variances, covariance)


def _as_weights(weights: Any, shape: tuple[int, ...], wanted: str) -> Array:
    array = as_array("weights", weights, allow_nan=True, allow_inf=True)
    if array.shape not in ((), shape, shape[1:], (1, *shape[1:]), (shape[0], 1)[: len(shape)]):
        raise InputError(f"weights has shape {array.shape}; pass one for {wanted}.")
    if (array < 0).any():
        raise InputError("weights has a negative entry; pass inverse variances.")
    return np.broadcast_to(np.where(np.isnan(array), 0, np.abs(array)), shape)
