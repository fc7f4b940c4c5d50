"""One sparse problem from end to end: choose λ, descend, then certify, reweight or refit."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import (
    ConvergenceWarning,
    DataWarning,
    IdentifiabilityWarning,
    InputError,
    warn,
)
from sysid_stls.core._result import outcome
from sysid_stls.frontends.sparse._result import SparseResult
from sysid_stls.sparse._descent import SparseSolution, descend
from sysid_stls.sparse._global import Budget, branch_and_bound
from sysid_stls.sparse._noise import ColumnNoise
from sysid_stls.sparse._penalty import Penalty
from sysid_stls.sparse._problem import SparseProblem
from sysid_stls.sparse._tuning import (
    Solver,
    cross_validate,
    follow_path,
    refit,
    reweighted,
    solve_at_noise_level,
)

_UNEVEN_COLUMNS = 1e3
# Cross-validation only ranks the values of λ, which needs few digits.
_rough_descent = partial(descend, tol=1e-3, max_iter=30)


@dataclass(frozen=True)
class SparseSettings:
    """The checked options of `sparse_tls`; `budget` is None for a local method."""

    lam: float | None
    bound: float | None
    noise_factor: float | None
    folds: int
    reweight: int
    refit: bool
    start: Array | None
    budget: Budget | None


def solve(problem: SparseProblem, settings: SparseSettings, solver: Solver) -> SparseResult:
    """Solve, and warn of whatever makes the result doubtful."""
    _check_settings(problem, settings)
    noise, cv_lams, cv_errors = problem.noise, None, None
    penalty = replace(problem.penalty, lam=settings.lam or 0.0, bound=settings.bound)
    if settings.noise_factor is not None:
        penalty, descent = solve_at_noise_level(
            noise, penalty, settings.noise_factor, settings.start, solver
        )
    elif settings.lam is None and settings.bound is None:
        cv_lams, cv_errors = cross_validate(noise, penalty, settings.folds, _rough_descent)
        lams = cv_lams[: cv_errors.argmin() + 1]
        *_, warm = follow_path(noise, penalty, lams, _rough_descent)
        penalty = penalty.at(lams[-1])
        found = [solver(noise, penalty, start) for start in (warm.point, settings.start)]
        descent = min(found, key=lambda entry: entry.cost)
    else:
        descent = solver(noise, penalty, settings.start)
    plain, first = penalty, descent.point
    for _ in range(settings.reweight):
        penalty = reweighted(plain, first, descent.point)
        descent = solver(noise, penalty, descent.point)

    remedy = (
        "Raise max_iter, use method='descent', or state the noise as weights if A and y are in "
        "different units."
    )
    if settings.budget is not None and isinstance(noise, ColumnNoise):
        polish = partial(solver, noise, penalty)
        descent, lower, nodes = branch_and_bound(noise, penalty, descent, polish, settings.budget)
        result = replace(_result(problem, penalty, descent), lower_bound=lower, nodes=nodes)
        remedy = "Raise that budget, or epsilon."
    elif settings.refit:
        result = _refitted(problem, penalty, descent)
    else:
        result = _result(problem, penalty, descent)
    rows, columns = problem.equations, problem.A.shape[1]
    if penalty.bound and rows < columns and penalty.size(descent.point) < 0.999 * penalty.bound:
        warn(
            "l1_bound is so loose that many x within it fit the data exactly; lower it.",
            IdentifiabilityWarning,
        )
    if not result.converged:
        warn(f"sparse_tls {result.message}. {remedy}", ConvergenceWarning)
    return replace(result, cv_lams=cv_lams, cv_errors=cv_errors)


def _result(problem: SparseProblem, penalty: Penalty, descent: SparseSolution) -> SparseResult:
    correction = problem.noise.correct(descent.point)
    x, A_hat = problem.outward(descent.point), correction.A_hat
    if problem.has_offset and isinstance(problem.noise, ColumnNoise):
        A_hat = problem.A + (A_hat - problem.noise.A)
    lam, offset = penalty.lam, problem.offset_at(descent.point)
    if penalty.bound is not None:
        lam = penalty.multiplier(descent.point, correction.quadratic(frozen=False).pull)
    return SparseResult(
        x=x,
        E=A_hat - problem.A,
        e=A_hat @ x + offset - problem.y,
        offset=offset,
        lam=lam,
        penalty_weights=penalty.weights,
        misfit=correction.misfit,
        history=np.array(descent.history),
        stationarity=float(descent.stationarity),
        **outcome(descent),
    )


def _refitted(problem: SparseProblem, penalty: Penalty, descent: SparseSolution) -> SparseResult:
    result, rows = _result(problem, penalty, descent), problem.equations
    if len(result.support) >= rows:
        warn(
            f"x was not refitted: its {len(result.support)} coefficients would fit the {rows} "
            "rows exactly. Raise lam.",
            IdentifiabilityWarning,
        )
        return result
    solution = refit(problem.noise, descent.point, nonnegative=penalty.nonnegative, max_iter=500)
    if not solution.converged:
        descent = replace(descent, converged=False, message=f"refit {solution.message}")
    descent = replace(descent, point=solution.point, cost=solution.cost)
    return replace(_result(problem, penalty, descent), lam=result.lam)


def check_determined(problem: SparseProblem, penalty: Penalty) -> None:
    """Refuse more unpenalised coefficients than there are rows."""
    rows, columns = problem.equations, problem.A.shape[1]
    is_free = penalty.lam * penalty.weights[penalty.labels] == 0
    if (free := round(columns * is_free.mean())) > rows:
        raise InputError(
            f"{free} coefficients have no penalty, but A has only {rows} rows"
            f"{' beside the offset' * problem.has_offset}, so many x fit exactly. "
            "Make lam and penalty_weights positive."
        )


def _check_settings(problem: SparseProblem, settings: SparseSettings) -> None:
    noise, penalty = problem.noise, problem.penalty
    if settings.bound is None:
        check_determined(problem, penalty.at(1 if settings.lam is None else settings.lam))
    elif not penalty.weights.all() or settings.reweight:
        raise InputError("l1_bound needs penalty_weights above 0, and no reweight; pass lam.")
    if settings.lam is None and settings.bound is None:
        if settings.noise_factor is None and len(problem.A) < settings.folds * (
            1 + problem.has_offset
        ):
            raise InputError(
                f"A has {len(problem.A)} rows, too few to cross-validate with folds="
                f"{settings.folds}; pass lam, or noise_level (with weights, noise_factor)."
            )
        _warn_of_uneven_columns(problem)
    if settings.budget is None:
        return
    is_scalar = noise.zero().size == len(penalty.weights) and not np.iscomplexobj(problem.A)
    if not is_scalar or not isinstance(noise, ColumnNoise):
        raise InputError(
            "method='global' needs real data, one column in y, no groups, and noise that is "
            "unstructured with one weight for each column; use method='descent'."
        )
    if settings.lam == 0 or not penalty.weights.all():
        raise InputError(
            "method='global' searches a bounded region, so it needs lam and penalty_weights "
            "above 0. Without a penalty, st.tls is already global."
        )
    if settings.refit or settings.reweight:
        raise InputError(
            "refit and reweight would void the bounds of method='global'; pass its x as x0 to a "
            "second call."
        )


def _warn_of_uneven_columns(problem: SparseProblem) -> None:
    norms = np.linalg.norm(problem.A, axis=0)
    spread = norms.max() / norms[norms > 0].min(initial=np.inf)
    if spread > _UNEVEN_COLUMNS and (problem.penalty.weights == 1).all():
        warn(
            f"The columns of A differ in size by a factor of {spread:.2g}, so any one lam keeps "
            "the small ones out. If they are in different units, pass penalty_weights='norms', "
            "and their noise as weights.",
            DataWarning,
        )
