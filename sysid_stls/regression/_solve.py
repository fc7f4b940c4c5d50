"""From checked arguments to a result: what every regression goes through.

The classical covariance is σ² (JᴴJ)⁻¹. But J is made of corrected data, which still hold the noise
that lies along the fitted relation, so JᴴJ exceeds the true information by a matrix σ² N, however
many rows there are. The gradient has covariance σ² JᴴJ and the mean Hessian is H = JᴴJ − σ² N,
which gives the corrected covariance σ² H⁻¹ JᴴJ H⁻¹.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError
from scipy.special import ndtri, stdtrit

from sysid_stls._checks import Array, as_choice, as_flag
from sysid_stls._errors import (
    AccuracyWarning,
    ConvergenceWarning,
    IdentifiabilityWarning,
    InputError,
    warn,
    worded,
)
from sysid_stls.core._problem import read_start
from sysid_stls.core._result import STLSResult, outcome
from sysid_stls.optimize._levenberg_marquardt import Solution
from sysid_stls.regression._cost import Evaluated
from sysid_stls.regression._fixed_point import LocalSolver, RowCost
from sysid_stls.regression._noise import RowNoise
from sysid_stls.regression._problem import RegressionProblem, working_problem
from sysid_stls.regression._search import balanced_gtls, mean_gtls, other_minima, wls
from sysid_stls.stats._covariance import (
    ERROR_BARS,
    SIGNIFICANT,
    Covariance,
    is_corrected,
    mark_undetermined,
    scaled_covariance,
)

_STARTS = {"gtls": mean_gtls, "wls": wls}
_DEFAULT_SOLVER = LocalSolver()
_NO_SOLUTION = 1e-12
_FAR_OFF = 4.0  # standard errors


class NoSolutionError(InputError):
    """The best kernel is not of the form [X; -I]."""


def solve(
    A: list[Array],
    B: Array,
    noise: RowNoise,
    scale_covariance: Any,
    error_bars: Any,
    solver: LocalSolver = _DEFAULT_SOLVER,
    x0: Any = None,
) -> STLSResult:
    """Solve ``A X ≈ B``, from a list of A's columns. B may be 1-D."""
    kind = as_choice("error_bars", error_bars, ERROR_BARS)
    scale = as_flag("scale_covariance", scale_covariance)
    unknowns, given = len(A), [*A, *np.atleast_2d(B.T)]
    problem = working_problem(given, noise, len(given) - unknowns)
    del noise  # so that its memory serves for what follows
    solution, evaluation, rivals = _minimise(problem, x0, solver)
    _check_solution_exists(solution, evaluation)
    solution = _checked(solution, evaluation, solver)
    X = problem.solution_of(solution.point)
    covariance, noise_factor = _covariance(evaluation, kind=kind, scale=scale)
    corrected = _corrected(given, evaluation)
    result = STLSResult(
        X=X if B.ndim == 2 else X[:, 0],
        A_hat=corrected[:unknowns].T,
        B_hat=corrected[unknowns:].T if B.ndim == 2 else corrected[unknowns],
        covariance=covariance,
        noise_factor=noise_factor,
        **outcome(solution),
    )
    _warn_of_rivals(problem, result, rivals, scale=scale)
    return result


def _corrected(given: list[Array], evaluation: Evaluated) -> Array:
    """Return the corrected ``[A B]``, columns × rows, with exact entries as they were."""
    problem = evaluation.problem
    changes = corrected = evaluation.corrections()
    changes *= -problem.units[:, None]
    if problem.is_exact.any():
        corrected = np.zeros((len(given), len(problem.is_exact)), changes.dtype)
        corrected[:, ~problem.is_exact] = changes
    for column, values in zip(corrected, given, strict=True):
        column += values
    return corrected


