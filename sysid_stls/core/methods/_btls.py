"""BTLS-GE (Lemmerling, Vanhamme, Van Huffel and De Moor, 2001, section 2.2).

Solve M v = λ D v in full for its smallest λ before renewing M and D; see `_frozen_forms`. At a
fixed point vᴴ M v = vᴴ D v, so λ = 1 and the gradient (M - D) v vanishes.

Exact columns make D singular. With M = Rᴴ R and w = R v, we therefore take the largest eigenvalue,
1 / λ, of R⁻ᴴ D R⁻¹.
"""

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core.kernel._cost import KernelEvaluation
from sysid_stls.core.methods._frozen_forms import data_root, noise_form


def btls_step(evaluation: KernelEvaluation) -> Array:
    """Return the next kernel."""
    inverse = np.linalg.inv(data_root(evaluation))
    return inverse @ np.linalg.eigh(inverse.conj().T @ noise_form(evaluation) @ inverse)[1][:, -1]
