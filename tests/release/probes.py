"""What a user's program can see of the package, as plain data.

record.py runs these probes on the release, and the tests run them on today's code.
"""

import argparse
import contextlib
import inspect
import io
import json
import warnings
from pathlib import Path

import numpy as np
import scipy.signal

import sysid_stls as st
from sysid_stls.cli._main import _build_parser, main

HERE = Path(__file__).parent
# Users construct these. Every other class is a result, whose constructor is private.
CONSTRUCTED = ("Affine", "Exact", "Hankel", "Toeplitz", "Unstructured")
PROTOCOLS = ("__len__", "__getitem__", "__iter__", "__contains__", "__call__", "__array__")
REQUIRED = "required"

SIGNALS = "--inputs u --outputs y"
COMMANDS = (
    "inspect log.csv",
    f"identify log.csv {SIGNALS} --max-order 2 --hold-back 0.3 --validate again.csv --save m.json",
    "validate m.json log.csv",
    "simulate m.json log.csv",
    "export m.json",
    f"fir log.csv {SIGNALS} --taps 12",
    "modes decay.npy --max-order 2",
    f"regress log.csv {SIGNALS}",
    "reduce plant.npz --order 1",
    "doa wave.npy --sources 1",
)


def parameters(function):
    """Return each parameter's kind and default under its name, in order."""
    return {
        p.name: f"{p.kind.name} {REQUIRED if p.default is p.empty else repr(p.default)}"
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    }


def attributes(cls):
    declared = (name for base in cls.__mro__ for name in inspect.get_annotations(base))
    names = {*dir(cls), *declared} - {*dir(Exception)}
    return sorted(name for name in names if not name.startswith("_") or name in PROTOCOLS)


def python_surface():
    """Return the public names, each class's bases and attributes, and all signatures."""
    names, signatures = [], {}
    for name in st.__all__:
        names.append(name)
        public = getattr(st, name)
        if inspect.isfunction(public) or name in CONSTRUCTED:
            signatures[name] = parameters(public)
        if not inspect.isclass(public):
            continue
        for base in public.__mro__[1:-1]:
            if base.__name__ in st.__all__ or base.__module__ == "builtins":
                names.append(f"{name} is a {base.__name__}")
        for attribute in attributes(public):
            if inspect.isfunction(member := getattr(public, attribute, None)):
                signatures[f"{name}.{attribute}"] = parameters(member)
            else:
                names.append(f"{name}.{attribute}")
    return {"names": names, "signatures": signatures}


def command_arguments():
    """Return each command's flags, and its positional arguments under their place."""
    actions = _build_parser()._actions
    (commands,) = (a.choices for a in actions if isinstance(a, argparse._SubParsersAction))
    found = {}
    for command, parser in commands.items():
        positional = [action for action in parser._actions if not action.option_strings]
        for action in parser._actions:
            for flag in action.option_strings or [positional.index(action)]:
                found[f"{command} {flag}"] = {
                    "nargs": action.nargs,
                    "default": action.default,
                    "const": action.const,
                    "required": action.required,
                    "choices": action.choices and list(action.choices),
                }
    return found


def json_keys(folder):
    """Run every command with ``--json`` in `folder`, and return the paths to all its keys."""
    rng, found = np.random.default_rng(0), {}
    with contextlib.chdir(folder):
        for name in ("log.csv", "again.csv"):
            u = rng.normal(size=150)
            y = scipy.signal.lfilter([0, 1], [1, -0.5], u) + 0.02 * rng.normal(size=150)
            rows = np.delete(np.column_stack([0.5 * np.arange(150), u, y]), 40, axis=0)
            np.savetxt(name, rows, delimiter=",", header="Time (s),u,y", comments="")
        np.save("decay.npy", 0.9 ** np.arange(30) + 0.01 * rng.normal(size=30))
        np.save("wave.npy", np.exp(0.5j * np.arange(6)))
        np.savez("plant.npz", A=np.diag([-1.0, -5]), B=np.ones((2, 1)), C=np.ones((1, 2)))
        for command in COMMANDS:
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                assert main([*command.split(), "--json"]) == 0, command
            found[command.split()[0]] = sorted(set(_key_paths(json.loads(printed.getvalue()))))
    return found


def _key_paths(value, path=""):
    if isinstance(value, dict):
        for key, item in value.items():
            yield f"{path}.{key}"
            yield from _key_paths(item, f"{path}.{key}")
    elif isinstance(value, list):
        for item in value:
            yield from _key_paths(item, f"{path}[]")


def observe(model):
    """Return what a loaded model's attributes and methods give, under dotted names."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", st.SysidWarning)
        seen = dict(_flatten("model", model))
        if isinstance(model, st.IdentificationResult):
            for name, value in _uses(model).items():
                seen.update(_flatten(name, value))
    return seen


def _uses(model):
    """Apply a model to signals that need no random generator, whose stream may change."""
    outputs, inputs = model.D.shape
    chirps = np.sin(np.arange(60.0)[:, None] ** 2 * np.sqrt(2 + np.arange(inputs + outputs)))
    u = chirps[:, :inputs] if inputs else None
    y = model.simulate(u if inputs else 60, initial_state="fitted")
    # A slow disturbance, which every test of whiteness must find.
    measured = y + (0.02 * chirps[:, inputs:] + 0.2 * np.sin(0.3 * np.arange(60))[:, None]).reshape(
        y.shape
    )
    uses = {"simulate": y, "validate": model.validate(u, measured)}
    if inputs:
        uses["simulate_from_rest"] = model.simulate(u, initial_state="zero")
        uses["simulate_from_steady"] = model.simulate(u, initial_state="steady")
        uses["step_response"] = model.step_response(6)
        uses["frequency_response"] = model.frequency_response([0.01, 0.1])
    return uses


def _flatten(name, value):
    if isinstance(value, dict):
        parts = value
    elif isinstance(value, list | tuple) and not all(isinstance(item, str) for item in value):
        parts = dict(enumerate(value))
    elif hasattr(value, "input_labels"):  # a system of python-control
        parts = {key: getattr(value, key) for key in (*"ABCD", "input_labels", "output_labels")}
        parts["dt"] = "unknown" if value.dt is True else value.dt
    elif type(value).__module__.startswith("sysid_stls"):
        parts = {key: getattr(value, key) for key in attributes(type(value))}
        parts = {key: part for key, part in parts.items() if not inspect.ismethod(part)}
    elif np.iscomplexobj(value):
        parts = {"real": value.real, "imag": value.imag}
    else:
        yield name, np.asarray(value)
        return
    for key, part in parts.items():
        yield from _flatten(f"{name}.{key}", part)
