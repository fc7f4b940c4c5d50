"""How often the default call finds the static gain of a simulated log, and how often it warns."""

import argparse
import time
import warnings

import numpy as np
from _common import print_table
from _logs import log

import sysid_stls as st


def tried(seed, messy, verbose):
    """Return the gain's relative error, whether it warned and is covered, and the time."""
    record, start = log(seed, messy=messy), time.process_time()
    model = st.identify(record.u, record.y)
    seconds = time.process_time() - start
    gain, stderr = model.static_gain.item(), model.static_gain_stderr.item()
    error = abs(gain / record.gain - 1)
    if verbose and (error > 0.1 or (model.warnings and not messy) or seconds > 3):
        print(f"{seed}: {record.about}; order {model.order}, {seconds:.1f} s")
        print(
            f"   gain {gain:.3g} ± {stderr:.2g} for {record.gain:.3g}", *model.warnings, sep="\n   "
        )
    # A warning of outliers says nothing about the gain, so it does not excuse a wrong one.
    warned = any("outlier" not in message or not messy for message in model.warnings)
    return error, warned, abs(gain - record.gain) < 1.96 * stderr, seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=int, default=300)
    parser.add_argument("--first-seed", type=int, default=10_000)
    parser.add_argument("--only", choices=["messy", "clean"])
    parser.add_argument("--verbose", action="store_true", help="describe each failure")
    args = parser.parse_args()
    warnings.simplefilter("ignore", st.SysidWarning)
    seeds, rows = range(args.first_seed, args.first_seed + args.logs), []
    for kind in [args.only] if args.only else ["messy", "clean"]:
        error, warned, covered, seconds = np.array(
            [tried(s, kind == "messy", args.verbose) for s in seeds]
        ).T
        shares = (f"{100 * np.mean(part):.1f} %" for part in (error < 0.1, warned, covered))
        silent = int(np.sum((error > 0.2) & (warned == 0)))
        rows.append([kind, *shares, silent, f"{np.median(seconds):.2f}", f"{seconds.max():.1f}"])
    header = ["logs", "gain within 10 %", "warn", "interval covers", "silently off by 20 %"]
    print_table([*header, "median seconds", "most"], rows)
