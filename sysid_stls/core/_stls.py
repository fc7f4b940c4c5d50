"""The public entry to the core: check the arguments, solve, and form the result."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array, as_choice, as_flag, as_integer, as_positive
from sysid_stls._entry_point import entry_point
from sysid_stls._errors import AccuracyWarning, ConvergenceWarning, InputError, warn
from sysid_stls.core._forms import FormFit, fit_in_form
from sysid_stls.core._problem import Problem, check_solvable, read_problem, read_start
from sysid_stls.core._recurrence import extended_matrix, extended_solution
from sysid_stls.core._result import STLSResult, outcome
from sysid_stls.core.kernel._cost import KernelCost, KernelEvaluation
from sysid_stls.core.kernel._covariance import solution_covariance, solution_sensitivity
from sysid_stls.core.kernel._missing import without_undetermined
from sysid_stls.core.kernel._parse import join_records
from sysid_stls.core.kernel._penalty import penalty_record, penalty_root
from sysid_stls.core.kernel._search import is_difference_equation, local_minima
from sysid_stls.core.kernel._starts import NO_SOLUTION, default_starts, kernel_of, solution_of
from sysid_stls.core.kernel._structure import Affine, Block, Toeplitz
from sysid_stls.core.kernel._structured_matrix import StructuredMatrix
from sysid_stls.core.methods._solve import METHODS, minimise_from_best, warn_if_doubtful
from sysid_stls.optimize._levenberg_marquardt import Solution
from sysid_stls.stats._covariance import (
    ERROR_BARS,
    Covariance,
    mark_undetermined,
    scaled_covariance,
)

# Two forms agree on a cost if they differ by less than this share, the kernel form's own limit.
_AGREEMENT = 1e-4
_SEARCH_TOL = 1e-6  # enough to rank local minima


@entry_point
def stls(
    A: ArrayLike | Sequence[ArrayLike],
    B: ArrayLike | Sequence[ArrayLike],
    structure: Sequence[Block] | Affine,
    *,
    block_rows: int = 1,
    weights: ArrayLike | Sequence[ArrayLike] | None = None,
    noise_covariance: Any = None,
    regularization: ArrayLike | None = None,
    method: str = "lm",
    x0: ArrayLike | None = None,
    scale_covariance: bool = True,
    error_bars: str = "auto",
    tol: float | None = None,
    max_iter: int = 500,
) -> STLSResult:
    """Solve ``A X ≈ B`` by the smallest correction of ``[A B]`` that keeps its structure.

    Each iteration takes time and memory linear in the number of rows m.

    Parameters
    ----------
    A : array_like, shape (m, n), or a list of 2-D arrays
        Real or complex; NaN marks a missing entry. A list holds records that share one X.
    B : array_like, shape (m, d) or (m,), or a list of them
    structure : list of Toeplitz, Hankel, Unstructured and Exact, or an Affine
        Blocks that cover the columns of ``[A B]`` from left to right. One may span both.
    block_rows : int, default 1
        Rows in each repeated block of the Toeplitz and Hankel parts.
    weights : array_like, shape (m, n + d), (n + d,) or (m, 1), or a list of them, optional
        Inverse noise variances, with the structure of ``[A B]``. 0 or NaN marks a missing
        entry, and infinity an exact one. With an Affine structure, shape (q,).
    noise_covariance : array_like or sparse matrix, shape (q, q) or (lags,), optional
        The banded covariance of the q distinct noisy samples: block by block, and in a block
        oldest first, channel by channel. A 1-D array is the autocovariance, from lag 0, of each
        noisy channel. Each sample's noise is then divided by the root of its weight.
    regularization : float, or array_like of shape (n,) or (n, n), optional
        Q, or its diagonal, in a penalty ``trace(Xᴴ Q X)`` that is added to the cost.
    method : str, default "lm"
        "lm", "bfgs", "nelder-mead" or "mvk"; for one right-hand side also "iqml-corrected",
        "risvd" and "btls", and "iqml1" and "iqml2", which are suboptimal by design.
    x0 : array_like, shape (n, d) or (n,), optional
        A start, from which the fit is local. Without it, "lm" searches as `damped_modes`,
        `transfer_function` or `identify` does if the structure is theirs. Otherwise the start is
        the best of the TLS, least-squares and instrumental estimates.
    scale_covariance : bool, default True
        Scale the covariance by `noise_factor`. With False, `weights` are absolute.
    error_bars : {"auto", "classical", "corrected"}
        The classical covariance (JᴴJ)⁻¹ is too small when A is very noisy; the corrected one
        allows for that. "auto" corrects when a standard error could change by more than 3 %.
    tol : float, optional
        Stop when the cosine between the residual and the Jacobian's range is below this, or, for
        the fixed-point methods, the angle of a step. By default 1e-10, and 1e-15 for "mvk".
    max_iter : int, default 500
        With 0, the result holds the cost and the corrected data at `x0`.

    Returns
    -------
    STLSResult

    Raises
    ------
    InputError
        If the data lack the declared structure, the problem has no solution, or the method
        does not apply.

    Warns
    -----
    ConvergenceWarning, AccuracyWarning, IdentifiabilityWarning

    Examples
    --------
    The geometric sequence nearest to 6, 5, 4, 3, 2, 1:

    >>> import sysid_stls as st
    >>> result = st.stls([6, 5, 4, 3, 2], [5, 4, 3, 2, 1], [st.Hankel(2)])
    >>> print(f"ratio {result.X[0]:.6f}, cost {result.cost:.6f}")
    ratio 0.760226, cost 0.687462
    """
    as_choice("method", method, METHODS)
    as_choice("error_bars", error_bars, ERROR_BARS)
    block_rows = as_integer("block_rows", block_rows, minimum=1)
    scale_covariance = as_flag("scale_covariance", scale_covariance)
    tol = None if tol is None else as_positive("tol", tol, allow_zero=True)
    max_iter = as_integer("max_iter", max_iter)
    is_default = method == "lm" and regularization is None
    problem = read_problem(
        A, B, structure, block_rows, weights, noise_covariance, narrow=is_default
    )
    root = np.zeros((0, problem.unknowns))
    if regularization is not None:
        root = penalty_root(regularization, problem.unknowns, is_complex=problem.kind.kind == "c")
    penalty = [penalty_record(root, problem.width, problem.kind)] if len(root) else []
    objective = KernelCost(problem.records + penalty)
    searches = is_default and x0 is None and max_iter > 0
    form = fit_in_form(problem.records, problem.width, tol, max_iter) if searches else None
    is_whole = form is not None and not form.is_only_start
    # With more equations than noisy samples, Γ is singular and only another form has a cost.
    has_kernel_form = all(r.adjustable >= r.rows * problem.width for r in problem.records)
    if has_kernel_form or not is_whole:
        check_solvable(objective, problem.width)
    if form is not None and is_whole and not (has_kernel_form and _agrees(objective, form)):
        return _from_form(problem, form, scale_covariance, is_fragile=has_kernel_form)

    starts = default_starts(objective, problem.width) if x0 is None else [_as_start(x0, problem)]
    if form is not None:
        starts.insert(0, objective.normalise(form.kernel))
    if searches and is_difference_equation(objective, problem.width):
        with suppress(LinAlgError):
            starts += [best.point for best in local_minima(objective, _SEARCH_TOL, max_iter)[:1]]
    try:
        solution, evaluation = minimise_from_best(
            objective, starts, method, tol=tol, max_iter=max_iter
        )
    except LinAlgError:
        raise InputError(
            "No correction of the noisy entries satisfies the equations at the start. Every row "
            "needs as many noisy entries as B has columns; check the Exact blocks, infinite "
            "weights and x0."
        ) from None
    if form is not None and is_whole and not solution.converged:
        # Rounding can stall the coefficients at a minimum that the other form has reached.
        is_lower = evaluation.is_accurate and solution.cost < (1 - _AGREEMENT) * form.solution.cost
        if not is_lower:
            return _from_form(problem, form, scale_covariance, is_fragile=False)
    mend = "Raise max_iter, or pass x0." if method == "lm" else "Try method='lm', or another x0."
    warn_if_doubtful(solution, evaluation, method, mend if max_iter else None)

    X = solution_of(objective, evaluation.point)
    unit = solution_covariance(evaluation, X, kind=error_bars, is_estimate=max_iter > 0)
    parts = zip(problem.records, evaluation.corrected, evaluation.factors, strict=False)
    corrected = [without_undetermined(*part) for part in parts]
    errors = _error_bars(problem, evaluation, X, unit, root, scale_covariance)
    return _result(problem, solution, X, corrected, *errors)


def _agrees(objective: KernelCost, form: FormFit) -> bool:
    """Whether coefficients hold the form's solution, so that the kernel form can finish it."""
    try:
        evaluation = objective.evaluate(objective.normalise(form.kernel))
    except LinAlgError:
        return False
    slack = _AGREEMENT * form.solution.cost + evaluation.error + objective.negligible_cost
    return evaluation.is_accurate and evaluation.cost <= form.solution.cost + slack


