"""What a command found out about a model, and its tables, which the text and the page share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sysid_stls._errors import count
from sysid_stls._tables import percent
from sysid_stls.frontends.identification._result import IdentificationResult
from sysid_stls.frontends.model._tables import Table, output_table, pole_table
from sysid_stls.frontends.model._validation import Validation
from sysid_stls.io._names import with_unit


@dataclass(frozen=True)
class Check:
    """A model's validation on some data. `start` is the time of their first sample."""

    use: str  # "estimation", "held-back" or "validation"
    title: str
    validation: Validation
    start: float


@dataclass(frozen=True)
class Findings:
    """A model with its checks. `readings` describe the files, and `units` go by channel name."""

    model: IdentificationResult
    readings: Sequence[Mapping[str, Any]]
    checks: Sequence[Check]
    units: Mapping[str, str]
    time_unit: str | None

    def label(self, name: str) -> str:
        """Return a channel's name with its unit."""
        return with_unit(name, self.units.get(name, ""))

    def headline(self) -> str:
        """Return the model's order, period and stability."""
        model = self.model
        period = f"period {model.dt:g} {self.time_unit or ''}" if model.dt else "unknown period"
        stability = "stable" if model.stable else "unstable"
        return f"State-space model of order {model.order}, {period.strip()}, {stability}"

    def fits(self) -> Table:
        """Return the simulation fits, with a row per output and a column per set of data."""
        columns = [("estimation data", self.model.fit)]
        columns += [(c.title, c.validation.fit) for c in self.checks if c.use != "estimation"]
        rows = [
            [name, *(percent(fit[output]) for _, fit in columns)]
            for output, name in enumerate(self.model.output_names)
        ]
        return ["simulation fit", *(title for title, _ in columns)], rows

    def gains(self) -> Table:
        """Return the static gains, with a row per output and a column per input."""
        header = ["static gain ± std. error", *(f"from {name}" for name in self.model.input_names)]
        return header, [
            [name, *gains] for name, _, *gains in output_table(self.model, self.model.fit)[1]
        ]

    def poles(self) -> Table:
        """Return the poles as time constants, frequencies and dampings."""
        header, rows = pole_table(self.model)
        units = {"time constant": "s", "frequency": "Hz"} if self.time_unit == "s" else {}
        return [f"{name} ({units[name]})" if name in units else name for name in header], rows

    def dead_times(self) -> str:
        """Return the dead times in words, or "" if there are none."""
        pairs = zip(self.model.input_names, self.model.delay, strict=True)
        listed = ", ".join(f"{name} {samples}" for name, samples in pairs)
        return f"Dead time in samples: {listed}." if self.model.delay.any() else ""


def residual_tests(validation: Validation) -> Table:
    """Return the outcome of the tests, with a row per output."""
    data = validation._data
    header = ["residual of", "white", *(f"independent of {name}" for name in data.input_names)]
    columns = data.output_names, validation.is_white, validation.is_independent
    return header, [
        [name, *("yes" if passed else "no" for passed in (white, *free))]
        for name, white, free in zip(*columns, strict=True)
    ]


def reading_lines(readings: Sequence[Mapping[str, Any]]) -> list[tuple[str, list[str]]]:
    """Return each file's name with the sentences that tell how it was read and used."""
    files: dict[str, list[str]] = {}
    for part in readings:
        first, last = part["window"]
        digits = 7 if abs(last) < 1e6 else 13
        gaps = part["incomplete_samples"]
        inputs = f"Inputs: {', '.join(part['inputs'])}. " if part["inputs"] else ""
        outputs = f"Outputs: {', '.join(part['outputs'])}." if part["outputs"] else ""
        columns = [f"{inputs}{outputs}".strip()] if inputs or outputs else []
        files.setdefault(part["file"], [*part["notes"], *columns]).append(
            f"{part['use'].capitalize()} data: {count(part['samples'], 'sample')}, "
            f"from {first:.{digits}g} to {last:.{digits}g}{' s' if part['time_unit'] else ''}"
            + (f"; {gaps:,} of them lack a value." if gaps else ".")
        )
    return list(files.items())
