"""Fit a model to a measured frequency response.

The file is Touchstone, an AC analysis of LTspice, or a table of real and imaginary parts or of
magnitudes and phases. Where its header leaves a column or a unit open, the command asks for it.
Frequencies in options and results are in hertz, and times in seconds.
"""

from __future__ import annotations

import argparse
import io
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import sysid_stls as st
from sysid_stls._errors import InputError, count, errors_about
from sysid_stls._lazy import np
from sysid_stls.cli._command import CONVERGENCE, PROGRAM, Outcome, attributes, paragraphs
from sysid_stls.cli._outputs import write_csv, write_figure
from sysid_stls.cli._parser import Parser
from sysid_stls.cli._reading import choose_columns, read_file, reading_summary
from sysid_stls.io._table import ReadOptions
from sysid_stls.io.response._file import (
    HERTZ,
    MAGNITUDE_UNITS,
    PHASE_UNITS,
    ResponseFile,
    ResponseLayout,
)

EXAMPLES = (
    f"{PROGRAM} bode sweep.csv --weights relative --plot fit.png --save model.json",
    f"{PROGRAM} bode filter.s2p --common-poles --order 12 --band 1e9 3e9",
    f"{PROGRAM} bode cell.txt --frequency-unit Hz --real 1 --imag 2 --nyquist arcs.png",
)

_COLUMNS = {
    "frequency": "the frequency",
    "real": "real parts",
    "imag": "imaginary parts",
    "magnitude": "magnitudes",
    "phase": "phases, wrapped or not",
    "stderr": "standard errors of the complex values",
}
_UNITS = {"frequency_unit": tuple(HERTZ), "magnitude_unit": MAGNITUDE_UNITS}
_UNITS["phase_unit"] = PHASE_UNITS
_PASSED_ON = "weights dt common_poles band dead_time stable feedthrough robust max_order max_iter"
_PER_POLE = {"natural_frequencies": "natural frequency (Hz)", "damping_ratios": "damping ratio"}
_MOST_DRAWN = 4  # outputs, and inputs


def add_arguments(parser: Parser) -> None:
    """Declare the command's arguments."""
    add, switch = parser.add_argument, argparse.BooleanOptionalAction
    parser.add_input()
    add("--order", type=int, metavar="N", help="states, two to a resonance (default: chosen)")
    add(
        "--max-order", type=int, metavar="N", help="the most to try (default: 100; MIMO states: 40)"
    )
    add("--common-poles", action="store_true", help="count poles that all entries share")
    about = "relative suits decades of gain (default: the file's standard errors, or uniform)"
    add("--weights", choices=("uniform", "relative"), help=about)
    add("--band", type=float, nargs=2, metavar=("LOW", "HIGH"), help="the frequencies to fit")
    add("--dead-time", type=_dead_time, default=0.0, metavar="TIME", help="a delay, or auto")
    add("--dt", dest="period", type=float, metavar="PERIOD", help="fit a discrete model")
    add("--stable", action=switch, default=True, help="keep the poles stable (default: yes)")
    add("--feedthrough", action=switch, default=True, help="fit a constant term (default: yes)")
    add("--robust", action=switch, help="leave out isolated outliers (default: without --order)")
    parser.add_max_iter(500)
    parser.add_output("--save", "JSON", "write the model with its data")
    parser.add_output("--table", "CSV", "write the table of poles")
    parser.add_output("--corrected", "CSV", "write the response beside the model's")
    parser.add_plot_option("data, model and error as a Bode plot")
    parser.add_output("--nyquist", "PICTURE", "draw them in the complex plane")
    add = parser.add_argument_group(
        "the response (found from the header unless given)"
    ).add_argument
    for role, what in _COLUMNS.items():
        add(
            f"--{role}",
            nargs="+",
            action="extend",
            metavar="COLUMNS",
            help=f"{what}: names or indices",
        )
    for name, choices in _UNITS.items():
        add(f"--{name.replace('_', '-')}", choices=choices)
    add("--entry", metavar="OUT,IN", help="fit one entry, counting from 1: 2,1 is S21")
    add("--step", type=int, metavar="N", help="the run of a stepped LTspice simulation, from 1")
    parser.add_reading_options(timed=False)


