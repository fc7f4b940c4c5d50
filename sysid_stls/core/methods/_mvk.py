"""MVK1 and MVK2 (Markovsky, Van Huffel and Kukush, 2004, Algorithms 2 and 3).

With v = vec [X; -I], the gradient with respect to X vanishes where the rows of (M - D) v that
belong to X do; see `_frozen_forms`. Freezing M and D makes that a linear equation for the next X:

    (M - D)₁₁ vec X' = (M - D)₁₂ vec I.

Subtracting the same rows at the current X gives (M - D)₁₁ vec(X' - X) = -gradient. We solve this
form, whose fixed point is as accurate as the gradient however ill-conditioned the matrix is.
MVK1 is the case of one right-hand side. Convergence is linear, and faster the longer the record.
"""

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core.kernel._cost import KernelEvaluation
from sysid_stls.core.kernel._starts import kernel_of
from sysid_stls.core.methods._frozen_forms import data_root, noise_form


def mvk_step(evaluation: KernelEvaluation) -> Array:
    """Return the next kernel."""
    width = evaluation.point.shape[1]
    # The kernel is [X; -I] @ basis. A step of its top rows alone is a step of X in that basis.
    top, basis = evaluation.point[:-width], -evaluation.point[-width:]
    root = data_root(evaluation)[:, : top.size]
    matrix = root.conj().T @ root - noise_form(evaluation)[: top.size, : top.size]
    change = np.linalg.solve(matrix, evaluation.gradient[:-width].ravel()).reshape(top.shape)
    return kernel_of(np.linalg.solve(basis.T, (top - change).T).T)
