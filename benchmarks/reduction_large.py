"""Reduction of finite-element models: plates beside pyMOR, a stiff beam, and a band.

A plate's errors are measured against pyMOR's balanced truncation of a high order, which owes
nothing to our projection. IRKA runs on that model too: on the full one it would find the same
minima, with hundreds of factorisations. Times are of the CPU.
"""

import argparse
import resource
import sys
import time
import warnings

import numpy as np
import scipy.sparse
from _common import print_table, skip
from _finite_elements import FIRST_MODE, cantilever, explicit_cantilever, plate
from reduction import load, relative_error
from threadpoolctl import threadpool_limits

import sysid_stls as st

ORDER = 10
REFERENCE_ORDER = 40
# A name, the speed of the flow, and the numbers of inputs and outputs.
PLATES = [("heat", 0, 3, 2), ("convection", 30, 2, 3)]


def timed(call, *arguments, **options):
    start = time.process_time()
    result = call(*arguments, **options)
    return time.process_time() - start, result


def run_ours(A, B, C, E):
    """Return the time, the result, and the most memory that the process has held, in GB."""
    seconds, result = timed(st.reduce_model, (A, B, C), ORDER, mass=E)
    unit = 1 if sys.platform == "darwin" else 1024
    return seconds, result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def run_pymor(A, B, C, E):
    """Return the time of balanced truncation, the reference model, and both methods' errors."""
    from pymor.models.iosys import LTIModel
    from pymor.reductors.bt import BTReductor
    from pymor.reductors.h2 import IRKAReductor

    def explicit(model):
        A, B, C, _, E = model.to_matrices(format="dense")
        return (A, B, C) if E is None else (np.linalg.solve(E, A), np.linalg.solve(E, B), C)

    reductor = BTReductor(LTIModel.from_matrices(A, B, C, E=E))
    seconds, balanced = timed(reductor.reduce, ORDER)
    reference = explicit(reductor.reduce(REFERENCE_ORDER))
    irka = [
        IRKAReductor(LTIModel.from_matrices(*reference)).reduce(start, conv_crit=rule)
        for start in (ORDER, balanced)
        for rule in ("sigma", "h2")
    ]
    errors = [relative_error(reference, explicit(model)) for model in (balanced, *irka)]
    return seconds, reference, errors[0], min(errors[1:])


def plate_table(sides):
    try:
        from pymor.core.logger import set_log_levels
    except ImportError:
        skip("pyMOR is not installed; install the extra 'peers'")
    set_log_levels({"pymor": "ERROR"})
    cases = [(name, side, shape) for side in sides for name, *shape in PLATES]
    run_ours(*plate(8))  # so that no row pays for imports
    # Ours come first, so that the process's memory is theirs.
    runs, rows = [run_ours(*plate(side, *shape)) for _, side, shape in cases], []
    for (name, side, shape), (seconds, result, memory) in zip(cases, runs, strict=True):
        peer_seconds, reference, balanced, irka = run_pymor(*plate(side, *shape))
        ours = relative_error(reference, (result.system.A, result.system.B, result.system.C))
        errors = [f"{error:.4e}" for error in (balanced, irka, ours, result.h2_error)]
        ratios = f"{ours / min(balanced, irka):.4f}", f"{seconds / peer_seconds:.2f}"
        rows.append([name, f"{side**2:,}", *errors, *ratios, f"{seconds:.1f}", f"{memory:.2f}"])
    header = ["model", "states", "balanced", "IRKA", "ours", "as reported", "error ratio"]
    print_table([*header, "time over balanced", "seconds", "GB"], rows)


def beam_table():
    rows = []
    for cells in (20, 80, 300, 1000):
        M, K, force = cantilever(cells)
        identity = scipy.sparse.eye_array(2 * cells)
        A = scipy.sparse.block_array([[None, identity], [-K, -1e-4 * K]])
        forms = {
            "second order": (st.SecondOrder(M, 1e-4 * K, K, force, force.T), None),
            "mass matrix": (
                (A, np.r_[0 * force, force], np.c_[force.T, 0 * force.T]),
                scipy.sparse.block_diag([identity, M]),
            ),
            "mass inverted": (explicit_cantilever(cells), None),
        }
        for form, (system, mass) in forms.items():
            with warnings.catch_warnings(record=True) as issued:
                warnings.simplefilter("always")
                result = st.reduce_model(system, 6, mass=mass)
            miss = abs(abs(result.system.poles()).min() / FIRST_MODE - 1)
            said = "; ".join(str(warning.message).split(":")[0] for warning in issued)
            rows.append([cells, form, f"{miss:.0e}", result.unstable_order, said])
    print_table(["elements", "form", "first mode off by", "unstable states", "warning"], rows)


def band_table():
    """Integrate the error on a fine grid, from the modes of both models."""
    full, omega = load("iss")[0], np.linspace(0, 5, 20_001)

    def response(A, B, C):
        poles, modes = np.linalg.eig(A)
        resolvent = 1 / (1j * omega[:, None] - poles)
        return np.einsum("ik,wk,kj->wij", C @ modes, resolvent, np.linalg.solve(modes, B))

    exact, rows = response(*full), []
    for band in (None, (0, 5 / (2 * np.pi))):
        small = st.reduce_model(full, ORDER, band=band).system
        error = np.linalg.norm(exact - response(small.A, small.B, small.C)) / np.linalg.norm(exact)
        rows.append(["whole response" if band is None else "band", f"{error:.4f}"])
    print_table(["iss at order 10, fitted to", "error from 0 to 5 rad/s"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="add 100,000 states: some minutes")
    tables = ("plates", "beam", "band")
    parser.add_argument("--only", choices=tables, help="print one table")
    args = parser.parse_args()
    with threadpool_limits(1):
        if args.only in (None, "plates"):
            plate_table([100, 317] if args.large else [100])
        if args.only in (None, "beam"):
            beam_table()
        if args.only in (None, "band"):
            band_table()


if __name__ == "__main__":
    main()
