"""What the benchmarks share: the public data, timing and tables."""

import argparse
import os
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
from scipy.linalg import lapack
from threadpoolctl import threadpool_limits

ROOT = Path(__file__).resolve().parent.parent


def skip(reason):
    """Leave a benchmark that cannot run here, without failing."""
    print(f"skipped: {reason}")
    sys.exit(0)


def public_data():
    """Return the folder of public data, or leave with the reason for skipping."""
    folder = Path(os.environ.get("SYSID_STLS_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        skip("the public data are absent; point SYSID_STLS_DATA at their folder")
    return folder


def best_time(call, repeats=3):
    """Return the shortest of several timings of `call`, in seconds, and its last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def peak_megabytes(call):
    """Return the most memory that `call` holds at once."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def yardstick(outputs, order, samples):
    """Time one banded Cholesky factorisation of a matrix of Γ's size and bandwidth."""
    lag = -(-order // outputs)
    band = np.full((outputs * (lag + 1), outputs * (samples - lag)), 0.01, order="F")
    band[0] = len(band)
    with threadpool_limits(1):
        return best_time(lambda: lapack.dpbtrf(band, lower=1), repeats=5)[0]


def run_tables(description, tables):
    """Print every table, or the one that ``--only`` names."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", choices=tables, help="run one of the tables")
    only = parser.parse_args().only
    for table in [tables[only]] if only else tables.values():
        table()


def print_table(header, rows):
    """Print a Markdown table with aligned columns."""
    cells = [[str(cell) for cell in row] for row in [header, *rows]]
    widths = [max(len(cell) for cell in column) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    for row in cells:
        print("| " + " | ".join(map(str.ljust, row, widths)) + " |")
    print()
