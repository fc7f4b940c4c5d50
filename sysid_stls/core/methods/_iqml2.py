"""IQML2 (Lemmerling, Vanhamme, Van Huffel and De Moor, 2001, section 2.1).

Freeze Γ, and minimise vᴴ M v over unit vectors v, which gives the last right singular vector of
M's root; see `_frozen_forms`. A fixed point has M v = λ v, whereas a minimum has M v = D v. The
method is therefore suboptimal (Lemma 2.1) unless D is a multiple of I, as in plain TLS. Unlike
the other methods, it depends on the units of the columns.
"""

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core.kernel._cost import KernelEvaluation
from sysid_stls.core.methods._frozen_forms import data_root


def iqml2_step(evaluation: KernelEvaluation) -> Array:
    """Return the next kernel."""
    return np.linalg.svd(data_root(evaluation))[2][-1].conj()
