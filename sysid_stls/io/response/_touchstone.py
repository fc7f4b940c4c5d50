"""Touchstone files of network analysers, versions 1 and 2, which scikit-rf parses.

Its `Network` would try to unpickle a file first, so we call the parser alone. That turns every
kind of parameter into S. We hide the kind from it, and so get the Z, Y, G or H that the file holds.
"""

import io
import re

import numpy as np

from sysid_stls._errors import InputError
from sysid_stls.io._source import damaged
from sysid_stls.io.response._file import ResponseFile

_SUFFIX = re.compile(r"\.([sgzyh]\d+p|ts)(?:\.(?:gz|bz2|xz|zip))?$", re.IGNORECASE)
_OPTIONS = re.compile(r"^[ \t]*#([^!\n]*)", re.MULTILINE)
_VERSION_2 = re.compile(r"^[ \t]*\[version\]", re.IGNORECASE | re.MULTILINE)
_OPTION_WORDS = r"[kmg]?hz", r"[szygh]", r"ri|ma|db"
_DEFAULTS = "ghz", "s", "ma"  # those of the standard
# Version 1 divides an impedance by the reference, and multiplies an admittance by it.
_REFERENCE_POWERS = {"s": 0, "z": 1, "y": -1, "h": np.diag([1, -1]), "g": np.diag([-1, 1])}


def is_touchstone(name: str, text: str) -> bool:
    """Whether a file's name or its content says that it is Touchstone."""
    line = _OPTIONS.search(text)
    has_options = line and re.fullmatch(r"\s*[kmg]?hz\s+[szygh]\s+(ri|ma|db)\b.*", line[1].lower())
    return bool(_SUFFIX.search(name) or _VERSION_2.search(text) or has_options)


def read_touchstone(name: str, text: str) -> ResponseFile:
    """Return the file's parameters, with port i as output i and input i."""
    try:
        from skrf.io.touchstone import Touchstone
    except ImportError:
        raise InputError(
            "reading Touchstone needs scikit-rf; run: pip install 'sysid-stls[formats]'."
        ) from None
    suffix, is_version_2 = _SUFFIX.search(name), bool(_VERSION_2.search(text))
    if not (suffix or is_version_2):
        raise InputError(
            "this is Touchstone, whose name must give the number of ports; end it in .s1p, .s2p "
            "and so on."
        )
    unit, kind, form, reference = _options(text)
    stream = io.StringIO(_OPTIONS.sub(f"# {unit} s {form} r {reference}", text))
    stream.name = f"network.{suffix[1] if suffix else 'ts'}"
    with damaged("Touchstone file"):
        network = Touchstone(stream)
        frequencies, values = network.get_sparameter_arrays()
        if not is_version_2:
            values = values * float(reference) ** np.array(_REFERENCE_POWERS[kind])
    if not len(frequencies) or (network.frequency_nb or len(frequencies)) != len(frequencies):
        raise InputError("this Touchstone file is cut short; save or copy it again.")
    ports = range(1, values.shape[1] + 1)
    notes = [f"Touchstone: {kind.upper()} parameters of a {len(ports)}-port."]
    if network.noise is not None:
        notes.append("Its noise parameters, from where the frequency falls, are left out.")
    labels = [f"port {port}" for port in ports]
    if set(network.port_modes) != {"S"}:
        modes = {"S": "single-ended", "D": "differential", "C": "common"}
        labels = [f"{a} ({modes[b]})" for a, b in zip(labels, network.port_modes, strict=True)]
    inputs, outputs = (tuple(f"{label} {side}" for label in labels) for side in ("in", "out"))
    return ResponseFile(frequencies, values, None, inputs, outputs, tuple(notes))


def _options(text: str) -> list[str]:
    """Return the unit, the kind, the form and the reference, which may stand in any order."""
    line = _OPTIONS.search(text)
    if line is None:
        raise InputError(
            "this Touchstone file has no option line to give its units; add one, such as "
            "'# Hz S RI R 50'."
        )
    rest, *reference = re.split(r"\br\s+(\S+)", line[1].lower())
    words, found = " ".join([rest, *reference[1:]]).split(), []
    for pattern, default in zip(_OPTION_WORDS, _DEFAULTS, strict=True):
        found.append(next((word for word in words if re.fullmatch(pattern, word)), default))
    if unknown := [word for word in words if word not in found]:
        raise InputError(f"the option line has {unknown[0]!r}, which is no Touchstone; correct it.")
    return [*found, reference[0] if reference else "50"]
