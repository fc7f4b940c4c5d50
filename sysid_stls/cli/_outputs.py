"""A command's JSON, tables and figures, written without harming inputs or earlier outputs."""

import argparse
import csv
import json
import math
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from sysid_stls._errors import InputError
from sysid_stls.io._atomic import atomic_path

_PICTURES = ("png", "svg", "pdf")
_SUFFIXES = {"--plot": _PICTURES, "--stabilization": _PICTURES, "--report": ("html", "htm")}
_SUFFIXES["--nyquist"] = _PICTURES


@contextmanager
def staged_outputs(
    outputs: Mapping[str, str | None], *, inputs: Iterable[str]
) -> Iterator[dict[str, Path]]:
    """Yield a scratch path for each output; they replace the real ones if the block succeeds.

    `outputs` maps each option, such as ``"--save"``, to its path or to None. The yielded mapping
    has the options that were given, and the block must write each. Enter it before the long
    work, so that a path that cannot be written is refused at once.
    """
    from sysid_stls.io._source import split_part

    given = {option: path for option, path in outputs.items() if path is not None}
    taken = [(identity(split_part(path)[0]), "an input of this command") for path in inputs]
    for option, path in given.items():
        if path in ("", "-"):
            raise InputError(f"{option} is {path!r}; give a file's name.")
        own = identity(path)
        for other, role in taken:
            if own is not None and own == other:
                raise InputError(f"{option} {path} would overwrite {role}; choose another name.")
        taken.append((own, f"the file of {option}"))
        if option in _SUFFIXES:
            checked_suffix(option, path, _SUFFIXES[option])
    with ExitStack() as stack:
        yield {option: stack.enter_context(atomic_path(path)) for option, path in given.items()}


def identity(path: str) -> object:
    """Return what two names of one file have in common, through links and redirection too."""
    try:
        status = os.fstat(sys.stdin.fileno()) if path == "-" else os.stat(os.path.expanduser(path))
    except (OSError, ValueError, AttributeError):
        return os.path.normcase(os.path.realpath(os.path.expanduser(path)))
    return None if path == os.devnull else (status.st_dev, status.st_ino)


def checked_suffix(option: str, path: str | None, allowed: Sequence[str]) -> str:
    """Return the format that an output's name asks for, or "" if it was not given."""
    suffix = Path(path or "").suffix[1:].lower()
    if path is not None and suffix not in allowed:
        raise InputError(f"{option} {path}: end the name in .{' or .'.join(allowed)}.")
    return suffix


def write_figure(
    args: argparse.Namespace, draw: Callable[[Any], Any], flag: str = "--plot"
) -> None:
    """If `flag` was given, save what `draw` makes with the module `plotting._figures`."""
    if flag in args.staged:
        from sysid_stls.plotting import _figures

        with _figures.house_style():
            _figures.save_picture(draw(_figures), args.staged[flag])


def write_plot(args: argparse.Namespace, plot: Callable[[Any], Any], **labels: str) -> None:
    """If ``--plot`` was given, save a plot that takes one axes."""
    write_figure(args, lambda figures: figures.single_figure(plot, height=4.5, **labels))


def write_csv(target: Path | IO[str], header: Sequence[str], rows: Iterable[Any]) -> None:
    """Write a table with all digits, empty cells for NaN, and text that stays text."""
    if isinstance(target, Path):
        with target.open("w", encoding="utf-8", newline="") as stream:
            write_csv(stream, header, rows)
        return
    writer = csv.writer(target, lineterminator="\n")
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row.tolist() if hasattr(row, "tolist") else row) for row in rows)


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        # A spreadsheet would run the cell as a formula; the apostrophe marks it as text.
        is_formula = value.lstrip().startswith(tuple("=+-@")) or value.startswith(("\t", "\r"))
        return f"'{value}" if is_formula else value
    return "" if isinstance(value, float) and math.isnan(value) else value


def to_json(value: Any) -> str:
    """Return `value` as strict JSON in ASCII, which any parser reads.

    Arrays become nested lists, NaN and infinities become null, and a complex number becomes
    ``{"real": ..., "imag": ...}``.
    """
    return json.dumps(_plain(value), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, complex):
        return {"real": _plain(value.real), "imag": _plain(value.imag)}
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return os.fsdecode(value) if isinstance(value, os.PathLike) else value
