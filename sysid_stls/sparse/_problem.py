"""Turning the arguments of `sparse_tls` into a kind of noise and a penalty."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array, as_array, as_choice, as_columns, as_flag, as_integer
from sysid_stls._errors import InputError
from sysid_stls.core._problem import read_problem
from sysid_stls.core.kernel._structure import Affine, Exact, Unstructured, as_structure, basis_of
from sysid_stls.sparse._noise import ColumnNoise, StructuredNoise
from sysid_stls.sparse._penalty import Penalty

_NOISE_IN_Y = (
    "Every entry of y needs noise of its own, or x = 0 has no finite cost. Check structure and "
    "weights; with st.Affine, add a matrix for each entry of y."
)


@dataclass(frozen=True)
class SparseProblem:
    """The caller's data, and how the solvers' x maps to the caller's."""

    A: Array
    y: Array
    noise: ColumnNoise | StructuredNoise
    penalty: Penalty
    snapshots: Array | None  # orthonormal rows that span Y's, if Y was compressed
    has_offset: bool

    @property
    def equations(self) -> int:
        """The rows, less the one that an offset takes."""
        return len(self.A) - self.has_offset

    def offset_at(self, x: Array) -> Array:
        """Return the best offset for the solvers' x, in the shape of a row of y."""
        if not self.has_offset:
            return np.zeros_like(self.y[0])[()]
        if isinstance(self.noise, StructuredNoise):
            return self.noise.correct(x).offset.reshape(self.y.shape[1:])[()]
        return (self.y - self.A @ self.outward(x)).mean(axis=0)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the caller's x."""
        return (self.A.shape[1], *self.y.shape[1:])

    def outward(self, x: Array) -> Array:
        return (x if self.snapshots is None else x @ self.snapshots).reshape(self.shape)

    def inward(self, x0: Any) -> Array:
        zero = self.noise.zero()
        x = as_array("x0", x0, allow_complex=np.iscomplexobj(zero))
        if x.shape != self.shape:
            raise InputError(f"x0 has shape {x.shape}; pass x's shape, {self.shape}.")
        x = x if self.snapshots is None else x @ self.snapshots.conj().T
        return zero + x.reshape(zero.shape)


