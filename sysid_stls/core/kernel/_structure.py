"""The blocks that describe the structure of a data matrix ``[A B]``."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from sysid_stls._checks import as_array, as_integer
from sysid_stls._errors import InputError


@dataclass(frozen=True)
class Block:
    """Adjacent columns of ``[A B]`` that share one structure."""

    columns: int

    def __post_init__(self) -> None:
        as_integer(f"{type(self).__name__}'s columns", self.columns, minimum=1)


@dataclass(frozen=True)
class ShiftBlock(Block):
    """A block whose block columns are shifted copies of one signal."""

    block_columns: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        name = type(self).__name__
        as_integer(f"{name}'s block_columns", self.block_columns, minimum=1)
        if self.columns % self.block_columns:
            raise InputError(
                f"{name} has {self.columns} columns, which is not a multiple of block_columns="
                f"{self.block_columns}; count columns, not blocks, in the first argument."
            )


class Toeplitz(ShiftBlock):
    """Noisy columns whose blocks are equal along each diagonal.

    Parameters
    ----------
    columns : int
        Number of columns of ``[A B]`` that it covers.
    block_columns : int, default 1
        Columns in each repeated block. Its rows are ``block_rows`` of `stls`.

    Examples
    --------
    >>> import sysid_stls as st
    >>> st.Toeplitz(6, block_columns=2)  # three lags of a two-channel signal, newest first
    Toeplitz(columns=6, block_columns=2)
    """


class Hankel(ShiftBlock):
    """Noisy columns whose blocks are equal along each anti-diagonal.

    Parameters
    ----------
    columns : int
        Number of columns of ``[A B]`` that it covers.
    block_columns : int, default 1
        Columns in each repeated block. Its rows are ``block_rows`` of `stls`.

    Examples
    --------
    >>> import sysid_stls as st
    >>> st.Hankel(3)  # three lags of one signal, oldest first
    Hankel(columns=3, block_columns=1)
    """


class Unstructured(Block):
    """Columns in which every entry has noise of its own.

    Parameters
    ----------
    columns : int
        Number of columns of ``[A B]`` that it covers.

    Examples
    --------
    >>> import sysid_stls as st
    >>> total_least_squares = [st.Unstructured(3)]
    """


class Exact(Block):
    """Columns without noise, which are never corrected.

    Parameters
    ----------
    columns : int
        Number of columns of ``[A B]`` that it covers.

    Examples
    --------
    >>> import sysid_stls as st
    >>> least_squares = [st.Exact(2), st.Unstructured(1)]
    """


class Affine:
    """Any affine structure S₀ + Σ pᵢ Sᵢ of the whole of ``[A B]``.

    The correction is Σ Δpᵢ Sᵢ, so S₀ need not be given, and an entry that no Sᵢ touches is exact.
    An iteration is linear in the number of rows m if each Sᵢ touches only neighbouring rows, and
    cubic otherwise.

    Parameters
    ----------
    basis : array_like, shape (q, m, n + d), or a list of q dense or sparse matrices
        The matrices Sᵢ. The `weights` of `stls` then have shape (q,).

    Examples
    --------
    One gain error that all of A shares, and noise of its own in each entry of B:

    >>> import numpy as np
    >>> import sysid_stls as st
    >>> A, B = np.array([1.0, 2.0, 3.0]), np.array([2.1, 3.9, 6.1])
    >>> basis = [np.c_[0.01 * A, 0 * B]] + [np.c_[0 * A, row] for row in np.eye(3)]
    >>> st.stls(A, B, st.Affine(basis)).X.round(3)
    array([2.014])
    """

    def __init__(self, basis: Any) -> None:
        if not isinstance(basis, list | tuple):
            basis = as_array("basis", basis, allow_complex=True)
            basis = list(basis) if basis.ndim == 3 else []
        matrices = [
            m if sparse.issparse(m) else as_array("basis", m, allow_complex=True) for m in basis
        ]
        if not matrices or any(m.ndim != 2 or m.shape != matrices[0].shape for m in matrices):
            raise InputError(
                "basis is not a list of matrices of one shape; pass one matrix of the shape of "
                "[A B] for each parameter."
            )
        self._shape = matrices[0].shape
        parts = [sparse.coo_array(matrix) for matrix in matrices]
        entries = np.concatenate([p.row.astype(int) * self._shape[1] + p.col for p in parts])
        owners = np.repeat(np.arange(len(parts)), [part.nnz for part in parts])
        values = as_array("basis", np.concatenate([p.data for p in parts]), allow_complex=True)
        shape = self._shape[0] * self._shape[1], len(parts)
        self._basis = sparse.csc_array((values, (entries, owners)), shape=shape)

    def __repr__(self) -> str:
        return f"Affine({self._basis.shape[1]} matrices of shape {self._shape})"


def basis_of(structure: Affine, shape: tuple[int, ...]) -> Any:
    """Return the sparse matrix whose columns are the Sᵢ, flattened by rows."""
    if structure._shape != shape:
        raise InputError(
            f"structure is {structure!r}, but [A B] has shape {shape}; give each basis matrix "
            "the columns of A and then of B."
        )
    return structure._basis


def as_structure(structure: Any, columns: int) -> list[Block]:
    """Return the caller's `structure` as a list of blocks that covers `columns` columns."""
    blocks = list(structure) if isinstance(structure, list | tuple) else [structure]
    for block in blocks:
        if not isinstance(block, Block):
            raise InputError(
                f"structure holds {block!r}; pass a list of st.Toeplitz(columns), "
                "st.Hankel(columns), st.Unstructured(columns) and st.Exact(columns), or one "
                "st.Affine(basis) alone."
            )
    covered = sum(block.columns for block in blocks)
    if covered != columns:
        raise InputError(
            f"structure covers {covered} columns, but [A B] has {columns}; "
            "list blocks for the columns of A and then of B."
        )
    return blocks
