import json
import os
import subprocess
import sys

import numpy as np
import pytest

import sysid_stls as st
from sysid_stls.cli import commands
from sysid_stls.cli._outputs import to_json
from sysid_stls.cli.commands import inspect
from tests.cli.running import run, run_json

COMMAND = '''"""Greet."""
from sysid_stls._errors import DataWarning, warn
from sysid_stls.cli._command import Outcome
EXAMPLES = ["sysid-stls greet --name you"]
def add_arguments(parser):
    parser.add_argument("--name", required=True)
def run(args):
    for _ in range(2):
        warn("Mind the\\n gap.", DataWarning)
    return Outcome(f"Hello {args.name}", {"line": args.command_line})
'''


@pytest.fixture
def greet(tmp_path, monkeypatch):
    (tmp_path / "greet.py").write_text(COMMAND)
    monkeypatch.setattr(commands, "__path__", [*commands.__path__, str(tmp_path)])
    yield
    sys.modules.pop(f"{commands.__name__}.greet", None)


@pytest.mark.usefixtures("greet")
def test_a_new_file_is_a_new_command(capsys):
    assert "sysid-stls greet --name you" in run(capsys, "--help")[1]
    assert run(capsys, "greet", "--name", "you") == (0, "Hello you\n", "warning: Mind the gap.\n")
    assert run_json(capsys, "greet", "--name", "a b") == {
        "line": "sysid-stls greet --name 'a b' --json",
        "warnings": ["Mind the gap."],
    }


def test_version(capsys):
    assert run(capsys, "--version") == (0, f"sysid-stls {st.__version__}\n", "")


def test_help_of_every_command_loads_no_numerical_library():
    program = (
        "import pkgutil, sys\n"
        "from sysid_stls.cli import _main, commands\n"
        "for found in pkgutil.iter_modules(commands.__path__):\n"
        "    assert found.name[0] == '_' or _main.main([found.name, '--help']) == 0\n"
        "assert 'numpy' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "examples:" in done.stdout


@pytest.mark.usefixtures("greet")
@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "COMMAND"),
        (["inspekt"], "inspect"),
        (["inspect"], "FILE"),
        (["greet", "--nmae", "x"], "Did you mean --name?"),
        (["inspect", "a.csv", "b.csv"], "b.csv. See 'sysid-stls inspect --help'"),
        (["inspect", "a.csv", "--dt", "fast"], "--dt"),
        (["inspect", "a.csv", "--dt", "-1"], "above 0"),
        (["inspect", "no\nsuch.csv"], "no such file"),
    ],
)
def test_user_errors_are_one_line(capsys, words, message):
    status, out, err = run(capsys, *words)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


@pytest.mark.parametrize(
    ("error", "status"), [(KeyboardInterrupt(), 130), (MemoryError(), 2), (OSError(28, "Full"), 2)]
)
def test_interruptions_end_cleanly(capsys, monkeypatch, error, status):
    def fail(args):
        raise error

    monkeypatch.setattr(inspect, "run", fail)
    result = run(capsys, "inspect", "a.csv")
    assert (result[0], result[2].count("\n")) == (status, 1)


def test_closed_pipe_ends_silently():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "sysid_stls", "--help"]
    buffered = {**os.environ, "PYTHONUNBUFFERED": ""}
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, env=buffered)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_json_is_strict():
    value = {"a": np.array([[1, np.nan]]), "z": np.array([1 + 2j]), "b": np.True_, "i": -np.inf}
    expected = {"a": [[1, None]], "z": [{"real": 1, "imag": 2}], "b": True, "i": None}
    assert json.loads(to_json(value)) == expected
