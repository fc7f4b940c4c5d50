"""A program written against the release keeps working: we may add, but not remove or change."""

import json

import numpy as np
import pytest
from scipy.signal import lfilter

import sysid_stls as st
from tests.release import probes

RELEASE = json.loads((probes.HERE / "surface.json").read_text())


def test_every_name_attribute_and_base_class_remains():
    assert set(RELEASE["names"]) - set(probes.python_surface()["names"]) == set()


# With an open order these are settled from the data, so their default is None.
LEFT_TO_DATA = ["offset", "feedthrough", "initial_state"]
FLAGS_LEFT_TO_DATA = [
    f"identify --{flag}" for flag in ("no-offset", "no-feedthrough", "initial-state")
]


def breaks(old, new):
    """Return the parameters for which a call that suited `old` would not suit `new`."""
    found = [name for name in new if name not in old and new[name].endswith(probes.REQUIRED)]
    found = [name for name in found if not new[name].startswith("VAR_")]
    for place, (name, declared) in enumerate(old.items()):
        kind, default = declared.split(" ", 1)
        new_kind, new_default = new.get(name, "absent absent").split(" ", 1)
        has_moved = kind.startswith("POSITIONAL") and list(new)[place : place + 1] != [name]
        if new_kind != kind or has_moved or default not in (new_default, probes.REQUIRED):
            found.append(name)
    return found


def test_every_call_still_binds_with_the_same_defaults():
    today = probes.python_surface()["signatures"]
    assert set(RELEASE["signatures"]) - set(today) == set()
    broken = {name: breaks(old, today[name]) for name, old in RELEASE["signatures"].items()}
    assert {name: found for name, found in broken.items() if found} == {"identify": LEFT_TO_DATA}


def test_with_an_order_the_options_left_out_have_their_released_values(rng):
    u = np.r_[np.zeros(30), np.ones(90)]
    y = lfilter([0, 0.2], [1, -0.8], u) + 0.01 * rng.normal(size=120)
    stated = st.identify(u, y, 1, offset=True, feedthrough=True, initial_state="estimate")
    assert np.array_equal(st.identify(u, y, 1).y_hat, stated.y_hat)


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        (lambda a, b=1, c=2, *, d=3: 0, []),
        (lambda a=0, b=1: 0, []),
        (lambda a, b=2: 0, ["b"]),
        (lambda a, *, b=1: 0, ["b"]),
        (lambda a, c=0, b=1: 0, ["b"]),
        (lambda a, b=1, *, c: 0, ["c"]),
        (lambda a: 0, ["b"]),
    ],
)
def test_only_additions_pass(new, expected):
    assert breaks(probes.parameters(lambda a, b=1: 0), probes.parameters(new)) == expected


def test_every_command_line_still_parses_alike():
    today = probes.command_arguments()
    for name, old in RELEASE["arguments"].items():
        new = today.pop(name)
        if name in FLAGS_LEFT_TO_DATA:
            assert new["default"] is None
            new |= {"default": old["default"], "const": old["const"]}
        assert all(new[key] == old[key] for key in ("nargs", "default", "const")), name
        assert new["required"] <= old["required"], name
        assert not new["choices"] or {*(old["choices"] or [None])} <= {*new["choices"]}, name
    added = [name for name in today if name.split()[0] in RELEASE["json"]]
    assert [name for name in added if today[name]["required"]] == []


def test_every_json_key_remains(tmp_path):
    today = probes.json_keys(tmp_path)
    for command, keys in RELEASE["json"].items():
        assert set(keys) - set(today[command]) == set(), command
