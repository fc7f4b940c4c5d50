"""Fit a linear relation between columns that all have errors.

Each row is one observation, in any order. A noise is a standard deviation (0.1, or 0 for exact),
a share of each value (2%), or the name of a column that holds one for each row. Give one noise
for all columns, or one for each. With no noise given, all columns count as equally noisy.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

import sysid_stls as st
from sysid_stls._errors import InputError, count
from sysid_stls.cli._command import CONVERGENCE, PROGRAM, Outcome, attributes
from sysid_stls.cli._outputs import write_csv, write_plot
from sysid_stls.cli._parser import Parser
from sysid_stls.cli._reading import (
    choose_inputs_and_outputs,
    describe_reading,
    read_file,
    reading_summary,
)

if TYPE_CHECKING:
    from sysid_stls.cli._observations import Observations

EXAMPLES = (
    f"{PROGRAM} regress points.csv --inputs x --outputs y --input-noise sx --output-noise sy",
    f"{PROGRAM} regress mix.xlsx --inputs a b --outputs c --input-noise 2% 0 --output-noise 0.1",
    f"{PROGRAM} regress points.csv --inputs x --outputs y --plot line.png",
)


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
    add(
        "--no-scale-covariance",
        dest="scale_covariance",
        action="store_false",
        help="trust the stated noise for the standard errors, whatever the scatter",
    )
    about = "whether to widen them for very noisy inputs (default: auto)"
    add("--error-bars", choices=("auto", "classical", "corrected"), default="auto", help=about)
    parser.add_reading_options(timed=False)


def run(args: argparse.Namespace) -> Outcome:
    """Fit the relation."""
    from sysid_stls.cli._observations import read_observations

    record = read_file(args.file, args)
    inputs, outputs = choose_inputs_and_outputs(record, args)
    is_line = args.intercept and len(inputs.names) == len(outputs.names) == 1
    if "--plot" in args.staged and not is_line:
        raise InputError(
            "--plot draws a line: one input, one output and an intercept. For other fits, "
            "plot the table that --corrected writes."
        )
    table = read_observations(record, inputs, outputs, args)
    result = _fit(table, len(inputs.names), is_line, args)
    if "--corrected" in args.staged:
        _write_corrected(args.staged["--corrected"], inputs.names + outputs.names, table, result)
    if "--plot" in args.staged and isinstance(result, st.LineResult):
        write_plot(
            args.staged["--plot"], result.plot, xlabel=inputs.labels[0], ylabel=outputs.labels[0]
        )
    regressors = len(inputs.names)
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
    import numpy as np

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


def _write_corrected(
    path: Path, names: list[str], table: Observations, result: st.STLSResult
) -> None:
    import numpy as np

    outputs = result.B_hat.reshape(len(table.values), -1)
    inputs = result.A_hat[:, : len(names) - outputs.shape[1]]
    header = [*names, *(f"{name} corrected" for name in names)]
    write_csv(path, header, np.hstack([table.values, inputs, outputs]))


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
