"""The methods of Lemmerling et al. (2001), which iterate on the poles' polynomial."""

from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls._errors import InputError, spell
from sysid_stls.core.kernel._cost import KernelCost
from sysid_stls.core.kernel._parse import with_placeholders
from sysid_stls.core.kernel._structured_matrix import LaggedSignal, StructuredMatrix
from sysid_stls.core.methods._solve import minimise
from sysid_stls.core.poles._cost import PoleCost
from sysid_stls.core.poles._groups import off_zero
from sysid_stls.optimize._levenberg_marquardt import Solution

_AGREEMENT = 1e-4
INACCURATE = "inaccurate: polynomial coefficients cannot hold these poles in double precision"


def solve_by_polynomial(
    objective: PoleCost, start: Array, method: str, *, tol: float | None, max_iter: int
) -> Solution:
    """Run a method on the Toeplitz matrix of the paper's section 3, and return its poles."""
    order = len(start)
    cost = KernelCost([_record(objective, c, order) for c in range(objective.channels)])
    coefficients = np.poly(start)
    kernel = coefficients.real if objective.is_real else coefficients.astype(complex)
    if objective.offset:
        offsets = objective.evaluate(start, modal=True)
        kernel = np.append(-kernel.sum() * offsets.weights[offsets.basis.simple.size - 1], kernel)
    try:
        solution, evaluation = minimise(cost, kernel[:, None], method, tol=tol, max_iter=max_iter)
    except LinAlgError:
        raise InputError(
            f"method {method!r} cannot start: polynomial coefficients cannot hold these poles, or "
            f"too many samples are missing. Use {spell('method', 'lm')}."
        ) from None
    # A leading coefficient of 0 is a pole at infinity, which `roots` would leave out.
    coefficients = solution.point[-order - 1 :, 0].copy()
    coefficients[0] = coefficients[0] or 1e-15 * np.abs(coefficients).max()
    found = objective.evaluate(off_zero(np.roots(coefficients)))
    slack = _AGREEMENT * found.cost + 1e-16 * objective.energies.sum()
    is_exact_fit = found.cost <= slack
    disagrees = not objective.offset and abs(found.cost - solution.cost) > slack
    if (disagrees or not evaluation.is_accurate) and not is_exact_fit:
        solution = replace(solution, converged=False, message=INACCURATE)
    return replace(solution, point=found.point, cost=found.cost)


def _record(objective: PoleCost, channel: int, order: int) -> StructuredMatrix:
    """Return one channel's matrix. Each channel's offset has an exact column of its own.

    Those come first, since IQML1 pins the last entry of the kernel.
    """
    values, missing = objective.values[:, [channel]], objective.missing[:, [channel]]
    variances = np.where(missing, np.inf, 1.0) if missing.any() else np.ones((1, 1))
    filled = with_placeholders(values, missing, in_time=True)
    signals = [LaggedSignal(filled, variances, order + 1, newest_first=True)]
    if objective.offset:
        ones = np.zeros((objective.samples - order, objective.channels), values.dtype)
        ones[:, channel] = 1
        signals.insert(0, LaggedSignal(ones, np.zeros((1, objective.channels))))
    return StructuredMatrix(tuple(signals))
