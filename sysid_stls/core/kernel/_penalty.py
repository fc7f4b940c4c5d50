"""A quadratic penalty trace(Xᴴ Q X), which is the cost of one more record.

With Q = Lᴴ L it is ‖L X - 0‖², the least-squares misfit of rows [L 0] in which only the zeros are
noisy. So every method and factorisation takes it as it is.
"""

from typing import Any

import numpy as np

from sysid_stls._checks import Array, as_array
from sysid_stls._errors import InputError
from sysid_stls.core.kernel._structured_matrix import LaggedSignal, StructuredMatrix

_ROUNDING = 1e-13


def penalty_root(regularization: Any, unknowns: int, *, is_complex: bool) -> Array:
    """Return an L of full row rank from a scalar, the diagonal of Q, or Q."""
    given = as_array("regularization", regularization, allow_complex=is_complex)
    if given.shape not in ((), (unknowns,), (unknowns, unknowns)):
        raise InputError(
            f"regularization has shape {given.shape}; pass a number, {unknowns} numbers, or a "
            f"{unknowns} × {unknowns} matrix Q. For a penalty ‖L X‖², pass L.T @ L."
        )
    form = given if given.ndim == 2 else given * np.eye(unknowns)
    # Scaled to a unit diagonal, so that penalties of very different sizes all survive.
    scales = np.sqrt(np.abs(form.diagonal()))
    scales = np.where(scales > 0, scales, 1)
    form = form / np.outer(scales, scales)
    values, vectors = np.linalg.eigh(form)
    if np.abs(form - form.conj().T).max() > 1e-10 or values[0] < -1e-10:
        raise InputError(
            "regularization is not symmetric and positive semidefinite; pass a number of at "
            "least 0, or the Q of a penalty xᵀQx. For a penalty ‖L X‖², pass L.T @ L."
        )
    kept = values > _ROUNDING * values[-1]
    return (vectors[:, kept] * np.sqrt(values[kept])).conj().T * scales


def penalty_record(root: Array, width: int, kind: Any) -> StructuredMatrix:
    """Return the rows [L 0]."""
    exact = LaggedSignal(root.astype(kind), np.zeros((1, root.shape[1])))
    zeros = LaggedSignal(np.zeros((len(root), width), kind), np.ones((1, width)))
    return StructuredMatrix((exact, zeros))
