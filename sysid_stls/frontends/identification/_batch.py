"""Identifying a fleet of records, each with a model of its own."""

import inspect
from collections.abc import Iterable
from concurrent.futures import Executor
from functools import partial
from typing import Any, Literal

from sysid_stls._checks import as_choice
from sysid_stls._entry_point import prepared_arguments, refuse_unknown_options
from sysid_stls._errors import DataWarning, InputError, Issued, collected_warnings, warn
from sysid_stls._progress import progress_bar
from sysid_stls.frontends._experiments import read_experiments
from sysid_stls.frontends.identification._arguments import (
    as_delay,
    as_order,
    as_start,
    check_length,
    state_problem,
)
from sysid_stls.frontends.identification._identify import identify
from sysid_stls.frontends.identification._result import IdentificationResult
from sysid_stls.lti._linear_system import as_system
from sysid_stls.optimize._multistart import as_executor, run_all

_REMEDY = "To fit the others all the same, pass on_error='continue'."


def identify_each(
    records: Iterable[tuple[Any, Any]],
    order: int | None = None,
    *,
    on_error: Literal["raise", "continue"] = "raise",
    progress: bool | None = None,
    executor: Executor | None = None,
    **options: Any,
) -> list[Any]:
    """Run `identify` on each of many records. All are checked before any is fitted.

    Parameters
    ----------
    records : iterable of (u, y)
    order : int, optional
    on_error : {"raise", "continue"}, default "raise"
        Stop at a record that cannot be fitted, or warn of it and fit the others.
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
        With ``on_error="continue"``, a failed record has its `InputError` in place of a model.

    Raises
    ------
    InputError
        If a record fails; with ``on_error="continue"``, only if all do.

    Examples
    --------
    >>> import numpy as np, scipy.signal, sysid_stls as st
    >>> u, noise = np.random.default_rng(0).normal(size=(2, 500))
    >>> fleet = [(u, scipy.signal.lfilter([1], [1, -a], u) + 0.01 * noise) for a in (0.5, 0.9)]
    >>> [round(float(model.A[0, 0]), 2) for model in st.identify_each(fleet, 1)]
    [0.5, 0.9]
    """
    goes_on = as_choice("on_error", on_error, ("raise", "continue")) == "continue"
    known = [name for name in inspect.signature(identify).parameters if name not in ("u", "y")]
    refuse_unknown_options("identify_each", options, [*known, "on_error"])
    executor, listed = as_executor(executor), list(records)
    options = options | {"order": None if order is None else as_order("order", order)}
    results: list[Any] = [_fault(index, record, options) for index, record in enumerate(listed)]
    faulty = [index for index, fault in enumerate(results) if fault is not None]
    if len(faulty) == len(listed) > 0:
        raise results[0]
    if faulty and not goes_on:
        others = f" In all, {len(faulty)} records fail: {faulty[:12]}." if faulty[1:] else ""
        raise InputError(f"{results[faulty[0]]}{others} {_REMEDY}")
    if not isinstance(init := options.get("init"), IdentificationResult | None) and listed:
        options["init"] = as_system(init)  # python-control's systems cannot be pickled
    sound = [(index, record) for index, record in enumerate(listed) if results[index] is None]
    with progress_bar(progress, "identifying", len(sound), "record") as tick:
        for index, result, issued in run_all(
            partial(_identify_one, options, goes_on), sound, executor
        ):
            if isinstance(result, InputError) and not goes_on:
                raise InputError(f"{result} {_REMEDY}")
            for message, category in issued:
                warn(f"records[{index}]: {message}", category)
            results[index] = result
            tick()
    failures = [result for result in results if isinstance(result, InputError)]
    if len(failures) == len(results) > 0:
        raise failures[0]
    for failure in failures:
        warn(f"{failure} This error stands in the place of its model.", DataWarning)
    return results


def _fault(index: int, record: Any, options: dict[str, Any]) -> InputError | None:
    """Return the error that `identify` would raise on this record before it fits."""
    if not isinstance(record, tuple | list) or len(record) != 2:
        return InputError(f"records[{index}] is not a pair; pass (u, y) for each record.")
    try:
        with collected_warnings():  # the fit issues them
            given = prepared_arguments(options | {"u": record[0], "y": record[1]})
            data = read_experiments(given["u"], given["y"], given.get("dt"))
            stated = inspect.signature(state_problem).parameters.keys() & given.keys()
            problem = state_problem(data, **{name: given[name] for name in stated})
            if not isinstance(delay := given.get("delay", 0), str):
                as_delay(delay, data)
            init = given.get("init")
            order = given["order"] if init is None else as_start(init, problem).order
            check_length(problem, order or 1)
    except InputError as error:
        return InputError(f"records[{index}]: {error}")
    return None


def _identify_one(
    options: dict[str, Any], goes_on: bool, numbered: tuple[int, tuple[Any, Any]]
) -> tuple[int, IdentificationResult | InputError, Issued]:
    index, (u, y) = numbered
    try:
        with collected_warnings() as issued:
            return index, identify(u, y, progress=False, **options), issued
    except InputError as error:
        return index, InputError(f"records[{index}]: {error}"), []
    except Exception as error:  # no one record may cost the fleet its other models
        if not goes_on:
            error.add_note(f"While fitting records[{index}]. {_REMEDY}")
            raise
        return index, InputError(f"records[{index}]: The fit failed with {error!r}."), []
