"""Identifying a fleet of records, each with a model of its own."""

from collections.abc import Iterable
from concurrent.futures import Executor
from functools import partial
from typing import Any

from sysid_stls._errors import InputError, SysidWarning, collected_warnings, warn
from sysid_stls._progress import progress_bar
from sysid_stls.frontends.identification._identify import identify
from sysid_stls.frontends.identification._result import IdentificationResult
from sysid_stls.optimize._multistart import as_executor, run_all


def identify_each(
    records: Iterable[tuple[Any, Any]],
    order: int | None = None,
    *,
    progress: bool | None = None,
    executor: Executor | None = None,
    **options: Any,
) -> list[IdentificationResult]:
    """Run `identify` on each of many records.

    Parameters
    ----------
    records : iterable of (u, y)
    order : int, optional
    progress : bool, optional
        Show a progress bar on standard error. By default, for slow work on a terminal.
    executor : concurrent.futures.Executor, optional
        Runs one record per job: a process pool, or ``client.get_executor()`` of a Dask cluster.
    **options
        The other options of `identify`.

    Returns
    -------
    list of IdentificationResult
        In the order of `records`. Warnings and errors name their record, and reach the caller.

    Examples
    --------
    >>> import numpy as np, scipy.signal, sysid_stls as st
    >>> u, noise = np.random.default_rng(0).normal(size=(2, 500))
    >>> fleet = [(u, scipy.signal.lfilter([1], [1, -a], u) + 0.01 * noise) for a in (0.5, 0.9)]
    >>> [round(float(model.A[0, 0]), 2) for model in st.identify_each(fleet, 1)]
    [0.5, 0.9]
    """
    listed = list(records)
    for index, record in enumerate(listed):
        if not isinstance(record, tuple | list) or len(record) != 2:
            raise InputError(f"records[{index}] is not a pair; pass (u, y) for each record.")
    job, results = partial(_identify_one, order, options), []
    with progress_bar(progress, "identifying", len(listed), "record") as tick:
        for index, (result, issued) in enumerate(
            run_all(job, enumerate(listed), as_executor(executor))
        ):
            for message, category in issued:
                warn(f"records[{index}]: {message}", category)
            results.append(result)
            tick()
    return results


def _identify_one(
    order: int | None, options: dict[str, Any], numbered: tuple[int, tuple[Any, Any]]
) -> tuple[IdentificationResult, list[tuple[str, type[SysidWarning]]]]:
    index, (u, y) = numbered
    try:
        with collected_warnings() as issued:
            return identify(u, y, order, progress=False, **options), issued
    except InputError as error:
        raise InputError(f"records[{index}]: {error}") from None
