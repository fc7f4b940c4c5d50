"""The rows of a regression table, with the noise that the options of ``regress`` state."""

import argparse
from dataclasses import dataclass

import numpy as np

import sysid_stls as st
from sysid_stls._checks import Array
from sysid_stls._errors import InputError, count
from sysid_stls.cli._parser import split_levels
from sysid_stls.cli._reading import Signals, choose_columns

_POWERS = {"std": 1.0, "variance": 0.5, "weight": -0.5}


@dataclass(frozen=True)
class Observations:
    """The complete rows of the inputs and outputs, side by side."""

    values: Array
    std: Array
    correlation: Array  # for each row, between the errors of a single input and output
    noise: str  # what was assumed, in words


def read_observations(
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