def read_sparse_problem(
    A: Any,
    y: Any,
    *,
    is_lasso: bool,
    structure: Any,
    block_rows: Any,
    weights: Any,
    groups: Any,
    penalty_weights: Any,
    nonnegative: Any,
    offset: Any,
) -> SparseProblem:
    """Check the arguments that `sparse_tls` and `sparse_tls_path` share."""
    A, Y = as_columns("A", A, allow_complex=True), as_columns("y", y, allow_complex=True)
    if len(A) != len(Y):
        raise InputError(
            f"A has {len(A)} rows and y has {len(Y)}; give them one row per equation, and "
            "transpose one if need be."
        )
    kind, n = np.result_type(A, Y), A.shape[1]
    A, Y = np.asfortranarray(A, kind), Y.astype(kind)
    block_rows = as_integer("block_rows", block_rows, minimum=1)
    if (offset := as_flag("offset", offset)) and len(A) < 2:
        raise InputError("A has 1 row, which an offset alone would fit; leave offset out.")
    noise, snapshots = _read_noise(A, Y, structure, block_rows, weights, is_lasso, offset), None
    if isinstance(noise, ColumnNoise) and Y.shape[1] > len(Y) and np.ptp(noise.y_variances) == 0:
        # The cost does not change if Y and X turn together, so only Y's row space matters.
        left, values, snapshots = np.linalg.svd(noise.Y, full_matrices=False)
        noise = replace(noise, Y=left * values, y_variances=noise.y_variances[: len(Y)])
    labels = _as_labels(groups, n)
    nonnegative = as_flag("nonnegative", nonnegative)
    if nonnegative and (kind.kind == "c" or Y.shape[1] > 1 or labels.max() + 1 < n):
        raise InputError(
            "nonnegative=True needs real data, one column in y and no groups; leave one out."
        )
    per_row = np.repeat(labels, len(noise.zero()) // n)
    penalty = Penalty(per_row, np.ones(labels.max() + 1), nonnegative=nonnegative)
    penalty = replace(penalty, weights=_penalty_weights(penalty_weights, noise, penalty))
    return SparseProblem(A, Y if np.ndim(y) == 2 else Y[:, 0], noise, penalty, snapshots, offset)


def _read_noise(
    A: Array, Y: Array, structure: Any, block_rows: int, weights: Any, is_lasso: bool, offset: bool
) -> ColumnNoise | StructuredNoise:
    n, columns, covariance = A.shape[1], A.shape[1] + Y.shape[1], None
    if isinstance(structure, list | tuple) and len(structure) == 1:
        structure = structure[0]
    if is_lasso and structure is not None:
        raise InputError("method='lasso' takes A as exact; leave structure out.")
    structure = [Unstructured(columns)] if structure is None else structure
    is_affine = isinstance(structure, Affine)
    if weights is not None:
        is_matrix = is_affine and np.ndim(weights) == 2
        weights = as_array("weights", weights, allow_inf=not is_matrix, allow_complex=is_matrix)
        if is_matrix:
            weights, covariance = None, _inverse_of_weight_matrix(weights)
        elif (weights <= 0).any():
            raise InputError(
                "weights has an entry that is not above 0; pass inverse variances, with infinity "
                "for exact entries, and drop the rows that have missing ones."
            )
    if not is_affine:
        blocks = as_structure(structure, columns)
        is_plain = all(isinstance(block, Exact | Unstructured) for block in blocks)
        if is_plain and (weights is None or weights.shape == (columns,)):
            variances = np.concatenate([[not isinstance(b, Exact)] * b.columns for b in blocks])
            variances = variances / (1.0 if weights is None else weights)
            if not variances[n:].all():
                raise InputError(_NOISE_IN_Y)
            if offset:  # all rows have one covariance, so the best offset passes through the means
                A, Y = np.asfortranarray(_centred(A)), _centred(Y)
            return ColumnNoise(A, Y, variances[:n] * (not is_lasso), variances[n:])
    if is_lasso:
        structure = [Exact(n), Unstructured(Y.shape[1])]
    try:
        records = read_problem(A, Y, structure, block_rows, weights, covariance).records
        if offset:  # read twice, so that errors speak of the caller's own columns
            structure, weights = _with_exact_column(structure, weights, (len(A), columns))
            wider = np.column_stack([np.ones(len(A)), A])
            records = read_problem(wider, Y, structure, block_rows, weights, covariance).records
    except InputError as error:
        raise InputError(str(error).replace("noise_covariance", "weights")) from None
    noise = StructuredNoise(records, Y.shape[1], offset)
    try:
        if any(rows.any() for rows in noise.cost.exact_rows) or not noise.at_zero.is_accurate:
            raise InputError(_NOISE_IN_Y)
    except LinAlgError:
        raise InputError(_NOISE_IN_Y) from None
    return noise


def _centred(columns: Array) -> Array:
    shifted = columns - columns[0]  # so that a constant column becomes exactly 0
    return np.asarray(shifted - shifted.mean(axis=0))


def _with_exact_column(structure: Any, weights: Any, shape: tuple[int, int]) -> tuple[Any, Any]:
    """Return the structure and weights of ``[A y]`` with an exact column put in front."""
    if isinstance(structure, Affine):
        basis, front = basis_of(structure, shape), sparse.coo_array((shape[0], 1))
        atoms = (basis[:, [index]].reshape(shape) for index in range(basis.shape[1]))
        return Affine([sparse.hstack([front, atom]) for atom in atoms]), weights
    weights = None if weights is None else np.insert(weights, 0, np.inf, axis=-1)
    return [Exact(1), *as_structure(structure, shape[1])], weights


def _inverse_of_weight_matrix(matrix: Array) -> Array:
    try:
        if not scipy.linalg.ishermitian(matrix, atol=1e-10 * np.abs(matrix).max(initial=0)):
            raise LinAlgError
        inverse = scipy.linalg.cho_solve(scipy.linalg.cho_factor(matrix), np.eye(len(matrix)))
    except (LinAlgError, ValueError):
        raise InputError(
            "weights is not a symmetric positive definite matrix; with st.Affine, pass the "
            "inverse covariance of the parameters, or its diagonal."
        ) from None
    return (inverse + inverse.conj().T) / 2


def _as_labels(groups: Any, columns: int) -> Array:
    if groups is None:
        return np.arange(columns)
    try:
        labels = np.array(np.asarray(groups).tolist())  # pandas holds strings as objects
    except ValueError:
        labels = np.zeros(0)
    is_whole = labels.dtype.kind == "f" and (labels == labels.round()).all()
    if labels.shape != (columns,) or not (is_whole or labels.dtype.kind in "iubUS"):
        raise InputError(
            f"groups must have one integer or string for each of the {columns} columns of A, "
            "as in [0, 0, 1, 1, 2]; columns with the same label form a group."
        )
    return np.unique(labels, return_inverse=True)[1]


def _penalty_weights(given: Any, noise: ColumnNoise | StructuredNoise, plain: Penalty) -> Array:
    if given is None:
        return plain.weights
    if isinstance(given, str):
        as_choice("penalty_weights", given, ("norms", "adaptive"))
        model = noise.correct(noise.zero()).quadratic(frozen=True)
        norms = plain.norms(model.norms[:, None])
        if given == "norms":
            return norms
        # Remark 1: the least-squares solution, of least norm on columns of unit length.
        units = model.norms[:, None]
        inverse = np.linalg.pinv(model.design / units.T, rcond=1e-7)
        effects = plain.norms(inverse @ (inverse.conj().T @ (model.pull / model.scales / units)))
        return norms / np.maximum(effects / (effects.max() or 1), 1e-8)
    weights = as_array("penalty_weights", given)
    if weights.shape != plain.weights.shape or (weights < 0).any():
        raise InputError(
            f"penalty_weights must hold {len(plain.weights)} numbers of at least 0: one for each "
            "column of A or, with groups, for each label in sorted order."
        )
    return weights
