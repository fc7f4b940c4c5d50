"""Reading the snapshots of an antenna array, from a table or from a file of arrays."""

import argparse
from typing import Any

import numpy as np

import sysid_stls as st
from sysid_stls._checks import Array, suggest
from sysid_stls._errors import InputError, errors_about
from sysid_stls.cli._reading import choose_columns, describe_reading, read_file
from sysid_stls.io._source import read_bytes
from sysid_stls.io._table import Remarks
from sysid_stls.io.formats._arrays import load_variables

_MOST_NAMES = 5
_RISES_BEYOND_CHANCE = 8


def read_snapshots(args: argparse.Namespace) -> tuple[Array, dict[str, Any]]:
    """Return snapshots × antennas, as the options of ``doa`` say, and how the file was read."""
    with errors_about(args.file):
        variables = None if args.file == "-" else load_variables(read_bytes(args.file, Remarks()))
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
