"""Find directions of arrival from the snapshots of a line or a plane of antennas.

The file has a row for each snapshot and a column of complex samples for each antenna. It is a
table, or an array in a .npy, .npz or .mat file. Angles are in degrees from broadside: an antenna
at p wavelengths responds with exp(-2 pi j p sin(angle)). With --xy they are azimuths, and the
response is exp(-2 pi j (x cos(angle) + y sin(angle))).
"""

from __future__ import annotations

import argparse
from typing import Any

import sysid_stls as st
from sysid_stls._errors import InputError, count, errors_about
from sysid_stls._lazy import Array, np
from sysid_stls.cli._command import CONVERGENCE, PROGRAM, Outcome, attributes
from sysid_stls.cli._outputs import write_plot
from sysid_stls.cli._parser import Parser
from sysid_stls.cli._reading import choose_columns, describe_reading, read_file, reading_summary

EXAMPLES = (
    f"{PROGRAM} doa snapshots.npy --sources 2 --plot spectrum.png",
    f"{PROGRAM} doa capture.csv --columns 1-8 --iq --positions 0 0.5 2 3",
    f"{PROGRAM} doa frames.mat --variable frame_1 --index 0 --transpose --spacing 0.94",
)

_MOST_GRID_POINTS = 100_000
_PASSED_ON = (
    "spacing", "covariance_of", "sources", "noise_level", "gain_error", "phase_error",
    "position_error", "refine", "max_iter",
)  # fmt: skip
_REPORTED = ("angles", "stderr", "powers", "noise_level", "gains", "positions")
_MOST_NAMES = 5
_RISES_BEYOND_CHANCE = 8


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
    add("--xy", type=float, nargs="+", metavar="X Y", help="a pair for each antenna in a plane")
    for kind, unit in (("gain", "SHARE"), ("phase", "DEGREES"), ("position", "D")):
        about = f"of each antenna's {kind}: one for all, or one for each"
        group.add_argument(
            f"--{kind}-error", type=float, nargs="+", default=0.0, metavar=unit, help=about
        )

    parser.add_columns_option("--columns", "the antennas in a table (default: all)", required=False)
    add = parser.add_argument
    add("--iq", action="store_true", help="each antenna has two real columns, I and then Q")
    about = "the file holds the mean of x x^H over N snapshots x"
    add("--covariance-of", type=int, metavar="N", help=about)
    add("--transpose", action="store_true", help="the file has a row for each antenna")
    add("--index", type=int, nargs="+", metavar="I", help="picks a matrix along the leading axes")
    parser.add_reading_options(timed=False)


def run(args: argparse.Namespace) -> Outcome:
    """Find the directions."""
    snapshots, reading = _read_snapshots(args)
    # Real columns are nearly always I/Q pairs, which would pass for twice as many antennas.
    if not np.iscomplexobj(snapshots):
        raise InputError(
            f"{reading['file']} holds real numbers, which cannot tell an angle from its negative. "
            "If they are pairs of I and Q, pass --iq; else save complex samples."
        )
    if args.xy and len(args.xy) != 2 * snapshots.shape[1]:
        raise InputError(
            f"--xy has {len(args.xy)} numbers, and the file has {snapshots.shape[1]} antennas; "
            "give x and y for each, or pass --transpose."
        )
    positions = np.reshape(args.xy, (-1, 2)) if args.xy else args.positions
    grid = _grid(args.grid, 360 if args.xy else 90)
    result = st.doa(snapshots, positions=positions, grid=grid, **attributes(args, *_PASSED_ON))
    write_plot(args, result.plot)
    number = args.covariance_of or len(snapshots)
    what = "the covariance of " * bool(args.covariance_of) + count(number, "snapshot")
    data = {"reading": [reading], "snapshots": number, "antennas": snapshots.shape[1]}
    text = f"{reading_summary(reading, what)}\n{result}"
    return Outcome(text, data | attributes(result, *_REPORTED, *CONVERGENCE))


def _grid(words: list[float] | None, widest: int) -> Any:
    if words is None:
        return None
    first, last, step = words
    if not (
        -widest <= first < last <= widest
        and (last - first) / _MOST_GRID_POINTS < step <= last - first
    ):
        raise InputError(
            f"--grid needs two rising angles from {-widest} to {widest} and a step, as in -60 60 2."
        )
    return first + step * np.arange(int((last - first) / step + 1e-9) + 1)


