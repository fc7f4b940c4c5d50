"""IQML1 (Lemmerling, Vanhamme, Van Huffel and De Moor, 2001, section 2.1).

Freeze Γ, and minimise vᴴ M v over v = [x; -1], which is a least-squares problem; see
`_frozen_forms`. At a fixed point the first n rows of M v vanish, whereas at a minimum those of
(M - D) v do. The method is therefore suboptimal unless A is exact or the noise is zero.
"""

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core.kernel._cost import KernelEvaluation
from sysid_stls.core.kernel._starts import kernel_of
from sysid_stls.core.methods._frozen_forms import data_root


def iqml1_step(evaluation: KernelEvaluation) -> Array:
    """Return the next kernel."""
    norms = evaluation.objective.column_norms
    root = data_root(evaluation) / norms.T
    return kernel_of(np.linalg.lstsq(root[:, :-1], root[:, -1:])[0]) / norms
