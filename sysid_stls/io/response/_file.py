"""A frequency response as a file holds it, and what the user may say of its layout."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import pi

from sysid_stls._lazy import Array

HERTZ = {"mHz": 1e-3, "Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9, "THz": 1e12}
HERTZ |= {"rad/s": 0.5 / pi, "rpm": 1 / 60}
MAGNITUDE_UNITS = "dB", "linear"
PHASE_UNITS = "degrees", "radians"


@dataclass(frozen=True)
class ResponseFile:
    """Frequencies in hertz, and arrays of frequencies × outputs × inputs with NaN for gaps."""

    frequencies: Array
    values: Array
    stderr: Array | None
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    notes: tuple[str, ...]


@dataclass(frozen=True)
class ResponseLayout:
    """What the user has said of a table. The rest must be in its header.

    `columns` holds positions among the numeric columns, under "frequency", "real", "imag",
    "magnitude", "phase" and "stderr".
    """

    columns: dict[str, Sequence[int]] = field(default_factory=dict)
    frequency_unit: str | None = None
    magnitude_unit: str | None = None
    phase_unit: str | None = None
