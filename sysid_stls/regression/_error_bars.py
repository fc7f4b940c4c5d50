"""The covariance of X.

The classical one is σ² (JᴴJ)⁻¹. But J is made of the corrected data, which still hold the noise
that lies along the fitted relation, so JᴴJ exceeds the true information by a matrix σ² N, however
many rows there are. The gradient has covariance σ² JᴴJ and the mean Hessian is H = JᴴJ − σ² N,
which gives the corrected covariance σ² H⁻¹ JᴴJ H⁻¹.
"""

from dataclasses import replace

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import IdentifiabilityWarning, warn
from sysid_stls.core.kernel._covariance import (
    SIGNIFICANT,
    is_corrected,
    mark_undetermined,
    propagate,
    scaled_covariance,
)
from sysid_stls.optimize._objective import LocalModel
from sysid_stls.regression._cost import Evaluated


def covariance_of(evaluation: Evaluated, *, kind: str, scale: bool) -> tuple[Array, float]:
    """Return the covariance of ``X.ravel()`` and the noise factor, and warn if X is left open."""
    problem = evaluation.problem
    spare = (problem.rows - problem.unknowns) * problem.width
    size = len(problem.is_undetermined) * problem.width
    unit, share = np.zeros((size, size), problem.data.dtype), 0.0
    if problem.unknowns:
        model = evaluation.gauss_newton
        variance = evaluation.cost / spare if spare > 0 else 0.0
        corrected, share = _discount_noise(model, variance * evaluation.noise_in_gram())
        if is_corrected(kind, share):
            model = corrected
        unit = propagate(model, _sensitivity(evaluation))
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


def _discount_noise(model: LocalModel, noise: Array) -> tuple[LocalModel, float]:
    """Return a model whose (JᴴJ)⁻¹ is the corrected covariance, and the noise's largest share."""
    seen = model.singular_values > 0
    root = model.directions[:, seen] / model.singular_values[seen]
    shares, rotation = np.linalg.eigh(root.conj().T @ noise @ root)
    root = root @ rotation
    lengths = np.linalg.norm(root, axis=0)
    gains, directions = model.singular_values.copy(), model.directions.astype(root.dtype)
    gains[seen], directions[:, seen] = (1 - shares.clip(0, 1)) / lengths, root / lengths
    return replace(model, singular_values=gains, directions=directions), float(
        shares.max(initial=0)
    )


def _sensitivity(evaluation: Evaluated) -> Array:
    """Return the change of ``X.ravel()`` with a step."""
    problem, kernel, tangents = evaluation.problem, evaluation.point, evaluation.tangents
    width = problem.width
    # In working coordinates X = -K₁ K₂⁻¹, so dX = -(dK₁ + X dK₂) K₂⁻¹.
    inverse = np.linalg.inv(kernel[-width:])
    left = tangents[:-width] - kernel[:-width] @ inverse @ tangents[-width:]
    right = inverse * problem.units[-width:]
    return -np.kron(problem.transform[:-width, :-width] @ left, right.T)
