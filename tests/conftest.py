import gc
import os
import shutil
import subprocess
from pathlib import Path

import matplotlib
import numpy as np
import pytest

matplotlib.use("Agg")

ROOT = Path(__file__).parent.parent


def pytest_collection_finish():
    """Spare the collector from scanning the modules and thousands of tests over and over."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def public_data():
    """The folder of other people's data, which is not part of the project."""
    folder = Path(os.environ.get("SYSID_STLS_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public data are absent; point SYSID_STLS_DATA at their folder")
    return folder


@pytest.fixture(scope="session")
def octave():
    """A function that runs code in real Octave, within a folder, and returns what it printed."""

    def run(code, folder=None):
        words = ["octave-cli", "--quiet", "--norc", "--no-history", "--eval", code]
        done = subprocess.run(words, cwd=folder, capture_output=True, timeout=120)
        assert done.returncode == 0, done.stderr.decode(errors="replace")
        return done.stdout.decode(errors="replace")

    if not shutil.which("octave-cli") or run("disp(numel(pkg('list', 'control')))").strip() == "0":
        pytest.skip("Octave or its control package is absent; install octave and octave-control")
    return run
