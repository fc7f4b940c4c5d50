"""The package's errors and warnings, and the wording that their messages share.

A message that the command line can show never writes a keyword out. It calls `option`, `spell`
or `worded`, and so names what its reader would type: ``stable=False``, or ``--no-stable``.
"""

import inspect
import shlex
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the cause and the remedy."""


class SysidWarning(UserWarning):
    """Base class of the package's warnings: a result was returned, but it is doubtful."""


class ConvergenceWarning(SysidWarning):
    """An iteration stopped before it reached a stationary point."""


class AccuracyWarning(SysidWarning):
    """Rounding errors may have spoilt the result, or it is worse than its error suggests."""


class IdentifiabilityWarning(SysidWarning):
    """The data do not determine some of the parameters."""


class StabilityWarning(SysidWarning):
    """The model is unstable, or stability was enforced against the data."""


class DataWarning(SysidWarning):
    """The data have a feature that limits what the result means."""


Issued = list[tuple[str, type[SysidWarning]]]
Listener = Callable[[str, type[SysidWarning]], None]
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def warnings_sent_to(listener: Listener) -> Iterator[None]:
    """Hand this thread's warnings to `listener` in place of issuing them.

    Python's filters belong to the whole process: threads that save and restore them can leave
    every warning switched off.
    """
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def collected_warnings() -> Iterator[Issued]:
    """Gather this thread's warnings in place of issuing them."""
    issued: Issued = []
    with warnings_sent_to(lambda message, category: issued.append((message, category))):
        yield issued


def warn(message: str, category: type[SysidWarning]) -> None:
    """Issue a warning that points at the first caller outside the package."""
    if (listener := _listener.get()) is not None:
        listener(message, category)
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("sysid_stls."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


# The flags of the command that is running, or None for a caller in Python.
_flags: ContextVar[Collection[str] | None] = ContextVar("flags", default=None)


@contextmanager
def command_line_spelling(flags: Collection[str]) -> Iterator[None]:
    """Word the block's messages for the user of a command that has these flags."""
    token = _flags.set(flags)
    try:
        yield
    finally:
        _flags.reset(token)


def option(name: str) -> str:
    """Return an argument's name, or its flag if the running command has one."""
    flag = f"--{name.replace('_', '-')}"
    return flag if flag in (_flags.get() or ()) else name


def spell(name: str, value: object = ...) -> str:
    """Return an option as the user would pass it, with its value if one is given."""
    if _flags.get() is None:
        return f"{name}=..." if value is ... else f"{name}={value!r}"
    flag = name.replace("_", "-")
    if value is ... or value is True:
        return f"--{flag}"
    if value is False:
        return f"--no-{flag}"
    joint = "=" if str(value).startswith("-") else " "
    return f"--{flag}{joint}{shlex.quote(str(value))}"


def worded(python: str, *, command_line: str) -> str:
    """Choose the words of a remedy that differs by more than an option's spelling."""
    return python if _flags.get() is None else command_line


@contextmanager
def errors_about(subject: str) -> Iterator[None]:
    """Begin the message of the block's `InputError` with its subject, such as a file's name."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None


def count(number: int, noun: str) -> str:
    """Return a number with its noun, in the plural where needed."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listing(items: Sequence[object], most: int = 12) -> str:
    """Return the first few of `items`, quoted and joined by commas."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(quote(item) for item in items[:most]) + more


def quote(cell: object) -> str:
    """Return a cell or a name as a short quotation that is safe to print."""
    text = str(cell).strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")
