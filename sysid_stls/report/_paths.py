"""The response of one output to one input: its formula, its zeros and the times of its step."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import InputError
from sysid_stls.linalg._recursion import simulate
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.lti._zero_order_hold import sampled, unsampled

STEP_TIMES = ("5 % reached", "rise, 10 to 90 %", "settling, to 2 %")
ONSET = 0.05  # of the final value
LONGEST_FORMULA = 12  # states; beyond, a polynomial's coefficients lose their digits

_ROUNDING = 1e-9  # of a numerator's largest coefficient, on the poles' own time scale
_SPAN = 8  # slowest time constants, after which even a triple lag is within 2 %
_POINTS, _MOST_POINTS = 4000, 400_000  # of a step response: sampled by us, and at a model's period
_RISE, _BAND = (0.1, 0.9), 0.02


def between(model: StateSpace, output: int, source: int) -> StateSpace:
    """Return the model from one input to one output."""
    B, C = model.B[:, [source]], model.C[[output]]
    return StateSpace(model.A, B, C, model.D[[output]][:, [source]], model.dt)


def continuous(path: StateSpace) -> StateSpace | None:
    """Return the path that a zero-order hold turns into a discrete one, if there is any."""
    with suppress(InputError):
        if path.dt:
            A, B = unsampled(path.A, path.B, path.dt)
            return replace(path, A=A, B=B, dt=0)
    return None


def polynomials(path: StateSpace) -> tuple[Array, Array]:
    """Return the numerator and the denominator, in falling powers of s or z."""
    if not path.order:
        return path.D[0], np.ones(1)
    den, size = np.poly(path.A).real, np.linalg.norm(path.B) * np.linalg.norm(path.C) or 1.0
    rate = 1.0 if path.is_discrete else float(np.abs(path.poles).max()) or 1.0
    # det(sI - A + k B C) - det(sI - A) is k times the numerator; this k keeps both terms alike.
    num = (np.poly(path.A - rate / size * path.B @ path.C).real - den) * size / rate
    num += path.D.item() * den
    scaled = np.abs(num) / rate ** np.arange(len(num))
    return num[np.argmax(scaled > _ROUNDING * scaled.max()) :], den


def formula(path: StateSpace, dead_time: float) -> str:
    """Return the transfer function on one line; in s, with the constant terms 1 if they can be."""
    (num, den), letter = polynomials(path), "z" if path.is_discrete else "s"
    if path.is_discrete:
        samples = round(dead_time / (path.dt or 1))
        delay = f" · z^-{samples}" * bool(samples)
    else:
        delay, last = f" · exp(-{dead_time:.4g} s)" * bool(dead_time), np.trim_zeros(den)[-1]
        num, den = num / last, den / last
    return f"G({letter}) = {_polynomial(num, letter)} / {_polynomial(den, letter)}{delay}"


def _polynomial(coefficients: Array, letter: str) -> str:
    # Near z = 1, a slow pole's place is in the later digits.
    digits = 7 if letter == "z" else 4
    terms: list[str] = []
    for power, value in zip(range(len(coefficients))[::-1], coefficients, strict=True):
        variable = f"{letter}^{power}" if power > 1 else letter * power
        number = "" if abs(value) == 1 and power else f"{abs(value):.{digits}g}"
        if value or not (terms or power):
            terms.append(f"{'-' if value < 0 else '+'} {number} {variable}".replace("  ", " "))
    text = " ".join(term.strip() for term in terms).removeprefix("+ ")
    text = f"-{text[2:]}" if text.startswith("- ") else text
    return f"({text})" if len(terms) > 1 else text


def zeros(path: StateSpace) -> str:
    """Return the zeros in words."""
    roots = np.roots(polynomials(path)[0])
    if not len(roots):
        return "It has no zeros."
    listed = ", ".join(
        f"{root.real:.4g}" + f" + {root.imag:.4g}j with its conjugate" * bool(root.imag)
        for root in roots[roots.imag >= 0]
    )
    is_outside = (np.abs(roots) > 1 if path.is_discrete else roots.real > 0).any()
    where = "outside the unit circle" if path.is_discrete else "in the right half-plane"
    return f"Zeros: {listed}." + f" A zero {where} makes it non-minimum phase." * bool(is_outside)


def step(path: StateSpace, dead_time: float = 0) -> tuple[Array, Array]:
    """Return the times and the values of the unit step response, until it has settled."""
    rates = path.rates(path.poles)
    decay = -rates.real.max(initial=-np.inf)
    pace = decay if decay > 0 else np.abs(rates[rates != 0]).min(initial=1.0)
    A, B, period = path.A, path.B, path.dt or 1.0
    if not path.is_discrete:
        period = _SPAN / pace / _POINTS if path.order else 1.0
        A, B = sampled(A, B, period)
    count = int(np.clip(_SPAN / pace / period, 20, _MOST_POINTS))
    with np.errstate(all="ignore"):
        values = simulate(A, B, path.C, path.D, np.ones((count, 1)), np.zeros(path.order))
    return dead_time + period * np.arange(count), values[:, 0]


def step_figures(time: Array, values: Array, final: float) -> list[str]:
    """Return the `STEP_TIMES` and the overshoot of a response that should end at `final`."""
    share = values / final if np.isfinite(final) and final else np.full(len(time), np.nan)
    if not abs(share[-1] - 1) < _BAND:
        return ["", "", "does not settle", ""]

    def reached(level: float) -> float:
        index = int(np.argmax(share >= level))
        rows = slice(max(index - 1, 0), index + 1)
        return float(np.interp(level, share[rows], time[rows]))

    settled = time[np.flatnonzero(np.abs(share - 1) >= _BAND).max(initial=-1) + 1]
    times = reached(ONSET), reached(_RISE[1]) - reached(_RISE[0]), settled
    return [*(f"{float(f'{t:.3g}'):g}" for t in times), f"{100 * max(share.max() - 1, 0):.0f} %"]