def _minimise(
    problem: RegressionProblem, x0: Any, solver: LocalSolver
) -> tuple[Solution, Evaluated, list[Solution]]:
    """Return the lowest minimum that is found, and the others."""
    runs = []
    with suppress(LinAlgError):
        runs.append(solver.run(problem, _first_start(problem, x0)))
    minima = [solution for solution, _ in runs]
    if x0 is None and solver.max_iter:
        minima += other_minima(problem, minima, solver)
    if not minima:
        remedy = "Check which entries are exact" if x0 is None else "Pass another x0, or none"
        raise InputError(
            "No correction of the noisy entries satisfies the equations at the start: in some "
            f"row, X multiplies every noisy entry by 0. {remedy}."
        )
    minima.sort(key=lambda solution: solution.cost)
    best = minima[0]
    is_first = runs and best is runs[0][0]
    return best, runs[0][1] if is_first else RowCost(problem).evaluate(best.point), minima[1:]


def _first_start(problem: RegressionProblem, x0: Any) -> Array:
    if x0 is None:
        start = balanced_gtls(problem)
    elif isinstance(x0, str):
        start = _STARTS[as_choice("x0", x0, _STARTS)](problem)
    else:
        shape = len(problem.data) - problem.width, problem.width
        start = problem.kernel_of(read_start(x0, shape, is_complex=np.iscomplexobj(problem.data)))
    return start.astype(problem.data.dtype)


def _check_solution_exists(solution: Solution, evaluation: Evaluated) -> None:
    weight_on_b = np.linalg.svd(solution.point[-evaluation.problem.width :], compute_uv=False)[-1]
    doubt = 0.0
    if weight_on_b < 1e-8 and solution.converged and evaluation.problem.unknowns:
        doubt = 10 * float(np.linalg.norm(evaluation.linearise(exact=True).full_step))
    if weight_on_b < _NO_SOLUTION + doubt:
        raise NoSolutionError(
            "The problem has no solution X: the best fit is a relation among the columns of A "
            "alone. Drop a dependent column of A, move it into B, or declare it exact."
        )


def _hides_a_direction(evaluation: Evaluated) -> bool:
    """Whether the weights of a few rows round away a direction that the data do span."""
    problem = evaluation.problem
    if not problem.unknowns:
        return False
    model = evaluation.gauss_newton
    unseen = model.directions[:, model.singular_values == 0].reshape(problem.unknowns, -1)
    spread = np.linalg.norm(problem.triangle @ evaluation.tangents @ unseen)
    return bool(spread > 1e-10 * np.linalg.norm(problem.triangle))


def _checked(solution: Solution, evaluation: Evaluated, solver: LocalSolver) -> Solution:
    if not evaluation.is_accurate or _hides_a_direction(evaluation):
        warn(
            "X and the cost may be wrong: the noise of some rows' residuals is lost in the "
            "rounding of their values. Give such rows standard deviations of 0, or larger ones.",
            AccuracyWarning,
        )
        return replace(solution, converged=False, message="inaccurate: rounding swamps the cost")
    if not solution.converged and solver.max_iter:
        remedy = worded(" Raise max_iter, or pass x0.", command_line="")
        warn(f"The solver {solution.message}.{remedy}", ConvergenceWarning)
    return solution


def _warn_of_rivals(
    problem: RegressionProblem, result: STLSResult, rivals: list[Solution], *, scale: bool
) -> None:
    """Warn if a minimum far outside the error bars is within the 95 % likelihood-ratio interval.

    That is a gap of 3.84 in χ² for known noise, and Student's t² for an estimated noise level.
    """
    spare = (problem.rows - problem.unknowns) * problem.width
    quantile = stdtrit(spare, 0.975) if scale else ndtri(0.975)
    near_tie = (quantile * (result.noise_factor if scale else 1)) ** 2
    for rival in rivals:
        if rival.converged and rival.cost - result.cost < near_tie:
            with suppress(LinAlgError):
                other = problem.solution_of(rival.point).reshape(result.X.shape)
                rounding = 1e-8 * np.abs(result.X)
                if (
                    np.abs(other - result.X) > max(_FAR_OFF, quantile) * result.stderr + rounding
                ).any():
                    shown = np.array2string(other.ravel(), precision=4, threshold=8)
                    warn(
                        f"Another minimum, {shown}, fits nearly as well (cost {rival.cost:.5g} "
                        f"against {result.cost:.5g}) and lies far outside the error bars. Add "
                        "rows to tell the two apart.",
                        IdentifiabilityWarning,
                    )
                    return


def _covariance(evaluation: Evaluated, *, kind: str, scale: bool) -> tuple[Array, float]:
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
