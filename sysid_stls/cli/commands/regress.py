"""Fit a linear relation between columns that all have errors.

Each row is one observation, in any order. A noise is a standard deviation (0.1, or 0 for exact),
a share of each value (2%), or the name of a column that holds one for each row. Give one noise
for all columns, or one for each. With no noise given, all columns count as equally noisy.
"""

from __future__ import annotations

import argparse
from dataclasses import dataclass
from typing import Any

import sysid_stls as st
from sysid_stls._errors import InputError, count
from sysid_stls._lazy import Array, np
from sysid_stls.cli._command import CONVERGENCE, PROGRAM, Outcome, attributes
from sysid_stls.cli._outputs import write_csv, write_plot
from sysid_stls.cli._parser import Parser, split_levels
from sysid_stls.cli._reading import (
    Signals,
    check_distinct,
    choose_columns,
    describe_reading,
    read_file,
    reading_summary,
)

EXAMPLES = (
    f"{PROGRAM} regress points.csv --inputs x --outputs y --input-noise sx --output-noise sy",
    f"{PROGRAM} regress mix.xlsx --inputs a b --outputs c --input-noise 2% 0 --output-noise 0.1",
    f"{PROGRAM} regress points.csv --inputs x --outputs y --plot line.png",
)
_POWERS = {"std": 1.0, "variance": 0.5, "weight": -0.5}


def add_arguments(parser: Parser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    parser.add_input()
    parser.add_columns_option("--inputs", "the regressors")
    parser.add_columns_option("--outputs", "the responses")
    add("--no-intercept", dest="intercept", action="store_false", help="fit through the origin")
    add("--drop-incomplete", action="store_true", help="leave out rows with an empty cell")
    parser.add_output("--corrected", "CSV", "write the data and their corrected values")
    parser.add_plot_option("a line fit")
    add = parser.add_argument_group("noise").add_argument
    noise: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "NOISE"}
    add("--input-noise", **noise, help="default: 0, if --output-noise is given")
    add("--output-noise", **noise, help="of the responses")
    add(
        "--noise-columns",
        choices=("std", "variance", "weight"),
        default="std",
        help="what the columns of noise hold; a weight is 1 / variance (default: std)",
    )
    add("--correlation", metavar="VALUE", help="of the errors of x and y: a number or a column")
    add("--covariance", metavar="VALUE", help="the same, as a covariance")
    about = "trust the stated noise for the standard errors, whatever the scatter"
    add("--no-scale-covariance", dest="scale_covariance", action="store_false", help=about)
    about = "whether to widen them for very noisy inputs (default: auto)"
    add("--error-bars", choices=("auto", "classical", "corrected"), default="auto", help=about)
    parser.add_reading_options(timed=False)


def run(args: argparse.Namespace) -> Outcome:
    """Fit the relation."""
    record = read_file(args.file, args)
    inputs = choose_columns(record, args.inputs, "--inputs")
    outputs = choose_columns(record, args.outputs, "--outputs")
    check_distinct(inputs, outputs)
    is_line = args.intercept and len(inputs.names) == len(outputs.names) == 1
    if "--plot" in args.staged and not is_line:
        raise InputError(
            "--plot draws a line: one input, one output and an intercept. For other fits, "
            "plot the table that --corrected writes."
        )
    table = _read_observations(record, inputs, outputs, args)
    result = _fit(table, len(inputs.names), is_line, args)
    regressors, names = len(inputs.names), inputs.names + outputs.names
    if "--corrected" in args.staged:
        rows = np.column_stack([table.values, result.A_hat[:, :regressors], result.B_hat])
        write_csv(args.staged["--corrected"], [*names, *(f"{n} corrected" for n in names)], rows)
    if isinstance(result, st.LineResult):
        write_plot(args, result.plot, xlabel=inputs.labels[0], ylabel=outputs.labels[0])
    X, stderr = (array.reshape(-1, len(outputs.names)) for array in (result.X, result.stderr))
    data = {
        "reading": [describe_reading(record)],
        "inputs": inputs.names,
        "outputs": outputs.names,
        "rows": len(table.values),
        "dropped_rows": len(record.values) - len(table.values),
        "noise": table.noise,
        "coefficients": X[:regressors],
        "coefficients_stderr": stderr[:regressors],
        "intercept": X[-1] if args.intercept else None,
        "intercept_stderr": stderr[-1] if args.intercept else None,
        "scale_covariance": args.scale_covariance,
        **attributes(result, "covariance", "noise_factor", *CONVERGENCE),
    }
    return Outcome(_as_text(data), data)


