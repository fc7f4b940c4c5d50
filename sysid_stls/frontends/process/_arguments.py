"""Checking what the caller says about each input-output pair of a process model."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from sysid_stls._checks import as_flag, as_integer, as_positive, suggest
from sysid_stls._errors import InputError, option, spell
from sysid_stls.frontends.physical._request import as_interval, as_mapping, as_number
from sysid_stls.frontends.process._forms import ABSENT, LAGS, NAMES, ZERO, Form, Values
from sysid_stls.lti._experiments import Experiments

_POSITIVE = (*LAGS, "damping")
_ALL_LAGS = "time_constants"


@dataclass(frozen=True)
class PairRequest:
    """The forms that a pair may take, simplest first, and the limits on its parameters."""

    forms: tuple[Form, ...]
    fixed: Values
    bounds: dict[str, tuple[float, float]]

    def limits(self, name: str) -> tuple[float, float]:
        """Return the caller's bounds, which coincide for a fixed parameter."""
        if name in self.fixed:
            return self.fixed[name], self.fixed[name]
        common = self.bounds.get(_ALL_LAGS) if name in LAGS else None
        return self.bounds.get(name, common or (-np.inf, np.inf))


def pair_requests(
    data: Experiments, terms: dict[str, Any], dead_time: Any, fixed: Any, bounds: Any
) -> list[list[PairRequest]]:
    """Return a request for each output and input. `terms` has an option for each of a `Form`."""
    shape = data.outputs, data.inputs
    options = {
        name: _by_pair(name, v, shape) for name, v in (terms | {"dead_time": dead_time}).items()
    }
    held = _by_name("fixed", as_mapping("fixed", fixed, "{'dead_time': 5}"), data)
    limits = _by_name("bounds", as_mapping("bounds", bounds, "{'gain': (0, 2)}"), data)
    requests: list[list[PairRequest]] = [[] for _ in range(data.outputs)]
    for pair in np.ndindex(shape):
        own = {name: values[pair] for name, values in options.items()}
        values = {name: as_number("fixed", name, value) for name, value in held[pair].items()}
        intervals = {name: as_interval(name, value) for name, value in limits[pair].items()}
        delay = own.pop("dead_time")
        if delay is not None and not (isinstance(delay, bool | np.bool_) and delay):
            is_off = isinstance(delay, bool | np.bool_)
            known = 0.0 if is_off else as_positive("dead_time", delay, allow_zero=True)
            if values.setdefault("dead_time", known) != known:
                raise InputError(f"{option('dead_time')} and {option('fixed')} differ; drop one.")
        _check_values(values, intervals)
        forms = _forms(own, {*values, *intervals}, may_be_absent=data.inputs * data.outputs > 1)
        requests[pair[0]].append(PairRequest(forms, values, intervals))
    return requests


def _by_pair(name: str, value: Any, shape: tuple[int, int]) -> Any:
    try:
        return np.broadcast_to(np.array(value, object), shape)
    except ValueError:
        raise InputError(
            f"{option(name)} is {value!r}; pass one value, or one for each of the {shape[1]} "
            f"inputs, or a row of those for each of the {shape[0]} outputs."
        ) from None


def _by_name(owner: str, given: dict[Any, Any], data: Experiments) -> dict[Any, dict[str, Any]]:
    """Return each pair's entries. A key is a name, or (output, input, name) for one pair."""
    found: dict[Any, dict[str, Any]] = {p: {} for p in np.ndindex(data.outputs, data.inputs)}
    for key, value in sorted(given.items(), key=lambda item: isinstance(item[0], tuple)):
        pairs, name = list(found), key
        if isinstance(key, tuple) and len(key) == 3:
            sides = ("output", data.output_names), ("input", data.input_names)
            pairs = [tuple(channel(owner, k, *side) for k, side in zip(key, sides, strict=False))]
            name = key[2]
        if name not in (known := (*NAMES, _ALL_LAGS)):
            raise InputError(
                f"{option(owner)} names {key!r}; a process model has {', '.join(known)}."
                + suggest(str(name), known)
            )
        entries = {name: value} if name != _ALL_LAGS else _each_lag(owner, value)
        for pair in pairs:
            found[pair] |= entries
    return found


