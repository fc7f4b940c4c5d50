"""The result of an STLS solve."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._frozen import FrozenResult
from sysid_stls.optimize._levenberg_marquardt import Solution


@dataclass(frozen=True, eq=False, repr=False)
class STLSResult(FrozenResult):
    """The solution of ``A X ≈ B``, with the corrected data and error bars.

    Attributes
    ----------
    X, stderr : ndarray, shape (n, d), or (n,) if B is 1-D
        The solution and its standard errors.
    A_hat, B_hat : ndarray, or a list with one for each record
        The nearest data with the structure for which ``A_hat @ X == B_hat``. Missing entries are
        filled in, or stay NaN where the data do not determine them.
    covariance : ndarray, shape (n d, n d)
        Of ``X.ravel()``. It includes the factor ``noise_factor**2`` unless the call had
        ``scale_covariance=False``.
    noise_factor : float
        The factor by which the stated noise deviations must be multiplied to explain the cost,
        ``sqrt(cost / degrees of freedom)``; NaN if there are none. Without weights, it is the
        noise's standard deviation.
    cost : float
        The weighted sum of squared corrections, with each repeated entry counted once, plus any
        penalty.
    converged : bool
    message : str
        Why the iteration stopped.
    iterations : int
    """

    X: Array
    A_hat: Any
    B_hat: Any
    covariance: Array
    noise_factor: float
    cost: float
    converged: bool
    message: str
    iterations: int

    @property
    def stderr(self) -> Array:
        """The standard error of each entry of `X`; infinite where the data leave it open."""
        return np.sqrt(self.covariance.diagonal().real).reshape(self.X.shape)

    def __str__(self) -> str:
        with np.printoptions(precision=6, threshold=40):
            return (
                f"STLS solution, cost {self.cost:.8g} after {self.iterations} iterations "
                f"({self.message})\nX =\n{self.X}\nstandard errors =\n{self.stderr}"
            )


def outcome(solution: Solution) -> dict[str, Any]:
    """Return the fields that every iterative result has."""
    return {
        name: getattr(solution, name) for name in ("cost", "converged", "message", "iterations")
    }


def with_error(value: float, error: float) -> str:
    """Return ``value ± error``, with the value down to the error's third digit."""
    digits = 6
    if value and 0 < error < np.inf:
        digits = int(np.clip(np.floor(np.log10(abs(value))) - np.floor(np.log10(error)) + 3, 3, 15))
    return f"{value:.{digits}g} ± {error:.3g}"
