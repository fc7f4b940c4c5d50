"""The parser, and the arguments that several commands have."""

import argparse
import difflib
import os
import re
import shlex
from typing import Any, NoReturn

from sysid_stls._errors import InputError
from sysid_stls.cli._command import PROGRAM

INDEX = re.compile(r"[0-9]{1,9}")


class InputFile(str):
    """The name of a file that a command reads."""


class OutputFile(str):
    """The name of a file that a command writes."""


class Parser(argparse.ArgumentParser):
    """A parser with one-line errors, which can add the arguments that commands share."""

    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a later option shares its start.
        super().__init__(
            allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings
        )

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        self._words = list(args or ())
        parsed, unknown = super().parse_known_args(args, namespace)
        if unknown:
            self.error(f"unrecognized arguments: {shlex.join(unknown)}")
        return parsed, unknown

    def error(self, message: str) -> NoReturn:
        # A misspelt required option is reported as absent, which hides the cause.
        known = list(self._option_string_actions)
        for flag in (word.partition("=")[0] for word in self._words if word.startswith("--")):
            nearest = difflib.get_close_matches(flag, known, n=1, cutoff=0.7)
            if flag not in known and nearest and self.prog != PROGRAM:
                raise InputError(f"there is no option {flag}. Did you mean {nearest[0]}?")
        raise InputError(f"{message}. See '{self.prog} --help'.")

    def add_input(
        self, name: str = "file", about: str = "a data file, or - for standard input", **how: Any
    ) -> None:
        """Add the name of a file that the command reads, which no output may overwrite."""
        self.add_argument(name, type=InputFile, help=about, **{"metavar": "FILE", **how})

    def add_output(self, flag: str, metavar: str, about: str) -> None:
        """Add the name of a file that the command writes."""
        self.add_argument(flag, type=OutputFile, metavar=metavar, help=about)

    def add_plot_option(self, what: str) -> None:
        """Add ``--plot``, which draws `what`."""
        self.add_output("--plot", "PICTURE", f"draw {what}: .png, .svg or .pdf")

    def add_presentation_options(self) -> None:
        """Add ``--report`` and ``--plot`` for a model that is checked on data."""
        self.add_output("--report", "HTML", "write one self-contained page with tables and plots")
        self.add_plot_option("data against simulation")

    def add_max_iter(self, default: int) -> None:
        """Add ``--max-iter``."""
        about = f"the most iterations (default: {default})"
        self.add_argument("--max-iter", type=int, default=default, metavar="N", help=about)

    def add_columns_option(self, flag: str, what: str, *, required: bool = True) -> None:
        """Add an option such as ``--inputs``, whose value `choose_columns` understands."""
        self.add_argument(
            flag,
            nargs="+",
            action="extend",
            required=required,
            metavar="COLUMNS",
            help=f"{what}: names or indices from 0, as in u1,u2 or 1-3",
        )

    def add_reading_options(self, *, timed: bool = True) -> None:
        """Add the options of `read_record`; without `timed`, leave out those about time."""
        if timed:
            group = self.add_argument_group("time (found from the file unless given)")
            which = group.add_mutually_exclusive_group()
            which.add_argument(
                "--time", type=_key, metavar="COLUMN", help="the column of time stamps"
            )
            about = "use no time stamps: take the rows as evenly spaced"
            which.add_argument(
                "--no-time", dest="time", action="store_const", const=False, help=about
            )
            group.add_argument("--dt", type=float, metavar="PERIOD", help="the sampling period")
            group.add_argument(
                "--resample",
                type=float,
                nargs="?",
                const=True,
                metavar="PERIOD",
                help="interpolate onto a regular grid (default period: the typical step)",
            )
            group.add_argument("--time-unit", metavar="UNIT", help="ns, us, ms, s, min, h or d")
            which = group.add_mutually_exclusive_group()
            about = "columns that keep each value until the next (default: inputs logged on change)"
            which.add_argument("--hold", nargs="+", action="extend", metavar="COLUMNS", help=about)
            about = "hold no column"
            which.add_argument(
                "--no-hold", dest="hold", action="store_const", const=False, help=about
            )
        else:
            self.set_defaults(time=False, dt=None, resample=None, time_unit=None, hold=None)
        layout = self.add_argument_group(
            "file layout (found from the file unless given)",
            "To join files that each hold some signals of one experiment, write a.csv+b.csv.",
        )
        add = layout.add_argument
        add("--names", metavar="A,B,...", help="a name for each column, with commas between")
        which = layout.add_mutually_exclusive_group()
        about = "the column that says which signal each row holds"
        which.add_argument("--pivot", type=_key, metavar="COLUMN", help=about)
        about = "keep the rows of a table of tags and values as they are"
        which.add_argument(
            "--no-pivot", dest="pivot", action="store_const", const=False, help=about
        )
        about = "whether each row is a signal, and each column a sample"
        add("--signals-in-rows", action=argparse.BooleanOptionalAction, help=about)
        add("--separator", metavar="SIGN", help="between columns: a sign, 'tab' or 'space'")
        add("--decimal", metavar="MARK", help="the decimal mark: '.' or ','")
        add("--encoding", metavar="NAME", help="the text encoding, such as cp1251")
        add(
            "--header",
            action=argparse.BooleanOptionalAction,
            help="whether the first line is names",
        )
        add("--skip-rows", type=int, metavar="N", help="lines to leave out at the top")
        add("--skip-footer", type=int, metavar="N", help="lines to leave out at the end")
        add("--pad-rows", action="store_const", const=True, help="short rows lack their last cells")
        add("--missing", action="append", metavar="TEXT", help="a spelling of a missing value")
        add(
            "--ignore",
            action="append",
            type=_key,
            metavar="COLUMN",
            help="a column to take as text",
        )
        add(
            "--date-format",
            metavar="FORMAT",
            help="day-first, month-first, or as '%%d.%%m.%%y %%H:%%M'",
        )
        add("--sheet", type=_key, help="the sheet of a workbook, by name or index from 0")
        add(
            "--variable",
            action="append",
            metavar="NAME",
            help="an array or struct of a .mat or .npz",
        )

    def add_experiment_options(self) -> None:
        """Add the window, and the options of reading."""
        add = self.add_argument_group(
            "window (in seconds if the file states its unit)"
        ).add_argument
        add("--start", type=float, metavar="TIME", help="leave out what comes before")
        add("--stop", type=float, metavar="TIME", help="leave out what comes after")
        self.add_reading_options()

    def add_noise_options(self, *, inputs: bool = True) -> None:
        """Add the standard deviations of the outputs, and of the inputs if there can be any."""
        title = "noise (standard deviations in the columns' units: one for all, or one for each)"
        add = self.add_argument_group(title).add_argument
        levels: dict[str, Any] = {"type": _numbers, "nargs": "+", "metavar": "STD"}
        if inputs:
            add("--input-noise", **levels, help="needs --output-noise too (default: 0, exact)")
        add("--output-noise", **levels, help="default: estimated")