def _fit(
    table: Observations, inputs: int, is_line: bool, args: argparse.Namespace
) -> st.STLSResult:
    options = attributes(args, "scale_covariance", "error_bars")
    values, std = table.values, table.std
    if is_line:
        x, y = values.T
        x_std, y_std = (None, None) if args.output_noise is None else std.T
        return st.fit_line(x, y, x_std=x_std, y_std=y_std, correlation=table.correlation, **options)
    A, B = np.hsplit(values, [inputs])
    if table.correlation.any():
        cov = std[:, :, None] * std[:, None]
        cov[:, [0, 1], [1, 0]] *= table.correlation[:, None]
        return st.ewtls(A, B, cov=cov, **options)
    if args.intercept:
        A, std = np.insert(A, inputs, 1, axis=1), np.insert(std, inputs, 0, axis=1)
    return st.ewtls(A, B, std=std, **options)


def _as_text(data: dict[str, Any]) -> str:
    from sysid_stls.core._result import with_error

    (reading,) = data["reading"]
    dropped = f", {data['dropped_rows']} more left out" if data["dropped_rows"] else ""
    size = count(data["rows"], "row") + dropped
    lines = [reading_summary(reading, size), f"Noise: {data['noise']}"]
    terms = list(
        zip(data["inputs"], data["coefficients"], data["coefficients_stderr"], strict=True)
    )
    if data["intercept"] is not None:
        terms.append(("intercept", data["intercept"], data["intercept_stderr"]))
    width = max(len(name) for name, _, _ in terms)
    for column, output in enumerate(data["outputs"]):
        lines += ["", f"{output}: coefficient ± standard error"]
        lines += [f"  {name:{width}}  {with_error(x[column], s[column])}" for name, x, s in terms]
    scaled = "include" if data["scale_covariance"] else "do not include"
    lines += ["", f"Cost {data['cost']:.8g} ({data['message']})."]
    lines.append(f"Noise factor {data['noise_factor']:.4g}, which the standard errors {scaled}.")
    return "\n".join(lines)


@dataclass(frozen=True)
class Observations:
    """The complete rows of the inputs and outputs, side by side."""

    values: Array
    std: Array
    correlation: Array  # for each row, between the errors of a single input and output
    noise: str  # what was assumed, in words


def _read_observations(
    record: st.Record, inputs: Signals, outputs: Signals, args: argparse.Namespace
) -> Observations:
    """Gather the values and their noise, and refuse an incomplete row unless told to drop it."""
    names, values = inputs.names + outputs.names, np.hstack([inputs.values, outputs.values])
    if np.iscomplexobj(values):
        raise InputError(f"{record.source} holds complex numbers; fit them with st.ewtls.")
    if args.output_noise is None:
        if args.input_noise is not None:
            raise InputError("--input-noise needs --output-noise too; 0 makes the outputs exact.")
        std = np.ones(values.shape)
        noise = "1 in every column, so units matter; see --input-noise and --output-noise"
    else:
        sides = [
            _deviations(record, inputs, args.input_noise or ["0"], "--input-noise", args),
            _deviations(record, outputs, args.output_noise, "--output-noise", args),
        ]
        std = np.hstack([deviations for deviations, _ in sides])
        noise = ", ".join(words for _, words in sides)
    correlation, words = _correlation(record, std, args)
    labels = [*map(repr, names), *(f"the noise of {name!r}" for name in names), "the correlation"]
    lacking = ~np.isfinite(np.column_stack([values, std, correlation]))
    complete = ~lacking.any(axis=1)
    if not complete.all() and not args.drop_incomplete:
        row, column = np.argwhere(lacking)[0]
        raise InputError(
            f"{record.source}: data row {row + 1} has no finite value for {labels[column]}. Fill "
            f"it in, or leave out {count((~complete).sum(), 'such row')} with --drop-incomplete."
        )
    if complete.sum() < (unknowns := len(inputs.names) + args.intercept):
        raise InputError(
            f"{record.source} has {count(complete.sum(), 'complete row')} for {unknowns} "
            "coefficients; add rows, or choose fewer inputs."
        )
    return Observations(values[complete], std[complete], correlation[complete], noise + words)


