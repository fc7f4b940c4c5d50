"""The covariance of X in the kernel form: its Hessian, for the sandwich of `stats`."""

from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls.core.kernel._cost import KernelEvaluation
from sysid_stls.stats._covariance import Covariance, is_corrected, mark_undetermined

# Differences that leave the Hessian this far from symmetric, where JᴴJ = I, are mostly rounding.
_ROUNDING_ASYMMETRY = 0.1


def solution_sensitivity(evaluation: KernelEvaluation, solution: Array) -> Array:
    """Return the derivative of ``X.ravel()`` with respect to a step."""
    width = solution.shape[1]
    tangents = evaluation.tangents
    # X = -R₁ R₂⁻¹ for the kernel [R₁; R₂], so dX = -(dR₁ + X dR₂) R₂⁻¹.
    left = tangents[:-width] + solution @ tangents[-width:]
    return -np.kron(left, np.linalg.inv(evaluation.point[-width:]).T)


def shows_noise(evaluation: KernelEvaluation) -> bool:
    """Whether the cost has the four digits that differences of it need."""
    return evaluation.cost > 1e4 * evaluation.error


def difference_lengths(axes: Array, variance: float) -> Array:
    """Return steps of a small part of a standard error, which never turn the kernel far."""
    return np.minimum(1e-2 * np.sqrt(variance), 1e-4 / np.linalg.norm(axes, axis=0))


def solution_covariance(
    evaluation: KernelEvaluation,
    solution: Array,
    *,
    kind: str = "auto",
    is_estimate: bool = True,
    spread: Array | None = None,
) -> Array:
    """Return the covariance of ``X.ravel()`` at unit noise, which is white without a `spread`.

    Far from a minimum, or unless the point `is_estimate`, H says nothing and JᴴJ stands in.
    """
    model, records = evaluation.gauss_newton(), evaluation.objective.records
    equations = evaluation.objective.equations(solution.shape[1])
    sensitivity, classical = solution_sensitivity(evaluation, solution), Covariance.classical(model)
    covariance = classical.sandwich(equations, spread=spread).of(sensitivity)
    axes, unknowns = classical.root, len(model.singular_values)
    variance = evaluation.cost / max(equations - unknowns, 1)
    is_linear = not any(record.column_variances()[: len(solution)].any() for record in records)
    is_near_minimum = is_estimate and model.best_decrease <= unknowns * variance
    if is_linear or not (is_near_minimum and axes.size and shows_noise(evaluation)):
        return covariance
    if np.iscomplexobj(evaluation.point):  # real and imaginary steps share the variance
        axes = np.hstack([axes, 1j * axes])
        classical = replace(classical, root=axes / np.sqrt(2))
    try:
        hessian = evaluation.hessian(axes, difference_lengths(axes, variance))
    except LinAlgError:
        return covariance
    if np.abs(hessian - hessian.T).max() > _ROUNDING_ASYMMETRY:
        return covariance
    corrected = classical.sandwich(equations, hessian, spread)
    if is_corrected(kind, np.abs(1 - np.linalg.eigvalsh(hessian)).max()):
        return corrected.of(sensitivity)
    return mark_undetermined(covariance, corrected.is_undetermined(sensitivity))
