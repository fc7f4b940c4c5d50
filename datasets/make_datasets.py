"""Simulate the files in this folder. README.md describes their true models."""

import argparse
from pathlib import Path

import numpy as np
from scipy.signal import cont2discrete, dlsim


def binary_steps(rng, samples, hold, low, high):
    return np.repeat(rng.choice([low, high], -(-samples // hold)), hold)[:samples].astype(float)


def respond(A, B, C, dt, u):
    system = cont2discrete((*map(np.array, (A, B, C)), np.zeros((len(C), len(B[0])))), dt)
    return dlsim(system, u)[1]


def heater():
    rng, dt = np.random.default_rng(1), 2.0
    power = binary_steps(rng, 1200, 15, 30, 60)
    A, B = [[-1 / 40, 0], [1 / 8, -1 / 8]], [[0.6 / 40], [0]]
    temperature = 48 + respond(A, B, [[0, 1.0]], dt, power - 45)[:, 0]
    temperature += 0.25 * rng.normal(size=1200)
    return {"time": dt * np.arange(1200), "power": power, "temperature": temperature}


def oven():
    rng, dt, samples = np.random.default_rng(3), 5.0, 720
    power = np.repeat([40.0, 60, 35, 55, 30, 50, 65, 40], [30, 130, 110, 90, 120, 80, 70, 90])
    A, B = [[-1 / 120, 0], [1 / 25, -1 / 25]], [[1.5 / 120], [0]]
    late = np.r_[np.zeros(6), power[:-6] - 40]
    temperature = 110 + respond(A, B, [[0, 1.0]], dt, late)[:, 0] + np.linspace(0, 6, samples)
    temperature = (temperature + 0.3 * rng.normal(size=samples)).round(1)
    temperature[300:303] = 0
    columns = {"time (s)": dt * np.arange(samples), "power (%)": power, "oven (degC)": temperature}
    return {name: np.delete(values, range(420, 426)) for name, values in columns.items()}


def two_masses():
    rng, dt = np.random.default_rng(2), 0.05
    forces = rng.normal(size=(2000, 2))
    stiffness = np.array([[60.0, -20], [-20, 20]])
    A = np.block([[np.zeros((2, 2)), np.eye(2)], [-stiffness, -0.02 * stiffness]])
    positions = respond(A, np.eye(4, 2, k=-2), np.eye(2, 4), dt, forces)
    forces += 0.1 * rng.normal(size=forces.shape)
    positions += 0.005 * rng.normal(size=positions.shape)
    columns = dict(zip(["f1", "f2", "x1", "x2"], [*forces.T, *positions.T], strict=True))
    return {"time": dt * np.arange(2000), **columns}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent)
    folder = parser.parse_args().out
    for simulate in heater, oven, two_masses:
        columns = simulate()
        path = folder / f"simulated_{simulate.__name__}.csv"
        table = np.column_stack(list(columns.values()))
        np.savetxt(path, table, "%.5g", ",", header=",".join(columns), comments="")
