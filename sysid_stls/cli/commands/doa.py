"""Find directions of arrival from the snapshots of a line of antennas.

The file has a row for each snapshot and a column of complex samples for each antenna. It is a
table, or an array in a .npy, .npz or .mat file. Angles are in degrees from broadside: an antenna
at p wavelengths responds with exp(-2 pi j p sin(angle)).
"""

from __future__ import annotations

import argparse
from typing import Any

import sysid_stls as st
from sysid_stls._errors import InputError, count
from sysid_stls.cli._command import CONVERGENCE, PROGRAM, Outcome, attributes
from sysid_stls.cli._outputs import write_plot
from sysid_stls.cli._parser import Parser
from sysid_stls.cli._reading import reading_summary

EXAMPLES = (
    f"{PROGRAM} doa snapshots.npy --sources 2 --plot spectrum.png",
    f"{PROGRAM} doa capture.csv --columns 1-8 --iq --positions 0 0.5 2 3",
    f"{PROGRAM} doa frames.mat --variable frame_1 --index 0 --transpose --spacing 0.94",
)

_MOST_GRID_POINTS = 100_000
_PASSED_ON = (
    "spacing", "positions", "sources", "noise_level", "gain_error", "phase_error",
    "position_error", "refine", "max_iter",
)  # fmt: skip
_REPORTED = ("angles", "stderr", "powers", "noise_level", "gains", "positions")


def add_arguments(parser: Parser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    parser.add_input("file", "a data file, or - for a table on standard input")
    add("--sources", type=int, metavar="N", help="default: as many as are significant")
    about = "candidate angles (default: all that do not alias)"
    add("--grid", type=float, nargs=3, metavar=("FIRST", "LAST", "STEP"), help=about)
    add("--noise-level", type=float, metavar="RMS", help="at one antenna (default: estimated)")
    add("--no-refine", dest="refine", action="store_false", help="stop at the WSS-TLS estimate")
    parser.add_max_iter(500)
    parser.add_plot_option("the spectrum")

    group = parser.add_argument_group("the array, in wavelengths; errors are standard deviations")
    add = group.add_mutually_exclusive_group().add_argument
    add("--spacing", type=float, default=0.5, metavar="D", help="of the antennas (default: 0.5)")
    add("--positions", type=float, nargs="+", metavar="P", help="one for each antenna")
    for kind, unit in (("gain", "SHARE"), ("phase", "DEGREES"), ("position", "D")):
        about = f"of each antenna's {kind}: one for all, or one for each"
        group.add_argument(
            f"--{kind}-error", type=float, nargs="+", default=0.0, metavar=unit, help=about
        )

    parser.add_columns_option("--columns", "the antennas in a table (default: all)", required=False)
    add = parser.add_argument
    add("--iq", action="store_true", help="each antenna has two real columns, I and then Q")
    add("--transpose", action="store_true", help="the file has a row for each antenna")
    add("--index", type=int, nargs="+", metavar="I", help="picks a matrix along the leading axes")
    parser.add_reading_options(timed=False)


def run(args: argparse.Namespace) -> Outcome:
    """Find the directions."""
    from sysid_stls.cli._snapshots import read_snapshots

    snapshots, reading = read_snapshots(args)
    _refuse_real(snapshots, reading["file"])
    result = st.doa(snapshots, grid=_grid(args.grid), **attributes(args, *_PASSED_ON))
    if "--plot" in args.staged:
        write_plot(args.staged["--plot"], result.plot)
    data = {"reading": [reading], "snapshots": len(snapshots), "antennas": snapshots.shape[1]}
    text = f"{reading_summary(reading, count(len(snapshots), 'snapshot'))}\n{result}"
    return Outcome(text, data | attributes(result, *_REPORTED, *CONVERGENCE))


def _refuse_real(snapshots: Any, file: str) -> None:
    """Real columns are nearly always I/Q pairs, which would pass for twice as many antennas."""
    if snapshots.dtype.kind != "c":
        raise InputError(
            f"{file} holds real numbers, which cannot tell an angle from its negative. If they are "
            "pairs of I and Q, pass --iq; else save complex samples."
        )


def _grid(words: list[float] | None) -> Any:
    import numpy as np

    if words is None:
        return None
    first, last, step = words
    if not (
        -90 <= first < last <= 90 and (last - first) / _MOST_GRID_POINTS < step <= last - first
    ):
        raise InputError(
            "--grid needs two rising angles from -90 to 90 and a step, as in -60 60 2."
        )
    return first + step * np.arange(int((last - first) / step + 1e-9) + 1)
