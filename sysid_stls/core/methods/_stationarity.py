"""The one test of convergence that every optimal method must pass."""

from sysid_stls.core.kernel._cost import KernelEvaluation
from sysid_stls.linalg._qr import EPS

# A method that compares costs cannot place the minimum much better than the root of EPS.
_COSINE = 1e-6


def is_stationary(evaluation: KernelEvaluation, tol: float) -> bool:
    """Whether a Gauss-Newton step promises next to nothing, or no more than rounding error."""
    model = evaluation.linearise(exact=True)
    rounding = evaluation.error + (EPS * model.singular_values.max(initial=0)) ** 2
    return bool(model.best_decrease <= max(tol, _COSINE) ** 2 * evaluation.cost + 100 * rounding)