def run(args: argparse.Namespace) -> Outcome:
    """Fit the model."""
    from sysid_stls.frontends.frequency._arguments import from_arrays
    from sysid_stls.frontends.frequency._result import summary
    from sysid_stls.io._model_file import check_name
    from sysid_stls.io._source import source_name

    if args.save:
        check_name(args.save)
    file, name = read_response_file(args), source_name(args.file)
    with errors_about(name):
        data = from_arrays(file.frequencies, file.values)
        data = replace(data, inputs=file.inputs, outputs=file.outputs)
        if file.stderr is not None and args.weights is None:
            if not (file.stderr[~np.isnan(file.values)] > 0).all():
                raise InputError("a standard error is empty or not above 0; pass --weights.")
            data = replace(
                data, stated_weights=np.where(file.stderr > 0, file.stderr, np.inf) ** -2
            )
    options = attributes(args, *_PASSED_ON.split()) | {"dt": args.period}
    fit = st.fit_frequency_response(data, order=args.order, **options)
    _write(fit, args)
    reading = {"file": name, "rows": len(file.values), "dt": None, "time_unit": "s"}
    reading["notes"] = file.notes
    size = count(len(file.values), "row")
    text = paragraphs(
        reading_summary(reading, size), summary(fit, "s"), str(fit.order_evidence or "")
    )
    return Outcome(text, {"reading": [reading]} | _as_data(fit))


def read_response_file(args: argparse.Namespace) -> ResponseFile:
    """Read the file, in whichever of its formats, as the options say."""
    from sysid_stls.io._source import read_bytes, source_name
    from sysid_stls.io.response._columns import response_in
    from sysid_stls.io.response._ltspice import as_table, is_ltspice
    from sysid_stls.io.response._touchstone import is_touchstone, read_touchstone

    name, source, text = source_name(args.file), args.file, ""
    if source == "-" or Path(source).expanduser().is_file():  # and not 'book.xlsx:sheet'
        with errors_about(name):
            content = read_bytes(source)
        text, source = _as_text(content), _named(content, name) if source == "-" else source
    is_simulated = is_ltspice(text)
    if args.step is not None and not is_simulated:
        raise InputError(f"--step is for LTspice's files, and {name} is none; leave it out.")
    if is_touchstone(name, text):
        for option in (option for option in (*_COLUMNS, *_UNITS) if getattr(args, option)):
            flag = option.replace("_", "-")
            raise InputError(f"--{flag} has no meaning for Touchstone; choose with --entry.")
        with errors_about(name):
            return _entry(read_touchstone(name, text), args.entry)
    if is_simulated:
        with errors_about(name):
            table, note = as_table(text, args.step)
        source = _named(table.encode(), name)
    if isinstance(source, str):
        record = read_file(source, args)
    else:
        record = st.read_record(source, **attributes(args, *ReadOptions.__annotations__))
    layout = ResponseLayout(_chosen_columns(record, args), **attributes(args, *_UNITS))
    with errors_about(name):
        file = response_in(record, layout)
        if is_simulated:
            file = replace(file, notes=(note, *file.notes[len(record.notes) :]))
        return _entry(file, args.entry)


def _as_text(content: bytes) -> str:
    """Decode well enough to recognise the formats whose syntax is ASCII."""
    encoding = "utf-8-sig"
    if content.startswith((b"\xff\xfe", b"\xfe\xff")) or content[1:2] == b"\0":
        encoding = "utf-16-le" if content[1:2] == b"\0" else "utf-16"
    return re.sub(r"\r\n?", "\n", content.decode(encoding, errors="replace"))


def _named(content: bytes, name: str) -> Any:
    stream = io.BytesIO(content)
    stream.name = name
    return stream