def _deviations(
    record: st.Record, signals: Signals, words: list[str], flag: str, args: argparse.Namespace
) -> tuple[Array, str]:
    """Return the standard deviation of each value of `signals`, and their description."""
    if len(words) == 1 and len(signals.names) > 1 and words[0] not in record.names:
        try:
            words = split_levels(words[0])
        except InputError as error:
            raise InputError(f"{flag} {error}.") from None
    if len(words) not in (1, len(signals.names)):
        raise InputError(
            f"{flag} has {len(words)} values for {count(len(signals.names), 'column')}; give "
            "one for all, or one for each."
        )
    words = words * len(signals.names) if len(words) == 1 else words
    std, described = np.empty(signals.values.shape), []
    for column, (name, word) in enumerate(zip(signals.names, words, strict=True)):
        number = _number(word.removesuffix("%"), flag)
        if number is None:
            given = _column(record, word, flag)
            _refuse_rows(record, given < 0, f"{flag} {word} is negative")
            with np.errstate(divide="ignore"):
                std[:, column] = np.abs(given) ** _POWERS[args.noise_columns]
            described.append(f"{name}: {args.noise_columns} in column {word}")
            continue
        if number < 0:
            raise InputError(f"{flag} {word} is negative; give a standard deviation.")
        is_relative = word.endswith("%")
        std[:, column] = number / 100 * np.abs(signals.values[:, column]) if is_relative else number
        described.append(f"{name}: {word if number else 'exact'}")
    return std, ", ".join(described)


def _correlation(record: st.Record, std: Array, args: argparse.Namespace) -> tuple[Array, str]:
    given = {kind: vars(args)[kind] for kind in ("correlation", "covariance") if vars(args)[kind]}
    if not given:
        return np.zeros(len(std)), ""
    if len(given) > 1:
        raise InputError("give --correlation or --covariance, not both.")
    ((kind, word),) = given.items()
    flag = f"--{kind}"
    if std.shape[1] > 2:
        raise InputError(f"{flag} needs one input and one output; for more, use st.ewtls.")
    if kind == "covariance" and args.output_noise is None:
        raise InputError("--covariance needs --input-noise and --output-noise.")
    number = _number(word, flag)
    correlation = _column(record, word, flag) if number is None else np.full(len(std), number)
    if kind == "covariance":
        with np.errstate(divide="ignore", invalid="ignore"):
            correlation = np.where(correlation == 0, 0, correlation / std.prod(axis=1))
    beyond = np.abs(correlation) > 1 + 1e-12
    _refuse_rows(record, beyond, f"{flag} {word} gives a correlation beyond -1 to 1")
    return correlation.clip(-1, 1), f", {kind}: {word}"


def _number(word: str, flag: str) -> float | None:
    try:
        number = float(word)
    except ValueError:
        return None
    if not np.isfinite(number):
        raise InputError(f"{flag} is {word}; give a finite number, or a column's name.")
    return number


def _column(record: st.Record, word: str, flag: str) -> Array:
    if word not in record.names and "," in word:
        raise InputError(f"{flag} is {word}; give one column's name, or a number such as 0.5.")
    chosen = choose_columns(record, [word], flag)
    if len(chosen.names) > 1:
        raise InputError(f"{flag} is {word}, which is several columns; name each by itself.")
    return chosen.values[:, 0]


def _refuse_rows(record: st.Record, bad: Array, fault: str) -> None:
    if bad.any():
        raise InputError(
            f"{record.source}: {fault} in data row {bad.argmax() + 1}; correct it, or check "
            "that the option names the right column."
        )