def _read_snapshots(args: argparse.Namespace) -> tuple[Array, dict[str, Any]]:
    """Return snapshots × antennas, as the options of ``doa`` say, and how the file was read."""
    from sysid_stls.io._source import read_bytes
    from sysid_stls.io.formats._arrays import load_variables

    with errors_about(args.file):
        variables = None if args.file == "-" else load_variables(read_bytes(args.file))
    if variables is None:
        record = read_file(args.file, args)
        return _joined([_from_table(record, args)], args), describe_reading(record)
    if args.columns:
        raise InputError("--columns is for tables; choose an array with --variable.")
    names = _names(variables.arrays, args)
    snapshots = _joined([_from_array(variables.arrays[name], args) for name in names], args)
    notes = [f"Read the array {name!r}." for name in names if name]
    reading = {"file": args.file, "rows": len(snapshots), "dt": None, "time_unit": None}
    return snapshots, reading | {"notes": notes}


def _joined(parts: list[Array], args: argparse.Namespace) -> Array:
    parts = [part.T if args.transpose else part for part in parts]
    if len({part.shape[1] for part in parts}) > 1:
        raise InputError("The variables differ in their numbers of antennas; choose like ones.")
    samples = np.vstack(parts)
    if not args.iq:
        return samples
    if np.iscomplexobj(samples) or samples.shape[1] % 2:
        raise InputError(
            f"--iq needs a pair of real columns for each antenna, but {args.file} gives "
            f"{samples.shape[1]} {'complex' if np.iscomplexobj(samples) else 'real'} ones; choose "
            "them with --columns, or leave --iq out."
        )
    return samples[:, ::2] + 1j * samples[:, 1::2]


def _from_table(record: st.Record, args: argparse.Namespace) -> Array:
    if args.index:
        raise InputError("--index is for arrays of more than 2 dimensions, not for tables.")
    if args.columns:
        chosen = choose_columns(record, args.columns, "--columns").values
        return chosen if args.iq else chosen.astype(record.values.dtype)
    if args.iq or np.iscomplexobj(record.values):
        for name, column in zip(record.names, record.values.T, strict=True):
            if _is_like_time(column):
                raise InputError(
                    f"column {name!r} of {record.source} rises like time or a counter; name the "
                    "antennas with --columns."
                )
    return record.values


def _is_like_time(column: Array) -> bool:
    steps = np.diff(column.real)
    if column.imag.any() or len(steps) < 2 or not (steps > 0).all():
        return False
    return len(steps) >= _RISES_BEYOND_CHANCE or np.ptp(steps) < 0.01 * steps[0]


def _names(arrays: dict[str, Array], args: argparse.Namespace) -> list[str]:
    from sysid_stls._checks import suggest

    candidates = [name for name, array in arrays.items() if array.size > 1]
    listed = ", ".join(f"{name} {arrays[name].shape}" for name in candidates[:_MOST_NAMES])
    listed += ", ..." * (len(candidates) > _MOST_NAMES)
    for name in args.variable or ():
        if name not in arrays:
            hint = suggest(name, arrays) or f" It has {listed}."
            raise InputError(f"{args.file} has no array {name!r}.{hint}")
    chosen = args.variable or [n for n in candidates if np.iscomplexobj(arrays[n])] or candidates
    if not args.variable and len(chosen) != 1:
        raise InputError(f"{args.file} has {listed or 'no arrays'}; choose one with --variable.")
    return chosen


def _from_array(array: Array, args: argparse.Namespace) -> Array:
    index = tuple(args.index or ())
    is_inside = all(0 <= i < n for i, n in zip(index, array.shape, strict=False))
    if 0 < len(index) < array.ndim and is_inside:
        array, index = array[index], ()
    if index or np.squeeze(array).ndim > 2:
        raise InputError(
            f"The array in {args.file} has shape {array.shape}; choose a matrix in it with "
            "--index, which counts its leading axes from 0."
        )
    matrix = np.squeeze(array)
    # A vector is one snapshot whichever way it stands, also after --transpose.
    return matrix if matrix.ndim == 2 else matrix.reshape((-1, 1) if args.transpose else (1, -1))
