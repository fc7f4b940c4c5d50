"""What every public function does around its work."""

import functools
import inspect
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

from sysid_stls._checks import suggest, without_masks
from sysid_stls._errors import InputError
from sysid_stls._labels import matched_by_label
from sysid_stls._time_index import doubt_plain_indices, times_in_seconds

Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")


class UnknownOptionError(InputError, TypeError):
    """A misspelt keyword: bad input to us, and a ``TypeError`` by Python's custom."""


def entry_point(function: Callable[Parameters, Returned]) -> Callable[Parameters, Returned]:
    """Make a public function check its options' names and its data's labels, on one BLAS thread.

    Durations and dates in `dt` and `time` reach the function as seconds, and masked entries of
    lists as NaN.
    """
    parameters = list(inspect.signature(function).parameters)
    names = [name for name in parameters if name != "self"]

    @functools.wraps(function)
    def wrapper(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Returned:
        refuse_unknown_options(function.__name__, kwargs, names)
        given = prepared_arguments(dict(zip(parameters, args, strict=False)) | kwargs)
        positional: Any = [*(given[n] for n in parameters[: len(args)]), *args[len(parameters) :]]
        keywords: Any = {name: given[name] for name in kwargs}
        with one_blas_thread():
            return function(*positional, **keywords)

    return wrapper


def prepared_arguments(given: dict[str, Any]) -> dict[str, Any]:
    """Return a call's arguments, by name, with their labels checked and their times in seconds."""
    changed = given | matched_by_label(given) | times_in_seconds(given)
    doubt_plain_indices(changed)
    return {name: without_masks(value) for name, value in changed.items()}


def refuse_unknown_options(function: str, keywords: Iterable[str], names: list[str]) -> None:
    """Refuse a keyword that is not among `names`, and suggest the nearest."""
    for keyword in keywords:
        if keyword not in names:
            hint = suggest(keyword, names) or f" It takes {', '.join(names)}."
            raise UnknownOptionError(f"{function} has no option {keyword!r}.{hint}")


_lock = threading.Lock()
_users = 0
_limit: Any = None


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread until the last user, in any Python thread, has left.

    Our products are small and alternate between NumPy's and SciPy's thread pools, which then
    spin against each other. One thread is faster, and gives the same result on any executor.
    """
    global _users, _limit
    with _lock:
        if _users == 0:
            _limit = _controller().limit(limits=1, user_api="blas")
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limit.restore_original_limits()


def _lift_limit_in_child() -> None:
    """Undo the limit in a pool's worker that was forked during a call, which it never leaves."""
    global _lock, _users
    if _users:
        _limit.restore_original_limits()
    _lock, _users = threading.Lock(), 0


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_lift_limit_in_child)


@functools.cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (the controller sees only libraries that are loaded)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