def _from_form(problem: Problem, form: FormFit, scale: bool, *, is_fragile: bool) -> STLSResult:
    solution = form.solution
    try:
        X, unit = form.X(solution.point), form.covariance()
    except LinAlgError:
        raise InputError(NO_SOLUTION) from None
    if not solution.converged:
        warn(
            f"Method 'lm' {solution.message}. Raise max_iter, or lower the rank.",
            ConvergenceWarning,
        )
    if is_fragile:
        warn(
            "The cost, A_hat and B_hat are accurate, but X is too ill-conditioned to give them "
            "back in double precision. For the poles or a model to simulate, use st.damped_modes "
            "or st.identify.",
            AccuracyWarning,
        )
    errors = scaled_covariance(unit, solution.cost, form.spare, scale=scale)
    return _result(problem, solution, X, form.corrected(), *errors)


def _result(
    problem: Problem,
    solution: Solution,
    X: Array,
    corrected: list[StructuredMatrix],
    covariance: Array,
    noise_factor: float,
) -> STLSResult:
    records = iter(corrected)
    matrices = [join_records([next(records) for _ in group]) for group in problem.groups]
    if (block := problem.wide_block) is not None:
        X, covariance = extended_solution(X, covariance, block.columns - problem.unknowns)
        is_toeplitz = isinstance(block, Toeplitz)
        matrices = [
            extended_matrix(matrix, block.columns, problem.block_rows, is_toeplitz=is_toeplitz)
            for matrix in matrices
        ]
    right = problem.unknowns if problem.is_vector else slice(problem.unknowns, None)
    A_hat = [matrix[:, : problem.unknowns] for matrix in matrices]
    B_hat = [matrix[:, right] for matrix in matrices]
    return STLSResult(
        X=X[:, 0] if problem.is_vector else X,
        A_hat=A_hat if problem.is_list else A_hat[0],
        B_hat=B_hat if problem.is_list else B_hat[0],
        covariance=covariance,
        noise_factor=noise_factor,
        **outcome(solution),
    )


