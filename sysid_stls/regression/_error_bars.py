"""The covariance of X.

The classical one is σ² (JᴴJ)⁻¹. But J is made of the corrected data, which still hold the noise
that lies along the fitted relation, so JᴴJ exceeds the true information by a matrix σ² N, however
many rows there are. The gradient has covariance σ² JᴴJ and the mean Hessian is H = JᴴJ − σ² N,
which gives the corrected covariance σ² H⁻¹ JᴴJ H⁻¹.
"""

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import IdentifiabilityWarning, warn
from sysid_stls.regression._cost import Evaluated
from sysid_stls.stats._covariance import (
    SIGNIFICANT,
    Covariance,
    is_corrected,
    mark_undetermined,
    scaled_covariance,
)


def covariance_of(evaluation: Evaluated, *, kind: str, scale: bool) -> tuple[Array, float]:
    """Return the covariance of ``X.ravel()`` and the noise factor, and warn if X is left open."""
    problem = evaluation.problem
    spare = (problem.rows - problem.unknowns) * problem.width
    size = len(problem.is_undetermined) * problem.width
    unit, share = np.zeros((size, size), problem.data.dtype), 0.0
    if problem.unknowns:
        classical, slopes = Covariance.classical(evaluation.gauss_newton), _sensitivity(evaluation)
        variance, axes = evaluation.cost / spare if spare > 0 else 0.0, classical.root
        noise = variance * axes.conj().T @ evaluation.noise_in_gram() @ axes
        share = float(np.linalg.eigvalsh(noise).max(initial=0))
        corrected = classical.sandwich(problem.rows, np.eye(len(noise)) - noise)
        unit = (corrected if is_corrected(kind, share) else classical).of(slopes)
    unit = mark_undetermined(unit, np.repeat(problem.is_undetermined, problem.width))
    is_weak = (1 - share) * np.sqrt(problem.rows) < SIGNIFICANT * np.sqrt(share)
    if is_weak and np.isfinite(unit).all():
        warn(
            "The data hardly determine X: in one direction they spread little more than their "
            "noise, so X may be further off than its standard errors say. Add rows that cover "
            "a wider range, or drop a column of A that nearly follows from the others.",
            IdentifiabilityWarning,
        )
    return scaled_covariance(unit, evaluation.cost, spare, scale=scale)


def _sensitivity(evaluation: Evaluated) -> Array:
    """Return the change of ``X.ravel()`` with a step."""
    problem, kernel, tangents = evaluation.problem, evaluation.point, evaluation.tangents
    width = problem.width
    # In working coordinates X = -K₁ K₂⁻¹, so dX = -(dK₁ + X dK₂) K₂⁻¹.
    inverse = np.linalg.inv(kernel[-width:])
    left = tangents[:-width] - kernel[:-width] @ inverse @ tangents[-width:]
    right = inverse * problem.units[-width:]
    return -np.kron(problem.transform[:-width, :-width] @ left, right.T)
