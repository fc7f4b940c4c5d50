"""Total least squares: plain, generalised, and element-wise weighted."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sysid_stls._checks import Array, as_choice, as_integer, as_positive
from sysid_stls._entry_point import entry_point
from sysid_stls._errors import InputError
from sysid_stls.core._problem import read_sides
from sysid_stls.core._result import STLSResult
from sysid_stls.regression._fixed_point import METHODS, LocalSolver
from sysid_stls.regression._noise import noise_from_cov, noise_from_std
from sysid_stls.regression._solve import solve


@entry_point
def tls(
    A: ArrayLike, B: ArrayLike, *, scale_covariance: bool = True, error_bars: str = "auto"
) -> STLSResult:
    """Solve ``A X ≈ B`` when every entry of ``[A B]`` has independent noise of one size.

    The answer depends on the units of the columns. For columns with different noise, or an
    exact column of ones for an intercept, use `ewtls` with one `std` per column.

    Parameters
    ----------
    A : array_like, shape (m, n) or (m,)
    B : array_like, shape (m, d) or (m,)
        Real or complex, like `A`.
    scale_covariance : bool, default True
        Whether the covariance is for the estimated `noise_factor`, or for noise of size 1.
    error_bars : {"auto", "classical", "corrected"}
        As in `ewtls`.

    Returns
    -------
    STLSResult
        Its `noise_factor` is the noise's standard deviation, in the units of the data.

    Raises
    ------
    InputError
        If the problem has no solution: the best fit relates the columns of A alone.

    Warns
    -----
    IdentifiabilityWarning
        If the data leave X open. Of equally good solutions, the smallest is returned.

    Examples
    --------
    >>> import sysid_stls as st
    >>> result = st.tls([1.0, 2.1, 2.9, 4.0], [2.1, 3.9, 6.1, 7.9])
    >>> print(f"{result.X[0]:.3f} ± {result.stderr[0]:.3f}")
    2.001 ± 0.047
    """
    left, B, columns = _read(A, B)
    noise = noise_from_std(1.0, len(B), columns)
    return solve(left, B, noise, scale_covariance, error_bars)


@entry_point
def gtls(
    A: ArrayLike,
    B: ArrayLike,
    cov: ArrayLike,
    *,
    scale_covariance: bool = True,
    error_bars: str = "auto",
) -> STLSResult:
    """Solve ``A X ≈ B`` when the rows of ``[A B]`` have independent noise of one covariance.

    The covariance is never inverted, so it may be ill-conditioned or singular.

    Parameters
    ----------
    A : array_like, shape (m, n) or (m,)
    B : array_like, shape (m, d) or (m,)
        Real or complex, like `A`.
    cov : array_like, shape (n + d, n + d)
        The covariance of a row's errors, as ``np.cov(errors, rowvar=False)`` gives it. A
        variance of 0 makes a column exact.
    scale_covariance : bool, default True
        Whether to take `cov` as known only up to a factor, which is estimated from the fit.
    error_bars : {"auto", "classical", "corrected"}
        As in `ewtls`.

    Returns
    -------
    STLSResult

    Raises
    ------
    InputError
        If `cov` is no covariance, or the problem has no solution.

    Warns
    -----
    IdentifiabilityWarning

    Examples
    --------
    >>> import sysid_stls as st
    >>> cov = [[0.01, 0.005], [0.005, 0.04]]
    >>> result = st.gtls([1.0, 2.1, 2.9, 4.0], [2.1, 3.9, 6.1, 7.9], cov)
    >>> print(f"{result.X[0]:.3f} ± {result.stderr[0]:.3f}")
    2.000 ± 0.047
    """
    left, B, columns = _read(A, B)
    noise = noise_from_cov(cov, None, columns, allow_complex=np.iscomplexobj(B))
    return solve(left, B, noise, scale_covariance, error_bars)


@entry_point
def ewtls(
    A: ArrayLike,
    B: ArrayLike,
    *,
    std: ArrayLike | None = None,
    cov: ArrayLike | None = None,
    scale_covariance: bool = True,
    error_bars: str = "auto",
    method: str = "fixed-point",
    x0: ArrayLike | str | None = None,
    tol: float = 1e-10,
    max_iter: int = 500,
) -> STLSResult:
    """Solve ``A X ≈ B`` when each entry, or each row, of ``[A B]`` has its own noise.

    This is element-wise weighted total least squares, the maximum-likelihood estimate for
    Gaussian errors that are independent from row to row. Time and memory are linear in m.

    Parameters
    ----------
    A : array_like, shape (m, n) or (m,)
    B : array_like, shape (m, d) or (m,)
        Real or complex, like `A`.
    std : array_like, shape (m, n + d), (n + d,) or (m, 1)
        The standard deviation of each entry of ``[A B]``, in its units. 0 makes an entry exact,
        and with that a column or a row. ``abs([A B])`` minimises the relative errors.
    cov : array_like, shape (m, n + d, n + d) or (n + d, n + d)
        In place of `std`, each row's covariance, which may be singular.
    scale_covariance : bool, default True
        Whether to take the noise as known only up to a factor, which is estimated from the fit.
    error_bars : {"auto", "classical", "corrected"}
        The classical covariance (JᴴJ)⁻¹ is too small when A is very noisy; the corrected one
        allows for that. "auto" corrects when a standard error could grow by more than 3 %.
    method : {"fixed-point", "lm"}
        The paper's iteration, which hands over to Levenberg-Marquardt if it does not descend or
        is slow; or Levenberg-Marquardt throughout.
    x0 : array_like of X's shape, "gtls" or "wls", optional
        The only start: a guess, GTLS with the mean covariance, or weighted least squares. By
        default a GTLS start is followed by a search for lower minima.
    tol : float, default 1e-10
        Stop when the cosine between the residual and the Jacobian's range is below this.
    max_iter : int, default 500
        With 0, the result holds the cost and the corrected data at the start.

    Returns
    -------
    STLSResult
        Its `cost` is χ², and `noise_factor` is near 1 if the stated noise is right.

    Raises
    ------
    InputError
        If the exact entries cannot all hold, or the problem has no solution.

    Warns
    -----
    ConvergenceWarning, AccuracyWarning, IdentifiabilityWarning

    References
    ----------
    Markovsky, Rastello, Premoli, Kukush and Van Huffel, "The element-wise weighted total
    least-squares problem", Comput. Stat. Data Anal. 50 (2006), 181-209.

    Examples
    --------
    A noisy regressor and an exact column of ones, with a last row that is less sure:

    >>> import sysid_stls as st
    >>> A = [[1.0, 1], [2.1, 1], [2.9, 1], [4.0, 1]]
    >>> std = [[0.1, 0, 0.1]] * 3 + [[0.5, 0, 0.2]]
    >>> st.ewtls(A, [3.1, 4.9, 7.1, 8.9], std=std).X.round(3)
    array([2.099, 0.83 ])
    """
    solver = LocalSolver(
        as_choice("method", method, METHODS),
        as_positive("tol", tol, allow_zero=True),
        as_integer("max_iter", max_iter),
    )
    left, B, columns = _read(A, B)
    if (std is None) == (cov is None):
        raise InputError(
            "Pass either std, for uncorrelated errors, or cov, and not both. If all entries are "
            "equally noisy, use tls."
        )
    if cov is None:
        noise = noise_from_std(std, len(B), columns)
    else:
        noise = noise_from_cov(cov, len(B), columns, allow_complex=np.iscomplexobj(B))
    return solve(left, B, noise, scale_covariance, error_bars, solver, x0)


def _read(A: Any, B: Any) -> tuple[list[Array], Array, int]:
    """Return A's columns and B in one type, B 1-D if it was given so, and n + d."""
    left, right = read_sides(A, B)
    if len(left) < left.shape[1]:
        raise InputError(
            f"A has shape {left.shape}, which is fewer equations than unknowns; add rows, or "
            "drop columns."
        )
    kind, columns = np.result_type(left, right), left.shape[1] + right.shape[1]
    right = right[:, 0] if np.ndim(B) == 1 else right
    return list(left.astype(kind, copy=False).T), right.astype(kind, copy=False), columns