def _as_start(x0: Any, problem: Problem) -> Array:
    block, unknowns = problem.wide_block, problem.unknowns
    shape = unknowns, problem.width if block is None else block.columns - unknowns
    start = read_start(x0, shape, is_complex=problem.kind.kind == "c")
    return kernel_of(start[:, : problem.width]).astype(problem.kind)


def _error_bars(
    problem: Problem, evaluation: KernelEvaluation, X: Array, unit: Array, root: Array, scale: bool
) -> tuple[Array, float]:
    """Return the covariance and noise factor. A penalty counts as prior knowledge of X."""
    objective, width = evaluation.objective, problem.width
    misfit = sum(p.cost for p in evaluation.projections[: len(problem.records)])
    spare: float = objective.equations(width) - objective.unknowns(width)
    if len(root):
        # The data pay only for the share of the unknowns that the penalty does not fix.
        penalised = np.kron(root, np.eye(width)) @ solution_sensitivity(evaluation, X)
        shares = Covariance.classical(evaluation.linearise(exact=True)).stderr(penalised) ** 2
        spare -= np.maximum(1 - shares, 0).sum()
        data = KernelCost(problem.records)
        alone = data.evaluate(data.normalise(evaluation.point))
        unaided = Covariance.classical(alone.linearise(exact=True))
        unit = mark_undetermined(unit, unaided.is_undetermined(solution_sensitivity(alone, X)))
    return scaled_covariance(unit, misfit, spare, scale=scale)
