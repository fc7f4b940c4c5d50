"""The frame of the command line: parsing, dispatch, warnings, errors and the exit status."""

import argparse
import importlib
import io
import os
import pkgutil
import re
import shlex
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from sysid_stls import __version__
from sysid_stls._errors import InputError, SysidWarning, command_line_spelling, warnings_sent_to
from sysid_stls.cli import commands
from sysid_stls.cli._command import PROGRAM, paragraphs
from sysid_stls.cli._outputs import staged_outputs, to_json, write_csv
from sysid_stls.cli._parser import Parser, named_files

USER_ERROR = 2
# What shells report for a process that SIGINT or SIGPIPE has ended.
INTERRUPTED = 130
BROKEN_PIPE = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``sysid-stls`` with the arguments `argv`, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # names may not fit the terminal's encoding
            stream.reconfigure(errors="backslashreplace")
    try:
        _run(list(sys.argv[1:] if argv is None else argv))
        sys.stdout.flush()
    except BrokenPipeError:
        with suppress(OSError, ValueError):  # or the flush at exit would fail once more
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except KeyboardInterrupt:
        print(f"{PROGRAM}: interrupted", file=sys.stderr)
        return INTERRUPTED
    except InputError as error:
        return _fail(str(error))
    except OSError as error:
        return _fail(": ".join(str(p) for p in (error.filename, error.strerror or error) if p))
    except MemoryError:
        return _fail("out of memory; use fewer samples or channels, or a lower order.")
    return 0


def _fail(message: str) -> int:
    print(f"{PROGRAM}: error: {_one_line(message)}", file=sys.stderr)
    return USER_ERROR


def _one_line(message: str) -> str:
    return re.sub(r"\s*[\r\n]\s*", " ", message.strip())


def _run(argv: list[str]) -> None:
    try:
        args = _build_parser().parse_args(argv)
    except SystemExit:  # --help or --version has been printed
        return
    args.command_line = shlex.join([PROGRAM, *argv])
    outputs, inputs = named_files(args)
    with (
        command_line_spelling(args.flags),
        _plain_warnings() as args.warnings,
        staged_outputs(outputs, inputs=inputs) as args.staged,
    ):
        outcome = args.run(args)
    text = paragraphs(outcome.text.rstrip("\n"), "\n".join(f"Wrote {p}" for p in outputs.values()))
    if args.json:
        print(to_json({**outcome.data, "warnings": args.warnings}))
    elif outcome.table:
        print(text, file=sys.stderr)
        write_csv(sys.stdout, *outcome.table)
    else:
        print(text)


def _build_parser() -> argparse.ArgumentParser:
    parser = Parser(prog=PROGRAM, description="Identify dynamic models from measured data.")
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {__version__}")
    subparsers = parser.add_subparsers(
        title="commands", dest="command", metavar="COMMAND", required=True
    )
    examples = []
    for found in pkgutil.iter_modules(commands.__path__):
        if found.name.startswith("_"):
            continue
        module = importlib.import_module(f"{commands.__name__}.{found.name}")
        description = (module.__doc__ or "").strip()
        subparser = subparsers.add_parser(
            found.name,
            help=description.partition("\n")[0].replace("%", "%%"),
            description=description,
            epilog=_examples(module.EXAMPLES),
        )
        module.add_arguments(subparser)
        subparser.add_argument("--json", action="store_true", help="print the result as JSON")
        subparser.set_defaults(run=module.run, flags=set(subparser._option_string_actions))
        examples += module.EXAMPLES[:1]
    parser.epilog = (
        f"{_examples(examples)}\n\n'{PROGRAM} COMMAND --help' lists a command's options."
    )
    return parser


def _examples(lines: Sequence[str]) -> str:
    return "\n  ".join(["examples:", *lines])


@contextmanager
def _plain_warnings() -> Iterator[list[str]]:
    """Print each distinct warning as one line when it is issued, and collect them."""
    issued: list[str] = []

    def show(message: str, _: type[SysidWarning]) -> None:
        if (text := _one_line(message)) not in issued:
            issued.append(text)
            print(f"warning: {text}", file=sys.stderr)

    with warnings_sent_to(show):
        yield issued
