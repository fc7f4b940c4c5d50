"""RiSVD-GE and the corrected IQML (Lemmerling et al., 2001, sections 2.2 and 2.1).

A stationary point has M v = D v; see `_frozen_forms`. RiSVD-GE takes one step of inverse iteration
on that pencil, v' = M⁻¹ D v, and then renews u and τ, and with them D = τ²D_u.

The corrected IQML restores the term z of (6) that IQML2 drops, and steps to (2 M)⁻¹ z. Since
z = 2 D v, that is the same step, and the two methods have the same iterates from the same v.

We compute it as v - M⁻¹ (M - D) v. That needs no D, and its fixed point is as accurate as the
gradient.
"""

from scipy.linalg import cho_solve

from sysid_stls._checks import Array
from sysid_stls.core.kernel._cost import KernelEvaluation
from sysid_stls.core.methods._frozen_forms import data_root


def risvd_step(evaluation: KernelEvaluation) -> Array:
    """Return the next kernel."""
    root = data_root(evaluation)
    return evaluation.point - cho_solve((root, False), evaluation.gradient, check_finite=False)
