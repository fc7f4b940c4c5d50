"""The covariance of a least-squares estimate, and of what is derived from it.

Half the cost's gradient is JᴴF, whose covariance is JᴴΣJ if the residual F has covariance Σ. The
estimate is off by H⁻¹ times that gradient, for half the cost's Hessian H. So its covariance is the
sandwich H⁻¹ JᴴΣJ H⁻¹ (Ljung, System Identification, 2nd edition, 1999, chapter 9).

We work along axes that make JᴴJ = I, where both factors are I for exact regressors and white noise.

- Noisy regressors keep some noise when they are corrected. JᴴJ counts it as information and H does
  not, so the eigenvalues of H are the shares of the information that are signal.
- Coloured noise has more power in some bands than in others. The eigenvalues of JᴴΣJ are its power
  in the bands that J occupies, over its mean power.
"""

from dataclasses import dataclass, replace

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import IdentifiabilityWarning, spell, warn
from sysid_stls.optimize._objective import LocalModel

ERROR_BARS = ("auto", "classical", "corrected")
# Pure noise passes for a direction of the data at this many sampling errors in about 1 case of 20.
SIGNIFICANT = 5
# Error bars that are this much too short still cover 94 % of the time.
_NEGLIGIBLE_SHARE = 0.03
# Rounding tilts the null space of J by far less than this.
_NULL_SHARE = 1e-6


def signal_floor(equations: float) -> float:
    """Return the least share of signal that data can show: the sampling error 1 / √equations.

    It is capped, so that in a short record a direction that is a fifth signal is still significant.
    """
    return min(max(equations, 1) ** -0.5, 0.2 / SIGNIFICANT)


@dataclass(frozen=True)
class Covariance:
    """The covariance R Rᴴ of a step. A sensitivity is quantities × coordinates."""

    root: Array  # R, coordinates × independent errors of one standard deviation
    null_space: Array  # orthonormal directions that do not change the residual
    weak: Array  # the part of R along which the signal is not significant

    @classmethod
    def classical(cls, model: LocalModel) -> "Covariance":
        """Return (JᴴJ)⁻¹. The columns of its root are the axes that make JᴴJ = I."""
        seen = model.singular_values > 0
        axes = model.directions[:, seen] / model.singular_values[seen]
        return cls(axes, model.directions[:, ~seen], axes[:, :0])

    def sandwich(
        self, equations: float, hessian: Array | None = None, spread: Array | None = None
    ) -> "Covariance":
        """Return H⁻¹ JᴴΣJ H⁻¹, from H and JᴴΣJ along this root's axes. None stands for I."""
        meat = np.eye(self.root.shape[1])
        if spread is not None:
            powers, bands = np.linalg.eigh(spread)
            # Each parameter takes the power of its band from the residual, where the degrees of
            # freedom allow only for the mean power. The excess is missing from the residual's
            # variance, and as much again from its correlation time.
            meat = bands * np.sqrt(powers.clip(0)) * (1 + max((powers - 1).sum(), 0) / equations)
        if hessian is None:
            return replace(self, root=self.root @ meat)
        shares, turn = np.linalg.eigh((hessian + hessian.conj().T) / 2)
        floor = signal_floor(equations)
        bread, meat = self.root @ turn / np.maximum(shares, floor), turn.conj().T @ meat
        is_weak = shares < SIGNIFICANT * floor
        return Covariance(bread @ meat, self.null_space, bread[:, is_weak] @ meat[is_weak])

    def is_undetermined(self, sensitivity: Array) -> Array:
        """Mark what moves in the null space, or owes most of its variance to weak directions."""
        marks = _norms(sensitivity @ self.null_space) > _NULL_SHARE * _norms(sensitivity)
        if self.weak.any():
            marks |= np.sqrt(2) * _norms(sensitivity @ self.weak) > _norms(sensitivity @ self.root)
        return marks

    def of(self, sensitivity: Array) -> Array:
        """Return the covariance of the quantities that change by ``sensitivity @ step``."""
        root = sensitivity @ self.root
        return mark_undetermined(root @ root.conj().T, self.is_undetermined(sensitivity))

    def stderr(self, sensitivity: Array) -> Array:
        """Return their standard errors, which are infinite where the data leave one open."""
        return np.where(self.is_undetermined(sensitivity), np.inf, _norms(sensitivity @ self.root))


def _norms(rows: Array) -> Array:
    return np.linalg.norm(rows, axis=-1)


def is_corrected(kind: str, noise_share: float) -> bool:
    """Whether error bars of this kind allow for the noise's largest share in JᴴJ."""
    return kind == "corrected" or (kind == "auto" and noise_share > _NEGLIGIBLE_SHARE)


def scaled_covariance(
    unit: Array,
    cost: float,
    degrees_of_freedom: float,
    *,
    scale: bool,
    what: str = "entry of X",
    remedy: str = "Drop dependent columns of A, or add rows.",
) -> tuple[Array, float]:
    """Return the covariance to report and the noise factor, and warn of infinite variances.

    `unit` is the covariance if the stated noise is right.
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
            f"The data do not determine every {what}, so some standard errors are infinite. "
            + remedy,
            IdentifiabilityWarning,
        )
    if scale:
        np.multiply(covariance, variance, out=covariance, where=np.isfinite(covariance))
    return covariance, float(np.sqrt(variance))


def mapped_covariance(matrix: Array, covariance: Array) -> Array:
    """Return the covariance of ``matrix @ x``; what rests on an undetermined entry is so too."""
    mapped = matrix @ np.where(np.isfinite(covariance), covariance, 0) @ matrix.conj().T
    return mark_undetermined(mapped, np.abs(matrix) @ np.isinf(covariance.diagonal()) > 0)


def mark_undetermined(covariance: Array, undetermined: Array) -> Array:
    """Return a copy in which these quantities have infinite variances, and NaN covariances."""
    marked = np.where(undetermined[:, None] | undetermined, np.nan, covariance)
    marked[undetermined, undetermined] = np.inf
    return marked
