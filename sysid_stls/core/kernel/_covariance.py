"""The covariance of whatever is derived from a fitted point."""

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls._errors import IdentifiabilityWarning, spell, warn
from sysid_stls.core.kernel._cost import KernelEvaluation
from sysid_stls.optimize._objective import LocalModel

ERROR_BARS = ("auto", "classical", "corrected")
# Error bars that are this much too short still cover 94 % of the time.
_NEGLIGIBLE_SHARE = 0.03
_UNSEEN_SHARE = 1e-6
_ROUNDING_ASYMMETRY = 0.1
# Pure noise passes for a direction of the data at this level in about 1 case of 20.
SIGNIFICANT = 5


def propagate(model: LocalModel, sensitivity: Array) -> Array:
    """Return S (JᴴJ)⁻¹ Sᴴ, the covariance at unit noise of quantities that change by S @ step.

    A quantity that moves in a direction which the data do not see gets an infinite variance.
    """
    seen = model.singular_values > 0
    rotated = sensitivity @ model.directions
    root = rotated[:, seen] / model.singular_values[seen]
    covariance = root @ root.conj().T
    unseen = np.linalg.norm(rotated[:, ~seen], axis=1)
    undetermined = np.flatnonzero(unseen > _UNSEEN_SHARE * np.linalg.norm(rotated, axis=1))
    covariance[undetermined] = covariance[:, undetermined] = np.nan
    covariance[undetermined, undetermined] = np.inf
    return covariance


def scaled_covariance(
    unit: Array,
    cost: float,
    degrees_of_freedom: float,
    *,
    scale: bool,
    what: str = "entry of X",
    mend: str = "Drop dependent columns of A, or add rows.",
) -> tuple[Array, float]:
    """Return the covariance to report and the noise factor, and warn of infinite variances.

    `unit` is the covariance if the stated noise is right, as `propagate` gives it.
    """
    variance = cost / degrees_of_freedom if degrees_of_freedom > 0 else np.nan
    covariance = unit.copy()
    if scale and degrees_of_freedom <= 0:
        covariance[:] = np.nan
        np.fill_diagonal(covariance, np.inf)
        warn(
            "No equation is left over to estimate the noise from, so the standard errors are "
            f"infinite. Add data, or state the noise and pass {spell('scale_covariance', False)}.",
            IdentifiabilityWarning,
        )
    elif np.isinf(unit.diagonal()).any():
        warn(
            f"The data do not determine every {what}, so some standard errors are infinite. {mend}",
            IdentifiabilityWarning,
        )
    if scale:
        covariance[np.isfinite(covariance)] *= variance
    return covariance, float(np.sqrt(variance))


def is_corrected(kind: str, noise_share: float) -> bool:
    """Whether error bars of this kind allow for the noise's largest share in JᴴJ."""
    return kind == "corrected" or (kind == "auto" and noise_share > _NEGLIGIBLE_SHARE)


def solution_sensitivity(evaluation: KernelEvaluation, solution: Array) -> Array:
    """Return the derivative of ``X.ravel()`` with respect to a step."""
    width = solution.shape[1]
    tangents = evaluation.tangents
    # X = -R₁ R₂⁻¹ for the kernel [R₁; R₂], so dX = -(dR₁ + X dR₂) R₂⁻¹.
    left = tangents[:-width] + solution @ tangents[-width:]
    return -np.kron(left, np.linalg.inv(evaluation.point[-width:]).T)


def solution_covariance(
    evaluation: KernelEvaluation, solution: Array, *, kind: str = "auto", is_estimate: bool = True
) -> Array:
    """Return the covariance of ``X.ravel()`` at unit noise.

    The gradient's covariance is JᴴJ, so the estimate's is H⁻¹ JᴴJ H⁻¹ for the true Hessian H.
    Where A is noisy, the corrected data keep some noise, which JᴴJ counts as information and H
    does not. In coordinates with JᴴJ = I, H's eigenvalues are the share that is signal.
    Far from a minimum, or unless the point `is_estimate`, H says nothing and JᴴJ stands in.
    """
    model = evaluation.gauss_newton()
    sensitivity = solution_sensitivity(evaluation, solution)
    covariance = propagate(model, sensitivity)
    equations = evaluation.objective.equations(solution.shape[1])
    variance = evaluation.cost / max(equations - len(model.singular_values), 1)
    is_linear = not any(
        r.column_variances()[: len(solution)].any() for r in evaluation.objective.records
    )
    is_near_minimum = is_estimate and model.best_decrease <= len(model.singular_values) * variance
    seen = model.singular_values > 0
    if (
        is_linear
        or not is_near_minimum
        or not seen.any()
        or evaluation.cost < 1e4 * evaluation.error
    ):
        return covariance
    axes = model.directions[:, seen] / model.singular_values[seen]
    if np.iscomplexobj(evaluation.point):
        axes = np.hstack([axes, 1j * axes])
    # A small part of a standard error, and never a large turn of the kernel.
    lengths = np.minimum(1e-2 * np.sqrt(variance), 1e-4 / np.linalg.norm(axes, axis=0))
    try:
        hessian = evaluation.hessian(axes, lengths)
    except LinAlgError:
        return covariance
    if np.abs(hessian - hessian.T).max() > _ROUNDING_ASYMMETRY:
        return covariance
    shares, rotation = np.linalg.eigh((hessian + hessian.T) / 2)
    root = sensitivity @ axes @ rotation / np.maximum(shares, 1e-8)
    # Noise alone leaves shares of about 1 / √equations.
    weak = shares < min(SIGNIFICANT / np.sqrt(equations), 0.2)
    squares = np.abs(root) ** 2
    undetermined = squares[:, weak].sum(axis=1) > squares[:, ~weak].sum(axis=1)
    undetermined |= np.isinf(covariance.diagonal())
    if is_corrected(kind, np.abs(1 - shares).max()):
        covariance = root @ root.conj().T * (seen.sum() / axes.shape[1])
    return mark_undetermined(covariance, undetermined)


def mapped_covariance(matrix: Array, covariance: Array) -> Array:
    """Return the covariance of ``matrix @ x``; what rests on an undetermined entry is so too."""
    mapped = matrix @ np.where(np.isfinite(covariance), covariance, 0) @ matrix.T
    return mark_undetermined(mapped, np.abs(matrix) @ np.isinf(covariance.diagonal()) > 0)


def mark_undetermined(covariance: Array, undetermined: Array) -> Array:
    """Return a copy in which these quantities have infinite variances, and NaN covariances."""
    marked = np.where(undetermined[:, None] | undetermined, np.nan, covariance)
    marked[undetermined, undetermined] = np.inf
    return marked
