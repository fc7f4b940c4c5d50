"""Multistart by successive elimination: all starts take a few steps, and the best few go on."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from scipy.linalg import LinAlgError

from sysid_stls._entry_point import one_blas_thread
from sysid_stls._errors import InputError
from sysid_stls.optimize._levenberg_marquardt import Solution, levenberg_marquardt
from sysid_stls.optimize._objective import Objective

Outcome = TypeVar("Outcome")


def multistart(
    objective: Objective,
    starts: Iterable[Any],
    rounds: Sequence[tuple[int, int]],
    *,
    tol: float,
    flat: tuple[int, float] | None = None,
    executor: Executor | None = None,
    test_last: bool = True,
) -> list[Solution]:
    """Return each start's last state, best first, leaving out those with no defined cost.

    Each round is a pair: how many of the best go on, and how many iterations they get.
    """
    field = [Solution(start, 0.0, False, "stopped at max_iter=0", 0) for start in starts]
    for survivors, iterations in rounds:
        running = [entry for entry in field[:survivors] if not entry.converged]
        resting = [entry for entry in field[:survivors] if entry.converged] + field[survivors:]
        advance = partial(_advance, objective, tol, flat, iterations, test_last)
        advanced = run_all(advance, running, executor)
        field = resting + [entry for entry in advanced if entry is not None]
        field.sort(key=lambda entry: entry.cost)
    return field


def _advance(
    objective: Objective,
    tol: float,
    flat: tuple[int, float] | None,
    iterations: int,
    test_last: bool,
    entry: Solution,
) -> Solution | None:
    try:
        if not iterations:
            return replace(entry, cost=objective.evaluate(entry.point).cost)
        solution, _ = levenberg_marquardt(
            objective, entry.point, tol=tol, max_iter=iterations, flat=flat, test_last=test_last
        )
    except LinAlgError:
        return None
    return replace(solution, iterations=entry.iterations + solution.iterations)


def as_executor(executor: Any) -> Executor | None:
    """Check the caller's `executor`."""
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"executor is a {type(executor).__name__}; pass a concurrent.futures.Executor, such "
            "as ProcessPoolExecutor() or a Dask client's get_executor()."
        )
    return executor


def run_all(
    job: Callable[[Any], Outcome], items: Iterable[Any], executor: Executor | None
) -> Iterator[Outcome]:
    """Yield ``job(item)`` in order. An error or Ctrl-C cancels the jobs that still wait."""
    if executor is None:
        yield from map(job, items)
        return
    futures = [executor.submit(_on_one_thread, job, item) for item in items]
    try:
        for future in futures:
            yield future.result()
    finally:
        for future in futures:
            future.cancel()


def _on_one_thread(job: Callable[[Any], Outcome], item: Any) -> Outcome:
    with one_blas_thread():
        return job(item)
