"""LTspice's export of an AC analysis, whose cells hold two numbers each."""

import csv
import io
import re

from sysid_stls._errors import InputError, count, option, spell

_HEADER = re.compile(r"Freq\.\t[^\n]*\n(?:Step Information[^\n]*\n)?[^\t\n]+\t[^\t\n]+,")
_STEP = re.compile(r"^Step Information:[ \t]*(.*)\n?", re.MULTILINE)


def is_ltspice(text: str) -> bool:
    """Whether a text begins as the export does."""
    return bool(_HEADER.match(text))


def as_table(text: str, step: int | None) -> tuple[str, str]:
    """Return one run as CSV with a column for each number, and a note on what it is."""
    header, _, body = text.partition("\n")
    whole, *parts = _STEP.split(body)
    titles, runs = parts[::2] or [""], parts[1::2] or [whole]
    if (step is None and len(runs) > 1) or not 1 <= (1 if step is None else step) <= len(runs):
        wrong = "" if step is None else f"{option('step')} is {step}, but "
        raise InputError(
            f"{wrong}this file holds {count(len(runs), 'run')} of a stepped simulation; choose "
            f"one, counting from 1, with {spell('step')}."
        )
    title, run = titles[(step or 1) - 1], runs[(step or 1) - 1]
    ends = ("magnitude (dB)", "phase (degrees)") if "dB" in run else ("real", "imag")
    names = [f"{trace} {end}" for trace in header.split("\t")[1:] for end in ends]
    table = io.StringIO()
    csv.writer(table, lineterminator="\n").writerow(["frequency (Hz)", *names])
    table.write(re.sub(r"[()]|dB|[^\x00-\x7f]", "", run).replace("\t", ","))
    return table.getvalue(), f"An AC analysis of LTspice{f', with {title}' if title else ''}."
