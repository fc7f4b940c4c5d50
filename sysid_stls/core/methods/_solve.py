"""The one entry to every method."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls._errors import AccuracyWarning, ConvergenceWarning, InputError, spell, warn
from sysid_stls.core.kernel._cost import KernelCost, KernelEvaluation
from sysid_stls.core.methods._bfgs import bfgs_search
from sysid_stls.core.methods._btls import btls_step
from sysid_stls.core.methods._chart import restart
from sysid_stls.core.methods._fixed_point import iterate
from sysid_stls.core.methods._iqml1 import iqml1_step
from sysid_stls.core.methods._iqml2 import iqml2_step
from sysid_stls.core.methods._mvk import mvk_step
from sysid_stls.core.methods._nelder_mead import nelder_mead_search
from sysid_stls.core.methods._risvd import risvd_step
from sysid_stls.optimize._levenberg_marquardt import Solution, levenberg_marquardt
from sysid_stls.optimize._multistart import multistart

_SOLVERS: dict[str, Callable[..., tuple[Solution, Any]]] = {
    "lm": levenberg_marquardt,
    "bfgs": partial(restart, bfgs_search),
    "nelder-mead": partial(restart, nelder_mead_search),
    "mvk": partial(iterate, mvk_step, optimal=True),
    "iqml1": partial(iterate, iqml1_step, optimal=False),
    "iqml2": partial(iterate, iqml2_step, optimal=False),
    "iqml-corrected": partial(iterate, risvd_step, optimal=True),
    "risvd": partial(iterate, risvd_step, optimal=True),
    "btls": partial(iterate, btls_step, optimal=True),
}
METHODS = tuple(_SOLVERS)
SUBOPTIMAL = ("iqml1", "iqml2")
ONE_COLUMN = (*SUBOPTIMAL, "iqml-corrected", "risvd", "btls")

_RACE_ITERATIONS = 5


def minimise(
    objective: KernelCost,
    start: Array,
    method: str,
    *,
    tol: float | None,
    max_iter: int,
    spent: int = 0,
) -> tuple[Solution, KernelEvaluation]:
    """Run one method from a kernel. The solution says how it ended; nothing warns.

    `spent` iterations of `max_iter` have gone into the start already.
    Raises ``LinAlgError`` if the cost is not defined at `start`.
    """
    if method in ONE_COLUMN and start.shape[1] > 1:
        raise InputError(
            f"method {method!r} applies to one right-hand side only, and there are "
            f"{start.shape[1]}; choose 'lm', 'bfgs', 'nelder-mead' or 'mvk'."
        )
    if objective.allowed is not None and method in (*ONE_COLUMN, "mvk"):
        raise InputError(
            f"method {method!r} does not apply where a row has no noisy entry, since it needs "
            "Γ⁻¹; choose 'lm', 'bfgs' or 'nelder-mead'."
        )
    solution, evaluation = _SOLVERS[method](
        objective,
        objective.normalise(start),
        tol=_tolerance(tol, method),
        max_iter=max_iter - spent,
    )
    message = solution.message.replace(
        spell("max_iter", max_iter - spent), spell("max_iter", max_iter)
    )
    solution = replace(solution, iterations=spent + solution.iterations, message=message)
    if not evaluation.is_accurate:
        message = "inaccurate: the problem is too ill-conditioned for polynomial coefficients"
        solution = replace(solution, converged=False, message=message)
    return solution, evaluation


def minimise_from_best(
    objective: KernelCost, starts: Sequence[Array], method: str, *, tol: float | None, max_iter: int
) -> tuple[Solution, KernelEvaluation]:
    """Finish the best start. Only "lm" races them, so that any other method's work is its own."""
    spent, start = 0, starts[0]
    if len(starts) > 1:
        steps = min(_RACE_ITERATIONS, max_iter) if method == "lm" else 0
        field = multistart(objective, starts, [(len(starts), steps)], tol=_tolerance(tol, method))
        if not field:
            raise LinAlgError("the cost is not defined at any start")
        spent, start = field[0].iterations, field[0].point
    return minimise(objective, start, method, tol=tol, max_iter=max_iter, spent=spent)


def warn_if_doubtful(
    solution: Solution, evaluation: KernelEvaluation, method: str, mend: str | None
) -> None:
    """Warn of an inaccurate cost, or, if there is a `mend` to offer, of a failure to converge."""
    if not evaluation.is_accurate:
        warn(
            f"The cost {evaluation.cost:.6g} may be wrong by {evaluation.error:.2g} or more: "
            "coefficients cannot hold this model in double precision. For slow or lightly damped "
            "poles, use st.identify, which works in state space.",
            AccuracyWarning,
        )
    elif not solution.converged and mend is not None:
        warn(f"Method {method!r} {solution.message}. {mend}", ConvergenceWarning)


def _tolerance(tol: float | None, method: str) -> float:
    # MVK's last digits take only a few more steps, and full precision is what it is chosen for.
    return tol if tol is not None else 1e-15 if method == "mvk" else 1e-10