def named_files(args: argparse.Namespace) -> tuple[dict[str, OutputFile], list[str]]:
    """Return the files that a command is to write, under their flags, and those that it reads."""
    given = vars(args)
    outputs = {
        f"--{name.replace('_', '-')}": path
        for name, path in given.items()
        if isinstance(path, OutputFile)
    }
    words = (word for v in given.values() for word in (v if isinstance(v, list) else [v]))
    files = (word for word in words if isinstance(word, InputFile))
    return outputs, [part for file in files for part in joined_files(file)]


def joined_files(word: str) -> list[str]:
    """Split ``a.csv+b.csv`` into its files. A plus sign may also belong to a file's name."""

    def exists(path: str) -> bool:
        return os.path.isfile(os.path.expanduser(path))

    pieces = word.split("+")
    for cut in range(len(pieces), 0, -1):
        if exists(first := "+".join(pieces[:cut])):
            return [first, *joined_files("+".join(pieces[cut:]))] if pieces[cut:] else [first]
    return [word]


def noise_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the noise keywords that were given."""
    given = {name: getattr(args, name, None) for name in ("input_noise", "output_noise")}
    return {name: [x for word in words for x in word] for name, words in given.items() if words}


def split_levels(word: str) -> list[str]:
    """Split a list of noise levels at its commas."""
    # "0,5" may be a half or two levels, and a wrong guess would silently change the weights.
    parts = word.split(",")
    if len(parts) == 2 and parts[0].isdigit() and parts[1].removesuffix("%").isdigit():
        raise InputError(f"{word} is ambiguous; write {'.'.join(parts)} or {' '.join(parts)}")
    return parts


def _numbers(word: str) -> list[float]:
    try:
        return [float(part) for part in split_levels(word)]
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    except ValueError:
        raise argparse.ArgumentTypeError(f"{word!r} is not a number") from None


def _key(text: str) -> str | int:
    return int(text) if INDEX.fullmatch(text) else text
