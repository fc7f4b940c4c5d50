"""The public entries to sparse total least squares."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sysid_stls._checks import Array, as_array, as_choice, as_flag, as_integer, as_positive
from sysid_stls._entry_point import entry_point
from sysid_stls._errors import ConvergenceWarning, InputError, warn
from sysid_stls.core.kernel._structure import Affine, Block
from sysid_stls.frontends.sparse import _solve
from sysid_stls.frontends.sparse._offset import may_need_offset, warn_if_offset_needed
from sysid_stls.frontends.sparse._result import SparsePath, SparseResult
from sysid_stls.sparse._descent import descend
from sysid_stls.sparse._global import Budget
from sysid_stls.sparse._problem import read_sparse_problem
from sysid_stls.sparse._tuning import PATH_LENGTH, default_lams, follow_path

_LOCAL_METHODS = ("descent", "alternating", "lasso")


@entry_point
def sparse_tls(
    A: ArrayLike,
    y: ArrayLike,
    lam: float | None = None,
    *,
    method: str = "descent",
    structure: Sequence[Block] | Affine | None = None,
    block_rows: int = 1,
    weights: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    penalty_weights: ArrayLike | str | None = None,
    nonnegative: bool = False,
    offset: bool = False,
    l1_bound: float | None = None,
    noise_level: float | None = None,
    noise_factor: float | None = None,
    folds: int = 5,
    reweight: int = 0,
    refit: bool = False,
    x0: ArrayLike | None = None,
    tol: float = 1e-7,
    max_iter: int = 1000,
    epsilon: float | None = None,
    max_nodes: int = 100_000,
    max_time: float | None = None,
) -> SparseResult:
    """Find a sparse x for ``A x ≈ y``, where both A and y have errors.

    It minimises ``‖E‖² + ‖e‖² + lam ‖x‖₁`` subject to ``(A + E) x = y + e``, after Zhu, Leus and
    Giannakis (2011). Without `weights`, all entries of A and y count as equally noisy.

    Parameters
    ----------
    A : array_like, shape (m, n)
        Real or complex, with more rows than columns or fewer.
    y : array_like, shape (m,) or (m, d)
        Several columns share one E and one support: the penalty is on the norms of x's rows.
    lam : float, optional
        λ ≥ 0, in units of the misfit per unit of x. By default it comes from `noise_level` or
        `noise_factor` if one is given, and else from cross-validation.
    method : {"descent", "alternating", "global", "lasso"}, default "descent"
        "alternating" is the paper's Algorithm 2, and "descent" a faster form of it; both find a
        stationary point. "global" is its Algorithm 1, for small, real, unstructured problems.
        "lasso" takes A as exact.
    structure : list of Toeplitz, Hankel, Unstructured and Exact, or an Affine, optional
        The structure of ``[A y]``, which the corrections keep, as in `stls`.
    block_rows : int, default 1
        Rows in each repeated block of the Toeplitz and Hankel parts.
    weights : array_like, shape (n + d,) or (m, n + d), optional
        Inverse noise variances of ``[A y]``; infinity marks an exact entry of A. With an Affine
        structure of q matrices, shape (q,), or the weight matrix, (q, q).
    groups : array_like, shape (n,), optional
        A label for each column. Columns with one label enter or leave together.
    penalty_weights : array_like, "norms" or "adaptive", optional
        A factor of λ for each column, or for each label in sorted order; 0 means no penalty.
        "norms" takes the columns' norms, so their units do not matter. "adaptive" also divides
        by the relative size of the least-squares solution.
    nonnegative : bool, default False
        Keep x ≥ 0. It needs real data, one column in y and no groups.
    offset : bool, default False
        Also fit a constant in each column of y, with no penalty: ``A x + offset ≈ y``.
    l1_bound : float, optional
        In place of `lam`, minimise the misfit subject to ``‖x‖₁ ≤ l1_bound``.
    noise_level : float, optional
        In place of `lam`, the standard deviation of the noise in A and y, in their units.
    noise_factor : float, optional
        The same for use with `weights`: the factor on the standard deviations that they state.
        1 takes them at their word.
    folds : int, default 5
        For cross-validation.
    reweight : int, default 0
        Further solves with a penalty that is lighter on large entries, and tends to a logarithm.
    refit : bool, default False
        Finally minimise the misfit alone on the support, which removes the penalty's bias.
    x0 : array_like, the shape of x, optional
        The start. By default, the Lasso solution.
    tol : float, default 1e-7
        Stop when the result's `stationarity` is below this.
    max_iter : int, default 1000
    epsilon : float, optional
        The gap between the bounds at which "global" stops. By default, 1e-4 of the cost.
    max_nodes : int, default 100000
    max_time : float, optional
        Budgets of "global", in boxes and seconds. It then returns the gap that remains.

    Returns
    -------
    SparseResult

    Warns
    -----
    ConvergenceWarning, IdentifiabilityWarning, DataWarning
        If the iteration stops early, many x fit exactly, A's columns differ widely in size, or
        the data need an offset.

    Notes
    -----
    In scikit-learn's Lasso, ``alpha = lam / (2 m)``. Every entry of y needs noise, and none may be
    missing. With Toeplitz or Hankel blocks, the folds are stretches of consecutive rows.

    Examples
    --------
    >>> import numpy as np
    >>> import sysid_stls as st
    >>> rng = np.random.default_rng(0)
    >>> A = rng.standard_normal((30, 60))
    >>> y = 2 * A[:, 7] - A[:, 41] + 0.02 * rng.standard_normal(30)
    >>> A += 0.02 * rng.standard_normal(A.shape)
    >>> result = st.sparse_tls(A, y, 0.5, refit=True)
    >>> result.support, result.x[result.support].round(1)
    (array([ 7, 41]), array([ 2., -1.]))
    """
    as_choice("method", method, (*_LOCAL_METHODS, "global"))
    named = {"lam": lam, "l1_bound": l1_bound}
    named |= {"noise_level": noise_level, "noise_factor": noise_factor}
    if len(given := [name for name, value in named.items() if value is not None]) > 1:
        raise InputError(f"{given[0]} and {given[1]} each set the penalty; pass only one.")
    if lam is not None and as_array("lam", lam, allow_nan=True, allow_inf=True).ndim:
        raise InputError("lam is a sequence; pass one number, or call st.sparse_tls_path.")
    read = partial(
        read_sparse_problem, A, y, is_lasso=method == "lasso", structure=structure,
        block_rows=block_rows, weights=weights, groups=groups, penalty_weights=penalty_weights,
        nonnegative=nonnegative,
    )  # fmt: skip
    problem = read(offset=offset)
    budget = Budget(
        None if epsilon is None else as_positive("epsilon", epsilon),
        as_integer("max_nodes", max_nodes),
        np.inf if max_time is None else as_positive("max_time", max_time),
    )
    if method != "global" and (epsilon is not None or max_time is not None):
        raise InputError("epsilon and max_time belong to method='global'; pass that too.")
    settings = _solve.SparseSettings(
        lam=None if lam is None else as_positive("lam", lam, allow_zero=True),
        bound=None if l1_bound is None else as_positive("l1_bound", l1_bound),
        noise_factor=_as_noise_factor(noise_level, noise_factor, weights),
        folds=as_integer("folds", folds, minimum=2),
        reweight=as_integer("reweight", reweight),
        refit=as_flag("refit", refit),
        start=None if x0 is None else problem.inward(x0),
        budget=budget if method == "global" else None,
    )
    result = _solve.solve(problem, settings, _solver(method, tol, max_iter))
    if not problem.has_offset and may_need_offset(problem, result.x):
        warn_if_offset_needed(problem, read(offset=True), result.x)
    return result


@entry_point
def sparse_tls_path(
    A: ArrayLike,
    y: ArrayLike,
    lams: ArrayLike | None = None,
    *,
    method: str = "descent",
    structure: Sequence[Block] | Affine | None = None,
    block_rows: int = 1,
    weights: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    penalty_weights: ArrayLike | str | None = None,
    nonnegative: bool = False,
    offset: bool = False,
    tol: float = 1e-7,
    max_iter: int = 1000,
) -> SparsePath:
    """Solve `sparse_tls` for many values of λ, each started from the solution at the next larger.

    Parameters
    ----------
    A : array_like, shape (m, n)
    y : array_like, shape (m,) or (m, d)
    lams : array_like, shape (k,), optional
        In any order. By default 30 values that fall from where x is 0 to a close fit.
    method : {"descent", "alternating", "lasso"}, default "descent"
    structure, block_rows, weights, groups, penalty_weights, nonnegative, offset, tol, max_iter
        As in `sparse_tls`.

    Returns
    -------
    SparsePath
        In the order of `lams`.

    Examples
    --------
    >>> import numpy as np
    >>> import sysid_stls as st
    >>> path = st.sparse_tls_path(np.eye(3), [0.5, 0.2, 0.0], [2.0, 0.6, 0.1])
    >>> np.count_nonzero(path.x, axis=1)
    array([0, 1, 2])
    """
    solver = _solver(as_choice("method", method, _LOCAL_METHODS), tol, max_iter)
    problem = read_sparse_problem(
        A, y, is_lasso=method == "lasso", structure=structure, block_rows=block_rows,
        weights=weights, groups=groups, penalty_weights=penalty_weights, nonnegative=nonnegative,
        offset=offset,
    )  # fmt: skip
    noise, penalty = problem.noise, problem.penalty
    values = default_lams(noise, penalty, PATH_LENGTH) if lams is None else _as_lams(lams)
    if lams is not None:
        _solve.check_determined(problem, penalty.at(values.min()))
    order = np.argsort(-values, kind="stable")
    falling = list(follow_path(noise, penalty, values[order], solver))
    descents = [falling[place] for place in np.argsort(order)]
    converged = np.array([descent.converged for descent in descents])
    if not converged.all():
        warn(
            f"The descent did not converge at {(~converged).sum()} of the values of lam; see the "
            "path's `converged`. Raise max_iter, or use method='descent'.",
            ConvergenceWarning,
        )
    x = np.array([problem.outward(descent.point) for descent in descents])
    return SparsePath(
        lams=values,
        x=x,
        offset=np.array([problem.offset_at(descent.point) for descent in descents]),
        cost=np.array([descent.cost for descent in descents]),
        converged=converged,
        message=tuple(descent.message for descent in descents),
        iterations=np.array([descent.iterations for descent in descents]),
    )


def _solver(method: str, tol: Any, max_iter: Any) -> partial[Any]:
    tol, max_iter = as_positive("tol", tol, allow_zero=True), as_integer("max_iter", max_iter)
    return partial(descend, tol=tol, max_iter=max_iter, accelerate=method != "alternating")


def _as_noise_factor(noise_level: Any, noise_factor: Any, weights: Any) -> float | None:
    """Return the factor on the stated deviations, which are all 1 without weights."""
    if weights is None:
        if noise_factor is not None:
            raise InputError("noise_factor scales the noise in weights; pass them, or noise_level.")
        return None if noise_level is None else as_positive("noise_level", noise_level)
    if noise_level is not None:
        raise InputError(
            "weights and noise_level each state the noise. Pass noise_factor in place of "
            "noise_level: 1 takes the weights as the true inverse variances."
        )
    return None if noise_factor is None else as_positive("noise_factor", noise_factor)


def _as_lams(lams: Any) -> Array:
    values = as_array("lams", lams)
    if values.ndim != 1 or not len(values) or (values < 0).any():
        raise InputError("lams must be a sequence of numbers of at least 0.")
    return values