def _each_lag(owner: str, value: Any) -> dict[str, Any]:
    """Spread the time constants, where None is a free one. One interval serves all."""
    listed = list(value) if np.iterable(value) else [value]
    if owner == "bounds" and not any(map(np.iterable, listed)):
        return {_ALL_LAGS: value}
    if len(listed) > len(LAGS):
        raise InputError(f"{option(owner)} has {len(listed)} time constants; pass at most three.")
    return {name: item for name, item in zip(LAGS, listed, strict=False) if item is not None}


def channel(owner: str, key: Any, side: str, names: tuple[str, ...]) -> int:
    """Return the index of a channel that is given by name or by index."""
    if isinstance(key, str) and key in names:
        return names.index(key)
    if isinstance(key, int | np.integer) and 0 <= key < len(names):
        return int(key)
    raise InputError(
        f"{option(owner)} names the {side} {key!r}; pass one of {list(names)}, or its index."
    )


def _check_values(fixed: Values, bounds: dict[str, tuple[float, float]]) -> None:
    for name, value in fixed.items():
        if (name in _POSITIVE and value <= 0) or (name == "dead_time" and value < 0):
            raise InputError(f"{option('fixed')} gives {name} as {value:g}; it must be positive.")
        if name in bounds and not bounds[name][0] <= value <= bounds[name][1]:
            raise InputError(f"{name} is fixed at {value:g}, outside its bounds; drop one of them.")
    for name, (_, upper) in bounds.items():
        if name in (*_POSITIVE, _ALL_LAGS, "dead_time") and upper <= 0:
            raise InputError(f"{option('bounds')} keeps {name} at or below 0; it must be positive.")


def _forms(terms: dict[str, Any], named: set[str], *, may_be_absent: bool) -> tuple[Form, ...]:
    """Return the forms that the options allow, and that have the parameters that are named."""
    lags = terms.pop("lags")
    if lags is not None and as_integer("lags", lags) > len(LAGS):
        raise InputError(f"{option('lags')} is {lags}; pass at most 3, or use st.identify.")
    choices: dict[str, Any] = {"lags": range(len(LAGS) + 1) if lags is None else [lags]}
    for name, value in terms.items():
        is_open = lags is None or name == "underdamped" or (name == "zero" and ZERO in named)
        choices[name] = [False, True][: 1 + is_open] if value is None else [as_flag(name, value)]
    every = (
        Form(**dict(zip(choices, own, strict=True))) for own in itertools.product(*choices.values())
    )
    forms = [
        form
        for form in every
        if (form.lags >= 2 or not form.underdamped)
        and (lags is not None or form.lags + form.integrator <= len(LAGS))
        and (not form.is_absent or (may_be_absent and form == ABSENT))
    ]
    if not forms:
        raise InputError(
            f"No model has {spell('lags', lags)} and these options: an underdamped pair counts as "
            f"two lags, and a model without lags needs {spell('integrator', True)}."
        )
    if forms == [ABSENT]:
        return (ABSENT,)
    wanted = named - {_ALL_LAGS, "dead_time", "gain"}
    if not (suitable := [form for form in forms if wanted <= set(form.names)]):
        raise InputError(
            f"{option('fixed')} or {option('bounds')} names {', '.join(sorted(wanted))}, but the "
            f"model has {', '.join(forms[-1].names)}; change {option('lags')}, or the names."
        )
    if "gain" in named and len({form.integrator for form in suitable}) > 1:
        # An integrator's gain is a rate, so the caller meant the other.
        suitable = [form for form in suitable if form.lags and not form.integrator]
    return tuple(sorted(suitable, key=lambda form: (form.size, form.zero, form.integrator)))