def _chosen_columns(record: st.Record, args: argparse.Namespace) -> dict[str, Any]:
    given = {role: words for role in _COLUMNS if (words := getattr(args, role))}
    names = {
        role: choose_columns(record, words, f"--{role}").names for role, words in given.items()
    }
    if len(names.get("frequency", ())) > 1:
        raise InputError("--frequency lists several columns; give one.")
    return {role: list(map(record.names.index, chosen)) for role, chosen in names.items()}


def _entry(file: ResponseFile, words: str | None) -> ResponseFile:
    if words is None:
        return file
    _, outputs, inputs = file.values.shape
    match = re.fullmatch(r"[A-Za-z]?(?:(\d)(\d)|(\d{1,9}),(\d{1,9}))", words)
    row, column = (int(n) - 1 for n in match.groups() if n) if match else (-1, -1)
    if not (0 <= row < outputs and 0 <= column < inputs):
        raise InputError(f"--entry is {words!r}; give one from 1,1 to {outputs},{inputs}.")
    cell = np.s_[:, row : row + 1, column : column + 1]
    stderr = None if file.stderr is None else file.stderr[cell]
    labels = file.inputs[cell[2]], file.outputs[cell[1]]
    return ResponseFile(file.frequencies, file.values[cell], stderr, *labels, file.notes)


def _dead_time(word: str) -> float | str:
    try:
        return word if word == "auto" else float(word)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{word!r} is neither a number nor auto") from None


def _write(fit: st.FrequencyFitResult, args: argparse.Namespace) -> None:
    from sysid_stls.frontends.frequency._plots import plot_bode

    if "--save" in args.staged:
        fit.save(args.staged["--save"])
    if "--table" in args.staged:
        columns = {"real part": fit.poles.real, "imaginary part": fit.poles.imag}
        columns["pole std. error"] = fit.poles_stderr
        for name, title in _PER_POLE.items():
            columns[title] = getattr(fit, name)
            columns[f"{title} std. error"] = getattr(fit, f"{name}_stderr")
        write_csv(args.staged["--table"], list(columns), np.column_stack(list(columns.values())))
    if "--corrected" in args.staged:
        header = [
            f"{source} to {output}{end} {part}"
            for end in ("", " corrected")
            for output in fit.output_names
            for source in fit.input_names
            for part in ("real", "imag")
        ]
        both = np.stack([fit.response, fit.response_hat], axis=1).reshape(len(fit.response), -1)
        table = np.column_stack([fit.frequencies, np.ascontiguousarray(both).view(float)])
        write_csv(args.staged["--corrected"], ["frequency (Hz)", *header], table)
    outputs, inputs = fit.response.shape[1:]
    rows, across = min(outputs, _MOST_DRAWN), min(inputs, _MOST_DRAWN)
    write_figure(
        args,
        lambda draw: draw.grid_figure(
            lambda ax: plot_bode(fit._curves, "frequency (Hz)", ax),
            (2 * outputs, inputs),
            (2 * rows, across),
            2.6 if rows == 1 else 1.7,
            None,
        ),
    )
    write_figure(
        args,
        lambda draw: draw.grid_figure(
            fit.plot_nyquist, (outputs, inputs), (rows, across), 6 / rows**0.6, None, share=False
        ),
        "--nyquist",
    )


def _as_data(fit: st.FrequencyFitResult) -> dict[str, Any]:
    estimates = "poles", *_PER_POLE, "static_gain", "dead_time"
    names = ["order", "dt", *(name + end for name in estimates for end in ("", "_stderr"))]
    data = {"inputs": fit.input_names, "outputs": fit.output_names} | attributes(
        fit._model, *"ABCD"
    )
    data |= attributes(fit, *names, "relative_error", *CONVERGENCE)
    evidence = fit.order_evidence
    return data | {
        "order_evidence": evidence and attributes(evidence, "orders", "relative_error", "bic")
    }
