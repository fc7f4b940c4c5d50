"""What a subcommand is.

Each public module in ``commands/`` is the subcommand of its name. It has:

- a docstring, whose first line is its entry in ``--help``;
- ``EXAMPLES``, a sequence of command lines;
- ``add_arguments(parser)``, which is given a `Parser`;
- ``run(args)``, which returns an `Outcome`, and raises `InputError` for a user's mistake.

Every module is imported for ``--help``, so it reaches the library through ``st``, whose names
load on first use, takes NumPy from `_lazy`, and imports numerical modules only inside functions.

A file is declared by `Parser.add_input` or `Parser.add_output`. The frame then refuses to
overwrite an input, and gives `run` a scratch path for each output in ``args.staged``, under its
flag. ``args`` also has ``json``, ``command_line`` (the command as typed) and ``warnings`` (the
list of those issued so far).
"""

from dataclasses import dataclass
from typing import Any

PROGRAM = "sysid-stls"
# What every fit reports about its iteration.
CONVERGENCE = ("cost", "converged", "message", "iterations")


@dataclass(frozen=True)
class Outcome:
    """A command's result: `text` is printed for people, and `data` in its place for ``--json``.

    A `table`, its header and its rows, takes standard output, and `text` goes to standard error.
    """

    text: str
    data: dict[str, Any]
    table: tuple[list[str], Any] | None = None


def attributes(source: Any, *names: str) -> dict[str, Any]:
    """Return attributes of the arguments, as keywords, or of a result, for ``--json``."""
    return {name: getattr(source, name) for name in names}


def paragraphs(*blocks: str) -> str:
    """Join the blocks that have text."""
    return "\n\n".join(filter(None, blocks))
