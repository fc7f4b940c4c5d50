"""What a column's heading says: its part of a complex value, its unit, and its channel."""

import re
from typing import NamedTuple

from sysid_stls.io.response._file import HERTZ

_ROLES = {
    "stderr": r"std|stderr|stdev|sigma|σ|uncertainty",
    "real": r"re|real|reel|zre|zreal|realteil|resistance",
    "imag": r"im|imag|imaginary|zim|zimag|imaginärteil|reactance",
    "phase": r"phase|phases|phi|φ|ϕ|θ|theta|angle|ang|arg|ph|pha|zphz|phz|deg|degrees?|°|radians?",
    "magnitude": r"magnitude|mag|gain|amplitude|ampl?|abs|mod|modulus|zmod|betrag|db|logmag|linmag",
    "frequency": r"f|freq|frequency|frequencies|frequenz|fréquence|w|omega|ω",
}
_UNITS = {
    "degrees": r"degs?|degrees?|°|º|grad",
    "radians": r"rads?|radians?",
    "dB": r"db[a-zµ]?|decibels?|logmag",
    "linear": r"lin|linear|linmag|abs|ratio|[kmµ]?ohms?|[kmµ]?ω",
}
_FILLERS = r"part|in|of|err|error|dev|wrapped|unwrapped"
_RADIANS_PER_SECOND = re.compile(r"(?<![a-z])rad(?:ians?)?[\s_/·*]*(?:per|p)?[\s_]*s(?:ec)?", re.I)
_QUOTIENT = re.compile(r"[(\[]\s*[a-zµ]{1,3}\s*/\s*[a-zµ(][\w²^/()]{0,7}\s*[)\]]$", re.I)
_CAMEL = re.compile(r"\b(Re|Im|Mag|Ph|Abs|Real|Imag|Phase|[Ff]req)(?=[A-Z])")


class Heading(NamedTuple):
    """A column's role and unit, each "" if the heading leaves it open, and the rest of it."""

    role: str
    unit: str
    channel: str
    sign: int


def read_heading(name: str, unit: str = "") -> Heading:
    """Take apart the likes of "CH3 Phase(Deg)", "re_motor", "-Z'' / Ohm" and "w_rad_s"."""
    text = name if unit in name else f"{name} ({unit})"
    if _RADIANS_PER_SECOND.search(text):
        return Heading("frequency", "rad/s", "", 1)
    sign = -1 if text.lstrip().startswith(("-", "−")) else 1
    is_quotient = bool(_QUOTIENT.search(text))
    text = _CAMEL.sub(r"\1 ", _QUOTIENT.sub("", text))
    text = re.sub(r"(?<=\w)(''|\"|″|′′)", " imag ", text)
    text = re.sub(r"(?<=\w)['′]", " real ", text)
    text = re.sub(r"\|(.*)\|", r"\1 magnitude ", text)
    words = re.findall(r"[^\W\d_]+|\d+|°", text)
    roles = [role for role, pattern in _ROLES.items() if _any(pattern, words)]
    units = [each for each, pattern in _UNITS.items() if _any(pattern, words)]
    hertz = [_hertz(word) for word in words if re.fullmatch(r"[kmgt]?hz|rpm", word, re.I)]
    # "Gain at 1 kHz" is no frequency, and "Frequency response (dB)" is none either.
    if roles == ["frequency"] or (hertz and not roles):
        return Heading("frequency", hertz[0] if hertz else "", "", 1)
    role = "phase" if "radians" in units and roles in ([], ["magnitude"]) else next(iter(roles), "")
    allowed = {"phase": ("degrees", "radians"), "magnitude": ("dB", "linear")}.get(role, ("dB",))
    found = [each for each in [*units, *["linear"] * is_quotient] if each in allowed]
    known = "|".join([*_ROLES.values(), *_UNITS.values(), _FILLERS])
    return Heading(role, next(iter(found), ""), _without(known, text), sign)


def _any(pattern: str, words: list[str]) -> bool:
    return any(re.fullmatch(pattern, word.lower()) for word in words)


def _hertz(word: str) -> str:
    """Return a unit's proper spelling. Only the case tells milli from mega, so "mhz" is open."""
    if word.lower() == "mhz":
        return word if word in HERTZ else "MHz" * (word[0] == "M")
    return next(unit for unit in HERTZ if unit.lower() == word.lower())


def _without(pattern: str, text: str) -> str:
    """Return a heading without these words, and without the brackets and signs that they leave."""
    text = re.sub(rf"(?<![^\W\d_])(?:{pattern})(?![^\W\d_])|°", " ", text, flags=re.I)
    text = re.sub(r"[(\[{][\s.]*[)\]}]", " ", text)
    text = " ".join(text.replace("_", " ").split()).strip(" .:,/-−")
    return text[1:-1] if re.fullmatch(r"[(\[][^()\[\]]*[)\]]", text) else text
