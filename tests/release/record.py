"""Record the public surface and the saved models of release 0.1.0 (commit 5633247).

The records are promises, so never make them from later code. To add a case, run

    git worktree add ../release 5633247
    cp -r tests/release ../release/tests/
    (cd ../release && python -m tests.release.record)
    cp -r ../release/tests/release tests/
"""

import json
import tempfile
import warnings

import control
import numpy as np
import pandas as pd
import scipy.signal

import sysid_stls as st
from tests.release.probes import HERE, command_arguments, json_keys, observe, python_surface

A = np.array([[0.7, 0.3], [-0.3, 0.7]])
B = np.array([[1.0, 0.2], [-0.4, 0.8]])
C = np.array([[1.0, 0.3], [0.2, -0.9]])


def identified_models(rng):
    def noisy(signal):
        return signal + 0.05 * rng.normal(size=signal.shape)

    def siso(samples):
        u = rng.normal(size=samples)
        return u, scipy.signal.lfilter([0, 1, 0.4], [1, -1.2, 0.6], u)

    def mimo(samples):
        u = rng.normal(size=(samples + 2, 2))
        delayed = np.column_stack([u[2:, 0], u[:-2, 1]])
        y = scipy.signal.dlsim((A, B, C, np.zeros((2, 2)), 1), delayed, x0=rng.normal(size=2))[1]
        y = noisy(y) + np.array([20, -3])
        y[10:14, 0] = y[30] = u[20, 0] = np.nan
        return pd.DataFrame(u[2:], columns=["heat", "fan"]), pd.DataFrame(y, columns=["T", "flow"])

    u, y = siso(100)
    yield "siso", st.identify(u, noisy(y) + 5, 2, dt=0.1)
    yield "noisy-inputs", st.identify(noisy(u), noisy(y), 2, input_noise=0.05, output_noise=0.05)
    at_rest = {"initial_state": "zero", "offset": False, "feedthrough": False, "stable": True}
    yield "from-rest", st.identify(u, noisy(y), 2, **at_rest)
    yield "order-evidence", st.identify(u, noisy(y), max_order=3)
    inputs, outputs = zip(mimo(70), mimo(50), strict=True)
    yield "mimo-gaps-delays", st.identify(list(inputs), list(outputs), 2, delay=[0, 2], dt=0.5)
    decay = 3 * 0.96 ** np.arange(80) * np.cos(0.5 * np.arange(80))
    yield "no-inputs", st.identify(None, noisy(decay), 2, dt=0.01)
    u, y = siso(1001)  # an array of more than 1,000 values is saved as base64
    yield "base64", st.identify(u, noisy(y), 2)


def plain_models(rng):
    labels = {"inputs": ["force", "torque"], "outputs": ["position", "angle"]}
    B, C, D = rng.normal(size=(4, 2)), rng.normal(size=(2, 4)), rng.normal(size=(2, 2))
    continuous = control.ss(np.diag([-1.0, -2, -8, -30]), B, C, D, **labels)
    discrete = control.ss(np.diag([0.9, 0.6, 0.2, -0.1]), B, C, D, 0.2, **labels)
    for name, system in (("continuous", continuous), ("discrete", discrete)):
        yield f"reduction-{name}", st.reduce_model(system, 2)
        yield f"balanced-{name}", st.balanced_truncation(system, 2)
    markov = np.array([D, *(C @ discrete.A**lag @ B for lag in range(1, 20))])
    yield "realization", st.realize(markov, 2, dt=0.2)
    yield "realization-unknown-period", st.realize(0.8 ** np.arange(12), 1)


def write(name, content):
    """Write JSON with a line for each entry, so that a change can be read."""
    sections = []
    for title, entries in content.items():
        if isinstance(entries, dict):
            lines = [f"{json.dumps(key)}: {json.dumps(item)}" for key, item in entries.items()]
            body = "{\n  " + ",\n  ".join(lines) + "\n}"
        else:
            body = json.dumps(entries, indent=2)
        sections.append(f'"{title}": {body}')
    (HERE / name).write_text("{\n" + ",\n".join(sections) + "\n}\n", encoding="ascii")


def main():
    warnings.simplefilter("ignore", st.SysidWarning)
    with tempfile.TemporaryDirectory() as folder:
        commands = {"arguments": command_arguments(), "json": json_keys(folder)}
    write("surface.json", python_surface() | commands)
    rng, values = np.random.default_rng(0), {}
    for name, result in (*identified_models(rng), *plain_models(rng)):
        result.save(path := HERE / "models" / f"{name}.json")
        values[name] = {key: value.tolist() for key, value in observe(st.load(path)).items()}
    write("values.json", values)


if __name__ == "__main__":
    main()
