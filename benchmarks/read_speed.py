"""Time `read_record` against `pandas.read_csv` on CSV files of 1,000,000 rows.

pandas is told each file's layout, and leaves dates as text; `read_record` finds the layout,
parses the dates and checks the time axis. Times are processor time, summed over all threads.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from _common import print_table

import sysid_stls as st

ROWS = 1_000_000
ROUNDS = 7


def files():
    """Yield each case's name, its text, and the options that pandas needs for it."""
    signals = np.random.default_rng(0).standard_normal((ROWS, 2)).tolist()
    cells = [f"{u:.6f},{y:.6f}" for u, y in signals]
    plain = "time,u,y\n" + "".join(f"{k / 1000:.3f},{row}\n" for k, row in enumerate(cells))
    yield "plain", plain, {}
    german = plain.replace(",", ";").replace(".", ",").replace("\n", "\r\n")
    yield (
        "title, decimal commas, CRLF",
        f"Test\r\n{german}",
        {"sep": ";", "decimal": ",", "skiprows": 1},
    )
    lines = plain.split("\n")
    lines[5000::5000] = [
        line.rpartition(",")[0] + "," if line else "" for line in lines[5000::5000]
    ]
    del lines[7777::7777]
    yield "empty cells, skipped stamps", "\n".join(lines), {}
    stamps = (np.datetime64("2024-01-01T00:00:00") + np.arange(ROWS)).astype(str).tolist()
    dated = "".join(f"{stamp},{row}\n" for stamp, row in zip(stamps, cells, strict=True))
    yield "ISO dates", f"time,u,y\n{dated}", {}


def main():
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        for name, text, layout in files():
            path.write_bytes(text.encode())
            theirs = ours = np.inf
            for _ in range(ROUNDS):  # in turns, so that a slow spell hits both
                start = time.process_time()
                frame = pd.read_csv(path, **layout)
                middle = time.process_time()
                record = st.read_record(path)
                theirs, ours = min(theirs, middle - start), min(ours, time.process_time() - middle)
            np.testing.assert_allclose(record.select(["u", "y"]), frame[["u", "y"]], rtol=1e-12)
            rows.append([name, f"{theirs:.3f}", f"{ours:.3f}", f"{ours / theirs:.1f}"])
    print_table(["file", "pandas.read_csv (s)", "read_record (s)", "ratio"], rows)


if __name__ == "__main__":
    main()
